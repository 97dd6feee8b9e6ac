"""Polynomial Golub-Kahan bidiagonalization (Casulli and Simunec, section 5.1), as a two-term recurrence.

    A Q = P B,    Aᴴ P = Q Bᴴ + β_k q_{k+1} e_kᵀ

Rounding acts on A, not on AᴴA. Since P f◇(B) = A Q g(BᴴB), only Q is kept.
A step takes one product with A, one with Aᴴ, and two reductions.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.krylov.blocks import divide, subtract
from gmfdist.krylov.projection import Projection, on_first_rank
from gmfdist.krylov.recurrence import BREAKDOWN, Combination, Recurrence
from gmfdist.krylov.small_svd import bidiagonal_svd
from gmfdist.krylov.storage import BasisStorage
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS


def project_bidiagonal(alpha: np.ndarray, beta: np.ndarray, orthogonal: bool = False) -> Projection:
    """Return the projection for B with diagonal α and superdiagonal β. The last β is the residual's norm."""
    U, sigma, V = bidiagonal_svd(alpha, beta[:-1], polished=orthogonal)
    return Projection(sigma, V[0].copy(), beta[-1] * sigma * U[-1], V)


class Bidiagonal(Recurrence):
    """Golub-Kahan bidiagonalization that stores up to ``keep`` vectors, and else makes a second pass."""

    def __init__(self, M: Operator, start: Block, keep: int, keep_left: bool = False) -> None:
        super().__init__(M, start)
        self.alpha: list[np.ndarray] = []
        self.beta: list[np.ndarray] = []
        self._start = start
        self._P, self._Q = (
            BasisStorage(self.A.row_space, keep if keep_left else 0),
            BasisStorage(self.space, keep),
        )
        self._scale = np.zeros(len(start))
        self._vectors = self._run(first_pass=True)
        self._advance()

    @property
    def name(self) -> str:  # type: ignore[override]
        return "short" if self._Q.stored else "two-pass"

    def _run(self, first_pass: bool) -> Iterator[Block]:
        """Yield q_1, q_2, …; the first pass finds α_k and β_k before it yields q_k."""
        q, p = self._start, None
        for k in range(2**62):
            if not first_pass:
                yield q
            # α_k p_k = A q_k − β_{k−1} p_{k−1}
            r = self.A.apply(q)
            if p is not None:
                subtract(r, self.beta[k - 1], p)
            if first_pass:
                self.alpha.append(self.A.row_space.norms(r))
            p = divide(r, self.alpha[k])
            # β_k q_{k+1} = Aᴴ p_k − α_k q_k
            s = self.A.adjoint(p)
            subtract(s, self.alpha[k], q)
            if first_pass:
                self.beta.append(self.space.norms(s))
                self._P.append(p)
                yield q
            q = divide(s, self.beta[k])

    def _advance(self) -> None:
        self._Q.append(next(self._vectors))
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
        return self._finish(requests, self._Q.combine(requests, self._run(first_pass=False)))

    def factors(self) -> tuple[Block, np.ndarray, Block]:
        """Return P, B and Q for the first start vector. This needs ``keep_left``."""
        alpha, beta = self._entries(0)
        return self._P.vectors(0), np.diag(alpha) + np.diag(beta[:-1], 1), self._Q.vectors(0)

    def forget(self) -> None:
        self._Q.forget()

    def close(self) -> None:
        del self._vectors, self._P, self._Q  # the generator refers back to this object
