"""Partitioning a scattered mesh over the ranks. Functions are collective unless they say otherwise.

In an arbitrary order, every rank would exchange messages with every other. A row *straddles* if it has
entries in the columns of several ranks. The rows and the columns are the nodes of one graph, or only the rows
if A is Hermitian.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.columns import Halo, UsedColumns, fences, index_type
from gmfdist.parallel.comm import start_of
from gmfdist.parallel.moves import Permutation
from gmfdist.parallel.rowblock import RowBlock

# These only tune speed, and were set on shuffled grids and ``make bench-ranks``.
_LEAST_ENTRIES = 50_000
"""With fewer entries than this, a message costs only its latency, so no order is better."""
_SCATTERED = 0.5
"""Another order is tried if the straddling is at least this fraction of a random order's."""
_HUB = 10
"""A row or column of over this many times the mean length is a hub. A graph with one has no small cuts."""
_GAIN = 2
"""The new order is taken only if it has this many times less straddling."""
_SAMPLE = 2000
"""The number of rows that are sampled, which gives the straddling fraction to about 0.01."""

Partitioner = Callable[[RowBlock], np.ndarray]
"""A function that returns the new rank for each of this rank's nodes of a symmetric graph."""


class Order(NamedTuple):
    """The old numbers of the rows and the columns that this rank is to have, in their new order."""

    rows: np.ndarray
    columns: np.ndarray


class Partitioned(NamedTuple):
    """A reordered matrix, and the moves that take vectors to the new order of its rows and columns."""

    block: RowBlock
    rows: Permutation
    columns: Permutation


def _straddling(A: RowBlock) -> float:
    """Estimate the fraction of the rows that tie ranks together, or of the columns if A is wide."""
    (m, n), comm, local = A.shape, A.comm, A.local
    if m < n:
        return min(float(comm.sum(np.count_nonzero(UsedColumns.of(local).lengths))) / n - 1, 1.0)
    some = np.random.default_rng(0).integers(len(A.rows) or 1, size=_SAMPLE if A.rows else 0)
    filled, starts = some[local.indptr[some] < local.indptr[some + 1]], fences(comm, A.columns)
    ends = local.indptr[filled], local.indptr[filled + 1] - 1
    first, last = (np.searchsorted(starts, local.indices[at], "right") for at in ends)
    return float(comm.sum(np.count_nonzero(first != last) * len(A.rows) / max(len(some), 1))) / m


def is_a_scattered_mesh(A: RowBlock, column_lengths: np.ndarray) -> bool:
    """Return whether another order of a sparse A may save much traffic."""
    comm = A.comm
    if (entries := int(comm.sum(A.local.nnz))) < _LEAST_ENTRIES:
        return False
    longest = comm.max(max(np.diff(A.local.indptr).max(initial=0), column_lengths.max(initial=0)))
    return longest <= _HUB * entries / min(A.shape) and _straddling(A) >= _SCATTERED * (1 - 1 / comm.size)


def _breadth_first(pattern: Any) -> np.ndarray:
    """Return the rows and columns in breadth-first order, with the columns numbered after the rows.

    The search starts at the shortest column, which is likely to lie on a boundary. This is not collective.
    """
    (m, n), flipped = pattern.shape, pattern.T.tocsr()
    if not pattern.nnz:
        return np.arange(m + n)
    ends = np.concatenate([pattern.indices + m, flipped.indices])
    starts = np.concatenate([pattern.indptr, flipped.indptr[1:] + pattern.nnz])
    graph = sp.csr_matrix((np.broadcast_to(1.0, len(ends)), ends, starts), (m + n, m + n))
    first = m + int(np.argmin(np.diff(flipped.indptr)))
    order = csgraph.breadth_first_order(graph, first, return_predecessors=False)
    # This takes three times as long, but goes through every component.
    return order if len(order) == m + n else csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)


def _order_of(nodes: np.ndarray, height: int, hermitian: bool) -> Order:
    """Split nodes into rows and columns, which are numbered after so many rows. This is not collective."""
    columns = nodes[nodes >= height] - height
    return Order(columns if hermitian else nodes[nodes < height], columns)


def by_levels(A: RowBlock, hermitian: bool) -> Order:
    """Cut the breadth-first order of the graph into equal parts. Rank 0 gathers the whole pattern."""
    comm, whole = A.comm, assembly.on_first_rank(assembly.pattern_of(A))
    parts: list[Any] = [None] * comm.size if comm.rank else np.array_split(_breadth_first(whole), comm.size)
    return _order_of(comm.alltoall(parts)[0], A.shape[0], hermitian)


def _arrivals(comm: Comm, part: range, owners: np.ndarray) -> np.ndarray:
    """Send the indices ``part`` to their new owners, and return those that this rank gets."""
    cuts = np.cumsum(np.bincount(owners, minlength=comm.size))[:-1]
    return np.concatenate(comm.alltoall(np.split(part.start + np.argsort(owners, kind="stable"), cuts)))


def by_partitioner(A: RowBlock, hermitian: bool, partitioner: Partitioner) -> Order:
    """Let a parallel partitioner choose the ranks, and give each rank's part a breadth-first order."""
    comm, pattern = A.comm, assembly.pattern_of(A)
    if hermitian:  # A zero may be stored on one side only.
        graph = replace(pattern, local=pattern.local + assembly.adjoint(pattern).local)
    else:
        graph = assembly.bipartite(pattern)
    owners = partitioner(replace(graph, local=graph.local.astype(float)))
    del graph
    rows = _arrivals(comm, A.rows, owners[: len(A.rows)])
    columns = rows if hermitian else _arrivals(comm, A.columns, owners[len(A.rows) :])
    moved = _moved(pattern, Order(rows, columns)).block
    own = moved.local[:, moved.columns.start : moved.columns.stop]
    within = _order_of(_breadth_first(own), len(rows), hermitian)
    return Order(rows[within.rows], columns[within.columns])


def _part_of(comm: Comm, length: int) -> range:
    first, _ = start_of(length, comm)
    return range(first, first + length)


def _moved(A: RowBlock, order: Order) -> Partitioned:
    comm, local, used = A.comm, A.local, UsedColumns.of(A.local)
    rows, columns = Permutation(comm, A.rows, order.rows), Permutation(comm, A.columns, order.columns)
    own_rows, own_columns = (_part_of(comm, len(ids)) for ids in order)
    numbers = columns.back(np.arange(own_columns.start, own_columns.stop, dtype=index_type(A.shape[1])))
    indices = used.renumbered(local.indices, Halo(comm, A.columns, used.ids).gather(numbers[None])[0])
    places = rows.back(np.arange(own_rows.start, own_rows.stop))
    ascending = np.argsort(places)
    local = assembly.csr(local.data, indices, local.indptr, A.shape[1])[ascending]
    local = assembly.deliver(comm, local, places[ascending], own_rows)
    return Partitioned(RowBlock(local, A.shape, own_rows.start, comm, own_columns), rows, columns)


def partitioned(A: RowBlock, order: Order) -> Partitioned | None:
    """Return A in a new order, or None if the ranks would not communicate much less in it."""
    new = _moved(A, order)
    return new if _GAIN * _straddling(new.block) <= _straddling(A) else None
