"""When to stop: the bound of each function and vector against its tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from gmfdist.errors import InputError
from gmfdist.krylov.bound import Bound, Start, error_bound
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import Recurrence, Request
from gmfdist.krylov.target import Target
from gmfdist.planning.answer import Answer, relative
from gmfdist.planning.driver import Review
from gmfdist.planning.spectrum import Spectrum
from gmfdist.planning.watch import Pace, RitzWatch, extrapolate_least
from gmfdist.result import Check, LowerEnd, Reason


class Verdict(Enum):
    ACCEPT = auto()
    SETTLE = auto()  # a lower end would help: establish one, and look again
    GIVE_UP = auto()
    GO_ON = auto()


@dataclass(frozen=True)
class _Claim:
    """A bound, with the lower end it rests on."""

    bound: Bound
    goal: float
    lower: float | None

    @property
    def passes(self) -> bool:
        return self.bound.total <= self.goal


@dataclass(frozen=True)
class _Outlook:
    verdict: Verdict
    sure: _Claim
    """The best claim that needs no new knowledge."""
    hope: _Claim
    """The claim that the run is working towards."""

    @property
    def distance(self) -> float:
        bound, goal = self.hope.bound, self.hope.goal
        wanted = max(goal - bound.floor, 0.3 * bound.floor if bound.floor > goal else 0.02 * goal)
        return bound.main / wanted if 0 < wanted < math.inf else math.inf


def _merit(outlook: _Outlook) -> tuple[bool, float]:
    return outlook.verdict != Verdict.ACCEPT, outlook.hope.bound.total


class Judge:
    """Reviews recurrences for a batch of start vectors, and keeps the best answers. Collective.

    ``settle(guess)`` must give the spectrum a lower end, or lower its ceiling below the guess.
    """

    def __init__(
        self,
        spectrum: Spectrum,
        targets: Sequence[Target],
        starts: Sequence[Start],
        tol: float,
        atols: Sequence[float],
        settle: Callable[[float], None],
    ) -> None:
        self.spectrum, self.targets, self.starts, self.tol = spectrum, targets, starts, tol
        self.answers = [Answer(target, j, atol) for target in targets for j, atol in enumerate(atols)]
        self._settle = settle
        self._columns: list[int] = []
        self._watches: list[RitzWatch] = []
        self._weight = 0.0

    def unmet(self) -> list[int]:
        return sorted({answer.column for answer in self.answers if not answer.met})

    def stagnated(self) -> bool:
        return all(
            answer.met or (answer.closed and answer.reason == Reason.STAGNATED) for answer in self.answers
        )

    def hopeless(self) -> bool:
        return self.stagnated() and all(answer.met or answer.hopeless for answer in self.answers)

    def begin(self, columns: list[int]) -> None:
        self._columns, self._watches = columns, [RitzWatch() for _ in columns]
        for answer in self.answers:
            answer.coefficients, answer.closed, answer.trace, answer.pace = None, answer.met, [], Pace()

    def end(self, recurrence: Recurrence) -> None:
        """Form the vectors of the answers that this recurrence improved."""
        better = [(a, a.coefficients) for a in self.answers if a.coefficients is not None]
        if better:
            requests = [Request(self._columns.index(a.column), a.target.power, c) for a, c in better]
            for (answer, _), vector in zip(better, recurrence.combine(requests), strict=True):
                answer.vector, answer.recurrence = vector, recurrence.name

    def review(self, recurrence: Recurrence, j: int, final: bool) -> Review | None:
        """Look at start vector j of the recurrence. None if it needs no more steps."""
        answers = [a for a in self.answers if a.column == self._columns[j] and not a.closed]
        if not answers:
            return None
        k, watch = int(recurrence.sizes[j]), self._watches[j]
        projection = recurrence.project(j)
        self._observe(projection, watch, bool(recurrence.exhausted[j]))

        def look(answer: Answer) -> _Outlook:
            return self.spectrum.T.comm.once(self._outlook, answer, projection, watch, final)

        # While the slowest function is far off, the others can wait for it.
        answers.sort(key=lambda answer: -answer.trace[-1].bound if answer.trace else -math.inf)
        outlooks = [look(answers[0])]
        if outlooks[0].verdict == Verdict.GO_ON and len(answers) * k > 400:
            del answers[1:]
        outlooks += [look(answer) for answer in answers[1:]]
        measured = not recurrence.audited
        if not measured and all(self._ripe(a, o) for a, o in zip(answers, outlooks, strict=True)):
            measured, projection = True, recurrence.audit(j, projection)
            outlooks = [look(answer) for answer in answers]
            if not projection.squared and any(self._blurred(outlook) for outlook in outlooks):
                projection = recurrence.audit(j, projection, self._weight_for(recurrence, watch))
                outlooks = [min(o, look(a), key=_merit) for a, o in zip(answers, outlooks, strict=True)]

        slowest = None
        for answer, outlook in zip(answers, outlooks, strict=True):
            for _ in range(3):
                if measured and outlook.verdict == Verdict.SETTLE:
                    self._settle(outlook.hope.lower or self.spectrum.top / 2)
                    outlook = look(answer)
            answer.pace.record(k, outlook.distance)
            shown = (outlook.sure if outlook.verdict == Verdict.ACCEPT else outlook.hope).bound
            answer.trace.append(Check(k, relative(shown.total, shown.norm)))
            if measured:
                self._keep(answer, outlook, recurrence, j, projection, final)
            if not answer.closed and (slowest is None or outlook.distance > slowest[1].distance):
                slowest = answer, outlook
        if slowest is None:
            return None
        # Undo the weighting by σ of a start vector Aᴴ b.
        start, size = self.starts[self._columns[j]], self.spectrum.T.shape
        beta = projection.beta[k - len(watch.sigma) :] * start.length
        beta = beta / watch.sigma ** (bool(start.error) + projection.premultiplied)
        least = extrapolate_least(watch.sigma, size[0 if start.error else 1] * np.abs(beta) ** 2)
        return Review(slowest[0].pace, slowest[0].trace[-1].bound, watch.sigma, least, projection.squared)

    def _observe(self, projection: Projection, watch: RitzWatch, complete: bool) -> None:
        spectrum = self.spectrum
        noise = projection.noise(spectrum.high)
        watch.update(projection, max(noise, spectrum.rank_tol * spectrum.high), complete)
        if projection.defects is None:
            spectrum.check_top(float(projection.sigma[-1]))
        # Between two Ritz values lies a singular value; a single one may be on its way to the null space.
        intruders = self._intruders(projection, watch)
        if intruders > 1 or (intruders and watch.settled):
            spectrum.contradict(float(watch.sigma[0]))

    def _intruders(self, projection: Projection, watch: RitzWatch) -> int:
        """How many Ritz values lie below a lower end that was only given or assumed."""
        spectrum = self.spectrum
        if spectrum.lower is None or spectrum.status == LowerEnd.CERTIFIED:
            return 0
        return int(np.sum(np.hypot(watch.sigma, projection.noise(spectrum.high)) < spectrum.lower))

    def _claim(self, answer: Answer, projection: Projection, lower: float | None) -> _Claim:
        bound = error_bound(
            projection, answer.target, self.spectrum.region(lower), self.starts[answer.column], self.tol
        )
        # A little short of the tolerance: the norm of y is measured only once y is formed.
        return _Claim(bound, max(0.98 * self.tol / (1 + self.tol) * bound.norm, answer.atol), lower)

    def _guess(self, answer: Answer, projection: Projection, watch: RitzWatch) -> _Claim | None:
        """The claim under a lower end that the Ritz values suggest, if that would be news."""
        spectrum, best = self.spectrum, None
        least = float(watch.sigma[0]) if len(watch.sigma) else spectrum.top
        for fraction in (0.6, 0.9, 0.999):
            lower = fraction * least
            if 1.0005 * (spectrum.lower or spectrum.threshold) < lower < spectrum.ceiling:
                claim = self._claim(answer, projection, lower)
                if best is None or claim.bound.floor < 0.8 * best.bound.floor:
                    best = claim
                if claim.bound.floor < claim.goal / 2 or not watch.settled:
                    break
        return best

    def _outlook(self, answer: Answer, projection: Projection, watch: RitzWatch, final: bool) -> _Outlook:
        """Not collective."""
        spectrum = self.spectrum
        claims = [self._claim(answer, projection, None)]
        self._refuse_undefined(answer.target, claims[0].bound, watch, final)
        if not claims[0].passes and spectrum.lower is not None and not self._intruders(projection, watch):
            claims.append(self._claim(answer, projection, spectrum.lower))
        sure = min(claims, key=lambda claim: (not claim.passes, claim.bound.total))
        if sure.passes:
            return _Outlook(Verdict.ACCEPT, sure, sure)
        # A few more steps cost less than a count of singular values.
        within_reach = sure.bound.floor < sure.goal / 2
        if within_reach and sure.bound.total < 1e3 * sure.goal and not final and not answer.pace.stalled:
            return _Outlook(Verdict.GO_ON, sure, sure)
        guess = None if within_reach and sure.lower else self._guess(answer, projection, watch)
        if guess is not None and guess.passes:
            return _Outlook(Verdict.SETTLE, sure, guess)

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
        passing = (watch.isolated and not known) or self._intruders(projection, watch) > 0
        if not final and (
            not (spent or stuck) or (passing and not watch.settled and (watch.dropping or not stuck))
        ):
            return _Outlook(Verdict.GO_ON, sure, hope)
        if guess is not None and guess.bound.total < min(0.3 * sure.bound.total, guess.bound.norm):
            return _Outlook(Verdict.SETTLE, sure, guess)
        return _Outlook(Verdict.GIVE_UP, sure, hope)

    def _refuse_undefined(self, target: Target, bound: Bound, watch: RitzWatch, final: bool) -> None:
        """Only the least Ritz value can lie outside the positive singular values."""
        point = bound.undefined
        if point is None or not len(watch.sigma) or point < watch.sigma[0]:
            return
        if point > watch.sigma[0] or watch.settled or final:
            value = target.f(np.array([point]))[0]
            where = f"at z = {point * target.scale:.6g}, within the range of the singular values of A"
            if np.isnan(value):
                raise InputError(f"f = {target.name} is undefined {where}")
            raise InputError(
                f"f = {target.name} overflows, or has a pole, {where}. Scale A down, or fold a factor "
                "into f: for sinh, (exp(z-c)-exp(-z-c))/2 with c near σmax gives exp(-c)·y"
            )

    @staticmethod
    def _ripe(answer: Answer, outlook: _Outlook) -> bool:
        """Whether to pay for an audit: the estimate says stop, or can no longer be told from noise."""
        bound = outlook.hope.bound
        return outlook.verdict != Verdict.GO_ON or bound.main <= 0.02 * bound.blur or answer.pace.stalled

    @staticmethod
    def _blurred(outlook: _Outlook) -> bool:
        return not outlook.hope.passes and outlook.hope.bound.blur > 0.01 * outlook.hope.bound.total

    def _weight_for(self, recurrence: Recurrence, watch: RitzWatch) -> float:
        """A τ near the least singular value; if possible, one whose factorization exists."""
        least = max(float(watch.sigma[0]) if len(watch.sigma) else 0.0, self.spectrum.lower or 0.0)
        roots = [
            math.sqrt(-p.real) for p in {*recurrence.poles, -(self._weight**2)} if not p.imag and p.real < 0
        ]
        near = [root for root in roots if least / 4 <= root <= 4 * least]
        self._weight = min(near) if near else least
        return self._weight

    def _keep(
        self,
        answer: Answer,
        outlook: _Outlook,
        recurrence: Recurrence,
        j: int,
        projection: Projection,
        final: bool,
    ) -> None:
        """Record the iterate if it is the best so far, and close the answer if this recurrence is done with it."""
        claim, accepted = outlook.sure, outlook.verdict == Verdict.ACCEPT
        answer.closed = outlook.verdict == Verdict.GIVE_UP or accepted or final
        old, new = answer.bound, claim.bound
        # A bound above ‖y‖ says nothing of which iterate is better; the later one usually is.
        if accepted or old is None or new.total <= old.total or old.total >= old.norm:
            hopeless = new.total >= new.norm and outlook.hope.bound.total < new.total
            answer.bound, answer.steps = new, int(recurrence.sizes[j])
            if hopeless and not accepted:
                answer.bound = _with_iterate_of(outlook.hope.bound, new)
            answer.coefficients = projection.coefficients(answer.bound.weights, answer.target.power)
            answer.poles = tuple(dict.fromkeys(recurrence.poles[: answer.steps - 1]))
            answer.history, answer.least = answer.trace, float(min(self._watches[j].sigma, default=0))
            answer.lower = claim.lower or self.spectrum.threshold
            answer.lower_end = LowerEnd.NOT_NEEDED if claim.lower is None else self.spectrum.status
        ran_out = bool(recurrence.exhausted[j])
        if accepted:
            answer.reason = Reason.INVARIANT if ran_out or recurrence.broke_down[j] else Reason.TOLERANCE
        elif answer.closed:
            hope = outlook.hope.bound
            answer.hopeless = not projection.squared and hope.floor - hope.defects > outlook.hope.goal
            more_would_help = (
                final
                and not ran_out
                and (hope.main > hope.floor or hope.floor < outlook.hope.goal or hope.total >= hope.norm)
            )
            answer.reason = Reason.MAX_STEPS if more_would_help else Reason.STAGNATED


def _with_iterate_of(likely: Bound, proven: Bound) -> Bound:
    """The likelier iterate, with a bound that follows from the proven one by the triangle inequality."""
    return Bound(
        proven.main + proven.norm + likely.norm, proven.floor, 0, likely.norm, likely.weights, likely.unit
    )
