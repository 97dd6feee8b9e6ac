"""A model of time and memory. It reads no clock, so that runs repeat exactly.

Times are seconds on one core, from the table in ``rates``. Memory is in bytes a rank.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from gmfdist.backends.fill import LOCAL, dense_fill
from gmfdist.backends.protocols import MOST_DELAYED
from gmfdist.krylov.compression import MOST_EXACT
from gmfdist.planning import rates
from gmfdist.planning.facts import Facts
from gmfdist.planning.grouping import in_groups, on_threads, whole_bytes
from gmfdist.planning.solver_costs import SolverCost, by_lapack, by_library, capacity, for_pairs, multigrid
from gmfdist.poles.families import rate, with_infinity, zolotarev
from gmfdist.solvers.shifts import Footprint
from gmfdist.spectrum.counts import Way

NEGLIGIBLE = 0.12
"""All singular values are computed whenever they would help, if that takes no more than so many seconds."""
MOST_FOR_EXACTNESS = 120.0
"""No dense method is tried that takes more seconds than this. It allows about 8,000 columns."""
PATIENCE = 2.0
"""So many seconds may be spent on work that is likely to miss its tolerance."""
USUAL_KAPPA = 1e3
"""Poles and solvers are chosen for this κ if no step has shown one."""
USUAL_POLES = 4
"""A rational method is taken to need so many poles, before it has been planned."""

# These only tune speed.
_USUAL_SOLVES = 20  # Solvers are compared as if each factorization served so many solves.
_POLE_COUNTS = 1, 2, 3, 4, 5, 6, 8, 12, 16
_NEAR_EQUAL = 1.1  # The model cannot tell this ratio of costs from 1.
_GAINS = 1e-9, -math.log(1e-3)  # A step is taken to cut log(error) by at least and at most so much.
_MESH_FILL, _MESH_GROWTH = 15, 4 / 3  # The factor of a 3-D mesh has about 15 n^(4/3) entries.
_LATTICE_ORDER = 10_000  # A 2-D grid of at least this order
_LATTICE_FILL, _LATTICE_LOG = 20, 2.5  # has a factor with 20 to 2.5 log₂ n entries a row.


class Work(NamedTuple):
    """The seconds and the memory of a piece of work."""

    seconds: float
    memory: float


class PolePlan(NamedTuple):
    """A solver and a number of cyclic poles, with the cost of a run on them."""

    solver: SolverCost
    poles: int
    infinite: bool
    """Whether ∞ joins the poles."""
    set_up: float
    """The seconds for all the poles."""
    steps: float
    step: float
    """The seconds of a step on one vector, apart from its orthogonalisation."""
    seconds: float
    """The seconds of the whole run, on all vectors."""


@dataclass(frozen=True)
class Costs(Facts):
    """The formulas for one operator. A cost is infinite if the work cannot be done."""

    # How well the fill is known

    @property
    def mesh_like(self) -> bool:
        """Whether the separators are as small as a 3-D mesh's, so that the rough prediction holds."""
        return not self.rough_fill or self.rough_fill.entries <= _MESH_FILL * self.shape[1] ** _MESH_GROWTH

    @property
    def lattice_like(self) -> bool:
        """Whether the separators are as small as a regular 2-D grid's, and the fill large enough
        to matter.
        """
        n, entries = self.shape[1], self.rough_fill.entries if self.rough_fill else 0
        return n > _LATTICE_ORDER and _LATTICE_FILL < entries / n < _LATTICE_LOG * math.log2(n)

    @property
    def to_sample(self) -> bool:
        """Whether the next analysis is by samples of the graph, whose separators must be small."""
        small = self.rough_fill and self.rough_fill.entries < LOCAL * dense_fill(self.shape[1]).entries
        return bool(small) and (self.ranks == 1 or self.may_gather) and not self.sampled

    @property
    def may_gather(self) -> bool:
        """Whether rank 0 has room for the whole of M, to predict its fill."""
        return self.ranks > 1 and whole_bytes(self, self.gram_entries * self.ranks) <= self.free_memory

    @property
    def fill_is_close(self) -> bool:
        """Whether the estimate of the fill can be trusted."""
        return self.lattice_like or self.sampled or self.analysed

    @property
    def analysis(self) -> float:
        """The cost of the next symbolic analysis."""
        if self.core_order:
            return rates.CORE_PASS * self.entries + rates.CORE_ENTRY * dense_fill(self.core_order).entries
        each = rates.AUGMENTED_ENTRY["mumps" if self.counter == "mumps" else "own"]
        entries = each * self.entries if self.augmented else rates.ANALYSIS_ENTRY * self.gram_entries
        share = rates.SAMPLED_ANALYSIS if self.to_sample else 1
        block = rates.BEYOND_CORE * rates.CORE_ENTRY * self.least_fill.entries if self.least_fill else 0
        return (
            rates.LEAST_ANALYSIS + share * (rates.ANALYSIS_ROW * self.shape[1] + entries * self.ranks) + block
        )

    def forming(self, solver: SolverCost) -> float:
        """Return the cost of assembling M for the solver, unless predicting the fill has done that."""
        if not solver.dense and (self.augmented or self.rough_fill):
            return 0.0
        cells = self.shape[1] ** 2
        by_blas = rates.DENSE_FLOP * cells * self.local[0] if solver.dense else math.inf
        by_rows = rates.FORMING_WORK * self.gram_work + rates.FORMING_ENTRY * (self.gram_entries or cells)
        return min(by_blas, by_rows) * rates.COMPLEX**self.complex

    # Krylov steps

    @property
    def product(self) -> float:
        """The cost of a product with T and then with Tᴴ."""
        dense = 2 * rates.STREAM * rates.COMPLEX**self.complex
        arithmetic = (dense if self.dense else rates.SPARSE[self.engine][self.complex]) * self.entries
        return arithmetic + rates.TRAFFIC * self.ghosts * (1 + self.complex)

    @property
    def _lanczos(self) -> float:
        return self.product / rates.FORMED**self.gram_is_cheap + rates.LANCZOS_SWEEPS * self._sweep

    @property
    def _sweep(self) -> float:
        return rates.STREAM * self.local[1]

    def second_pass_is_cheaper(self, steps: float, stored: int, compress_from: float) -> bool:
        """Return whether a Lanczos run had better keep no basis.

        The arguments are those of ``polynomial``.
        """
        return steps > stored and (
            compress_from > stored or self._lanczos < _compressing(steps, compress_from)
        )

    def polynomial(self, steps: float, vectors: int, stored: int, compress_from: float = math.inf) -> float:
        """Return the cost of Lanczos steps, if ``stored`` basis vectors fit and may be compressed."""
        again = self.second_pass_is_cheaper(steps, stored, compress_from)
        keeping = rates.STORING_SWEEPS * self._sweep + _compressing(steps, compress_from)
        each = self._lanczos + (self._lanczos if again else keeping)
        return steps * (vectors * each + rates.CALL) + vectors * rates.RITZ * steps**2

    def series(self, degree: float, vectors: int) -> float:
        """Return the cost of summing a Chebyshev series."""
        each = self._lanczos * (1 if self.explicit and not self.has_factor else rates.SERIES_BY_PRODUCTS)
        return rates.SERIES_STEP * degree * (vectors * (each + rates.SERIES_CALL * rates.CALL) + rates.CALL)

    def leading(self, count: float, gap: float) -> tuple[float, float]:
        """Return the products and the seconds for so many eigenpairs at one end of the spectrum.

        ``gap`` is their distance from as many more, relative to the width of the rest of the spectrum.
        """
        basis = 2 * count + 1
        if rates.LEADING_COPIES * self.itemsize * count * sum(self.local) > self.free_memory:
            return math.inf, math.inf
        products = rates.LEADING_STEPS[0] * basis + rates.LEADING_STEPS[1] / math.sqrt(gap)
        sweeps = rates.LEADING_SWEEPS * basis * rates.COMPLEX**self.complex
        product = self.product if self.has_factor else self.product / 2
        return products, rates.LEADING * (
            products * (product + sweeps * self._sweep + rates.CALL) + rates.CHECK
        )

    def fractions(self, solver: SolverCost, poles: int, vectors: int) -> float:
        """Return the cost of the solves for partial fractions with so many poles, with their residuals."""
        check = (self.product if self.has_factor else self.product / 2) + rates.CHECK_SWEEPS * self._sweep
        each = solver.solve * rates.BLOCK_SOLVE ** (vectors > 1) + solver.workers * check * 2**solver.paired
        return vectors * solver.turns(poles) * each

    def orthogonal(self, steps: float, vectors: int) -> float:
        """Return the cost of polynomial steps with full orthogonalisation."""
        sweeps = (rates.ARNOLDI_SWEEPS + rates.ORTHOGONAL_SWEEPS * steps / 2) * (1 + self.has_factor)
        each = self.product + sweeps * self._sweep + rates.ORTHOGONAL_SWEEPS * rates.CALL
        return vectors * (steps * each + rates.RITZ * steps**2 + rates.EIGENVECTORS * steps**3)

    def stacked(self, steps: float) -> float:
        """Return the cost of Lanczos steps for one of many vectors that share a recurrence."""
        return steps * (self._lanczos + rates.STACKED_CALL * rates.CALL)

    def gradients(self, steps: float, vectors: int) -> float:
        """Return the cost of steps of conjugate gradients."""
        return steps * vectors * (self._lanczos + rates.GRADIENTS_CALL * rates.CALL)

    def orthogonalisation(self, size: float) -> float:
        """Return the cost of orthogonalising one rational step, with its share of the small problems."""
        sweeps = rates.ARNOLDI_SWEEPS + rates.ORTHOGONAL_SWEEPS * size
        return rates.ORTHOGONAL_SWEEPS * rates.CALL + self._sweep * sweeps + rates.SMALL_PROBLEM * size**2

    # Dense methods

    @property
    def surely_dense(self) -> bool:
        """Whether a dense factorization costs less than finding out about a sparse one."""
        dense, finding_out = self.lapack, self.analysis + rates.FORMING_ENTRY * self.gram_entries
        return bool(dense and self.capacity(dense) and dense.set_up < finding_out)

    def once_stored(self) -> tuple[Costs, float]:
        """Return the costs once a matrix-free T has been stored as a dense array, and the cost of that."""
        if self.explicit:
            return self, 0.0
        room = self.free_memory - rates.DENSE_COPIES * self.itemsize * self.local[0] * self.shape[1]
        storing = self.shape[1] * (self.product + rates.CALL) if room > 0 else math.inf
        return replace(self, explicit=True, dense=True, gram_work=math.inf, free_memory=room), storing

    @property
    def eigen(self) -> float:
        """The cost of diagonalizing M as a dense matrix."""
        n, dense = self.shape[1], SolverCost("direct", 0, 0, 0, dense=True)
        if not self.explicit or rates.EIGENVECTOR_COPIES * self.itemsize * n**2 > self.free_memory:
            return math.inf
        arithmetic = rates.EIGENVECTORS * n * n**2 * rates.COMPLEX**self.complex
        return rates.DENSE_CALLS + arithmetic + self.has_factor * self.forming(dense)

    @property
    def triplets(self) -> float:
        """The cost of the SVD of T with its vectors."""
        n, m = self.shape[1], max(self.shape)
        fits = (
            self.explicit
            and self.has_factor
            and rates.TRIPLET_COPIES * self.itemsize * m * n <= self.free_memory
        )
        arithmetic = rates.SINGULAR_VECTORS * n**2 * (m + 2 * n) * rates.COMPLEX**self.complex
        return rates.DENSE_CALLS + arithmetic if fits else math.inf

    def with_eigenpairs(self, count: int, functions: int, vectors: int) -> float:
        """Return the cost of bounding so many functions on so many eigenpairs, and of applying them."""
        flops = 2 * count * (self.local[1] + functions * self.local[0]) * rates.COMPLEX**self.complex
        bounding = functions * (rates.SENSITIVITY[0] + rates.SENSITIVITY[1] * count**2)
        return bounding + vectors * (rates.DENSE_FLOP * flops + functions * rates.STACKED_CALL * rates.CALL)

    @property
    def svd(self) -> float:
        """The cost of every σ by a dense method, as accurately as rounding in T allows."""
        m, n = self.shape
        fits = self.explicit and rates.SVD_COPIES * n**2 * self.itemsize <= self.budget
        flops = n**2 * (2 * m + rates.SVD_CUBES * n if self.has_factor else rates.EIGENVALUE_CUBES * n)
        return rates.SVD_FLOP * flops * (1 + self.complex) ** 2 if fits else math.inf

    @property
    def eigenvalues(self) -> float:
        """The cost of all eigenvalues of the assembled M, which are cheaper and blind to the smallest σ."""
        n, dense = self.shape[1], SolverCost("direct", 0, 0, 0, dense=True)
        fits = self.explicit and (rates.DENSE_COPIES + 1) * n**2 * self.itemsize <= self.free_memory
        flops = rates.EIGENVALUE_CUBES * n * n**2 * (1 + self.complex) ** 2
        return rates.SVD_FLOP * flops + self.forming(dense) if fits else math.inf

    # Shifted solvers

    @cached_property
    def lapack(self) -> SolverCost | None:
        """The solver by dense Cholesky factors, if that is allowed."""
        return by_lapack(self)

    def capacity(self, solver: SolverCost) -> int:
        """Return how many poles fit in memory at once."""
        return capacity(self, solver)

    def _badness(self, solver: SolverCost) -> tuple[bool, float]:
        each = (solver.set_up + _USUAL_SOLVES * solver.solve) / min(solver.workers, USUAL_POLES)
        return not self.capacity(solver), each + solver.opening / USUAL_POLES

    @cached_property
    def _sparse(self) -> list[SolverCost]:
        found = in_groups(self, lambda own: by_library(own, own.library) if own.library else None)
        return found + on_threads(self, found[0]) if found and self.factorizes else []

    @property
    def sparse_solvers(self) -> list[SolverCost]:
        """The solvers by the backend's sparse library, with workers and without. The best comes first."""
        return sorted(self._sparse, key=self._badness)

    @property
    def sparse(self) -> SolverCost | None:
        """The best sparse direct solver."""
        return next(iter(self.sparse_solvers), None)

    @cached_property
    def _direct(self) -> list[SolverCost]:
        """The sparse or the dense solvers, whichever are better, in each way of grouping the ranks."""
        kinds = ([] if self.surely_dense else self._sparse, in_groups(self, by_lapack))
        return min(filter(None, kinds), key=lambda kind: min(map(self._badness, kind)), default=[])

    @property
    def direct(self) -> SolverCost | None:
        """The best direct solver. It fits in memory if any does."""
        return min(self._direct, key=self._badness, default=None)

    @cached_property
    def paired_solvers(self) -> list[SolverCost]:
        """The direct solvers for complex poles, with workers and without."""
        found = in_groups(self, for_pairs) if self.factorizes else []
        return found + on_threads(self, found[0]) if found else []

    def solvers(self, last_resort: bool) -> list[SolverCost]:
        """Return the solvers that may be used, whether or not they fit."""
        # Unless multigrid is known to work, CG on AᴴA takes as many steps as Lanczos, in every solve.
        cornered = last_resort and not any(map(self.capacity, self._direct))
        iterates = self.wanted == "iterative" or (self.wanted == "auto" and (cornered or self.laplacian_like))
        formed = self.explicit and not self.augmented and not self.corrected
        if not iterates:
            return self._direct
        return self._direct + (in_groups(self, multigrid) if formed else [multigrid(self)])

    def footprint(self, solver: SolverCost) -> Footprint:
        """Return what the shifted systems need to know of a solver's cost."""
        sparse = not solver.iterative and not solver.dense
        thin = sparse and self.thin
        fitting, lattice = max(solver.workers, self.capacity(solver)), sparse and self.lattice_like
        set_up = solver.set_up / (solver.solve * rates.BLOCK_SOLVE)
        return Footprint(
            fitting, solver.memory, thin, lattice, solver.dense, solver.workers, set_up, solver.shared
        )

    def cheapest(self, kappa: float, tol: float, vectors: int, last_resort: bool = False) -> PolePlan | None:
        """Return the best solver and number of cyclic poles, or None if not even one pole fits."""
        plans = (self.plan(s, kappa, tol, vectors) for s in self.solvers(last_resort) if self.capacity(s))
        return min(plans, key=lambda plan: plan.seconds, default=None)

    def plan(self, solver: SolverCost, kappa: float, tol: float, vectors: int) -> PolePlan:
        """Return the best number of cyclic poles for this solver, for an f that is hard only at σ = 0."""
        blocked, plans = vectors > 1 and not solver.iterative, []
        most = max(self.capacity(solver), 1)
        for poles, infinite in product((n for n in _POLE_COUNTS if n <= most), (True, False)):
            steps = min(math.log(1 / tol) / _gain(poles, infinite, float(f"{kappa:.1e}")) + 2, self.shape[1])
            turns = solver.turns(poles) / max(min(solver.workers // poles, vectors), 1)
            step = solver.solve * rates.BLOCK_SOLVE**blocked * turns / (poles + infinite) + self.product / 2
            set_up = solver.opening + solver.turns(poles) * solver.set_up
            seconds = set_up + vectors * steps * (step + self.orthogonalisation(steps))
            plans.append(PolePlan(solver, poles, infinite, set_up, steps, step, seconds))
        # Among near equals, the fewest factorizations win: Ritz values deflate what the poles miss, and the
        # run may have to add one.
        enough = min(plan.seconds for plan in plans) * (1 if solver.iterative or blocked else _NEAR_EQUAL)
        return next(plan for plan in plans if plan.seconds <= enough)

    # Inertia counts and null spaces

    def counts(self, small: int) -> dict[Way, Work]:
        """Return the ways to make an inertia count at τ, if ``small`` singular values lie below τ."""
        ways: dict[Way, Work] = {}
        if dense := self.lapack:
            ways["dense"] = Work(rates.INDEFINITE * dense.set_up, dense.memory + dense.shared)
        if self.factorizes and self.counter and not self.augmented and not self.corrected:
            sparse = by_library(self, self.counter)
            ways["gram"] = Work(sparse.set_up, 2 * sparse.memory)
        # A count must do without the scaling that spares a solver the hubs.
        if pivoted := self.pivoted(2 * small + self.overshadowed):
            ways["augmented"] = pivoted
        return ways

    def cheapest_count(self) -> tuple[Way, float] | None:
        """Return the cheapest way to factorize an indefinite M − τ²I that fits in memory, and its cost."""
        ways = {way: work for way, work in self.counts(0).items() if way != "augmented"}
        fitting = [(way, work.seconds) for way, work in ways.items() if work.memory <= self.free_memory]
        return min(fitting, key=lambda pair: pair[1], default=None)

    def pivoted(self, delayed: int = 0) -> Work | None:
        """Return the work of MUMPS on the augmented matrix with a tiny diagonal.

        That delays m − n pivots, and the ``delayed`` ones besides.
        """
        delayed += abs(self.shape[0] - self.shape[1])
        if not (self.factorizes and self.has_factor) or self.counter != "mumps" or delayed > MOST_DELAYED:
            return None
        sparse, front = by_library(self, "mumps"), delayed * (1 + self.complex)  # in the real form
        memory = rates.PIVOTED_BYTES * (sparse.memory + np.dtype(float).itemsize * front**2)
        return Work(rates.PIVOTED * sparse.set_up + rates.FRONT_FLOP * front * front**2, memory)

    def null_space(self, solver: SolverCost, nullity: int) -> Work:
        """Return the work of the search for a null space of that dimension."""
        count, kept = nullity - self.empty, 1 - nullity / self.shape[1]  # the share of a pivoted factor
        share = rates.DENSE_BLOCK * kept**2 if solver.dense else rates.BLOCK_SOLVE / solver.workers
        each = solver.solve * share + self.product + rates.NULL_FLOP * count * sum(self.local)
        vectors = rates.NULL_COPIES * self.itemsize * count * (sum(self.local) + self.local[1])
        seconds = solver.opening + solver.set_up + rates.NULL_ITERATIONS * count * each
        return Work(seconds, solver.memory + solver.shared + vectors)


def _compressing(steps: float, compress_from: float) -> float:
    """Return a step's share of the small problems of compression, in the mean over a run."""
    each = rates.COMPRESSION + rates.RITZ_VECTORS * min(steps, MOST_EXACT) * steps
    return each / compress_from if steps > compress_from else 0.0


@cache
def _gain(poles: int, infinite: bool, kappa: float) -> float:
    """Return by how much a step with so many cyclic poles cuts the logarithm of the error."""
    factor = rate((with_infinity if infinite else zolotarev)(poles, 1 / kappa, 1), 1 / kappa, 1)
    return max(-math.log(max(factor, math.exp(-_GAINS[1]))), _GAINS[0])


def polynomial_steps(kappa: float, tol: float) -> float:
    """Return about how many polynomial steps an f takes that is singular at σ = 0."""
    return max(rates.CHEBYSHEV * kappa * math.log(1 / tol), 1)
