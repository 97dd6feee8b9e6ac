"""Decompositions of matrices exactly as they are stored, from mpmath, and of large ones built from those.

A large matrix is a Kronecker sum or product of a small one with a chain's. The chain's entries are powers of
two and its vectors are sines, so nothing is rounded in building it, and its decomposition is known.
"""

from dataclasses import dataclass

import mpmath
import numpy as np
import scipy.sparse as sp

from tests.accuracy.cases import LONG, extended

DIGITS = 90
"""Entries span up to 40 decades, and a value must be right to 20 digits however small it is."""
ONE = np.ones((1, 1), LONG)
PI = 4 * np.arctan(LONG(1))


def _long(matrix):
    """In extended precision, and with 0 for what is below mpmath's rounding."""

    def real(x):
        head = float(x)
        return LONG(head) + LONG(float(x - head))

    entries = np.array([[real(x.real) + 1j * real(x.imag) for x in row] for row in matrix.tolist()])
    entries[np.abs(entries) < 10.0 ** (10 - DIGITS) * np.abs(entries).max()] = 0
    return entries if entries.imag.any() else entries.real


@dataclass
class Decomposition:
    """(U₁ ⊗ U₂) diag(values) (V₁ ⊗ V₂)ᴴ, with ``values`` as a table. The factors may be thin."""

    U: tuple
    values: np.ndarray
    V: tuple

    @property
    def adjoint(self):
        return Decomposition(self.V, self.values, self.U)

    def coordinates(self, b):
        first, second = self.V
        return first.conj().T @ extended(b).reshape(len(first), len(second)) @ second

    def times(self, weights, b, left):
        """U diag(weights) Vᴴ b, or with V for U."""
        first, second = self.U if left else self.V
        return (first @ (weights * self.coordinates(b)) @ second.T).ravel()

    def diagonal(self, weights):
        """That of V diag(weights) Vᴴ."""
        first, second = (np.abs(factor) ** 2 for factor in self.V)
        return (first @ weights @ second.T).ravel()


@mpmath.workdps(DIGITS)
def singular_values(A):
    U, values, Vh = mpmath.svd(mpmath.matrix(A.tolist()))
    return Decomposition((_long(U), ONE), _long(values), (_long(Vh.H), ONE))


@mpmath.workdps(DIGITS)
def eigenvalues(A):
    """Those of (A + Aᴴ)/2."""
    A = mpmath.matrix(A.tolist())
    values, V = mpmath.eigh((A + A.H) / 2)
    return Decomposition((V := _long(V), ONE), _long(values), (V, ONE))


def _sines(m):
    """The eigenvectors of a chain of m nodes with fixed ends, and their angles."""
    k = np.arange(1, m + 1)
    return np.sin(PI * (np.outer(k, k) % (2 * m + 2)) / (m + 1)) * np.sqrt(LONG(2) / (m + 1)), PI * k / (
        m + 1
    )


def kronecker_sum(K, m, coupling):
    """m copies of a Hermitian K, each tied to the next and the ends to the ground."""
    K = K + K.dtype.type(2 * coupling) * np.eye(len(K), dtype=K.dtype)
    ties = sp.diags([-coupling, -coupling], [-1, 1], (m, m), dtype=K.dtype)
    known, (sines, angles) = eigenvalues(K), _sines(m)
    vectors = known.V[0], sines
    A = sp.kron(K, sp.identity(m, K.dtype)) + sp.kron(sp.identity(len(K), K.dtype), ties)
    return sp.csr_array(A), Decomposition(vectors, known.values - 2 * coupling * np.cos(angles), vectors)


def kronecker_product(A, known, m):
    """A times the mass matrix of a chain, which keeps the null space and the grading of A."""
    mass, (sines, angles) = sp.diags([1, 4, 1], [-1, 0, 1], (m, m), dtype=A.dtype), _sines(m)
    values = known.values * (4 + 2 * np.cos(angles))
    return sp.csr_array(sp.kron(A, mass)), Decomposition((known.U[0], sines), values, (known.V[0], sines))
