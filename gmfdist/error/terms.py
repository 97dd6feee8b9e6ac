"""The terms of the error bound, one function each. docs/method.md has them in a table.

In the formulas, ψ(s) = s^power · φ(s²), so that ψ is f itself for f◇(A) b. A maximum over s runs over the
sample of the spectrum. The Ritz values of M are θ_i = σ_i², the start vector is Σ β_i v_i, ε is the relative
backward error ``region.rounding``, and δ is ε times the allowance for lost orthogonality.

Every term but ``forming_y`` is returned in multiples of ``y.unit``.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmfdist.error.approximant import Approximant, safe_norm
from gmfdist.error.divided_differences import DividedDifferences, lipschitz
from gmfdist.parallel.floating import ROUNDING, TINY
from gmfdist.spectrum.region import SAMPLING, nearby, squares_apart, stretch

_BELOW_EDGE = 1.3
"""The factor that allows for values which count as zero, but lie a little above the least rank tolerance that
the enclosure of σmax admits."""
_MINOR = 0.01
"""A part of a term may be bounded coarsely while that adds only this share. It only tunes speed."""
_TURNING_POINTS = 64
"""The effect of a skew part varies slowly with log σ, and is followed at so many of the sample points."""


class NullImage(NamedTuple):
    """The image under A of the start vector's part along the Ritz vectors that are ``y.null``."""

    size: float
    """‖(σ_i β_i)‖, the computed norm of the image."""
    rounding: float
    """ε σmax ‖(β_i)‖, the size of an image that rounding alone explains."""
    gain: float
    """max s^power |φ(s²) − φ(0)| / s, the most that the image is amplified in y."""


def null_image(y: Approximant) -> NullImage:
    """Measure the image that ``null_space_leakage`` and ``null_space_rounding`` share between them."""
    if not y.null.any():
        return NullImage(0.0, 0.0, 0.0)
    sigma, beta = y.projection.sigma[y.null], y.beta[y.null]
    return NullImage(
        size=safe_norm(sigma * beta),
        rounding=y.region.rounding * y.region.high * safe_norm(beta),
        gain=float((np.abs(y.phi_s - y.at_null) * y.s**y.target.power / y.s).max()),
    )


class ProductNoise(NamedTuple):
    """The effect on y of rounding in products with M."""

    perturbations: np.ndarray
    """For each regular Ritz pair, by how much rounding may have changed M."""
    errors: np.ndarray
    """For each regular Ritz pair, the error of y that this change may cause."""
    total: float
    """The norm of ``errors``."""


def product_noise(y: Approximant, differences: DividedDifferences) -> ProductNoise:
    """Amplify each Ritz pair's perturbation of M, which is ε σmax² unless precise products measured it."""
    projection, region = y.projection, y.region
    sizes = np.full(len(projection.sigma), region.rounding * region.high**2)
    if projection.close:
        sizes[: len(projection.close.errors)] = projection.close.errors
    if region.negative:  # A Ritz value that lies there is given f(0), as if it had been moved.
        sizes += np.maximum(-projection.theta - region.negative[0] ** 2, 0)
    sizes = sizes[y.regular]
    errors = sizes * np.abs(differences.beta) * differences.gains
    return ProductNoise(sizes, errors, safe_norm(errors))


# The terms of ``main``, which further steps would remove.


def krylov_residual(y: Approximant, differences: DividedDifferences) -> float:
    """Return max s^power |G(s²)|, where G(x) = Σ β_i · coupling_i · φ[x, θ_i].

    The residuals of the Ritz pairs are multiples of one unit vector r, so in exact arithmetic the error is
    A^power G(M) r. If r was measured in the norm of (M + τ²)⁻¹, then |G| is weighted by √(s² + τ²) and by
    that size of r. Of two norms, the one that gives the smaller bound is used.

    If A has a skew part, what that does to the eigenvectors which the run has yet to find is added.
    """
    projection, s, G = y.projection, differences.s, differences.G
    norms = [(projection.shift, 1.0)]
    if projection.weighted and projection.weighted[0] > -s.min():  # Otherwise M + τ² may not be definite.
        norms.append(projection.weighted)
    residual = min(size * float((stretch(s, shift) * G).max(initial=0)) for shift, size in norms)
    return SAMPLING * (residual + _unseen_skew_part(y, _MINOR * residual))


