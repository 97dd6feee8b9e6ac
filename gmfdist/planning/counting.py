"""Counting singular values, to certify that none hides between the rank tolerance and a lower end."""

from __future__ import annotations

import math
from contextlib import closing
from functools import cached_property

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist.engines import assembly
from gmfdist.engines.matrix import Matrix
from gmfdist.engines.shifts import MOST_DELAYED, Footprint, ShiftedSystems, gram_fills_in
from gmfdist.krylov.blocks import EPS
from gmfdist.noise import gaussian

_GRAM_SEES = 3e-7
"""Relative to σmax, the least singular value that a Cholesky factorization of TᴴT can vouch for."""
_GRAM_COUNTS = 1e-5
"""The same for an indefinite factorization, whose pivots can grow."""
_MOST_NULL_VECTORS = 600


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[0] > rows.shape[1] else rows


def _whitening(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(np.maximum(values, EPS * values[-1] + 1e-300))).conj().T


def trusted(tau: float, high: float) -> float:
    """The lower end that a count above τ proves, after rounding."""
    if tau >= _GRAM_COUNTS * high:
        return math.sqrt(tau**2 - 1e-11 * high**2)
    return (
        math.sqrt(tau**2 - 50 * EPS * high**2)
        if tau >= _GRAM_SEES * high
        else max(tau - 50 * EPS * high, tau / 2)
    )


class Census:
    """Collective. A count is ``None`` when this engine cannot make it, or not at a bearable cost."""

    def __init__(self, T: Matrix, memory: int) -> None:
        self.T, self._memory = T, memory
        self._small = 0
        """How many singular values are known to be small."""

    def dense_within(self, flops: float) -> bool:
        """Whether ``singular_values`` takes at most this many operations, and fits."""
        m, n = self.T.shape
        work = (2 * m * n**2 + 8 * n**3) * (4 if self.T.dtype.kind == "c" else 1)
        return self.T.explicit and work <= flops and 16 * n**2 * self.T.dtype.itemsize <= self._memory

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
        if tau >= _GRAM_SEES * high and not gram_fills_in(T):
            T.counts["factorizations"] += 1
            below = engine.negatives(assembly.shifted(T.gram_block, -(tau**2)))
            self._small = below or 0
            if below == 0 or (below is not None and tau >= _GRAM_COUNTS * high):
                return n - below
        if not engine.counts_inertia or abs(m - n) + 2 * self._small > MOST_DELAYED:
            return None
        # The eigenvalues of [[0, T], [Tᴴ, 0]] are ±σ and zeros.
        T.counts["factorizations"] += 1
        below = engine.negatives(assembly.shifted(T.bipartite_block, -tau))
        return None if below is None or not 0 <= m + n - below <= min(m, n) else m + n - below

    def enclose_top(self, top: float, high: float, ratio: float) -> tuple[float, float]:
        """Bisect for σmax, which Lanczos is slow to tell from its neighbours on chains and meshes."""
        T = self.T

        def exceeds(tau: float) -> bool:
            T.counts["factorizations"] += 1
            return T.engine.negatives(assembly.shifted(T.gram_block, -(tau**2), sign=-1)) == 0

        if not gram_fills_in(T) and exceeds(high * ratio):  # which shows that the engine can tell
            while high > ratio * top:
                middle = (top + high) / 2
                top, high = (top, middle) if exceeds(middle) else (middle, high)
        return top, high

    def all_null(self, count: int, tau: float, threshold: float, high: float) -> bool:
        """Whether the ``count`` singular values below τ are shown to be at most ``threshold``.

        Empty columns are null vectors, and inverse iteration looks for the others: a subspace on which
        ‖T v‖ ≤ threshold·‖v‖ holds as many such singular values as it has dimensions.
        """
        T, comm = self.T, self.T.comm
        used = np.abs(assembly.adjoint(T.block).local).sum(axis=1) > 0
        count -= int(comm.sum(np.sum(~used)))
        if count <= 0:
            return count == 0
        if (
            count > _MOST_NULL_VECTORS
            or 4 * T.dtype.itemsize * count * sum(T.shape) > comm.size * self._memory
        ):
            return False
        V = np.array([gaussian(j, T.columns, stream=6) * used for j in range(count)], T.dtype)
        pole, previous = -(max(tau / 100, 1.01e-6 * high) ** 2), math.inf
        with closing(ShiftedSystems(T, high, iterative=False, footprint=Footprint(1))) as shifts:
            for _ in range(15):
                # As a correction, so that the error of the solve shrinks with it.
                V -= shifts.solve(pole, T.gram(V), 1.0)
                for _ in range(2):
                    V = comm.once(_whitening, comm.sum(V @ V.conj().T)) @ V
                image = T.apply(V)
                largest = math.sqrt(comm.once(la.norm, comm.sum(image @ image.conj().T), 2))
                if largest <= threshold or largest > previous / 2:
                    break
                previous = largest
        return largest <= threshold and bool(np.allclose(comm.sum(V @ V.conj().T), np.eye(count), atol=1e-6))
