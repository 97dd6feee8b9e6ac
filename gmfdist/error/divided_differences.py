"""The divided differences of φ, by which residuals and perturbations are amplified into errors of y."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmfdist.error.approximant import Approximant
from gmfdist.parallel.floating import EPS, ROUNDING, TINY
from gmfdist.spectrum.region import null_points, squares_apart

_IN_CACHE, _LEAST_AT_ONCE = 1 << 16, 16
"""How many divided differences are formed at once, and from how few points at least. Both only tune speed."""


class DividedDifferences(NamedTuple):
    """What the bound needs of s^power · φ[s², θ_i], for the points s and the regular Ritz values θ_i."""

    s: np.ndarray
    """The sample points, with those that count as zero."""
    sigma: np.ndarray
    """The regular Ritz values, as σ_i = √θ_i."""
    beta: np.ndarray
    """The coefficients of the start vector along the regular Ritz vectors."""
    phi: np.ndarray
    """φ at the regular Ritz values."""
    kernel: np.ndarray
    """The differences, in a row for each point. Only defects need them all, so without any it is empty."""
    G: np.ndarray
    """s^power · |G(s²)| at each point."""
    gains: np.ndarray
    """For each Ritz value, the most that a perturbation of M is amplified."""
    slopes: np.ndarray
    """For each Ritz value, the most that a perturbation of A is amplified, or 0 if rounding acts on M."""


def divided_differences(y: Approximant) -> DividedDifferences:
    """Form the divided differences in one sweep, a few points at a time, as there may be many."""
    projection, power, regular = y.projection, y.target.power, y.regular
    zeros = null_points(y.region, projection.sigma)
    points, at_points = np.append(y.s, zeros), np.append(y.phi_s, np.full(len(zeros), y.phi_null))
    sigma, theta = projection.sigma[regular], projection.theta[regular]
    beta, phi = y.beta[regular], y.phi[regular]
    w = beta * projection.coupling[regular]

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
            slopes = np.maximum(slopes, lipschitz(s[:, None], psi_s, sigma, psi, odd=bool(power)))
        kernels.append(kernel if projection.defects is not None or projection.close else kernel[:0].copy())
    return DividedDifferences(points, sigma, beta, phi, np.vstack(kernels), np.concatenate(G), gains, slopes)


def lipschitz(
    s: np.ndarray, at_s: np.ndarray, sigma: np.ndarray, at_sigma: np.ndarray, odd: bool = False
) -> np.ndarray:
    """Return for each Ritz value σ the largest |ψ[s, σ]| of a function ψ with the given values.

    ``s`` is one column of points, or one for each Ritz value. If ψ is ``odd``, ψ[−s, σ] and ψ[0, σ] count
    too. The result is the most that a perturbation of A is amplified.
    """
    sizes = np.abs(at_s) + np.abs(at_sigma)
    slopes = np.abs(at_s - at_sigma)
    slopes -= 8 * EPS * sizes
    slopes /= np.maximum(np.abs(s - sigma), TINY)
    most = slopes.max(axis=0, initial=0)
    if odd:
        sizes /= np.maximum(s + sigma, TINY)
        most = np.maximum.reduce([most, sizes.max(axis=0), np.abs(at_sigma) / np.maximum(sigma, TINY)])
    return most
