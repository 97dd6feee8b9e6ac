"""The product with a sparse matrix whose long rows and columns are cut into pieces: see ``sums``."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.protocols import Block
from gmfdist.backends.tiles import GROUPS, is_scattered, tiled
from gmfdist.parallel import assembly
from gmfdist.parallel.columns import CHUNK, Halo, UsedColumns, as_array, chunks, index_type, looked_up
from gmfdist.parallel.line_sums import places
from gmfdist.parallel.memory import give_back
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN


class _Pieces:
    """The ``long`` ones among rows or columns of these lengths, cut into pieces of at most CHAIN entries."""

    def __init__(self, lengths: np.ndarray) -> None:
        self.long = np.flatnonzero(lengths > CHAIN)
        self.counts = -(-lengths[self.long].astype(np.intp) // CHAIN)
        self.firsts = np.cumsum(self.counts) - self.counts
        self.lines = np.repeat(self.long, self.counts)
        """The row or the column of each piece."""
        self.total = len(self.lines)

    def joined(self, sums: np.ndarray) -> np.ndarray:
        """Add up the sums over the pieces, in pairs, into sums over the long rows or columns."""
        return np.add.reduceat(sums, self.firsts) if self.total else sums[:0]


def _piece_numbers(columns: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Assign entries of the long columns to pieces, and return the number of each entry's piece.

    ``columns`` says which long column each entry lies in. The pieces have CHAIN places each, numbered in one
    sequence. ``taken`` holds the next free place of each long column, and is updated.
    """
    count = len(columns)
    order = np.arange(count, dtype=np.int32)
    by_column = assembly.csr(order, columns, np.array([0, count]), len(taken)).tocsc()  # a counting sort
    lengths, pieces = np.diff(by_column.indptr), np.empty(count, taken.dtype)
    pieces[by_column.data] = (np.repeat(taken - by_column.indptr[:-1], lengths) + order) // CHAIN
    taken += lengths
    return pieces


def _cut_indices(local: Any, used: UsedColumns, columns: _Pieces) -> np.ndarray:
    """Return new column indices: the used columns count from 0, and the pieces of the long ones follow."""
    width = len(used.ids)
    numbers = np.arange(width, dtype=index_type(max(width + columns.total, local.nnz)))
    numbers[columns.long] = width + np.arange(len(columns.long))
    indices, taken = used.renumbered(local.indices, numbers), CHAIN * columns.firsts
    for chunk in chunks(local.nnz, max(CHUNK, 4 * len(taken))) if columns.total else ():
        some = indices[chunk]
        at = np.flatnonzero(some >= width)
        some[at] = width + _piece_numbers(some[at] - width, taken)
    return indices


def _each(times: Callable[[np.ndarray], np.ndarray], x: Block) -> Block:
    """Multiply one vector at a time, so that the intermediate vectors stay in the cache."""
    first = times(x[0])
    if len(x) == 1:
        return first[None]
    y = np.empty((len(x), len(first)), first.dtype)
    y[0] = first
    for row, into in zip(x[1:], y[1:], strict=True):
        into[:] = times(row)
    return y


