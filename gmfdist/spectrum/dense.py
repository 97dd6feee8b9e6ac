"""Both ends and the rank at once, from all the singular values of a matrix with few columns."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist.engines.matrix import Matrix
from gmfdist.parallel.sums import DRIFT
from gmfdist.result import LowerEnd
from gmfdist.spectrum.guarantees import ORTHOGONAL_ERROR
from gmfdist.spectrum.known import Estimate, Spectrum

_LEAST_ROWS, _ROWS_A_COLUMN = (
    4096,
    4,
)  # to a QR factorization, below which the interpreter and the merges show


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[0] > rows.shape[1] else rows


def _triangle_of(local: Any, rows: range, chunk: int) -> np.ndarray:
    """Of halves, and then of their triangles: taken in turn, the errors of like chunks would add up."""
    if len(rows) <= chunk:
        part = local[rows.start : rows.stop]
        return _triangle(part.toarray() if sp.issparse(part) else part)
    cut = math.ceil(len(rows) / chunk / 2) * chunk
    return _triangle(np.vstack([_triangle_of(local, half, chunk) for half in (rows[:cut], rows[cut:])]))


class DenseSVD:
    """Collective."""

    def __init__(self, T: Matrix) -> None:
        self.T, self._chunk = T, max(_ROWS_A_COLUMN * T.shape[1], _LEAST_ROWS)

    @cached_property
    def _sigma(self) -> np.ndarray:
        """Ascending, from a QR factorization taken a few rows at a time."""
        local, comm = self.T.block.local, self.T.comm
        R = _triangle_of(local, range(local.shape[0]), self._chunk)
        distance = 1
        while distance < comm.size:
            sends = comm.rank % (2 * distance) == distance
            parcels = [R if sends and rank == comm.rank - distance else None for rank in range(comm.size)]
            R = _triangle(np.vstack([R, *(part for part in comm.alltoall(parcels) if part is not None)]))
            distance *= 2
        return comm.once(lambda: la.svdvals(R, check_finite=False)[::-1])

    def estimate(self, spectrum: Spectrum) -> Estimate:
        positive = self._sigma[self._sigma > spectrum.threshold]
        return Estimate(float(positive[0]), len(positive) < self.T.shape[1])

    def certify(self, spectrum: Spectrum) -> Spectrum:
        (m, n), top = self.T.shape, self._sigma[-1]
        merges = math.log2(math.ceil(m / self._chunk) * self.T.comm.size)
        # LAPACK's sums are plain ones.
        error = top * (ORTHOGONAL_ERROR + 2 * DRIFT * (min(m, self._chunk) + 2 * n * merges))
        spectrum = spectrum.with_top(top - error, top + error)
        least, singular = self.estimate(spectrum)
        return spectrum.with_lower(max(least - error, least / 2), LowerEnd.CERTIFIED, not singular)
