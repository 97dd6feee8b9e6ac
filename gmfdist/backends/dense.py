"""M as a dense array that each rank holds whole, and its factorizations by LAPACK, for both backends."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist.backends.gram import own_dense, own_sparse
from gmfdist.backends.protocols import Block, Solve
from gmfdist.errors import SolverError
from gmfdist.parallel import SERIAL
from gmfdist.parallel.columns import fences
from gmfdist.parallel.rowblock import RowBlock

FULL_ROW = 1 / 20
"""A row with entries in more than this fraction of the columns is multiplied faster as a dense one."""
SINGULAR = "a shifted system is singular to working precision"
_PANEL = 64
"""The columns of workspace that LAPACK's LDLᴴ is given, so that it runs in blocks."""
_INVERSE_STEPS = 3
"""So many steps of inverse iteration give the order of magnitude of the least eigenvalue."""
_FEW = 3
"""Up to this many right-hand sides are solved faster one by one than as a block."""


def _own_gram(local: Any) -> np.ndarray:
    """Return the dense Gram matrix of this rank's rows."""
    if not sp.issparse(local):
        return own_dense(local, local)
    n = local.shape[1]
    full = np.diff(local.indptr) > FULL_ROW * n
    gram = own_sparse(local[~full], ordered=False).toarray()
    # The full rows are made dense in slices that are no larger than the result.
    for rows in np.array_split(np.flatnonzero(full), np.count_nonzero(full) // n + 1) if full.any() else ():
        part = local[rows].toarray()
        gram += own_dense(part, part)
    return gram


def cholesky(matrix: np.ndarray) -> Solve:
    """Factorize a positive definite matrix, and return a function that solves with it.

    A matrix in Fortran order is overwritten.
    """
    lower, failed = la.get_lapack_funcs("potrf", (matrix,))(matrix, lower=1, clean=0, overwrite_a=1)
    if failed:
        raise SolverError(SINGULAR)

    def solve(x: Block) -> Block:
        if len(x) > _FEW:
            return la.cho_solve((lower, True), x.T, check_finite=False).T
        substitute = partial(la.get_blas_funcs("trsv", dtype=x.dtype), lower, lower=1)
        return np.array([substitute(substitute(row), trans=2) for row in x])

    return solve


def log_determinant(matrix: np.ndarray) -> float | None:
    """Return the log-determinant of a Hermitian matrix, or None unless it is positive definite.

    A matrix in Fortran order is overwritten.
    """
    lower, failed = la.get_lapack_funcs("potrf", (matrix,))(matrix, lower=1, clean=0, overwrite_a=1)
    return None if failed else 2 * float(np.log(lower.diagonal().real).sum())


def lu(matrix: np.ndarray) -> Solve:
    """Factorize any square matrix by LU, and return a function that solves with it.

    A matrix in Fortran order is overwritten.
    """
    factorize, substitute = la.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, singular = factorize(matrix, overwrite_a=1)
    if singular:
        raise SolverError(SINGULAR)
    return lambda x: substitute(factors, pivots, x.T)[0].T


def bunch_kaufman(matrix: np.ndarray) -> tuple[Solve, int]:
    """Factorize a Hermitian matrix by LDLᴴ with pivoting, overwriting it if it is in Fortran order.

    Return a function that solves with it, and the number of its negative eigenvalues.
    """
    kind, routine = (
        "he" if matrix.dtype.kind == "c" else "sy",
        partial(la.get_lapack_funcs, dtype=matrix.dtype),
    )
    # Before SciPy 1.15 these factors cannot be solved with, and LU's stand in.
    stand_in = None if hasattr(la.lapack, "dsytrs") else lu(matrix.copy(order="F"))
    ldl, pivots, singular = routine(f"{kind}trf")(matrix, lower=1, lwork=_PANEL * len(matrix), overwrite_a=1)
    if singular:
        raise SolverError(SINGULAR)

    def solve(x: Block) -> Block:
        return routine(f"{kind}trs")(ldl, pivots, x.T, lower=1)[0].T

    # A 2×2 pivot has an eigenvalue of each sign.
    return stand_in or solve, int(np.sum(ldl.diagonal().real[pivots > 0] < 0) + np.sum(pivots < 0) // 2)


def _own_rows(M: RowBlock) -> np.ndarray:
    """Return a dense array of M's shape that holds this rank's rows, and zeros elsewhere."""
    whole = np.zeros(M.shape, M.local.dtype)
    whole[M.rows.start : M.rows.stop] = M.local.toarray() if sp.issparse(M.local) else M.local
    return whole


class DenseGram:
    """The operator M as a dense array that each rank holds whole.

    Methods are collective unless they say otherwise.
    """

    def __init__(self, T: RowBlock, formed: bool = False) -> None:
        """Form M = TᴴT. If ``formed`` is set, T is M already and is only gathered."""
        self.comm, self.dtype = T.comm, T.local.dtype
        self._fences = fences(T.comm, T.columns)
        self._gram = T.comm.sum(_own_rows(T) if formed else _own_gram(T.local))
        self.pivoted = False
        self._pivoted: tuple[np.ndarray, np.ndarray, int] | None = None  # on the last rank

    def alone(self) -> DenseGram:
        """Return a serial version for this rank's own use, which shares the array. Not collective."""
        other = copy.copy(self)
        other.comm, other._fences = SERIAL, self._fences[[0, -1]]
        other.unpivot()
        return other

    def eigenvalues(self) -> np.ndarray:
        """Return the eigenvalues of M in ascending order."""
        return self.comm.once(lambda: la.eigvalsh(self.shifted(0.0), overwrite_a=True, check_finite=False))

    def least_eigenvalue(self) -> float:
        """Return about the least eigenvalue of M by inverse iteration, or 0 if M does not seem definite."""

        def estimate() -> float:
            try:
                solve = cholesky(self.shifted(0.0))
            except SolverError:
                return 0.0
            x = np.random.default_rng(0).standard_normal((1, len(self._gram))).astype(self.dtype)
            for _ in range(_INVERSE_STEPS):
                x = solve(x / np.linalg.norm(x))
            return 1 / float(np.linalg.norm(x))

        return self.comm.once(estimate)

    def log_determinant(self, diagonal: np.ndarray, sign: int) -> float | None:
        """Return log det(sign · (M + diag(diagonal))), or None unless that matrix is positive definite.

        Each rank passes its own part of ``diagonal``.
        """
        whole = self.gather(diagonal[None])[0]
        return self.comm.once(lambda: log_determinant(np.multiply(sign, M := self.shifted(whole), out=M)))

    def shifted(self, diagonal: float | np.ndarray) -> np.ndarray:
        """Return M plus a diagonal, as a new array that LAPACK may overwrite. Not collective."""
        matrix = np.conjugate(self._gram).T  # Hermitian, so the same matrix in Fortran's order
        matrix[np.diag_indices(len(matrix))] += diagonal
        return matrix

    def gather(self, x: Block, root: int = 0) -> Block:
        """Return the whole vectors of x on rank ``root``, and vectors of length 0 on the others."""
        return np.hstack(self.comm.alltoall([x if to == root else x[:, :0] for to in range(self.comm.size)]))

    def through(self, linear: Solve, x: Block, root: int = 0) -> Block:
        """Run ``linear`` on one rank, on whole vectors, and hand each rank its part of the result."""
        whole = self.gather(x, root)
        return self.scatter(linear(whole) if self.comm.rank == root else whole, root)

    def scatter(self, x: Block, root: int = 0) -> Block:
        """Return this rank's part of the whole vectors that rank ``root`` holds."""
        return np.ascontiguousarray(self.comm.alltoall(np.hsplit(x, self._fences[1:-1]))[root])

    def pivot(self) -> None:
        """Compute the pivoted Cholesky factor for ``on_range``, on the last rank. No other rank waits."""
        before, self.pivoted = self.pivoted, True
        if self.comm.rank == self.comm.size - 1 and not before:
            routine = la.get_lapack_funcs("pstrf", dtype=self.dtype)
            self._pivoted = routine(self.shifted(0.0), tol=0.0, lower=1, overwrite_a=1)[:3]

    def unpivot(self) -> None:
        """Free the pivoted Cholesky factor. Not collective."""
        self.pivoted, self._pivoted = False, None

    def on_range(self, rank: int) -> Solve:
        """Return a function that solves with the ``rank`` columns of M that pivoted Cholesky picks.

        It leaves the other unknowns 0. Unlike a shift, this loses nothing to the gap between the null space
        and the least singular value.
        """
        self.pivot()
        lower, pivots, reached = self._pivoted or (np.empty((0, 0)), np.empty(0, int), 0)
        self.unpivot()
        if self.comm.max(reached) < rank:
            raise SolverError(SINGULAR)
        lower, picked = np.asfortranarray(lower[:rank, :rank]), pivots[:rank] - 1

        def solve(x: Block) -> Block:
            w = np.zeros_like(x)
            w[:, picked] = la.cho_solve((lower, True), x.take(picked, axis=1).T, check_finite=False).T
            return w

        return partial(self.through, solve, root=self.comm.size - 1)

    def negatives(self, diagonal: float, check: Callable[[Solve], bool] | None) -> int | None:
        """Count the negative eigenvalues of M + diagonal·I, by Bunch and Kaufman's LDLᴴ.

        ``check`` and the result are as in ``protocols.Backend.negatives``.
        """
        solves: list[Solve] = []

        def count() -> int | None:
            try:
                solve, found = bunch_kaufman(self.shifted(diagonal))
            except SolverError:
                return None
            solves.append(solve)
            return found

        found, inverse = self.comm.once(count), partial(self.through, lambda x: solves[0](x))
        return found if found is not None and (check is None or check(inverse)) else None


class DenseCholesky:
    """A ``protocols.Solver`` for M + diagonal·I, by a dense Cholesky factorization on rank 0."""

    stable = True

    def __init__(self, gram: DenseGram, diagonal: float) -> None:
        self._gram = gram
        self._solve: Solve = np.asarray  # A placeholder, which only rank 0 replaces.
        gram.comm.once(self._factorize, diagonal)

    def _factorize(self, diagonal: float) -> None:
        self._solve = cholesky(self._gram.shifted(diagonal))

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        return self._gram.through(self._solve, x), True

    def close(self) -> None:
        self._solve = np.asarray
