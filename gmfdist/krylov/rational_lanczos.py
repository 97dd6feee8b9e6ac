"""Short rational Lanczos on M, and the two-pass method built on it. They need no factor of M.

With D_j = I − M/ξ_j and D_0 = D_{−1} = I,

    β_j D_j q_{j+1} = M q_j − α_j D_{j−1} q_j − β_{j−1} D_{j−2} q_{j−1},

that is, M Q K = Q H with H tridiagonal and K = I + diag(1/ξ_{j−1}) H. A zero pole has no D_j, and one
near zero loses digits in it. Then the recurrence runs on M + sI with the poles ξ + s, which gives the same
space; −s lies within the spectrum, where no pole does.
A step takes one product with M, a solve with two right-hand sides, and five reductions.
"""

from __future__ import annotations

import cmath
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block, Resolvent
from gmfdist.krylov.blocks import divide, inverse
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import BREAKDOWN, Combination, Pause, Recurrence
from gmfdist.krylov.second_pass import NotRepeated, SecondPass
from gmfdist.krylov.storage import BasisStorage
from gmfdist.operators.operator import Operator
from gmfdist.parallel.records import Record, VectorBlocks, attributes, set_attributes


class Relation(NamedTuple):
    """The relation M Q K = Q H + β r e_kᵀ + F with ‖r‖ = 1, which holds whether or not Q is orthogonal."""

    K: np.ndarray
    H: np.ndarray
    beta: float
    misfits: np.ndarray
    """The norms of the columns of F."""

    def project(self, theta: np.ndarray, V: np.ndarray, spread: float = 1.0) -> Projection:
        """Return the projection with the Ritz pairs (θ_i, Q V e_i) and their residuals.

        V may be any orthogonal matrix. ``spread`` stands for ‖Q‖.
        """
        X = np.linalg.solve(self.K, V)
        # The columns of F are only known to be unit, not orthogonal: hence √k.
        missed = np.sqrt(len(V)) * self.misfits[:, None] * X[:-1]
        theta = np.maximum(theta, 0)  # Without orthogonality, a negative one proves nothing.
        defects = np.vstack([missed, spread * (self.H @ X - V * theta)])
        return replace(
            Projection.of_eigenpairs(theta, V[0], self.beta * X[-1], V), defects=defects
        ).drifting()


class ShortLanczos:
    """The state of short rational Lanczos: the last basis vector ``q``, and the coefficients so far.

    If M has a factor A, then ``Aq`` is A q.
    """

    _SAVED = "shift", "alpha", "beta", "_reciprocals", "_misfits", "_closures"

    def __init__(
        self, M: Operator, start: Block, resolvent: Resolvent, shift: float, saved: Record | None = None
    ) -> None:
        self.M, self.resolvent, self.shift = M, resolvent, shift
        self.alpha: list[np.ndarray] = []
        self.beta: list[np.ndarray] = []
        self._reciprocals = [0.0]
        self._misfits: list[np.ndarray] = []
        """The norm by which each step misses the recurrence."""
        self._closures: list[tuple[np.ndarray, np.ndarray]] = []
        """For each step, the α and β of a further step with an infinite pole, which leaves K square."""
        self.broke_down = np.zeros(len(start), bool)
        if saved:
            set_attributes(self, self._SAVED, saved)
            self.q, self._u, self._v = saved["vectors"].blocks(M.space)
        else:
            self._move_to(start, np.zeros_like(start))

    def saved(self) -> Record:
        """Return what the next step needs, and the coefficients so far."""
        return attributes(self, self._SAVED) | {
            "vectors": VectorBlocks(self.M.space, [self.q, self._u, self._v])
        }

    def repeats(self, first: ShortLanczos) -> bool:
        """Return whether the last step has measured exactly what that of the ``first`` pass did."""
        k = len(self._misfits)
        same_misfit = np.array_equal(self._misfits[-1], first._misfits[k - 1])
        return same_misfit and np.array_equal(self._closures[-1], first._closures[k])

    def _move_to(self, q: Block, tail: Block) -> None:
        """Make q the last basis vector. ``tail`` is the recurrence's term in the vector before it."""
        self.q = q
        if (A := self.M.factor) is None:
            Mq = self.M.times(q) + self.shift * q
        else:
            self.Aq = A.apply(q)
            Mq = A.adjoint(self.Aq) + self.shift * q
        self._u, self._v = Mq - tail, q - self._reciprocals[-1] * Mq
        alpha = self._coefficient(self._u, self._v)
        self._closures.append((alpha, self.M.space.norms(self._u - alpha[:, None] * self._v)))

    def _coefficient(self, r: Block, s: Block) -> np.ndarray:
        numerator, denominator = self.M.space.dots((self.q, r), (self.q, s))
        return numerator * inverse(denominator)

    def step(
        self, pole: complex, accuracy: float, known: tuple[np.ndarray, np.ndarray] | None = None
    ) -> None:
        """Add the pole to the space. In a second pass, ``known`` holds α and β from the first."""
        space, u, v = self.M.space, self._u, self._v
        r, s, moved = u, v, pole.real + self.shift
        if not cmath.isinf(pole):
            solved = self.resolvent.solve(pole, np.concatenate([u, v]), accuracy, repeatable=True)
            r, s = np.split(-moved * solved, 2)
        alpha = known[0] if known else self._coefficient(r, s)
        w = r - alpha[:, None] * s
        beta, before = np.sqrt(space.dots((w, w), (r, r)))
        self.broke_down = beta <= BREAKDOWN * before
        beta = known[1] if known else beta
        self.alpha.append(alpha)
        self.beta.append(beta)
        self._reciprocals.append(1 / moved)
        self._move_to(divide(w, beta), beta[:, None] * v)
        self._misfits.append(space.norms(u - alpha[:, None] * v - beta[:, None] * self._v))

    def relation(self, j: int, k: int) -> Relation:
        """Return the relation for the first k vectors of basis j. This is not collective."""
        alpha, beta = (
            np.array([*steps[: k - 1], last])[:, j]
            for steps, last in zip((self.alpha, self.beta), self._closures[k - 1], strict=True)
        )
        H = np.diag(alpha) + np.diag(beta[:-1], 1) + np.diag(beta[:-1], -1)
        K = np.eye(k) + np.array(self._reciprocals[:k])[:, None] * H
        misfits = np.array([misfit[j] for misfit in self._misfits[: k - 1]])
        return Relation(K, H - self.shift * K, float(beta[-1]), misfits)


