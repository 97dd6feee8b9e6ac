"""Assembling entries from any rank into row blocks, with about the same work on each rank.

A function that takes a request, a communicator or a block is collective.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from gmfdist.io.exchange import Batch, by_owner, drain, even_cuts, route
from gmfdist.io.request import ReadRequest
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.assembly import csr
from gmfdist.parallel.balance import best_cuts, line_weight
from gmfdist.parallel.columns import chunks, index_type
from gmfdist.parallel.comm import start_of
from gmfdist.parallel.memory import give_back
from gmfdist.parallel.norms import largest
from gmfdist.parallel.rowblock import RowBlock

# Freed memory goes back to the system after this many entries. Otherwise the freed batches would add half to
# the peak.
_FREED_AT_ONCE = 1 << 19
# For load balancing, the rows are counted in at most this many groups, so that no rank holds a count for each
# row.
_BINS = 1 << 16
# A rank sorts its entries in up to so many groups of at least so many, since sorting makes a copy.
_GROUPS, _GROUP_ENTRIES = 8, 1 << 19


def scalar_type(dtype: Any) -> type[np.inexact]:
    """Return complex128 for a complex type, and float64 for any other."""
    return np.complex128 if np.dtype(dtype).kind == "c" else np.float64


def finish(request: ReadRequest, local: Any, shape: tuple[int, int], first_row: int) -> RowBlock:
    """Return this rank's rows as a ``RowBlock``, after refusing any entry that is NaN or infinite."""
    with request.local():
        dense = isinstance(local, np.ndarray)
        values = local if dense else local.data
        if not math.isfinite(largest(SERIAL, values)):
            at = int(np.isfinite(values).argmin())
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


def _row_groups(batches: list[Batch], rows: int, comm: Comm) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split the rows over the ranks by their entries, and this rank's rows into groups.

    Return the first row of each rank and of each group, both followed by the end, and the groups' entries.
    """
    count = sum(len(batch[0]) for batch in batches)
    if comm.size == 1 and count <= _GROUP_ENTRIES:
        return np.array([0, rows]), np.array([0, rows]), np.array([count])
    width = -(-rows // _BINS)
    edges = np.append(np.arange(0, rows, width), rows)
    counts = np.zeros(len(edges), np.int64)
    for i, _, _ in batches:
        for chunk in chunks(len(i)):
            np.add.at(counts[1:], i[chunk] // width, 1)
    before = np.cumsum(comm.sum(counts))
    at = best_cuts(before + line_weight(before[-1], rows) * edges, comm.size)
    own = before[at[comm.rank] : at[comm.rank + 1] + 1]
    groups = at[comm.rank] + best_cuts(own - own[0], min((own[-1] - own[0]) // _GROUP_ENTRIES + 1, _GROUPS))
    return edges[at], edges[groups], np.diff(before[groups])


def _sorted_into(groups: list[Batch], cuts: np.ndarray, batches: Iterable[Batch]) -> None:
    """Fill the arrays of the groups with the entries of the batches. Rows count from each group's first."""
    filled, unreturned = [0] * len(groups), 0
    for whole in batches:
        for chunk in chunks(len(whole[0])):
            for k, batch in enumerate(by_owner([array[chunk] for array in whole], cuts)):
                span, (i, j, values) = slice(filled[k], filled[k] + len(batch[0])), groups[k]
                i[span], j[span], values[span] = batch
                i[span] -= cuts[k]
                filled[k] = span.stop
        if (unreturned := unreturned + len(whole[0])) > _FREED_AT_ONCE:
            give_back()
            unreturned = 0


def _compressed(groups: list[Batch], cuts: np.ndarray, width: int, dtype: Any) -> Any:
    """Sum groups of entries into one CSR array, and free each group as soon as it is done."""
    from scipy.sparse import coo_array

    most, heights = sum(len(group[0]) for group in groups), np.diff(cuts).tolist()
    parts = (
        coo_array((values, (i, j)), (height, width), dtype).tocsr()
        for height, (i, j, values) in zip(heights, drain(groups), strict=True)
    )
    if len(heights) == 1:
        return next(parts)
    data, indices = np.empty(most, dtype), np.empty(most, index_type(width))
    pointers, count = [np.zeros(1, np.int64)], 0
    for part in parts:
        data[count : count + part.nnz], indices[count : count + part.nnz] = part.data, part.indices
        pointers.append(part.indptr[1:] + np.int64(count))
        count += part.nnz
        give_back()
    return csr(data[:count], indices[:count], np.concatenate(pointers), width)


def sparse_block(request: ReadRequest, batches: list[Batch], shape: tuple[int, int], dtype: Any) -> RowBlock:
    """Sum batches of (row, column, value) into a sparse row block, and empty ``batches``.

    The indices must count from 0 and be in range. Memory is freed as the entries move on, so they take about
    20 bytes each at the peak.
    """
    comm, scalar = request.comm, scalar_type(dtype)
    ranks, cuts, counts = _row_groups(batches, shape[0], comm)
    with request.local():
        index = index_type(max(shape))
        groups: list[Batch] = [tuple(np.empty(n, kind) for kind in (index, index, scalar)) for n in counts]
    _sorted_into(groups, cuts, route(drain(batches), ranks, comm))
    with request.local():
        local = _compressed(groups, cuts, shape[1], scalar)
    return finish(request, local, shape, int(cuts[0]))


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
