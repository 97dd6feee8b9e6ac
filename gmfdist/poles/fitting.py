"""Fitting partial fractions c + Σ w_k / (x − ξ_k) to some functions, with poles that all of them share.

The AAA algorithm (Nakatsukasa, Sète and Trefethen) raises the degree until the fit is nearly good enough.
Lawson's iteration then evens out the error, which saves a pole or two. No bound rests on the fit: its error
is measured afterwards. Nothing here is collective.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg as la

from gmfdist.parallel.floating import TINY

# These only tune speed.
_MOST_POLES = 50
_WORTH_EVENING = 100  # A fit whose error is this many times too large may do once that error is even.
_ROUNDS = 15  # Lawson's iteration takes so many.
_MOST_ROWS = 6  # The poles are chosen for so many of the functions.
_GAP = 100  # Two points have a gap between them if one is this many times the other.
_STALLED = 8  # If so many more poles do not halve the error, the fit is given up.


class Fractions(NamedTuple):
    """Partial fractions. The poles are real, or come in conjugate pairs."""

    poles: np.ndarray
    residues: np.ndarray
    """A row for each function: the w_k, and then the constant."""

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Return a row of values for each function."""
        return self.residues[:, :-1] @ (1 / (x - self.poles[:, None])) + self.residues[:, -1:]


def _null_vector(matrix: np.ndarray) -> np.ndarray:
    """Return the vector that the matrix maps most nearly to 0, once its columns have equal norms."""
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), TINY)
    return np.linalg.svd(np.linalg.qr(matrix / lengths, mode="r"))[2][-1].conj() / lengths


