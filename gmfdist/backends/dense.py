"""M as a dense array that each rank holds whole, and its factorizations by LAPACK, for both engines."""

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
from gmfdist.parallel import SERIAL, assembly
from gmfdist.parallel.rowblock import RowBlock

FULL_ROW = 1 / 20
"""From this share of the columns on, BLAS multiplies a row faster, zeros and all."""
SINGULAR = "a shifted system is singular to working precision"
_PANEL = 64
"""Columns of workspace, with which LAPACK's LDLᴴ runs in blocks."""
_FEW = 3
"""So many vectors are solved faster one by one."""


def _own_gram(local: Any) -> np.ndarray:
    if not sp.issparse(local):
        return own_dense(local, local)
    n = local.shape[1]
    full = np.diff(local.indptr) > FULL_ROW * n
    gram = own_sparse(local[~full], ordered=False).toarray()
    # In slices no larger than the result.
    for rows in np.array_split(np.flatnonzero(full), np.count_nonzero(full) // n + 1) if full.any() else ():
        part = local[rows].toarray()
        gram += own_dense(part, part)
    return gram


def cholesky(matrix: np.ndarray) -> Solve:
    """It overwrites a matrix in Fortran's order."""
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
    """The same; None unless the matrix is definite."""
    lower, failed = la.get_lapack_funcs("potrf", (matrix,))(matrix, lower=1, clean=0, overwrite_a=1)
    return None if failed else 2 * float(np.log(lower.diagonal().real).sum())


def lu(matrix: np.ndarray) -> Solve:
    """As ``cholesky``, for any matrix."""
    factorize, substitute = la.get_lapack_funcs(("getrf", "getrs"), (matrix,))
    factors, pivots, singular = factorize(matrix, overwrite_a=1)
    if singular:
        raise SolverError(SINGULAR)
    return lambda x: substitute(factors, pivots, x.T)[0].T


def bunch_kaufman(matrix: np.ndarray) -> tuple[Solve, int]:
    """The same for a Hermitian one, by LDLᴴ with pivots, and how many eigenvalues are negative."""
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
    whole = np.zeros(M.shape, M.local.dtype)
    whole[M.rows.start : M.rows.stop] = M.local.toarray() if sp.issparse(M.local) else M.local
    return whole


class DenseGram:
    """Every method is collective."""

    def __init__(self, T: RowBlock, formed: bool = False) -> None:
        """TᴴT, unless T is M already ``formed``."""
        self.comm, self.dtype = T.comm, T.local.dtype
        self._fences = assembly.fences(T.comm, T.columns)
        self._gram = T.comm.sum(_own_rows(T) if formed else _own_gram(T.local))
        self.pivoted = False
        self._pivoted: tuple[np.ndarray, np.ndarray, int] | None = None  # on the last rank
        self._eigenbasis: DenseEigenbasis | None = None

    def alone(self) -> DenseGram:
        """For this rank's own use. Not collective."""
        other = copy.copy(self)
        other.comm, other._fences = SERIAL, self._fences[[0, -1]]
        other._eigenbasis = None
        other.unpivot()
        return other

    def eigenbasis(self) -> DenseEigenbasis:
        self._eigenbasis = self._eigenbasis or DenseEigenbasis(self)
        return self._eigenbasis

    def eigenvalues(self) -> np.ndarray:
        """Ascending."""
        return self.comm.once(lambda: la.eigvalsh(self.shifted(0.0), overwrite_a=True, check_finite=False))

    def log_determinant(self, diagonal: np.ndarray, sign: int) -> float | None:
        """As an engine's, of ``sign`` times the sum with ``diagonal``, of which each rank has its part."""
        whole = self.gather(diagonal[None])[0]
        return self.comm.once(lambda: log_determinant(np.multiply(sign, M := self.shifted(whole), out=M)))

    def shifted(self, diagonal: float | np.ndarray) -> np.ndarray:
        """A copy for LAPACK to overwrite. Not collective."""
        matrix = np.conjugate(self._gram).T  # Hermitian, so the same matrix in Fortran's order
        matrix[np.diag_indices(len(matrix))] += diagonal
        return matrix

    def gather(self, x: Block, root: int = 0) -> Block:
        """Whole vectors on one rank."""
        return np.hstack(self.comm.alltoall([x if to == root else x[:, :0] for to in range(self.comm.size)]))

    def through(self, linear: Solve, x: Block, root: int = 0) -> Block:
        """Run ``linear`` on one rank, on whole vectors, and hand each rank its part of the result."""
        whole = self.gather(x, root)
        return self.scatter(linear(whole) if self.comm.rank == root else whole, root)

    def scatter(self, x: Block, root: int = 0) -> Block:
        """Each rank's part of the vectors on one."""
        return np.ascontiguousarray(self.comm.alltoall(np.hsplit(x, self._fences[1:-1]))[root])

    def pivot(self) -> None:
        """Factorize for ``on_range``. The last rank does, and no other waits for it."""
        before, self.pivoted = self.pivoted, True
        if self.comm.rank == self.comm.size - 1 and not before:
            routine = la.get_lapack_funcs("pstrf", dtype=self.dtype)
            self._pivoted = routine(self.shifted(0.0), tol=0.0, lower=1, overwrite_a=1)[:3]

    def unpivot(self) -> None:
        """Free that factor. Not collective."""
        self.pivoted, self._pivoted = False, None

    def on_range(self, rank: int) -> Solve:
        """Solves with the ``rank`` columns that Cholesky's pivots pick, and leaves the other unknowns 0.

        Unlike a shift, that loses nothing to the gap between the null space and the least singular value.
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
        """The negative eigenvalues of TᴴT + diagonal·I, by Bunch and Kaufman's LDLᴴ. As an engine counts."""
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


class DenseEigenbasis:
    """See ``protocols.Eigenbasis``."""

    def __init__(self, gram: DenseGram) -> None:
        self._gram, self._vectors = gram, np.empty(0)
        self.values: np.ndarray = gram.comm.once(self._diagonalize)

    def _diagonalize(self) -> np.ndarray:
        matrix = self._gram.shifted(0.0)
        values, self._vectors = la.eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
        return values

    def coordinates(self, x: Block) -> np.ndarray:
        whole = self._gram.gather(x)
        return self._gram.comm.once(lambda: (whole.conj() @ self._vectors).conj())

    def combinations(self, coordinates: np.ndarray) -> Block:
        first = self._gram.comm.rank == 0
        return self._gram.scatter(coordinates @ self._vectors.T if first else coordinates[:, :0])


class DenseCholesky:
    """Of TᴴT + diagonal·I. See ``protocols.Solver``."""

    stable = True

    def __init__(self, gram: DenseGram, diagonal: float) -> None:
        self._gram = gram
        self._solve: Solve = np.asarray  # except on rank 0
        gram.comm.once(self._factorize, diagonal)

    def _factorize(self, diagonal: float) -> None:
        self._solve = cholesky(self._gram.shifted(diagonal))

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        return self._gram.through(self._solve, x), True

    def close(self) -> None:
        self._solve = np.asarray
