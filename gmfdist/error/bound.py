"""The a-posteriori error bound. Small dense arithmetic only; docs/method.md derives it.

For a Ritz pair with residual ρ_i = M v_i − θ_i v_i, φ(M) v_i − φ(θ_i) v_i = φ[M, θ_i] ρ_i, a divided
difference. The residuals are multiples of one vector r, up to defects, so the error is G(M) r with

    G(x) = Σ_i β_i · coupling_i · φ[x, θ_i],

and the largest |G| on the spectrum bounds it. Nothing here needs φ to be continuous, so Ritz values that
stand for the null space simply get its φ.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmfdist.error.quadrature import Rule
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Start, Target
from gmfdist.parallel.floating import EPS, ROUNDING
from gmfdist.spectrum.region import SAMPLING, Region, nearby, null_points, points, squares_apart, stretch

_TRUNCATION = 0.3
"""The share of the tolerance that may go to the singular values below the rank tolerance."""
_BELOW_EDGE = 1.3
"""Allows for those reaching a little beyond the least rank tolerance that the enclosure of σmax admits."""
_WELL_ABOVE = 30
"""A √μ this many times above them lets no more than a thousandth of their part pass for the rest."""
_IN_CACHE, _LEAST_AT_ONCE = 1 << 16, 16
"""The divided differences that are formed at once, and the fewest points for them. They only tune speed."""


@dataclass(frozen=True)
class Bound:
    """‖y − exact‖ ≤ main + floor, for y = unit · A^power Σ weights_i v_i + offset · b."""

    main: float
    """What further steps would remove."""
    floor: float
    """What they would not: rounding, and the defects."""
    noise: float
    """The size at which rounding in products with M can pose as ``main`` or as defects."""
    norm: float
    """‖y‖, if the Ritz vectors are orthonormal."""
    weights: np.ndarray
    unit: float
    defects: float = 0.0
    """Their part of the floor."""
    undefined: float | None = None
    """A Ritz value at which f is not finite."""
    undecided: float = 0.0
    """The part of the floor from singular values that may lie on either side of the rank tolerance."""
    truncation: float = 0.0
    """The part from those below it, if f was taken to go on smoothly there."""
    below_gap: float = 0.0
    """The part from those below it, if they count, but the run took them for zero."""
    null_part: float = 0.0
    """The start vector's part along the Ritz vectors of the null space."""
    from_start: float = 0.0
    """The part of the floor from the error of the start vector."""
    exposure: np.ndarray | None = None
    """Each Ritz vector's part of ``noise``."""
    sensitivity: np.ndarray | None = None
    """Its rows span the combinations of the defects that enter the error, at about their weights."""
    form: complex = 0.0
    """For a quadratic target: bᴴy, which then stands for y in ``main`` and ``norm``."""
    rule: Rule | None = None
    """And the rule that gave it."""

    @property
    def total(self) -> float:
        return self.main + self.floor


def _norm(values: np.ndarray) -> float:
    top = float(np.max(np.abs(values), initial=0))
    return top * float(np.linalg.norm(values / top)) if 0 < top < math.inf else top


def _perturbations(projection: Projection, region: Region) -> np.ndarray:
    """For each Ritz pair, by how much rounding may have changed M."""
    sizes = np.full(len(projection.sigma), region.rounding * region.high**2)
    if projection.close:
        sizes[: len(projection.close.errors)] = projection.close.errors
    if region.negative:  # A Ritz value that lies there is given f(0), as if it had been moved.
        sizes += np.maximum(-projection.theta - region.negative[0] ** 2, 0)
    return sizes


def _defects(
    projection: Projection, s: np.ndarray, kernel: np.ndarray, beta: np.ndarray, rest: np.ndarray
) -> float:
    """Their part of the error. ``kernel`` and ``beta`` are for the ``rest`` of the Ritz vectors."""
    parts = [] if projection.defects is None else [(projection.defects, projection.shift)]
    if close := projection.close:
        parts.append((np.pad(close.defects, ((0, 0), (0, len(rest) - len(close.errors)))), close.shift))
    return SAMPLING * sum(
        _several(stretch(s, shift)[:, None] * (kernel @ (defects[:, rest] * beta).T))
        for defects, shift in parts
    )


