"""Matrices assembled from the row blocks of A. Every function that returns a RowBlock is collective."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel import Comm
from gmfdist.rowblock import RowBlock

_SLICE = 4_000_000


def entries(local: Any) -> np.ndarray:
    """The stored values of a sparse or dense array."""
    return local.data if sp.issparse(local) else local


def is_complex(matrix: RowBlock) -> bool:
    return bool(matrix.local.dtype.kind == "c")


def _fences(comm: Comm, part: range) -> np.ndarray:
    """Where each rank's part starts, and where the last ends."""
    return np.array([0, *comm.allgather(part.stop)])


def _csr(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> Any:
    index = np.int32 if max(width, len(data)) < 2**31 else np.int64
    parts = data, indices.astype(index, copy=False), indptr.astype(index, copy=False)
    return sp.csr_array(parts, shape=(len(indptr) - 1, width))


def _compressed(local: Any) -> tuple[Any, np.ndarray]:
    """Without the columns that are empty on this rank, so that nothing of global length is built."""
    first, last = (int(local.indices.min()), int(local.indices.max())) if local.nnz else (0, -1)
    if last - first <= local.nnz:
        kept, indices = np.arange(first, last + 1), local.indices - local.indices.dtype.type(first)
    else:
        kept, indices = np.unique(local.indices, return_inverse=True)
    return _csr(local.data, indices, local.indptr, len(kept)), kept


def _deliver(comm: Comm, rows: Any, ids: np.ndarray, part: range) -> Any:
    """Send row i of ``rows`` to the owner of global row ``ids[i]``, where contributions add up."""
    fences = _fences(comm, part)
    cuts = np.searchsorted(ids, fences)
    parcels = []
    for (a, b), start in zip(pairwise(cuts), fences, strict=False):
        span = slice(rows.indptr[a], rows.indptr[b])
        parcels.append(
            (ids[a:b] - start, np.diff(rows.indptr[a : b + 1]), rows.indices[span], rows.data[span])
        )
    own, parcels[comm.rank] = parcels[comm.rank], None  # type: ignore[call-overload]

    def spread(where: np.ndarray, lengths: np.ndarray, indices: np.ndarray, data: np.ndarray) -> Any:
        indptr = np.zeros(len(part) + 1, np.int64)
        indptr[where + 1] = lengths
        return _csr(data, indices, np.cumsum(indptr), rows.shape[1])

    others = [spread(*parcel) for parcel in comm.alltoall(parcels) if parcel is not None and len(parcel[2])]
    return spread(*own) + sum(others[1:], others[0]) if others else spread(*own)


def _conjugate_transpose(local: Any) -> Any:
    flipped = local.T.tocsr()
    return flipped.conj() if flipped.dtype.kind == "c" else flipped


def adjoint(A: RowBlock) -> RowBlock:
    """Aᴴ, with the two vector layouts of A exchanged."""
    comm, (m, n) = A.comm, A.shape
    if not sp.issparse(A.local):
        parcels = [A.local[:, a:b].conj().T for a, b in pairwise(_fences(comm, A.columns))]
        local = parcels[0] if comm.size == 1 else np.hstack(comm.alltoall(parcels))
    elif comm.size == 1:
        local = _conjugate_transpose(A.local)
    else:
        small, kept = _compressed(A.local)
        flipped = _conjugate_transpose(small)
        rows = _csr(flipped.data, flipped.indices.astype(np.int64) + A.first_row, flipped.indptr, m)
        local = _deliver(comm, rows, kept, A.columns)
    return RowBlock(local, (n, m), A.columns.start, comm, A.rows)


def _own_gram(local: Any) -> Any:
    product = _conjugate_transpose(local) @ local
    product.sort_indices()
    return product


def _delivered_gram(comm: Comm, rows: Any, part: range) -> Any:
    small, kept = _compressed(rows)
    product, n = _own_gram(small), rows.shape[1]
    ids = kept.astype(np.int32) if n < 2**31 else kept
    return _deliver(comm, _csr(product.data, ids[product.indices], product.indptr, n), kept, part)


def gram(A: RowBlock) -> RowBlock:
    """AᴴA, split as the columns of A."""
    comm, n = A.comm, A.shape[1]
    if not sp.issparse(A.local):
        for rank, (a, b) in enumerate(pairwise(_fences(comm, A.columns))):
            rows = comm.sum(A.local[:, a:b].conj().T @ A.local)
            if rank == comm.rank:
                local = rows
    elif comm.size == 1:
        local = _own_gram(A.local)
    else:
        # In slices of rows, since the parcels take several times the room of the result.
        slices = min(math.ceil(comm.max(A.local.nnz) / _SLICE), 8) or 1
        local = None
        for a, b in pairwise(np.linspace(0, len(A.rows), slices + 1).astype(int)):
            part = _delivered_gram(comm, A.local if slices == 1 else A.local[a:b], A.columns)
            local = part if local is None else local + part
    return RowBlock(local, (n, n), A.columns.start, comm, A.columns)


def bipartite(A: RowBlock) -> RowBlock:
    """[[0, A], [Aᴴ, 0]], ordered so that each rank holds its rows of A and then its rows of Aᴴ."""
    comm, size = A.comm, sum(A.shape)
    A = replace(A, local=sp.csr_array(A.local))
    upper, lower = A.local, adjoint(A).local
    row_fences, column_fences = _fences(comm, A.rows), _fences(comm, A.columns)
    # A column moves past the rows of its owner and all before; a row, past the columns of those before.
    columns = upper.indices + row_fences[np.searchsorted(column_fences, upper.indices, "right")]
    rows = lower.indices + column_fences[np.searchsorted(row_fences, lower.indices, "right") - 1]
    indptr = np.concatenate([upper.indptr, lower.indptr[1:].astype(np.int64) + upper.nnz])
    local = _csr(np.concatenate([upper.data, lower.data]), np.concatenate([columns, rows]), indptr, size)
    first = A.rows.start + A.columns.start
    return RowBlock(local, (size, size), first, comm, range(first, first + local.shape[0]))


def shifted(matrix: RowBlock, diagonal: Any, sign: float = 1) -> RowBlock:
    """sign · (matrix + diag(diagonal)), for a number or this rank's entries. Not collective."""
    count, where = len(matrix.rows), np.arange(matrix.rows.start, matrix.rows.stop)
    if sp.issparse(matrix.local):
        local = matrix.local + _csr(diagonal * np.ones(count), where, np.arange(count + 1), matrix.shape[1])
    else:
        local = matrix.local.astype(np.result_type(matrix.local, diagonal))
        local[np.arange(count), where] += diagonal
    return replace(matrix, local=local if sign == 1 else sign * local)


def real_form(matrix: RowBlock) -> RowBlock:
    """Each entry a + ib as [[a, −b], [b, a]]: it acts on a complex vector viewed as real. Not collective."""
    local, turn = matrix.local, np.array([[0.0, -1.0], [1.0, 0.0]])
    (m, n), columns = matrix.shape, matrix.columns
    if sp.issparse(local):
        blocks = local.data.real[:, None, None] * np.eye(2) + local.data.imag[:, None, None] * turn
        local = sp.bsr_array((blocks, local.indices, local.indptr), shape=(2 * local.shape[0], 2 * n)).tocsr()
    else:
        local = np.kron(local.real, np.eye(2)) + np.kron(local.imag, turn)
    part = range(2 * columns.start, 2 * columns.stop)
    return RowBlock(local, (2 * m, 2 * n), 2 * matrix.first_row, matrix.comm, part)


def largest_sums(A: RowBlock) -> tuple[float, float]:
    """The largest row sum and the largest column sum of a sparse A. Collective."""
    comm = A.comm
    small, kept = (A.local, None) if comm.size == 1 else _compressed(A.local)
    by_row, by_column = small @ np.ones(small.shape[1]), small.T @ np.ones(small.shape[0])
    if kept is not None:
        column = _csr(by_column, np.zeros(len(kept), np.int32), np.arange(len(kept) + 1), 1)
        by_column = _deliver(comm, column, kept, A.columns).data
    return float(comm.max(by_row.max(initial=0))), float(comm.max(by_column.max(initial=0)))
