"""Points at which to sample a function so that nothing of it is missed between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gmfdist.krylov.slight import slight_features
from gmfdist.parallel.floating import TINY

MOST_POINTS = 12_000
"""The most sample points for an f that is rough however closely one looks, as a noisy formula is."""
MOST_FOR_WAVES = 200_000
"""The most sample points for an oscillating f that more points do resolve.

They cover over 10,000 periods, which is more than the default number of steps can follow.
"""
SCAN = 50_001
"""The number of evenly spaced points in a scan for narrow features."""
NARROW = 1e-8
"""Only a break of f, such as a kink, a jump or a pole, leads the sample to cells of this relative width."""
_PER_DECADE = 1000
"""The number of logarithmic points in a scan for each decade of σ, which is two decades of σ²."""
_TWO_DIGITS = np.arange(10, 100) / 10
_IN_A_CELL = np.union1d(np.linspace(0, 1, 5), np.linspace(0, 1, 6))
_QUARTERS, _FIFTHS = [0, 2, 4, 6, 8], [0, 1, 3, 5, 7, 8]
"""The places of two even grids among the points ``_IN_A_CELL``."""
_BLURRED = 80
"""The factor by which an error in the argument can show in a fourth difference, given a first one.

A fourth difference magnifies errors 16 times, and a first one spans a fifth of its cell.
"""


@dataclass(frozen=True)
class Sample:
    """The points at which a function was sampled, its values there, and what was learnt of its smoothness."""

    points: np.ndarray
    values: np.ndarray
    roughness: np.ndarray
    """How far f may stray between each point and the next, where refinement gave up."""
    smooth: bool
    """Whether the sample met no kink, jump or fast oscillation."""
    faint: float = 0.0
    """The size, relative to f there, of a kink or a jump that is too slight to count for ``smooth``."""

    @property
    def narrow_cells(self) -> np.ndarray:
        """The index of the left point of each cell that is ``NARROW``, and so lies at a break of f."""
        return np.flatnonzero(np.diff(self.points) < NARROW * self.points[1:])

    @property
    def breaks(self) -> np.ndarray:
        """The ``narrow_cells``, unless they only show where a smooth f underflows."""
        return np.empty(0, int) if self.smooth and not self.faint else self.narrow_cells

    @classmethod
    def joined(cls, parts: Sequence[Sample]) -> Sample:
        """Join samples of f on ascending intervals. With more than one interval, f is not ``smooth``."""
        arrays = zip(*((part.points, part.values, part.roughness) for part in parts), strict=True)
        points, values, roughness = map(np.concatenate, arrays)
        smooth = len(parts) == 1 and parts[0].smooth
        return cls(points, values, roughness, smooth, max(part.faint for part in parts))


def sample(
    f: Callable[[np.ndarray], np.ndarray],
    low: float,
    high: float,
    scan: bool = True,
    blur: float = 0.0,
    landmarks: Sequence[np.ndarray] = (),
) -> Sample:
    """Sample f at logarithmic and Chebyshev points on [low, high], and refine where it needs more.

    A ``scan`` also looks for narrow features, on a fine grid and at the ``landmarks``, of which each array
    must ascend.

    What an error of ``blur`` in the square of a point explains is rounding, and no feature.
    """
    decades = np.log10(high / low)
    chebyshev = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, 160)) ** 2
    points = np.unique(np.concatenate([np.geomspace(low, high, int(5 * decades) + 2), chebyshev[1:-1]]))
    found, most = _refined(f, points, blur, MOST_POINTS), MOST_POINTS
    if found.roughness.any() and not (finer := _refined(f, points, blur, MOST_FOR_WAVES)).roughness.any():
        found, most = finer, MOST_FOR_WAVES
    if not scan:
        return found
    even = _scans(low, high, blur)
    within = [some[(low <= some) & (some <= high)] for some in landmarks]
    grids = [(grid, f(grid)) for grid in (*even, *within) if len(grid)]
    if len(missed := _overlooked(f, found, grids, blur)):
        points = np.union1d(points, missed)
        found = replace(_refined(f, points, blur, most), smooth=False)
    slight, sizes = zip(
        *(slight_features(*grid, found.points, blur) for grid in grids[: len(even)]), strict=True
    )
    if max(sizes):
        closer = _refined(f, np.union1d(points, np.concatenate(slight)), blur, most)
        sharp = len(closer.narrow_cells) > len(found.narrow_cells)  # A smooth bump needs only the points.
        return replace(closer, smooth=found.smooth, faint=max(sizes) * sharp)
    return found


@lru_cache(maxsize=2)
def _scans(low: float, high: float, blur: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the even and the logarithmic grid of a scan, which all functions on one axis share.

    Squares below a quarter of the ``blur`` vanish when they are added to the origin, so f has one value for
    all of them. The logarithmic grid leaves out all but their last decade.
    """
    logarithmic = np.geomspace(low, high, int(_PER_DECADE * np.log10(high / low)) + 2)
    first = np.searchsorted(logarithmic, min(math.sqrt(blur / 4), high) / 10)
    return np.linspace(low, high, SCAN), logarithmic[first:]


