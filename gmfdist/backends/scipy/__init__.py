"""The SciPy backend: SciPy on one process."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from gmfdist.backends.array_bases import ArrayBases
from gmfdist.backends.dense import cholesky, log_determinant, lu
from gmfdist.backends.ordering import Ordering
from gmfdist.backends.protocols import Bases, Block, Fill, Kind, Product, Solve, Solver
from gmfdist.backends.scipy.cholmod import binding, cholmod
from gmfdist.backends.scipy.elimination import Determinant, Elimination
from gmfdist.backends.scipy.products import ArrayProduct
from gmfdist.backends.scipy.solvers import Factorization, Iteration, negatives, refinable_lu, sparse_lu
from gmfdist.errors import SolverError
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.partition import Partitioner
from gmfdist.parallel.rowblock import RowBlock

_FULL = 0.2
"""A sparse matrix that stores at least this fraction of its entries is factorized as a dense one."""


def _if_full(local: Any) -> np.ndarray | None:
    """Return a dense copy for LAPACK to overwrite, or None if the matrix is too sparse for that."""
    if not sp.issparse(local):
        return np.array(local, order="F")
    return local.toarray(order="F") if local.nnz >= _FULL * local.shape[0] ** 2 else None


class ScipyBackend:
    """The ``protocols.Backend`` that runs on SciPy, in one process."""

    name = "scipy"
    comm = SERIAL
    multigrid: str | None = None
    partitioner: Partitioner | None = None
    customised = counts_inertia = False

    def __init__(self) -> None:
        self.direct: str | None = "cholmod" if binding() else "superlu"
        self.direct_alone: str | None = self.direct
        self._orderings: dict[tuple[int, int], Ordering] = {}

    def _ordering(self, matrix: Any) -> Ordering:
        """Return the order of elimination that all shifts of this matrix share.

        A pattern is recognized by its size and its number of entries. To mistake one for another would only
        cost time.
        """
        if (key := (matrix.shape[0], matrix.nnz)) not in self._orderings:
            self._orderings[key] = Ordering(matrix)
        return self._orderings[key]

    def on(self, comm: Comm) -> ScipyBackend:
        other = ScipyBackend()
        other._orderings = {key: copy.copy(ordering) for key, ordering in self._orderings.items()}
        return other

    def product(self, matrix: RowBlock) -> Product:
        return ArrayProduct(matrix.local)

    def dissection(self, matrix: RowBlock) -> np.ndarray | None:
        return None

    def factor(self, matrix: RowBlock, kind: Kind, thin: bool, ordered: bool = False) -> Solver:
        local, definite, in_blocks = matrix.local, kind == "definite", False
        if (array := _if_full(local)) is not None:
            solve = cholesky(array) if definite else lu(array)
        elif definite and self.direct == "cholmod":
            solve = cholmod(local)
        elif definite or kind == "quasidefinite":
            ordering = self._ordering(local)
            solve, in_blocks = Elimination(local, ordering, thin).solve, bool(ordering.tail)
        else:
            solve = (kind == "general" and refinable_lu(local, self._ordering(local), thin)) or sparse_lu(
                local
            )
        return Factorization(solve, stable=definite and not in_blocks)

    def iterate(self, matrix: RowBlock, kind: Kind, easy: bool) -> Solver:
        local = matrix.local
        diagonal = local.diagonal().real if kind == "definite" else None
        return Iteration(local.__matmul__, matrix.shape[0], local.dtype, kind, diagonal)

    def iterate_on(self, apply: Callable[[Block], Block], part: range, dtype: np.dtype, kind: Kind) -> Solver:
        return Iteration(lambda x: apply(x[None])[0], len(part), dtype, kind, None)

    def negatives(self, matrix: RowBlock, check: Callable[[Solve], bool] | None = None) -> int | None:
        return negatives(matrix.local, self._ordering, check)

    def log_determinant(self, matrix: RowBlock) -> float | None:
        if (array := _if_full(matrix.local)) is not None:
            return log_determinant(array)
        try:
            return Determinant(matrix.local, self._ordering(matrix.local)).logarithm()
        except SolverError:
            return None

    def leading(self, apply: Callable[[Block], Block], start: Block, count: int, restarts: int) -> Block:
        M = sla.LinearOperator((start.shape[1],) * 2, lambda x: apply(x.reshape(1, -1))[0], dtype=start.dtype)
        try:
            return sla.eigsh(M, count, which="LA", v0=start[0], maxiter=restarts)[1].T
        except sla.ArpackNoConvergence as some:
            return some.eigenvectors.T
        except sla.ArpackError:
            return start[:0]

    def analyse(self, matrix: RowBlock) -> Fill | None:
        return self._ordering(matrix.local).fill(matrix.local)

    def bases(self, count: int, length: int, dtype: np.dtype) -> Bases:
        return ArrayBases(self.comm, count, length, dtype)