class CutProduct:
    """Each rank multiplies with its own rows, and a ``Halo`` exchanges the entries of the vectors.

    The product shares the values of the matrix, and has column indices of its own, in which the pieces of the
    long columns come after all columns. A row's indices then do not ascend, which SciPy's kernels allow and
    PETSc's matrices do not. The pieces of a long row follow each other, or in tiles come after all rows.

    Creating it, ``apply`` and ``adjoint`` are collective, and nothing else is.
    """

    def __init__(self, matrix: RowBlock, used: UsedColumns) -> None:
        local, self._ids = matrix.local, used.ids
        self._shape, self._halo = local.shape, Halo(matrix.comm, matrix.columns, used.ids)
        rows, columns = self._rows, self._columns = _Pieces(np.diff(local.indptr)), _Pieces(used.lengths)
        indices, width = _cut_indices(local, used, columns), len(used.ids) + columns.total
        self._backward = assembly.csr(local.data, indices, local.indptr, width).T
        within = np.arange(rows.total) - np.repeat(rows.firsts, rows.counts)
        further = within > 0
        starts = (local.indptr[rows.lines] + CHAIN * within)[further]
        indptr = np.insert(local.indptr, rows.lines[further] + 1, starts)
        self._forward = assembly.csr(local.data, self._backward.indices, indptr, width)
        pieces = rows.lines + np.cumsum(further)
        # These pick from the forward product a sum for each row, and the sums for the long rows' pieces.
        self._row_pieces: np.ndarray | slice = pieces
        self._each_row: np.ndarray | slice = slice(None)
        if rows.total:
            self._each_row = np.delete(np.arange(len(indptr) - 1), pieces[further])
        self.nbytes = indices.nbytes + local.data.nbytes + local.data.itemsize * sum(self._forward.shape)
        """The memory of the entries, and of the two vectors that a product holds for their pieces."""

    def tile(self, memory: float, overwrite: bool) -> int:
        """Put the entries in tiles, if that is faster and fits in so many bytes. Return the bytes added.

        The shared values are copied, unless the product may ``overwrite`` them.
        """
        cut, height = self._forward, self._shape[0]
        if not is_scattered(cut):
            return 0
        alike = not any((cut.data[chunk] != cut.data[0]).any() for chunk in chunks(cut.nnz))
        copied = not (alike or overwrite)
        added = cut.indices.nbytes + cut.data.nbytes * copied
        if added + (cut.indices if alike else cut.data).nbytes / GROUPS > memory:
            return 0
        rows = np.empty(cut.shape[0], index_type(height + self._rows.total))
        rows[self._each_row], rows[self._row_pieces] = np.arange(height), height + np.arange(self._rows.total)
        self._each_row, self._row_pieces = slice(height), slice(height, None)
        give_back()
        self._forward = tiled(cut, rows, None if alike else cut.data.copy() if copied else cut.data)
        self._backward = self._forward.T
        return int(added)

    @property
    def in_tiles(self) -> bool:
        return bool(self._forward.format == "coo")

    @property
    def values(self) -> np.ndarray:
        """The entries, in an order of the product's own."""
        return self._forward.data

    def with_values(self, values: np.ndarray) -> CutProduct:
        """Return the product with other ``values`` in the same places."""
        other = copy.copy(self)
        other._forward, other._backward = copy.copy(self._forward), copy.copy(self._backward)
        other._forward.data = other._backward.data = values
        return other

    def _uncut(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix's row for each row of the tiles, and its column for each column here."""
        ids, index = as_array(self._ids), index_type(max(self._shape))
        rows, columns = (np.arange(self._shape[0]), self._rows.lines), (ids, ids[self._columns.lines])
        return np.concatenate(rows, dtype=index), np.concatenate(columns, dtype=index)

    def places(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows and the columns of the entries, a chunk at a time."""
        cut, (rows, columns) = self._forward, self._uncut()
        if self.in_tiles:
            return ((rows[cut.row[chunk]], columns[cut.col[chunk]]) for chunk in chunks(cut.nnz))
        return ((i, columns[j]) for i, j in places(self._backward.T))

    def restored(self) -> Any:
        """Return this rank's rows of the matrix as a CSR array again."""
        cut, (rows, columns) = self._forward, self._uncut()
        if self.in_tiles:
            ends = looked_up(rows, cut.row), looked_up(columns, cut.col)
            return sp.coo_array((cut.data, ends), shape=self._shape).tocsr()
        return assembly.csr(cut.data, looked_up(columns, cut.indices), self._backward.indptr, self._shape[1])

    def _times(self, x: np.ndarray) -> np.ndarray:
        spread = np.empty(self._forward.shape[1], x.dtype)
        self._halo.gather(x[None], spread[None])
        spread[self._halo.size :] = spread.take(self._columns.lines)
        sums = self._forward @ spread
        del spread
        y = sums[self._each_row]
        y[self._rows.long] = self._rows.joined(sums[self._row_pieces])
        return y

    def _transpose_times(self, x: np.ndarray) -> np.ndarray:
        sums = self._backward @ (np.append(x, x.take(self._rows.lines)) if self.in_tiles else x)
        sums[self._columns.long] = self._columns.joined(sums[self._halo.size :])
        return self._halo.add_up(sums[None, : self._halo.size])[0]

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return _each(self._times, x)

    def adjoint(self, x: Block) -> Block:
        return _each(self._transpose_times, x.conj()).conj()

    def close(self) -> None:
        pass
