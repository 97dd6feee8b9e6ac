"""Direct and iterative solvers from SciPy."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from gmfdist.backends.dense import SINGULAR, bunch_kaufman
from gmfdist.backends.ordering import Ordering
from gmfdist.backends.protocols import PIVOT_THRESHOLD, Block, Kind, Solve
from gmfdist.backends.scipy.elimination import Elimination
from gmfdist.backends.scipy.superlu import panel_size
from gmfdist.errors import SolverError
from gmfdist.parallel.floating import EPS

_LONG_ROW = 10, 100
"""A row is long if it has more than a·√n + b entries, for this (a, b). COLAMD sets such a row aside."""
_REFINABLE = 1e-4
"""Factors without pivoting are kept if a solve leaves at most this share of a random right-hand side."""


def negatives(
    matrix: Any, ordering: Callable[[Any], Ordering], check: Callable[[Solve], bool] | None
) -> int | None:
    """Compute ``protocols.Backend.negatives`` on one process. A sparse matrix is not pivoted."""
    solve: Solve
    try:
        if sp.issparse(matrix):
            factors = Elimination(matrix, ordering(matrix), to_count=True)
            solve, count = factors.solve, factors.negatives()
        else:
            solve, count = bunch_kaufman(np.array(matrix, order="F"))
    except SolverError:
        return None
    return count if count is not None and (check is None or check(solve)) else None


def refinable_lu(matrix: Any, ordering: Ordering, thin: bool) -> Solve | None:
    """Return a function that solves by LU without pivoting, or None if its solves are too rough to refine.

    A Hermitian matrix with a shift off the real axis has no zero pivot. Its factors seldom grow by much, and
    pivoting would multiply their fill.
    """
    try:
        solve = Elimination(matrix, ordering, thin).solve
    except SolverError:
        return None
    x = np.random.default_rng(0).standard_normal((1, matrix.shape[0])).astype(matrix.dtype)
    with np.errstate(all="ignore"):
        return (
            solve if np.linalg.norm(x[0] - matrix @ solve(x)[0]) <= _REFINABLE * np.linalg.norm(x) else None
        )


def sparse_lu(matrix: Any) -> Solve:
    """Factorize a sparse matrix by LU with pivoting, and return a function that solves with it."""
    long = np.diff(matrix.indptr) > _LONG_ROW[0] * np.sqrt(matrix.shape[0]) + _LONG_ROW[1]
    # As a pivot row, a long one would fill in all the rest. Scaled down, it is the last to be picked.
    scales = np.where(long, EPS, 1)
    scaled = sp.csc_matrix(sp.diags(scales) @ matrix)
    try:
        lu = sla.splu(scaled, "COLAMD", PIVOT_THRESHOLD, panel_size=panel_size(scaled))
    except RuntimeError as error:
        raise SolverError(f"the factorization failed (SuperLU: {error})") from None
    return lambda x: lu.solve((x * scales).T).T


class Factorization:
    """A ``protocols.Solver`` made from the solve function of any direct factorization."""

    def __init__(self, solve: Solve, stable: bool) -> None:
        self._solve, self.stable = solve, stable

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        solution = self._solve(x)
        if not np.isfinite(solution).all():
            raise SolverError(SINGULAR)
        return np.ascontiguousarray(solution), True

    def close(self) -> None:
        self._solve = np.asarray


class Iteration:
    """A ``protocols.Solver`` that runs CG on a definite matrix, and GMRES on any other.

    CG has Jacobi's preconditioner if the diagonal is known.
    """

    stable = False

    def __init__(
        self, apply: Callable[[Any], Any], size: int, dtype: np.dtype, kind: Kind, diagonal: np.ndarray | None
    ) -> None:
        self._matrix = sla.LinearOperator((size, size), apply, dtype=dtype)
        self._method = sla.cg if kind == "definite" else sla.gmres
        self._options: dict[str, Any] = {"maxiter": min(20 * size + 200, 20_000)}
        if kind != "definite":
            self._options = {"restart": 200, "maxiter": 50}
        elif diagonal is not None and (diagonal > 0).all():
            self._options["M"] = sla.LinearOperator((size, size), lambda x: x / diagonal, dtype=dtype)

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        with np.errstate(all="ignore"):
            runs = [self._method(self._matrix, row, rtol=rtol, **self._options) for row in x]
        w = np.array([w for w, _ in runs])
        if not np.isfinite(w).all():  # a breakdown; x is as good a direction as any
            return x.copy(), False
        return w, not any(missed for _, missed in runs)

    def close(self) -> None:
        pass
