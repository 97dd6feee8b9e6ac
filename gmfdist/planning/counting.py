"""Counting singular values, to certify that none hides between the rank tolerance and a lower end."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist.engines import assembly
from gmfdist.engines.matrix import Matrix
from gmfdist.engines.shifts import gram_fills_in
from gmfdist.krylov.blocks import EPS

GRAM_SEES = 3e-7
"""Relative to σmax, the least singular value that a Cholesky factorization of TᴴT can vouch for."""
_GRAM_COUNTS = 1e-4
"""The same for an indefinite factorization, whose pivots can grow."""


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[0] > rows.shape[1] else rows


class Census:
    """Collective. A count is ``None`` when this engine cannot make it."""

    def __init__(self, T: Matrix) -> None:
        self.T = T

    @property
    def dense_flops(self) -> float:
        m, n = self.T.shape
        return (2 * m * n**2 + 8 * n**3) * (4 if self.T.dtype.kind == "c" else 1)

    @cached_property
    def singular_values(self) -> np.ndarray:
        """All of them, ascending, from a QR factorization taken a few rows at a time."""
        local, comm, n = self.T.block.local, self.T.comm, self.T.shape[1]
        R, chunk = np.empty((0, n), local.dtype), max(4 * n, 4096)
        for start in range(0, local.shape[0], chunk):
            rows = local[start : start + chunk]
            R = _triangle(np.vstack([R, rows.toarray() if sp.issparse(rows) else rows]))
        distance = 1
        while distance < comm.size:
            sends = comm.rank % (2 * distance) == distance
            parcels = [R if sends and rank == comm.rank - distance else None for rank in range(comm.size)]
            R = _triangle(np.vstack([R, *(part for part in comm.alltoall(parcels) if part is not None)]))
            distance *= 2
        return comm.once(lambda: la.svdvals(R, check_finite=False)[::-1])

    def above(self, tau: float, high: float) -> int | None:
        """How many singular values exceed τ, by Sylvester's law of inertia."""
        T, engine = self.T, self.T.engine
        m, n = T.shape
        if tau >= GRAM_SEES * high and not gram_fills_in(T):
            T.counts["factorizations"] += 1
            below = engine.negatives(assembly.shifted(T.gram_block, -(tau**2)))
            if below == 0 or (below is not None and tau >= _GRAM_COUNTS * high):
                return n - below
        if not engine.counts_inertia:
            return None
        # The eigenvalues of [[0, T], [Tᴴ, 0]] are ±σ and zeros.
        T.counts["factorizations"] += 1
        below = engine.negatives(assembly.shifted(T.bipartite_block, -tau))
        return None if below is None or not 0 <= m + n - below <= min(m, n) else m + n - below


def trusted(tau: float, high: float) -> float:
    """The lower end that a count above τ proves, after rounding."""
    return (
        math.sqrt(tau**2 - 50 * EPS * high**2)
        if tau >= GRAM_SEES * high
        else max(tau - 50 * EPS * high, tau / 2)
    )