def _project(relation: Relation) -> Projection:
    J = np.linalg.solve(relation.K.T, relation.H.T)
    theta, V = np.linalg.eigh((J + J.T) / 2)
    return relation.project(theta, V)


class _RationalReplay:
    """The steps of a two-pass run once more, from its coefficients."""

    def __init__(self, run: TwoPassRational, saved: Record | None) -> None:
        first = run._lanczos
        self._run, self._second = run, ShortLanczos(run.M, run._start, first.resolvent, first.shift, saved)
        self.block, self.lengths, self.saved = self._second.q, np.ones(len(run._start)), self._second.saved

    def step(self, k: int) -> None:
        run, first = self._run, self._run._lanczos
        if k == len(run.poles):  # The norm of the residual is among what each step has repeated.
            return
        self._second.step(run.poles[k], run._accuracies[k], (first.alpha[k], first.beta[k]))
        self.block = self._second.q
        # The bound rests on the errors that the solves of the first pass had.
        if run._again.resumed and not self._second.repeats(first):
            raise NotRepeated


class TwoPassRational(Recurrence):
    """The method that forms y = Q φ(H K⁻¹) e₁, or A times that, by computing Q a second time.

    It stores ten vectors.
    """

    name = "two-pass"

    def __init__(
        self, M: Operator, start: Block, resolvent: Resolvent, shift: float, saved: Record | None = None
    ) -> None:
        super().__init__(M, start, saved)
        self._start: Block = saved["start"].block(self.space) if saved else start
        self._lanczos = ShortLanczos(M, start, resolvent, shift, saved and saved["lanczos"])
        self._accuracies: list[float] = saved["accuracies"] if saved else []
        self._again = SecondPass(self.space, saved)

    def saved(self) -> Record:
        return self._saved(
            start=VectorBlocks(self.space, [self._start]),
            lanczos=self._lanczos.saved(),
            accuracies=self._accuracies,
            second_pass=self._again.saved(),
        )

    def step(self, pole: complex, accuracy: float) -> None:
        self._lanczos.step(pole, accuracy)
        self._accuracies.append(accuracy)
        self.exhausted |= self._lanczos.broke_down
        self._grew(pole)

    def project(self, j: int) -> Projection:
        return self.comm.once(_project, self._lanczos.relation(j, self.sizes[j]))

    def combine(self, requests: Sequence[Combination]) -> list[np.ndarray]:
        return self.conclude(requests)

    def conclude(self, requests: Sequence[Combination], pause: Pause | None = None) -> list[np.ndarray]:
        second_pass = partial(self._again.sums, partial(_RationalReplay, self), pause)
        return self._finish(requests, BasisStorage(self.space, capacity=-1).combine(requests, second_pass))
