"""Assembling entries from any rank into row blocks, with about the same work on each rank.

A function that takes a request, a communicator or a block is collective.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from gmfdist.io.exchange import Batch, drain, even_cuts, route, start_of
from gmfdist.io.request import ReadRequest
from gmfdist.parallel import Comm
from gmfdist.parallel.memory import give_back
from gmfdist.parallel.rowblock import RowBlock

# Freed memory goes back to the system after this many entries. Otherwise the freed batches would add half to
# the peak.
_FREED_AT_ONCE = 1 << 19
# For load balancing, the rows are counted in at most this many groups, so that no rank holds a count for each
# row.
_BINS = 1 << 16


def index_type(largest: int) -> type[np.signedinteger]:
    """Return int32 if it can hold ``largest``, and int64 otherwise."""
    return np.int32 if largest < 2**31 else np.int64


def scalar_type(dtype: Any) -> type[np.inexact]:
    """Return complex128 for a complex type, and float64 for any other."""
    return np.complex128 if np.dtype(dtype).kind == "c" else np.float64


def finish(request: ReadRequest, local: Any, shape: tuple[int, int], first_row: int) -> RowBlock:
    """Return this rank's rows as a ``RowBlock``, after refusing any entry that is NaN or infinite."""
    with request.local():
        dense = isinstance(local, np.ndarray)
        values = local if dense else local.data
        if not (finite := np.isfinite(values)).all():
            at = int(finite.argmin())
            i, j = (
                divmod(at, shape[1])
                if dense
                else (local.indptr.searchsorted(at, "right") - 1, local.indices[at])
            )
            raise request.error(
                f"the entry in row {first_row + i + 1}, column {j + 1} (counting from 1) is "
                f"{'NaN' if np.isnan(values.flat[at]) else 'infinite'}; every entry must be finite"
            )
    return RowBlock(local, shape, first_row, request.comm)


def _balance(batches: list[Batch], rows: int, comm: Comm) -> tuple[np.ndarray, int]:
    """Return the row boundaries that balance rows plus entries, and the number of entries this rank gets."""
    if comm.size == 1:
        return np.array([0, rows]), sum(len(batch[0]) for batch in batches)
    width = -(-rows // _BINS)
    edges = np.append(np.arange(0, rows, width), rows)
    counts = np.zeros(len(edges), np.int64)
    for batch in batches:
        counts[1:] += np.bincount(batch[0] // width, minlength=len(edges) - 1)
    before = np.cumsum(comm.sum(counts))
    work = before + edges
    middles = (work[:-1] + work[1:]) / 2
    at = np.searchsorted(middles, work[-1] * np.arange(comm.size + 1) / comm.size)
    return edges[at], int(before[at[comm.rank + 1]] - before[at[comm.rank]])


def sparse_block(request: ReadRequest, batches: list[Batch], shape: tuple[int, int], dtype: Any) -> RowBlock:
    """Sum batches of (row, column, value) into a sparse row block, and empty ``batches``.

    The indices must count from 0 and be in range.
    """
    from scipy.sparse import coo_array

    comm = request.comm
    cuts, count = _balance(batches, shape[0], comm)
    first, stop = map(int, cuts[comm.rank : comm.rank + 2])
    if comm.size == 1 == len(batches):
        i, j, values = batches.pop()
    else:
        with request.local():
            index = index_type(max(*shape, count))
            i, j, values = (np.empty(count, kind) for kind in (index, index, scalar_type(dtype)))
        filled = 0
        for batch in route(drain(batches), cuts, comm):
            span = slice(filled, filled + len(batch[0]))
            i[span], j[span], values[span] = batch
            i[span] -= first
            if comm.size > 1 or span.stop // _FREED_AT_ONCE > filled // _FREED_AT_ONCE:
                give_back()
            filled = span.stop
    with request.local():
        local = coo_array((values, (i, j)), (stop - first, shape[1]), scalar_type(dtype)).tocsr()
    return finish(request, local, shape, first)


def dense_block(
    request: ReadRequest, batches: Iterable[Batch], shape: tuple[int, int], dtype: Any
) -> RowBlock:
    """Place batches of (row, column, value), none repeated, in a dense block."""
    comm = request.comm
    part = comm.share(shape[0])
    with request.local():
        local = np.zeros((len(part), shape[1]), scalar_type(dtype))
    for i, j, values in route(batches, even_cuts(shape[0], comm), comm):
        local[i - part.start, j] = values
    return finish(request, local, shape, part.start)


def mirror(batch: Batch, symmetry: str) -> Batch:
    """Return the entries that a batch implies on the other side of the diagonal. Not collective."""
    i, j, values = (array[batch[0] != batch[1]] for array in batch)
    if symmetry == "skew-symmetric":
        return j, i, -values
    return j, i, values.conj() if symmetry == "hermitian" else values


def symmetric_block(
    request: ReadRequest, batches: list[Batch], shape: tuple[int, int], dtype: Any, symmetry: str
) -> RowBlock:
    """Sum batches of (row, column, value) into a sparse row block, adding the entries implied by symmetry.

    Any ``symmetry`` other than "general" leaves half of the matrix out of the batches.
    """
    if symmetry == "general":
        return sparse_block(request, batches, shape, dtype)
    comm = request.comm
    with request.local():
        if shape[0] != shape[1]:
            raise request.error(
                f"a {symmetry} matrix must be square, but the size is {shape[0]} × {shape[1]}"
            )
    sides = [any((i < j).any() for i, j, _ in batches), any((i > j).any() for i, j, _ in batches)]
    if comm.sum(np.array(sides, int)).all():
        # Folding one triangle on the other merges entries only if some pair is stored on both sides.
        folded: list[Batch] = [(np.maximum(i, j), np.minimum(i, j), v) for i, j, v in batches]
        sizes = [sparse_block(request, list(some), shape, dtype).local.nnz for some in (batches, folded)]
        if comm.sum(sizes[0] - sizes[1]):
            raise request.error(
                f"declared {symmetry}, but it stores both (i, j) and (j, i), which would count twice; "
                "declare it general, or keep one triangle"
            )
    batches += [mirror(batch, symmetry) for batch in batches]
    return sparse_block(request, batches, shape, dtype)


def csr_share(block: RowBlock) -> dict[str, np.ndarray]:
    """Return this rank's part of the whole matrix's three CSR arrays."""
    first, total = start_of(block.local.nnz, block.comm)
    index = index_type(max(total, *block.shape))
    return {
        "indptr": block.local.indptr[int(block.comm.rank > 0) :].astype(index) + first,
        "indices": block.local.indices.astype(index, copy=False),
        "data": block.local.data,
    }
