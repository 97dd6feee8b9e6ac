"""Partitioning a mesh over the ranks by breadth-first levels.

In an arbitrary order, every rank would exchange messages with every other. A row *straddles* if it has
entries in the columns of several ranks.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from gmfdist.parallel import assembly
from gmfdist.parallel.columns import UsedColumns
from gmfdist.parallel.columns import fences as fences_of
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
_COPIES = 6
"""Rank 0 needs memory for this many copies of the matrix."""


class Partitioned(NamedTuple):
    """A reordered matrix, and the moves that take vectors to the new order of its rows and columns."""

    block: RowBlock
    rows: Permutation
    columns: Permutation


def _straddling_rows(local: Any, fences: np.ndarray) -> float:
    """Estimate from a sample how many of these rows have entries in the columns of several ranks."""
    some = np.random.default_rng(0).integers(local.shape[0] or 1, size=_SAMPLE if local.shape[0] else 0)
    filled = some[local.indptr[some] < local.indptr[some + 1]]
    ends = local.indptr[filled], local.indptr[filled + 1] - 1
    first, last = (np.searchsorted(fences, local.indices[at], "right") for at in ends)
    return np.count_nonzero(first != last) * local.shape[0] / max(len(some), 1)


def _straddling(A: RowBlock) -> float:
    """Estimate the fraction of the rows that tie ranks together, or of the columns if A is wide."""
    (m, n), comm = A.shape, A.comm
    if m >= n:
        return float(comm.sum(_straddling_rows(A.local, fences_of(comm, A.columns)))) / m
    used = np.count_nonzero(UsedColumns.of(A.local).lengths)
    return min(float(comm.sum(used)) / n - 1, 1.0)


def _breadth_first(pattern: Any, flipped: Any) -> np.ndarray:
    """Return the rows and columns in breadth-first order, with the columns numbered after the rows.

    The search starts at the shortest column, which is likely to lie on a boundary.
    """
    m, n = pattern.shape
    ends = np.concatenate([pattern.indices + m, flipped.indices])
    starts = np.concatenate([pattern.indptr, flipped.indptr[1:] + pattern.nnz])
    graph = sp.csr_matrix((np.broadcast_to(1.0, len(ends)), ends, starts), (m + n, m + n))
    first = m + int(np.argmin(np.diff(flipped.indptr)))
    order = csgraph.breadth_first_order(graph, first, return_predecessors=False)
    # This takes three times as long, but goes through every component.
    return order if len(order) == m + n else csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)


def _by_levels(A: Any, ranks: int, before: float, hermitian: bool) -> list[Any]:
    """Split A by breadth-first levels, and return for each rank its rows and their place in the new order.

    Each rank's item ends with the old numbers of its rows and columns. All items are None if the new order
    gains too little.
    """
    (m, n), pattern = A.shape, sp.csr_matrix((np.ones(A.nnz, np.int8), A.indices, A.indptr), A.shape)
    flipped = pattern.T.tocsr()
    if any(np.diff(each.indptr).max() > _HUB * A.nnz / each.shape[0] for each in (pattern, flipped)):
        return [None] * ranks
    order = _breadth_first(pattern, flipped)
    rows, columns, cuts = (
        order[order < m],
        order[order >= m] - m,
        np.linspace(0, m + n, ranks + 1).astype(int),
    )
    row_fences = np.append(0, np.cumsum(order < m))[cuts]
    numbers, fences = np.empty(n, A.indices.dtype), cuts - row_fences
    if hermitian:
        rows, row_fences = columns, fences
    numbers[columns] = np.arange(n)
    A = A[rows]
    A = assembly.csr(A.data, numbers[A.indices], A.indptr, n)
    A.sort_indices()
    if _GAIN * _straddling_rows(A, fences) / m > before:
        return [None] * ranks
    parts = zip(pairwise(row_fences.tolist()), pairwise(fences.tolist()), strict=True)
    return [(A[a:b], a, range(c, d), rows[a:b], columns[c:d]) for (a, b), (c, d) in parts]


def worth_a_try(A: RowBlock, column_lengths: np.ndarray, budget: float) -> bool:
    """Return whether another order may pay, and rank 0 has the memory to compute it. Collective."""
    comm = A.comm
    if comm.size == 1 or not sp.issparse(A.local):
        return False
    entries = int(comm.sum(A.local.nnz))
    size = entries * (A.local.dtype.itemsize + np.dtype(np.int32).itemsize)
    if not _LEAST_ENTRIES <= entries < np.iinfo(np.int32).max // 2 or _COPIES * size > budget:
        return False
    longest = comm.max(max(np.diff(A.local.indptr).max(initial=0), column_lengths.max(initial=0)))
    return longest <= _HUB * entries / min(A.shape) and _straddling(A) >= _SCATTERED * (1 - 1 / comm.size)


def partitioned(A: RowBlock, hermitian: bool = False) -> Partitioned | None:
    """Reorder A so that the ranks communicate less, or return None if that gains too little.

    Collective. Rank 0 gathers the whole of A. A ``hermitian`` A stays Hermitian.
    """
    comm, before, whole = A.comm, _straddling(A), assembly.on_first_rank(A)
    parts = [None] * comm.size if comm.rank else _by_levels(whole, comm.size, before, hermitian)
    if (own := comm.alltoall(parts)[0]) is None:
        return None
    local, first_row, part, rows, columns = own
    block = RowBlock(local, A.shape, first_row, comm, part)
    return Partitioned(block, Permutation(comm, A.rows, rows), Permutation(comm, A.columns, columns))
