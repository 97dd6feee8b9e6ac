"""Matrices assembled from the row blocks of A. Every function that returns a RowBlock is collective."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel import Comm
from gmfdist.parallel.rowblock import RowBlock

# A matrix with more than _SLICE entries is copied in slices, since fresh memory is slow. There are at most
# _MOST_SLICES, since each costs a vector.
_SLICE, _MOST_SLICES = 250_000, 8


def entries(local: Any) -> np.ndarray:
    """Return the stored values of a sparse or dense array."""
    return local.data if sp.issparse(local) else local


def is_complex(matrix: RowBlock) -> bool:
    return bool(matrix.local.dtype.kind == "c")


def column_lengths(local: Any) -> np.ndarray:
    """Return the number of entries in each column of a CSR array."""
    return np.bincount(local.indices, minlength=local.shape[1])


def longest_sum(A: RowBlock) -> int:
    """Return the most terms that one rank adds up for one entry of A x or Aᴴ x. Collective."""
    local = A.local
    if not sp.issparse(local):
        return int(A.comm.max(max(local.shape)))
    columns = column_lengths(local if A.comm.size == 1 else compressed(local)[0])
    return int(A.comm.max(max(np.diff(local.indptr).max(initial=0), columns.max(initial=0))))


def fences(comm: Comm, part: range) -> np.ndarray:
    """Return the index at which each rank's part starts, followed by the end of the last. Collective."""
    return np.array([0, *comm.allgather(part.stop)])


def csr(data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, width: int) -> Any:
    """Return a CSR array of these parts, with 32-bit indices if they suffice."""
    index = np.int32 if max(width, len(data)) < 2**31 else np.int64
    parts = data, indices.astype(index, copy=False), indptr.astype(index, copy=False)
    return sp.csr_array(parts, shape=(len(indptr) - 1, width))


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
    first, last = (int(local.indices.min()), int(local.indices.max())) if local.nnz else (0, -1)
    if last - first <= local.nnz:
        kept, indices = np.arange(first, last + 1), local.indices
        indices = indices - indices.dtype.type(first) if first else indices
    else:
        kept, indices = np.unique(local.indices, return_inverse=True)
    return csr(local.data, indices, local.indptr, len(kept)), kept


def used_columns(local: Any) -> tuple[Any, np.ndarray]:
    """Return this rank's rows without any empty column, and the global indices of the remaining columns."""
    small, kept = compressed(local)
    used = np.zeros(len(kept), bool)
    used[small.indices] = True
    numbers = np.cumsum(used, dtype=small.indices.dtype) - 1
    return csr(small.data, numbers[small.indices], small.indptr, np.count_nonzero(used)), kept[used]


def deliver(comm: Comm, rows: Any, ids: np.ndarray, part: range) -> Any:
    """Send row i of ``rows`` to the owner of global row ``ids[i]``, where contributions add up."""
    starts = fences(comm, part)
    cuts = np.searchsorted(ids, starts)
    parcels = []
    for (a, b), start in zip(pairwise(cuts), starts, strict=False):
        span = slice(rows.indptr[a], rows.indptr[b])
        parcels.append(
            (ids[a:b] - start, np.diff(rows.indptr[a : b + 1]), rows.indices[span], rows.data[span])
        )
    own, parcels[comm.rank] = parcels[comm.rank], None  # type: ignore[call-overload]

    def spread(where: np.ndarray, lengths: np.ndarray, indices: np.ndarray, data: np.ndarray) -> Any:
        indptr = np.zeros(len(part) + 1, np.int64)
        indptr[where + 1] = lengths
        return csr(data, indices, np.cumsum(indptr), rows.shape[1])

    others = [spread(*parcel) for parcel in comm.alltoall(parcels) if parcel is not None and len(parcel[2])]
    return spread(*own) + sum(others[1:], others[0]) if others else spread(*own)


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
        rows = csr(flipped.data, flipped.indices.astype(np.int64) + A.first_row, flipped.indptr, m)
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


def _to_owners(A: RowBlock, columns: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """Send each of ``sums`` to the owner of its column, and return the totals of this rank's columns."""
    cuts, totals = np.searchsorted(columns, fences(A.comm, A.columns)[1:-1]), np.zeros(len(A.columns))
    for ids, some in A.comm.alltoall(list(zip(np.split(columns, cuts), np.split(sums, cuts), strict=True))):
        totals[ids - A.columns.start] += some
    return totals


def squared_norms(A: RowBlock, of_rows: bool) -> np.ndarray:
    """Return the squared 2-norms of this rank's rows or columns, by plain sums. Collective."""
    if not sp.issparse(A.local):
        sums = (np.abs(A.local) ** 2).sum(axis=int(of_rows))
        return sums if of_rows else A.comm.sum(sums)[A.columns.start : A.columns.stop]
    small, kept = compressed(A.local)
    squares = csr(np.abs(small.data) ** 2, small.indices, small.indptr, len(kept))
    if of_rows:
        return squares @ np.ones(len(kept))
    return _to_owners(A, kept, squares.T @ np.ones(len(A.rows)))


def largest_sums(A: RowBlock) -> tuple[float, float]:
    """Return ‖A‖∞ and ‖A‖₁ of a sparse A: the largest sums of moduli in a row and a column. Collective."""
    comm = A.comm
    small, kept = (A.local, None) if comm.size == 1 else compressed(A.local)
    by_row, by_column, ones = 0.0, np.zeros(small.shape[1]), np.ones(small.shape[1])
    slices = min(small.nnz // _SLICE + 1, _MOST_SLICES)
    for a, b in pairwise(np.linspace(0, small.shape[0], slices + 1).astype(int).tolist()):
        span = slice(small.indptr[a], small.indptr[b])
        moduli = csr(
            np.abs(small.data[span]), small.indices[span], small.indptr[a : b + 1] - span.start, len(ones)
        )
        by_row = max(by_row, (moduli @ ones).max(initial=0))
        by_column += moduli.T @ np.ones(b - a)
    by_column = by_column if kept is None else _to_owners(A, kept, by_column)
    by_row, most = comm.max([by_row, by_column.max(initial=0)])
    return float(by_row), float(most)
