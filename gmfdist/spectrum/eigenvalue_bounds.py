"""Where the eigenvalues of a Hermitian T lie, whatever their signs: what an origin for M is chosen by."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.linalg as la

from gmfdist.krylov.lanczos import Lanczos
from gmfdist.operators.hermitian import HermitianMatrix, HermitianOperator
from gmfdist.operators.symmetry import discs
from gmfdist.parallel.random_vectors import Stream
from gmfdist.spectrum import counts
from gmfdist.spectrum.dense import Eigenvalues
from gmfdist.spectrum.guarantees import ORTHOGONAL_ERROR, RITZ_DRIFT
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.upper_end import ceiling, excluding_level

# These only tune speed.
_FIRST_STEPS, _GROWTH = 6, 1.4  # of the steps, from one look to the next
_COUNT_AT = 1e-3  # of σmax: where the origin of a count is put, so that its τ needs no check


@dataclass(frozen=True)
class Enclosure:
    """low ≤ λmin ≤ least and greatest ≤ λmax ≤ high. Plain data, the same on every rank."""

    low: float = -math.inf
    least: float = math.inf
    greatest: float = -math.inf
    high: float = math.inf
    seen: np.ndarray = field(default_factory=lambda: np.empty(0))  # Ritz values or eigenvalues, ascending
    error: float = 0.0  # how far rounding may have moved them
    level: float = math.inf  # see `excluding_level`; −∞ if they are all the eigenvalues

    @property
    def complete(self) -> bool:
        return self.level == -math.inf

    @property
    def norm(self) -> float:
        """‖T‖, from below."""
        return max(-self.least, self.greatest, 0.0)

    def facing(self, sign: int) -> Enclosure:
        """Of sign · T."""
        if sign > 0:
            return self
        ends = -self.high, -self.greatest, -self.least, -self.low
        return Enclosure(*ends, -self.seen[::-1], self.error, self.level)

    def narrowed(self, low: float, least: float, greatest: float, high: float) -> Enclosure:
        ends = max(self.low, low), min(self.least, least), max(self.greatest, greatest), min(self.high, high)
        return Enclosure(*ends, self.seen, self.error, self.level)

    def gap_around(self, left: float, right: float) -> tuple[float, float] | None:
        """Half of the way to the nearest values seen on either side, if that is shown to hold no eigenvalue.

        Between two of its roots, the Lanczos polynomial is nowhere smaller than at both ends of a stretch.
        """
        i, j = np.searchsorted(self.seen, [left - 2 * self.error, right + 2 * self.error])
        if not 0 < i == j < len(self.seen):
            return None
        ends = float(self.seen[i - 1] + left) / 2, float(self.seen[i] + right) / 2
        return ends if all(np.log(np.abs(end - self.seen)).sum() >= self.level for end in ends) else None


def _after_steps(known: Enclosure, alpha: np.ndarray, beta: np.ndarray, size: int, noise: float) -> Enclosure:
    """``noise`` is the backward error of a step, as a multiple of ‖T‖."""
    theta = la.eigvalsh_tridiagonal(alpha, beta[:-1], lapack_driver="sterf")
    if not (norm := max(float(np.abs(theta).max()), known.norm)):
        return replace(known.narrowed(0, 0, 0, 0), seen=theta)
    level, error = excluding_level(beta, size, norm), noise * norm
    low, high = -ceiling(-theta[::-1], level, norm), ceiling(theta, level, norm)
    known = known.narrowed(low - error, float(theta[0]) + error, float(theta[-1]) - error, high + error)
    return replace(known, seen=theta, error=error, level=level)


class Survey:
    """Learns more on request, and keeps its Lanczos run until it is closed. Collective."""

    def __init__(self, T: HermitianMatrix) -> None:
        self.T, self.known, self.steps, self.exhausted = T, Enclosure(), 0, False
        self.M = HermitianOperator(T)
        self._lanczos: Lanczos | None = None
        if T.explicit:
            low, least, greatest, high = discs(T.block)
            self.known = Enclosure(low - T.distance, least, greatest, high + T.distance)

    def step(self) -> None:
        """A stretch of Lanczos steps from a random vector."""
        T, M, self.steps = self.T, self.M, max(_FIRST_STEPS, math.ceil(_GROWTH * self.steps))
        lanczos = self._lanczos = self._lanczos or Lanczos(M, M.random_unit_vector(Stream.UPPER_END), 0)
        while lanczos.size < self.steps and not lanczos.exhausted[0]:
            lanczos.step(math.inf, 0)
        self.exhausted = bool(lanczos.exhausted[0])
        alpha, beta = np.array(lanczos.alpha)[:, 0], np.array(lanczos.beta)[:, 0]
        size = math.sqrt(max(np.abs(alpha).max(), beta.max()))
        noise = RITZ_DRIFT * M.backward_error() + 2 * M.backward_error(size)
        self.known = T.comm.once(_after_steps, self.known, alpha, beta, T.shape[1], noise)

    def complete(self) -> None:
        """All eigenvalues, of the dense matrix."""
        dense = Eigenvalues(HermitianOperator(self.T))  # which does not outlive this call
        values = dense.signed
        error = (ORTHOGONAL_ERROR + dense.drift) * float(np.abs(values).max()) + self.T.distance
        least, greatest = float(values[0]), float(values[-1])
        known = self.known.narrowed(least - error, least + error, greatest - error, greatest + error)
        self.known, self.exhausted = replace(known, seen=values, error=error, level=-math.inf), True

    def count(self, sign: int, point: float, way: counts.Way) -> bool:
        """Learn whether sign · T has an eigenvalue below ``point``. False if the factors could not tell."""
        known = self.known.facing(sign)
        high = math.sqrt(2 * (known.high - known.low))
        tau, spectrum = _COUNT_AT * high, Spectrum(self.T.shape, high, high, 0.0)
        origin = point - tau**2
        above = counts.above(HermitianOperator(self.T, sign * origin, sign), spectrum, tau, way)
        if above == self.T.shape[1]:
            low = origin + counts.proved(tau, spectrum) ** 2 - known.error
            self.known = replace(known, low=max(known.low, low)).facing(sign)
        elif above is not None:
            self.found(sign, point + tau**2 - counts.proved(tau, spectrum) ** 2 + known.error)
        return above is not None

    def found(self, sign: int, point: float) -> None:
        """sign · T has an eigenvalue there or below."""
        known = self.known.facing(sign)
        self.known = replace(known, least=min(known.least, point)).facing(sign)

    def close(self) -> None:
        """Free the vectors. Another stretch would begin again."""
        if self._lanczos is not None:
            self._lanczos.close()
        self._lanczos = None
