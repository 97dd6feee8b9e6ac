"""LU of a sparse Hermitian matrix in a given order, without pivoting: by SuperLU, and its end by LAPACK.

    M = [[L₁₁, 0], [L₂₁, I]] [[U₁₁, U₁₂], [0, S]]

SuperLU gives L₂₁ and U₁₂ as the factors of matrices with a zero block, which spares it the work on S. Both
are needed: rounding keeps U₁₂ from being a multiple of L₂₁ᴴ, and taking it for one would magnify the error.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from gmfdist.backends import dense
from gmfdist.backends.ordering import Ordering
from gmfdist.backends.protocols import Block, Solve
from gmfdist.backends.scipy.superlu import panel_size
from gmfdist.errors import SolverError

_THIN_PANEL = 4
"""The number of columns that SuperLU takes at once, if the factor's columns are short."""
_AT_ONCE = 8
"""The most vectors in one solve. With more, SuperLU leaves the cache, and each takes up to twice as long."""
_SLICE = 256
"""The columns that are handled at once in forming S. They are enough for BLAS to run at full speed."""
_MOST_GROWTH = 1e4
"""An inertia count needs a check unless |L||U| is less than this many times the matrix's largest entry."""
_CONTRACTION, _REVEALED = 0.5, 1e-10
"""In that check, each step of refinement must gain the first factor, until the error is below the second.

The second is about the probability that the random error has less than that along a direction that fails.
"""


def _unpivoted(matrix: Any, thin: bool, ordered: bool = True) -> Any:
    """Return SuperLU's factors without pivoting. Unless ``ordered``, SuperLU orders by minimum degree."""
    panel = panel_size(matrix, _THIN_PANEL) if thin else panel_size(matrix)
    order, symmetric = "NATURAL" if ordered else "MMD_AT_PLUS_A", {"SymmetricMode": True}
    try:  # Relaxed supernodes would pad the factor with zeros, since the order is no postorder.
        lu = sla.splu(sp.csc_matrix(matrix), order, 0, relax=1, panel_size=panel, options=symmetric)
    except RuntimeError as error:
        raise SolverError(f"the factorization failed (SuperLU: {error})") from None
    if not (lu.perm_r == (np.arange(matrix.shape[0]) if ordered else lu.perm_c)).all():
        raise SolverError("the factorization met a zero pivot")
    return lu


def _complement(corner: Any, left: Any, right: Any) -> np.ndarray:
    """Return the Schur complement corner − left · right, as a dense array in Fortran order."""
    full, left = np.diff(right.indptr) > dense.FULL_ROW * corner.shape[0], sp.csc_array(left)
    S, thin_left, thin_right = corner.toarray(order="F"), left[:, ~full], sp.csc_array(right[~full])
    for first in range(0, len(S), _SLICE):
        S[:, first : first + _SLICE] -= (thin_left @ thin_right[:, first : first + _SLICE]).toarray()
    multiply = la.get_blas_funcs("gemm", (S,))
    for first in range(0, np.count_nonzero(full), _SLICE):
        some = np.flatnonzero(full)[first : first + _SLICE]
        S = multiply(-1, left[:, some].toarray(), right[some].toarray(), 1, S, overwrite_c=1)
    return S


