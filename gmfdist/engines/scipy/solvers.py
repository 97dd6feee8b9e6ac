"""Direct and iterative solvers from SciPy."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from gmfdist.engines.protocols import Block, Kind, Solve
from gmfdist.errors import SolverError
from gmfdist.parallel.floating import EPS

_SLOW_DEGREES = 2e8
"""The sum of the squared lengths of long rows from which minimum degree spends tenths of a second on them."""


def _checked(solution: np.ndarray) -> tuple[Block, bool]:
    if not np.isfinite(solution).all():
        raise SolverError("a shifted system is singular to working precision")
    return np.ascontiguousarray(solution), True


def _long_rows(matrix: Any) -> np.ndarray:
    return np.diff(matrix.indptr) > 10 * np.sqrt(matrix.shape[0]) + 100


def _superlu(matrix: Any, kind: Kind) -> Any:
    # Minimum degree gives the least fill, but takes quadratic time over a long row; COLAMD sets those aside.
    long_rows = np.sum(np.diff(matrix.indptr)[_long_rows(matrix)] ** 2.0) > _SLOW_DEGREES
    pivots = kind in ("indefinite", "general")
    return sla.splu(
        sp.csc_matrix(matrix),
        permc_spec="COLAMD" if pivots or long_rows else "MMD_AT_PLUS_A",
        diag_pivot_thresh=0.1 if pivots else 0.0,
        options={"SymmetricMode": not pivots},
    )


def negatives(matrix: Any, check: Callable[[Solve], bool] | None = None) -> int | None:
    """The negative pivots of LDLᴴ without pivoting; None if the factors grew too much to be believed."""
    if not sp.issparse(matrix):
        if check is None:
            return int(np.sum(la.eigvalsh(matrix, check_finite=False) < 0))
        values, V = la.eigh(matrix, check_finite=False)
        sound = values.all() and check(lambda x: (x.conj() @ V).conj() / values @ V.T)
        return int(np.sum(values < 0)) if sound else None
    try:
        lu = _superlu(matrix, "definite")
    except RuntimeError:
        return None
    U = lu.U
    count = int(np.sum(U.diagonal().real <= 0))
    # The backward error is eps·|L||U|, whose largest entries lie on its diagonal.
    growth = abs(lu.L.T).multiply(abs(U)).sum(axis=0).max() / abs(matrix).max() if count else 1
    sound = np.array_equal(lu.perm_r, lu.perm_c) and growth < 1e4
    return count if sound and (check is None or check(lambda x: lu.solve(x.T).T)) else None


class SparseFactor:
    def __init__(self, matrix: Any, kind: Kind) -> None:
        self.stable, self._scales = kind == "definite", None
        if kind in ("indefinite", "general") and (long := _long_rows(matrix)).any():
            # As a pivot row, a long one would fill in all the rest. Scaled down, it is the last to be picked.
            self._scales = np.where(long, EPS, 1)
            matrix = sp.csr_array(sp.diags(self._scales) @ matrix)
        try:
            self._lu = _superlu(matrix, kind)
        except RuntimeError as error:
            raise SolverError(f"the factorization failed (SuperLU: {error})") from None

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        return _checked(self._lu.solve((x if self._scales is None else x * self._scales).T).T)

    def close(self) -> None:
        self._lu = None


class DenseFactor:
    def __init__(self, matrix: np.ndarray, kind: Kind) -> None:
        self.stable = kind == "definite"
        factor, self._solve = (
            (la.cho_factor, la.cho_solve) if kind == "definite" else (la.lu_factor, la.lu_solve)
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", la.LinAlgWarning)  # a zero pivot shows in the first solve
                self._factor = factor(matrix, check_finite=False)
        except la.LinAlgError as error:
            raise SolverError(f"the factorization failed ({error})") from None

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        return _checked(self._solve(self._factor, x.T, check_finite=False).T)

    def close(self) -> None:
        self._factor = None


class Iteration:
    """CG, with Jacobi's preconditioner if the diagonal is known; GMRES for other than definite matrices."""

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
