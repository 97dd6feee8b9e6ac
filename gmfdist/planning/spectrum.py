"""What is known of the singular values. It only grows, and serves every function and vector."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from gmfdist.engines.matrix import Matrix
from gmfdist.krylov.error_bound import Region
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Target
from gmfdist.options import Options
from gmfdist.parallel.floating import EPS
from gmfdist.planning.counting import Census
from gmfdist.planning.upper_end import UpperEnd, backward_error
from gmfdist.result import LowerEnd

_CHEAP_FLOPS, _AFFORDABLE_FLOPS = 2e9, 7e11
_LEAST = 1e-30
"""Relative to σmax, where the samples of f begin if there is no rank tolerance."""


class Spectrum:
    """In the units of T. Every method is collective."""

    def __init__(self, T: Matrix, options: Options, memory: int) -> None:
        self.T = T
        self.census = Census(T, memory)
        self._upper = UpperEnd(T)
        self.rank_tol = max(T.shape) * EPS if options.rank_tol is None else options.rank_tol
        self._upper.sharpen(1.1 if self.rank_tol <= max(T.shape) * EPS else 1 + 1e-9)
        self.rounding = backward_error(T, self.top)
        """The backward error of a run, relative to σmax, as of the last ``measure``."""
        self.pinned = False
        """Whether σmax is enclosed as tightly as it can be."""
        self.lower: float | None = None
        """No singular value lies between the rank tolerance and this, on the authority of ``status``."""
        self.status = LowerEnd.NOT_NEEDED
        self.ceiling = math.inf
        """No better lower end than this can be had."""
        self.full_rank = False
        """On the authority of ``status``."""
        self.drowned = 0.0
        """An assumed lower end says nothing of singular values up to this."""
        self.violation = ""
        """How the run contradicted the user's interval."""
        self._rank: int | None = None
        self.given = options.interval and (options.interval[0] / T.scale, options.interval[1] / T.scale)
        if self.given:
            if self.given[0] > self.threshold:
                self.lower, self.status, self.ceiling = self.given[0] * (1 - 1e-6), LowerEnd.GIVEN, 0
            self.check_top(self.top)

    @property
    def top(self) -> float:
        return self._upper.top

    @property
    def high(self) -> float:
        """Never the user's: that could be a little too low without the run noticing."""
        return self._upper.high

    @property
    def threshold(self) -> float:
        """Singular values up to this surely count as zero."""
        return self.rank_tol * self.top

    @property
    def span(self) -> tuple[float, float]:
        return max(self.threshold, _LEAST * self.high), self.high

    def span_for(self, target: Target) -> tuple[float, float]:
        return self.span if target.truncated else (_LEAST * self.high, self.high)

    @property
    def rank_unknown(self) -> bool:
        """Whether TᴴT may yet turn out to have no null space."""
        return self.status in (LowerEnd.NOT_NEEDED, LowerEnd.GIVEN) and self.T.shape[0] >= self.T.shape[1]

    def region(self, lower: float | None, target: Target, hopeful: bool = False) -> Region:
        """Where singular values may lie, given a lower end or none. A ``hopeful`` one has no null space."""
        high, null = self.high, self.rank_tol * self.high
        if lower is None and not target.truncated:
            return Region(*self.span_for(target), 0.0, 0.0, False, self.rounding)
        # Only h(0) is worth the assumption: elsewhere the null space costs little, and guards against a miss.
        shown = self.status == LowerEnd.CERTIFIED or (bool(target.at_null) and lower is not None)
        full = hopeful or (self.full_rank and shown and (self.lower or 0) > null and not target.wide)
        if lower is None:
            return Region(*self.span, None if full else null, self.threshold, False, self.rounding)
        cut = max(lower / 2, self.threshold)
        return Region(min(lower, high), high, None if full else null, cut, True, self.rounding, self.drowned)

    def measure(self) -> None:
        """Take in the noise of the products so far."""
        before, self.rounding = self.rounding, max(self.rounding, backward_error(self.T, self.top))
        self._upper.widen(self.rounding - before)

    def noise(self, projection: Projection) -> float:
        """Ritz values up to this cannot be told from 0. Not collective."""
        return projection.noise(self.high, self.rounding)

    def floor(self, projection: Projection) -> float:
        """Ritz values up to this are noise, or may count as zero. Not collective."""
        return max(self.noise(projection), self.rank_tol * self.high)

    def sharpen_for(self, functions: Sequence[Callable[[np.ndarray], np.ndarray]]) -> None:
        """Narrow the enclosure of σmax until no f is much larger, or undefined, within it."""

        def tame() -> bool:
            inside, beyond = np.linspace(self.top / 8, self.top, 50), np.linspace(self.top, self.high, 200)
            with np.errstate(all="ignore"):
                return all(
                    np.abs(f(beyond)).max() <= 3 * np.nanmax(np.abs(f(inside)), initial=0) for f in functions
                )

        for excess in (1e-2, 1e-4, 1e-9):
            if self.T.comm.once(tame):
                break
            self.sharpen(1 + excess)
        self._upper.rest()

    def sharpen(self, ratio: float) -> None:
        self._upper.sharpen(ratio)
        self.check_top(self.top)

    def bisect(self, ratio: float) -> None:
        """Sharpen by factorizations."""
        self._upper.narrow(*self.census.enclose_top(self.top, self.high, ratio))

    def forget_lower(self) -> None:
        self.lower, self.status, self.ceiling = None, LowerEnd.NOT_NEEDED, math.inf
        self.full_rank, self._rank, self.drowned = False, None, 0.0

    def check_top(self, ritz: float) -> None:
        if self.given and ritz > self.given[1] * (1 + 1e-6 + 2 * self.rounding):
            self._reject_interval(f"A has a singular value of at least {ritz * self.T.scale:.6g}")

    def contradict(self, ritz: float) -> None:
        """A run has found a positive singular value near ``ritz``, below an uncertified lower end."""
        if self.status == LowerEnd.GIVEN:
            self._reject_interval(f"A has a positive singular value near {ritz * self.T.scale:.3g}")
        else:
            self.lower = self.ceiling = ritz / 2

    def _reject_interval(self, finding: str) -> None:
        self.violation, self.given = finding, None
        if self.status == LowerEnd.GIVEN:
            self.forget_lower()

    @property
    def small(self) -> bool:
        """Whether all singular values cost next to nothing."""
        return self.census.dense_within(_CHEAP_FLOPS)

    def certify(self, guess: float, may_factorize: bool) -> bool:
        """Establish a lower end by counting, at ``guess`` if it holds; false if no count is affordable."""
        dense = self.T.dense and self.census.dense_within(_AFFORDABLE_FLOPS)
        if not self.small and may_factorize and not dense and self._count_down_from(guess):
            return True
        if not self.census.dense_within(_AFFORDABLE_FLOPS):
            return False
        sigma = self.census.singular_values
        error = self.census.dense_error * sigma[-1]
        self._upper.narrow(sigma[-1] - error, sigma[-1] + error)
        self.check_top(self.top)
        positive = sigma[sigma > self.threshold]
        least = float(positive[0])
        self.lower, self.status = max(least - error, least / 2), LowerEnd.CERTIFIED
        self.ceiling, self.full_rank = 0, len(positive) == self.T.shape[1]
        return True

    def _count_down_from(self, guess: float) -> bool:
        tau, factor = guess, 4.0
        while tau > (self.lower or self.threshold):
            count = self.census.above(tau, self.high)
            if count is None or (count < min(self.T.shape) and not self._find_rank(count, tau)):
                return False
            if count == min(self.T.shape) or count == self._rank:
                self.lower, self.full_rank = self.census.trusted(tau, self.high), count == self.T.shape[1]
                break
            self.ceiling = tau / 4
            tau, factor = tau / factor, min(2 * factor, 100)
        self.lower, self.status = self.lower or self.span[0], LowerEnd.CERTIFIED
        return True

    def _find_rank(self, count: int, tau: float) -> bool:
        """Try to learn the rank, given the ``count`` above τ. False if it is no use to count further down."""
        if self._rank is None and self.census.all_null(
            self.T.shape[1] - count, tau, self.threshold, self.high
        ):
            self._rank = count
        if self._rank is None:
            self._rank = self.census.above(self.threshold, self.high)
        return self._rank is not None or tau > 1e-4 * self.high

    def assume(self, lower: float, full_rank: bool = False, drowned: float = 0.0) -> None:
        self.full_rank, self.drowned = full_rank, drowned
        self.lower, self.status, self.ceiling = max(lower, self.span[0]), LowerEnd.ASSUMED, 0
