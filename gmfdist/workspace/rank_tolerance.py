"""What counts as zero: the default rank tolerance, and the functions that need one. All is collective.

Everything here depends on A, f and the options alone. docs/accuracy.md states it as the exact answer.
"""

from __future__ import annotations

import numpy as np

from gmfdist.functions import Function
from gmfdist.functions.steepness import Steepness, steepness
from gmfdist.operators.matrix import Matrix
from gmfdist.operators.scales import extreme_lengths
from gmfdist.parallel.floating import SINGLE_ROUNDING
from gmfdist.planning.state import OperatorState

_FAR_BELOW = 1e-3
"""Nothing counts as zero for single precision's sake, or as a point other than 0, unless it misses by less
than this share of A's shortest row. Otherwise it may be an ordinary value in a block with small entries."""


def for_single_precision(T: Matrix, norm: float) -> float:
    """Return what rounding A to single precision may have made of a zero, relative to the ``norm`` of T.

    The errors of the entries are unrelated, so their matrix is about as large as its longest row.
    """
    if not norm:
        return 0.0
    shortest, longest = extreme_lengths(T)
    return min(SINGLE_ROUNDING * longest, _FAR_BELOW * shortest) / norm


def _singular(T: Matrix, found: Steepness, power: int = 1) -> bool:
    """Return whether a function with this steepness is singular on the scale of A.

    That scale is the length of A's shortest row or column. It is computed only if the answer depends on it.
    """
    if not found.depends_on_scale:
        return bool(found.growing.all())
    with np.errstate(over="ignore"):
        return found.singular_at(float(np.float64(T.scale * extreme_lengths(T)[0]) ** power))


def needed_for(state: OperatorState, f: Function, at_null: complex = 0.0, power: int = 1) -> bool:
    """Return whether singular values up to the rank tolerance count as zero for f, a function of σ^power.

    ``at_null`` is what the null space gets in place of a value of f.
    """
    T = state.T
    if state.options.rank_tol is not None or not state.spectrum.top:
        return True
    with np.errstate(over="ignore"):
        scale = np.float64(T.scale * state.spectrum.high) ** power
    return _singular(T, T.comm.once(steepness, f, 0.0, at_null, (1,), scale), power)


def singular_at(T: Matrix, f: Function, point: float, norm: float) -> bool:
    """Return whether f is singular at this eigenvalue. Both it and ``norm`` are in A's units."""
    return _singular(T, T.comm.once(lambda: steepness(f, point, f(np.array([point]))[0], (1, -1), norm)))


def resolves(T: Matrix, point: float, zone: float) -> bool:
    """Return whether the ``zone`` around a point of T's axis is narrow enough to count as the point."""
    return not point or zone <= _FAR_BELOW * abs(point) or zone <= _FAR_BELOW * extreme_lengths(T)[0]
