"""Products with several more digits than float64 gives, made of ordinary products (after Ozaki and others).

With T and x each cut into a head on a coarse grid and a tail, head · head has no rounding error at all, and
the rounding of the other terms is as small as the tails are.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from gmfdist.engines import assembly
from gmfdist.engines.matrix import Matrix, by_parts, largest, power_of_two
from gmfdist.engines.protocols import Block


class PreciseProducts:
    """For an explicit matrix; holds two more copies of it. Collective."""

    def __init__(self, T: Matrix) -> None:
        self.T = T
        self.gain = 2.0 ** -((49 - math.ceil(math.log2(max(T.shape)))) // 2)
        """The factor by which rounding errors shrink."""
        local = T.block.local
        head = self._head(assembly.entries(local))
        parts = [head, assembly.entries(local) - head]
        if sp.issparse(local):
            parts = [sp.csr_array((data, local.indices, local.indptr), shape=local.shape) for data in parts]
        self._products = [T.engine.product(replace(T.block, local=part)) for part in parts]

    def _head(self, values: np.ndarray) -> np.ndarray:
        grid = power_of_two(largest(self.T.comm, values)) * self.gain
        return np.round(values / grid) * grid

    def times(self, x: Block, adjoint: bool = False) -> Block:
        head, tail = (product.adjoint if adjoint else product.apply for product in self._products)
        self.T.counts["products"] += 3 * len(x)
        coarse, dtype = self._head(x), self.T.dtype
        return by_parts(head, coarse, dtype) + (by_parts(head, x - coarse, dtype) + by_parts(tail, x, dtype))

    def close(self) -> None:
        for product in self._products:
            product.close()
