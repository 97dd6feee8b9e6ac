"""Conjugate gradients for (M + shift) x = r. No bound rests on them: the residual is measured afterwards.

A step takes one product with M and two reductions. Four vectors are stored.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.krylov.blocks import inverse, subtract
from gmfdist.parallel import Comm
from gmfdist.parallel.records import SavedVectors, VectorBlocks
from gmfdist.parallel.space import Space


class ConjugateGradients:
    """Conjugate gradients for all the vectors of a block, in step. Every method is collective."""

    def __init__(self, comm: Comm, shift: float, r: Block) -> None:
        self.comm, self.shift = comm, shift
        self.x, self._r, self._p = np.zeros_like(r), r.copy(), r.copy()
        self._squares = self._dots(r, r)

    def saved(self, space: Space) -> VectorBlocks:
        """Return the state between two steps, for a checkpoint."""
        return VectorBlocks(space, [self.x, self._r, self._p])

    def restore(self, saved: SavedVectors, space: Space) -> None:
        """Go on from a state that was saved."""
        self.x, self._r, self._p = saved.blocks(space)
        self._squares = self._dots(self._r, self._r)

    def _dots(self, x: Block, y: Block) -> np.ndarray:
        return self.comm.sum(np.array([a.dot(b) for a, b in zip(x.view(float), y.view(float), strict=True)]))

    @property
    def residuals(self) -> np.ndarray:
        return np.sqrt(self._squares)

    def step(self, times: Callable[[Block], Block]) -> None:
        p, w = self._p, times(self._p)
        subtract(w, np.full(len(p), -self.shift), p)
        alpha = self._squares * inverse(self._dots(p, w))
        subtract(self.x, -alpha, p)
        subtract(self._r, alpha, w)
        previous, self._squares = self._squares, self._dots(self._r, self._r)
        p.view(float)[:] *= (self._squares * inverse(previous))[:, None]
        p += self._r
