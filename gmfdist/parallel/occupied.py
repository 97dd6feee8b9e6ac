"""A sparse matrix without its empty rows and columns, which have no part in f◇(A)."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel import assembly
from gmfdist.parallel.columns import Halo, UsedColumns, as_array, index_type
from gmfdist.parallel.line_sums import column_lengths
from gmfdist.parallel.rowblock import RowBlock


class Kept(NamedTuple):
    """Masks of this rank's rows and columns that are not empty. Nothing moves to another rank."""

    rows: np.ndarray
    columns: np.ndarray


def empty_columns(A: RowBlock) -> np.ndarray:
    """Return a mask of this rank's columns that have no stored entry. Collective."""
    return column_lengths(A) == 0 if sp.issparse(A.local) else np.zeros(len(A.columns), bool)


def occupied(A: RowBlock, used: UsedColumns, lengths: np.ndarray) -> tuple[RowBlock, Kept] | None:
    """Return a sparse A without its empty rows and columns, sharing its entries, and what was kept.

    Collective. ``lengths`` are those of this rank's columns. The result is None if no row or column is empty,
    or if all are.
    """
    comm, local = A.comm, A.local
    kept = Kept(np.diff(local.indptr) > 0, lengths > 0)
    counts = np.array(comm.allgather([np.count_nonzero(mask) for mask in kept]))
    (m, n), (first_row, first_column) = counts.sum(axis=0).tolist(), counts[: comm.rank].sum(axis=0).tolist()
    if (m, n) in (A.shape, (0, 0)):
        return None
    indices = local.indices
    if n < A.shape[1]:
        numbers = np.cumsum(kept.columns, dtype=index_type(n)) + index_type(n)(first_column - 1)
        indices = used.renumbered(indices, Halo(comm, A.columns, used.ids).gather(numbers[None])[0])
    local = assembly.csr(local.data, indices, local.indptr[np.append(kept.rows, True)], n)
    part = range(first_column, first_column + int(counts[comm.rank, 1]))
    return RowBlock(local, (m, n), first_row, comm, part), kept


class Widening:
    """Turns this rank's rows of an ``occupied`` matrix back into those of A. Nothing is collective."""

    def __init__(self, A: RowBlock, used: UsedColumns) -> None:
        self._indptr, self._width = A.local.indptr, A.shape[1]
        self._ids, self._filled = used.ids, used.lengths > 0

    def __call__(self, local: Any) -> Any:
        # Both numberings have the used columns in the same order.
        old, used = as_array(self._ids)[self._filled], UsedColumns.of(local)
        numbers = np.zeros(len(used.ids), index_type(self._width))
        numbers[used.lengths > 0] = old
        return assembly.csr(local.data, used.renumbered(local.indices, numbers), self._indptr, self._width)
