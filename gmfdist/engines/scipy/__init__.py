"""The embedded engine: SciPy on one process."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from gmfdist.engines.array_bases import ArrayBases
from gmfdist.engines.fill import fill_by_elimination
from gmfdist.engines.protocols import Bases, Block, Fill, Kind, Product, Solve, Solver
from gmfdist.engines.scipy.cholmod import CholmodFactor, binding
from gmfdist.engines.scipy.products import ArrayProduct
from gmfdist.engines.scipy.solvers import DenseFactor, Iteration, SparseFactor, negatives
from gmfdist.parallel import SERIAL
from gmfdist.parallel.rowblock import RowBlock


class ScipyEngine:
    """See ``protocols.Engine``."""

    name = "scipy"
    comm = SERIAL
    multigrid: str | None = None
    customised = counts_inertia = False

    def __init__(self) -> None:
        self.direct: str | None = "cholmod" if binding() else "superlu"

    def product(self, matrix: RowBlock) -> Product:
        return ArrayProduct(matrix.local)

    def dissection(self, matrix: RowBlock) -> np.ndarray | None:
        return None

    def factor(self, matrix: RowBlock, kind: Kind, thin: bool, ordered: bool = False) -> Solver:
        local = matrix.local
        if sp.issparse(local) and local.nnz < 0.2 * matrix.shape[0] ** 2:
            by_cholmod = self.direct == "cholmod" and kind == "definite"
            return CholmodFactor(local) if by_cholmod else SparseFactor(local, kind)
        return DenseFactor(local.toarray() if sp.issparse(local) else local, kind)

    def iterate(self, matrix: RowBlock, kind: Kind, easy: bool) -> Solver:
        local = matrix.local
        diagonal = local.diagonal().real if kind == "definite" else None
        return Iteration(local.__matmul__, matrix.shape[0], local.dtype, kind, diagonal)

    def iterate_on(self, apply: Callable[[Block], Block], part: range, dtype: np.dtype, kind: Kind) -> Solver:
        return Iteration(lambda x: apply(x[None])[0], len(part), dtype, kind, None)

    def negatives(self, matrix: RowBlock, check: Callable[[Solve], bool] | None = None) -> int | None:
        return negatives(matrix.local, check)

    def analyse(self, matrix: RowBlock) -> Fill | None:
        return fill_by_elimination(matrix.local)

    def bases(self, count: int, length: int, dtype: np.dtype) -> Bases:
        return ArrayBases(self.comm, count, length, dtype)
