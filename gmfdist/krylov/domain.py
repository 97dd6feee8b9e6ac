"""Where f is defined. It need not be beyond the singular values, but their enclosure reaches further."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmfdist.errors import InputError

_POINTS = 1000
_NARROWING = 64
"""The gap around an edge narrows this many times in a round, so ten rounds leave nothing of it."""
_ROUNDS = 10

Map = Callable[[np.ndarray], np.ndarray]


class Domain(NamedTuple):
    """Its ends on both axes. No σ² need hit the last z, and f may be as steep there as a root."""

    sigma: tuple[float, float] = (0.0, math.inf)
    z: tuple[float, float] = (-math.inf, math.inf)


def no_value(values: Any) -> Any:
    """NaN, unless it is the other part of a complex number that overflowed."""
    return np.isnan(values) & ~np.isinf(values)


def _edge(f: Map, inside: float, outside: float) -> float:
    """The last point at which f is finite, on the way from ``inside`` to ``outside``."""
    for _ in range(_ROUNDS):
        points = np.linspace(inside, outside, _NARROWING + 1)
        first = int(np.argmin(np.isfinite(f(points))))
        inside, outside = points[first - 1], points[first]
    return float(inside)


def undefined(name: str, point: float, value: complex, noun: str) -> InputError:
    """For an f that has no finite ``value`` within the spectrum."""
    where = f"at z = {point:.6g}, within the range of the {noun}s of A"
    if no_value(value):
        return InputError(f"f = {name} is undefined {where}")
    example = (
        "exp(t*(z-c)) with c near that point gives exp(-tc)·y"
        if noun == "eigenvalue"
        else "for sinh, (exp(z-c)-exp(-z-c))/2 with c near σmax gives exp(-c)·y"
    )
    return InputError(
        f"f = {name} overflows, or has a pole, {where}. Scale A down, or fold a factor into f: {example}"
    )


def domain(f: Map, argument: Map, low: float, top: float, high: float) -> Domain:
    """Of f(argument(σ)): [low, high], moved in past where that is NaN. ``top`` is a σ."""
    points = np.unique([*np.geomspace(low, high, _POINTS), *np.linspace(low, high, _POINTS), top])
    values = f(z := argument(points))
    if not len(finite := np.flatnonzero(np.isfinite(values))):
        return Domain()
    sigma, ends = map(list, Domain())
    for side, last, step in ((0, finite[0], -1), (1, finite[-1], 1)):
        if np.isnan(values[last::step]).any():
            sigma[side] = _edge(lambda s: f(argument(s)), points[last], points[last + step])
            ends[side if z[0] < z[-1] else 1 - side] = _edge(f, z[last], z[last + step])
    return Domain((sigma[0], sigma[1]), (ends[0], ends[1]))
