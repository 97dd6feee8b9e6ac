"""A model of time and memory. Only its ratios matter, and it reads no clock, so that runs repeat exactly.

The constants are seconds on one core, fitted to the gradients of grids in benchmarks/.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
import scipy.sparse as sp

from gmfdist.engines import assembly
from gmfdist.engines.fill import dense_fill, fill_by_separators
from gmfdist.engines.matrix import Matrix
from gmfdist.engines.protocols import Fill
from gmfdist.engines.shifts import gram_fills_in
from gmfdist.poles.families import rate, with_infinity, zolotarev

ENTRY = 1.8e-9  # one entry of a sparse product
SWEEP = 0.7e-9  # one entry of a dense one, or of a vector operation
CALL = 6e-5  # the interpreter's share of a step
# A factorization (a row, an entry, a flop) and a solve (a row, an entry).
_DIRECT = {
    "cholmod": (1.5e-6, 7e-8, 8e-11, 1e-8, 4e-9),
    "superlu": (1.5e-6, 1.2e-7, 3e-10, 4e-8, 6e-9),
    "mumps": (2.5e-6, 1e-7, 8e-11, 1.2e-6, 8e-9),
    "dense": (0, 2e-8, 6e-11, 0, 2e-9),
}
_SLOWEST = (3e-6, 3e-7, 2e-9, 4e-8, 6e-9)


@dataclass(frozen=True)
class SolverCost:
    iterative: bool
    set_up: float
    solve: float
    memory: float
    """Bytes a rank, for each pole."""


@dataclass(frozen=True)
class RationalCost:
    poles: int
    infinite: bool
    """Whether ∞ joins the finite poles."""
    seconds: float


class Costs:
    """For one matrix. The first use of a property may be collective."""

    def __init__(self, T: Matrix, budget: int) -> None:
        self.T = T
        ranks = T.comm.size
        self.m, self.n = (math.ceil(size / ranks) for size in T.shape)
        self._complex = T.dtype.kind == "c"
        self.entries = (T.nonzeros or 20 * max(T.shape)) / ranks
        copies = 2 if T.dense else 4 if ranks == 1 else 7  # PETSc shares the arrays only on one rank
        stored = 0 if T.nonzeros is None else copies * self.entries * (T.dtype.itemsize + 4)
        self.room = max(budget - stored - 8 * (self.m + self.n) * T.dtype.itemsize, 0)
        """Bytes a rank for bases and factorizations: the budget less A, its copies and work vectors."""
        self._analysed: Fill | None = None
        self.analysed = False

    @property
    def at_once(self) -> int:
        """Vectors to a block: enough for block solves, while their bases are a small part of the memory."""
        size = self.T.dtype.itemsize
        return max(
            1, int(min(32, max(8, 2e7 / (size * self.n)), self.room / (75 * size * (self.m + self.n))))
        )

    @cached_property
    def product(self) -> float:
        """With T and then Tᴴ."""
        entry = 2 * SWEEP if self.T.dense else (3 if self.T.engine.name == "petsc" else 4.5) * ENTRY
        return self.entries * entry * (3 if self._complex else 1)

    def polynomial(self, steps: float, count: int, stored: int) -> float:
        """``steps`` Lanczos steps on ``count`` vectors, if ``stored`` steps fit in memory."""
        step = (self.product / 2.4 if self.T.gram_is_cheap else self.product) + 4 * SWEEP * self.n
        passes = 2 * step if steps > stored else step + 6 * SWEEP * self.n
        return steps * (count * passes + CALL) + count * 3e-7 * steps**2

    def _in_units_of_fill(self) -> tuple[int, float]:
        return (sum(self.T.shape) if gram_fills_in(self.T) else self.T.shape[1]), (4 if self._complex else 1)

    @property
    def _gram_fits(self) -> bool:
        """Whether there is room even to form the matrix that would be factorized."""
        T = self.T
        entries = 2 * self.entries if gram_fills_in(T) else min(T.gram_work, T.shape[1] ** 2) / T.comm.size
        return 24 * entries <= self.room

    def fits(self, solver: SolverCost) -> bool:
        return solver.memory <= 0.8 * self.room

    @cached_property
    def _rough_fill(self) -> Fill:
        T = self.T
        if T.dense or T.shape[1] <= 500 or gram_fills_in(T) or not self._gram_fits:
            return dense_fill(T.shape[1])
        return fill_by_separators(T.gram_block)

    @property
    def fill(self) -> Fill:
        return self._analysed or self._rough_fill

    @property
    def mesh_like(self) -> bool:
        """Whether the separators are as small as a 3-D mesh's, so that the rough prediction holds."""
        return not self.T.explicit or self._rough_fill.entries <= 15 * self.T.shape[1] ** (4 / 3)

    @property
    def lattice_like(self) -> bool:
        """Whether they are as small as a regular 2-D grid's, and the fill large enough to matter."""
        n = self.T.shape[1]
        return self.T.explicit and n > 10_000 and 20 < self._rough_fill.entries / n < 2.5 * math.log2(n)

    @property
    def analysis(self) -> float:
        """What ``analyse`` would take."""
        return 3e-6 * (self.m + self.n) + 4e-7 * self.entries

    def analyse(self) -> None:
        """Replace the rough prediction of fill by the engine's."""
        T = self.T
        if not self.analysed and T.explicit and not T.dense and T.shape[1] > 500 and self._gram_fits:
            matrix = T.bipartite_block if gram_fills_in(T) else T.gram_block
            self._analysed = T.engine.analyse(assembly.shifted(matrix, 1.0))
        self.analysed = True

    def direct(self) -> SolverCost | None:
        T, ranks = self.T, self.T.comm.size
        if not T.explicit or T.engine.direct is None:
            return None
        size, growth = self._in_units_of_fill()
        library = T.engine.direct
        if library == "cholmod" and gram_fills_in(T):
            library = "mumps"
        dense = library == "superlu" and (T.dense or T.shape[1] <= 500)
        row, entry, flop, solve_row, solve_entry = _DIRECT.get("dense" if dense else library, _SLOWEST)
        entries, flops = growth * self.fill.entries, growth**1.5 * self.fill.flops
        return SolverCost(
            False,
            1e-3 + row * size + (entry * entries + flop * flops) / ranks,
            CALL + solve_row * size + solve_entry * entries / ranks,
            (28 if library == "superlu" else 18) * entries / ranks + 150 * size / ranks,
        )

    @cached_property
    def laplacian_like(self) -> bool:
        """Whether TᴴT is a diagonally dominant M-matrix, on which algebraic multigrid can be relied."""
        T = self.T
        if T.engine.multigrid is None or not T.gram_is_cheap or self._complex or not self._gram_fits:
            return False
        local = T.gram_block.local
        diagonal = sp.csr_array(local).diagonal(T.columns.start) if local.shape[0] else np.empty(0)
        signs = np.count_nonzero(local.data > 0) == np.count_nonzero(diagonal)
        return not T.comm.max(not (signs and (local.sum(axis=1) >= -1e-12 * diagonal).all()))

    def iterative(self) -> SolverCost:
        T = self.T
        assembled = T.explicit and not gram_fills_in(T)
        entries = min(T.gram_work, T.shape[1] ** 2) / T.comm.size if assembled else 0
        return SolverCost(True, 2e-3 + 2e-7 * entries, 1e-3 + 1e-7 * entries, 50 * entries + 50 * self.n)

    def rational(self, solver: SolverCost, kappa: float, tol: float, count: int) -> RationalCost | None:
        """With the best number of cyclic poles that fits; None if not even one does."""
        most = min(6 if solver.set_up > 0.05 and count == 1 else 16, 0.8 * self.room / solver.memory)
        solve = solver.solve * (1 if count < 4 or solver.iterative else 0.55)
        plans = []
        for number, infinite in product((1, 2, 3, 4, 5, 6, 8, 12, 16), (True, False)):
            if number <= most:
                steps = min(
                    math.log(1 / tol) / _gain(number, infinite, float(f"{kappa:.1e}")) + 2, self.T.shape[1]
                )
                each = solve * number / (number + infinite) + self.product / 2 + 3 * CALL
                each += SWEEP * self.n * (15 + 3 * steps) + 2e-8 * steps**2
                plans.append(RationalCost(number, infinite, number * solver.set_up + count * steps * each))
        # Among near equals, the fewest factorizations: Ritz values deflate what the poles miss, and the run
        # may have to add one.
        enough = min((plan.seconds for plan in plans), default=0) * (
            1 if solver.iterative or count > 3 else 1.1
        )
        return next((plan for plan in plans if plan.seconds <= enough), None)


@cache
def _gain(number: int, infinite: bool, kappa: float) -> float:
    poles = (with_infinity if infinite else zolotarev)(number, 1 / kappa, 1)
    return min(max(-math.log(max(rate(poles, 1 / kappa, 1), 1e-3)), 1e-9), 7)


def polynomial_steps(kappa: float, tol: float) -> float:
    """For f singular at 0: half of Chebyshev's (κ/2)·log(1/tol), as measured on grids."""
    return 0.27 * kappa * math.log(1 / tol) + 5
