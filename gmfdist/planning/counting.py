"""Counting singular values, to certify that none hides between the rank tolerance and a lower end."""

from __future__ import annotations

import math
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist.engines import assembly
from gmfdist.engines.gram import TO_FACTORIZE
from gmfdist.engines.matrix import Matrix
from gmfdist.engines.protocols import MOST_DELAYED, Block, Solve
from gmfdist.engines.shifts import Footprint, ShiftedSystems, gram_fills_in
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.norms import norms
from gmfdist.parallel.random_vectors import gaussian
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import DRIFT
from gmfdist.planning.upper_end import FAILURE

_GRAM_SEES = 3e-7
"""Relative to σmax, the least singular value that a Cholesky factorization of TᴴT can vouch for."""
_SLACK = 1e-11
"""Relative to σmax², the backward error of a count whose pivots grew 1e4 times, the most that is accepted."""
_SAFE = 10
"""A τ² this many times the backward error needs no check."""
_CONTRACTION = 0.5
"""Refinement that gains less than this factor in a step has failed."""
_ORTHOGONAL = 50 * EPS
"""The backward error of orthogonal transformations, and of products, with short sums."""
_LEAST_ROWS = 4096
"""To a QR factorization, below which the interpreter's share shows."""
_MOST_NULL_VECTORS = 600


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[0] > rows.shape[1] else rows


def _triangle_of(local: Any, rows: range, chunk: int) -> np.ndarray:
    """Of halves, and then of their triangles: taken in turn, the errors of like chunks would add up."""
    if len(rows) <= chunk:
        part = local[rows.start : rows.stop]
        return _triangle(part.toarray() if sp.issparse(part) else part)
    cut = math.ceil(len(rows) / chunk / 2) * chunk
    return _triangle(np.vstack([_triangle_of(local, half, chunk) for half in (rows[:cut], rows[cut:])]))


def _whitening(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(np.maximum(values, EPS * values[-1] + 1e-300))).conj().T


def _refines(matrix: RowBlock, times: Solve, solve: Solve) -> bool:
    """Whether iterative refinement with some factors of the matrix converges, from a random error.

    Then no matrix between the two is singular, so the factors have the inertia of the matrix.
    """
    error: Block = gaussian(0, matrix.rows, stream=7)[None].astype(matrix.local.dtype)
    size = math.inf
    while size > FAILURE:
        error = error - solve(times(error))
        previous, size = size, float(norms(matrix.comm, error)[0])
        if not size < _CONTRACTION * previous:
            return False
    return True


class Census:
    """Collective. A count is ``None`` when this engine cannot make it, or not at a bearable cost."""

    def __init__(self, T: Matrix, memory: int) -> None:
        self.T, self._memory = T, memory
        self._small = 0
        """How many singular values are known to be small."""
        self._chunk = max(4 * T.shape[1], _LEAST_ROWS)

    @property
    def dense_error(self) -> float:
        """Of ``singular_values``, relative to σmax. LAPACK's sums are plain ones."""
        m, n = self.T.shape
        merges = math.log2(math.ceil(m / self._chunk) * self.T.comm.size)
        return _ORTHOGONAL + 2 * DRIFT * (min(m, self._chunk) + 2 * n * merges)

    def _slack(self, high: float) -> float:
        """How far rounding can move an eigenvalue in a count. A hub's pivot is a sum over all other rows."""
        return max(_SLACK, _SAFE * DRIFT * sum(self.T.shape)) * high**2

    def trusted(self, tau: float, high: float) -> float:
        """The lower end that a count above τ proves, after rounding."""
        if tau**2 >= _SAFE * self._slack(high):
            return math.sqrt(tau**2 - self._slack(high))
        return max(tau - _ORTHOGONAL * high, tau / 2)

    def dense_within(self, flops: float) -> bool:
        """Whether ``singular_values`` takes at most this many operations, and fits."""
        m, n = self.T.shape
        work = (2 * m * n**2 + 8 * n**3) * (4 if self.T.dtype.kind == "c" else 1)
        return self.T.explicit and work <= flops and 16 * n**2 * self.T.dtype.itemsize <= self._memory

    @cached_property
    def singular_values(self) -> np.ndarray:
        """All of them, ascending, from a QR factorization taken a few rows at a time."""
        local, comm = self.T.block.local, self.T.comm
        R = _triangle_of(local, range(local.shape[0]), self._chunk)
        distance = 1
        while distance < comm.size:
            sends = comm.rank % (2 * distance) == distance
            parcels = [R if sends and rank == comm.rank - distance else None for rank in range(comm.size)]
            R = _triangle(np.vstack([R, *(part for part in comm.alltoall(parcels) if part is not None)]))
            distance *= 2
        return comm.once(lambda: la.svdvals(R, check_finite=False)[::-1])

    def _negatives(self, matrix: RowBlock, times: Solve, checked: bool) -> int | None:
        """``times`` applies the matrix through T itself, and so is free of the rounding in its entries."""
        self.T.counts["factorizations"] += 1
        return self.T.engine.negatives(matrix, partial(_refines, matrix, times) if checked else None)

    def above(self, tau: float, high: float) -> int | None:
        """How many singular values exceed τ, by Sylvester's law of inertia."""
        T, checked = self.T, tau**2 < _SAFE * self._slack(high)
        m, n = T.shape
        if tau >= _GRAM_SEES * high and not gram_fills_in(T):
            gram = assembly.shifted(T.gram_block, -(tau**2))
            below = self._negatives(gram, lambda x: T.gram(x) - tau**2 * x, checked)
            self._small = below or 0
            if below is not None:
                return n - below
        if not T.engine.counts_inertia or abs(m - n) + 2 * self._small > MOST_DELAYED:
            return None

        def times(x: Block) -> Block:
            upper, lower = (np.ascontiguousarray(half) for half in np.hsplit(x, [len(T.rows)]))
            return np.hstack([T.apply(lower), T.adjoint(upper)]) - tau * x

        # The eigenvalues of [[0, T], [Tᴴ, 0]] are ±σ and zeros.
        below = self._negatives(assembly.shifted(T.bipartite_block, -tau), times, checked)
        return None if below is None or not 0 <= m + n - below <= min(m, n) else m + n - below

    def enclose_top(self, top: float, high: float, ratio: float) -> tuple[float, float]:
        """Bisect for σmax, which Lanczos is slow to tell from its neighbours on chains and meshes."""
        T = self.T
        margin = 1 + _ORTHOGONAL + DRIFT * (T.shape[1] + TO_FACTORIZE)

        def exceeds(tau: float) -> bool:
            T.counts["factorizations"] += 1
            return T.engine.negatives(assembly.shifted(T.gram_block, -(tau**2), sign=-1)) == 0

        if not gram_fills_in(T) and exceeds(high * ratio * margin):  # which shows that the engine can tell
            while high > max(ratio / margin**2, margin) * top:
                middle = (top + high) / 2
                top, high = (top, middle) if exceeds(middle) else (middle, high)
        return top / margin, high * margin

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