class Elimination:
    """The LU factors of a sparse Hermitian matrix.

    A zero pivot raises ``SolverError``. ``negatives`` is valid only if the factors were made with
    ``to_count``.
    """

    def __init__(self, matrix: Any, ordering: Ordering, thin: bool = False, to_count: bool = False) -> None:
        order, n, tail = ordering.order, matrix.shape[0], ordering.tail
        self._order = np.arange(n) if order is None else order
        self._matrix = matrix if to_count else None
        self._head = head = n - tail
        self._tail: Solve | None = None
        self._in_tail = 0
        self._of_factors = self._order  # the order of the rows of L, which SuperLU may choose by itself
        if order is None:
            self._lu = _unpivoted(matrix, thin, ordered=False)
            self._of_factors = ordering.order = np.argsort(self._lu.perm_c)
            return
        M = sp.csc_matrix(matrix[order][:, order])
        self._lu = _unpivoted(sp.hstack([M[:, :head], sp.eye(n, tail, -head)]) if tail else M, thin)
        if tail:
            L, self._above = self._lu.L[:, :head], sp.csr_array(M[:head, head:])
            U = _unpivoted(sp.bmat([[L[:head], self._above], [None, sp.eye(tail)]]), thin).U
            L, U = L[head:], sp.csr_array(U[:head, head:])
            S = _complement(M[head:, head:], L, U)
            if to_count:  # Its Hermitian part belongs to a Hermitian matrix as near to M as L U is.
                S /= 2
                S += S.conj().T
                self._count(S)
            else:
                self._tail = dense.lu(S)

    def _count(self, S: np.ndarray) -> None:
        self._tail, self._in_tail = dense.bunch_kaufman(S)

    def negatives(self) -> int | None:
        """Return the number of negative eigenvalues, or None if the factors are too inaccurate to tell."""
        assert self._matrix is not None
        pivots = self._lu.U.diagonal()[: self._head].real
        count = int(np.sum(pivots <= 0)) + self._in_tail
        # The backward error is eps·|L||U|, whose largest entries lie on its diagonal.
        grown = count and (abs(self._lu.L[:, : self._head]).power(2) @ np.abs(pivots)).max()
        small = grown < _MOST_GROWTH * np.abs(self._matrix.data).max(initial=0)
        return count if small or self._has_same_inertia(self._matrix, pivots) else None

    @np.errstate(all="ignore")
    def _has_same_inertia(self, matrix: Any, pivots: np.ndarray) -> bool:
        """Return whether iterative refinement with L D Lᴴ converges, from a random error.

        If it does, no matrix between L D Lᴴ and the given one is singular, so they have the same inertia
        however much the factors grew. That argument needs a Hermitian product, which the computed L U is not.
        """
        lower, head = _unpivoted(self._lu.L, thin=True), self._head
        error, size = np.random.default_rng(0).standard_normal(matrix.shape[0]).astype(matrix.dtype), np.inf
        while size > _REVEALED:
            w = lower.solve((matrix @ error)[self._of_factors])
            w[:head] /= pivots
            if self._tail is not None:
                w[head:] = self._tail(w[None, head:])[0]
            error[self._of_factors] -= lower.solve(w, "H")
            previous, size = size, float(np.linalg.norm(error))
            if not size < _CONTRACTION * previous:
                return False
        return True

    def solve(self, x: Block) -> Block:
        """Return the solutions for the right-hand sides x.

        With a dense last block this uses block elimination, whose error is as small but whose residual is
        larger.
        """
        if len(x) > _AT_ONCE:
            return np.vstack([self.solve(x[i : i + _AT_ONCE]) for i in range(0, len(x), _AT_ONCE)])
        ordered, head = x.take(self._order, axis=1), self._head
        w = self._lu.solve(ordered.T).T
        if self._tail is not None:
            end = self._tail(w[:, head:])
            ordered[:, :head] -= (self._above @ end.T).T
            w = self._lu.solve(ordered.T).T
            w[:, head:] = end
        return w.take(self._places, axis=1)

    @cached_property
    def _places(self) -> np.ndarray:
        """The inverse of the order. To gather by it takes half as long as to scatter by the order."""
        places = np.empty_like(self._order)
        places[self._order] = np.arange(len(places))
        return places


class Determinant(Elimination):
    """An elimination that gives only the log-determinant, and cannot solve."""

    def __init__(self, matrix: Any, ordering: Ordering) -> None:
        self._of_tail: float | None = 0.0
        super().__init__(matrix, ordering, to_count=True)

    def _count(self, S: np.ndarray) -> None:
        self._of_tail = dense.log_determinant(S)

    def logarithm(self) -> float | None:
        """Return the log-determinant, or None unless the matrix is positive definite."""
        pivots = self._lu.U.diagonal()[: self._head].real
        definite = self._of_tail is not None and (pivots > 0).all()
        return float(np.log(pivots).sum() + self._of_tail) if definite else None
