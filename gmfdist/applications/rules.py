"""Rules that pick λ from a path, in plain NumPy.

The λ of the path must decrease, and for GCV and the L-curve they must do so geometrically.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmfdist.applications.filters import Path

_BEYOND = 3.0
"""The factor in λ by which the path must pass a minimum or a corner before that is believed."""


class Pick(NamedTuple):
    """The λ that a rule picks from a path, and how far it can be trusted."""

    lam: float
    inside: bool
    """Whether the rule is met within the path, and not merely least badly at one of its ends."""
    final: bool
    """Whether smaller λ need not be looked at."""


def gcv_values(path: Path) -> np.ndarray:
    """Return ‖A x − d‖ / trace(I − φ), which is the square root of the GCV function up to a constant."""
    with np.errstate(all="ignore"):
        return np.where(path.freedom > 0, path.residual / path.freedom, np.nan)


def curvatures(path: Path) -> np.ndarray:
    """Return the curvature of the L-curve (log ‖A x − d‖, log ‖x‖) at each λ.

    It is positive at the corner, and NaN where the curve hardly moves.
    """
    values = np.full(len(path.lam), np.nan)
    with np.errstate(all="ignore"):
        points = np.log([path.residual, path.norm])
        (dx, dy), (ddx, ddy) = (points[:, 2:] - points[:, :-2]) / 2, np.diff(points, 2)
        speed = np.hypot(dx, dy)
        values[1:-1] = np.where(speed > 1e-4, (dy * ddx - dx * ddy) / speed**3, np.nan)
    return values


def _lowest(lam: np.ndarray, values: np.ndarray) -> Pick:
    """Pick the vertex of the parabola in log λ through the least value and its neighbours."""
    if not np.isfinite(values).any():
        return Pick(float(lam[-1]), False, False)
    k = int(np.nanargmin(values))
    if not (np.isfinite(values[:k]).any() and np.isfinite(values[k + 1 :]).any()):
        return Pick(float(lam[k]), False, False)
    before, least, after = values[k - 1 : k + 2]
    offset = np.nan_to_num((before - after) / (2 * (before - 2 * least + after)))
    return Pick(float(lam[k] * (lam[k + 1] / lam[k]) ** offset), True, lam[k] >= _BEYOND * lam[-1])


def gcv(path: Path, data_norm: float, m: int) -> Pick:
    values = gcv_values(path)
    pick = _lowest(path.lam, values)
    # For a d of white noise, GCV dips below its value for x = 0 by a few parts in m. If A is nearly
    # orthogonal every d looks like that, and such a minimum means nothing.
    least = np.min(values, where=np.isfinite(values), initial=data_norm / m)
    if m * (1 - (m * least / data_norm) ** 2) < min(10, m / 4):
        return Pick(pick.lam, False, path.lam[0] >= 1e6 * path.lam[-1])
    return pick


def corner(path: Path) -> Pick:
    bends = curvatures(path)
    sharpest = np.max(bends, where=np.isfinite(bends), initial=0)
    if not sharpest:
        return Pick(float(path.lam[-1]), False, False)
    pick = _lowest(path.lam, -bends)
    # Single large singular values make gentle bends long before the corner.
    return pick._replace(final=pick.final and sharpest > 2)


def discrepancy(path: Path, noise: float) -> Pick:
    """Pick the λ at which ‖A x − d‖ equals the noise."""
    below = np.flatnonzero(path.residual <= noise)
    if not len(below) or below[0] == 0:
        return Pick(float(path.lam[0 if len(below) else -1]), False, len(below) > 0)
    from scipy.interpolate import CubicSpline
    from scipy.optimize import brentq

    near = path[max(below[0] - 3, 0) : below[0] + 3][::-1]
    excess = CubicSpline(np.log(near.lam), np.log(np.maximum(near.residual / noise, 1e-300)))
    low, high = np.log(path.lam[[below[0], below[0] - 1]])
    root = brentq(excess, low, high) if excess(low) < 0 < excess(high) else low
    return Pick(math.exp(root), True, True)
