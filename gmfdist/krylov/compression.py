"""Which combinations of a Lanczos basis can still be needed (Casulli and Simunec, arXiv 2403.04390).

After j steps, with R(z) = (T − z)⁻¹ and β the last coefficient, the first j entries of φ(T′) e₁ for any
longer run T′ are

    φ(T) e₁ + (β²/2πi) ∮ φ(z) m(z) (e_jᵀ R(z) e₁) R(z) e_j dz,

where only the number m(z) depends on the steps to come, and |m| ≤ 1/(the distance of z to the spectrum). So
they lie in the span of φ(T) e₁ and the R(z) e_j on a contour, each of which is worth keeping by its weight.

No bound rests on that choice: ``loss`` measures what a result lacks, once its coefficients are known.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from gmfdist.krylov.recurrence import Combination
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import EPS, ROUNDING, TINY

# These only tune speed, and were set on grids and the sweep.
_CUT = 2e-2  # the share of the allowed loss below which a direction is dropped
_SPACING = 0.5  # the spacing of the logarithms of the contour's points
_BELOW, _BEYOND = 1e-2, 1e2  # the two ends of the contour, in multiples of θmin and of θmax
_DIAMETER = 2  # the diameter of a circular contour, in multiples of θmax
_NOISE = 100 * EPS  # the relative size of rounding in a vector, and of a null Ritz value beside θmax
MOST_EXACT = 600  # the number of steps beyond which finding all Ritz vectors is slower than sketching them


class Pending(NamedTuple):
    """A function whose coefficients are yet to be found, and the error that compression may add to it."""

    target: Target
    tol: float
    atol: float
    entire: bool = False
    """Whether φ may be smooth at 0."""


def _contour(least: float, top: float, entire: bool) -> np.ndarray:
    """Return points on the contour, which crowd towards 0.

    The contour is the negative axis, where a φ that is singular at 0 has its cut. An ``entire`` φ grows
    there, so it takes the upper half of a circle through 0 around the spectrum.
    """
    t = np.exp(np.arange(math.log(_BELOW * max(least / top, _NOISE)), math.log(_BEYOND), _SPACING))
    return _DIAMETER * top * t / (t - 1j) if entire else -top * t


def _real(columns: np.ndarray) -> np.ndarray:
    return np.hstack([columns.real, columns.imag]) if np.iscomplexobj(columns) else columns


def _sketch(alpha: np.ndarray, beta: np.ndarray, entire: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return Ritz pairs of T from the span of R(z) e₁ and R(z) e_j.

    For a smooth φ they serve as well as the eigenpairs of T.
    """
    least = la.eigvalsh_tridiagonal(alpha, beta, select="i", select_range=(0, 0))[0]
    ends = np.zeros((len(alpha), 2))
    ends[0, 0] = ends[-1, 1] = 1
    points = _contour(least, _stretch(alpha, beta) ** 2, entire)
    solve = la.get_lapack_funcs("gtsv", (points,))
    solutions = _real(np.hstack([solve(beta, alpha - z, beta, ends)[3] for z in points]))
    Z = la.qr(np.hstack([ends, solutions]), mode="economic", check_finite=False)[0]
    theta, Y = np.linalg.eigh(Z.T @ _times(alpha, beta, Z))
    return theta, Z @ Y


def _times(alpha: np.ndarray, beta: np.ndarray, X: np.ndarray) -> np.ndarray:
    """Return T X, for the tridiagonal T with diagonal α and off-diagonal β."""
    product = alpha[:, None] * X
    product[1:] += beta[:, None] * X[:-1]
    product[:-1] += beta[:, None] * X[1:]
    return product