def _turning(y: Approximant, theta: np.ndarray, phi: np.ndarray) -> np.ndarray:
    """Return t(θ) = max (|φ(x)| + |φ(θ) − φ(0)|) / (x + θ) over x = s², given φ at each θ.

    No vector turns by more than a radian or so, and therefore no denominator is taken below ‖S‖.
    """
    x, at_x, sizes = y.s**2, np.abs(y.phi_s), np.abs(phi - y.at_null)
    parts = (slice(first, first + _TURNING_POINTS) for first in range(0, len(theta), _TURNING_POINTS))
    ratios = ((at_x + sizes[at, None]) / np.maximum(x + theta[at, None], y.target.skew) for at in parts)
    return np.concatenate([np.empty(0), *(each.max(axis=1) for each in ratios)])


def _unseen_skew_part(y: Approximant, spare: float) -> float:
    """Return ‖S‖ · max |Σ β_i · coupling_i · t[x, θ_i]|, for the ``_turning`` t.

    That bounds what ``skew_part`` misses of ‖S‖ ‖t(M) b‖, since it takes the Ritz values for the eigenvalues.
    But t is greatest near 0, where a run may have seen nothing by the time that it has f(M) b itself.
    The coarser bound ‖S‖ · max t · ‖b‖ is returned if that is within the ``spare``.
    """
    if not y.target.skew or not (positive := np.flatnonzero(y.s > 0)).size:
        return 0.0
    positive = positive[np.argsort(y.s[positive])]
    wanted = np.geomspace(y.s[positive[0]], y.s[positive[-1]], _TURNING_POINTS)
    some = positive[np.unique(np.searchsorted(y.s[positive], wanted).clip(0, len(positive) - 1))]
    projection, s, regular = y.projection, y.s[some], y.regular
    sigma, at_s = projection.sigma[regular], _turning(y, s**2, y.phi_s[some])
    if (coarse := y.target.skew * float(at_s.max()) * y.start.length) <= spare:
        return coarse
    changes = at_s[:, None] - _turning(y, sigma**2, y.phi[regular])
    gaps = squares_apart(s, sigma, projection.theta[regular])
    slopes = np.divide(changes, gaps, out=np.zeros_like(gaps), where=gaps != 0)
    G = np.abs(slopes @ (y.beta * projection.coupling)[regular])
    return min(coarse, y.target.skew * float((stretch(s, projection.shift) * G).max()))


def null_space_leakage(image: NullImage) -> float:
    """Return max(size − rounding, 0) · gain, for the image of the null Ritz vectors.

    A Ritz vector v that stands for the null space gets φ(0), but it may still have a part along singular
    vectors that count. That part shows in A v, so it adds at most ‖A v‖ · gain, whatever the residual of v.
    Further steps shrink the image until it is mere rounding.
    """
    return max(image.size - image.rounding, 0) * image.gain


# The terms of ``floor``, which further steps would not remove.


def null_space_rounding(image: NullImage) -> float:
    """Return (min(size, rounding) + rounding/2) · gain, for the image of the null Ritz vectors.

    This is the part of the leakage that steps cannot remove. Half a backward error is added to it, because
    the image is itself computed with rounding.
    """
    return (min(image.size, image.rounding) + image.rounding / 2) * image.gain


def loss_of_orthogonality(y: Approximant) -> float:
    """Return δ ‖β‖ max |ψ|.

    The Ritz vectors are not exactly orthonormal, so Σ β_i v_i misses the start vector by about δ ‖β‖. The
    matrix function amplifies that by at most its norm.
    """
    return y.backward * safe_norm(y.beta) * y.operator_norm


def sampling_error(y: Approximant) -> float:
    """Return ‖β‖ times the most that ψ may stray between two sample points.

    The other terms know f only at the sample points. Where refinement gave up, as it does on a noisy
    formula, f may differ at a singular value from what the neighbouring points suggest.
    """
    return y.start.length * y.roughness / y.unit


