"""Dealing out a mesh by breadth-first levels. In an arbitrary order, every rank would talk to every other."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.rowblock import RowBlock

# These only tune speed, and were set on shuffled grids and ``make bench-ranks``.
_LEAST_ENTRIES = 50_000  # below which a message costs its latency, whatever its length
_SCATTERED = 0.5  # of the straddling that a random order has: from here on, another order is tried
_HUB = 10  # times the mean length of a row or column: a graph with such a one has no small cuts
_GAIN = 2  # times less straddling, for the new order to be taken
_SAMPLE = 2000  # rows, which give a share to about 0.01
_COPIES = 6  # of the matrix, on rank 0


class Move:
    """Takes vectors from the ranks' consecutive parts to the entries that they have ``wanted``, and back."""

    def __init__(self, comm: Comm, part: range, wanted: np.ndarray) -> None:
        self._comm, self._length = comm, len(part)
        owners = np.searchsorted(assembly.fences(comm, part), wanted, "right") - 1
        self._order = np.argsort(owners.astype(np.min_scalar_type(comm.size)), kind="stable")  # by radix
        self._cuts = np.searchsorted(owners[self._order], np.arange(1, comm.size))
        self._asked = [ids - part.start for ids in comm.alltoall(np.split(wanted[self._order], self._cuts))]

    def there(self, x: np.ndarray) -> np.ndarray:
        """Along the first axis. Collective."""
        moved = np.empty((len(self._order), *x.shape[1:]), x.dtype)
        moved[self._order] = np.concatenate(self._comm.alltoall([x[ids] for ids in self._asked]))
        return moved

    def back(self, y: np.ndarray) -> np.ndarray:
        moved = np.empty((self._length, *y.shape[1:]), y.dtype)
        for ids, some in zip(
            self._asked, self._comm.alltoall(np.split(y[self._order], self._cuts)), strict=True
        ):
            moved[ids] = some
        return moved


class Partitioned(NamedTuple):
    block: RowBlock
    rows: Move
    columns: Move


def _straddling_rows(local: Any, fences: np.ndarray) -> float:
    """About how many have entries in the columns of several ranks."""
    some = np.random.default_rng(0).integers(local.shape[0] or 1, size=_SAMPLE if local.shape[0] else 0)
    filled = some[local.indptr[some] < local.indptr[some + 1]]
    ends = local.indptr[filled], local.indptr[filled + 1] - 1
    first, last = (np.searchsorted(fences, local.indices[at], "right") for at in ends)
    return np.count_nonzero(first != last) * local.shape[0] / max(len(some), 1)


def _straddling(A: RowBlock) -> float:
    """About the share of the rows, or of the columns if they are more, that tie ranks together."""
    (m, n), comm = A.shape, A.comm
    if m >= n:
        return float(comm.sum(_straddling_rows(A.local, assembly.fences(comm, A.columns)))) / m
    used = len(assembly.used_columns(A.local)[1])
    return min(float(comm.sum(used)) / n - 1, 1.0)


def _breadth_first(pattern: Any, flipped: Any) -> np.ndarray:
    """The rows, and the columns numbered after them. The shortest column is likely to lie on a boundary."""
    m, n = pattern.shape
    ends = np.concatenate([pattern.indices + m, flipped.indices])
    starts = np.concatenate([pattern.indptr, flipped.indptr[1:] + pattern.nnz])
    graph = sp.csr_matrix((np.broadcast_to(1.0, len(ends)), ends, starts), (m + n, m + n))
    first = m + int(np.argmin(np.diff(flipped.indptr)))
    order = csgraph.breadth_first_order(graph, first, return_predecessors=False)
    # This takes three times as long, but goes through every component.
    return order if len(order) == m + n else csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)


def _by_levels(A: Any, ranks: int, before: float, hermitian: bool) -> list[Any]:
    """For each rank: its rows, and the old numbers of its rows and columns. Nones if it gains too little."""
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


def worth_a_try(A: RowBlock, budget: float) -> bool:
    """Whether another order may pay, and rank 0 has room to work it out. Collective."""
    comm = A.comm
    if comm.size == 1 or not sp.issparse(A.local):
        return False
    entries = int(comm.sum(A.local.nnz))
    size = entries * (A.local.dtype.itemsize + np.dtype(np.int32).itemsize)
    if not _LEAST_ENTRIES <= entries < np.iinfo(np.int32).max // 2 or _COPIES * size > budget:
        return False
    scattered = _straddling(A) >= _SCATTERED * (1 - 1 / comm.size)
    return scattered and assembly.longest_sum(A) <= _HUB * entries / min(A.shape)


def partitioned(A: RowBlock, hermitian: bool = False) -> Partitioned | None:
    """Rank 0 gathers A. None if the new order gains too little. A ``hermitian`` A stays so. Collective."""
    comm, before, whole = A.comm, _straddling(A), assembly.on_first_rank(A)
    parts = [None] * comm.size if comm.rank else _by_levels(whole, comm.size, before, hermitian)
    if (own := comm.alltoall(parts)[0]) is None:
        return None
    local, first_row, part, rows, columns = own
    block = RowBlock(local, A.shape, first_row, comm, part)
    return Partitioned(block, Move(comm, A.rows, rows), Move(comm, A.columns, columns))
