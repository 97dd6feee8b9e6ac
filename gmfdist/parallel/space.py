"""A vector space that is spread over the ranks: its layout and its inner product."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmfdist.parallel.comm import Comm
from gmfdist.parallel.moves import EntryMap
from gmfdist.parallel.norms import normalized
from gmfdist.parallel.random_vectors import gaussian
from gmfdist.parallel.sums import CHAIN, dots, inner


@dataclass(frozen=True)
class Space:
    """A distributed vector space with the inner product ⟨x, y⟩ = xᴴ W y.

    W is Hermitian positive definite, and is I by default. The methods take blocks, which hold this rank's
    part of one vector in each row. They are collective.
    """

    comm: Comm
    dimension: int
    part: range
    """The entries of a vector that this rank holds."""
    weight: Callable[[np.ndarray], np.ndarray] | None = None
    """The function that multiplies a block by W, or None if W is I."""
    layout: EntryMap | None = None
    """How the entries came to this order, if it is not the user's. A checkpoint keeps the user's."""
    stacked: int = 1
    """How many vectors lie one after another in a row of a block, and count as one."""

    def weighted_by(self, weight: Callable[[np.ndarray], np.ndarray]) -> Space:
        """Return the space with this layout and another W."""
        return replace(self, weight=weight)

    def weighted(self, x: np.ndarray) -> np.ndarray:
        """Return W x, which may be x itself."""
        return x if self.weight is None else self.weight(x)

    def dots(self, *pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Return Re ⟨x, y⟩ for each pair of blocks and each of their vectors, in one reduction."""
        return dots(self.comm, *(pairs if self.weight is None else [(x, self.weight(y)) for x, y in pairs]))

    def norms(self, x: np.ndarray) -> np.ndarray:
        """Return the norm of each vector. Their sizes must be moderate, as they are inside a run."""
        return np.sqrt(self.dots((x, x))[0])

    def inner(self, X: np.ndarray, Y: np.ndarray, chain: int = CHAIN) -> np.ndarray:
        """Return the matrix of all ⟨X_i, Y_j⟩. ``chain`` is as in ``sums.inner``."""
        return self.comm.sum(inner(X, self.weighted(Y).conj(), chain)).conj()

    def normalized(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a copy of the block whose vectors have norm 1 or 0, and their norms. Nothing overflows."""
        x, lengths = normalized(self.comm, x)
        if self.weight is None:
            return x, lengths
        stretches = self.norms(x)
        return x / np.where(stretches > 0, stretches, 1)[:, None], lengths * stretches

    def random_unit_vector(self, stream: int, dtype: np.dtype) -> np.ndarray:
        """Return a block of one vector, which is the same on any number of ranks.

        It is Gaussian in the Euclidean inner product, and independent of the vectors of other streams.
        """
        return self.normalized(gaussian(0, self.part, stream)[None].astype(dtype))[0]


def units(part: range, indices: Sequence[int] | np.ndarray) -> np.ndarray:
    """Return the entries ``part`` of these columns of the identity, as a block."""
    return (np.array(indices)[:, None] == np.arange(part.start, part.stop)).astype(float)
