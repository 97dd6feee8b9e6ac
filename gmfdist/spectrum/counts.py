"""Counting singular values by Sylvester's law of inertia: a factorization a count."""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg as la

from gmfdist.engines import assembly
from gmfdist.engines.gram import TO_FACTORIZE
from gmfdist.engines.matrix import Matrix
from gmfdist.engines.protocols import MOST_DELAYED, Block, Solve
from gmfdist.engines.shifts import LEAST_GRAM_ROOT, Footprint, ShiftedSystems, gram_fills_in
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.norms import norms
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import DRIFT
from gmfdist.result import LowerEnd
from gmfdist.spectrum import guarantees
from gmfdist.spectrum.known import Spectrum

# These only tune speed, and were set on the sweep.
_FIRST_DROP, _LARGEST_DROP = 4.0, 100  # of τ after a count that found too few; it doubles in between
_BLIND_REACH = 1e-4  # of σmax: with the rank unknown, a count that still finds too few here is the last
_MOST_NULL_VECTORS, _NULL_COPIES = 600, 4  # for inverse iteration, and how many times it holds them
_NULL_SHIFT, _MOST_ITERATIONS = 100, 15  # its √|ξ| is this many times below τ


def _whitening(gram: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(gram)
    return (vectors / np.sqrt(np.maximum(values, EPS * values[-1] + TINY))).conj().T


def _refines(matrix: RowBlock, times: Solve, solve: Solve) -> bool:
    """Whether iterative refinement with some factors of the matrix converges, from a random error.

    Then no matrix between the two is singular, so the factors have the inertia of the matrix.
    """
    error: Block = gaussian(0, matrix.rows, Stream.REFINEMENT)[None].astype(matrix.local.dtype)
    size = math.inf
    while size > guarantees.FAILURE:
        error = error - solve(times(error))
        previous, size = size, float(norms(matrix.comm, error)[0])
        if not size < guarantees.CONTRACTION * previous:
            return False
    return True


class InertiaCounts:
    """Collective. A count is ``None`` when this engine cannot make it, or not at a bearable cost."""

    def __init__(self, T: Matrix, memory: int) -> None:
        self.T, self._memory = T, memory
        self._small = 0  # how many singular values are known to be small

    def certify(self, spectrum: Spectrum, guess: float) -> Spectrum | None:
        """With a lower end, at ``guess`` if it holds and further down if not; None if counts cannot tell."""
        tau, drop, high, (m, n) = guess, _FIRST_DROP, spectrum.high, self.T.shape
        while tau > (spectrum.lower or spectrum.threshold):
            if (count := self._above(tau, high)) is None:
                return None
            if count < min(m, n) and spectrum.rank is None:
                null = self._all_null(spectrum, count, tau)
                rank = count if null else self._above(spectrum.threshold, high)
                if rank is None and tau <= _BLIND_REACH * high:
                    return None
                spectrum = replace(spectrum, rank=rank)
            if count in (min(m, n), spectrum.rank):
                spectrum = replace(spectrum, lower=self._proved(tau, high), full_rank=count == n)
                break
            spectrum = replace(spectrum, ceiling=tau / _FIRST_DROP)
            tau, drop = tau / drop, min(2 * drop, _LARGEST_DROP)
        return replace(spectrum, lower=spectrum.lower or spectrum.span()[0], status=LowerEnd.CERTIFIED)

    def bisect(self, spectrum: Spectrum, ratio: float) -> Spectrum:
        """For σmax, which Lanczos is slow to tell from its neighbours on chains and meshes."""
        T, top, high = self.T, spectrum.top, spectrum.high
        margin = 1 + guarantees.ORTHOGONAL_ERROR + DRIFT * (T.shape[1] + TO_FACTORIZE)

        def exceeds(tau: float) -> bool:
            return self._negatives(assembly.shifted(T.gram_block, -(tau**2), sign=-1)) == 0

        if not gram_fills_in(T) and exceeds(high * ratio * margin):  # which shows that the engine can tell
            while high > max(ratio / margin**2, margin) * top:
                middle = (top + high) / 2
                top, high = (top, middle) if exceeds(middle) else (middle, high)
        return spectrum.with_top(top / margin, high * margin)

    def _error(self, high: float) -> float:
        """How far rounding can move an eigenvalue in a count. A hub's pivot is a sum over all other rows."""
        return max(guarantees.COUNT_ERROR, guarantees.SAFETY * DRIFT * sum(self.T.shape)) * high**2

    def _proved(self, tau: float, high: float) -> float:
        """The lower end that a count above τ proves, after rounding."""
        if tau**2 >= guarantees.SAFETY * self._error(high):
            return math.sqrt(tau**2 - self._error(high))
        return max(tau - guarantees.ORTHOGONAL_ERROR * high, tau / 2)

    def _negatives(self, matrix: RowBlock, times: Solve | None = None) -> int | None:
        """``times``, for a check, applies the matrix through T, free of the rounding in its entries."""
        self.T.counts["factorizations"] += 1
        return self.T.engine.negatives(matrix, None if times is None else partial(_refines, matrix, times))

    def _above(self, tau: float, high: float) -> int | None:
        T, checked = self.T, tau**2 < guarantees.SAFETY * self._error(high)
        m, n = T.shape
        if tau >= guarantees.GRAM_SEES * high and not gram_fills_in(T):
            gram = assembly.shifted(T.gram_block, -(tau**2))
            below = self._negatives(gram, (lambda x: T.gram(x) - tau**2 * x) if checked else None)
            self._small = below or 0
            if below is not None:
                return n - below
        if not T.engine.counts_inertia or abs(m - n) + 2 * self._small > MOST_DELAYED:
            return None

        def times(x: Block) -> Block:
            upper, lower = (np.ascontiguousarray(half) for half in np.hsplit(x, [len(T.rows)]))
            return np.hstack([T.apply(lower), T.adjoint(upper)]) - tau * x

        # The eigenvalues of [[0, T], [Tᴴ, 0]] are ±σ and zeros.
        below = self._negatives(assembly.shifted(T.bipartite_block, -tau), times if checked else None)
        return None if below is None or not 0 <= m + n - below <= min(m, n) else m + n - below

    def _all_null(self, spectrum: Spectrum, above: int, tau: float) -> bool:
        """Whether all singular values but those ``above`` τ are shown to count as zero.

        Empty columns are null vectors, and inverse iteration looks for the others: a subspace on which
        ‖T v‖ ≤ threshold·‖v‖ holds as many such singular values as it has dimensions.
        """
        T, comm, threshold = self.T, self.T.comm, spectrum.threshold
        used = np.abs(assembly.adjoint(T.block).local).sum(axis=1) > 0
        count = int(comm.sum(np.sum(used))) - above
        memory = _NULL_COPIES * T.dtype.itemsize * count * sum(T.shape) / comm.size
        if not 0 < count <= _MOST_NULL_VECTORS or memory > self._memory:
            return count == 0
        V = np.array([gaussian(j, T.columns, Stream.NULL_SPACE) * used for j in range(count)], T.dtype)
        pole, previous = -(max(tau / _NULL_SHIFT, LEAST_GRAM_ROOT * spectrum.high) ** 2), math.inf
        with closing(ShiftedSystems(T, spectrum.high, "direct", Footprint(1))) as shifts:
            for _ in range(_MOST_ITERATIONS):
                # As a correction, so that the error of the solve shrinks with it.
                V -= shifts.solve(pole, T.gram(V), 1.0)
                for _ in range(2):
                    V = comm.once(_whitening, comm.sum(V @ V.conj().T)) @ V
                image = T.apply(V)
                largest = math.sqrt(comm.once(la.norm, comm.sum(image @ image.conj().T), 2))
                if largest <= threshold or largest > previous / 2:
                    break
                previous = largest
        gram = comm.sum(V @ V.conj().T)
        return largest <= threshold and bool(np.allclose(gram, np.eye(count), atol=guarantees.ORTHONORMAL))
