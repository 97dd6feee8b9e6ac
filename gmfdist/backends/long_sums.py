"""Products with a stored matrix whose rows or columns are too long for a plain sum: see ``sums``.

Each rank multiplies with its own rows, and a ``Halo`` exchanges the entries of the vectors.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.protocols import Backend, Block, Product
from gmfdist.backends.tiles import GROUPS, is_scattered, tiled
from gmfdist.parallel import assembly
from gmfdist.parallel.columns import CHUNK, Halo, UsedColumns, as_array, chunks, index_type, looked_up
from gmfdist.parallel.line_sums import places
from gmfdist.parallel.memory import give_back
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN, inner

_COPIES = 6
"""With a backend's distributed copy, a matrix takes up to so many times the memory of its values."""


class _Pieces:
    """The ``long`` ones among rows or columns of these lengths, cut into pieces of at most CHAIN entries."""

    def __init__(self, lengths: np.ndarray) -> None:
        self.long = np.flatnonzero(lengths > CHAIN)
        self.counts = -(-lengths[self.long].astype(np.intp) // CHAIN)
        self.firsts = np.cumsum(self.counts) - self.counts
        self.total = int(self.counts.sum())

    def joined(self, sums: np.ndarray) -> np.ndarray:
        """Add up the sums over the pieces, in pairs, into sums over the long rows or columns."""
        return np.add.reduceat(sums, self.firsts) if self.total else sums


def _piece_numbers(columns: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return the piece that each of some entries belongs to, given which of the long ``columns`` it is in.

    ``taken`` holds the next free place in each long column, where each piece has CHAIN, and is advanced.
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


class CutProduct:
    """The product with a sparse matrix whose long rows and columns are cut into pieces.

    It shares the values of the matrix, and has column indices of its own. The pieces of a long row follow
    each other, and those of the long columns come after all columns. A row's indices then do not ascend,
    which SciPy's kernels allow and PETSc's matrices do not.
    """

    def __init__(self, matrix: RowBlock, used: UsedColumns) -> None:
        local, self._ids = matrix.local, used.ids
        self._shape, self._halo = local.shape, Halo(matrix.comm, matrix.columns, used.ids)
        rows, columns = self._rows, self._columns = _Pieces(np.diff(local.indptr)), _Pieces(used.lengths)
        within = np.arange(rows.total) - np.repeat(rows.firsts, rows.counts)
        of_piece, further = np.repeat(rows.long, rows.counts), within > 0
        indptr = np.insert(
            local.indptr, of_piece[further] + 1, (local.indptr[of_piece] + CHAIN * within)[further]
        )
        self._row_pieces = of_piece + np.cumsum(further)
        self._begins_a_row = np.ones(len(indptr) - 1, bool)
        self._begins_a_row[self._row_pieces[further]] = False
        indices = _cut_indices(local, used, columns)
        self._cut = assembly.csr(local.data, indices, indptr, len(used.ids) + columns.total)
        self._transpose = self._cut.T
        self.nbytes = indices.nbytes + local.data.nbytes + local.data.itemsize * sum(self._cut.shape)
        """The memory of the entries, and of the two vectors that a product holds for their pieces."""

    def tile(self, memory: float, overwrite: bool) -> int:
        """Put the entries in tiles, if that is faster and fits in so many bytes. Return the bytes added.

        The shared values are copied, unless the product may ``overwrite`` them. This is not collective.
        """
        cut = self._cut
        if not is_scattered(cut):
            return 0
        alike = not any((cut.data[chunk] != cut.data[0]).any() for chunk in chunks(cut.nnz))
        copied = not (alike or overwrite)
        added = cut.indices.nbytes + cut.data.nbytes * copied
        if added + (cut.indices if alike else cut.data).nbytes / GROUPS > memory:
            return 0
        give_back()
        self._cut = tiled(cut, None if alike else cut.data.copy() if copied else cut.data)
        self._transpose = self._cut.T
        return int(added)

    @property
    def values(self) -> np.ndarray:
        """The entries, in an order of the product's own."""
        return self._cut.data

    def with_values(self, values: np.ndarray) -> CutProduct:
        """Return the product with other ``values`` in the same places. This is not collective."""
        other = copy.copy(self)
        other._cut, other._transpose = copy.copy(self._cut), copy.copy(self._transpose)
        other._cut.data = other._transpose.data = values
        return other

    def _owners(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the row of each piece of a row, and the column of each piece of a column."""
        ids, long, index = as_array(self._ids), self._columns, index_type(max(self._shape))
        columns = np.append(ids, np.repeat(ids[long.long], long.counts)).astype(index)
        return np.cumsum(self._begins_a_row, dtype=index) - 1, columns

    def places(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the rows and the columns of the entries, a chunk at a time. This is not collective."""
        cut, (rows, columns) = self._cut, self._owners()
        in_tiles = ((cut.row[chunk], cut.col[chunk]) for chunk in chunks(cut.nnz))
        return ((rows[i], columns[j]) for i, j in (places(cut) if cut.format == "csr" else in_tiles))

    def restored(self) -> Any:
        """Return this rank's rows of the matrix as a CSR array again. This is not collective."""
        cut, (rows, columns) = self._cut, self._owners()
        if cut.format == "csr":
            indptr = cut.indptr[np.append(self._begins_a_row, True)]
            return assembly.csr(cut.data, looked_up(columns, cut.indices), indptr, self._shape[1])
        ends = looked_up(rows, cut.row), looked_up(columns, cut.col)
        return sp.coo_array((cut.data, ends), shape=self._shape).tocsr()

    def _times(self, x: np.ndarray) -> np.ndarray:
        rows, columns, spread = self._rows, self._columns, np.empty(self._cut.shape[1], x.dtype)
        self._halo.gather(x[None], spread[None])
        spread[self._halo.size :] = np.repeat(spread[columns.long], columns.counts)
        sums = self._cut @ spread
        if not rows.total:
            return sums
        del spread
        y = sums[self._begins_a_row]
        y[rows.long] = rows.joined(sums[self._row_pieces])
        return y

    def _transpose_times(self, x: np.ndarray) -> np.ndarray:
        rows, spread, size = self._rows, x, self._halo.size
        if rows.total:
            spread = np.empty(self._cut.shape[0], x.dtype)
            spread[self._begins_a_row], spread[self._row_pieces] = x, np.repeat(x[rows.long], rows.counts)
        sums = self._transpose @ spread
        del spread
        sums[self._columns.long] = self._columns.joined(sums[size:])
        return self._halo.add_up(sums[None, :size])[0]

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return _each(self._times, x)

    def adjoint(self, x: Block) -> Block:
        return _each(self._transpose_times, x.conj()).conj()

    def close(self) -> None:
        pass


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


class _DenseProduct:
    """The product with a dense matrix, which sums long rows and columns in pieces."""

    def __init__(self, matrix: RowBlock) -> None:
        local = matrix.local
        self._local = local if local.flags.forc else np.ascontiguousarray(local)
        self._halo = Halo(matrix.comm, matrix.columns, range(matrix.shape[1]))

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return np.ascontiguousarray(inner(self._local, self._halo.gather(x)).T)

    def adjoint(self, x: Block) -> Block:
        return self._halo.add_up(inner(self._local.T, x.conj()).T).conj()

    def close(self) -> None:
        pass


def longest_sum(A: RowBlock, used: UsedColumns | None) -> int:
    """Return the most terms that one rank adds up for one entry of A x or Aᴴ x. Collective.

    ``used`` is None for a dense A.
    """
    if used is None:
        return int(A.comm.max(max(A.local.shape)))
    return int(A.comm.max(max(np.diff(A.local.indptr).max(initial=0), used.lengths.max(initial=0))))


def accurate_product(
    backend: Backend, matrix: RowBlock, used: UsedColumns | None = None, memory: float = math.inf
) -> Product:
    """Return a product in which no rank adds more than CHAIN terms one after another. Collective.

    ``used`` saves a pass over a sparse matrix, if the caller has it. On several ranks the backend copies the
    matrix, so it is passed over if that would not fit in the ``memory`` of a rank.
    """
    if used is None and sp.issparse(matrix.local):
        used = UsedColumns.of(matrix.local)
    comm = matrix.comm
    tight = used and comm.size > 1 and _COPIES * comm.max(matrix.local.data.nbytes) > memory
    if longest_sum(matrix, used) <= CHAIN and not tight:
        return backend.product(matrix)
    return _DenseProduct(matrix) if used is None else CutProduct(matrix, used)
