"""A few long rows D of T, as a correction of low rank to the Gram matrix of the others, S.

With B = SᴴS − ξ and W = B⁻¹Dᴴ, Woodbury's identity gives (B + DᴴD)⁻¹ = B⁻¹ − W (I + D W)⁻¹ Wᴴ.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gmfdist.backends.protocols import Block, Factor, Solver
from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import inner

_MOST_ROWS = 16
"""Each costs a solve for every pole, and a vector. With more, the augmented system is as good."""


def full_rows(T: RowBlock, work: float, most_work: float) -> np.ndarray | None:
    """Which of this rank's they are, if a few alone make the ``work`` of forming TᴴT too much. Collective."""
    lengths = np.diff(T.local.indptr)
    longest = np.sort(np.concatenate(T.comm.allgather(np.sort(lengths)[-_MOST_ROWS - 1 :])))[::-1]
    # Those that alone take a good part of that work.
    least = max(np.sqrt(most_work / _MOST_ROWS), longest[_MOST_ROWS] if len(longest) > _MOST_ROWS else 0)
    taken = longest[longest > least].astype(float)
    return lengths > least if work - taken @ taken <= most_work else None


def without(T: RowBlock, rows: np.ndarray) -> RowBlock:
    """With these rows empty."""
    lengths = np.diff(T.local.indptr)
    kept, indptr = np.repeat(~rows, lengths), np.append(0, np.cumsum(lengths * ~rows))
    return replace(T, local=assembly.csr(T.local.data[kept], T.local.indices[kept], indptr, T.shape[1]))


class Corrected:
    """From a solver for B. See ``protocols.Solver``."""

    stable = False

    def __init__(self, comm: Comm, solver: Solver, T: Factor, full: np.ndarray) -> None:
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
