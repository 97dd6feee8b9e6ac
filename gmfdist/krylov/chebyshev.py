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
_FACTOR_ERROR = 1.5
"""The error that a product with T or Tᴴ adds before or after the series, in backward errors."""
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
    """A series for φ/``unit``. Entry k of each array speaks of the sum of the terms up to degree k."""

    unit: float
    coefficients: np.ndarray
    truncation: np.ndarray
    """A bound on the error of y/``unit`` for a b of norm 1, wherever the spectrum lies in the interval."""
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


def _misfit(
    target: Target, interval: Interval, null: float | None, coefficients: np.ndarray, unit: float
) -> float:
    """Return the greatest error in f of the series for φ, on f's sample, which has sought narrow features.

    The σ up to ``null`` count as zero.
    """
    sample = target.sample
    inside = (interval.low <= sample.points**2) & (sample.points**2 <= interval.high)
    sigma, f = sample.points[inside], sample.values[inside]
    if null is not None:
        sigma, f = np.append([0, null], sigma), np.append([target.at_null] * 2, f)
    angles = np.arccos(np.clip((sigma**2 - interval.centre) / interval.radius, -1, 1))
    values = [_values(coefficients, some) for some in np.array_split(angles, 1 + len(angles) // _AT_ONCE)]
    return float(np.abs(sigma**target.order * np.concatenate(values) - f / unit).max(initial=0))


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
def series(
    target: Target,
    interval: Interval,
    null: float | None,
    allowed: float,
    error: float,
    most_nodes: float = math.inf,
) -> Series | None:
    """Return the Chebyshev series of the target's φ, or None if that is too rough for one.

    The σ up to ``null`` count as zero, if there may be any. ``allowed`` is the absolute error to reach, and
    ``error`` bounds the rounding error of one product with M.
    """
    reach = math.sqrt(interval.high) ** target.order if target.order else 1.0  # from φ to y
    for nodes in _NODES[most_nodes >= _NODES].tolist():
        x = interval.centre + interval.radius * np.cos(np.pi * (np.arange(nodes) + 0.5) / nodes)
        sigma = np.sign(x) * np.sqrt(np.abs(x))
        values = target.as_written(sigma) / sigma**target.order
        unit = float(np.maximum(reach * np.abs(values).max(), TINY))
        if not _RESOLVED * (tol := allowed / unit) > ROUNDING or target.sample.roughness.any():
            return None
        coefficients = scipy.fft.dct(values / unit) / nodes
        coefficients[0] /= 2
        sizes, kept = reach * np.abs(coefficients), 3 * nodes // 4
        if (dropped := sizes[kept:].sum()) > _RESOLVED * tol:
            continue
        misfit = _misfit(target, interval, null, coefficients[:kept], unit)
        if misfit <= _UNSEEN * _RESOLVED * tol:  # Otherwise the nodes have missed a feature.
            tails = np.cumsum(np.append(sizes[1:kept], _UNSEEN * dropped + misfit)[::-1])[::-1]
            of_factors = _FACTOR_ERROR * target.order * error / interval.high * np.cumsum(sizes[:kept])
            return Series(
                unit, coefficients[:kept], tails, _rounding(sizes[:kept], interval, error) + of_factors
            )
    return None


def polynomials(
    M: Operator,
    start: Block,
    interval: Interval,
    depth: int,
    count: int,
    last_two: Sequence[Block] = (),
    formed: bool = False,
) -> Iterator[np.ndarray]:
    """Yield ``count`` of the T_k(M) · start, for k = 0, 1, …, in arrays of ``depth`` blocks. Collective.

    Each array takes the memory of the one before, and the last may be filled only in part. ``depth`` must be
    at least 3. If the ``last_two`` blocks of an array are given, the arrays go on from that one.
    ``formed`` is as in ``Operator.times``.
    """
    centred, ones = M.shifted(interval.centre, 1), np.ones(len(start))
    slab = np.empty((depth, *start.shape), start.dtype)
    if last_two:
        slab[-2], slab[-1] = last_two
    else:
        slab[0] = start
    if count > 1 and not last_two:
        np.multiply(centred.times(slab[0], slab[1], formed=formed), 1 / interval.radius, out=slab[1])
    for done in range(0, count, depth):
        for k in range(0 if done or last_two else 2, min(depth, count - done)):
            np.multiply(centred.times(slab[k - 1], slab[k], formed=formed), 2 / interval.radius, out=slab[k])
            subtract(slab[k], ones, slab[k - 2])
        yield slab
