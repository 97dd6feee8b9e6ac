"""A sparse matrix without its empty rows and columns, which have no part in f◇(A)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel import assembly
from gmfdist.parallel.rowblock import RowBlock


class Occupied(NamedTuple):
    """A matrix without its empty rows and columns, and masks of those that were kept."""

    block: RowBlock
    rows: np.ndarray
    """A mask of this rank's rows that are kept. Nothing moves to another rank."""
    columns: np.ndarray


def _asked(A: RowBlock, wanted: np.ndarray) -> list[np.ndarray]:
    """Tell the owners which columns this rank has ``wanted``, and return what each rank wants from this one.

    The returned columns are numbered from the start of this rank's part.
    """
    cuts = np.searchsorted(wanted, assembly.fences(A.comm, A.columns)[1:-1])
    return [some - A.columns.start for some in A.comm.alltoall(np.split(wanted, cuts))]


def empty_columns(A: RowBlock) -> np.ndarray:
    """Return a mask of this rank's columns that have no stored entry. Collective."""
    empty = np.full(len(A.columns), sp.issparse(A.local))
    if sp.issparse(A.local):
        empty[np.concatenate(_asked(A, assembly.used_columns(A.local)[1]))] = False
    return empty


def without_entries(A: RowBlock, of_rows: bool) -> np.ndarray:
    """Return a mask of this rank's rows or columns that are all zeros, stored or not. Collective."""
    return assembly.squared_norms(replace(A, local=(A.local != 0).astype(float)), of_rows) == 0


def occupied(A: RowBlock) -> Occupied | None:
    """Return A without its empty rows and columns, sharing its entries.

    Collective. The result is None if A is dense, if no row or column is empty, or if all are.
    """
    if not sp.issparse(A.local):
        return None
    comm = A.comm
    small, ids = assembly.compressed(A.local)
    touched = np.zeros(len(ids), bool)
    touched[small.indices] = True
    asked = _asked(A, ids[touched])
    rows, columns = np.diff(A.local.indptr) > 0, np.zeros(len(A.columns), bool)
    for some in asked:
        columns[some] = True
    counts = np.array(comm.allgather((np.count_nonzero(rows), np.count_nonzero(columns))))
    (m, n), (first_row, first_column) = counts.sum(axis=0).tolist(), counts[: comm.rank].sum(axis=0).tolist()
    if (m, n) in (A.shape, (0, 0)):
        return None
    numbers = first_column + np.cumsum(columns) - 1
    ids[touched] = np.concatenate(comm.alltoall([numbers[some] for some in asked]))
    indptr = np.append(A.local.indptr[:-1][rows], A.local.nnz)
    local = assembly.csr(A.local.data, ids[small.indices], indptr, n)
    part = range(first_column, first_column + int(counts[comm.rank, 1]))
    return Occupied(RowBlock(local, (m, n), first_row, comm, part), rows, columns)
