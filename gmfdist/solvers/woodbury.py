"""A few long rows D of T, as a correction of low rank to the Gram matrix of the others, S.

With B = SᴴS − ξ and W = B⁻¹Dᴴ, Woodbury's identity gives (B + DᴴD)⁻¹ = B⁻¹ − W (I + D W)⁻¹ Wᴴ.
"""

from __future__ import annotations

import numpy as np

from gmfdist.backends.protocols import Block, Solver
from gmfdist.operators.matrix import Matrix
from gmfdist.parallel import Comm
from gmfdist.parallel.sums import inner


class Woodbury:
    """A ``protocols.Solver`` for B + DᴴD, made from a solver for B. ``full`` marks the rows D of T."""

    stable = False

    def __init__(self, comm: Comm, solver: Solver, T: Matrix, full: np.ndarray) -> None:
        own, counts = np.flatnonzero(full), comm.allgather(int(full.sum()))
        units = np.zeros((sum(counts), len(full)))
        units[sum(counts[: comm.rank]) + np.arange(len(own)), own] = 1
        rows = T.adjoint(units)
        self._comm, self._solver, self._D = comm, solver, rows.conj()
        self._W = solver.solve(rows, 0.0)[0]
        self._small = np.eye(len(rows)) + comm.sum(inner(self._D, self._W))

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        z = self._solver.solve(x, rtol)[0]
        weights = self._comm.once(np.linalg.solve, self._small, self._comm.sum(inner(self._D, z)))
        return z - weights.T @ self._W, True

    def close(self) -> None:
        self._solver.close()
