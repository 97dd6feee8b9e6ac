"""Sums over the rows and the columns of a matrix, without a copy of its entries. All is collective."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel.columns import CHUNK, Halo, UsedColumns, chunks, index_type
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN

Term = Callable[[np.ndarray], np.ndarray]
"""A function that turns entries into the real terms of a sum."""


def row_groups(local: Any) -> Iterator[tuple[slice, slice]]:
    """Yield groups of rows of a CSR array with about a chunk of entries each, and the span of their entries.

    This is not collective.
    """
    cuts = np.unique([0, *np.searchsorted(local.indptr, range(0, local.nnz, CHUNK)), local.shape[0]]).tolist()
    return ((slice(a, b), slice(local.indptr[a], local.indptr[b])) for a, b in pairwise(cuts))


def places(local: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the rows and the columns of a CSR array's entries, a chunk at a time. This is not collective."""
    for rows, span in row_groups(local):
        lengths = np.diff(local.indptr[rows.start : rows.stop + 1])
        yield np.repeat(np.arange(rows.start, rows.stop, dtype=np.int64), lengths), local.indices[span]


def over_rows(local: Any, term: Term) -> np.ndarray:
    """Return the sum of the terms in each row, without drift. This is not collective."""
    if not sp.issparse(local):
        return np.ascontiguousarray(term(local)).sum(axis=1, dtype=float)
    sums = np.zeros(local.shape[0])
    for rows, span in row_groups(local):
        starts = local.indptr[rows.start : rows.stop + 1] - span.start
        terms, lengths = term(local.data[span]).astype(float, copy=False), np.diff(starts)
        if lengths.max() <= CHAIN:  # A plain sum is then accurate, and several times faster.
            in_one_column = terms, np.zeros(len(terms), starts.dtype), starts
            sums[rows] = sp.csr_array(in_one_column, (len(lengths), 1)) @ np.ones(1)
        else:
            sums[rows][lengths > 0] = np.add.reduceat(terms, starts[:-1][lengths > 0])
    return sums


def over_columns(A: RowBlock, term: Term) -> np.ndarray:
    """Return the plain sum of the terms in each of this rank's columns."""
    local = A.local
    if not sp.issparse(local):
        return A.comm.sum(term(local).sum(axis=0, dtype=float))[A.columns.start : A.columns.stop]
    used = UsedColumns.of(local)
    sums, place = np.zeros(len(used.ids)), used.lookup()
    for chunk in chunks(local.nnz):
        np.add.at(sums, place(local.indices[chunk]), term(local.data[chunk]).astype(float, copy=False))
    return Halo(A.comm, A.columns, used.ids).add_up(sums[None])[0]


def column_lengths(A: RowBlock, used: UsedColumns | None = None) -> np.ndarray:
    """Return the number of stored entries in each of this rank's columns of a sparse A.

    ``used`` saves a pass over the entries, if the caller has it.
    """
    used = used or UsedColumns.of(A.local)
    lengths = used.lengths.astype(index_type(A.shape[0]), copy=False)
    return Halo(A.comm, A.columns, used.ids).add_up(lengths[None])[0]


def _over(A: RowBlock, term: Term, of_rows: bool) -> np.ndarray:
    return over_rows(A.local, term) if of_rows else over_columns(A, term)


def squared_norms(A: RowBlock, of_rows: bool) -> np.ndarray:
    """Return the squared 2-norms of this rank's rows or columns."""
    return _over(A, lambda values: np.abs(values) ** 2, of_rows)


def without_entries(A: RowBlock, of_rows: bool) -> np.ndarray:
    """Return a mask of this rank's rows or columns that are all zeros, stored or not."""
    return _over(A, lambda values: values != 0, of_rows) == 0


def largest_sums(A: RowBlock) -> tuple[float, float]:
    """Return ‖A‖∞ and ‖A‖₁: the largest sums of moduli in a row and in a column."""
    by_row, by_column = A.comm.max([_over(A, np.abs, of_rows).max(initial=0) for of_rows in (True, False)])
    return float(by_row), float(by_column)
