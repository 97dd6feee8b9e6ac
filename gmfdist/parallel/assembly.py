"""Matrices assembled from the row blocks of A. Every function that returns a RowBlock is collective."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel import Comm
from gmfdist.parallel.columns import UsedColumns, as_array, fences, index_type
from gmfdist.parallel.rowblock import RowBlock


def entries(local: Any) -> np.ndarray:
    """Return the stored values of a sparse or dense array."""
    return local.data if sp.issparse(local) else local


def is_complex(matrix: RowBlock) -> bool:
    return bool(matrix.local.dtype.kind == "c")


def csr(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> Any:
    """Return a CSR array of these parts, with 32-bit indices if they suffice."""
    index = index_type(max(width, len(data)))
    parts = data, indices.astype(index, copy=False), indptr.astype(index, copy=False)
    return sp.csr_array(parts, shape=(len(indptr) - 1, width))


def pattern_of(A: RowBlock) -> RowBlock:
    """Return a matrix that has True wherever the sparse A has an entry. Not collective."""
    local = A.local
    return replace(A, local=csr(np.ones(local.nnz, bool), local.indices, local.indptr, A.shape[1]))


def stacked(pieces: list[Any]) -> Any:
    """Stack CSR blocks of rows, one below the other."""
    if len(pieces) == 1:
        return pieces[0]
    lengths = np.concatenate([[0], *(np.diff(piece.indptr) for piece in pieces)])
    data, indices = (
        np.concatenate([getattr(piece, name) for piece in pieces]) for name in ("data", "indices")
    )
    return csr(data, indices, np.cumsum(lengths), pieces[0].shape[1])


def on_first_rank(matrix: RowBlock) -> Any:
    """Return the whole of a sparse matrix on rank 0, and None on the other ranks. Collective."""
    comm = matrix.comm
    pieces = comm.alltoall([matrix.local, *[None] * (comm.size - 1)])
    return None if comm.rank else stacked(pieces)


def compressed(local: Any) -> tuple[Any, np.ndarray]:
    """Drop most of the columns that are empty on this rank, so that nothing of global length is built.

    Return the narrower array, and the global indices of its columns.
    """
    used = UsedColumns.of(local)
    indices, width = local.indices, len(used.ids)
    if not isinstance(used.ids, range) or used.ids.start:
        indices = used.renumbered(indices, np.arange(width, dtype=indices.dtype))
    return csr(local.data, indices, local.indptr, width), as_array(used.ids).astype(np.int64, copy=False)


def deliver(comm: Comm, rows: Any, ids: np.ndarray, part: range) -> Any:
    """Send row i of ``rows`` to the owner of global row ``ids[i]``, where contributions add up."""
    starts = fences(comm, part)
    parcels: list[Any] = []
    for (a, b), start in zip(pairwise(np.searchsorted(ids, starts)), starts, strict=False):
        span = slice(rows.indptr[a], rows.indptr[b])
        parcel = ids[a:b] - start, np.diff(rows.indptr[a : b + 1]), rows.indices[span], rows.data[span]
        parcels.append(parcel if span.start < span.stop else None)
    if not (parcels := [parcel for parcel in comm.alltoall(parcels) if parcel is not None]):
        return sp.csr_array((len(part), rows.shape[1]), dtype=rows.dtype)
    where, lengths, indices, data = (np.concatenate(parts) for parts in zip(*parcels, strict=True))
    del parcels
    if (np.diff(where) < 0).any():  # The pieces of each row are put side by side, in the order of the ranks.
        order = np.argsort(where, kind="stable")
        pieces = csr(data, indices, np.append(0, np.cumsum(lengths)), rows.shape[1])[order]
        indices, data = pieces.indices, pieces.data
    indptr = np.zeros(len(part) + 1, np.int64)
    np.add.at(indptr[1:], where, lengths.astype(np.int64))
    delivered = csr(data, indices, np.cumsum(indptr), rows.shape[1])
    delivered.sum_duplicates()
    return delivered


def conjugate_transpose(local: Any) -> Any:
    flipped = local.T.tocsr()
    return flipped.conj() if flipped.dtype.kind == "c" else flipped


def adjoint(A: RowBlock) -> RowBlock:
    """Return Aᴴ, whose rows are split over the ranks as the columns of A are, and conversely."""
    comm, (m, n) = A.comm, A.shape
    if not sp.issparse(A.local):
        parcels = [A.local[:, a:b].conj().T for a, b in pairwise(fences(comm, A.columns))]
        local = parcels[0] if comm.size == 1 else np.hstack(comm.alltoall(parcels))
    elif comm.size == 1:
        local = conjugate_transpose(A.local)
    else:
        small, kept = compressed(A.local)
        flipped = conjugate_transpose(small)
        numbers = np.add(flipped.indices, A.first_row, dtype=index_type(m))
        rows = csr(flipped.data, numbers, flipped.indptr, m)
        local = deliver(comm, rows, kept, A.columns)
    return RowBlock(local, (n, m), A.columns.start, comm, A.rows)


def bipartite(A: RowBlock) -> RowBlock:
    """Return [[0, A], [Aᴴ, 0]], ordered so that each rank holds its rows of A and then its rows of Aᴴ."""
    comm, size = A.comm, sum(A.shape)
    A = replace(A, local=sp.csr_array(A.local))
    upper, lower = A.local, adjoint(A).local
    row_fences, column_fences = fences(comm, A.rows), fences(comm, A.columns)
    # A column moves past the rows of its owner and all before; a row, past the columns of those before.
    columns = upper.indices + row_fences[np.searchsorted(column_fences, upper.indices, "right")]
    rows = lower.indices + column_fences[np.searchsorted(row_fences, lower.indices, "right") - 1]
    indptr = np.concatenate([upper.indptr, lower.indptr[1:].astype(np.int64) + upper.nnz])
    local = csr(np.concatenate([upper.data, lower.data]), np.concatenate([columns, rows]), indptr, size)
    first = A.rows.start + A.columns.start
    return RowBlock(local, (size, size), first, comm, range(first, first + local.shape[0]))


def shifted(matrix: RowBlock, diagonal: Any, sign: float = 1) -> RowBlock:
    """Return sign · (matrix + diag(diagonal)).

    ``diagonal`` is a number, or this rank's entries. Not collective.
    """
    count, where = len(matrix.rows), np.arange(matrix.rows.start, matrix.rows.stop)
    if sp.issparse(matrix.local):
        local = matrix.local + csr(diagonal * np.ones(count), where, np.arange(count + 1), matrix.shape[1])
    else:
        local = matrix.local.astype(np.result_type(matrix.local, diagonal))
        local[np.arange(count), where] += diagonal
    return replace(matrix, local=local if sign == 1 else sign * local)


def real_form(matrix: RowBlock) -> RowBlock:
    """Return the real matrix in which each entry a + ib becomes [[a, −b], [b, a]].

    It acts on a complex vector that is viewed as real. Not collective.
    """
    local, turn = matrix.local, np.array([[0.0, -1.0], [1.0, 0.0]])
    (m, n), columns = matrix.shape, matrix.columns
    if sp.issparse(local):
        blocks = local.data.real[:, None, None] * np.eye(2) + local.data.imag[:, None, None] * turn
        local = sp.bsr_array((blocks, local.indices, local.indptr), shape=(2 * local.shape[0], 2 * n)).tocsr()
    else:
        local = np.kron(local.real, np.eye(2)) + np.kron(local.imag, turn)
    part = range(2 * columns.start, 2 * columns.stop)
    return RowBlock(local, (2 * m, 2 * n), 2 * matrix.first_row, matrix.comm, part)
