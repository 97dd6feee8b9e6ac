"""Products with a square matrix whose entries lie on a few diagonals, as a stencil's or a band's do."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.engines.protocols import Product
from gmfdist.engines.scipy.products import ArrayProduct
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN

_PADDING = 1.25
"""Times the entries that the diagonals may hold. They need no indices, which are a third of the bytes."""


def by_diagonals(square: Any) -> Any | None:
    """A CSR array as a DIA array; None if that is mostly padding, or its rows are too long for plain sums."""
    n, lengths = square.shape[0], np.diff(square.indptr)
    most = min(_PADDING * square.nnz / max(n, 1), CHAIN)
    if not 0 < lengths.max(initial=0) <= most:
        return None
    # SciPy's own conversion sorts all entries, and takes as long as thirty products.
    offsets = square.indices - np.repeat(np.arange(n, dtype=square.indices.dtype), lengths)
    present = np.zeros(2 * n, bool)  # negative offsets count from the end
    present[offsets] = True
    if len(found := np.flatnonzero(present)) > most:
        return None
    found = np.sort(np.where(found < n, found, found - 2 * n))
    starts = np.empty(2 * n, np.intp)
    starts[found] = n * np.arange(len(found))
    places = starts[offsets]
    places += square.indices
    data = np.zeros(len(found) * n, square.dtype)
    data[places] = square.data
    return sp.dia_array((data.reshape(-1, n), found), shape=square.shape)


def product_by_diagonals(matrix: RowBlock) -> Product | None:
    """On one rank, if the matrix suits: such a product streams, where one by rows has to gather."""
    diagonals = by_diagonals(matrix.local) if matrix.comm.size == 1 else None
    return None if diagonals is None else ArrayProduct(diagonals)
