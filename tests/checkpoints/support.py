"""Stopping a computation at a point that does not depend on the machine's speed."""

import itertools
import tempfile
import warnings
from contextlib import contextmanager
from unittest.mock import patch

import gmfdist
from gmfdist.parallel import SERIAL
from gmfdist.planning import signals


@contextmanager
def stopping_at(point):
    """Let a signal arrive by this one of the points at which work can be stopped. Yield their counter."""
    points = itertools.count()

    def pending():
        return signals.Reaction.STOP if next(points) >= point else signals.Reaction.NONE

    with patch.object(signals, "pending", pending), warnings.catch_warnings():
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        yield points


def report_of(outcome):
    return getattr(outcome, "result", outcome)


def in_parts(calls, lengths, comm=SERIAL):
    """Make the calls in turn, with one checkpoint, until one is not stopped. Return what each gave.

    Each is stopped after the next of the ``lengths``, and none once those have run out.
    """
    outcomes = []
    with tempfile.TemporaryDirectory() as own:
        folder = comm.broadcast(own)
        for call, length in zip(itertools.cycle(calls), itertools.chain(lengths, [float("inf")])):
            with stopping_at(length):
                outcomes.append(call(checkpoint=folder))
            if all(entry.reason != "interrupted" for entry in report_of(outcomes[-1]).results):
                break
        comm.barrier()
    return outcomes


def ever_longer():
    """Lengths of parts that stop a short computation a few times, and a long one not very often."""
    return (round(3 * 1.5**k) for k in range(30))


def whole_and_in_four(calls, comm=SERIAL):
    """Return the outcome of the first call if nothing stops it, and those of about four equal parts."""
    with stopping_at(float("inf")) as points:
        whole = calls[0]()
    return whole, in_parts(calls, [next(points) // 4 + 1] * 3, comm)


def total(outcomes, count="products"):
    return sum(report_of(outcome).counts[count] for outcome in outcomes)
