"""A sparse matrix without its empty rows and columns, which have no part in f◇(A)."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel import assembly
from gmfdist.parallel.rowblock import RowBlock


class Occupied(NamedTuple):
    block: RowBlock
    rows: np.ndarray
    """Which of this rank's are kept. Nothing moves to another rank."""
    columns: np.ndarray


def _asked(A: RowBlock, wanted: np.ndarray) -> list[np.ndarray]:
    """For each rank, the ``wanted`` columns of its rows that belong to this one, numbered from 0."""
    cuts = np.searchsorted(wanted, assembly.fences(A.comm, A.columns)[1:-1])
    return [some - A.columns.start for some in A.comm.alltoall(np.split(wanted, cuts))]


def empty_columns(A: RowBlock) -> np.ndarray:
    """Which of this rank's have no stored entry. Collective."""
    empty = np.full(len(A.columns), sp.issparse(A.local))
    if sp.issparse(A.local):
        empty[np.concatenate(_asked(A, assembly.used_columns(A.local)[1]))] = False
    return empty


def without_entries(A: RowBlock, of_rows: bool) -> np.ndarray:
    """Which of this rank's rows or columns are all zeros, stored or not. Collective."""
    return assembly.squared_norms(replace(A, local=(A.local != 0).astype(float)), of_rows) == 0


def occupied(A: RowBlock) -> Occupied | None:
    """None if no row or column is empty, or all are. The entries are shared with A. Collective."""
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
