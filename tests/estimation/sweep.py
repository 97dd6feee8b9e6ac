"""Quadratic forms, traces and diagonals on the cases of the accuracy sweep: ``make sweep-traces``.

The confidence is so high that no interval may fail. Few probes are allowed, so many end unconverged.
"""

import argparse
import signal
import sys
import traceback
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import numpy as np

import gmfdist
from tests.accuracy import generate, hermitian
from tests.accuracy.cases import FUNCTIONS, LONG, REGULAR_AT_ZERO, extended

SAMPLING = {"confidence": 1 - 1e-6, "max_probes": 24}
LONGEST = 3000
COLUMNS = "cases", "converged", "out of time", "faults"


class OutOfTime(BaseException):
    """Where an iterative solver is forced on an ill-conditioned matrix, one vector can take minutes."""


def _out_of_time(*_):
    raise OutOfTime


def form(case, f, options):
    found = gmfdist.bilinear(case.A, f, case.b, case.b, gram=not options.get("eigen"), **options)
    return found, found.value, found.bound, np.sum(extended(case.b).conj() * case.exact())


def _sampling(options, seed):
    """Every other case gets no exact way, and a tolerance that a few probes may meet."""
    rough = {"solver": "iterative", "poles": "polynomial", "tol": 0.2, "max_steps": 300} if seed % 2 else {}
    return {**options, **SAMPLING, "seed": seed, **rough}


def trace(case, f, options, seed):
    found = gmfdist.trace(case.A, f, **_sampling({**options, "form": "auto"}, seed))
    if options.get("eigen"):
        return (
            found,
            found.value,
            found.error,
            hermitian.ORDINARY[case.name][1](case.known.values.astype(LONG)).sum(),
        )
    sigma = (np.abs(case.known.values) if hasattr(case, "known") else case.problem.sigma).astype(LONG)
    rank_tol = 0 if case.name in REGULAR_AT_ZERO else max(case.A.shape) * np.finfo(float).eps
    sigma = sigma[sigma > rank_tol * sigma.max()]
    return found, found.value, found.error, FUNCTIONS[case.name][1](sigma).sum()


def diagonal(case, f, options, seed):
    found = gmfdist.diagonal(case.A, f, **_sampling(options, seed))
    some = np.random.default_rng(seed).integers(len(case.b), size=4)
    exact = [replace(case, b=np.eye(1, len(case.b), i)[0]).exact()[i] for i in some]
    return found, found.values[some], found.errors[some], np.array(exact)


def calls(seed):
    """The case's label, and each quantity that suits it."""
    case = (hermitian if seed % 4 < 2 else generate).generate(seed, longest=LONGEST)
    (f, _), options = case.arguments
    f, options = f or options["gram"], {name: value for name, value in options.items() if name != "gram"}
    of_hermitian = options.get("eigen") or case.name not in FUNCTIONS
    found = {"form": partial(form, case, f, options)} if of_hermitian else {}
    if max(case.A.shape) <= LONGEST and of_hermitian and seed % 3 == 0:
        found["diagonal"] = partial(diagonal, case, f, options, seed)
    if min(case.A.shape) <= LONGEST and (options.get("eigen") or not of_hermitian):
        found["trace"] = partial(trace, case, f, options, seed)
    return case.label, found


def judge(call):
    """Whether it sampled, whether it converged, and any fault."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        try:
            found, value, bound, exact = call()
        except Exception:
            return False, False, traceback.format_exc(limit=-4)
    error = np.abs(value - exact).astype(float)
    fault = "" if np.all(error <= bound) else f"error {np.max(error):.1e}, bound {np.min(bound):.1e}"
    return bool(getattr(found, "probes", 0)), bool(found.converged), fault


def run_case(limit, seed):
    (label, found), counts = calls(seed), Counter()
    signal.signal(signal.SIGALRM, _out_of_time)
    for name, call in found.items():
        signal.alarm(limit)
        try:
            (sampled, converged, fault), late = judge(call), False
        except OutOfTime:
            sampled, converged, fault, late = False, False, "", True
        signal.alarm(0)
        if fault or late:
            print(f"seed {seed}, {name}: {label}: {fault or 'out of time'}", flush=True)
        keys = [(name + ", sampled" * sampled, column) for column in COLUMNS]
        counts.update(dict(zip(keys, (1, int(converged), int(late), int(bool(fault))), strict=True)))
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1500)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--limit", type=int, default=40, help="seconds for each call; 0 for no limit")
    args = parser.parse_args()
    seeds, counts = range(args.first, args.first + args.cases), Counter()
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for more in pool.map(partial(run_case, args.limit), seeds, chunksize=4):
            counts.update(more)
    print(f"| quantity | {' | '.join(COLUMNS)} |\n|---{'|--:' * len(COLUMNS)}|")
    for name in sorted({name for name, _ in counts}):
        print(f"| {name} | {' | '.join(str(counts[name, column]) for column in COLUMNS)} |")
    return int(any(count for (_, column), count in counts.items() if column == "faults"))


if __name__ == "__main__":
    sys.exit(main())
