"""Bounds on the eigenvalues of an operator, and the Lanczos run that narrows them."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg as la

from gmfdist.krylov.lanczos import Lanczos
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.random_vectors import Stream
from gmfdist.spectrum.guarantees import FAILURE, RITZ_DRIFT

_FIRST_LOOK = 4
"""The Ritz values are computed after so many steps, and whenever the steps have grown by one part in
as many.
"""
_EXCESS = np.geomspace(1e-13, 1e30, 800)
"""The distances from the greatest Ritz value, relative to the norm, that are tried as an upper bound."""


@dataclass(frozen=True)
class EigenvalueBounds:
    """low ≤ λmin ≤ least, and greatest ≤ λmax ≤ high. These are plain data, the same on every rank."""

    low: float = -math.inf
    least: float = math.inf
    greatest: float = -math.inf
    high: float = math.inf
    seen: np.ndarray = field(default_factory=lambda: np.empty(0))
    """Ritz values, or all the eigenvalues, in ascending order."""
    error: float = 0.0
    """How far rounding may have moved those."""
    level: float = math.inf
    """Their ``excluding_level``. It is −∞ if they are all the eigenvalues."""

    @property
    def complete(self) -> bool:
        """Whether all the eigenvalues have been seen."""
        return self.level == -math.inf

    @property
    def norm(self) -> float:
        """A lower bound on the norm of the operator."""
        return max(-self.least, self.greatest, 0.0)

    def facing(self, sign: int) -> EigenvalueBounds:
        """Return the bounds for the operator times ``sign``."""
        if sign > 0:
            return self
        ends = -self.high, -self.greatest, -self.least, -self.low
        return EigenvalueBounds(*ends, -self.seen[::-1], self.error, self.level)

    def narrowed(self, low: float, least: float, greatest: float, high: float) -> EigenvalueBounds:
        """Return the sharper of each of these bounds and the present one."""
        ends = max(self.low, low), min(self.least, least), max(self.greatest, greatest), min(self.high, high)
        return EigenvalueBounds(*ends, self.seen, self.error, self.level)

    def with_eigenvalue_below(self, sign: int, point: float) -> EigenvalueBounds:
        """Return the bounds, given that the operator times ``sign`` has an eigenvalue at or
        below ``point``.
        """
        return self.facing(sign).narrowed(-math.inf, point, -math.inf, math.inf).facing(sign)

    def gap_around(self, left: float, right: float) -> tuple[float, float] | None:
        """Return the interval half of the way to the nearest values seen, if it holds no eigenvalue.

        Between two of its roots, the Lanczos polynomial is nowhere smaller than at both ends of a stretch.
        """
        i, j = np.searchsorted(self.seen, [left - 2 * self.error, right + 2 * self.error])
        if not 0 < i == j < len(self.seen):
            return None
        ends = float(self.seen[i - 1] + left) / 2, float(self.seen[i] + right) / 2
        return ends if all(np.log(np.abs(end - self.seen)).sum() >= self.level for end in ends) else None


def excluding_level(beta: np.ndarray, size: int, norm: float) -> float:
    """Return the log |Π(x − θ_i)| at which the Lanczos polynomial Π(x − θ_i)/Πβ_i reaches √size / FAILURE.

    That polynomial maps the start vector to a unit one, so at an eigenvalue it is at most 1 over the
    start vector's component there (van Dorsselaer, Hochstenbach and van der Vorst).
    """
    return float(np.log(np.maximum(beta, EPS * norm)).sum() + math.log(math.sqrt(size) / FAILURE))


def _ceiling(theta: np.ndarray, level: float, norm: float) -> float:
    """Return the x above the ascending Ritz values from which on that level rules out an eigenvalue."""
    excess = norm * _EXCESS
    enough = np.log(theta[-1] - theta[:, None] + excess).sum(axis=0) >= level
    return float(theta[-1] + excess[np.argmax(enough)]) if enough.any() else math.inf


def _after_steps(
    known: EigenvalueBounds, alpha: np.ndarray, beta: np.ndarray, M: Operator, noise: float
) -> EigenvalueBounds:
    """Narrow the bounds by a Lanczos run whose Ritz values may be off by ``noise`` times the norm."""
    theta = la.eigvalsh_tridiagonal(alpha, beta[:-1], lapack_driver="sterf")
    if not (norm := max(float(np.abs(theta).max()), known.norm)):
        return replace(known.narrowed(0, 0, 0, 0), seen=theta)
    level, error = excluding_level(beta, M.order, norm), noise * norm
    low = -math.inf if M.semidefinite else -_ceiling(-theta[::-1], level, norm)
    inward = error / (1 + noise)  # The true norm may be as much less than it looks.
    least, greatest = float(theta[0]) + inward, float(theta[-1]) - inward
    known = known.narrowed(low - error, least, greatest, _ceiling(theta, level, norm) + error)
    return replace(known, seen=theta, error=error, level=level)


class LanczosBounds:
    """A Lanczos run on a random vector, which goes on from one request to the next. Collective."""

    def __init__(self, M: Operator) -> None:
        self.M, self.steps, self.exhausted = M, 0, False
        self._lanczos: Lanczos | None = None

    def narrow(self, known: EigenvalueBounds) -> EigenvalueBounds:
        """Take a stretch of steps, and return the bounds with what all the steps so far show."""
        M, self.steps = self.M, max(_FIRST_LOOK, self.steps + max(2, self.steps // _FIRST_LOOK))
        lanczos = self._lanczos or Lanczos(M, M.random_unit_vector(Stream.UPPER_END), 0, formed=False)
        self._lanczos = lanczos
        while lanczos.size < self.steps and not lanczos.exhausted[0]:
            lanczos.step(math.inf, 0)
        self.exhausted = bool(lanczos.exhausted[0])
        alpha, beta = np.array(lanczos.alpha)[:, 0], np.array(lanczos.beta)[:, 0]
        # The noise that was measured has its margin built in.
        top = math.sqrt(max(np.abs(alpha).max(), beta.max()))
        noise = (1 + RITZ_DRIFT * M.backward_error() + 2 * M.backward_error(top)) ** (2 / M.exponent) - 1
        return M.comm.once(_after_steps, known, alpha, beta, M, noise)

    def close(self) -> None:
        """Free the vectors. Another stretch would repeat the steps so far."""
        if self._lanczos is not None:
            self._lanczos.close()
        self._lanczos = None
