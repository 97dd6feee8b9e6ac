"""Polynomial Golub-Kahan bidiagonalization (Casulli and Simunec, section 5.1), as a two-term recurrence.

    A Q = P B,    Aᴴ P = Q Bᴴ + β_k q_{k+1} e_kᵀ

Rounding acts on A, not on AᴴA. Since P f◇(B) = A Q g(BᴴB), only Q is kept.
A step takes one product with A, one with Aᴴ, and two reductions.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.krylov.blocks import divide, subtract
from gmfdist.krylov.projection import Projection, on_first_rank
from gmfdist.krylov.recurrence import BREAKDOWN, Combination, Pause, Recurrence
from gmfdist.krylov.second_pass import SecondPass
from gmfdist.krylov.small_svd import bidiagonal_svd
from gmfdist.krylov.storage import BasisStorage
from gmfdist.operators.matrix import Matrix
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.records import Record, VectorBlocks


def project_bidiagonal(alpha: np.ndarray, beta: np.ndarray, orthogonal: bool = False) -> Projection:
    """Return the projection for B with diagonal α and superdiagonal β. The last β is the residual's norm."""
    U, sigma, V = bidiagonal_svd(alpha, beta[:-1], polished=orthogonal)
    return Projection(sigma, V[0].copy(), beta[-1] * sigma * U[-1], V)


class _BidiagonalSteps:
    """The vectors q_k and p_{k−1} of one pass. A first pass appends α_k and β_k to the given lists."""

    def __init__(
        self, A: Matrix, alpha: list[np.ndarray], beta: list[np.ndarray], start: Block, saved: Record | None
    ) -> None:
        self._A, self._alpha, self._beta, self.lengths = A, alpha, beta, np.ones(len(start))
        self.block: Block = saved["q"].block(A.column_space) if saved else start
        self.left: Block = saved["p"].block(A.row_space) if saved else np.zeros((len(start), len(A.rows)))

    def step(self, k: int) -> None:
        A, alpha, beta, q = self._A, self._alpha, self._beta, self.block
        # α_k p_k = A q_k − β_{k−1} p_{k−1}
        r = A.apply(q)
        if k:
            subtract(r, beta[k - 1], self.left)
        if k == len(alpha):
            alpha.append(A.row_space.norms(r))
        self.left = divide(r, alpha[k])
        # β_k q_{k+1} = Aᴴ p_k − α_k q_k
        s = A.adjoint(self.left)
        subtract(s, alpha[k], q)
        if k == len(beta):
            beta.append(A.column_space.norms(s))
        self.block = divide(s, beta[k])

    def saved(self) -> Record:
        return {
            "q": VectorBlocks(self._A.column_space, [self.block]),
            "p": VectorBlocks(self._A.row_space, [self.left]),
        }


class Bidiagonal(Recurrence):
    """Golub-Kahan bidiagonalization that stores up to ``keep`` vectors, and else makes a second pass."""

    def __init__(
        self, M: Operator, start: Block, keep: int, keep_left: bool = False, saved: Record | None = None
    ) -> None:
        super().__init__(M, start, saved)
        self.alpha: list[np.ndarray] = list(saved["alpha"]) if saved else []
        self.beta: list[np.ndarray] = list(saved["beta"]) if saved else []
        start = saved["start"].block(self.space) if saved else start
        self._start, self._steps = start, partial(_BidiagonalSteps, self.A, self.alpha, self.beta, start)
        self._P, self._Q = (
            BasisStorage(self.A.row_space, keep if keep_left else 0),
            BasisStorage(self.space, keep),
        )
        self._scale = np.max([np.zeros(len(start)), *self.alpha], axis=0)
        self._first, self._again = self._steps(saved and saved["vectors"]), SecondPass(self.space, saved)
        if saved:
            self._Q.restore(saved["basis"])
        else:
            self._advance()

    def saved(self) -> Record:
        return self._saved(
            alpha=np.array(self.alpha),
            beta=np.array(self.beta),
            start=VectorBlocks(self.space, [self._start]),
            vectors=self._first.saved(),
            basis=self._Q.saved(),
            second_pass=self._again.saved(),
        )

    @property
    def name(self) -> str:  # type: ignore[override]
        return "short" if self._Q.stored else "two-pass"

    def _advance(self) -> None:
        self._Q.append(self._first.block)
        self._first.step(len(self.alpha))
        self._P.append(self._first.left)
        self._scale = np.maximum(self._scale, self.alpha[-1])
        self.broke_down |= np.minimum(self.alpha[-1], self.beta[-1]) <= BREAKDOWN * self._scale
        self.exhausted |= self.beta[-1] <= EPS * self.alpha[-1]

    def step(self, pole: complex, accuracy: float) -> None:
        self._grew(pole)
        self._advance()

    def _entries(self, j: int) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.alpha)[: self.sizes[j], j], np.array(self.beta)[: self.sizes[j], j]

    def project(self, j: int) -> Projection:
        return on_first_rank(self.comm, lambda: project_bidiagonal(*self._entries(j)).drifting())

    def combine(self, requests: Sequence[Combination]) -> list[np.ndarray]:
        return self.conclude(requests)

    def conclude(self, requests: Sequence[Combination], pause: Pause | None = None) -> list[np.ndarray]:
        return self._finish(
            requests, self._Q.combine(requests, partial(self._again.sums, self._steps, pause))
        )

    def factors(self) -> tuple[Block, np.ndarray, Block]:
        """Return P, B and Q for the first start vector. This needs ``keep_left``."""
        alpha, beta = self._entries(0)
        return self._P.vectors(0), np.diag(alpha) + np.diag(beta[:-1], 1), self._Q.vectors(0)

    def forget(self) -> None:
        self._Q.forget()

    def close(self) -> None:
        del self._first, self._P, self._Q
