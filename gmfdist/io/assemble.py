"""From entries on any rank to row blocks with about the same work on each. Collective throughout."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from gmfdist.io.exchange import Batch, drain, even_cuts, route, start_of
from gmfdist.io.request import ReadRequest
from gmfdist.parallel import Comm
from gmfdist.parallel.memory import give_back
from gmfdist.parallel.rowblock import RowBlock

_FREED_AT_ONCE = 1 << 19  # entries. Unless handed back, the freed batches would add half to the peak.
_BINS = 1 << 16  # Rows are weighed in at most this many groups, so that no rank holds a count for each.


def index_type(largest: int) -> type[np.signedinteger]:
    return np.int32 if largest < 2**31 else np.int64


def scalar_type(dtype: Any) -> type[np.inexact]:
    return np.complex128 if np.dtype(dtype).kind == "c" else np.float64


def finish(request: ReadRequest, local: Any, shape: tuple[int, int], first_row: int) -> RowBlock:
    """The block, unless an entry is NaN or infinite."""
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
    """Cuts that even out rows plus entries, and the number of entries that they give this rank."""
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
    """Sum batches of (row, column, value), counted from 0 and in range. Empties ``batches``."""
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
    """The entries that these imply on the other side of the diagonal. Not collective."""
    i, j, values = (array[batch[0] != batch[1]] for array in batch)
    if symmetry == "skew-symmetric":
        return j, i, -values
    return j, i, values.conj() if symmetry == "hermitian" else values


def symmetric_block(
    request: ReadRequest, batches: list[Batch], shape: tuple[int, int], dtype: Any, symmetry: str
) -> RowBlock:
    """As ``sparse_block``, filling in the half that a ``symmetry`` other than "general" leaves out."""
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
    """This rank's part of the whole matrix's three CSR arrays."""
    first, total = start_of(block.local.nnz, block.comm)
    index = index_type(max(total, *block.shape))
    return {
        "indptr": block.local.indptr[int(block.comm.rank > 0) :].astype(index) + first,
        "indices": block.local.indices.astype(index, copy=False),
        "data": block.local.data,
    }
