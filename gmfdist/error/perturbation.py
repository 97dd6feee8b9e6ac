"""The error of a function of M that is taken from computed eigenpairs. docs/method.md derives it.

For a pair with the residual r_i, φ(M) v_i − φ(θ_i) v_i = φ[M, θ_i] r_i. All the eigenvalues of M are known
to within their errors, so the divided difference is needed only there. It gives each pair a weight w_i, once
for all vectors, and the error for b = Σ β_i v_i is ‖(w_i β_i)‖. Nothing here is collective.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmfdist.error.approximant import safe_norm
from gmfdist.krylov.target import LEAST_SIGMA, Target
from gmfdist.parallel.floating import ROUNDING, TINY
from gmfdist.spectrum.eigenpairs import Eigenpairs
from gmfdist.spectrum.region import round_numbers
from gmfdist.spectrum.values import Values, function_at

_IN_DECADES = np.linspace(0, 1, 24)[:, None]
"""A range that comes near 0 spans many decades, and gets so many more points on either side."""
_CELLS = 1 << 16
"""So many divided differences are taken at a time, so that they stay in the cache."""


class Sensitivity(NamedTuple):
    """One target at the computed values. All but ``unit`` is in multiples of that."""

    unit: float
    phi: np.ndarray
    weights: np.ndarray
    """The error of y for each unit of the start vector's coordinate along a pair."""
    constant: float
    """The error that any b of norm 1 may have besides."""
    inherent: np.ndarray
    """The part of the weights that rounding in A would cause in any method."""
    undecided: np.ndarray
    """The weights of the values that may lie on either side of the rank tolerance."""
    of_pairs: np.ndarray
    """The weights that the map from b itself has, in the transposed form too."""


