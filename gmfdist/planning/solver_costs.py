"""What one pole costs with each library: its set-up, a solve, and its memory. The units are in ``costs``."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

from gmfdist.backends.fill import dense_fill
from gmfdist.solvers.shifts import SolverKind

if TYPE_CHECKING:
    from gmfdist.planning.costs import Costs

CALL = 6e-5  # the interpreter's share of a step
LEAST_SET_UP, _ROW_BYTES = 1e-3, 150  # of any factorization
_MULTIGRID_SOLVE, _MULTIGRID_BYTES, _MULTIGRID_SET_UP = 6e-8, 50, 3.3  # an entry of TᴴT; the last in solves
_MUMPS_RANKS = 2  # are no faster than one, as measured; beyond, its speed is assumed to grow as a root
DENSE_ORDER = 500  # up to which a factor counts as full


class _Library(NamedTuple):
    row: float  # of a factorization
    entry: float
    flop: float
    solve_row: float
    solve_entry: float
    entry_bytes: int = 18


_LIBRARIES = {
    "cholmod": _Library(1e-6, 5e-8, 1.6e-11, 1e-8, 2.8e-9),
    "superlu": _Library(1.8e-6, 7e-8, 2e-10, 2e-8, 2.6e-9, 28),
    "mumps": _Library(2e-6, 5e-8, 4e-11, 8e-7, 4e-9),
    "dense": _Library(0, 2e-8, 6e-11, 0, 2e-9, 28),
}
_TAIL = _Library(0, 6e-8, 6e-11, 0, 1e-9, 20)  # the dense block after SuperLU, with its updates
_BEFORE_TAIL = 2.5  # times the usual memory, for the columns before such a block: SuperLU's L is copied out
_SLOWEST = _Library(3e-6, 3e-7, 2e-9, 4e-8, 6e-9)


class SolverCost(NamedTuple):
    kind: SolverKind
    set_up: float
    solve: float
    memory: float  # for each pole
    dense: bool = False  # by LAPACK, on one rank
    shared: float = 0.0  # the memory that all poles share
    workers: int = 1  # groups of ranks, or threads, that each work on a pole; `memory` is for one in each
    opening: float = 0.0  # giving each its copy of T

    @property
    def iterative(self) -> bool:
        return self.kind == "iterative"

    def turns(self, poles: int) -> int:
        """The most that one worker has of so many."""
        return math.ceil(poles / self.workers)


def by_library(costs: Costs, library: str) -> SolverCost:
    dense = library == "superlu" and (costs.dense or costs.shape[1] <= DENSE_ORDER)
    each = _LIBRARIES.get("dense" if dense else library, _SLOWEST)
    order, doubled = sum(costs.shape) if costs.augmented else costs.shape[1], 1 + costs.complex
    set_up, solve = LEAST_SET_UP + each.row * order, CALL + each.solve_row * order
    memory = _ROW_BYTES * order / costs.ranks
    tail = _TAIL if library == "superlu" else each
    if costs.fill.tail and library == "superlu":
        each = each._replace(entry_bytes=round(_BEFORE_TAIL * each.entry_bytes))
    for rates, fill in ((each, costs.fill), (tail, dense_fill(costs.fill.tail))):
        entries, speed = doubled**2 * fill.entries, math.sqrt(max(costs.ranks / _MUMPS_RANKS, 1))
        set_up += (rates.entry * entries + rates.flop * doubled * doubled**2 * fill.flops) / speed
        solve += rates.solve_entry * entries / speed
        memory += rates.entry_bytes * entries / costs.ranks
    return SolverCost("direct", set_up, solve, memory)


def multigrid(costs: Costs) -> SolverCost:
    solve = LEAST_SET_UP * (1 + math.log2(costs.ranks)) + _MULTIGRID_SOLVE * costs.gram_entries
    memory = _MULTIGRID_BYTES * (costs.gram_entries + costs.local[1])
    return SolverCost("iterative", _MULTIGRID_SET_UP * solve, solve, memory)
