"""What the bounds say of one function at one step: accept, go on, establish a lower end, or give up.

Nothing here is collective.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from gmfdist.errors import InputError
from gmfdist.krylov.error_bound import Bound, Start, error_bound
from gmfdist.krylov.projection import Projection
from gmfdist.planning.answer import Answer
from gmfdist.planning.spectrum import Spectrum
from gmfdist.planning.watch import RitzWatch
from gmfdist.result import LowerEnd


class Verdict(Enum):
    ACCEPT = auto()
    SETTLE = auto()  # a lower end would help: establish one, and look again
    GIVE_UP = auto()
    GO_ON = auto()


@dataclass(frozen=True)
class Claim:
    """A bound, with the lower end it rests on."""

    bound: Bound
    goal: float
    lower: float | None

    @property
    def passes(self) -> bool:
        return self.bound.total <= self.goal


@dataclass(frozen=True)
class Outlook:
    verdict: Verdict
    sure: Claim
    """The best claim that needs no new knowledge."""
    hope: Claim
    """The claim that the run is working towards."""

    @property
    def distance(self) -> float:
        bound, goal = self.hope.bound, self.hope.goal
        wanted = max(goal - bound.floor, 0.3 * bound.floor if bound.floor > goal else 0.02 * goal)
        return bound.main / wanted if 0 < wanted < math.inf else math.inf

    @property
    def decided(self) -> bool:
        """Whether the tolerance is met, or will be once a lower end is established."""
        return self.verdict != Verdict.GO_ON and self.hope.passes

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """The less the better. A floor that leaves no digit loses to any view that may yet give one."""
        bound = self.hope.bound
        return self.verdict != Verdict.ACCEPT, not self.decided, bound.floor > 0.1 * bound.norm, bound.total


def intruders(spectrum: Spectrum, projection: Projection, watch: RitzWatch) -> int:
    """How many Ritz values lie below a lower end that was only given or assumed."""
    if spectrum.lower is None or spectrum.status == LowerEnd.CERTIFIED:
        return 0
    return int(np.sum(np.hypot(watch.sigma, spectrum.noise(projection)) < spectrum.lower))


@dataclass(frozen=True)
class Situation:
    spectrum: Spectrum
    answer: Answer
    start: Start
    tol: float
    projection: Projection
    watch: RitzWatch
    final: bool
    """Whether the recurrence can take no more steps."""

    def _claim(self, lower: float | None, hopeful: bool = False, smooth: bool = False) -> Claim:
        """``smooth`` lets f go on below the rank tolerance, whatever that adds to the bound."""
        target = self.answer.target
        region = self.spectrum.region(lower, target, hopeful)
        bound = error_bound(self.projection, target, region, self.start, math.inf if smooth else self.tol)
        # A little short of the tolerance: the norm of y is measured only once y is formed.
        return Claim(bound, max(0.98 * self.tol / (1 + self.tol) * bound.norm, self.answer.atol), lower)

    def _guess(self, skip: int = 0, hopeful: bool = False) -> Claim | None:
        """The claim under a lower end that all Ritz values but ``skip`` suggest, if that would be news.

        A ``hopeful`` guess also takes the rank to be full.
        """
        spectrum, watch, best = self.spectrum, self.watch, None
        if hopeful and spectrum.status == LowerEnd.GIVEN:
            return self._claim(spectrum.lower, hopeful)
        # Ritz values below a certified lower end are on their way to the null space.
        if spectrum.status == LowerEnd.CERTIFIED:
            skip = max(skip, int(np.searchsorted(watch.sigma, spectrum.lower or 0)))
        least = float(watch.sigma[skip]) if skip < len(watch.sigma) else spectrum.top
        for fraction in (0.6, 0.9, 0.999):
            lower = fraction * least
            if 1.0005 * (spectrum.lower or spectrum.threshold) < lower < spectrum.ceiling:
                claim = self._claim(lower, hopeful)
                if best is None or claim.bound.floor < 0.8 * best.bound.floor:
                    best = claim
                if claim.bound.floor < claim.goal / 2 or (not watch.settled and claim.bound.floor < math.inf):
                    break
        return best

    def outlook(self) -> Outlook:
        spectrum, answer, watch, final = self.spectrum, self.answer, self.watch, self.final
        claims = [self._claim(None)]
        self._refuse_undefined(claims[0].bound)
        if (
            not claims[0].passes
            and spectrum.lower is not None
            and not intruders(spectrum, self.projection, watch)
        ):
            claims.append(self._claim(spectrum.lower))
        if final and not claims[-1].passes:
            claims.append(self._claim(None, smooth=True))
        sure = min(claims, key=lambda claim: (not claim.passes, claim.bound.total))
        if sure.passes:
            return Outlook(Verdict.ACCEPT, sure, sure)
        # A few more steps cost less than a count of singular values.
        within_reach = sure.bound.floor < sure.goal / 2
        if within_reach and sure.bound.total < 1e3 * sure.goal and not final and not answer.pace.stalled:
            return Outlook(Verdict.GO_ON, sure, sure)
        # The rounding of h(0) can drown h on the spectrum, unless there is no null space.
        hopeful = bool(answer.target.at_null) and not within_reach and spectrum.rank_unknown
        hopeful &= len(watch.sigma) == len(self.projection.sigma)
        guess = None if within_reach and sure.lower else self._guess(hopeful=hopeful)
        if guess is not None and guess.passes:
            return Outlook(Verdict.SETTLE, sure, guess)

        hope = sure if within_reach else min(claims, key=lambda claim: claim.bound.floor)
        if guess is not None and (
            guess.bound.total < 1e-3 * hope.bound.total
            if within_reach
            else guess.bound.floor < hope.bound.floor / 2
        ):
            hope = guess
        bound = hope.bound
        spent = bound.main <= (0.3 if bound.floor > hope.goal else 0.02) * bound.floor
        stuck = answer.pace.stalled and bound.main <= 30 * bound.floor
        known = hope.lower is not None and hope is not guess
        # The floor that a Ritz value raises on its way to the null space goes when it arrives.
        passing = (watch.isolated and not known) or intruders(spectrum, self.projection, watch) > 0
        passing |= bound.floor == math.inf and not known  # f is undefined where it now stands
        stuck &= bound.floor < math.inf
        if not final and (
            not (spent or stuck) or (passing and not watch.settled and (watch.dropping or not stuck))
        ):
            return Outlook(Verdict.GO_ON, sure, hope)
        # Ritz values can get stuck on their way to the null space; a count would tell.
        skip = min(
            max(int(np.sum(watch.sigma < 1e-9 * spectrum.high)), int(watch.isolated)), len(watch.sigma) - 1
        )
        for last in (guess, self._guess(skip) if skip > 0 and spectrum.lower is None else None):
            if last is not None and last.bound.total < min(
                0.3 * sure.bound.total, last.bound.norm or math.inf
            ):
                return Outlook(Verdict.SETTLE, sure, last)
        return Outlook(Verdict.GIVE_UP, sure, hope)

    def _refuse_undefined(self, bound: Bound) -> None:
        """Only the least Ritz value can lie outside the positive singular values."""
        point, target, watch = bound.undefined, self.answer.target, self.watch
        if point is None or not len(watch.sigma) or point < watch.sigma[0]:
            return
        if point > watch.sigma[0] or watch.settled or self.final:
            value = target.formula(np.array([point]))[0]
            where = f"at z = {point * target.scale:.6g}, within the range of the singular values of A"
            if np.isnan(value):
                raise InputError(f"f = {target.name} is undefined {where}")
            raise InputError(
                f"f = {target.name} overflows, or has a pole, {where}. Scale A down, or fold a factor "
                "into f: for sinh, (exp(z-c)-exp(-z-c))/2 with c near σmax gives exp(-c)·y"
            )
