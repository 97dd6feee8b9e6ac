"""Deflating a few eigenvalues far above the rest, such as hubs and frequent words cause.

They carry much of the variance, and Lanczos would spend most of its steps on finding them again and again.
Once they are taken out of M, they add their f to the sum and cost nothing more. Everything here is collective
unless it says otherwise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.quadrature import Rule
from gmfdist.estimation.vectors import Prober
from gmfdist.krylov.projection import NOISE
from gmfdist.parallel import Comm
from gmfdist.parallel.norms import norms
from gmfdist.parallel.random_vectors import Stream
from gmfdist.parallel.sums import inner
from gmfdist.planning.state import OperatorState

# These only tune speed, and were set on public matrices with long rows.
# An outlier lies above _FAR times the median eigenvalue. Outliers are sought only if fewer than _FEW
# eigenvalues seem to lie within that factor of the largest, and then at most _MOST are sought.
_FAR, _FEW, _MOST = 20, 100, 24
_RESTARTS = 4  # The eigensolver may restart so many times.


class Outliers(NamedTuple):
    """Eigenpairs of M, with residuals that the bound of any Lanczos run allows for."""

    values: np.ndarray
    """The eigenvalues, in ascending order."""
    vectors: Block

    def moved(self, comm: Comm, x: Block) -> Block:
        """Return what to subtract from M x to move all outliers to the least, at the edge of the rest."""
        return comm.sum(x @ self.vectors.conj().T) * (self.values - self.values[0]) @ self.vectors


def how_many(rule: Rule, order: int) -> int:
    """Return how many outliers are worth seeking, by the Gauss rule of a random vector. Not collective."""
    theta, weights = rule.nodes.theta, rule.weights / rule.weights.sum()
    far = theta > _FAR * abs(theta[np.searchsorted(np.cumsum(weights), 1 / 2)])
    return (
        min(_MOST, order // _FEW)
        if far.any() and order * weights[theta >= theta[-1] / _FAR].sum() < _FEW
        else 0
    )


def find(state: OperatorState, count: int) -> Outliers | None:
    """Seek the ``count`` largest eigenpairs of M. Return those that converge to rounding, or None."""
    M, T, spectrum = state.M, state.T, state.spectrum
    with T.stopwatch("steps"):
        rough = T.backend.leading(M.times, M.random_unit_vector(Stream.OUTLIERS), count, _RESTARTS)
        if not len(rough) or not len(V := Prober(T.comm, T.columns, T.dtype, 0).extend(rough)):
            return None
        images = M.times(V)
        values, W = T.comm.once(np.linalg.eigh, T.comm.sum(inner(V.conj(), images)))
        V, images = W.T @ V, W.T @ images
        residuals = norms(T.comm, images - values[:, None] * V)
    sound = (residuals <= NOISE * spectrum.rounding * spectrum.high**2) & (values > 0)
    return Outliers(values[sound], V[sound]) if sound.any() else None
