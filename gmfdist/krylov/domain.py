"""Where f is defined. It need not be beyond the singular values, but their enclosure reaches further."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gmfdist.errors import InputError

_POINTS = 1000
_NARROWING = 64
"""The gap around an edge narrows this many times in a round, so ten rounds leave nothing of it."""
_ROUNDS = 10


def _edge(f: Callable[[np.ndarray], np.ndarray], inside: float, outside: float) -> float:
    """The last point at which f is finite, on the way from ``inside`` to ``outside``."""
    for _ in range(_ROUNDS):
        points = np.linspace(inside, outside, _NARROWING + 1)
        first = int(np.argmin(np.isfinite(f(points))))
        inside, outside = points[first - 1], points[first]
    return float(inside)


def undefined(name: str, point: float, value: complex, noun: str) -> InputError:
    """For an f that has no finite ``value`` within the spectrum."""
    where = f"at z = {point:.6g}, within the range of the {noun}s of A"
    if np.isnan(value) and not np.isinf(value):
        return InputError(f"f = {name} is undefined {where}")
    return InputError(
        f"f = {name} overflows, or has a pole, {where}. Scale A down, or fold a factor "
        "into f: for sinh, (exp(z-c)-exp(-z-c))/2 with c near σmax gives exp(-c)·y"
    )


def domain(f: Callable[[np.ndarray], np.ndarray], low: float, top: float, high: float) -> tuple[float, float]:
    """The ends of [low, high], moved in past where f is NaN; 0 and ∞ for those that stay. ``top`` is a σ."""
    points = np.unique([*np.geomspace(low, high, _POINTS), *np.linspace(low, high, _POINTS), top])
    values = f(points)
    if not len(finite := np.flatnonzero(np.isfinite(values))):
        return 0.0, math.inf
    first, last = finite[0], finite[-1]
    return (
        _edge(f, points[first], points[first - 1]) if np.isnan(values[:first]).any() else 0.0,
        _edge(f, points[last], points[last + 1]) if np.isnan(values[last:]).any() else math.inf,
    )