def _lipschitz(
    s: np.ndarray, at_s: np.ndarray, sigma: np.ndarray, at_sigma: np.ndarray, odd: bool = False
) -> np.ndarray:
    """For each Ritz value, the most that a perturbation of A is amplified: f[s, σ], and f[−s, σ] if odd.

    ``s`` is one column of points, or one for each Ritz value.
    """
    sizes = np.abs(at_s) + np.abs(at_sigma)
    slopes = np.abs(at_s - at_sigma)
    slopes -= 8 * EPS * sizes
    slopes /= np.maximum(np.abs(s - sigma), 1e-300)
    most = slopes.max(axis=0, initial=0)
    if odd:
        sizes /= np.maximum(s + sigma, 1e-300)
        most = np.maximum.reduce([most, sizes.max(axis=0), np.abs(at_sigma) / np.maximum(sigma, 1e-300)])
    return most


class _Differences(NamedTuple):
    """What the bound needs of the divided differences σ^power · φ[σ², θ_i], over the points σ."""

    kernel: np.ndarray
    """A row for each point. It is empty unless there are defects, which alone need it whole."""
    G: np.ndarray
    """|G| at each point."""
    gains: np.ndarray
    """For each Ritz value, the most that a perturbation of M is amplified."""
    slopes: np.ndarray
    """The same for one of A, if rounding acts on that."""


