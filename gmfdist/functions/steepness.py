"""Whether a function is singular at a point, in the sense that its difference quotient there is unbounded.

Only such a function needs a rank tolerance. docs/accuracy.md gives the definition that this implements.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmfdist.functions.breaks import Formula
from gmfdist.parallel.floating import EPS, TINY

LEVEL_BY = 1e-9
"""The quotient counts as bounded if it has levelled off this near to the point, relative to A's scale."""
_GROWTH = 4
"""The quotient has levelled off at a distance if no nearer value is more than this many times as large."""
# The distances that are tried span this many decades, with this many points in each.
_DECADES, _PER_DECADE = 280, 4
_FOR_COMPARISON = 50
"""This many nearest decades, or half of all if that is fewer, serve only for comparison with the rest."""
_TRUSTED = 100
"""Only in this many farthest decades are NaN and inf believed.

Nearer to the point they may come of underflow, as in z^2/z^2.
"""


class Steepness(NamedTuple):
    """A record of whether the difference quotient still grows, for each decade of distance from a point."""

    first: int
    """The power of ten at which the first decade begins."""
    growing: np.ndarray

    @property
    def depends_on_scale(self) -> bool:
        """Whether the function is smooth at the point, but bends very near to it."""
        return bool(self.growing.any() != self.growing.all())

    def singular_at(self, scale: float) -> bool:
        """Return whether the function counts as singular for a matrix of that scale."""
        decade = math.floor(math.log10(max(LEVEL_BY * scale, TINY))) - self.first
        return bool(self.growing[np.clip(decade, 0, len(self.growing) - 1)])


@np.errstate(all="ignore")
def steepness(f: Formula, point: float, value: complex, sides: tuple[int, ...], scale: float) -> Steepness:
    """Examine (f(z) − value)/(z − point) on these ``sides`` of the point, for scales of A up to ``scale``."""
    least = round(math.log10(TINY))
    last = max(math.floor(math.log10(np.clip(LEVEL_BY * scale, TINY, 1 / TINY))), least + _GROWTH)
    decades = np.arange(max(last - _DECADES, least), last + 1)
    distances = 10.0 ** (decades[:, None] + np.arange(_PER_DECADE) / _PER_DECADE)
    growing = np.zeros(len(decades), bool)
    for side in sides:
        z = point + side * distances
        change = np.abs(f(z.ravel()).reshape(z.shape) - value) - 8 * EPS * abs(value)
        steps = np.where(z == point, 1, np.abs(z - point) / distances.max())  # which keeps them in range
        quotients = (np.maximum(change, 0) / steps).max(axis=1)
        lost = ~np.isfinite(change).all(axis=1) & (decades <= last - _TRUSTED)
        nearer = np.maximum.accumulate(np.where(lost, 0, quotients))
        growing |= lost | ~(np.isfinite(nearer) & (nearer <= _GROWTH * quotients))
    first = min(len(decades) // 2, _FOR_COMPARISON)
    return Steepness(int(decades[first]), growing[first:])
