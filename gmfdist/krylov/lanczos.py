"""Lanczos on M: the polynomial method in its cheapest form. It needs no factor of M.

    M Q = Q T + β_k q_{k+1} e_kᵀ,    y = Q φ(T) e₁, or A times that

The relation holds to rounding whether or not Q stays orthogonal, and the error bound needs no more
(Druskin, Greenbaum and Knizhnerman). Rounding acts on M, so the floor grows as κ².
A step: one product with M, two reductions. Storage: four vectors and the trail.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.linalg as la

from gmfdist.engines.protocols import Block, Hermitian
from gmfdist.krylov.blocks import divide, subtract
from gmfdist.krylov.projection import Projection, singular_values
from gmfdist.krylov.recurrence import BREAKDOWN, Recurrence, Request
from gmfdist.krylov.trail import Trail
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.norms import norms
from gmfdist.parallel.sums import dots


def _project(alpha: np.ndarray, beta: np.ndarray) -> Projection:
    try:
        theta, V = la.eigh_tridiagonal(alpha, beta[:-1], check_finite=False)
    except la.LinAlgError:  # older SciPy's default driver can fail on the tight clusters of a long run
        theta, V = la.eigh_tridiagonal(alpha, beta[:-1], lapack_driver="stev")
    return Projection(singular_values(theta), V[0].copy(), beta[-1] * V[-1], V, squared=True).drifting()


class Lanczos(Recurrence):
    def __init__(self, M: Hermitian, start: Block, keep: int, formed: bool = True) -> None:
        super().__init__(M, start)
        self.alpha: list[np.ndarray] = []
        self.beta: list[np.ndarray] = []
        self._start, self._formed = start, formed
        self._trail = Trail(self.comm, keep)
        self._vectors = self._run(first_pass=True)
        self._advance()

    @property
    def name(self) -> str:  # type: ignore[override]
        return "short" if self._trail.stored else "two-pass"

    def _run(self, first_pass: bool) -> Iterator[Block]:
        """Yield q_1, q_2, …; the first pass finds α_k and β_k before it yields q_k."""
        q, previous, spare = self._start.copy(), np.zeros_like(self._start), np.empty_like(self._start)
        for k in range(2**62):
            if not first_pass:
                yield q
            # β_k q_{k+1} = M q_k − β_{k−1} q_{k−1} − α_k q_k
            w = self.M.times(q, spare, formed=self._formed)
            if k:
                subtract(w, self.beta[k - 1], previous)
            if first_pass:
                self.alpha.append(dots(self.comm, (q, w))[0])
            subtract(w, self.alpha[k], q)
            if first_pass:
                self.beta.append(norms(self.comm, w))
                yield q
            spare, previous, q = previous, q, divide(w, self.beta[k])

    def _advance(self) -> None:
        self._trail.append(next(self._vectors))
        self.broke_down |= self.beta[-1] <= BREAKDOWN * self.alpha[-1]
        self.exhausted |= self.beta[-1] <= EPS * self.alpha[-1]

    def step(self, pole: complex, accuracy: float) -> None:
        self._grew(pole)
        self._advance()

    def project(self, j: int) -> Projection:
        k = self.sizes[j]
        return self.comm.once(_project, np.array(self.alpha)[:k, j], np.array(self.beta)[:k, j])

    def combine(self, requests: Sequence[Request]) -> list[np.ndarray]:
        return self._finish(requests, self._trail.combine(requests, self._run(first_pass=False)))

    def forget(self) -> None:
        self._trail.forget()

    def close(self) -> None:
        del self._vectors, self._trail  # the generator refers back to this object
