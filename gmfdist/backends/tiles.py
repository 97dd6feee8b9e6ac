"""Reordering the entries of a large, scattered sparse matrix, so that a product stays in the cache.

A row of a large graph has entries all over the columns, and nearly each costs a cache miss. Here the columns
are cut into panels whose part of a vector fits in the cache, and a group of rows goes through one panel after
the other. Nothing is collective.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel.columns import chunks

# These only tune speed, and were set on the graphs of ``make bench-ranks``.
_PANEL_BITS = 18
"""A panel has at least 2 to this power columns."""
_LEAST_PANELS = 4
"""A vector that fills no more panels than this stays in the cache as it is."""
_MOST_PANELS = 48
"""Panels are widened until there are at most so many, since each takes a pass over the other vector."""
GROUPS = 2
"""The entries are reordered in so many groups, each through a copy. More groups give a slower product."""
_SAMPLE, _SCATTERED = 1000, 0.25
"""A matrix is scattered if this share of so many entries lie in another panel than an entry nearby."""
_NEARBY = 1000


def is_scattered(local: Any) -> bool:
    """Return whether a product with this CSR array would gain from tiles."""
    if local.shape[1] <= _LEAST_PANELS << _PANEL_BITS or local.nnz <= max(local.shape):
        return False
    at = np.linspace(_NEARBY, local.nnz - 1, _SAMPLE).astype(np.intp)
    distances = np.abs(local.indices[at] - local.indices[at - _NEARBY])
    return bool(np.mean(distances >> _PANEL_BITS > 0) > _SCATTERED)


def _by_panels(columns: np.ndarray, width: int, *others: np.ndarray) -> None:
    """Sort entries in place by the panels of their ``columns``, and keep their order within a panel."""
    bits = max(_PANEL_BITS, (width // _MOST_PANELS).bit_length())
    panels, cuts = (width >> bits) + 1, []
    for chunk in chunks(len(columns)):  # Each chunk is sorted in the cache, and the chunks are then merged.
        panel = (columns[chunk] >> bits).astype(np.uint8)
        order = np.argsort(panel, kind="stable")
        cuts.append((chunk.start + np.searchsorted(panel.take(order), np.arange(panels + 1))).tolist())
        for array in (columns, *others):
            array[chunk] = array[chunk].take(order)
    for array in (columns, *others):
        array[:] = np.concatenate([array[at[k] : at[k + 1]] for k in range(panels) for at in cuts])


def tiled(local: Any, numbers: np.ndarray, values: np.ndarray | None) -> Any:
    """Convert a CSR array to a COO array whose entries are sorted by panels of columns.

    Row i becomes row ``numbers[i]``. The column indices of ``local`` are reordered in place, and so is
    ``values``: pass ``local.data`` or a copy of it, or None if all values are equal and need no reordering.
    """
    columns, width = local.indices, local.shape[1]
    rows = np.repeat(numbers, np.diff(local.indptr))
    for group in chunks(local.nnz, -(-local.nnz // GROUPS)):
        _by_panels(columns[group], width, rows[group], *([] if values is None else [values[group]]))
    shape = int(numbers.max()) + 1, width
    return sp.coo_array((local.data if values is None else values, (rows, columns)), shape=shape)
