"""Accurate values of an expression at many points, by interpolation between few in raised precision.

Each half of the real axis is cut into pieces in t = log₂|z|. On a piece, f(z) is c·|z|ᵖ·2^g(t), and g is a
Chebyshev series. So the error is relative, and one piece covers all the decades in which f is a power of z.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy.fft import dct

from gmfdist.functions import precise
from gmfdist.functions.tree import Node
from gmfdist.parallel.floating import EPS

_NODES = chebyshev.chebpts1(24)
"""A piece is fitted at these points. One that holds no more points than that is not worth fitting."""
_TAIL = 4
"""A fit is accepted if this many last coefficients are at the level of rounding."""
# These only tune speed.
_EDGES = -1076, -256, -64, -32, -16, -8, -4, -2, 0, 2, 4, 8, 16, 32, 64, 256, 1026
_NARROWEST = 2.0**-30  # A piece is bisected in t until it is this narrow.
_STEEPEST = 64  # An f that is steeper than this power of z is not treated as a power.
_POWER_UNIT = 2.0**-40  # p is a multiple of this, so that its product with an exponent is exact.


def _scaled(values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """Return values · 2^exponents, which may overflow or underflow."""
    whole = np.clip(exponents, -5000, 5000).astype(np.intc)
    return np.ldexp(values.real, whole) + 1j * np.ldexp(values.imag, whole)


class _Fit(NamedTuple):
    """f on one piece, as factor · 2^(exponent + power·(t − middle) + g), with g given by ``series``."""

    middle: float
    radius: float
    factor: complex
    exponent: int = 0
    power: float = 0.0
    series: np.ndarray = np.zeros(1)

    def __call__(self, size: np.ndarray) -> np.ndarray:
        mantissa, binade = np.frexp(size)
        g = chebyshev.chebval((binade - self.middle + np.log2(mantissa)) / self.radius, self.series)
        rise = self.power * (binade - math.floor(self.middle))
        rest = np.exp2(rise - np.rint(rise) + (g - np.rint(g.real))) * mantissa**self.power
        return _scaled(self.factor * rest, self.exponent + np.rint(rise) + np.rint(g.real))


def _fit(node: Node, side: int, low: float, high: float) -> _Fit | None:
    """Return the fit on a piece, or None if f has a zero there or needs a higher degree."""
    m, middle, radius = precise.context(), (low + high) / 2, (high - low) / 2
    with m.workprec(precise.KEPT):
        t = [middle + radius * m.mpf(x) for x in _NODES]
        values = [precise.value(node, side * m.power(2, each)) for each in t]
        if not any(values) or all(map(m.isnan, values)):
            return _Fit(middle, radius, complex(values[0]))
        if not all(each and m.isfinite(each) for each in values):
            return None
        slope = float(m.log(abs(values[-1] / values[0]), 2) / (t[-1] - t[0]))
        power = round(slope / _POWER_UNIT) * _POWER_UNIT if abs(slope) <= _STEEPEST else 0.0
        level = [f / m.power(2, power * (at - math.floor(middle))) for f, at in zip(values, t, strict=True)]
        exponent = int(m.mag(central := level[len(level) // 2]))
        g = np.array([complex(m.log(each / central, 2)) for each in level])
        factor = complex(central * m.ldexp(1, -exponent))
    series = dct((g if g.imag.any() else g.real)[::-1]) / len(_NODES)
    series[0] /= 2
    # Rounding in a large g is no more than rounding in z would cause, provided that the piece is narrow.
    size = float(np.abs(g).max())
    significant = np.flatnonzero(np.abs(series) > EPS * (1 / 4 + size))
    degree = int(significant.max(initial=0))
    if degree >= len(_NODES) - _TAIL or (size > 1 and radius > 1):
        return None
    return _Fit(middle, radius, factor, exponent, power, series[: degree + 1 + bool(degree)])


class Interpolant:
    """The values of one node to a few eps, or NaN where it has none. It keeps what it has computed."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._fits: dict[tuple[int, float, float], _Fit | None] = {}
        self._known: dict[complex, complex] = {}

    def one_by_one(self, z: np.ndarray) -> np.ndarray:
        """Return the values without interpolation."""
        for point in set(z.tolist()) - self._known.keys():
            self._known[point] = complex(precise.value(self._node, point))
        return np.array([self._known[point] for point in z.tolist()], complex)

    def _on_piece(self, z: np.ndarray, t: np.ndarray, side: int, low: float, high: float) -> np.ndarray:
        """Return the values at points whose t ascend within one piece."""
        if (key := (side, low, high)) not in self._fits:
            if len(z) <= len(_NODES) or high - low < _NARROWEST:
                return self.one_by_one(z)
            self._fits[key] = _fit(self._node, *key)
        if (fit := self._fits[key]) is not None:
            return fit(np.abs(z))
        return self._on_pieces(z, t, side, (low, (low + high) / 2, high))

    def _on_pieces(self, z: np.ndarray, t: np.ndarray, side: int, edges: Any) -> np.ndarray:
        values, cuts = np.empty(len(z), complex), [0, *np.searchsorted(t, edges[1:-1]), len(z)]
        for first, after, low, high in zip(cuts, cuts[1:], edges, edges[1:], strict=False):
            if first < after:
                values[first:after] = self._on_piece(z[first:after], t[first:after], side, low, high)
        return values

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Return the values at finite points, as complex numbers."""
        if np.iscomplexobj(z):
            return self.one_by_one(z)
        points, places = np.unique(z, return_inverse=True)
        values = np.empty(len(points), complex)
        values[points == 0] = self.one_by_one(points[points == 0])
        for side in (1, -1):
            own = np.flatnonzero(side * points > 0)[::side]
            values[own] = self._on_pieces(points[own], np.log2(side * points[own]), side, _EDGES)
        return values[places]
