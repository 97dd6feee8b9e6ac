"""The domain of f. It need not reach beyond the singular values, although their enclosure does."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmfdist.errors import InputError

_POINTS = 1000
_NARROWING = 64
"""The factor by which the gap around an edge narrows in a round. Ten rounds leave nothing of it."""
_ROUNDS = 10

Map = Callable[[np.ndarray], np.ndarray]


class Domain(NamedTuple):
    """The ends of the domain of f, both as σ and as the user's z.

    Both are kept because no σ² need hit the last z exactly, and f may be as steep there as a root.
    """

    sigma: tuple[float, float] = (0.0, math.inf)
    z: tuple[float, float] = (-math.inf, math.inf)


def no_value(values: Any) -> Any:
    """Return where the values are NaN, except in a complex number whose other part overflowed."""
    return np.isnan(values) & ~np.isinf(values)


def _edge(f: Map, inside: float, outside: float) -> float:
    """Return the last point at which f is finite, on the way from ``inside`` to ``outside``."""
    for _ in range(_ROUNDS):
        points = np.linspace(inside, outside, _NARROWING + 1)
        first = int(np.argmin(np.isfinite(f(points))))
        inside, outside = points[first - 1], points[first]
    return float(inside)


def undefined(name: str, point: float, value: complex, noun: str) -> InputError:
    """Return the error to raise for an f whose ``value`` at a point within the spectrum is not finite."""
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
    """Find the domain of f(argument(σ)), by moving the ends of [low, high] in past where it is NaN.

    ``top`` is one more σ at which f is tried.
    """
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
