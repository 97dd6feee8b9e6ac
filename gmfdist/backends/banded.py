"""Products with a square matrix whose entries lie on a few diagonals, as a stencil's or a band's do."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.protocols import Block, Product
from gmfdist.backends.scipy.products import ArrayProduct
from gmfdist.parallel.columns import chunks
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN

_PADDING = 1.25
"""The diagonals may store up to this many times the entries of the matrix.

Some padding is affordable because they need no indices, which are a third of the bytes of a CSR array.
"""
_ROWS = 1 << 17
"""So many rows are multiplied at a time. This only tunes speed."""


def by_diagonals(square: Any) -> Any | None:
    """Convert a square CSR array to a DIA array, or return None if it does not suit.

    It suits if the diagonals through its longest row hold all entries, with little padding. SciPy's own
    conversion sorts all entries, and takes as long as thirty products.
    """
    n, lengths = square.shape[0], np.diff(square.indptr)
    if not 0 < lengths.max(initial=0) <= min(_PADDING * square.nnz / max(n, 1), CHAIN):
        return None
    row, missing = lengths.argmax(), np.count_nonzero(square.data)
    offsets = np.sort(square.indices[square.indptr[row] : square.indptr[row + 1]] - row)
    data = np.zeros((len(offsets), n), square.dtype)
    for i, offset in enumerate(offsets.tolist()):
        data[i, max(offset, 0) : n + offset] = square.diagonal(offset)
        missing -= np.count_nonzero(data[i])
        if missing > n * (len(offsets) - 1 - i):  # more than the other diagonals can hold
            return None
    return sp.dia_array((data, offsets), shape=square.shape)


class _ByDiagonals(ArrayProduct):
    """Multiplies a few rows at a time, so that their sums stay in the cache while all diagonals are added."""

    def __init__(self, diagonals: Any) -> None:
        super().__init__(diagonals)
        n, data, offsets = diagonals.shape[0], diagonals.data, diagonals.offsets.astype(np.int64)
        self._parts = [
            (rows, sp.dia_array((data, offsets + rows.start), shape=(rows.stop - rows.start, n)))
            for rows in chunks(n, _ROWS)
        ]

    def apply(self, x: Block, out: Block | None = None) -> Block:
        if len(self._parts) == 1:
            return super().apply(x)
        out = np.empty_like(x, order="C") if out is None else out
        for vector, into in zip(x, out, strict=True):
            for rows, part in self._parts:
                into[rows] = part @ vector
        return out


def product_by_diagonals(matrix: RowBlock) -> Product | None:
    """Return a product by diagonals, or None if the matrix does not suit or lies on several ranks.

    Such a product streams through memory, where a product by rows has to gather.
    """
    diagonals = by_diagonals(matrix.local) if matrix.comm.size == 1 else None
    return None if diagonals is None else _ByDiagonals(diagonals)
