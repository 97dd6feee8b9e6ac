"""Timed runs, each in a forked process that a cap can end."""

import multiprocessing
import signal
import time
import warnings

import numpy as np
import scipy.sparse as sp

import gmfdist

SHORT, REPEATS = 0.3, 3
"""A run of fewer seconds is repeated, and the best counts: so short a time is mostly noise."""
LONG = 8.0
"""After a run of so many seconds, the other vectors are left out."""


def forked(work):
    """What ``work`` yields until it ends, or its timer ends it."""
    mine, theirs = multiprocessing.Pipe(duplex=False)

    def child():
        for item in work():
            theirs.send(item)

    process = multiprocessing.get_context("fork").Process(target=child)
    process.start()
    theirs.close()
    items = []
    try:
        while True:
            items.append(mine.recv())
    except EOFError:
        process.join()
    if process.exitcode not in (0, -signal.SIGALRM):
        raise RuntimeError(f"a trial ended with {process.exitcode}")
    return items


def timed(run, cap):
    times = []
    while len(times) < REPEATS and sum(times) < SHORT:
        signal.setitimer(signal.ITIMER_REAL, cap)  # its signal ends the process
        began = time.perf_counter()
        value = run()
        times.append(time.perf_counter() - began)
        signal.setitimer(signal.ITIMER_REAL, 0)
    return min(times), value


def seconds(run, cap):
    """None if it takes longer than the cap."""
    return next(iter(forked(lambda: [timed(run, cap)[0]])), None)


def ours(A, f, vectors, engine, cap):
    """For each vector, the seconds and the result. Nothing for one that takes longer than the cap."""

    def work():
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        gmfdist.apply(sp.diags(np.arange(1.0, 9)), "polar", np.ones(8), engine=engine)  # imports, and PETSc
        for b in vectors:
            yield (found := timed(lambda b=b: gmfdist.apply(A, f, b, engine=engine), cap))
            if found[0] > LONG:
                return

    return forked(work)
