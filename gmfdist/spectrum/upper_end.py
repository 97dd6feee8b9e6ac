"""An enclosure of σmax, from a norm of A and from Lanczos steps on a random vector."""

from __future__ import annotations

import math

import numpy as np

from gmfdist.krylov.axis import Axis
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.random_vectors import Stream
from gmfdist.spectrum.guarantees import FAILURE, RITZ_DRIFT
from gmfdist.spectrum.known import Spectrum

_MOST_STEPS = 600  # beyond these, counts narrow the enclosure faster
_FIRST_LOOK = 4  # and then whenever the steps have grown by one part in as many
_EXCESS = np.geomspace(1e-13, 1e30, 800)  # the candidates for high²/top² − 1


def excluding_level(beta: np.ndarray, size: int, norm: float) -> float:
    """The log |Π(x − θ_i)| at which the Lanczos polynomial Π(x − θ_i)/Πβ_i reaches √size / FAILURE.

    That polynomial maps the start vector to a unit one, so at an eigenvalue it is at most 1 over the
    start vector's component there (van Dorsselaer, Hochstenbach and van der Vorst).
    """
    return float(np.log(np.maximum(beta, EPS * norm)).sum() + math.log(math.sqrt(size) / FAILURE))


def ceiling(theta: np.ndarray, level: float, norm: float) -> float:
    """The x above the ascending θ from which on that level rules out an eigenvalue."""
    excess = norm * _EXCESS
    enough = np.log(theta[-1] - theta[:, None] + excess).sum(axis=0) >= level
    return float(theta[-1] + excess[np.argmax(enough)]) if enough.any() else math.inf


def _most(theta: np.ndarray, beta: np.ndarray, size: int) -> float:
    return ceiling(theta, excluding_level(beta, size, theta[-1]), theta[-1])


def from_norm(M: Operator, rank_tol: float) -> Spectrum:
    """All that is known before any step."""
    high = M.T.norm_bound() * (1 + RITZ_DRIFT * M.backward_error())
    return Spectrum(M.T.shape, 0.0, high, rank_tol, Axis(M.T.scale))


class LanczosEnclosure:
    """Keeps its Lanczos run from one call to the next, until it is closed. Collective."""

    def __init__(self, M: Operator) -> None:
        self.M, self._exhausted = M, False
        self._lanczos: Lanczos | None = None

    def narrow(self, spectrum: Spectrum, ratio: float) -> Spectrum:
        """Bring high/top down to ``ratio``, if a few hundred steps can."""
        if self._exhausted:
            return spectrum
        M = self.M
        lanczos = self._lanczos or Lanczos(M, M.random_unit_vector(Stream.UPPER_END), 0, formed=False)
        self._lanczos, due = lanczos, max(_FIRST_LOOK, lanczos.size + 1)
        while True:
            self._exhausted = lanczos.exhausted[0] or lanczos.size >= _MOST_STEPS
            if self._exhausted or lanczos.size >= due:
                sigma, beta = lanczos.project(0).sigma, np.array(lanczos.beta)[:, 0]
                top = float(sigma[-1])
                # Measured noise has its margin built in.
                margin = 1 + RITZ_DRIFT * M.backward_error() + 2 * M.backward_error(top)
                most = M.comm.once(_most, sigma**2, beta, M.order) if top else 0.0
                spectrum = spectrum.with_top(top / margin, math.sqrt(most) * margin)
                if self._exhausted or spectrum.high <= ratio * spectrum.top:
                    return spectrum
                due += max(2, due // _FIRST_LOOK)
            lanczos.step(math.inf, 0)

    def close(self) -> None:
        if self._lanczos is not None:
            self._lanczos.close()
        self._lanczos = None
