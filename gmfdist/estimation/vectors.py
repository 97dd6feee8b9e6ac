"""Random probes, and a basis to deflate them by. A block has one vector in each row.

Methods are collective unless they say otherwise.
"""

from __future__ import annotations

import math

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.parallel import Comm
from gmfdist.parallel.norms import normalized
from gmfdist.parallel.random_vectors import Stream, gaussian

_NEW = 1e-12
"""A direction with less than this share of the largest squared norm is lost in a Gram matrix's rounding."""


def _whitening(gram: np.ndarray) -> np.ndarray:
    """Return the matrix that orthonormalizes a block with this Gram matrix, and drops lost directions."""
    squares, W = np.linalg.eigh(gram)
    new = squares > _NEW * max(squares.max(initial=0), 1)
    return (W[:, new] / np.sqrt(squares[new])).conj().T


class Prober:
    """Draws fresh Gaussian vectors, with entries of mean square 1, and keeps a ``basis`` to deflate."""

    def __init__(self, comm: Comm, part: range, dtype: np.dtype, seed: int) -> None:
        self._comm, self._part, self.seed, self.drawn = comm, part, seed, 0
        self.basis: Block = np.empty((0, len(part)), dtype)

    def draw(self, count: int, complex_: bool = False) -> Block:
        """Return the next ``count`` probes. This is not collective."""
        numbers = range(self.drawn, self.drawn + count)
        self.drawn += count
        streams = (Stream.TRACE, Stream.IMAGINARY)[: 1 + complex_]
        z = [np.array([gaussian(self.seed, self._part, each, k) for k in numbers]) for each in streams]
        return (z[0] + 1j * z[1]) / math.sqrt(2) if complex_ else z[0]

    def uncounted(self, count: int) -> Block:
        """Return probes for forecasts, which are the same each time. This is not collective.

        They come from a stream of their own, since no interval may rest on them.
        """
        return np.array([gaussian(self.seed, self._part, Stream.FORECAST, k) for k in range(count)])

    def deflated(self, block: Block) -> Block:
        """Return the block without its components along the basis."""
        for _ in range(2 * bool(len(self.basis))):
            block = block - self._comm.sum(block @ self.basis.conj().T) @ self.basis
        return block

    def extend(self, block: Block) -> Block:
        """Add the directions of the block to the basis, and return the vectors that are new."""
        block = normalized(self._comm, block)[0]
        for _ in range(2):
            block = self.deflated(block)
            block = self._comm.once(_whitening, self._comm.sum(block @ block.conj().T)) @ block
            if not len(block):
                return block
        self.basis = np.vstack([self.basis, block])
        return block
