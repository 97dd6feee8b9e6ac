"""The a-posteriori error bound. Small dense arithmetic only; docs/method.md derives it.

For a Ritz pair with residual ρ_i = M v_i − θ_i v_i, φ(M) v_i − φ(θ_i) v_i = φ[M, θ_i] ρ_i, a divided
difference. The residuals are multiples of one vector r, up to defects, so the error is G(M) r with

    G(x) = Σ_i β_i · coupling_i · φ[x, θ_i],

and the largest |G| on the spectrum bounds it. Nothing here needs φ to be continuous, so Ritz values that
stand for the null space simply get φ = 0.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gmfdist.krylov.blocks import EPS, ROUNDING
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Target

SAMPLING = 1.05
"""Allows for the maximum of G lying between two sample points."""


class Region(NamedTuple):
    """Where singular values may lie: in [low, high], or up to ``null``, where they count as zero."""

    low: float
    high: float
    null: float | None
    cut: float
    """Ritz values up to this get φ = 0."""
    gap: bool
    """Whether ``low`` is a lower end above the rank tolerance."""


class Start(NamedTuple):
    """The start vector, for a b of norm 1."""

    length: float
    error: float
    """Its rounding error, if it is Aᴴ b."""


@dataclass(frozen=True)
class Bound:
    """‖y − exact‖ ≤ main + floor, for y = unit · A^power Σ weights_i v_i + offset · b."""

    main: float
    """What further steps would remove."""
    floor: float
    """What they would not: rounding, and the defects."""
    blur: float
    """The size at which rounding in products with M can pose as ``main`` or as defects."""
    norm: float
    """‖y‖, if the Ritz vectors are orthonormal."""
    weights: np.ndarray
    unit: float
    defects: float = 0.0
    """Their part of the floor."""
    undefined: float | None = None
    """A Ritz value at which f is not finite."""

    @property
    def total(self) -> float:
        return self.main + self.floor


def _norm(values: np.ndarray) -> float:
    top = float(np.max(np.abs(values), initial=0))
    return top * float(np.linalg.norm(values / top)) if 0 < top < math.inf else top


def _points(target: Target, sigma: np.ndarray, region: Region) -> tuple[np.ndarray, np.ndarray, float]:
    """Sample points in [low, high], f there, and how rough f is between them."""
    sample = target.sample
    inside = (sample.points > region.low) & (sample.points <= region.high)
    # G can turn between any two Ritz values, but for a smooth f it is smooth on their scale.
    near = sigma if len(sigma) <= 300 or not sample.smooth else sigma[:50]
    extra = np.concatenate([[region.low, region.high], (near[1:] + near[:-1]) / 2, near[:1] * 0.9])
    extra = extra[(extra >= region.low) & (extra <= region.high)]
    roughness = sample.roughness[inside] / sample.points[inside] ** (target.order - target.power)
    return (
        np.concatenate([sample.points[inside], extra]),
        np.concatenate([sample.values[inside], target.f(extra)]),
        float(roughness.max(initial=0)),
    )


def _lipschitz(
    s: np.ndarray, at_s: np.ndarray, sigma: np.ndarray, at_sigma: np.ndarray, odd: bool
) -> np.ndarray:
    """For each Ritz value, the most that a perturbation of A is amplified: f[s, σ], and f[−s, σ] if odd."""
    sizes = np.abs(at_s)[:, None] + np.abs(at_sigma)
    slopes = np.abs(at_s[:, None] - at_sigma)
    slopes -= 8 * EPS * sizes
    slopes /= np.maximum(np.abs(s[:, None] - sigma), 1e-300)
    most = slopes.max(axis=0, initial=0)
    if odd:
        sizes /= np.maximum(s[:, None] + sigma, 1e-300)
        most = np.maximum.reduce([most, sizes.max(axis=0), np.abs(at_sigma) / np.maximum(sigma, 1e-300)])
    return most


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


@np.errstate(all="ignore")
def error_bound(projection: Projection, target: Target, region: Region, start: Start, tol: float) -> Bound:
    sigma, beta, high = projection.sigma, start.length * projection.beta, region.high
    power, backward = target.power, ROUNDING * projection.drift
    kept = sigma > region.cut
    f = np.zeros(len(sigma), target.sample.values.dtype)
    f[kept] = target.f(sigma[kept])
    broken = ~np.isfinite(f)
    undefined = float(sigma[broken & (sigma >= region.low)].max(initial=-1))
    f[broken] = 0

    s, f_s, roughness = _points(target, sigma, region)
    unit = float(np.abs(f).max()) or 1.0
    norm = _norm_of_result(target, sigma[kept], beta[kept], f[kept], power)
    # Where f has all but vanished at the rank tolerance, φ may go on as a constant instead of jumping to 0.
    edge = f_s[s == region.low][0]
    continuous = not region.gap and bool(abs(edge) <= 0.3 * tol * norm)
    phi_null = edge / unit / region.low**target.order if continuous else 0
    phi = np.where(kept, f / unit / sigma**target.order, phi_null)
    if undefined >= 0 or not np.isfinite(f_s).all():
        return Bound(0, math.inf, 0, norm, beta * phi, unit, undefined=undefined if undefined >= 0 else None)
    phi_s = f_s / unit / s**target.order
    psi_s = np.abs(phi_s) * s**power

    # A Ritz vector that A maps to rounding noise adds at most ‖A v‖ · max |ψ|/σ, whatever its residual.
    apart = ~kept & (sigma <= projection.noise(high)) & (not projection.squared and not continuous)
    lost, rounding = _norm(sigma[apart] * beta[apart]), ROUNDING * high * _norm(beta[apart])
    steepest = float((psi_s / s).max())
    main, floor = max(lost - rounding, 0) * steepest, (min(lost, rounding) + rounding / 2) * steepest
    floor += backward * _norm(beta) * psi_s.max() + start.length * roughness / unit
    floor += continuous * 1.3 * abs(edge) / unit
    floor += start.error * (np.abs(phi_s) * s**target.power).max()

    if region.null is not None:
        zeros = (region.null or 0) * np.array([0, 0.25, 0.5, 0.75, 0.9, 0.99, 1])
        below = (sigma[1:] + sigma[:-1])[sigma[1:] <= zeros[-1]] / 2
        s = np.concatenate([s, zeros, below])
        phi_s = np.pad(phi_s, (0, len(zeros) + len(below)), constant_values=phi_null)
    rest = ~apart
    weights, sigma, beta, phi = beta * phi, sigma[rest], beta[rest], phi[rest]
    gaps = (s[:, None] - sigma) * (s[:, None] + sigma)
    cauchy = np.divide((s**power)[:, None], gaps, out=np.zeros_like(gaps), where=gaps != 0)
    kernel = (phi_s[:, None] - phi) * cauchy
    cauchy = np.abs(cauchy, out=cauchy)
    stretch = np.hypot(s, projection.shift) if projection.shift else np.ones(len(s))

    # Close to a Ritz value the divided difference cancels; the points around it speak for such a point.
    w = beta * projection.coupling[rest]
    cancellation = ROUNDING * (np.abs(phi_s) * (cauchy @ np.abs(w)) + cauchy @ np.abs(w * phi))
    main += SAMPLING * float((stretch * (np.abs(kernel @ w) - cancellation)).max(initial=0))
    defects = 0.0
    if projection.defects is not None:
        defects = SAMPLING * _several(stretch[:, None] * (kernel @ (projection.defects[:, rest] * beta).T))

    cauchy *= 8 * EPS * np.abs(phi)
    blur = ROUNDING * high**2 * _norm(beta * (np.abs(kernel) - cauchy).max(axis=0, initial=0))
    if projection.squared:
        floor += blur * projection.drift
    else:
        slopes = _lipschitz(s, phi_s * s**power, sigma, phi * sigma**power, odd=bool(power))
        floor += backward * high * _norm(beta * slopes)
    floor += defects
    if math.isnan(main + floor):
        main, floor = 0, math.inf
    floor = unit * floor + ROUNDING * abs(target.offset)
    return Bound(float(unit * main), float(floor), unit * blur, norm, weights, unit, unit * defects)