def rank_truncation(y: Approximant) -> float:
    """Return 1.3 |f(low) − f(0)| times a bound on b's part below ``low``, or 0 if φ jumps there.

    Here ``low`` is the rank tolerance, and f(0) is the value that the exact answer gives to all below it. If
    y lets φ go on as a constant instead, the singular values below ``low`` add this much to y.
    """
    return 0.0 if y.continuation is None else _BELOW_EDGE * y.continuation / y.unit


def start_vector_error(y: Approximant) -> float:
    """Return ‖e‖ max |ψ|, where e is the error of the start vector.

    A start vector Aᴴ b is itself computed with rounding. The run approximates the matrix function of the
    vector that it was given, so no residual shows this error.
    """
    return y.start.error * y.peak


def undecided_rank(y: Approximant) -> float:
    """Return 2 max |ψ| · ‖(β_i)‖, over the Ritz values that may lie on either side of the rank tolerance.

    While σmax is only enclosed, so is the rank tolerance. A Ritz value within that enclosure may or may not
    count as zero, so its whole contribution to y may be wrong.
    """
    return 2 * y.operator_norm * safe_norm(y.beta[y.undecided])


def unresolved_values(y: Approximant) -> float:
    """Return max |f(s) − f(0)| over the s up to ``region.unresolved``, and as far below 0 as M may dip.

    Singular values in that range count with their own f, but the run could not tell them from 0 and gave
    them f(0). All of b may lie along them.
    """
    target, region = y.target, y.region
    if not region.unresolved:
        return 0.0
    change = target.change_between(target.span[0], region.unresolved)
    if dip := 0.0 if target.truncated else min(region.dip, target.depth):
        change = max(change, target.change_between(-target.span[0], -dip))
    return change / y.unit


def skew_part(y: Approximant) -> float:
    """Return ‖S‖ · ‖(β_i t_i)‖, where t_i is the ``_turning`` at θ_i.

    When f◇(A) b is computed from the Hermitian part M of A = M + S, the run never sees S. A skew part turns
    the left singular vectors against the right ones, by angles of up to ‖S‖ / (x + θ_i).
    """
    if not y.target.skew:
        return 0.0
    return y.target.skew * safe_norm(y.beta * _turning(y, y.projection.sigma**2, y.phi))


def rounding_in_a(y: Approximant, differences: DividedDifferences) -> float:
    """Return δ σmax ‖(β_i L_i)‖, where L_i = max |ψ[s, σ_i]|, or 0 if rounding acts on M.

    A two-sided recurrence is modelled as exact for a matrix within δ σmax of A, and the divided differences
    of ψ amplify that perturbation. With a factor A in y, the points −s and 0 count too. So do points within
    the perturbation of σ_i, since a singular value may lie right on a jump or a cusp of f.
    """
    if y.projection.squared:
        return 0.0
    sigma, power, reach = differences.sigma, y.target.power, y.backward * y.region.high
    near, phi_near = _phi_nearby(y, sigma, reach)
    local = lipschitz(near, phi_near * near**power, sigma, differences.phi * sigma**power)
    return reach * safe_norm(differences.beta * np.maximum(differences.slopes, local))


def rounding_in_m(y: Approximant, differences: DividedDifferences, noise: ProductNoise) -> float:
    """Return δ σmax² ‖(β_i L_i)‖, where L_i = max s^power |φ[s², θ_i]|, or 0 if rounding acts on A.

    A one-sided recurrence is modelled as exact for a matrix within δ σmax² of M; ``product_noise`` refines
    that size for single Ritz pairs. The norm is taken once for the sample, and once for points within the
    perturbation of each θ_i, in case it lies on a jump or a cusp of f. The larger of the two counts.
    """
    if not y.projection.squared:
        return 0.0
    sigma, high = differences.sigma, y.region.high
    reach = y.backward * high * (high / (2 * np.maximum(sigma, y.region.low)))
    local = _gains_nearby(y, differences, reach).max(axis=0)
    return y.projection.drift * max(noise.total, safe_norm(noise.perturbations * differences.beta * local))