def _divided_differences(
    projection: Projection,
    rest: np.ndarray,
    beta: np.ndarray,
    phi: np.ndarray,
    points: np.ndarray,
    at_points: np.ndarray,
    power: int,
) -> _Differences:
    """For the ``rest`` of the Ritz values. The points are taken a few at a time, as there may be many."""
    sigma, theta, w = projection.sigma[rest], projection.theta[rest], beta * projection.coupling[rest]
    kernels, G, gains, slopes = [], [], np.zeros(len(sigma)), np.zeros(len(sigma))
    at_once = max(_IN_CACHE // max(len(sigma), 1), _LEAST_AT_ONCE)
    for first in range(0, len(points), at_once):
        s, phi_s = points[first : first + at_once], at_points[first : first + at_once]
        gaps = squares_apart(s, sigma, theta)
        cauchy = np.divide((s**power)[:, None], gaps, out=np.zeros_like(gaps), where=gaps != 0)
        kernel = (phi_s[:, None] - phi) * cauchy
        cauchy = np.abs(cauchy, out=cauchy)
        # Close to a Ritz value the divided difference cancels; the points around it speak for such a point.
        cancellation = ROUNDING * (np.abs(phi_s) * (cauchy @ np.abs(w)) + cauchy @ np.abs(w * phi))
        G.append(np.abs(kernel @ w) - cancellation)
        cauchy *= 8 * EPS * np.abs(phi)
        gains = np.maximum(gains, (np.abs(kernel) - cauchy).max(axis=0))
        if not projection.squared:
            psi_s, psi = (phi_s * s**power)[:, None], phi * sigma**power
            slopes = np.maximum(slopes, _lipschitz(s[:, None], psi_s, sigma, psi, odd=bool(power)))
        kernels.append(kernel if projection.defects is not None or projection.close else kernel[:0].copy())
    return _Differences(np.vstack(kernels), np.concatenate(G), gains, slopes)


def _turning(x: np.ndarray, at_x: np.ndarray, theta: np.ndarray, at_theta: np.ndarray) -> np.ndarray:
    """For each Ritz value, the most that a skew perturbation is amplified: (|f(x)| + |f(θ)|)/(x + θ)."""
    return np.array(
        [((np.abs(at_x) + abs(f)) / (x + own)).max() for own, f in zip(theta, at_theta, strict=True)]
    )


def _taken_for_zero(target: Target, region: Region) -> float:
    """The most by which f differs from its value at 0, on values that count but were not told from 0."""
    if not region.unresolved:
        return 0.0
    above = target.change_between(target.span[0], region.unresolved)
    dip = 0.0 if target.truncated else min(region.dip, target.depth)
    return max(above, target.change_between(-target.span[0], -dip)) if dip else above


def _several(G: np.ndarray) -> float:
    """Bounds ‖Σ_j G_j(M) z_j‖ for orthonormal z_j, by Cauchy-Schwarz in the rotation that suits G."""
    top = float(np.abs(G).max(initial=0))
    if not 0 < top < math.inf:
        return top
    G = G / top
    G = np.abs(G @ np.linalg.eigh(G.conj().T @ G)[1])
    peaks = np.maximum(G.max(axis=0), 1e-300)
    return top * math.sqrt(peaks.sum() * (G**2 @ (1 / peaks)).max())


def _norm_of_result(target: Target, sigma: np.ndarray, beta: np.ndarray, f: np.ndarray, power: int) -> float:
    terms = np.abs(beta) * sigma ** float(power - target.order) if len(sigma) else beta
    if not target.offset:
        return _norm(terms * f)
    return _norm(np.append(terms * (f + target.offset), target.offset * math.sqrt(max(1 - terms @ terms, 0))))


def _null_share(projection: Projection, region: Region, start: Start) -> float:
    """Bounds the part of b along the singular vectors that count as zero, from a run on c = Aᴴ b.

    The rest of b has a squared norm of at least cᴴ(M + μ)⁻¹c for any μ well above them, and the Galerkin
    value of that form is below it. Rounding weighs on small μ, so several are tried.
    """
    if not start.image or (projection.defects is not None and projection.drift > 1):
        return 1.0
    beta, high = start.length * np.abs(projection.beta), region.high
    roots = np.geomspace(max(_WELL_ABOVE * (region.null or 0), EPS * high), high, 30)
    solutions = beta / (projection.sigma**2 + roots[:, None] ** 2)
    sizes, backward = np.linalg.norm(solutions, axis=1), region.rounding * projection.drift
    on_a = 2 * (start.error + backward * high) * sizes
    on_m = backward * (1 + projection.squared * (high * sizes) ** 2)
    return math.sqrt(np.clip((1 - solutions @ beta + on_a + on_m).min(), backward, 1))


def _undefined(
    target: Target, sigma: np.ndarray, f: np.ndarray, region: Region, noise: float
) -> float | None:
    """The greatest Ritz value at which f is not finite, nor within rounding of it."""
    (low, high), at_most = target.domain.sigma, np.hypot(sigma, noise) + noise
    broken = ~np.isfinite(f) | (at_most < low) | (sigma - noise > high)
    # A lower end may be so sharp that rounding puts a Ritz value below it.
    found = sigma[broken & (at_most >= region.low) & (sigma > region.cut)]
    return float(found[-1]) if len(found) else None


@np.errstate(all="ignore")
def error_bound(projection: Projection, target: Target, region: Region, start: Start, tol: float) -> Bound:
    sigma, beta, high = projection.sigma, start.length * projection.beta, region.high
    power, backward = target.power, region.rounding * projection.drift
    noise = projection.noise(high, region.rounding)
    kept = sigma > region.cut
    f = np.full(len(sigma), target.at_null, np.result_type(target.sample.values, target.at_null))
    f[kept] = target.f(sigma[kept])
    undefined = _undefined(target, sigma, f, region, noise + backward * high)
    f[~np.isfinite(f)] = 0

    s, f_s, roughness = points(target, projection, region)
    unit = float(np.abs(f).max()) or 1.0
    counted = kept | bool(target.at_null)
    norm = _norm_of_result(target, sigma[counted], beta[counted], f[counted], power)
    # Where f has all but reached its value on the null space, φ may go on as a constant instead of jumping.
    edge, at_null = f_s[s == region.low][0], target.at_null / unit
    truncation = math.inf if region.gap else abs(edge - target.at_null)
    if math.isfinite(truncation) and truncation > _TRUNCATION * tol * norm:
        truncation *= _null_share(projection, region, start)
    continuous = bool(truncation <= _TRUNCATION * tol * norm) and math.isfinite(truncation)
    truncation = _BELOW_EDGE * truncation if continuous else 0.0
    phi_null = edge / unit / region.low**target.order if continuous else at_null
    phi = np.where(kept, f / unit / sigma**target.order, phi_null)
    null_part = _norm(beta[~kept])
    if undefined is not None or not np.isfinite(f_s).all():
        return Bound(0, math.inf, 0, norm, beta * phi, unit, undefined=undefined, null_part=null_part)
    phi_s = f_s / unit / s**target.order
    largest = max(float((np.abs(phi_s) * s**power).max()), 0 if region.null is None else abs(at_null))

    # A Ritz vector that A maps to rounding noise adds at most ‖A v‖ · max |ψ|/σ, whatever its residual.
    apart = ~kept & (sigma <= noise) & (not projection.squared and not continuous)
    lost, rounding = _norm(sigma[apart] * beta[apart]), region.rounding * high * _norm(beta[apart])
    steepest = float((np.abs(phi_s - at_null) * s**power / s).max()) if apart.any() else 0.0
    main, floor = max(lost - rounding, 0) * steepest, (min(lost, rounding) + rounding / 2) * steepest
    floor += backward * _norm(beta) * largest + start.length * roughness / unit + truncation / unit
    from_start = start.error * (np.abs(phi_s) * s**power).max()
    floor += from_start

    # While σmax is only enclosed, so is the rank tolerance. A Ritz vector within that may be wholly wrong.
    doubtful = kept & (region.low <= sigma) & (sigma <= (region.null or 0)) & (not continuous)
    undecided = 2 * largest * _norm(beta[doubtful])
    floor += undecided
    floor += _taken_for_zero(target, region) / unit
    if target.skew:  # A skew part turns the left singular vectors against the right ones.
        floor += target.skew * _norm(beta * _turning(np.abs(s) ** 2, phi_s, sigma**2, phi - at_null))

    zeros = null_points(region, sigma)
    s, phi_s = np.append(s, zeros), np.append(phi_s, np.full(len(zeros), phi_null))
    rest = ~apart & ~doubtful
    weights, sigma, beta, phi = beta * phi, sigma[rest], beta[rest], phi[rest]
    kernel, G, gains, slopes = _divided_differences(projection, rest, beta, phi, s, phi_s, power)
    norms = [(projection.shift, 1.0)]
    if projection.weighted and projection.weighted[0] > -s.min():  # or M + τ² may not be definite
        norms.append(projection.weighted)
    main += SAMPLING * min(size * float((stretch(s, shift) * G).max(initial=0)) for shift, size in norms)
    defects = _defects(projection, s, kernel, beta, rest)

    moved = _perturbations(projection, region)[rest]
    in_products, exposure = _norm(moved * beta * gains), np.zeros(len(rest))
    exposure[rest] = moved * np.abs(beta) * gains
    sensitivity = None
    if projection.residual is not None and projection.defects is not None and rest.all():
        sensitivity = unit * np.asarray(np.linalg.qr(np.nan_to_num(kernel * beta), mode="r"))
    reach = backward * high * (high / (2 * np.maximum(sigma, region.low)) if projection.squared else 1)
    near, f_near = nearby(target, sigma, region, reach)
    phi_near = f_near / unit / near**target.order
    if projection.squared:
        weight = near**power / (near + sigma)
        slopes = _lipschitz(near, phi_near * weight, sigma, phi * weight)
        floor += projection.drift * max(in_products, _norm(moved * beta * slopes))
    else:
        slopes = np.maximum(slopes, _lipschitz(near, phi_near * near**power, sigma, phi * sigma**power))
        floor += backward * high * _norm(beta * slopes)
    floor += defects
    if math.isnan(main + floor):
        main, floor = 0, math.inf
    # Forming y: the vectors of the small problem are orthogonal only to rounding.
    forming = ROUNDING * (abs(target.offset) + math.sqrt(len(weights)) * norm)
    return Bound(
        float(unit * main),
        float(unit * floor + forming),
        unit * in_products,
        norm,
        weights,
        unit,
        unit * defects,
        undecided=unit * undecided,
        truncation=float(truncation),
        null_part=null_part,
        from_start=float(unit * from_start),
        exposure=unit * exposure,
        sensitivity=sensitivity,
    )
