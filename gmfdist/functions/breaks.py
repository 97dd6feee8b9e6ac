"""Where on the real axis a function breaks: its poles, jumps, kinks and cusps, and where it has no value."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from gmfdist.krylov.domain import no_value
from gmfdist.krylov.sampling import differences
from gmfdist.parallel.floating import EPS, TINY

Formula = Callable[[np.ndarray], np.ndarray]

# No bound rests on these. Where a break is missed, eigenvalues are taken as they are, at a cost in steps.
# The range starts as this many cells, a rough cell is cut into this many parts, and at most this many cells
# are followed at once.
_CELLS, _PARTS, _MOST_CELLS = 200, 4, 1000
_SKEW = math.sqrt(2) / 100
"""The grid is widened by about this fraction of the range, to keep it off round numbers, where poles lie."""
_LOCATED = 2048 * EPS
"""A cell that is only this fraction of the range is not cut again."""
WOBBLE = 1e-13
"""Changes in f below this fraction of its size are taken to be its own rounding."""
_DISTANCES = np.array([2.0, 2e2, 2e4])
"""The distances from a break at which f is tested for growth, in widths of the narrowest cell."""
_GROWS = 1.05
"""f is unbounded if it grows by this factor from each distance to the next nearer, as a logarithm does."""


class Break(NamedTuple):
    """A point or an interval of the real axis at which f is singular or has no finite value.

    An interval that reaches an end of the searched range goes on to infinity.
    """

    left: float
    right: float
    kind: Literal["bounded", "unbounded", "undefined", "overflow", "kink"]
    """A kink is a bounded break that has turned out to need no rank tolerance."""

    def facing(self, sign: int) -> Break:
        """Return the corresponding break of f(sign · z)."""
        return self if sign > 0 else Break(-self.right, -self.left, self.kind)


def _edge(
    has_value: Callable[[np.ndarray], np.ndarray], inside: float, outside: float, width: float
) -> float:
    """Return the last number at which f has a value, on the way from ``inside`` to ``outside``.

    A number that is negligible beside ``width`` is returned as 0.
    """
    while np.nextafter(inside, outside) != outside:
        if max(abs(inside), abs(outside)) <= EPS * width:
            return 0.0
        points = np.linspace(inside, outside, _CELLS)
        first = int(np.argmin(has_value(points)))
        inside, outside = float(points[first - 1]), float(points[first])
    return inside


def roundest(left: float, right: float) -> float:
    """Return the number in [left, right] with the fewest digits, as the user would have written it."""
    if left <= 0 <= right:
        return 0.0
    shortened = (float(f"{(left + right) / 2:.{digits}e}") for digits in range(17))
    return next(number for number in shortened if left <= number <= right)


def _stretches(f: Formula, grid: np.ndarray, values: np.ndarray, reach: float) -> list[Break]:
    """Return the intervals on which f is undefined or overflows, as far as the grid shows them."""
    found = []
    tests: dict[Literal["undefined", "overflow"], Formula] = {
        "undefined": lambda z: ~no_value(f(z)),
        "overflow": lambda z: ~np.isinf(f(z)),
    }
    for (kind, has_value), lacks in zip(tests.items(), (no_value(values), np.isinf(values)), strict=True):
        for first, after in (
            np.flatnonzero(np.diff(lacks, prepend=False, append=False)).reshape(-1, 2).tolist()
        ):
            left = _edge(has_value, grid[first - 1], grid[first], reach) if first else -math.inf
            right = _edge(has_value, grid[after], grid[after - 1], reach) if after < len(grid) else math.inf
            found.append(Break(left, right, kind))
    return found


def _narrow_cells(f: Formula, grid: np.ndarray, reach: float) -> np.ndarray:
    """Return the two ends of each cell in which f stays unlike a cubic, however finely it is cut."""
    left, width = grid[:-1], float(grid[1] - grid[0])
    while len(left):
        cells = differences(f, left - width / 4, left + 1.25 * width)  # They overlap.
        sizes, infinite = np.abs(cells.at).max(axis=0), np.isinf(cells.at)
        rough = cells.unlike_a_cubic(np.full(len(left), width), EPS * np.abs(left))
        rough &= cells.fourth > WOBBLE * sizes + TINY
        rough |= infinite.any(axis=0) & np.isfinite(cells.at).any(axis=0) & ~(infinite[0] | infinite[-1])
        left = left[rough][np.argsort(-sizes[rough])[:_MOST_CELLS]]
        if width <= _LOCATED * reach:
            return np.column_stack([np.sort(left) - width / 4, np.sort(left) + 1.25 * width])
        width /= _PARTS
        left = (left[:, None] + width * np.arange(_PARTS)).ravel()
    return np.empty((0, 2))


def _peak(f: Formula, point: float, side: int, reach: float) -> float:
    """Return |f| just to one side of the point if it grows without bound there, and otherwise 0."""
    sizes = np.abs(f(point + side * _DISTANCES * _LOCATED * reach))
    return float(sizes[0]) if (sizes[:-1] > _GROWS * sizes[1:]).all() else 0.0


def value_at(f: Formula, point: float, side: int, reach: float) -> complex:
    """Return f at a break, or infinity if f has a pole there on that side.

    Rounding may keep the formula itself finite at a pole.
    """
    value = f(np.array([point]))[0]
    return math.inf if 0 < _peak(f, point, side, reach) < abs(value) else value


def bridged(f: Formula, gaps: Sequence[tuple[float, float]]) -> Formula:
    """Return f with a straight line in its place across each gap."""

    def across(z: np.ndarray) -> np.ndarray:
        values = f(z)
        for gap in gaps:
            values = np.where((gap[0] < z) & (z < gap[1]), np.interp(z, gap, f(np.array(gap))), values)
        return values

    return across


def _sharpest(f: Formula, left: float, right: float, reach: float) -> float:
    """Return the number in [left, right] across which f changes most."""
    while True:
        points = np.unique(np.linspace(left, right, _CELLS))
        changes = np.abs(np.diff(f(points)))
        i = 1 + int(np.argmax(changes[:-1] + changes[1:]))
        if len(points) < _CELLS or right - left <= EPS**2 * reach:
            return float(points[i])
        left, right = points[max(i - 2, 0)], points[min(i + 2, _CELLS - 1)]


def _change_across(f: Formula, point: float) -> float:
    """Return how much f changes between the point and its two floating-point neighbours."""
    return float(np.abs(np.diff(f(np.nextafter(point, [-math.inf, point, math.inf])))).sum())


def _point(f: Formula, left: float, right: float, reach: float, wobble: float) -> Break | None:
    """Locate and classify the break in [left, right].

    Return None for a jump or a cusp that lies beside the roundest number there, since f at that number is not
    the value that nearby eigenvalues need.
    """
    at = roundest(left, right)
    if not (_peak(f, at, -1, reach) or _peak(f, at, 1, reach)):
        most = _change_across(f, _sharpest(f, left, right, reach))
        return None if _change_across(f, at) + wobble < most else Break(at, at, "bounded")
    points = np.append(at, np.linspace(left, right, math.ceil((right - left) / (EPS * reach))))
    peak = float(points[np.argmax(np.abs(f(points)))])
    at = at if abs(peak - at) <= 2 * EPS * reach else peak  # f may have been given a value at its pole
    return Break(at, at, "unbounded")


@np.errstate(all="ignore")
def breaks(f: Formula, low: float, high: float) -> list[Break]:
    """Return the breaks of f in about [low, high], in ascending order."""
    grid = np.linspace(low - _SKEW * (high - low), high + math.pi * _SKEW * (high - low), _CELLS + 1)
    values, reach = f(grid), float(np.abs(grid).max())
    found, near = _stretches(f, grid, values, reach), _PARTS * _LOCATED * reach
    cells, sizes = _narrow_cells(f, grid, reach), np.abs(values)
    wobble = WOBBLE * float(sizes.max(initial=0, where=np.isfinite(sizes)))
    for run in np.split(cells, np.flatnonzero(cells[1:, 0] > cells[:-1, 1] + near) + 1) if len(cells) else ():
        left, right = float(run[0, 0]), float(run[-1, 1])
        if not any(each.left - near <= right and left <= each.right + near for each in found):
            found += filter(None, [_point(f, left, right, reach, wobble)])
    return sorted(found)
