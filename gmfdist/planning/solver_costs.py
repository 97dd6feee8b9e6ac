"""What one pole costs with each library: its set-up, a solve, and its memory."""

from __future__ import annotations

import math
from typing import NamedTuple

from gmfdist.backends.fill import dense_fill
from gmfdist.planning import rates
from gmfdist.planning.facts import Facts
from gmfdist.solvers.shifts import SolverKind

DENSE_ORDER = 500
"""Up to this order, a factor counts as full."""
_SOLVERS_SHARE = 0.8
"""The solvers may take this share of the free memory."""


class SolverCost(NamedTuple):
    """A kind of shifted solver, with its seconds and its bytes a rank."""

    kind: SolverKind
    set_up: float
    solve: float
    memory: float
    """The memory of one pole, or with several workers of one pole on each."""
    dense: bool = False
    """Whether LAPACK factorizes, on one rank."""
    shared: float = 0.0
    """The memory that all poles share."""
    workers: int = 1
    """How many groups of ranks, or threads, each work on a pole of their own."""
    opening: float = 0.0
    """The seconds that it takes to give each worker its copy of T."""
    paired: bool = False
    """Whether these are the costs of a pair of conjugate poles."""

    @property
    def iterative(self) -> bool:
        return self.kind == "iterative"

    def turns(self, poles: int) -> int:
        """Return the most that one worker gets of so many poles."""
        return math.ceil(poles / self.workers)


def capacity(facts: Facts, solver: SolverCost) -> int:
    """Return how many poles fit in memory at once."""
    return solver.workers * int(_SOLVERS_SHARE * max(facts.free_memory - solver.shared, 0) / solver.memory)


def _speed(facts: Facts) -> float:
    """Return how many times faster a sparse factorization is on these ranks than on one."""
    return math.sqrt(max(facts.ranks / rates.MUMPS_RANKS, 1))


def by_library(facts: Facts, library: str) -> SolverCost:
    """Return the cost of a pole with a library for sparse factorizations."""
    dense = library == "superlu" and (facts.dense or facts.shape[1] <= DENSE_ORDER)
    each = rates.LIBRARIES.get("dense" if dense else library, rates.OTHER_LIBRARY)
    order, doubled = sum(facts.shape) if facts.augmented else facts.shape[1], 1 + facts.complex
    set_up, solve = rates.LEAST_SET_UP + each.row * order, rates.CALL + each.solve_row * order
    memory = rates.ROW_BYTES * order / facts.ranks
    tail = rates.DENSE_TAIL if library == "superlu" else each
    if facts.fill.tail and library == "superlu":
        each = each._replace(entry_bytes=round(rates.BEFORE_TAIL * each.entry_bytes))
    for rate, fill in ((each, facts.fill), (tail, dense_fill(facts.fill.tail))):
        entries, speed = doubled**2 * fill.entries, _speed(facts)
        set_up += (rate.entry * entries + rate.flop * doubled * doubled**2 * fill.flops) / speed
        solve += rate.solve_entry * entries / speed
        memory += rate.entry_bytes * entries / facts.ranks
    return SolverCost("direct", set_up, solve, memory)


def for_pairs(facts: Facts) -> SolverCost | None:
    """Return the cost of a pair of conjugate poles, or None if no library can factorize for them.

    One process uses SuperLU or LAPACK in complex arithmetic, unless MUMPS on the real form is faster.
    """
    if facts.ranks > 1 and not facts.library:
        return None
    full = facts.ranks == 1 and (facts.dense or facts.shape[1] <= DENSE_ORDER)
    native = facts.ranks == 1 and (facts.thin or facts.counter != "mumps")
    each = rates.PAIRED_LIBRARIES["dense" if full else "superlu" if native else "mumps"]
    order, speed = sum(facts.shape) if facts.augmented else facts.shape[1], _speed(facts)
    set_up, solve = rates.LEAST_SET_UP + each.row * order, rates.CALL + each.solve_row * order
    memory = 2.0 * rates.ROW_BYTES * order
    for rate, fill in ((each, facts.fill), (rates.PAIRED_LIBRARIES["dense"], dense_fill(facts.fill.tail))):
        set_up += (rate.entry * fill.entries + rate.flop * fill.flops) / speed
        solve += rate.solve_entry * fill.entries / speed
        memory += rate.entry_bytes * fill.entries
    both = 1 + facts.complex  # A complex matrix is factorized for each of the two.
    return SolverCost("direct", both * set_up, both * solve, both * memory / facts.ranks, paired=True)


def by_lapack(facts: Facts) -> SolverCost | None:
    """Return the cost of a pole with a dense Cholesky factor, or None if that is not allowed."""
    if not (facts.factorizes and facts.may_be_dense):
        return None
    n, doubled = facts.shape[1], 1 + facts.complex
    cells, memory = n**2 * doubled, facts.itemsize * n**2
    set_up = rates.DENSE_ENTRY * cells + rates.DENSE_FLOP * dense_fill(n).flops * doubled**2
    solve = rates.CALL + rates.DENSE_SOLVE * cells
    return SolverCost("direct", set_up, solve, memory, True, rates.DENSE_COPIES * memory)


def multigrid(facts: Facts) -> SolverCost:
    """Return the cost of a pole with conjugate gradients and algebraic multigrid."""
    solve = rates.LEAST_SET_UP * (1 + math.log2(facts.ranks)) + rates.MULTIGRID_SOLVE * facts.gram_entries
    memory = rates.MULTIGRID_BYTES * (facts.gram_entries + facts.local[1])
    return SolverCost("iterative", rates.MULTIGRID_SET_UP * solve, solve, memory)