def user_points(least: float, most: float) -> list[np.ndarray]:
    """Return the points where users put narrow features: round numbers, points near 0, and 0 itself.

    Apart from 0, their magnitudes run from about ``least`` to ``most``.
    """
    low, high = math.log10(least), math.log10(most)
    with np.errstate(over="ignore"):
        rounded = np.outer(10.0 ** np.arange(math.floor(low), high), _TWO_DIGITS).ravel()
    sizes = np.append(rounded, np.logspace(low, high, int(_PER_DECADE / 2 * (high - low))))
    return [-sizes, np.zeros(1), sizes]


@np.errstate(all="ignore")
def _overlooked(
    f: Callable[[np.ndarray], np.ndarray],
    found: Sample,
    grids: Sequence[tuple[np.ndarray, np.ndarray]],
    blur: float,
) -> np.ndarray:
    """Return each ascending grid's worst point in every cell where f strays more than its bend suggests."""
    points, values = found.points, found.values
    inner = points[:-1, None] + np.diff(points)[:, None] * _IN_A_CELL[_QUARTERS[1:-1]]
    bend = (
        np.abs(f(inner.ravel()) - np.interp(inner.ravel(), points, values)).reshape(inner.shape).max(axis=1)
    )
    sizes = np.maximum.accumulate(np.where(np.isfinite(values), np.abs(values), 0)[::-1])[::-1]
    allowed = 4 * bend + 1e-12 * sizes[:-1] + found.roughness[:-1] + TINY
    allowed += _blurred(np.abs(np.diff(values)), np.diff(points**2), blur)
    missed = []
    for fine, at_fine in grids:
        counts = np.diff(np.searchsorted(fine, points[1:-1], "right"), prepend=0, append=len(fine))
        excess = np.abs(at_fine - np.interp(fine, points, values)) - np.repeat(allowed, counts)
        strays = np.flatnonzero(excess > 0)
        worst_first = fine[strays[np.argsort(-excess[strays])]]
        cells = np.searchsorted(points[1:-1], worst_first)
        missed.append(worst_first[np.unique(cells, return_index=True)[1]])
    return np.concatenate(missed)


def _blurred(rise: np.ndarray, run: np.ndarray, blur: Any) -> np.ndarray | float:
    """Return how much of a difference of f may come from errors of ``blur`` in its argument."""
    return np.nan_to_num(_BLURRED * rise * blur / run, posinf=0) if np.any(blur) else 0.0


class Differences(NamedTuple):
    """Values of f/16 in some cells, and the largest of their differences of three orders in each cell.

    The division by 16 keeps the differences from overflowing.
    """

    at: np.ndarray
    """A column of values for each cell."""
    first: np.ndarray
    second: np.ndarray
    fourth: np.ndarray

    @np.errstate(all="ignore")
    def unlike_a_cubic(self, run: np.ndarray, blur: Any) -> np.ndarray:
        """Return in which cells f is unlike a cubic.

        What an error of ``blur`` explains, in an argument that moves by ``run`` across the cell, does not
        count.
        """
        return (self.fourth > 0.2 * self.second) & (self.fourth > _blurred(self.first, run, blur))


