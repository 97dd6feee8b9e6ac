"""Where the spectrum may lie, and the points of it at which the error bound is taken."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import TINY

SAMPLING = 1.05
"""The factor that allows for the maximum of G lying between two sample points."""
_IN_NULL_ZONE = np.array([0, 0.25, 0.5, 0.75, 0.9, 0.99, 1])
"""The fixed sample points that count as zero, as fractions of the greatest σ that does."""
_NEARBY = np.array([-1, -1 / 2, -1 / 4, 1 / 4, 1 / 2, 1])
"""The steps from a Ritz value to its nearby points, in backward errors.

The shortest is about the spacing of floats at σmax.
"""
_DIGITS = 8
"""A number with up to so many digits is one that a user may have written."""
_AMONG_POLES = 200
"""The number of further points on the negative side, where G has a turn between any two poles."""


class Region(NamedTuple):
    """Where singular values may lie: in [low, high], or up to ``null``, where they count as zero."""

    low: float
    high: float
    null: float | None
    cut: float
    """The level up to which Ritz values stand for the null space."""
    gap: bool
    """Whether ``low`` is a lower end above the rank tolerance."""
    rounding: float
    """The backward error of a run with an orthogonal basis, relative to ``high``."""
    unresolved: float = 0.0
    """The level up to which singular values may have been taken for zero, though they count."""
    negative: tuple[float, float] | None = None
    """The least and the greatest σ for which −σ² may be an eigenvalue, if M may be indefinite."""
    dip: float = 0.0
    """The greatest σ ≤ ``null`` for which −σ² may be an eigenvalue. Such an eigenvalue counts as zero."""


def _positive_points(
    target: Target, projection: Projection, region: Region
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return sample points in [low, high], the values of f there, and how rough f is between them."""
    sample, sigma = target.sample, projection.sigma
    inside = (sample.points > region.low) & (sample.points <= region.high)
    # G can turn between any two Ritz values, but for a smooth f it is smooth on their scale, and without
    # residuals it is 0.
    rough = not sample.smooth or sample.faint
    near = sigma if len(sigma) <= 300 or (rough and projection.coupling.any()) else sigma[:50]
    extra = np.concatenate([[region.low, region.high], (near[1:] + near[:-1]) / 2, near[:1] * 0.9])
    extra = extra[(extra >= region.low) & (extra <= region.high)]
    roughness = sample.roughness[inside] / sample.points[inside] ** (target.order - target.power)
    return (
        np.concatenate([sample.points[inside], extra]),
        np.concatenate([sample.values[inside], target.f(extra)]),
        float(roughness.max(initial=0)),
    )


def _negative_points(
    target: Target, projection: Projection, region: Region
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return sample points −s for the eigenvalues −s² that M may have, f there, and f's roughness.

    M is assumed to have no eigenvalue where f is undefined.
    """
    low, high = region.negative or (0.0, 0.0)
    if (high := min(high, target.depth)) <= low:
        return np.empty(0), np.empty(0), 0.0
    sample = target.mirrored_sample
    inside = (sample.points > low) & (sample.points <= high)
    first = np.clip(min(projection.sigma[projection.sigma > region.cut], default=low) / 10, low, high)
    extra = np.append(low, np.geomspace(first, high, _AMONG_POLES))
    s, f_s = (
        np.append(sample.points[inside], extra),
        np.append(sample.values[inside], target.as_written(-extra)),
    )
    shifts = projection.shift, projection.close.shift if projection.close else 0.0
    is_a_norm = all(shift > high for shift in shifts if shift)  # M + τ² must be definite to give a norm.
    roughness = sample.roughness[inside & ~np.isnan(sample.values)].max(initial=0) if is_a_norm else math.inf
    return -s[~np.isnan(f_s)], f_s[~np.isnan(f_s)], float(roughness)


def points(target: Target, projection: Projection, region: Region) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the sample points σ on both sides of 0, f there, and how rough f is between them.

    The points that count as zero are left to ``null_points``.
    """
    above, beyond = (side(target, projection, region) for side in (_positive_points, _negative_points))
    s, f_s = np.append(above[0], beyond[0]), np.append(above[1], beyond[1])
    for ends in np.clip(target.gaps, region.low, region.high):
        outside = (s <= ends[0]) | (s >= ends[1])
        s, f_s = np.append(s[outside], ends), np.append(f_s[outside], target.f(ends))
    return s, f_s, max(above[2], beyond[2])


def null_points(region: Region, sigma: np.ndarray) -> np.ndarray:
    """Return the sample points that count as zero, if any may: some fixed, and some between Ritz values."""
    if region.null is None:
        return np.empty(0)
    between = (sigma[1:] + sigma[:-1])[sigma[1:] <= region.null] / 2
    negative = -region.dip * _IN_NULL_ZONE[1:] if region.dip else np.empty(0)
    return np.concatenate([region.null * _IN_NULL_ZONE, negative, between])


def squares_apart(s: np.ndarray, sigma: np.ndarray, theta: np.ndarray) -> np.ndarray:
    """Return x − θ for each point (a row) and each Ritz value, without the cancellation of squares."""
    # These products round as s − σ and s + σ do, and take a third of the time of broadcasting.
    left, ones = np.array([s, np.ones(len(s))]).T, np.ones(len(sigma))
    gaps = left @ np.array([ones, -sigma])
    gaps *= left @ np.array([ones, sigma])
    gaps[s < 0] = -(s[s < 0, None] ** 2 + sigma**2)
    gaps[:, sigma == 0] -= theta[sigma == 0]
    return gaps


def stretch(s: np.ndarray, shift: float) -> np.ndarray:
    """Return the factor at each point that converts from the norm of (M + shift²)⁻¹ to the plain one."""
    return np.hypot(s, shift) if shift else np.ones(len(s))


@np.errstate(all="ignore")
def round_numbers(target: Target, sigma: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which σ have 0 or a number of few digits between their two ``ends``, and f at those numbers.

    An exact value may well be such a number, and f may be unlike anywhere else there.
    """
    z, (low, high) = target.argument(sigma), np.sort(target.argument(ends), axis=0)
    exponents = _DIGITS - 1 - np.floor(np.log10(np.maximum(np.abs(z), TINY)))
    scales = 10.0 ** np.abs(exponents)
    rounded = np.where(exponents > 0, np.round(z * scales) / scales, np.round(z / scales) * scales)
    rounded = np.where(target.axis.eigen & (low <= 0) & (high >= 0), 0.0, rounded)
    hit = (low <= rounded) & (rounded <= high)
    return hit, target.formula(rounded[hit]) if hit.any() else np.empty(0)


def nearby(target: Target, sigma: np.ndarray, region: Region, reach: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return for each Ritz value a column of points within the ``reach`` of rounding, and f there.

    The sample is too coarse where a singular value lies right on a jump or a root-like point of f.
    """
    s = np.clip(sigma + _NEARBY[:, None] * reach, region.low, region.high)
    f = target.f(s.ravel()).reshape(s.shape)
    if target.sample.smooth:
        return s, f
    hit, there = round_numbers(target, sigma, s[[0, -1]])
    # Such a number counts as if it lay half a backward error away.
    at_the_numbers = f[-2].astype(np.result_type(f, there))
    at_the_numbers[hit] = np.where(np.isfinite(there), there, f[-2, hit])
    return np.vstack([s, s[-2]]), np.vstack([f, at_the_numbers])
