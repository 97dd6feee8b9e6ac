"""Forming AᴴA. A long column makes its entries long sums, which must not drift: see ``sums``."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel import Comm
from gmfdist.parallel.assembly import compressed, conjugate_transpose, csr, deliver, pattern_of, stacked
from gmfdist.parallel.columns import fences
from gmfdist.parallel.rowblock import RowBlock

TO_FACTORIZE = 512
"""The longest plain sum in a Gram matrix that is to be factorized.

Such a sum loses no more than the factorization does, and solves and inertia counts check for that loss.
"""
_HEAD_BITS = 25
"""Two columns of whole numbers, with norms up to about 2²⁵, have an inner product without rounding."""
_MOST_TAILS = 1 << 16
"""A column with more entries than this is halved, since the sum of its tails would drift too much."""
_DENSE_ROWS = 1 << 12
"""The most rows in one dense product.

BLAS cuts a sum into panels of a few hundred terms, so with this many rows the sum over the panels is short.
"""
_SLICE = 4_000_000
"""A rank with more entries than this forms its part of AᴴA in slices of rows."""


def own_sparse(local: Any, chain: int = TO_FACTORIZE, ordered: bool = True) -> Any:
    """Return the Gram matrix of this rank's sparse rows, with sorted indices if ``ordered``.

    If a column has more than ``chain`` entries, A is split as head + tail so that headᴴ head is exact
    (Ozaki).
    """
    flipped = conjugate_transpose(local)
    longest = np.diff(flipped.indptr).max(initial=0)
    if longest <= chain:
        product = flipped @ local
    elif longest > _MOST_TAILS:
        half = local.shape[0] // 2
        product = own_sparse(local[:half], chain) + own_sparse(local[half:], chain)
    else:
        norm = math.sqrt(np.bincount(local.indices, np.abs(local.data) ** 2).max())
        grid = math.ldexp(1.0, math.frexp(norm)[1] - _HEAD_BITS)
        heads = np.round(local.data / grid) * grid
        head, middle, tail = (
            csr(data, local.indices, local.indptr, local.shape[1])
            for data in (heads, (local.data + heads) / 2, local.data - heads)
        )
        product = conjugate_transpose(head) @ head
        if tail.data.any():
            cross = conjugate_transpose(middle) @ tail
            product = product + (cross + conjugate_transpose(cross))
    if ordered:
        product.sort_indices()
    return product


def own_dense(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return leftᴴ right, halving the rows recursively so that no sum is long."""
    if len(left) <= _DENSE_ROWS:
        return left.conj().T @ right
    half = len(left) // 2
    product = own_dense(left[:half], right[:half])
    product += own_dense(left[half:], right[half:])
    return product


def _delivered(comm: Comm, rows: Any, part: range, chain: int) -> Any:
    """Return the rows ``part`` of the sum, over all ranks, of the Gram matrices of their ``rows``."""
    small, kept = compressed(rows)
    product, n = own_sparse(small, chain), rows.shape[1]
    ids = kept.astype(np.int32) if n < 2**31 else kept
    return deliver(comm, csr(product.data, ids[product.indices], product.indptr, n), kept, part)


def entries_in_columns(A: RowBlock, some: np.ndarray, of_adjoint: bool) -> float:
    """Return about how many entries ``some`` columns of AᴴA have, or of A Aᴴ, for a sparse A. Collective."""
    whole, comm = pattern_of(A).local, A.comm
    pattern, ids = compressed(whole)
    if not of_adjoint:
        picked = pattern[:, np.flatnonzero(np.isin(ids, some))]
        return float(comm.sum((picked.T.tocsr() @ pattern).nnz))
    own = some[(A.rows.start <= some) & (some < A.rows.stop)] - A.rows.start
    rows = stacked(comm.allgather(whole[own])).tocoo()
    shared = np.isin(rows.col, ids)
    places = np.searchsorted(ids, rows.col[shared]), rows.row[shared]
    return float(comm.sum((pattern @ sp.csr_array((rows.data[shared], places), (len(ids), len(some)))).nnz))


def gram(A: RowBlock, chain: int = TO_FACTORIZE) -> RowBlock:
    """Return AᴴA, with its rows split over the ranks as the columns of A are.

    Collective. For a sparse A, sums of up to ``chain`` terms are plain ones.
    """
    comm, n = A.comm, A.shape[1]
    if not sp.issparse(A.local):
        for rank, (a, b) in enumerate(pairwise(fences(comm, A.columns))):
            rows = comm.sum(own_dense(A.local[:, a:b], A.local))
            if rank == comm.rank:
                local = rows
    elif comm.size == 1:
        local = own_sparse(A.local, chain)
    else:
        # The rows go in slices, since the messages take several times the memory of the result.
        slices = min(math.ceil(comm.max(A.local.nnz) / _SLICE), 8) or 1
        local = None
        for a, b in pairwise(np.linspace(0, len(A.rows), slices + 1).astype(int)):
            part = _delivered(comm, A.local if slices == 1 else A.local[a:b], A.columns, chain)
            local = part if local is None else local + part
    return RowBlock(local, (n, n), A.columns.start, comm, A.columns)
