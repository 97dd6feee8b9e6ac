"""Short rational Lanczos on M = AᴴA, and the two-pass method built on it.

With D_j = I − M/ξ_j and D_0 = D_{−1} = I,

    β_j D_j q_{j+1} = M q_j − α_j D_{j−1} q_j − β_{j−1} D_{j−2} q_{j−1},

that is, M Q K = Q H with H tridiagonal and K = I + diag(1/ξ_{j−1}) H. A zero pole has no D_j, so when there
is one the recurrence runs on M + sI with the poles ξ + s, which gives the same space.
A step: one product with M, a solve with two right-hand sides, three reductions.
"""

from __future__ import annotations

import cmath
from collections.abc import Iterator, Sequence

import numpy as np

from gmfdist.engines.protocols import Block, Operator, Resolvent
from gmfdist.krylov.blocks import divide, dots, inverse, norms
from gmfdist.krylov.projection import Projection, singular_values
from gmfdist.krylov.recurrence import BREAKDOWN, Recurrence, Request
from gmfdist.krylov.trail import Trail


class ShortLanczos:
    """The last vector ``q`` of the basis, and the coefficients so far. ``Aq`` is A q."""

    def __init__(self, A: Operator, start: Block, resolvent: Resolvent, shift: float) -> None:
        self.A, self.resolvent, self.shift = A, resolvent, shift
        self.alpha: list[np.ndarray] = []
        self.beta: list[np.ndarray] = []
        self.reciprocals = [0.0]
        self.misfits: list[np.ndarray] = []
        """The norm by which each step misses the recurrence."""
        self.broke_down = np.zeros(len(start), bool)
        self._move_to(start, np.zeros_like(start))

    def _move_to(self, q: Block, tail: Block) -> None:
        self.q, self.Aq = q, self.A.apply(q)
        Mq = self.A.adjoint(self.Aq) + self.shift * q
        self._u, self._v = Mq - tail, q - self.reciprocals[-1] * Mq

    def _coefficient(self, r: Block, s: Block) -> np.ndarray:
        numerator, denominator = dots(self.A.comm, (self.q, r), (self.q, s))
        return numerator * inverse(denominator)

    def step(
        self, pole: complex, accuracy: float, known: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """``known`` holds α and β from an earlier pass."""
        comm, u, v = self.A.comm, self._u, self._v
        r, s, moved = u, v, pole.real + self.shift
        if not cmath.isinf(pole):
            r, s = np.split(-moved * self.resolvent.solve(pole, np.concatenate([u, v]), accuracy), 2)
        alpha = known[0] if known else self._coefficient(r, s)
        w = r - alpha[:, None] * s
        beta, before = np.sqrt(dots(comm, (w, w), (r, r)))
        self.broke_down = beta <= BREAKDOWN * before
        beta = known[1] if known else beta
        self.alpha.append(alpha)
        self.beta.append(beta)
        self.reciprocals.append(1 / moved)
        self._move_to(divide(w, beta), beta[:, None] * v)
        self.misfits.append(norms(comm, u - alpha[:, None] * v - beta[:, None] * self._v))

    def closure(self) -> tuple[np.ndarray, np.ndarray]:
        """α and β of a further step with an infinite pole, which leaves K square."""
        alpha = self._coefficient(self._u, self._v)
        return alpha, norms(self.A.comm, self._u - alpha[:, None] * self._v)


def _project(
    alpha: np.ndarray, beta: np.ndarray, reciprocals: np.ndarray, misfits: np.ndarray, shift: float
) -> Projection:
    """From M Q K = Q H + β_k r e_kᵀ + F, which holds whether or not Q is orthogonal."""
    k = len(alpha)
    H = np.diag(alpha) + np.diag(beta[:-1], 1) + np.diag(beta[:-1], -1)
    K = np.eye(k) + reciprocals[:, None] * H
    J = np.linalg.solve(K.T, H)
    theta, V = np.linalg.eigh((J + J.T) / 2)
    X = np.linalg.solve(K, V)
    # The columns of F are only known to be unit, not orthogonal: hence √k.
    defects = np.vstack([np.sqrt(k) * misfits[:, None] * X[:-1], H @ X - V * theta])
    return Projection(
        singular_values(theta - shift), V[0], beta[-1] * X[-1], V, squared=True, defects=defects
    )


class TwoPassRational(Recurrence):
    """y = A Q g(H K⁻¹) e₁, with Q computed a second time. Storage: ten vectors."""

    name = "two-pass"

    def __init__(self, A: Operator, start: Block, resolvent: Resolvent, shift: float) -> None:
        super().__init__(A, start)
        self._start = start
        self._lanczos = ShortLanczos(A, start, resolvent, shift)
        self._accuracies: list[float] = []
        self._closures = [self._lanczos.closure()]

    def step(self, pole: complex, accuracy: float) -> None:
        self._lanczos.step(pole, accuracy)
        self._accuracies.append(accuracy)
        self._closures.append(self._lanczos.closure())
        self.exhausted |= self._lanczos.broke_down
        self._grew(pole)

    def project(self, j: int) -> Projection:
        k, lanczos = self.sizes[j], self._lanczos
        alpha, beta = (
            np.array([*steps[: k - 1], last])[:, j]
            for steps, last in zip((lanczos.alpha, lanczos.beta), self._closures[k - 1], strict=True)
        )
        misfits = np.array([misfit[j] for misfit in lanczos.misfits[: k - 1]])
        return self.comm.once(
            _project, alpha, beta, np.array(lanczos.reciprocals[:k]), misfits, lanczos.shift
        )

    def _replay(self) -> Iterator[Block]:
        first = self._lanczos
        second = ShortLanczos(self.A, self._start, first.resolvent, first.shift)
        yield second.q
        for pole, accuracy, alpha, beta in zip(
            self.poles, self._accuracies, first.alpha, first.beta, strict=True
        ):
            second.step(pole, accuracy, (alpha, beta))
            yield second.q

    def combine(self, requests: Sequence[Request]) -> list[np.ndarray]:
        return self._finish(requests, Trail(self.comm, capacity=-1).combine(requests, self._replay()))