def _f_at(target: Target, sigma: np.ndarray, null: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return f, and the σ^order that it is divided by, at σ of which the ``null`` ones may count as zero."""
    sigma = np.where(null & target.truncated, 0, sigma)
    if target.order and not target.truncated:
        sigma = np.maximum(sigma, target.span[0])
    return function_at(target, sigma, target.at_null), np.where(sigma > 0, sigma, 1) ** target.order


def _phi_at(target: Target, sigma: np.ndarray, null: np.ndarray, unit: float) -> np.ndarray:
    """Return φ in multiples of the unit, by which f is divided first since it may be about to underflow."""
    f, divisor = _f_at(target, sigma, null)
    return f / unit / divisor


def _variation(target: Target, values: Values, phi: np.ndarray, power: int, unit: float) -> np.ndarray:
    """Return the most by which σ^power φ may differ from what is taken for it, within each value's range."""
    least, most, zeros = values.sigma[1], values.sigma[-1], values.null.all(axis=0)

    def greatest(points: np.ndarray, these: np.ndarray | slice) -> np.ndarray:
        at = _phi_at(target, points, zeros[these] | (np.abs(points) < values.threshold), unit)
        return np.fmax.reduce(np.abs(points) ** power * np.abs(at - phi[these]), axis=0, initial=0)

    found = greatest(values.sigma[1:], slice(None))
    if len(wide := np.flatnonzero((least < most / 2) & ~(zeros & target.truncated))):
        first = min(target.span[0], LEAST_SIGMA * target.span[1])
        sides = [
            np.sign(end) * first * (np.abs(end) / first) ** _IN_DECADES for end in (least[wide], most[wide])
        ]
        points = np.clip(np.vstack([*sides, np.zeros(len(wide))]), least[wide], most[wide])
        found[wide] = np.maximum(found[wide], greatest(points, wide))
    hit, f = round_numbers(target, values.sigma[0], values.sigma[[1, -1]])
    counts, there = ~(zeros & target.truncated)[hit], f / unit / values.sigma[0, hit] ** target.order
    found[hit] = np.fmax(found[hit], np.where(counts, most[hit] ** power * np.abs(there - phi[hit]), 0))
    return found


class _Points(NamedTuple):
    """Places where eigenvalues of M may lie, on the axis of the computed values, and φ there."""

    at: np.ndarray
    error: np.ndarray
    phi: np.ndarray
    scale: np.ndarray
    """The factor σ, or 1, by which a part along an eigenvector there enters y."""
    variation: np.ndarray


def _turning(pairs: _Points, others: _Points) -> np.ndarray:
    """Return for each pair the most error that its residual can cause along the eigenvectors of ``others``.

    The pair's vector has a part of at most residual/gap along each of those, and never of more than 1.
    """
    found, step = np.empty(len(pairs.at)), max(_CELLS // len(others.at), 1)
    for first in range(0, len(found), step):
        some = slice(first, first + step), None
        gaps = np.abs(others.at - pairs.at[some])
        gaps -= others.error
        changes = np.abs(others.phi - pairs.phi[some])
        changes *= others.scale
        changes += others.variation
        changes /= np.maximum(gaps, pairs.error[some], out=gaps)
        found[some[0]] = changes.max(axis=1)
    return found * pairs.error


def _skew_part(target: Target, own: _Points, everywhere: list[_Points]) -> np.ndarray:
    """Return what a skew part S adds: ‖S‖ max (|φ(x)| + |φ(θ)|) / (x + θ), as in ``terms.skew_part``."""
    x, sizes = (
        np.concatenate(each) for each in zip(*((p.at, np.abs(p.phi)) for p in everywhere), strict=True)
    )
    angles = (target.skew / np.maximum(x + theta, target.skew) for theta in own.at)
    return np.array([np.max((sizes + abs(phi)) * a) for phi, a in zip(own.phi, angles, strict=True)])


def _rest(target: Target, pairs: Eigenpairs, power: int, unit: float) -> _Points:
    """Return f's sample on the interval of the other eigenvalues."""
    assert pairs.rest is not None
    ends = np.sqrt(np.maximum(pairs.rest, 0))
    points = target.sample.points
    sigma = np.append(ends, points[(ends[0] < points) & (points < ends[1])])
    phi, nothing = _phi_at(target, sigma, sigma < pairs.values.threshold, unit), np.zeros(len(sigma))
    return _Points(sigma**2, nothing, phi, sigma**power, nothing)


def _noise(target: Target, values: Values) -> np.ndarray:
    """Return how far f may be off at each value, because its formula cancels."""
    sigma, counts = values.sigma[0], ~(values.null[0] & target.truncated)
    if target.noise is not None:
        return np.where(counts, target.noise(target.argument(sigma)), 0)
    samples = [target.sample, target.mirrored_sample] if (counts & (sigma < 0)).any() else [target.sample]
    return counts * max(each.roughness[~np.isnan(each.values)].max(initial=0) for each in samples)


@np.errstate(all="ignore")
def sensitivity(pairs: Eigenpairs, target: Target) -> Sensitivity | None:
    """Return the target's values and weights, or None if f is not finite wherever a value may lie.

    If the start vector is Tᴴ b, the map is the adjoint of one from b itself. Its error is then bounded by the
    norm of that one's, which is the greatest weight.
    """
    values, power = pairs.values, min(target.order, 1)
    f, divisor = _f_at(target, values.sigma[0], values.null[0])
    most, unit = np.abs(values.sigma[[1, -1]]).max(axis=0), float(np.abs(f).max()) or 1.0
    if not math.isfinite(unit) or values.outside_the_domain(target).any():
        return None
    phi = f / unit / divisor
    variation = _variation(target, values, phi, power, unit)
    variation += most**power * _noise(target, values) / unit / divisor
    own = _Points(values.computed, np.maximum(values.error, TINY), phi, most**power, variation)
    everywhere = [own] if pairs.rest is None else [own, _rest(target, pairs, power, unit)]
    turning = [_turning(own, others) for others in everywhere]
    weights = np.maximum.reduce(turning) + np.abs(own.phi) * (
        power * pairs.image_errors + ROUNDING * own.scale
    )
    constant = pairs.departure * float(np.max(most**target.order * np.abs(own.phi)))
    if pairs.rest is not None:  # The other eigenvectors turn towards the pairs as much as those turn to them.
        mirrored = _turning(own, everywhere[1]._replace(scale=np.ones(1)))
        constant += safe_norm(own.scale * mirrored) * math.sqrt(max(pairs.rest[1], 0)) ** (target.order > 1)
    if target.skew:
        skew = _skew_part(target, own, everywhere)
        weights, constant = weights + skew, constant + _skew_of_the_rest(target, everywhere, skew)
    if not np.isfinite(weights).all() or not math.isfinite(constant):
        return None
    in_doubt = values.null.any(axis=0)
    inherent = np.where(in_doubt | (values.sigma[1] < most / 2), 0, variation * pairs.rounding / own.error)
    undecided = np.where(in_doubt & target.truncated, variation, 0)
    if target.order == target.power:
        return Sensitivity(unit, own.phi, weights, constant, inherent, undecided, weights)
    constant += (1 + target.power) * float(np.max(most**target.power * weights))
    per_coordinate = np.maximum(most, TINY) ** (target.power - 1.0)
    return Sensitivity(
        unit, own.phi, 0 * weights, constant, inherent * per_coordinate, 0 * undecided, weights
    )


def _skew_of_the_rest(target: Target, everywhere: list[_Points], of_pairs: np.ndarray) -> float:
    """Return the most that a skew part adds for a vector among the other eigenvectors."""
    if len(everywhere) == 1:
        return 0.0
    return float(_skew_part(target, everywhere[1], everywhere).max()) + safe_norm(of_pairs)
