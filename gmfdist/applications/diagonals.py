"""The diagonal of h(AᴴA): chosen entries with bounds, or all of them with intervals."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gmfdist.api import function_list, open_evaluator
from gmfdist.applications.support import as_one, in_brief, warn_unless
from gmfdist.applications.traces import confidence_of, goal_of
from gmfdist.display import frames, words
from gmfdist.display.progress import showing
from gmfdist.errors import InputError
from gmfdist.estimation import shortfall
from gmfdist.estimation.entries import HEDGE, Entries
from gmfdist.estimation.goal import CONFIDENCE, MOST_PROBES, TOL, Goal
from gmfdist.estimation.sums import AT_ONCE
from gmfdist.functions import Function
from gmfdist.interop.labels import Labels
from gmfdist.options import Options
from gmfdist.parallel.floating import TINY, usual_errors
from gmfdist.result import Reason, Result
from gmfdist.workspace.evaluator import Evaluator
from gmfdist.workspace.kinds import evaluator_for

# These only tune speed.
_FIRST_PROBES, _FEW = 16, 48  # and the entries that are fewer than would be worth those
_DEFLATE_BELOW = 1 / 8  # of the vectors that are still needed: so many may go into deflation
_GROWTH = 3  # times the vectors so far, in a round
_MORE = 2.0 ** np.arange(0, 40, 0.25)  # times the probes so far: what is considered
_SMALL_ENTRY = 0.1  # the quantile of the errors allowed that the runs aim at


@dataclass(frozen=True)
class Diagonal:
    """|values − exact| ≤ errors, for all entries at once with that ``confidence``.

    Every rank has all chosen entries, or else its own part of the diagonal.
    """

    values: np.ndarray
    errors: np.ndarray
    confidence: float
    """1 if nothing rests on sampling."""
    probes: int
    result: Result = field(repr=False)
    """One entry for the whole, and how it was computed."""

    @property
    def converged(self) -> bool:
        """Whether each error is within max(tol · |its exact entry|, atol)."""
        return self.result.converged

    def __repr__(self) -> str:
        facts = (
            words.clipped(self.result.results[0].function),
            in_brief(self.values),
            f"errors up to {self.result.results[0].absolute_bound:.1e}",
            words.sureness(self.confidence, self.probes),
        )
        return words.described(
            "Diagonal", self.converged, facts, *words.conditions(self.result), self.result.message
        )

    def to_pandas(self) -> Any:
        """The columns ``value`` and ``error``, under the labels of A or the numbers of the entries."""
        return frames.pandas().DataFrame({"value": self.values, "error": self.errors}, self.result.labels)


def _open(known: Entries, goal: Goal) -> np.ndarray:
    """Which entries miss the goal, and can still be improved."""
    return (known.errors > goal.allowed(np.abs(known.values))) & ~known.final


def _forecast(known: Entries, goal: Goal) -> tuple[int, float]:
    """The further probes, and with the unit vectors of the entries that they would leave, all the vectors."""
    pending = _open(known, goal)
    with np.errstate(over="ignore"):
        times = (known.errors[pending] / np.maximum(goal.allowed(np.abs(known.values[pending])), TINY)) ** 2
    left = known.comm.sum(len(times) - np.searchsorted(np.sort(times), _MORE, "right"))
    probes = np.ceil(known.count * (_MORE - 1))
    best = int(np.argmin(probes + left))
    return int(probes[best]), float(probes[best] + left[best])


def _wanted(known: Entries, goal: Goal) -> float:
    allowed = goal.allowed(np.abs(known.values[_open(known, goal)]))
    return -float(known.comm.max(-np.quantile(allowed, _SMALL_ENTRY) if len(allowed) else -math.inf))


def _by_unit_vectors(known: Entries, goal: Goal, these: np.ndarray) -> None:
    indices = np.concatenate(known.comm.allgather(known.part.start + np.flatnonzero(these)))
    known.by_unit_vectors(indices, goal.tol, goal.atol)


def _all_entries(known: Entries, goal: Goal) -> float:
    """The vectors that would be needed, if they are too many; else 0."""
    while pending := int(known.comm.sum(np.count_nonzero(_open(known, goal)))):
        left = goal.most_probes - known.vectors
        probes, vectors = _forecast(known, goal) if known.count else (0, min(pending, _FEW))
        deflating = known.may_deflate and _GROWTH * known.count < min(
            _DEFLATE_BELOW * vectors - known.vectors, left
        )
        rival = min(vectors, HEDGE * known.vectors if deflating else goal.most_probes)
        if known.by_dense_method(rival, AT_ONCE):
            continue
        if (failed := shortfall.last_failure(known.results)) and failed.reason == Reason.MAX_STEPS:
            break
        if not known.count and pending > min(_FEW, left) and left > 0:
            known.sample(min(_FIRST_PROBES, left), goal.tol or TOL)
        elif deflating:
            count = known.count
            known.deflate(_wanted(known, goal))
            known.sample(2 * count, _wanted(known, goal))
        elif vectors > left:
            return min(known.vectors + vectors, known.order + _FIRST_PROBES)
        elif probes:
            known.sample(min(max(probes, _FIRST_PROBES), _GROWTH * known.vectors, left), _wanted(known, goal))
        else:
            _by_unit_vectors(known, goal, _open(known, goal))
    return 0.0


def _chosen_entries(known: Entries, goal: Goal, chosen: np.ndarray) -> None:
    wanted = np.isin(np.arange(known.part.start, known.part.stop), chosen)
    while pending := int(known.comm.sum(np.count_nonzero(wanted & _open(known, goal)))):
        if not known.by_dense_method(pending, 0.0):
            _by_unit_vectors(known, goal, wanted & _open(known, goal))


def _verdict(known: Entries, goal: Goal, name: str, these: np.ndarray, needed: float) -> Result:
    comm, sizes, errors = known.comm, np.abs(known.values[these]), known.errors[these]
    missed = errors > goal.allowed(sizes)
    with np.errstate(all="ignore"):
        ratios = np.where(errors == 0, 0, errors / np.maximum(sizes - errors, 0))
    ratio, error, worst = map(
        float, comm.max([each.max(initial=0) for each in (ratios, errors, errors[missed])])
    )
    reason, message = shortfall.of_its_condition(known.results) or (Reason.TOLERANCE, "")
    if (count := int(comm.sum(np.count_nonzero(missed)))) and not message:
        reason, cause = shortfall.of_entries(known.results, ratio, worst, needed)
        message = f"{count:,} of the entries missed the tolerance, by errors up to {worst:.1e}: {cause}"
    return as_one(known.results, name, reason, ratio, error, message, tol=goal.tol, atol=goal.atol)


def entries_of(evaluator: Evaluator, h: Function, chosen: np.ndarray | None, goal: Goal) -> Diagonal:
    """Collective."""
    known, needed = Entries(evaluator, h, goal.risk, goal.seed), 0.0
    comm, indices = known.comm, np.arange(known.part.start, known.part.stop)
    if chosen is None:
        needed, these = _all_entries(known, goal), np.ones(len(indices), bool)
        values, errors = known.values, known.errors
    else:
        _chosen_entries(known, goal, chosen)
        these = np.isin(indices, chosen)
        pieces = zip(*comm.allgather((indices[these], known.values[these], known.errors[these])), strict=True)
        found, values, errors = map(np.concatenate, pieces)
        values, errors = (each[np.searchsorted(found, chosen)] for each in (values, errors))
    probes = known.prober.drawn * bool(comm.max(known.sampled.any()))
    return Diagonal(
        values, errors, confidence_of(goal, probes), probes, _verdict(known, goal, h.name, these, needed)
    )


def positions(entries: Any, order: int) -> np.ndarray:
    """From whole numbers, or a mask."""
    try:
        given = np.atleast_1d(np.asarray(entries))
    except ValueError:
        given = np.empty((0, 0))
    if given.dtype.kind == "b" and given.shape == (order,):
        given = np.flatnonzero(given)
    if given.ndim != 1 or not given.size or given.dtype.kind not in "iu":
        raise InputError("entries must be a list of one or more whole numbers, counted from 0")
    if len(outside := given[(given < 0) | (given >= order)]):
        raise InputError(f"there is no entry {outside[0]}: the diagonal has {order}, counted from 0")
    return given.astype(np.int64)


def _by_labels(entries: Any, labels: Any) -> np.ndarray:
    wanted = list(entries) if np.ndim(entries) else [entries]
    if not labels.is_unique:
        raise InputError("entries cannot be chosen by label: some labels of A are repeated")
    if len(absent := np.flatnonzero((found := labels.get_indexer(wanted)) < 0)):
        raise InputError(
            f"A has no label {wanted[absent[0]]!r} on that side: for a frame, entries are labels"
        )
    return found


@usual_errors()
def diagonal(
    A: Any,
    h: Any,
    entries: Any = None,
    *,
    tol: float = TOL,
    confidence: float = CONFIDENCE,
    seed: int = 0,
    max_probes: int = MOST_PROBES,
    progress: Any = None,
    **options: Any,
) -> Diagonal:
    """Compute the diagonal of h(AᴴA); with ``transpose=True`` of h(A Aᴴ), and with ``eigen=True`` of h(A).

    Parameters
    ----------
    A, h
        As A and one f of ``apply``. z is an eigenvalue of that matrix, so σ² without ``eigen``.
    entries
        Their numbers from 0, or their labels if A is a frame. Each gets a bound that rests on no sampling.
        By default all are found, in the cheapest way.
    tol, confidence
        Each error is to be within max(tol · |its entry|, atol), and all of them with this probability.
    seed, max_probes
        Of the vectors for all entries, unit vectors included.
    progress, **options
        As for ``apply``.

    Returns
    -------
    Diagonal
        With a ``ConvergenceWarning`` if ``converged`` is false.
    """
    functions, single = function_list(h)
    if not (functions and single):
        raise InputError("h must be one name, expression in z or callable")
    options["tol"] = TOL if tol is None else tol
    goal = goal_of(Options.parse(options), confidence, seed, max_probes)
    with open_evaluator(evaluator_for, A, options, progress) as evaluator, showing(evaluator.progress):
        labels, chosen = Labels.of(A).turned(evaluator.options.transpose).columns, None
        if entries is not None:
            chosen = positions(entries if labels is None else _by_labels(entries, labels), evaluator.shape[1])
            labels = chosen if labels is None else labels[chosen]
        found = entries_of(evaluator, functions[0], chosen, goal)
    warn_unless(found.converged, found.result.message)
    return replace(found, result=replace(found.result, labels=labels))
