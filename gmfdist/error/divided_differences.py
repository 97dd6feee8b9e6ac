"""The divided differences of φ, by which residuals and perturbations are amplified into errors of y."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmfdist.error.approximant import Approximant
from gmfdist.error.cauchy import IN_CACHE, Points, Ritz, gains_from_above, sums_from_above
from gmfdist.parallel.floating import EPS, ROUNDING, TINY
from gmfdist.spectrum.region import null_points, squares_apart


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


def divided_differences(y: Approximant, spare: float = 0.0) -> DividedDifferences:
    """Return what the bound needs of the divided differences.

    ``G`` and ``gains`` may be upper bounds, each of which adds at most about ``spare`` to the error bound.
    """
    projection, regular = y.projection, y.regular
    zeros = null_points(y.region, projection.sigma)
    s, phi_s = np.append(y.s, zeros), np.append(y.phi_s, np.full(len(zeros), y.phi_null))
    beta = y.beta[regular]
    points = Points(s, phi_s, s**y.target.power)
    ritz = Ritz(
        projection.sigma[regular],
        projection.theta[regular],
        y.phi[regular],
        beta * projection.coupling[regular],
    )
    needs_all = not projection.squared or projection.defects is not None or projection.close
    if needs_all or not spare or len(s) * len(beta) <= IN_CACHE:
        return DividedDifferences(s, ritz.sigma, beta, ritz.phi, *_one_by_one(y, points, ritz))

    G, excess = sums_from_above(points, ritz)
    if (rows := ~(excess <= spare)).any():
        G[rows] = _one_by_one(y, points.only(rows), ritz)[1]
    gains, excess = gains_from_above(points, ritz)
    amplified = y.backward * y.region.high**2 * np.abs(beta) * excess
    if (columns := ~(amplified <= spare / math.sqrt(len(beta)))).any():
        gains[columns] = _one_by_one(y, points, ritz.only(columns))[2]
    return DividedDifferences(
        s, ritz.sigma, beta, ritz.phi, np.empty((0, len(beta))), G, gains, np.zeros(len(beta))
    )


def _one_by_one(y: Approximant, points: Points, ritz: Ritz) -> tuple[np.ndarray, ...]:
    """Return ``kernel``, ``G``, ``gains`` and ``slopes`` from one sweep, a few points at a time."""
    projection, power, (sigma, theta, phi, w) = y.projection, y.target.power, ritz
    kernels, G, gains, slopes = [], [], np.zeros(len(sigma)), np.zeros(len(sigma))
    for s, phi_s, factor in points.batches(len(sigma)):
        gaps = squares_apart(s, sigma, theta)
        cauchy = np.divide(factor[:, None], gaps, out=np.zeros_like(gaps), where=gaps != 0)
        kernel = (phi_s[:, None] - phi) * cauchy
        cauchy = np.abs(cauchy, out=cauchy)
        # Close to a Ritz value the divided difference cancels; the points around it speak for such a point.
        cancellation = ROUNDING * (np.abs(phi_s) * (cauchy @ np.abs(w)) + cauchy @ np.abs(w * phi))
        G.append(np.abs(kernel @ w) - cancellation)
        cauchy *= 8 * EPS * np.abs(phi)
        gains = np.maximum(gains, (np.abs(kernel) - cauchy).max(axis=0))
        if not projection.squared:
            psi_s, psi = (phi_s * factor)[:, None], phi * sigma**power
            slopes = np.maximum(slopes, lipschitz(s[:, None], psi_s, sigma, psi, odd=bool(power)))
        kernels.append(kernel if projection.defects is not None or projection.close else kernel[:0].copy())
    return np.vstack(kernels), np.concatenate(G), gains, slopes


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
