"""All the singular values of a matrix with few columns, from a QR factorization of its distributed rows."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist.operators.matrix import Matrix
from gmfdist.parallel.sums import DRIFT

# The fewest rows in one QR factorization, in all and for each column. With fewer, the overhead shows.
_LEAST_ROWS, _ROWS_A_COLUMN = 4096, 4


def _triangle(rows: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.shape[0] > rows.shape[1] else rows


def _triangle_of(local: Any, rows: range, chunk: int) -> np.ndarray:
    """Return the R factor of these rows, by factorizing each half and then the two triangles.

    If the chunks were taken one after another, the errors of like chunks would add up.
    """
    if len(rows) <= chunk:
        part = local[rows.start : rows.stop]
        return _triangle(part.toarray() if sp.issparse(part) else part)
    cut = math.ceil(len(rows) / chunk / 2) * chunk
    return _triangle(np.vstack([_triangle_of(local, half, chunk) for half in (rows[:cut], rows[cut:])]))


class SingularValues:
    """The singular values of T. They are computed when they are first asked for, which is collective."""

    def __init__(self, T: Matrix) -> None:
        self.T, self._chunk = T, max(_ROWS_A_COLUMN * T.shape[1], _LEAST_ROWS)

    def triangle(self) -> np.ndarray:
        """Return, on rank 0, the R of a QR factorization of T that takes a few rows at a time."""
        local, comm = self.T.block.local, self.T.comm
        R = _triangle_of(local, range(local.shape[0]), self._chunk)
        distance = 1
        while distance < comm.size:
            sends = comm.rank % (2 * distance) == distance
            parcels = [R if sends and rank == comm.rank - distance else None for rank in range(comm.size)]
            R = _triangle(np.vstack([R, *(part for part in comm.alltoall(parcels) if part is not None)]))
            distance *= 2
        return R

    @cached_property
    def values(self) -> np.ndarray:
        """The singular values, ascending."""
        R = self.triangle()
        return self.T.comm.once(lambda: la.svdvals(R, check_finite=False)[::-1])

    @property
    def drift(self) -> float:
        """The error of the singular values from LAPACK's plain sums, relative to σmax."""
        m, n = self.T.shape
        merges = math.log2(math.ceil(m / self._chunk) * self.T.comm.size)
        return 2 * DRIFT * (min(m, self._chunk) + 2 * n * merges)
