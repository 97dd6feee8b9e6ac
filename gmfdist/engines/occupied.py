"""A sparse matrix without its empty rows and columns, which have no part in f◇(A)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gmfdist.engines import assembly
from gmfdist.parallel.rowblock import RowBlock


class Occupied(NamedTuple):
    block: RowBlock
    rows: np.ndarray
    """Which of this rank's are kept. Nothing moves to another rank."""
    columns: np.ndarray


def occupied(A: RowBlock) -> Occupied | None:
    """None if no row or column is empty, or all are. The entries are shared with A. Collective."""
    if not sp.issparse(A.local):
        return None
    comm, start = A.comm, A.columns.start
    small, ids = assembly.compressed(A.local)
    touched = np.zeros(len(ids), bool)
    touched[small.indices] = True
    wanted = ids[touched]
    asked = comm.alltoall(np.split(wanted, np.searchsorted(wanted, assembly.fences(comm, A.columns)[1:-1])))
    rows, columns = np.diff(A.local.indptr) > 0, np.zeros(len(A.columns), bool)
    for some in asked:
        columns[some - start] = True
    counts = np.array(comm.allgather((np.count_nonzero(rows), np.count_nonzero(columns))))
    (m, n), (first_row, first_column) = counts.sum(axis=0).tolist(), counts[: comm.rank].sum(axis=0).tolist()
    if (m, n) in (A.shape, (0, 0)):
        return None
    numbers = first_column + np.cumsum(columns) - 1
    ids[touched] = np.concatenate(comm.alltoall([numbers[some - start] for some in asked]))
    indptr = np.append(A.local.indptr[:-1][rows], A.local.nnz)
    local = assembly.csr(A.local.data, ids[small.indices], indptr, n)
    part = range(first_column, first_column + int(counts[comm.rank, 1]))
    return Occupied(RowBlock(local, (m, n), first_row, comm, part), rows, columns)
