"""A model of time and memory: plain data and formulas. It reads no clock, so that runs repeat exactly.

Times are seconds on one core, fitted to ``make bench`` and ``make bench-field``. Memory is in bytes a rank.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from gmfdist.backends.fill import LOCAL, dense_fill
from gmfdist.backends.protocols import MOST_DELAYED, Fill
from gmfdist.krylov.compression import MOST_EXACT
from gmfdist.planning.grouping import in_groups, on_threads, whole_bytes
from gmfdist.planning.solver_costs import CALL, SolverCost, by_library, multigrid
from gmfdist.poles.families import rate, with_infinity, zolotarev
from gmfdist.solvers.shifts import Footprint
from gmfdist.spectrum.counts import Way

_STREAM = 0.7e-9  # an entry of a vector operation, or of a dense product
_SPARSE = {"petsc": (3.5e-9, 1e-8), "scipy": (4.5e-9, 7e-9)}  # an entry, real or complex, with T and with Tᴴ
_COMPLEX, _FORMED = 3, 2.4  # how many times slower a complex product is, and faster one with a formed TᴴT
_LANCZOS, _STORING, _ARNOLDI = 4, 6, 15  # vector operations in a step for each of these
_EACH = 3  # more for each basis vector of a rational step, and as many calls
_RITZ, _SMALL = 3e-7, 2e-8  # times the steps squared: all checks of a polynomial run, one rational step
_COMPRESSION, _RITZ_VECTORS = 2e-3, 5e-8  # the small problem of one; and for each entry of the Ritz vectors
_CHEBYSHEV, _EXTRA_STEPS = 0.27, 5  # steps ÷ κ·log(1/tol), about half of Chebyshev's 1/2; and a few more
_GRADIENTS, _GRADIENTS_CALL = 4, 0.5  # vector operations, and shares of a call, in a step of CG
_STACKED_CALL = 0.2  # the same share for each vector of a block that is taken as one
_FORMING_WORK, _FORMING_ENTRY = 2.5e-9, 2e-8  # of TᴴT: a multiplication; an entry that it may have
_LEAST_ANALYSIS, _ANALYSIS_ROW, _ANALYSIS_ENTRY = 3e-3, 1e-6, 6e-8  # of TᴴT
_AUGMENTED_ENTRY = {"mumps": 1.5e-6, "own": 3e-7}  # the same for an entry of T, which then has hubs
_DENSE_ENTRY, _DENSE_FLOP, _DENSE_SOLVE = 4e-9, 2.7e-11, 4.5e-10  # of a Cholesky factor; n² of a solve
_INDEFINITE = 1.6  # times as dear as that is LDLᴴ
_DENSE_SHARED, _EIGEN_COPIES = 2, 6  # n×n arrays: TᴴT, with what forming it takes; to diagonalize it
_EIGEN_CUBES = 2e-10  # n³ of that
_USUAL_SOLVES = 20  # for each factorization
_PIVOTED, _PIVOTED_BYTES, _FRONT_FLOP = 8, 4, 1e-10  # times the work and the memory; n³ of the delayed pivots
_NULL_ITERATIONS, _NULL_COPIES, _NULL_FLOP = 2, 2, 4e-11  # of inverse iteration; k²(m + n) for its k vectors
_THIN = 100  # entries a column, below which a factor is not worth supernodes
_SVD_FLOP, _SVD_CUBES, _SVD_COPIES = 6e-11, 8, 16  # a dense SVD: a flop; n³ flops; n×n arrays
_EIGENVALUE_CUBES = 2  # the same for the eigenvalues of a Hermitian matrix
_BLOCK_OF, _BLOCK_SOLVE = 4, 0.55  # from so many vectors on, each direct solve costs this share
_DENSE_BLOCK = 0.08  # the same for hundreds of vectors and a dense factor
_POLE_COUNTS = 1, 2, 3, 4, 5, 6, 8, 12, 16
_NEAR_EQUAL = 1.1  # a ratio of prices that the model cannot tell from 1
_GAINS = 1e-9, -math.log(1e-3)  # the least and the most that a step is credited with
_MESH_FILL, _MESH_GROWTH = 15, 4 / 3  # a 3-D mesh's factor has about 15 n^(4/3) entries
_LATTICE_ORDER, _LATTICE_FILL, _LATTICE_LOG = 10_000, 20, 2.5  # a 2-D grid's has 20 to 2.5 log₂ n a row
_SAMPLES = 0.2  # of the price of an analysis
_SOLVERS_SHARE = 0.8  # of the room
_USUAL_POLES = 4  # which workers share, when a solver is chosen before its poles are


class Price(NamedTuple):
    seconds: float
    memory: float


class PolePlan(NamedTuple):
    solver: SolverCost
    poles: int
    infinite: bool  # whether ∞ joins them
    seconds: float


@dataclass(frozen=True)
class Costs:
    """For one matrix T; ``structure.describe`` makes one."""

    shape: tuple[int, int]
    entries: float  # of a rank
    budget: float
    free_memory: float  # for bases and factorizations: the budget less A, its copies and work vectors
    ranks: int = 1
    complex: bool = False
    explicit: bool = True
    dense: bool = False
    engine: str = "scipy"
    library: str | None = "superlu"  # that would factorize
    library_alone: str | None = None  # the same on one rank, if groups of ranks may work apart
    threads: int = 1  # of one process, that may work apart
    wanted: str = "auto"  # the solver option
    gram_entries: float = 0  # of a rank, roughly; 0 if TᴴT would not be formed
    gram_is_cheap: bool = False
    augmented: bool = False  # whether [[tI, T], [Tᴴ, (ξ/t)I]] would be factorized instead
    corrected: bool = False  # whether TᴴT would be factorized without a few full rows of T
    factored: bool = True  # if not, the Hermitian T itself stands wherever TᴴT is named here
    z_matrix: bool = False  # whether that has no positive entry off its diagonal
    gram_work: float = 0  # the multiplications that form TᴴT, on a rank
    counter: str | None = "superlu"  # the library that would count; only MUMPS pivots
    may_be_dense: bool = False  # whether LAPACK may stand in for the engine's libraries
    imbalance: float = 1.0  # the largest share of a vector, over the mean
    # What follows takes work to find, and so has its actions.
    rough_fill: Fill | None = None
    laplacian_like: bool = False  # so that algebraic multigrid can be relied on
    overshadowed: int = 0  # pivots of the augmented matrix that must wait for a hub
    empty: int = 0  # columns of T
    sampled: bool = False
    analysed: bool = False
    fill: Fill = Fill(0, 0)  # noqa: RUF009  (it is immutable)

    @property
    def local(self) -> tuple[int, int]:
        """A rank's share of the rows and of the columns."""
        share = self.imbalance / self.ranks
        return math.ceil(self.shape[0] * share), math.ceil(self.shape[1] * share)

    @property
    def itemsize(self) -> int:
        return np.dtype(complex if self.complex else float).itemsize

    @property
    def operator(self) -> str:
        """M, for the plan."""
        return "AᴴA" if self.factored else "A"

    @property
    def factorizes(self) -> bool:
        return self.explicit and self.wanted != "iterative"

    @property
    def mesh_like(self) -> bool:
        """Whether the separators are as small as a 3-D mesh's, so that the rough prediction holds."""
        return not self.rough_fill or self.rough_fill.entries <= _MESH_FILL * self.shape[1] ** _MESH_GROWTH

    @property
    def lattice_like(self) -> bool:
        """Whether they are as small as a regular 2-D grid's, and the fill large enough to matter."""
        n, entries = self.shape[1], self.rough_fill.entries if self.rough_fill else 0
        return n > _LATTICE_ORDER and _LATTICE_FILL < entries / n < _LATTICE_LOG * math.log2(n)

    @property
    def to_sample(self) -> bool:
        """Whether the next analysis is by samples of the graph, whose separators must be small."""
        small = self.rough_fill and self.rough_fill.entries < LOCAL * dense_fill(self.shape[1]).entries
        return bool(small) and (self.ranks == 1 or self.may_gather) and not self.sampled

    @property
    def may_gather(self) -> bool:
        """Whether rank 0 has room for TᴴT whole, to predict its fill."""
        return self.ranks > 1 and whole_bytes(self, self.gram_entries * self.ranks) <= self.free_memory

    @property
    def fill_is_close(self) -> bool:
        return self.lattice_like or self.sampled or self.analysed

    @property
    def product(self) -> float:
        """With T and then Tᴴ."""
        each = 2 * _STREAM * _COMPLEX**self.complex if self.dense else _SPARSE[self.engine][self.complex]
        return each * self.entries

    @property
    def _lanczos(self) -> float:
        return self.product / _FORMED**self.gram_is_cheap + _LANCZOS * _STREAM * self.local[1]

    def second_pass_is_cheaper(self, steps: float, stored: int, room: float) -> bool:
        return steps > stored and (room > stored or self._lanczos < _compressing(steps, room))

    def polynomial(self, steps: float, vectors: int, stored: int, room: float = math.inf) -> float:
        """Lanczos steps, if ``stored`` of them fit in memory, and are compressed from ``room`` on."""
        again = self.second_pass_is_cheaper(steps, stored, room)
        keeping = _STORING * _STREAM * self.local[1] + _compressing(steps, room)
        each = self._lanczos + (self._lanczos if again else keeping)
        return steps * (vectors * each + CALL) + vectors * _RITZ * steps**2

    def stacked(self, steps: float) -> float:
        """Lanczos steps for one of many vectors that share a recurrence."""
        return steps * (self._lanczos + _STACKED_CALL * CALL)

    def gradients(self, steps: float, vectors: int) -> float:
        """Steps of CG."""
        step = self.product / _FORMED**self.gram_is_cheap + _GRADIENTS * _STREAM * self.local[1]
        return steps * vectors * (step + _GRADIENTS_CALL * CALL)

    def orthogonalisation(self, size: float) -> float:
        """Of one rational step, with its share of the small problems."""
        return _EACH * CALL + _STREAM * self.local[1] * (_ARNOLDI + _EACH * size) + _SMALL * size**2

    def forming(self, solver: SolverCost) -> float:
        """The matrix that it would factorize, unless predicting the fill has done that."""
        if not solver.dense and (self.augmented or self.rough_fill):
            return 0.0
        cells = self.shape[1] ** 2
        by_blas = _DENSE_FLOP * cells * self.local[0] if solver.dense else math.inf
        by_rows = _FORMING_WORK * self.gram_work + _FORMING_ENTRY * (self.gram_entries or cells)
        return min(by_blas, by_rows) * _COMPLEX**self.complex

    @property
    def analysis(self) -> float:
        """The engine's symbolic analysis of a factorization."""
        each = _AUGMENTED_ENTRY["mumps" if self.counter == "mumps" else "own"]
        entries = each * self.entries if self.augmented else _ANALYSIS_ENTRY * self.gram_entries
        share = _SAMPLES if self.to_sample else 1
        return _LEAST_ANALYSIS + share * (_ANALYSIS_ROW * self.shape[1] + entries * self.ranks)

    @property
    def surely_dense(self) -> bool:
        """Whether a dense factorization costs less than finding out about a sparse one."""
        return bool(
            (dense := self.lapack)
            and self.capacity(dense)
            and dense.set_up < self.analysis + _FORMING_ENTRY * self.gram_entries
        )

    @property
    def eigen(self) -> float:
        """Diagonalizing TᴴT as a dense matrix; infinite if that cannot be done."""
        n, dense = self.shape[1], self.lapack
        fits = dense and _EIGEN_COPIES * dense.memory <= self.free_memory
        return _EIGEN_CUBES * n * n**2 * _COMPLEX**self.complex if fits else math.inf

    @property
    def svd(self) -> float:
        """All singular values, by dense methods; infinite if they cannot be had."""
        m, n = self.shape
        fits = self.explicit and _SVD_COPIES * n**2 * self.itemsize <= self.budget
        flops = n**2 * (2 * m + _SVD_CUBES * n if self.factored else _EIGENVALUE_CUBES * n)
        return _SVD_FLOP * flops * (1 + self.complex) ** 2 if fits else math.inf

    @property
    def eigenvalues(self) -> float:
        """Those of TᴴT in the same way, which is cheaper, and blind to the smallest."""
        n, dense = self.shape[1], SolverCost("direct", 0, 0, 0, dense=True)
        fits = self.explicit and (_DENSE_SHARED + 1) * n**2 * self.itemsize <= self.free_memory
        flops = _EIGENVALUE_CUBES * n * n**2 * (1 + self.complex) ** 2
        return _SVD_FLOP * flops + self.forming(dense) if fits else math.inf

    @property
    def lapack(self) -> SolverCost | None:
        if not (self.factorizes and self.may_be_dense):
            return None
        cells, flops = self.shape[1] ** 2 * (1 + self.complex), dense_fill(self.shape[1]).flops
        set_up = _DENSE_ENTRY * cells + _DENSE_FLOP * flops * (1 + self.complex) ** 2
        memory = self.itemsize * self.shape[1] ** 2
        return SolverCost("direct", set_up, CALL + _DENSE_SOLVE * cells, memory, True, _DENSE_SHARED * memory)

    def _badness(self, solver: SolverCost) -> tuple[bool, float]:
        each = (solver.set_up + _USUAL_SOLVES * solver.solve) / min(solver.workers, _USUAL_POLES)
        return not self.capacity(solver), each + solver.opening / _USUAL_POLES

    @cached_property
    def _sparse(self) -> list[SolverCost]:
        found = in_groups(self, lambda own: by_library(own, own.library) if own.library else None)
        return found + on_threads(self, found[0]) if found and self.factorizes else []

    @property
    def sparse_solvers(self) -> list[SolverCost]:
        """By the engine's library, on workers and not. The best comes first."""
        return sorted(self._sparse, key=self._badness)

    @property
    def sparse(self) -> SolverCost | None:
        return next(iter(self.sparse_solvers), None)

    @cached_property
    def _direct(self) -> list[SolverCost]:
        """The better kind, and one that fits if either does, in each way of grouping the ranks."""
        kinds = ([] if self.surely_dense else self._sparse, in_groups(self, lambda own: own.lapack))
        return min(filter(None, kinds), key=lambda kind: min(map(self._badness, kind)), default=[])

    @property
    def direct(self) -> SolverCost | None:
        return min(self._direct, key=self._badness, default=None)

    def counts(self, small: int) -> dict[Way, Price]:
        """The ways to count singular values, if ``small`` of them lie below τ."""
        prices: dict[Way, Price] = {}
        if dense := self.lapack:
            prices["dense"] = Price(_INDEFINITE * dense.set_up, dense.memory + dense.shared)
        if self.factorizes and self.counter and not self.augmented and not self.corrected:
            sparse = by_library(self, self.counter)
            prices["gram"] = Price(sparse.set_up, 2 * sparse.memory)
        # A count must do without the scaling that spares a solver the hubs.
        if pivoted := self.pivoted(2 * small + self.overshadowed):
            prices["augmented"] = pivoted
        return prices

    def pivoted(self, delayed: int = 0) -> Price | None:
        """MUMPS on the augmented matrix with a tiny diagonal, which delays m − n pivots and so many more."""
        delayed += abs(self.shape[0] - self.shape[1])
        if not (self.factorizes and self.factored) or self.counter != "mumps" or delayed > MOST_DELAYED:
            return None
        sparse, front = by_library(self, "mumps"), delayed * (1 + self.complex)  # of the real form
        memory = _PIVOTED_BYTES * (sparse.memory + np.dtype(float).itemsize * front**2)
        return Price(_PIVOTED * sparse.set_up + _FRONT_FLOP * front * front**2, memory)

    def null_space(self, solver: SolverCost, nullity: int) -> Price:
        """The search for one of that dimension."""
        count, kept = nullity - self.empty, 1 - nullity / self.shape[1]  # the share of a pivoted factor
        solve = solver.solve * (_DENSE_BLOCK * kept**2 if solver.dense else _BLOCK_SOLVE / solver.workers)
        each = solve + self.product + _NULL_FLOP * count * sum(self.local)
        vectors = _NULL_COPIES * self.itemsize * count * (sum(self.local) + self.local[1])
        seconds = solver.opening + solver.set_up + _NULL_ITERATIONS * count * each
        return Price(seconds, solver.memory + solver.shared + vectors)

    def footprint(self, solver: SolverCost) -> Footprint:
        sparse = not solver.iterative and not solver.dense
        thin = sparse and self.fill.entries < _THIN * self.shape[1]
        capacity, lattice = max(solver.workers, self.capacity(solver)), sparse and self.lattice_like
        set_up = solver.set_up / (solver.solve * _BLOCK_SOLVE)
        return Footprint(
            capacity, solver.memory, thin, lattice, solver.dense, solver.workers, set_up, solver.shared
        )

    def solvers(self, last_resort: bool) -> list[SolverCost]:
        """Those that may be used, whether or not they fit."""
        # Unless multigrid is known to work, CG on AᴴA takes as many steps as Lanczos, in every solve.
        cornered = last_resort and not any(map(self.capacity, self._direct))
        iterates = self.wanted == "iterative" or (self.wanted == "auto" and (cornered or self.laplacian_like))
        formed = self.explicit and not self.augmented and not self.corrected
        if not iterates:
            return self._direct
        return self._direct + (in_groups(self, multigrid) if formed else [multigrid(self)])

    def capacity(self, solver: SolverCost) -> int:
        """How many poles fit."""
        return solver.workers * int(_SOLVERS_SHARE * max(self.free_memory - solver.shared, 0) / solver.memory)

    def cheapest(self, kappa: float, tol: float, vectors: int, last_resort: bool = False) -> PolePlan | None:
        """The best solver and number of cyclic poles; None if not even one pole fits."""
        plans = (self._plan(s, kappa, tol, vectors) for s in self.solvers(last_resort) if self.capacity(s))
        return min(plans, key=lambda plan: plan.seconds, default=None)

    def _plan(self, solver: SolverCost, kappa: float, tol: float, vectors: int) -> PolePlan:
        blocked, most, plans = vectors >= _BLOCK_OF and not solver.iterative, self.capacity(solver), []
        for poles, infinite in product((n for n in _POLE_COUNTS if n <= most), (True, False)):
            steps = min(math.log(1 / tol) / _gain(poles, infinite, float(f"{kappa:.1e}")) + 2, self.shape[1])
            turns = solver.turns(poles) / max(min(solver.workers // poles, vectors), 1)
            each = solver.solve * _BLOCK_SOLVE**blocked * turns / (poles + infinite) + self.product / 2
            each += self.orthogonalisation(steps)
            set_up = solver.opening + solver.turns(poles) * solver.set_up
            plans.append(PolePlan(solver, poles, infinite, set_up + vectors * steps * each))
        # Among near equals, the fewest factorizations: Ritz values deflate what the poles miss, and the run
        # may have to add one.
        enough = min(plan.seconds for plan in plans) * (1 if solver.iterative or blocked else _NEAR_EQUAL)
        return next(plan for plan in plans if plan.seconds <= enough)


def _compressing(steps: float, room: float) -> float:
    """A step's share of the small problems, in the mean over a run."""
    return (_COMPRESSION + _RITZ_VECTORS * min(steps, MOST_EXACT) * steps) / room if steps > room else 0.0


@cache
def _gain(poles: int, infinite: bool, kappa: float) -> float:
    """By how much a step cuts the logarithm of the error."""
    factor = rate((with_infinity if infinite else zolotarev)(poles, 1 / kappa, 1), 1 / kappa, 1)
    return max(-math.log(max(factor, math.exp(-_GAINS[1]))), _GAINS[0])


def polynomial_steps(kappa: float, tol: float) -> float:
    """For an f that is singular at 0."""
    return _CHEBYSHEV * kappa * math.log(1 / tol) + _EXTRA_STEPS
