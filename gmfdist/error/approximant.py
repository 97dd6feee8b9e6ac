"""The Krylov approximation y of one function, prepared for the terms of its error bound.

This module decides which value of φ each Ritz vector gets, and so it defines the y that is bounded.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Start, Target
from gmfdist.parallel.floating import EPS
from gmfdist.spectrum.region import Region, points

_TRUNCATION = 0.3
"""The share of the tolerance that may go to the singular values below the rank tolerance."""
_WELL_ABOVE = 30
"""The least ratio of √μ to the rank tolerance in ``_null_share``. At this ratio, no more than a thousandth of
the part of b below the rank tolerance passes for the rest."""


def safe_norm(values: np.ndarray) -> float:
    """Return the 2-norm, scaled so that the squares neither overflow nor underflow."""
    top = float(np.max(np.abs(values), initial=0))
    return top * float(np.linalg.norm(values / top)) if 0 < top < math.inf else top


@dataclass(frozen=True, eq=False)
class Approximant:
    """The vector y = unit · A^power Σ β_i φ_i v_i + offset · b, and φ on a sample of the spectrum."""

    projection: Projection
    target: Target
    region: Region
    start: Start
    backward: float
    """The relative backward error of the run, with the allowance for lost orthogonality."""
    zero_level: float
    """The level up to which a Ritz value cannot be told from 0."""
    beta: np.ndarray
    """The coefficients of the start vector, at its true length, along the Ritz vectors."""
    kept: np.ndarray
    """Which Ritz values get their own f. The others stand for the null space."""
    unit: float
    """The largest |f| at a Ritz value. Every φ here is divided by it, to keep clear of overflow."""
    norm: float
    """‖y‖, if the Ritz vectors are orthonormal."""
    phi: np.ndarray
    """φ at the Ritz values."""
    phi_null: complex
    """The φ that y uses on the null space."""
    continuation: float | None
    """If φ goes on as a constant below the rank tolerance, what that adds to y. It is None if φ jumps."""
    s: np.ndarray
    """The sample points σ, without those that count as zero. A negative one stands for the eigenvalue −σ²."""
    phi_s: np.ndarray
    """φ at the sample points."""
    roughness: float
    """How far σ^power φ may stray between two sample points. It is not divided by ``unit``."""
    undefined: float | None
    """A Ritz value at which f is not finite."""
    finite: bool
    """Whether f is finite at the Ritz values and the sample points. If it is not, there is no bound."""

    @property
    def at_null(self) -> complex:
        """The φ that the exact answer has on the null space."""
        return self.target.at_null / self.unit

    @cached_property
    def peak(self) -> float:
        """The largest σ^power |φ| on the sample, which is ‖A^power φ(M)‖ outside the null space."""
        return float((np.abs(self.phi_s) * self.s**self.target.power).max())

    @property
    def operator_norm(self) -> float:
        """‖A^power φ(M)‖, with the null space if there may be one."""
        return max(self.peak, 0 if self.region.null is None else abs(self.at_null))

    @cached_property
    def null(self) -> np.ndarray:
        """Which Ritz vectors A maps to rounding noise. They are bounded by that image, not by a residual."""
        by_image = not self.projection.squared and self.continuation is None
        return ~self.kept & (self.projection.sigma <= self.zero_level) & by_image

    @cached_property
    def undecided(self) -> np.ndarray:
        """Which Ritz values may lie on either side of the rank tolerance, with a φ that jumps there."""
        sigma, region = self.projection.sigma, self.region
        within = (region.low <= sigma) & (sigma <= (region.null or 0))
        return self.kept & within & (self.continuation is None)

    @cached_property
    def regular(self) -> np.ndarray:
        """Which Ritz pairs are neither ``null`` nor ``undecided``. Divided differences bound their errors."""
        return ~self.null & ~self.undecided


def approximate(
    projection: Projection, target: Target, region: Region, start: Start, tol: float
) -> Approximant:
    """Evaluate φ at the Ritz values and on a sample of the region, and choose its value on the null space."""
    sigma, beta = projection.sigma, start.length * projection.beta
    backward = region.rounding * projection.drift
    zero_level = projection.noise(region.high, region.rounding)

    kept = sigma > region.cut
    f = np.full(len(sigma), target.at_null, np.result_type(target.sample.values, target.at_null))
    f[kept] = target.f(sigma[kept])
    undefined = _undefined(target, sigma, f, region, zero_level + backward * region.high)
    f[~np.isfinite(f)] = 0
    unit = float(np.abs(f).max()) or 1.0
    counted = kept | bool(target.at_null)
    norm = _norm_of_result(target, sigma[counted], beta[counted], f[counted])

    s, f_s, roughness = points(target, projection, region)
    edge = f_s[s == region.low][0]
    continuation = _continuation(projection, region, start, edge - target.at_null, _TRUNCATION * tol * norm)
    phi_null = target.at_null / unit if continuation is None else edge / unit / region.low**target.order
    return Approximant(
        projection,
        target,
        region,
        start,
        backward=backward,
        zero_level=zero_level,
        beta=beta,
        kept=kept,
        unit=unit,
        norm=norm,
        phi=np.where(kept, f / unit / sigma**target.order, phi_null),
        phi_null=phi_null,
        continuation=continuation,
        s=s,
        phi_s=f_s / unit / s**target.order,
        roughness=roughness,
        undefined=undefined,
        finite=undefined is None and bool(np.isfinite(f_s).all()),
    )


def _undefined(
    target: Target, sigma: np.ndarray, f: np.ndarray, region: Region, noise: float
) -> float | None:
    """Return the greatest Ritz value at which f is not finite, or which lies clearly outside f's domain."""
    (low, high), at_most = target.domain.sigma, np.hypot(sigma, noise) + noise
    broken = ~np.isfinite(f) | (at_most < low) | (sigma - noise > high)
    # A lower end may be so sharp that rounding puts a Ritz value below it.
    found = sigma[broken & (at_most >= region.low) & (sigma > region.cut)]
    return float(found[-1]) if len(found) else None


def _norm_of_result(target: Target, sigma: np.ndarray, beta: np.ndarray, f: np.ndarray) -> float:
    terms = np.abs(beta) * sigma ** float(target.power - target.order) if len(sigma) else beta
    if not target.offset:
        return safe_norm(terms * f)
    outside = target.offset * math.sqrt(max(1 - terms @ terms, 0))
    return safe_norm(np.append(terms * (f + target.offset), outside))


def _continuation(
    projection: Projection, region: Region, start: Start, jump: complex, allowed: float
) -> float | None:
    """Return what a constant φ below the rank tolerance adds to y, or None if that exceeds ``allowed``.

    Where f has all but reached its value on the null space, φ may go on as a constant instead of jumping.
    ``jump`` is f at the rank tolerance, less that value.
    """
    if region.gap or not math.isfinite(added := abs(jump)):
        return None
    if added > allowed:
        added *= _null_share(projection, region, start)
    return added if added <= allowed else None


def _null_share(projection: Projection, region: Region, start: Start) -> float:
    """Bound the part of b along the singular vectors that count as zero, from a run on c = Aᴴ b.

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
