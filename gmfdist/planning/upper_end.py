"""An enclosure of σmax, from a norm of A and from Lanczos steps on a random vector."""

from __future__ import annotations

import math

import numpy as np

from gmfdist.engines.matrix import Matrix, random_unit_vector
from gmfdist.krylov.blocks import EPS
from gmfdist.krylov.lanczos import Lanczos

FAILURE = 1e-10
"""The probability that the random vector is too nearly orthogonal to the top singular vector."""
MOST_STEPS = 600


def _ceiling(theta: np.ndarray, beta: np.ndarray, size: int) -> float:
    """The x > θ at which the Lanczos polynomial Π(x − θ_i)/Πβ_i reaches √size / FAILURE.

    That polynomial maps the start vector to a unit one, so at an eigenvalue it is at most 1 over the
    start vector's component there (van Dorsselaer, Hochstenbach and van der Vorst).
    """
    level = np.log(np.maximum(beta, EPS * theta[-1])).sum() + math.log(math.sqrt(size) / FAILURE)
    excess = theta[-1] * np.geomspace(1e-13, 1e30, 800)
    enough = np.log(theta[-1] - theta[:, None] + excess).sum(axis=0) >= level
    return float(theta[-1] + excess[np.argmax(enough)]) if enough.any() else math.inf


class UpperEnd:
    """``top`` ≤ σmax ≤ ``high``. Collective."""

    def __init__(self, T: Matrix) -> None:
        self.T = T
        self.top, self.high = 0.0, T.norm_bound() * (1 + 1e-13)
        self._steps = 0
        self._lanczos: Lanczos | None = None

    def sharpen(self, ratio: float) -> None:
        """Bring high/top down to ``ratio``, if a few hundred steps can."""
        if self.high <= ratio * self.top or self._steps >= MOST_STEPS:
            return
        T = self.T
        lanczos = self._lanczos or Lanczos(T, random_unit_vector(T, stream=3), keep=0, formed=False)
        self._lanczos, due = lanczos, max(4, lanczos.size + 1)
        while True:
            if (over := lanczos.exhausted[0] or lanczos.size >= MOST_STEPS) or lanczos.size >= due:
                sigma = lanczos.project(0).sigma
                self.top = max(self.top, float(sigma[-1]) * (1 - 1e-13))
                beta = np.array(lanczos.beta)[:, 0]
                ceiling = T.comm.once(_ceiling, sigma**2, beta, T.shape[1]) if self.top else 0.0
                self.high = min(self.high, math.sqrt(ceiling))
                if over or self.high <= ratio * self.top:
                    break
                due += max(2, due // 4)
            lanczos.step(math.inf, 0)
        self._steps = MOST_STEPS if over else lanczos.size

    def rest(self) -> None:
        """Free the vectors; a later ``sharpen`` starts afresh."""
        if self._lanczos is not None:
            self._lanczos.close()
        self._lanczos = None
