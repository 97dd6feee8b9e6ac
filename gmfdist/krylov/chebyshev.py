"""Chebyshev series of f on an interval that holds the spectrum of M, and their sums on vectors.

The error of a truncated series is bounded once, for every b, by its greatest value on the interval. So a step
needs no inner product and no basis. Unlike Lanczos, it gains nothing from where the eigenvalues lie.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft

from gmfdist.backends.protocols import Block
from gmfdist.krylov.blocks import subtract
from gmfdist.krylov.target import Target
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import ROUNDING, TINY

_NODES = 2 ** np.arange(7, 18)
"""f is interpolated at each of these numbers of points in turn."""
_RESOLVED = 1e-2
"""That is enough once the last quarter of the coefficients adds up to this share of the error allowed."""
_UNSEEN = 10
"""The coefficients that were not computed are taken to add at most this many times that quarter."""
_AT_ONCE = 1000
"""A series is evaluated at about so many points at a time."""


class Interval(NamedTuple):
    """The interval of a series on M's axis. The spectrum lies ``margin`` or more from both ends."""

    low: float
    high: float
    margin: float

    @property
    def centre(self) -> float:
        return (self.low + self.high) / 2

    @property
    def radius(self) -> float:
        return (self.high - self.low) / 2


class Series(NamedTuple):
    """A series for f/``unit``. Entry k of each array speaks of the sum of the terms up to degree k."""

    unit: float
    coefficients: np.ndarray
    truncation: np.ndarray
    """A bound on the difference from f/``unit``, anywhere in the interval."""
    rounding: np.ndarray
    """A bound on the error that rounding adds, for a b of norm 1."""

    def degree(self, allowed: float) -> int | None:
        """Return the least degree whose error is ``allowed``, in the units of f, or None if there is none."""
        enough = np.flatnonzero(self.unit * (self.truncation + self.rounding) <= allowed)
        return int(enough[0]) if len(enough) else None


def _values(coefficients: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return Σ c_k cos kθ at each angle θ.

    For n coefficients, k is split as i·m + j with m near √n. The addition theorem then needs only about 2√n
    cosines and sines for each angle, where the plain sum needs n.
    """
    m = math.isqrt(len(coefficients)) + 1
    table = np.pad(coefficients, (0, m * m - len(coefficients))).reshape(m, m).T
    fine, coarse = (np.vander(np.exp(1j * step * angles), m, increasing=True) for step in (1, m))
    return np.sum(coarse.real * (fine.real.copy() @ table) - coarse.imag * (fine.imag.copy() @ table), axis=1)


def _misfit(target: Target, interval: Interval, coefficients: np.ndarray, unit: float) -> float:
    """Return the greatest error of the series on f's sample, which has sought narrow features."""
    sample = target.sample
    angles = np.arccos(np.clip((sample.points**2 - interval.centre) / interval.radius, -1, 1))
    values = [_values(coefficients, some) for some in np.array_split(angles, 1 + len(angles) // _AT_ONCE)]
    return float(np.abs(np.concatenate(values) - sample.values / unit).max())


def _rounding(sizes: np.ndarray, interval: Interval, error: float) -> np.ndarray:
    """Bound the effect on each partial sum of an ``error`` in every product with M.

    An error made m steps earlier has grown by U_m, Chebyshev's polynomial of the second kind. That is at most
    m + 1, and at most 1/sin θ at the point cos θ.
    """
    degrees, inside = np.arange(len(sizes)), 1 - interval.margin / interval.radius
    growth = degrees * np.minimum((degrees + 1) / 2, 1 / np.sqrt(max(1 - inside**2, TINY)))
    in_a_step = 2 * (error + ROUNDING * interval.high) / interval.radius + ROUNDING
    return in_a_step * np.cumsum(sizes * growth) + ROUNDING * np.sqrt(degrees + 1) * np.cumsum(sizes)


@np.errstate(all="ignore")
def series(target: Target, interval: Interval, allowed: float, error: float) -> Series | None:
    """Return the Chebyshev series of the target's f, or None if f is too rough for one.

    ``allowed`` is the absolute error to reach. ``error`` bounds the rounding error of one product with M.
    """
    for nodes in _NODES.tolist():
        x = interval.centre + interval.radius * np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)
        values = target.as_written(np.sign(x) * np.sqrt(np.abs(x)))
        unit = float(np.maximum(np.abs(values).max(), TINY))
        if not _RESOLVED * (tol := allowed / unit) > ROUNDING or target.sample.roughness.any():
            return None
        coefficients = scipy.fft.dct(values / unit) / nodes
        coefficients[0] /= 2
        sizes, kept = np.abs(coefficients), 3 * nodes // 4
        if (dropped := sizes[kept:].sum()) > _RESOLVED * tol:
            continue
        misfit = _misfit(target, interval, coefficients[:kept], unit)
        if misfit <= _UNSEEN * _RESOLVED * tol:  # Otherwise the nodes have missed a feature.
            tails = np.cumsum(np.append(sizes[1:kept], _UNSEEN * dropped + misfit)[::-1])[::-1]
            return Series(unit, coefficients[:kept], tails, _rounding(sizes[:kept], interval, error))
    return None


def polynomials(
    M: Operator, start: Block, interval: Interval, depth: int, last_two: Sequence[Block] = ()
) -> Iterator[np.ndarray]:
    """Yield T_k(M) · start for k = 0, 1, …, on the interval, in arrays of ``depth`` blocks. Collective.

    Each array takes the memory of the one before. ``depth`` must be at least 3. If the ``last_two``
    blocks of an array are given, the arrays go on from that one.
    """
    centred, ones = M.shifted(interval.centre, 1), np.ones(len(start))
    slab = np.empty((depth, *start.shape), start.dtype)
    if last_two:
        slab[-2], slab[-1] = last_two
    else:
        slab[0] = start
        np.multiply(centred.times(slab[0], slab[1]), 1 / interval.radius, out=slab[1])
    rows = range(0 if last_two else 2, depth)
    while True:
        for k in rows:
            np.multiply(centred.times(slab[k - 1], slab[k]), 2 / interval.radius, out=slab[k])
            subtract(slab[k], ones, slab[k - 2])
        yield slab
        rows = range(depth)
