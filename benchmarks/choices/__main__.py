"""The default choice of method beside each method alone: ``make bench-choices``.

Each problem is run by default, and then with every method forced. A forced method is stopped once it has
taken twice as long as the best so far, so one that is slower than the default may go untimed. The default's
ratio is then taken as 1. Times are processor seconds on one thread, and short runs count by the better of
two.
"""

import argparse
import math
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gmfdist
from benchmarks.choices.problems import arguments, problems
from gmfdist.methods import vectors
from gmfdist.methods.dense import DenseEigenvectors
from gmfdist.methods.linear_system import LinearSystems
from gmfdist.methods.named_poles import UsersPoles
from gmfdist.methods.polynomial import OrthogonalBasis, ShortRecurrence
from gmfdist.methods.rational import ChosenPoles

TOL, PATIENCE, SHORT = 1e-8, 20.0, 0.3
"""The tolerance; the seconds that any contender may take; and those below which a run is repeated."""
FORCED = {
    "linear system": (LinearSystems, {}),
    "polynomial": (ShortRecurrence, {}),
    "chosen poles": (ChosenPoles, {}),
    "dense": (DenseEigenvectors, {}),
    "two passes": (ShortRecurrence, {"recurrence": "two-pass"}),
    "orthogonal": (OrthogonalBasis, {"recurrence": "full"}),
    "zolotarev:4": (UsersPoles, {"poles": "zolotarev:4"}),
}


class Row(NamedTuple):
    problem: str
    seconds: float
    """Those of the default, which are infinite if it did not converge."""
    best: str
    best_seconds: float

    @property
    def ratio(self):
        return max(self.seconds / self.best_seconds, 1.0)


@contextmanager
def only(method):
    everything, vectors.METHODS[:] = list(vectors.METHODS), [method]
    try:
        yield
    finally:
        vectors.METHODS[:] = everything


def timed(given, options):
    """Return the seconds, which are infinite unless the run converged, and y."""
    times = []
    while len(times) < 2 and sum(times) < SHORT:
        began = time.process_time()
        try:
            result = gmfdist.apply(*given, tol=TOL, **options)
        except (gmfdist.InputError, gmfdist.SolverError):
            if options.get("poles"):  # Named poles may not suit the matrix.
                return math.inf, None
            raise
        if not result.converged:
            return math.inf, None
        times.append(time.process_time() - began)
    return min(times), result.y


def measure(problem, data, engine):
    warnings.simplefilter("ignore")
    given, options = arguments(problem, data)
    options |= {"engine": engine}
    seconds, y = timed(given, options | {"time_limit": PATIENCE})
    best = math.inf, "none"
    for name, (method, own) in FORCED.items():
        with only(method):
            limit = min(2 * min(seconds, best[0]), PATIENCE)
            forced, other = timed(given, options | own | {"time_limit": limit})
        y = other if y is None else y
        if (
            other is not None
            and (np.linalg.norm(other - y, axis=0) > 2 * TOL * np.linalg.norm(y, axis=0)).any()
        ):
            sys.exit(f"{name} disagrees with another converged result on {problem}")
        best = min(best, (forced, name))
    return Row(str(problem), seconds, best[1], best[0])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the problems whose names have one of these")
    parser.add_argument("--data", type=Path, default=Path(), help="a folder that holds matrices/ and field/")
    parser.add_argument("--engine", default="auto")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    chosen = [each for each in problems(args.data) if any(word in str(each) for word in args.words or [""])]
    print("| problem | default, s | best forced | its s | ratio |\n|---|--:|---|--:|--:|", flush=True)
    rows = []
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        for row in pool.map(partial(measure, data=args.data, engine=args.engine), chosen):
            rows.append(row)
            ratio = f"{row.ratio:.2f}" if row.seconds < math.inf else "none"
            print(
                f"| {row.problem} | {row.seconds:.3g} | {row.best} | {row.best_seconds:.3g} | {ratio} |",
                flush=True,
            )
    solved = [row for row in rows if row.seconds < math.inf]
    lost = [row.problem for row in rows if row.best_seconds < row.seconds == math.inf]
    worst = max(solved, key=lambda row: row.ratio)
    print(
        f"\nOf {len(rows)} problems the default solved {len(solved)}, and only a forced method {lost or 0}."
    )
    mean = math.exp(np.mean([math.log(row.ratio) for row in solved]))
    print(
        f"Its time over the best: {mean:.2f} in the geometric mean, and {worst.ratio:.2f} on {worst.problem}."
    )
    return int(bool(lost))


if __name__ == "__main__":
    sys.exit(main())
