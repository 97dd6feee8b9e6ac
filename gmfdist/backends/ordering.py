"""The order of elimination for a library that has no dependable one of its own, and the fill that it leaves.

SuperLU's minimum degree is quick on a graph with small separators. On others it can take twenty times as long
as the factorization, and gains little on the plain order of the degrees. That leaves nearly all the work in
the last columns, which are full, and so are left to LAPACK.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csgraph

from gmfdist.backends.dense import FULL_ROW
from gmfdist.backends.fill import dense_fill, has_small_separators
from gmfdist.backends.protocols import Fill
from gmfdist.backends.symbolic import factor_lengths, fill_of, minimum_degree

# These only tune speed, and were set on ``make bench-field``.
_HUB = 10
"""A node with more than this many times the mean degree is a hub, and is eliminated last."""
_SMALL = 300
"""On up to this many nodes, minimum degree is quick whatever the graph."""
_GOOD_ENOUGH = 500
"""An order is kept if it takes at most this many flops an entry, about the cost of trying another."""
_BANDED = 4
"""The graph is like a mesh if ordering by levels takes this many times less work than by degrees."""
# These are the costs of a dense flop, a sparse flop and an entry, in units of SuperLU's flops.
_BY_BLAS, _BY_ROWS, _PER_ENTRY = 1 / 4, 12, 200
_TAILS = 24
"""The number of sizes that are tried for the dense last block."""
_LEAST_FULL = 0.3
"""The dense block must be at least this full, so that it takes little more memory than a sparse one."""


class _Counted(NamedTuple):
    """An order of elimination, with its predicted cost."""

    plain: float  # the flops without a dense block
    work: float
    order: np.ndarray
    fill: Fill


def _counted(matrix: Any, order: np.ndarray) -> _Counted:
    """Predict the cost of an order, with the dense last block that saves the most work, if any does."""
    lengths, n = factor_lengths(matrix, order), len(order)
    best = _Counted(plain := float(lengths @ lengths), plain, order, fill_of(lengths))
    for tail in np.unique(np.geomspace(_SMALL, n - 1, _TAILS).astype(int)).tolist() if n > _SMALL else ():
        if lengths[-tail:].sum() >= _LEAST_FULL * dense_fill(tail).entries:
            head = lengths[:-tail]
            # The first columns are gone over twice.
            flops = float(head @ np.minimum(head, np.arange(n - tail, 0, -1)) + _PER_ENTRY * head.sum())
            updates = np.where(head > FULL_ROW * tail, _BY_BLAS * tail**2, _BY_ROWS * head**2).sum()
            if (work := flops + updates + (_BY_BLAS * tail / 3 + _PER_ENTRY) * tail**2) < best.work:
                best = _Counted(plain, work, order, Fill(float(head.sum()), flops + updates, tail))
    return best


class Ordering:
    """An order of elimination that serves every matrix with the same symmetric pattern."""

    order: np.ndarray | None
    """The permutation. For plain minimum degree it is None, until a factorization or ``fill`` computes it."""

    def __init__(self, matrix: Any) -> None:
        self._fill: Fill | None = None
        degrees = np.diff(matrix.indptr)
        by_degree = np.argsort(degrees, kind="stable")
        is_hub = degrees > _HUB * degrees.mean()
        plain, hubs = np.flatnonzero(~is_hub), by_degree[is_hub[by_degree]]
        rest = matrix[plain][:, plain] if len(hubs) else matrix

        def hubs_last(order: np.ndarray) -> np.ndarray:
            return np.concatenate([plain[order], hubs])

        if len(plain) <= _SMALL or has_small_separators(rest):
            self.order = hubs_last(minimum_degree(rest)) if len(hubs) else None
            return
        best = _counted(matrix, hubs_last(csgraph.reverse_cuthill_mckee(rest, symmetric_mode=True)))
        if best.work > _GOOD_ENOUGH * matrix.nnz:
            other = _counted(matrix, by_degree)
            if _BANDED * best.plain < other.plain:
                other = _counted(matrix, hubs_last(minimum_degree(rest)))
            best = min(best, other, key=lambda each: each.work)
        self.order, self._fill = best.order, best.fill

    @property
    def tail(self) -> int:
        """The number of last columns that are factorized as one dense block."""
        return self._fill.tail if self._fill else 0

    def fill(self, matrix: Any) -> Fill:
        """Return the fill that this order leaves, computing the order first if need be."""
        self.order = minimum_degree(matrix) if self.order is None else self.order
        return self._fill or fill_of(factor_lengths(matrix, self.order))