def residual_defects(y: Approximant, differences: DividedDifferences) -> float:
    """Return a bound on ‖Σ_j A^power G_j(M) z_j‖, where G_j(x) = Σ_i β_i · defects_ji · φ[x, θ_i].

    Inexact solves and lost orthogonality leave parts of the residuals along orthonormal vectors z_j other
    than r. Each z_j enters the error through the same divided differences as r does. Defects that were
    measured with precise products have a norm of their own, so they are bounded apart and added.
    """
    projection, s, kernel, beta = y.projection, differences.s, differences.kernel, differences.beta
    parts = [] if projection.defects is None else [(projection.defects, projection.shift)]
    if close := projection.close:
        parts.append((np.pad(close.defects, ((0, 0), (0, len(y.beta) - len(close.errors)))), close.shift))
    return SAMPLING * sum(
        _norm_of_sum(stretch(s, shift)[:, None] * (kernel @ (defects[:, y.regular] * beta).T))
        for defects, shift in parts
    )


def defects_at_cusps(y: Approximant, differences: DividedDifferences) -> float:
    """Return ‖(2 ρ_i β_i Δ_i)‖, which covers an eigenvalue that lies right on a jump or a cusp of f.

    It applies to the Ritz pairs whose defects were measured with precise products; ρ_i is the norm of such a
    defect. The true eigenvalue may lie up to ρ_i from the Ritz value θ_i. ``residual_defects`` samples f too
    coarsely to see a cusp at so short a distance. So this term looks at points s² within 2 ρ_i of θ_i, and
    takes for Δ_i the largest less the smallest value of s^power |φ[s², θ_i]|. It is nearly 0 if f is smooth.
    """
    if not (close := y.projection.close):
        return 0.0
    sizes = np.zeros(len(y.beta))
    sizes[: len(close.errors)] = 2 * np.linalg.norm(close.defects, axis=0)
    sizes = sizes[y.regular] * stretch(differences.sigma, close.shift)
    gains = _gains_nearby(y, differences, sizes / (2 * np.maximum(differences.sigma, y.region.low)))
    return safe_norm(sizes * differences.beta * np.ptp(gains, axis=0))


def forming_y(y: Approximant) -> float:
    """Return 4 eps · (|offset| + √k ‖y‖) for k Ritz vectors, as an absolute size.

    Forming y combines the k vectors of the small problem, which are orthogonal only to rounding, and then
    adds offset · b. The offset does not scale with ``y.unit``, so this term is not divided by it.
    """
    return ROUNDING * (abs(y.target.offset) + math.sqrt(len(y.beta)) * y.norm)


def _phi_nearby(
    y: Approximant, sigma: np.ndarray, reach: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a column of points within ``reach`` of each Ritz value, and φ at them."""
    near, f_near = nearby(y.target, sigma, y.region, reach)
    return near, f_near / y.unit / near**y.target.order


def _gains_nearby(y: Approximant, differences: DividedDifferences, reach: np.ndarray) -> np.ndarray:
    """Return how strongly f amplifies a residual, at points s within ``reach`` of each Ritz value σ_i.

    Column i holds s^power |φ[s², σ_i²]|, with one row for each point.
    """
    near, phi_near = _phi_nearby(y, differences.sigma, reach)
    weight = near**y.target.power / (near + differences.sigma)
    # `lipschitz` takes the maximum along the first axis. A new axis of length 1 keeps the points apart.
    return lipschitz(near[None], (phi_near * weight)[None], differences.sigma, differences.phi * weight)


def _norm_of_sum(G: np.ndarray) -> float:
    """Bound ‖Σ_j G_j(M) z_j‖ for orthonormal z_j, by Cauchy-Schwarz in the rotation that suits G."""
    top = float(np.abs(G).max(initial=0))
    if not 0 < top < math.inf:
        return top
    G = G / top
    G = np.abs(G @ np.linalg.eigh(G.conj().T @ G)[1])
    peaks = np.maximum(G.max(axis=0), TINY)
    return top * math.sqrt(peaks.sum() * (G**2 @ (1 / peaks)).max())
