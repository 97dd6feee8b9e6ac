"""Combinations of a basis, added up as its vectors pass."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import blas

from gmfdist.backends.protocols import Block
from gmfdist.parallel.columns import chunks
from gmfdist.parallel.records import SavedVectors, VectorBlocks
from gmfdist.parallel.space import Space

_FEW = 8
"""For so few combinations, a temporary costs less than the copy of a slab that SciPy's BLAS may make."""
_IN_CACHE = 1 << 13
"""That temporary is made for so many entries at a time."""


class Sums:
    """Combinations of one basis, which are added up in place as its slabs pass.

    The coefficients must come with the longest first, so that a slab is spent only on those that reach it.
    Over a real basis, the real and imaginary parts of a combination are summed as two real vectors.
    """

    def __init__(self, coefficients: Sequence[np.ndarray], like: np.ndarray) -> None:
        self._split = like.dtype.kind != "c" and any(map(np.iscomplexobj, coefficients))
        rows = [part for c in coefficients for part in (c.real, c.imag)] if self._split else coefficients
        self._ends = np.array([len(row) for row in rows])
        self._table = np.zeros((len(rows), self._ends[0]), like.dtype)
        for into, row in zip(self._table, rows, strict=True):
            into[: len(row)] = row
        self._sums = np.zeros((len(rows), len(like)), like.dtype)

    def add(self, first: int, vectors: Block) -> None:
        """Add the terms of the basis vectors from number ``first`` on."""
        table = self._table[self._ends > first, first : first + len(vectors)]
        if not (sums := self._sums[: len(table)]).size:
            return
        vectors = vectors[: table.shape[1]]
        if len(sums) <= _FEW:
            for some in chunks(vectors.shape[1], _IN_CACHE):
                sums[:, some] += table @ vectors[:, some]
        else:
            blas.get_blas_funcs("gemm", (sums,))(1, vectors.T, table.T, 1, sums.T, overwrite_c=True)

    def saved(self, space: Space) -> VectorBlocks:
        """Return the sums so far, for a checkpoint."""
        return VectorBlocks(space, self._sums[:, None])

    def restore(self, saved: SavedVectors, space: Space) -> None:
        """Go on from sums that were saved."""
        for row, block in zip(self._sums, saved.blocks(space), strict=True):
            row[:] = block[0]

    def vectors(self) -> list[np.ndarray]:
        """Return the combinations. A complex one takes the memory of its two parts."""
        if not self._split:
            return list(self._sums)
        pairs = self._sums.reshape(len(self._sums) // 2, 2, self._sums.shape[1])
        found = [pair.ravel().view(complex) for pair in pairs]
        for pair, vector in zip(pairs, found, strict=True):
            vector.real, vector.imag = pair.copy()
        return found
