"""The search for all eigenpairs of M beyond a point, by ARPACK or SLEPc, and the check that none is missing.

A ``side`` of 1 stands for the top of the spectrum, and −1 for the bottom.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from gmfdist.backends.protocols import Block
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.methods.sigma_max import MOST_STEPS
from gmfdist.operators.deflated import Deflated
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.planning.plan import Event, event
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.eigenpairs import Eigenpairs, ritz_pairs
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds, LanczosBounds
from gmfdist.spectrum.guarantees import RITZ_DRIFT
from gmfdist.spectrum.ritz import RitzMeasure

# These only tune speed, and were set on public graphs.
COUNTING_STEPS = 24  # So many Lanczos steps show about how many eigenvalues lie beyond a point.
_SPARE = 1.25, 4  # This multiple of that number is sought, and so many more. The check needs a gap.
_MOST_SHARE = 1 / 3  # No more than this share of all eigenpairs is sought.
_PATIENCE = 4  # The eigensolver may take this many times the products that were forecast.


def learn_the_density(state: OperatorState) -> None:
    """Put the Gauss rule of a random vector into the state, unless it has one. Collective."""
    M = state.M
    if state.density is not None:
        return
    with state.action("steps", event("counted roughly", noun=state.spectrum.axis.noun)):
        lanczos = Lanczos(M, M.random_unit_vector(Stream.DENSITY), 0, formed=False)
        while lanczos.size < COUNTING_STEPS and not lanczos.exhausted[0]:
            lanczos.step(math.inf, 0)
        alpha, beta = np.array(lanczos.alpha)[:, 0], np.array(lanczos.beta)[:, 0]
        lanczos.close()
        theta, vectors = M.comm.once(la.eigh_tridiagonal, alpha, beta[:-1])
    state.density = RitzMeasure(M.order, theta, vectors[0], beta[-1] * vectors[-1])


class PairSearch:
    """The pairs that have been found stay in the state. The methods that do work are collective."""

    def __init__(self, state: OperatorState, side: int) -> None:
        self.state, self.side = state, side
        self.failed = False
        """Whether the eigensolver has stopped making progress."""
        self._far = max(state.spectrum.bottom, 0) if side > 0 else state.spectrum.high**2

    @property
    def pairs(self) -> Eigenpairs | None:
        return self.state.eigenpairs.get(self.side)

    def _depths(self, theta: np.ndarray) -> np.ndarray:
        """Return the distances of some eigenvalues from the far end of the spectrum, in descending order."""
        return np.sort(np.maximum(self.side * (theta - self._far), EPS * self.state.spectrum.high**2))[::-1]

    def covers(self, cut: float) -> bool:
        """Return whether all the eigenvalues beyond the cut are shown to have been found."""
        rest = self.pairs.rest if self.pairs else None
        return rest is not None and (rest[1] <= cut if self.side > 0 else rest[0] >= cut)

    def reason(self, terms: bool) -> Event:
        """Return what the plan says of pairs that cover a cut. With ``terms`` a series serves the rest."""
        pairs, axis = self.pairs, self.state.spectrum.axis
        assert pairs is not None and pairs.rest is not None
        beyond = float(axis.value(math.sqrt(max(pairs.rest[self.side > 0], 0))))
        return event("leading pairs", count=len(pairs.vectors), noun=axis.noun, beyond=beyond, terms=terms)

    def _counting(self) -> tuple[np.ndarray, np.ndarray]:
        """Return descending depths, and about how many eigenvalues reach each."""
        density = self.state.density
        assert density is not None
        order = np.argsort(-self.side * density.theta)
        depths, held = self._depths(density.theta), density.order * density.beta[order] ** 2
        # A Ritz value that has converged is one eigenvalue, however large its random weight is.
        alone = np.abs(density.coupling[order]) < np.abs(np.diff(depths, append=0)) / 10
        held = np.where(alone, np.minimum(held, 1), held)
        counts = np.maximum(np.cumsum(held) - held / 2, 1 + np.arange(len(held)))
        if self.pairs is None:
            return depths, counts
        found = self._depths(self.pairs.theta)
        lower = depths < found[-1]
        excess = len(found) - np.exp(np.interp(-found[-1], -depths, np.log(counts)))
        more = np.maximum(counts[lower] + excess, len(found) + 1 + np.arange(lower.sum()))
        return np.append(found, depths[lower]), np.append(1 + np.arange(len(found)), more)

    def count_beyond(self, cut: float) -> float:
        """Return about how many eigenvalues lie beyond the cut. The state must have a ``density``."""
        depths, counts = self._counting()
        return float(np.exp(np.interp(-self.side * (cut - self._far), -depths, np.log(counts))))

    def _next_round(self, count: float) -> tuple[int, float, float]:
        """Return how many more pairs to seek for a total of ``count``, and their products and seconds."""
        (depths, counts), found = self._counting(), len(self.pairs.vectors) if self.pairs else 0
        more = max(math.ceil(_SPARE[0] * count) - found, found // 8) + _SPARE[1]
        if self.failed or found + more > _MOST_SHARE * self.state.M.order:
            return more, math.inf, math.inf
        last, beyond = np.interp(np.log([found + more, found + 2 * more + 10]), np.log(counts), depths)
        return more, *self.state.costs.leading(more, max(last / beyond - 1, 1 / self.state.M.order))

    def cost(self, count: float) -> float:
        """Return the seconds for another round, if about ``count`` pairs are needed in all."""
        return self._next_round(count)[2]

    def deflated(self, to: float) -> Operator:
        """Return M with the eigenvalues that were found moved to a point."""
        M, pairs = self.state.M, self.pairs
        return Deflated(M, pairs.vectors, pairs.theta - to) if pairs else M

    def seek(self, count: float) -> None:
        """Take one round of the eigensolver, towards a total of ``count`` pairs."""
        state, M, before = self.state, self.state.M, self.pairs
        more, products, seconds = state.comm.once(self._next_round, count)
        deflated, origin = self.deflated(self._far), self._far - self.side * state.spectrum.high**2

        def shifted(x: Block) -> Block:
            """The eigensolver's tolerance is relative to each eigenvalue, and with this shift to the norm."""
            image = deflated.rough_times(x, False) if state.costs.free_memory > 0 else deflated.times(x)
            return image - origin * x if self.side > 0 else origin * x - image

        known = len(before.vectors) if before else 0
        start = gaussian(0, M.space.part, Stream.OUTLIERS, known)[None].astype(M.T.dtype)
        with state.action("steps", event("leading sought", noun=state.spectrum.axis.noun), seconds / 2):
            rough = M.T.backend.leading(shifted, start, more, math.ceil(_PATIENCE * products / more))
            state.measure_noise()
            if len(rough):
                found = ritz_pairs(M, state.spectrum, np.vstack([before.vectors, rough]) if before else rough)
                state.eigenpairs[self.side] = found
        self.failed = self.pairs is None or len(self.pairs.vectors) <= known

    def check(self, cut: float) -> None:
        """Narrow the interval of the other eigenvalues, until it ends short of the cut or plainly does not.

        The random vector of these Lanczos steps has had no part in the search. So an eigenvalue is missed
        only with the probability ``FAILURE``.
        """
        state, pairs, side = self.state, self.pairs, self.side
        if pairs is None or pairs.rest is None or (side * (pairs.theta - cut) > 0).all():
            return
        lanczos, known = LanczosBounds(self.deflated(self._far)), EigenvalueBounds()
        # The deflated operator is within twice the residuals of one for which the pairs are exact.
        error = 2 * float(pairs.values.error.max()) + RITZ_DRIFT * pairs.rounding
        try:
            while lanczos.steps < MOST_STEPS and not lanczos.exhausted:
                state.context.between_steps()
                with state.action("steps"):
                    known = lanczos.narrow(known)
                if not known.facing(side).greatest <= side * cut - error < known.facing(side).high:
                    break
        finally:
            lanczos.close()
        low, high = pairs.rest
        rest = (low, min(high, known.high + error)) if side > 0 else (max(low, known.low - error), high)
        state.eigenpairs[side] = replace(pairs, rest=rest)

    def advance(self, cut: float) -> None:
        """Come nearer to covering the cut, by the check if the pairs so far may do, or by more pairs."""
        self.check(cut)
        if not self.covers(cut):
            self.seek(self.state.comm.once(self.count_beyond, cut))
            self.check(cut)
