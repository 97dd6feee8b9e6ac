"""LDLᴴ of a sparse Hermitian matrix in a given order, without pivoting: by SuperLU, and its end by LAPACK.

SuperLU factorizes B = [[M₁₁, 0], [M₂₁, I]], which gives the first columns of L. The Schur complement S is
M₂₂ less their part, and M = B diag(M₁₁⁻¹, S) Bᴴ.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from gmfdist.engines import dense
from gmfdist.engines.assembly import conjugate_transpose
from gmfdist.engines.ordering import Ordering
from gmfdist.engines.protocols import Block, Solve
from gmfdist.errors import SolverError

_THIN_PANEL = 4
"""Columns that SuperLU takes at once, if they are short."""
_AT_ONCE = 8
"""Vectors. With more, SuperLU leaves the cache, and each takes up to twice as long."""
_MOST_GROWTH = 1e4
"""Of |L||D||Lᴴ| over the matrix, for a count to be believed."""


class Elimination:
    """Raises ``SolverError`` at a zero pivot."""

    def __init__(self, matrix: Any, ordering: Ordering, definite: bool, thin: bool = False) -> None:
        order, n, tail = ordering.order, matrix.shape[0], ordering.tail
        self._order, self._head, self._largest = order, n - tail, np.abs(matrix.data).max(initial=0)
        B = sp.csc_matrix(matrix[order][:, order])
        if tail:
            corner, B = B[-tail:, -tail:], sp.hstack([B[:, :-tail], sp.eye(n, tail, tail - n)], "csc")
        panel, symmetric = _THIN_PANEL if thin else None, {"SymmetricMode": True}
        try:  # Relaxed supernodes would pad the factor with zeros, since the order is no postorder.
            self._lu = sla.splu(B, "NATURAL", 0, relax=1, panel_size=panel, options=symmetric)
        except RuntimeError as error:
            raise SolverError(f"the factorization failed (SuperLU: {error})") from None
        if not (self._lu.perm_r == np.arange(n)).all() or not (self._lu.perm_c == np.arange(n)).all():
            raise SolverError("the factorization met a zero pivot")
        self._tail: Solve | None = None
        self._in_tail = 0
        if tail and definite:
            self._tail = dense.cholesky(self._complement(corner))
        elif tail:
            self._tail, self._in_tail = dense.bunch_kaufman(self._complement(corner))

    def _complement(self, corner: Any) -> np.ndarray:
        head, S = self._head, corner.toarray(order="F")
        pivots = self._lu.U.diagonal()[:head].real
        rows = sp.diags(np.sqrt(np.abs(pivots))) @ conjugate_transpose(sp.csr_array(self._lu.L[head:, :head]))
        for combine, these in ((np.subtract, pivots > 0), (np.add, pivots < 0)):
            if these.any():
                combine(S, dense.own_gram(sp.csr_array(rows)[these]).conj().T, out=S)
        return S

    def negatives(self) -> int | None:
        """The negative eigenvalues; None if the factors grew too much to be believed."""
        pivots = self._lu.U.diagonal()[: self._head].real
        count = int(np.sum(pivots <= 0))
        # The backward error is eps·|L||D||Lᴴ|, whose largest entries lie on its diagonal.
        grown = count and (abs(self._lu.L[:, : self._head]).power(2) @ np.abs(pivots)).max()
        return count + self._in_tail if grown < _MOST_GROWTH * self._largest else None

    def solve(self, x: Block) -> Block:
        if len(x) > _AT_ONCE:
            return np.vstack(
                [self.solve(x[first : first + _AT_ONCE]) for first in range(0, len(x), _AT_ONCE)]
            )
        ordered, head = x.take(self._order, axis=1), self._head
        w = self._lu.solve(ordered.T).T
        if self._tail is not None:
            ordered[:, head:] = self._tail(w[:, head:])
            w = self._lu.solve(ordered.T, "H").T
        ordered[:, self._order] = w
        return ordered
