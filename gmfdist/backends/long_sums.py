"""Products with a stored matrix whose rows or columns are too long for a plain sum: see ``sums``."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.protocols import Backend, Block, Product
from gmfdist.parallel import assembly
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN, inner


class _Pieces:
    """Rows or columns of these ``lengths``, each cut into consecutive pieces of at most CHAIN entries."""

    def __init__(self, lengths: np.ndarray) -> None:
        self.counts = np.maximum(-(-lengths // CHAIN), 1)
        self.firsts = np.cumsum(self.counts, dtype=np.intp) - self.counts
        self.total = int(self.counts.sum())
        self._long = np.flatnonzero(self.counts > 1)
        counts = self.counts[self._long]
        self._starts = np.cumsum(counts, dtype=np.intp) - counts
        self._of_long = np.repeat(self.firsts[self._long] - self._starts, counts) + np.arange(counts.sum())

    def join(self, sums: Block) -> Block:
        """Add up the sums over the pieces into sums over the whole rows or columns."""
        if not len(self._long):
            return sums
        joined = sums.take(self.firsts, axis=1)
        for whole, pieces in zip(joined, sums, strict=True):
            whole[self._long] = np.add.reduceat(pieces.take(self._of_long), self._starts)  # pairwise
        return joined


def _cut_rows(local: Any, rows: _Pieces) -> Any:
    """Return the matrix with a row of its own for each piece of a row."""
    if rows.total == local.shape[0]:
        return local
    starts = np.repeat(local.indptr[:-1] - CHAIN * rows.firsts, rows.counts) + CHAIN * np.arange(rows.total)
    return assembly.csr(local.data, local.indices, np.append(starts, local.nnz), local.shape[1])


def _cut_columns(local: Any, columns: _Pieces) -> Any:
    """Return the matrix with a column of its own for each piece of a column."""
    if columns.total == local.shape[1]:
        return local
    places = assembly.csr(np.arange(local.nnz), local.indices, local.indptr, local.shape[1]).tocsc()
    shifts = np.repeat(CHAIN * columns.firsts - places.indptr[:-1], np.diff(places.indptr))
    indices = np.empty(local.nnz, np.int32 if columns.total < 2**31 else np.int64)
    indices[places.data] = (shifts + np.arange(local.nnz)) // CHAIN
    return assembly.csr(local.data, indices, local.indptr, columns.total)


class _SparseProduct:
    """A sparse product on this rank alone, which sums long rows and columns in pieces.

    The two cut matrices share their entries with the whole one.
    """

    def __init__(self, backend: Backend, local: Any) -> None:
        self._rows, self._columns = _Pieces(np.diff(local.indptr)), _Pieces(assembly.column_lengths(local))
        self._forward, self._backward = (
            backend.product(RowBlock(cut, cut.shape))
            for cut in (_cut_rows(local, self._rows), _cut_columns(local, self._columns))
        )

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return self._rows.join(self._forward.apply(x))

    def adjoint(self, x: Block) -> Block:
        return self._columns.join(self._backward.adjoint(x))

    def close(self) -> None:
        self._forward.close()
        self._backward.close()


class _DenseProduct:
    """A dense product on this rank alone, which sums long rows and columns in pieces."""

    def __init__(self, local: np.ndarray) -> None:
        self._local = local if local.flags.forc else np.ascontiguousarray(local)

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return np.ascontiguousarray(inner(self._local, x).T)

    def adjoint(self, x: Block) -> Block:
        return np.ascontiguousarray(inner(self._local.T, x.conj()).T).conj()

    def close(self) -> None:
        pass


class _Spread:
    """A distributed product made of each rank's product with its ``own`` rows.

    The backend exchanges the ``used`` entries of x between the ranks.
    """

    def __init__(self, backend: Backend, matrix: RowBlock, own: Product, used: np.ndarray) -> None:
        counts, width = matrix.comm.allgather(len(used)), matrix.shape[1]
        picks = assembly.csr(np.ones(len(used), matrix.local.dtype), used, np.arange(len(used) + 1), width)
        first = sum(counts[: matrix.comm.rank])
        self._exchange = backend.product(
            RowBlock(picks, (sum(counts), width), first, matrix.comm, matrix.columns)
        )
        self._own = own

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return self._own.apply(self._exchange.apply(x))

    def adjoint(self, x: Block) -> Block:
        return self._exchange.adjoint(self._own.adjoint(x))

    def close(self) -> None:
        self._own.close()
        self._exchange.close()


def accurate_product(backend: Backend, matrix: RowBlock, longest: int | None = None) -> Product:
    """Return a product in which no rank adds more than CHAIN terms one after another.

    Collective. ``longest`` is ``assembly.longest_sum(matrix)``, if the caller already knows it.
    """
    if (assembly.longest_sum(matrix) if longest is None else longest) <= CHAIN:
        return backend.product(matrix)
    local, alone = matrix.local, matrix.comm.size == 1
    if not sp.issparse(local):
        own = _DenseProduct(local)
        return own if alone else _Spread(backend, matrix, own, np.arange(matrix.shape[1]))
    if alone:
        return _SparseProduct(backend, local)
    local, used = assembly.used_columns(local)
    return _Spread(backend, matrix, _SparseProduct(backend, local), used)
