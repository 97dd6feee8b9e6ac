"""Hermitian matrices, and a dense eigendecomposition as their oracle."""

import numpy as np
import scipy.sparse as sp

from tests.accuracy.hermitian import Diagonalized, Mesh


def by_eigh(A, f, b, zero=1e-13):
    """Eigenvalues within ``zero`` of 0, relatively, are taken to be 0."""
    values, V = np.linalg.eigh(A.toarray() if sp.issparse(A) else A)
    values[np.abs(values) <= zero * np.abs(values).max()] = 0
    return (V * f(values)) @ (V.conj().T @ b)


def with_eigenvalues(values, complex_=False):
    """Dense, and Hermitian only to rounding."""
    parts = np.random.default_rng(0).standard_normal((2, len(values), len(values)))
    V = np.linalg.qr(parts[0] + 1j * parts[1] if complex_ else parts[0])[0]
    return (V * values) @ V.conj().T


def banded(values, complex_=False):
    """Exact, and far from diagonally dominant. The values are rounded to where that is possible."""
    values = np.round(np.asarray(values) * 2.0**44) / 2.0**44
    return Diagonalized(np.random.default_rng(0), values, complex_, sparse=True)


def mesh(*sizes, free=False):
    return Mesh(sizes, free, np.ones(np.prod(sizes)))


def exactly(known, f, b):
    with np.errstate(all="ignore"):
        y = known.through(f, b.astype(np.longdouble))
    return y.astype(complex if np.iscomplexobj(y) else float)


def plan(result):
    return " ".join(result.plan)
