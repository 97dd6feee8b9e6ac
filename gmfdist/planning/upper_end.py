"""An enclosure of σmax, from a norm of A and from Lanczos steps on a random vector."""

from __future__ import annotations

import math

import numpy as np

from gmfdist.engines.matrix import Gram, Matrix, random_unit_vector
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.parallel.floating import EPS, ROUNDING
from gmfdist.parallel.sums import CHAIN

FAILURE = 1e-10
"""The probability that the random vector is too nearly orthogonal to the top singular vector."""
MOST_STEPS = 600
MARGIN = 100
"""Either end is moved out by this many times the backward error: a long run's Ritz values drift that far."""


def _ceiling(theta: np.ndarray, beta: np.ndarray, size: int) -> float:
    """The x > θ at which the Lanczos polynomial Π(x − θ_i)/Πβ_i reaches √size / FAILURE.

    That polynomial maps the start vector to a unit one, so at an eigenvalue it is at most 1 over the
    start vector's component there (van Dorsselaer, Hochstenbach and van der Vorst).
    """
    level = np.log(np.maximum(beta, EPS * theta[-1])).sum() + math.log(math.sqrt(size) / FAILURE)
    excess = theta[-1] * np.geomspace(1e-13, 1e30, 800)
    enough = np.log(theta[-1] - theta[:, None] + excess).sum(axis=0) >= level
    return float(theta[-1] + excess[np.argmax(enough)]) if enough.any() else math.inf


def backward_error(T: Matrix, size: float) -> float:
    """Relative to ``size``, which stands for ‖T‖. What the ranks contribute is added up in a plain sum."""
    return max(ROUNDING * max(1, T.comm.size / CHAIN), T.noise() / size if size else 0.0)


class UpperEnd:
    """``top`` ≤ σmax ≤ ``high``. Collective."""

    def __init__(self, T: Matrix) -> None:
        self.T = T
        self.top, self.high = 0.0, T.norm_bound() * (1 + MARGIN * backward_error(T, math.inf))
        self._steps = 0
        self._lanczos: Lanczos | None = None

    def narrow(self, top: float, high: float) -> None:
        self.top, self.high = max(self.top, top), min(self.high, high)

    def widen(self, noise: float) -> None:
        """The products have turned out to be noisier by this much, relative to σmax."""
        self.top, self.high = self.top / (1 + 2 * noise), self.high * (1 + 2 * noise)

    def _margin(self, size: float) -> float:
        """Measured noise has its margin built in."""
        return 1 + MARGIN * backward_error(self.T, math.inf) + 2 * backward_error(self.T, size)

    def sharpen(self, ratio: float) -> None:
        """Bring high/top down to ``ratio``, if a few hundred steps can."""
        if self.high <= ratio * self.top or self._steps >= MOST_STEPS:
            return
        T = self.T
        lanczos = self._lanczos or Lanczos(Gram(T), random_unit_vector(T, stream=3), keep=0, formed=False)
        self._lanczos, due = lanczos, max(4, lanczos.size + 1)
        while True:
            if (over := lanczos.exhausted[0] or lanczos.size >= MOST_STEPS) or lanczos.size >= due:
                sigma = lanczos.project(0).sigma
                margin = self._margin(float(sigma[-1]))
                beta = np.array(lanczos.beta)[:, 0]
                ceiling = T.comm.once(_ceiling, sigma**2, beta, T.shape[1]) if sigma[-1] else 0.0
                self.narrow(float(sigma[-1]) / margin, math.sqrt(ceiling) * margin)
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
