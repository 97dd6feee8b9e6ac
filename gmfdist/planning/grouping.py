"""What a solver costs on workers: groups of ranks, or threads, that each work on a pole of their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from gmfdist.planning import rates
from gmfdist.planning.facts import INDEX_BYTES, Facts
from gmfdist.planning.solver_costs import SolverCost, capacity
from gmfdist.solvers.concurrent import ROUND_VECTORS

F = TypeVar("F", bound=Facts)

_FACTORS_A_THREAD = 4  # So many must fit for each thread: two of its own, and as much again for the basis.
_MATRIX_COPIES = 3  # A group holds a matrix as it arrives, as it is kept, and at work.
_VECTOR_COPIES = 6  # It holds the right-hand sides and the solutions in each of those ways.


def whole_bytes(facts: Facts, entries: float) -> float:
    """Return the memory of a rank that gathers a sparse matrix with so many entries, and works on it."""
    return _MATRIX_COPIES * entries * (facts.itemsize + INDEX_BYTES)


def group(facts: F, count: int) -> F:
    """Return the facts as one of so many groups of ranks sees them."""
    size = max(facts.ranks // count, 1)
    library = facts.library_alone if size == 1 < facts.ranks else facts.library
    more = facts.ranks / size
    shares = {name: more * getattr(facts, name) for name in ("entries", "gram_entries", "gram_work")}
    return replace(
        facts, ranks=size, library=library, imbalance=1.0, ghosts=facts.ghosts * (size > 1), **shares
    )


def _on_workers(solver: SolverCost, own: Facts, count: int) -> SolverCost:
    n, gram = own.local[1], 2 * own.entries if own.augmented else own.gram_entries * (not solver.dense)
    vectors = _VECTOR_COPIES * ROUND_VECTORS * own.itemsize * n
    return solver._replace(
        solve=solver.solve + rates.WORKER_CALLS * rates.CALL + rates.EXCHANGE * n,
        shared=solver.shared + whole_bytes(own, own.entries + gram) + vectors,
        workers=count,
        opening=rates.LEAST_SET_UP + rates.COPY_ENTRY * (own.entries + gram),
    )


def in_groups(facts: Facts, cost_of: Callable[[Facts], SolverCost | None]) -> list[SolverCost]:
    """Return a solver's cost on all ranks, and on the smallest groups of one size that have room for it."""
    found = [whole] if (whole := cost_of(facts)) else []
    for count in (count for count in range(facts.ranks, 1, -1) if facts.ranks % count == 0):
        solver = cost_of(own := group(facts, count)) if facts.library_alone else None
        if solver is None or (solver.dense and own.ranks > 1):  # LAPACK has no use for a second rank.
            break
        if capacity(facts, solver := _on_workers(solver, own, count)):
            return [*found, solver]
    return found


def on_threads(facts: Facts, solver: SolverCost) -> list[SolverCost]:
    """Return a solver's cost on threads, if it can use them.

    Of the libraries only SuperLU lets other threads run, and LAPACK has its own for a dense last block.
    """
    count = min(facts.threads, capacity(facts, solver) // _FACTORS_A_THREAD)
    if count < 2 or facts.library != "superlu" or facts.fill.tail or facts.dense:
        return []
    solve = rates.THREAD_SOLVE * solver.solve + rates.WORKER_CALLS * rates.CALL
    return [solver._replace(solve=solve, memory=count * solver.memory, workers=count)]