@np.errstate(all="ignore")
def differences(f: Callable[[np.ndarray], np.ndarray], left: np.ndarray, right: np.ndarray) -> Differences:
    """Return the differences of f over two grids in each cell.

    One grid is not enough: as bisection closes in on a kink or a cusp, it soon meets it where the difference
    cancels.
    """
    inner = left + (right - left) * _IN_A_CELL[:, None]
    at = f(inner.ravel()).reshape(inner.shape) * (1 / 16)
    grids, largest = [at[_QUARTERS], at[_FIFTHS]], []
    for order in range(1, 5):
        grids = [grid[1:] - grid[:-1] for grid in grids]
        if order != 3:
            largest.append(np.maximum(*(np.abs(grid).max(axis=0) for grid in grids)))
    return Differences(at, *largest)


@np.errstate(all="ignore")
def _exponential(at: np.ndarray) -> np.ndarray:
    """Return which cells hold only a fast decay towards underflow, which needs points but is smooth."""
    sizes = np.abs(at[_QUARTERS])
    falling = (sizes[1:] - sizes[:-1] <= 0).all(axis=0) & np.isreal(at).all(axis=0)
    slopes = np.diff(np.log(sizes), axis=0)
    steady = slopes.max(axis=0) < slopes.min(axis=0) / 4
    return falling & (steady | (sizes[0] < math.sqrt(TINY)))


def _refined(f: Callable[[np.ndarray], np.ndarray], points: np.ndarray, blur: float, most: int) -> Sample:
    """Bisect wherever f is not yet like a cubic, up to ``most`` points."""
    first, values = len(points), f(points)
    sizes = np.where(np.isfinite(values), np.abs(values), 0)
    # Below this, a wobble is rounding in f. It is measured against f further up, which is not singular.
    negligible = 2e-14 * np.maximum.accumulate(sizes[::-1])[::-1][:-1]
    left, right = points[:-1], points[1:]
    found, rough_at, rough_by, depth, added = [points], np.empty(0), np.empty(0), 0, 0
    while len(left):
        at, _, second, fourth = cells = differences(f, left, right)
        finite = np.isfinite(at)
        split = cells.unlike_a_cubic(right**2 - left**2, blur) & (fourth > negligible)
        split |= finite.any(axis=0) & ~finite.all(axis=0)
        split &= right - left > 1e-14 * right
        room = (most - sum(map(len, found))) // 4
        if split.sum() > room:
            left_over = np.flatnonzero(split)[np.argsort(-fourth[split])[max(room, 0) :]]
            rough_at, rough_by = (
                np.append(rough_at, left[left_over]),
                np.append(rough_by, 32 * second[left_over]),
            )
            split[left_over] = False
        middle = left[split] + (right - left)[split] / 2
        found.append(middle)
        left, right = np.concatenate([left[split], middle]), np.concatenate([middle, right[split]])
        negligible = np.tile(negligible[split], 2)
        features = ~_exponential(at[:, split])
        added += np.count_nonzero(features)
        depth += bool((features & (fourth[split] > 1e6 * negligible[: len(middle)])).any())
    points = np.unique(np.concatenate(found))
    roughness = np.zeros(len(points))
    np.maximum.at(
        roughness, np.searchsorted(points, rough_at), np.where(np.isnan(rough_by), np.inf, rough_by)
    )
    values = f(points)
    with np.errstate(all="ignore"):
        slopes = np.diff(values.real)
        turns = np.count_nonzero(np.diff(np.sign(slopes[np.abs(slopes) > 1e-9 * sizes.max()])))
    return Sample(points, values, roughness, smooth=depth < 8 and turns < 8 and added < 2 * first)