def ritz_pairs(alpha: np.ndarray, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenpairs of the tridiagonal matrix with this diagonal and these entries beside it.

    The rounding model needs the orthogonality that divide and conquer gives. Before SciPy 1.16 only the
    routine for bands has that method; the default there, MRRR, loses hundreds of eps on clusters.
    """
    if hasattr(la.lapack, "dstevd"):
        return la.eigh_tridiagonal(alpha, beta, check_finite=False, lapack_driver="stevd")
    return la.eig_banded(np.array([alpha, np.append(beta, 0.0)]), lower=True, check_finite=False)


def _phi(target: Target, sigma: np.ndarray) -> np.ndarray:
    values = target.f(sigma) / sigma**target.order
    return np.where(np.isfinite(values), values, 0)


def _resolvable(columns: np.ndarray) -> np.ndarray:
    """Drop the zero columns, and shorten any so long that its rounding errors would seem worth keeping."""
    lengths = np.linalg.norm(columns, axis=0)
    return columns[:, lengths > 0] / np.maximum(_NOISE * lengths[lengths > 0], 1)


@np.errstate(all="ignore")
def needed(alpha: np.ndarray, beta: np.ndarray, pending: Sequence[Pending]) -> np.ndarray:
    """Return the coefficient vectors that the pending functions may need, as columns.

    They are scaled so that a part of norm 1 may be dropped.
    """
    entire = any(each.entire for each in pending)
    theta, Y = ritz_pairs(alpha, beta[:-1]) if len(alpha) <= MOST_EXACT else _sketch(alpha, beta[:-1], entire)
    null = theta <= _NOISE * theta[-1]
    if null.all():
        return Y[:, :0]
    # What φ will be at the least Ritz value hangs on whether it runs to the null space, so it is kept apart.
    least, sigma = np.argmin(null), np.sqrt(theta[~null])
    points = _contour(theta[least], theta[-1], entire)
    resolvents = Y[-1][:, None] / (theta[:, None] - points)
    columns, envelope, peak = [], np.zeros(len(points)), 0.0
    for target, tol, atol, _ in pending:
        phi = _phi(target, sigma)
        unit = np.abs(phi).max() or 1.0
        weights = np.zeros(len(theta), phi.dtype)
        weights[least + 1 :] = Y[0, least + 1 :] * phi[1:] / unit
        norm = float(np.linalg.norm(weights[~null] * sigma**target.power))
        worth = sigma[-1] ** target.power / (_CUT * max(tol * norm, atol / unit, EPS))
        columns.append(worth * weights)
        on_contour = np.abs(_phi(target, np.sqrt(np.abs(points)).clip(sigma[0], sigma[-1]))) / unit
        envelope, peak = np.maximum(envelope, worth * on_contour), max(peak, worth)
    # A φ that decays fast on the spectrum need not be small off it, so it is taken to fall as 1/z at most.
    envelope = np.maximum.accumulate(envelope * np.abs(points)) / np.abs(points)
    family = resolvents * (envelope * beta[-1] ** 2 * np.abs(Y[0] @ resolvents))
    apart = peak * Y[0] * np.array([null, np.arange(len(theta)) == least])
    return _resolvable(Y @ _real(np.column_stack([*columns, *apart, family])))


def _stretch(alpha: np.ndarray, beta: np.ndarray) -> float:
    """Bound the Ritz values σ, and so roughly how much A can lengthen a combination of the basis."""
    return math.sqrt(np.abs(alpha).max() + 2 * beta.max())


def settled(alpha: np.ndarray, beta: np.ndarray, request: Combination, allowed: float) -> np.ndarray:
    """Return the coefficients of a vector that is already known, and may change by ``allowed``.

    They are scaled as in ``needed``, so that a part of norm 1 may be dropped.
    """
    c = request.coefficients
    least = max(_CUT * allowed / (_stretch(alpha, beta) or 1) ** request.power, _NOISE * la.norm(c), TINY)
    return _real(c[:, None]) / least


def loss(alpha: np.ndarray, beta: np.ndarray, request: Combination, d: np.ndarray, terms: float) -> float:
    """Bound the error of a vector that lacks the coefficients d, and took sums of ``terms`` terms in all.

    ‖Q d‖ ≤ ‖d‖₁ whether or not Q is orthogonal, and ‖A Q d‖² ≤ ‖Q d‖ ‖M Q d‖, where M Q is known.
    """
    size, stretch = float(np.abs(d).sum()), _stretch(alpha, beta)
    if request.power:
        image = np.abs(_times(alpha, beta[:-1], d)).sum() + beta[-1] * abs(d[-1, 0])
        size = math.sqrt(size) * math.sqrt(image + ROUNDING * len(d) * stretch**2 * size)
    return size + ROUNDING * math.sqrt(terms) * la.norm(request.coefficients) * stretch**request.power
