"""The SVD of the small matrix B.

LAPACK drops entries of up to 50 eps as it deflates, far more than the rest of a run loses, so its result is
polished. After thousands of steps a dense SVD would cost more than the steps did, so a bidiagonal B goes to
dbdsdc, which SciPy exports only to compiled code.
"""

from __future__ import annotations

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.linalg import cython_lapack

from gmfdist.parallel.floating import EPS, ROUNDING

_SLIGHT = math.sqrt(EPS)
"""The size of a relative change whose square is lost in rounding."""


def _turn(BV: np.ndarray, U: np.ndarray, sigma: np.ndarray, V: np.ndarray) -> list[slice]:
    """Rotate pairs of singular vectors to first order, and return the clusters too tight for that."""
    E = U.conj().T @ (BV - U * sigma)
    # What is left alone must be within rounding as a whole column, and not just entry by entry.
    off = np.abs(E) > ROUNDING / 2 * sigma[-1] / math.sqrt(len(sigma))
    if not len(some := np.flatnonzero(off.any(axis=0) | off.any(axis=1))):
        return []
    E, s = (E * off)[np.ix_(some, some)] / sigma[-1], sigma[some] / sigma[-1]
    with np.errstate(all="ignore"):
        alike, opposed = (E + E.conj().T) / (2 * (s - s[:, None])), (E - E.conj().T) / (2 * (s + s[:, None]))
    tight = np.triu(np.abs(alike) >= _SLIGHT, 1)
    alike, opposed = (np.where(np.abs(angles) < _SLIGHT, angles, 0) for angles in (alike, opposed))
    U[:, some] += U[:, some] @ (alike + opposed)
    for X in (V, BV):
        X[:, some] += X[:, some] @ (alike - opposed)
    clusters: list[slice] = []
    for first, last in some[np.argwhere(tight & (s > _SLIGHT)[:, None])].tolist():
        joined = clusters.pop() if clusters and first < clusters[-1].stop else slice(first, first)
        clusters.append(slice(joined.start, max(joined.stop, last + 1)))
    return clusters


def _polish(BV: np.ndarray, U: np.ndarray, sigma: np.ndarray, V: np.ndarray) -> None:
    """Improve U, σ and V in place, given BV = B V, until their residuals are at rounding level."""
    for c in _turn(BV, U, sigma, V):
        # Less a multiple of I, a cluster is a tiny matrix, and its eigenvectors have as tiny a residual.
        H = U[:, c].conj().T @ (BV[:, c] - U[:, c] * sigma[c.start])
        W = np.linalg.eigh(H + H.conj().T)[1]
        for X in (BV, U, V):
            X[:, c] = X[:, c] @ W
    images, lengths = (np.linalg.norm(np.asfortranarray(X), axis=0) for X in (BV, V))  # summed pairwise
    # The error of v enters ‖B v‖ squared, which is negligible unless σ is tiny.
    np.copyto(sigma, images / lengths, where=sigma > _SLIGHT * sigma[-1])
    order = np.argsort(sigma, kind="stable")
    moved = np.flatnonzero(order != np.arange(len(sigma)))
    for part in (U, sigma, V):
        part[..., moved] = part[..., order[moved]]


def _plain(B: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return LAPACK's SVD, by its slower driver if the faster one does not converge."""
    try:
        return la.svd(B, full_matrices=False, check_finite=False)
    except la.LinAlgError:
        return la.svd(B, full_matrices=False, check_finite=False, lapack_driver="gesvd")


def range_of(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return U and σ of any matrix, with σ descending. An entry that is not finite counts as 0."""
    return _plain(np.where(np.isfinite(X), X, 0))[:2]


def svd(B: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the polished SVD of B as U, σ and V, with σ ascending."""
    U, sigma, Vh = _plain(B)
    # BLAS takes no reversed view.
    U, sigma, V = U[:, ::-1].copy(), sigma[::-1].copy(), Vh[::-1].conj().T.copy()
    _polish(B @ V, U, sigma, V)
    return U, sigma, V


@cache
def _dbdsdc() -> Any:
    """Return LAPACK's dbdsdc, or None if this SciPy does not have it with 32-bit integers."""
    capsule = getattr(cython_lapack, "__pyx_capi__", {}).get("dbdsdc")
    if capsule is None:
        return None
    api, pointer = ctypes.pythonapi, ctypes.c_void_p
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    if not name.startswith(b"void (char *, char *, int *,"):
        return None
    address = ctypes.PYFUNCTYPE(pointer, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None, *[pointer] * 14)(address(capsule, name))


def _divided(diagonal: np.ndarray, above: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return U, σ and V of a bidiagonal matrix, with σ ascending, or None if dbdsdc does not converge."""
    k = len(diagonal)
    sigma, spare = np.array(diagonal, float), np.array(above, float)
    Ut, V = np.empty((k, k)), np.empty((k, k))  # LAPACK's U and Vᵀ, in Fortran order
    size, info = np.array([k], np.intc), np.zeros(1, np.intc)
    work, integers = np.empty(3 * k * k + 4 * k), np.empty(8 * k, np.intc)
    arrays = size, sigma, spare, Ut, size, V, size, work, integers, work, integers, info
    _dbdsdc()(b"U", b"I", *(array.ctypes.data for array in arrays))
    return None if info[0] else (Ut[::-1].copy().T, sigma[::-1].copy(), V[:, ::-1].copy())


def _divided_backwards(
    diagonal: np.ndarray, above: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the SVD of B from that of Bᵀ with its rows and columns reversed, or None if dbdsdc fails.

    dbdsdc splits and rounds that matrix differently. Its root finder can fail among the clusters of a long
    run, and a dense SVD would meet the same ones.
    """
    if (found := _divided(diagonal[::-1], above[::-1])) is None:
        return None
    V, sigma, U = found
    return U[::-1].copy(), sigma, V[::-1].copy()


def bidiagonal_svd(
    diagonal: np.ndarray, above: np.ndarray, polished: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return U, σ and V of an upper bidiagonal matrix, with σ ascending. Polishing costs O(k³)."""
    usable = 100 < len(diagonal) < 25_000 and _dbdsdc() is not None
    found = usable and (_divided(diagonal, above) or _divided_backwards(diagonal, above))
    if not found:
        return svd(np.diag(diagonal) + np.diag(above, 1))
    U, sigma, V = found
    if polished:
        _polish(sp.diags([diagonal, above], [0, 1]) @ V, U, sigma, V)
    return U, sigma, V
