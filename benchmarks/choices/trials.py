"""One problem, by default and with each method forced."""

import math
import sys
import time
import warnings
from contextlib import contextmanager
from typing import NamedTuple
from unittest.mock import patch

import numpy as np

import gmfdist
from benchmarks.choices.problems import arguments
from gmfdist.methods import vectors
from gmfdist.methods.chebyshev import ChebyshevSeries
from gmfdist.methods.dense import DenseDecomposition
from gmfdist.methods.interior import InteriorPoles
from gmfdist.methods.leading import LeadingPairs
from gmfdist.methods.linear_system import LinearSystems
from gmfdist.methods.named_poles import UsersPoles
from gmfdist.methods.partial_fractions import PartialFractions
from gmfdist.methods.polynomial import OrthogonalBasis, ShortRecurrence
from gmfdist.methods.rational import ChosenPoles
from gmfdist.planning import rates

TOL, PATIENCE, SHORT = 1e-8, 20.0, 0.3
"""The tolerance; the seconds that any contender may take; and those below which a run is repeated."""
FORCED = {
    "linear system": ([LinearSystems], {}),
    "polynomial": ([ShortRecurrence], {}),
    "series": ([ChebyshevSeries, ShortRecurrence], {}),
    "partial fractions": ([PartialFractions, ShortRecurrence], {}),
    "leading pairs": ([LeadingPairs, ShortRecurrence], {}),
    "chosen poles": ([ChosenPoles], {}),
    "interior poles": ([InteriorPoles], {}),
    "dense": ([DenseDecomposition], {}),
    "two passes": ([ShortRecurrence], {"recurrence": "two-pass"}),
    "orthogonal": ([OrthogonalBasis], {"recurrence": "full"}),
    "zolotarev:4": ([UsersPoles], {"poles": "zolotarev:4"}),
}
"""The methods that are left, and the options. A map for all vectors needs a few Lanczos steps first."""
_RATES = {
    ChebyshevSeries: {"SERIES": 0.0, "SERIES_STEP": 0.0},
    PartialFractions: {"FRACTIONS": 0.0},
    LeadingPairs: {"LEADING": 0.1},  # An eigensolver cannot be stopped, so the time limit needs its cost.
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
def only(methods):
    """The first of two methods is made to seem free, so that it is taken wherever it applies."""
    free = _RATES.get(methods[0], {})
    with patch.object(vectors, "METHODS", methods), patch.multiple(rates, LEAST_RUN=0.0, **free):
        yield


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
    for name, (methods, own) in FORCED.items():
        if PartialFractions in methods and problem.vectors == 1:
            continue
        with only(methods):
            limit = min(2 * min(seconds, best[0]), PATIENCE)
            forced, other = timed(given, options | own | {"time_limit": limit})
        y = other if y is None else y
        if (
            other is not None
            and (np.linalg.norm(other - y, axis=0) > 2 * TOL * np.linalg.norm(y, axis=0)).any()
        ):
            sys.exit(f"{name} disagrees with another converged result on {problem}")
        best = min(best, (forced, name))
    if best[0] < seconds < math.inf:  # Both run again, since the first to touch fresh memory pays for that.
        seconds = min(seconds, timed(given, options)[0])
        with only(FORCED[best[1]][0]):
            best = min(best, (timed(given, options | FORCED[best[1]][1])[0], best[1]))
    return Row(str(problem), seconds, best[1], best[0])
