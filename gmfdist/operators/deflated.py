"""An operator with a few of its eigenvalues moved out of the way."""

from __future__ import annotations

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.operators.operator import Operator


class Deflated(Operator):
    """M − Σ moves_i v_i v_iᴴ for orthonormal eigenvectors v_i, in the Euclidean inner product."""

    def __init__(self, M: Operator, vectors: Block, moves: np.ndarray) -> None:
        super().__init__(M.T, M.space)
        self._M, self._vectors, self._moves = M, vectors, moves
        self.name, self.scale, self.entry_error = M.name, M.scale, M.entry_error

    def _moved(self, x: Block, image: Block) -> Block:
        return image - (self.comm.sum(x.conj() @ self._vectors.T).conj() * self._moves) @ self._vectors

    def times(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        return np.ascontiguousarray(self._moved(x, self._M.times(x, formed=formed)))

    def rough_times(self, x: Block, formed: bool) -> Block:
        return self._moved(x, self._M.rough_times(x, formed))
