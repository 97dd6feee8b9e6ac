"""Products with a stored matrix whose rows or columns are too long for a plain sum: see ``sums``."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.cut_product import CutProduct
from gmfdist.backends.protocols import Backend, Block, Product
from gmfdist.parallel.columns import Halo, UsedColumns
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import CHAIN, inner

_COPIES = 6
"""With a backend's distributed copy, a matrix takes up to so many times the memory of its values."""


class _DenseProduct:
    """The product with a dense matrix, which sums long rows and columns in pieces."""

    def __init__(self, matrix: RowBlock) -> None:
        local = matrix.local
        self._local = local if local.flags.forc else np.ascontiguousarray(local)
        self._halo = Halo(matrix.comm, matrix.columns, range(matrix.shape[1]))

    def apply(self, x: Block, out: Block | None = None) -> Block:
        return np.ascontiguousarray(inner(self._local, self._halo.gather(x)).T)

    def adjoint(self, x: Block) -> Block:
        return self._halo.add_up(np.ascontiguousarray(inner(self._local.T, x.conj()).T)).conj()

    def close(self) -> None:
        pass


def longest_sum(A: RowBlock, used: UsedColumns | None) -> int:
    """Return the most terms that one rank adds up for one entry of A x or Aᴴ x. Collective.

    ``used`` is None for a dense A.
    """
    if used is None:
        return int(A.comm.max(max(A.local.shape)))
    return int(A.comm.max(max(np.diff(A.local.indptr).max(initial=0), used.lengths.max(initial=0))))


def accurate_product(
    backend: Backend, matrix: RowBlock, used: UsedColumns | None = None, memory: float = math.inf
) -> Product:
    """Return a product in which no rank adds more than CHAIN terms one after another. Collective.

    ``used`` saves a pass over a sparse matrix, if the caller has it. On several ranks the backend copies the
    matrix, so it is passed over if that would not fit in the ``memory`` of a rank.
    """
    if used is None and sp.issparse(matrix.local):
        used = UsedColumns.of(matrix.local)
    comm = matrix.comm
    tight = used and comm.size > 1 and _COPIES * comm.max(matrix.local.data.nbytes) > memory
    if longest_sum(matrix, used) <= CHAIN and not tight:
        return backend.product(matrix)
    return _DenseProduct(matrix) if used is None else CutProduct(matrix, used)