def barycentric_poles(support: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the finite zeros of Σ weights_j / (x − support_j)."""
    arrow = np.diag(np.append(0, support)).astype(weights.dtype)
    arrow[0, 1:], arrow[1:, 0] = weights / np.abs(weights).max(), 1
    poles = la.eigvals(arrow, np.diag(np.sign(np.arange(len(arrow), dtype=float))))
    return poles[np.isfinite(poles)]


def interpolants(
    x: np.ndarray, rows: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[list[int], np.ndarray, float]]:
    """Yield AAA's support points, barycentric weights and greatest weighted error, degree by degree."""
    rest, chosen = np.arange(len(x)), list[int]()
    errors = (np.abs(rows - np.median(rows.real, axis=1, keepdims=True)) * weights).max(axis=0)
    while 3 * len(chosen) < len(x) - 2:
        chosen = [*chosen, int(rest[np.argmax(errors)])]
        rest = rest[rest != chosen[-1]]
        cauchy = 1 / (x[rest, None] - x[chosen])
        loewner = (rows[:, rest, None] - rows[:, None, chosen]) * cauchy * weights[:, rest, None]
        beta = _null_vector(loewner.reshape(-1, len(chosen)))
        # That has minimised the error times the denominator, whose size varies widely. So it is divided out.
        nearness = np.abs(cauchy) @ np.abs(beta)
        beta = _null_vector((loewner / nearness[:, None]).reshape(-1, len(chosen)))
        errors = np.abs(loewner @ beta / (cauchy @ beta)).max(axis=0)
        yield chosen, beta, float(errors.max())


def _evened(
    x: np.ndarray, rows: np.ndarray, weights: np.ndarray, chosen: list[int], beta: np.ndarray
) -> np.ndarray:
    """Return the poles of a fit of the same degree that need not interpolate, and has a more even error."""
    rest, m = np.delete(np.arange(len(x)), chosen), len(chosen)
    cauchy, rows, weights = 1 / (x[rest, None] - x[chosen]), rows[:, rest], weights[:, rest]
    emphasis, best, least = np.ones(len(rest)), beta, np.inf
    for _ in range(_ROUNDS):
        scaled = (weights * np.sqrt(emphasis) / np.abs(cauchy @ beta))[:, :, None] * cauchy
        triangles = [
            np.asarray(np.linalg.qr(np.hstack([own, row[:, None] * own]), mode="r"))
            for own, row in zip(scaled, rows, strict=True)
        ]
        beta = _null_vector(np.vstack([R[m:, m:] for R in triangles]))
        numerators = np.array(
            [la.solve_triangular(R[:m, :m], R[:m, m:] @ beta, check_finite=False) for R in triangles]
        )
        errors = (np.abs(numerators @ cauchy.T / (cauchy @ beta) - rows) * weights).max(axis=0)
        if not 0 < errors.max() < np.inf:
            break
        best, least = (beta, errors.max()) if errors.max() < least else (best, least)
        emphasis = emphasis * errors / (emphasis * errors).max()
    return barycentric_poles(x[chosen], best)


def _with_residues(x: np.ndarray, functions: np.ndarray, weights: np.ndarray, poles: np.ndarray) -> Fractions:
    """Return the fractions on these poles whose weighted error is about the least possible."""
    real, upper = poles[poles.imag == 0].real, poles[poles.imag > 0]
    # A real pole between two neighbouring points is an artefact. One in a wide gap may belong there.
    after = np.clip(np.searchsorted(x, real), 1, len(x) - 1)
    real = real[(real < x[0]) | (real > x[-1]) | (x[after] > _GAP * x[after - 1])]
    pairs = 1 / (x[:, None] - upper)
    basis, residues = np.hstack([1 / (x[:, None] - real), pairs.real, pairs.imag, np.ones((len(x), 1))]), []
    for f, weight in zip(functions, weights, strict=True):
        emphasis, fits = np.ones(len(x)), []
        for _ in range(_ROUNDS if len(functions) <= _MOST_ROWS else 1):
            matrix = (weight * np.sqrt(emphasis))[:, None] * basis
            lengths = np.maximum(np.linalg.norm(matrix, axis=0), TINY)
            c = (
                la.lstsq(matrix / lengths, weight * np.sqrt(emphasis) * f, 1e-15, lapack_driver="gelsy")[0]
                / lengths
            )
            errors = np.abs(basis @ c - f) * weight
            fits.append((errors.max(), c))
            emphasis = emphasis * errors / max((emphasis * errors).max(), TINY)
        of_real, re, im, constant = np.split(
            min(fits, key=lambda fit: fit[0])[1], np.cumsum([len(real), len(upper), len(upper)])
        )
        conjugates = [(re - 1j * im) / 2, (re + 1j * im) / 2] if len(upper) else []
        residues.append(np.concatenate([of_real, *conjugates, constant]))
    return Fractions(np.concatenate([real, upper, upper.conj()]) if len(upper) else real, np.array(residues))


def candidates(x: np.ndarray, functions: np.ndarray, weights: np.ndarray) -> Iterator[Fractions]:
    """Yield fractions of ever higher degree that may have errors below 1/``weights`` at the points x.

    There is a row of values and a row of weights for each function.
    """
    some = np.unique(np.linspace(0, len(functions) - 1, _MOST_ROWS).round().astype(int))
    rows, of_rows, errors = functions[some], weights[some], []
    if np.iscomplexobj(rows):  # The denominator is to be real.
        rows, of_rows = np.vstack([rows.real, rows.imag]), np.vstack([of_rows, of_rows])
    for chosen, beta, error in interpolants(x, rows, of_rows):
        errors.append(error)
        stalled = len(errors) > 2 * _STALLED and not min(errors[-_STALLED:]) < min(errors[:-_STALLED]) / 2
        if len(chosen) > _MOST_POLES or stalled or np.isnan(error):
            return
        if len(chosen) > 1 and error <= _WORTH_EVENING:
            poles = (
                barycentric_poles(x[chosen], beta)
                if error <= 1 / 2
                else _evened(x, rows, of_rows, chosen, beta)
            )
            yield _with_residues(x, functions, weights, poles)
