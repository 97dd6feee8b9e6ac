"""What a solver costs on workers: groups of ranks, or threads, that each work on a pole of their own."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from gmfdist.planning.solver_costs import CALL, LEAST_SET_UP, SolverCost
from gmfdist.solvers.concurrent import ROUND_VECTORS

if TYPE_CHECKING:
    from gmfdist.planning.costs import Costs

# Fitted to ``make bench-ranks``.
_EXCHANGE, _COPY_ENTRY = (
    3e-9,
    2e-8,
)  # an entry of a vector, to a worker and back; one of a matrix, to a worker
_WORKER_CALLS = 5  # in a solve on another worker
_THREAD_SOLVE = 1.3  # times as long, since the threads take turns at Python's part of it
_THREAD_ROOM = 4  # factors that must fit for each thread: two of its own, and as much again for the basis
_MATRIX_COPIES, _VECTOR_COPIES = 3, 6  # in a group: as they arrive, as they are kept, and at work
_INDEX_BYTES = 4


def whole_bytes(costs: Costs, entries: float) -> float:
    """For a rank that gathers a sparse matrix with so many, and works on it."""
    return _MATRIX_COPIES * entries * (costs.itemsize + _INDEX_BYTES)


def group(costs: Costs, count: int) -> Costs:
    """As one of so many groups of ranks sees the matrix."""
    size = max(costs.ranks // count, 1)
    library = costs.library_alone if size == 1 < costs.ranks else costs.library
    more = costs.ranks / size
    shares = {name: more * getattr(costs, name) for name in ("entries", "gram_entries", "gram_work")}
    return replace(costs, ranks=size, library=library, imbalance=1.0, **shares)


def _on_workers(solver: SolverCost, own: Costs, count: int) -> SolverCost:
    n, gram = own.local[1], 2 * own.entries if own.augmented else own.gram_entries * (not solver.dense)
    vectors = _VECTOR_COPIES * ROUND_VECTORS * own.itemsize * n
    return solver._replace(
        solve=solver.solve + _WORKER_CALLS * CALL + _EXCHANGE * n,
        shared=solver.shared + whole_bytes(own, own.entries + gram) + vectors,
        workers=count,
        opening=LEAST_SET_UP + _COPY_ENTRY * (own.entries + gram),
    )


def in_groups(costs: Costs, priced: Callable[[Costs], SolverCost | None]) -> list[SolverCost]:
    """A solver on all ranks, and on the smallest groups that have room for it. They are all of one size."""
    found = [whole] if (whole := priced(costs)) else []
    for count in (count for count in range(costs.ranks, 1, -1) if costs.ranks % count == 0):
        solver = priced(own := group(costs, count)) if costs.library_alone else None
        if solver is None or (solver.dense and own.ranks > 1):  # LAPACK has no use for a second rank
            break
        if costs.capacity(solver := _on_workers(solver, own, count)):
            return [*found, solver]
    return found


def on_threads(costs: Costs, solver: SolverCost) -> list[SolverCost]:
    """Of the libraries only SuperLU lets other threads run, and LAPACK has its own for a dense end."""
    count = min(costs.threads, costs.capacity(solver) // _THREAD_ROOM)
    if count < 2 or costs.library != "superlu" or costs.fill.tail or costs.dense:
        return []
    solve = _THREAD_SOLVE * solver.solve + _WORKER_CALLS * CALL
    return [solver._replace(solve=solve, memory=count * solver.memory, workers=count)]
