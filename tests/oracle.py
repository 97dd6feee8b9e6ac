"""The dense SVD as an oracle, for matrices conditioned well enough for it."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from tests.launch import needs_petsc

ENGINES = ["scipy", pytest.param("petsc", marks=needs_petsc)]
FUNCTIONS = {"sqrt": np.sqrt, "polar": np.ones_like, "pinv": lambda z: 1 / z, "sinh": np.sinh}


def by_svd(A, f, b, rank_tol=None):
    A = np.asarray(A.toarray() if sp.issparse(A) else A)
    U, sigma, Vh = np.linalg.svd(A.astype(np.result_type(A, float)), full_matrices=False)
    kept = sigma > (max(A.shape) * np.finfo(float).eps if rank_tol is None else rank_tol) * sigma[0]
    return (U[:, kept] * FUNCTIONS.get(f, f)(sigma[kept])) @ (Vh[kept] @ b)


def error(y, exact):
    size = np.abs(exact).max()
    return np.linalg.norm((y - exact) / size) / np.linalg.norm(exact / size)


def with_singular_values(sigma, shape, seed=0, complex_=False):
    rng = np.random.default_rng(seed)
    U, V = (
        np.linalg.qr(rng.standard_normal((n, len(sigma), 2)) @ ([1, 1j] if complex_ else [1, 0]))[0]
        for n in shape
    )
    return (U * sigma) @ V.conj().T


def gaussian(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def quietly(*arguments, **options):
    """``gmfdist.apply``, where not converging is a possible outcome."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        return gmfdist.apply(*arguments, **options)


def assert_right(result, exact, tol=1e-8):
    assert result.converged, result.message
    assert result.y.shape == exact.shape
    assert error(result.y, exact) <= tol
    assert result.error_bound <= tol
