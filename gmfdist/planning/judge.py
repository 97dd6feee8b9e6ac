"""When to stop: the bound of each function and vector against its tolerance."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gmfdist.krylov.error_bound import Bound, Start
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import Recurrence, Request
from gmfdist.krylov.target import Target
from gmfdist.planning.answer import Answer, relative
from gmfdist.planning.driver import Review
from gmfdist.planning.outlook import Outlook, Situation, Verdict, intruders
from gmfdist.planning.spectrum import Spectrum
from gmfdist.planning.watch import Pace, RitzWatch, extrapolate_least
from gmfdist.result import Check, LowerEnd, Reason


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
        self.spectrum, self.targets, self.starts, self._tol = spectrum, targets, starts, tol
        self.tol = tol or 1e-10
        """What plans aim at: they need a relative tolerance even if only an absolute one is wanted."""
        self.answers = [Answer(target, j, atol) for target in targets for j, atol in enumerate(atols)]
        self._settle = settle
        self._columns: list[int] = []
        self._watches: list[RitzWatch] = []
        self._before: list[Answer] = []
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
        self._before = [replace(answer) for answer in self.answers]

    def drop(self) -> None:
        self.answers = [new if new.met else old for new, old in zip(self.answers, self._before, strict=True)]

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

        def look(answer: Answer, views: list[Projection]) -> Outlook:
            """The best outlook among several views of the same Ritz pairs."""
            start, once = self.starts[answer.column], self.spectrum.T.comm.once
            situations = (Situation(self.spectrum, answer, start, self._tol, v, watch, final) for v in views)
            return min((once(situation.outlook) for situation in situations), key=lambda o: o.rank)

        # While the slowest function is far off, the others can wait for it.
        answers.sort(key=lambda answer: -answer.trace[-1].bound if answer.trace else -math.inf)
        views = [projection]
        outlooks = [look(answers[0], views)]
        if outlooks[0].verdict == Verdict.GO_ON and len(answers) * k > 400:
            del answers[1:]
        outlooks += [look(answer, views) for answer in answers[1:]]
        measured, audits = not recurrence.audited, self._audits(recurrence, j, projection)
        if not measured and all(self._ripe(a, o) for a, o in zip(answers, outlooks, strict=True)):
            for views in audits:
                measured, outlooks = True, [look(answer, views) for answer in answers]
                if all(map(self._clear, outlooks)):
                    break

        slowest = None
        for answer, outlook in zip(answers, outlooks, strict=True):
            if measured and outlook.verdict == Verdict.SETTLE and answer is not answers[0]:
                outlook = look(answer, views)  # the lower end may be known by now
            for _ in range(3):
                if measured and outlook.verdict == Verdict.SETTLE:
                    self._settle(outlook.hope.lower or self.spectrum.top / 2)
                    answer.pace = Pace()  # the bounds so far rested on another lower end
                    outlook = look(answer, views)
                    while recurrence.audited and not self._clear(outlook) and (finer := next(audits, None)):
                        views, outlook = finer, look(answer, finer)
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
        beta = beta / watch.sigma ** bool(start.error)
        least = extrapolate_least(watch.sigma, size[0 if start.error else 1] * np.abs(beta) ** 2)
        lower = (self.spectrum.status == LowerEnd.CERTIFIED and self.spectrum.lower) or 0.0
        sigma, least = np.maximum(watch.sigma, lower), max(least, lower)  # no pole is needed below it
        return Review(slowest[0].pace, slowest[0].trace[-1].bound, sigma, least, projection.squared)

    def _observe(self, projection: Projection, watch: RitzWatch, complete: bool) -> None:
        spectrum = self.spectrum
        spectrum.measure()
        floor = spectrum.floor(projection)
        doubtful = np.any((floor < projection.sigma) & (projection.sigma < 1e-7 * spectrum.high))
        if doubtful and spectrum.lower is None and spectrum.small:
            self._settle(spectrum.top / 2)  # cheaper than chasing with poles what may be the null space
        watch.update(projection, floor, complete)
        if projection.defects is None:
            spectrum.check_top(float(projection.sigma[-1]))
        # Between two Ritz values lies a singular value; a single one may be on its way to the null space.
        below = intruders(spectrum, projection, watch)
        if below > 1 or (below and watch.settled):
            spectrum.contradict(float(watch.sigma[0]))

    @staticmethod
    def _ripe(answer: Answer, outlook: Outlook) -> bool:
        """Whether to pay for an audit: the estimate says stop, or can no longer be told from noise."""
        bound = outlook.hope.bound
        return outlook.verdict != Verdict.GO_ON or bound.main <= 0.02 * bound.blur or answer.pace.stalled

    @staticmethod
    def _clear(outlook: Outlook) -> bool:
        """Whether a finer audit could not change the picture."""
        bound = outlook.hope.bound
        sharp = max(bound.defects, bound.blur) < 0.1 * bound.total
        return outlook.decided or (outlook.verdict == Verdict.GO_ON and sharp)

    def _audits(self, recurrence: Recurrence, j: int, projection: Projection) -> Iterator[list[Projection]]:
        """Views that account for the defects, from the cheapest to the sharpest."""
        if (foreseen := recurrence.foresee(j, projection)) is not None:
            yield [foreseen]
        plain = recurrence.audit(j, projection)
        assert plain is not None
        yield [plain]
        if not projection.squared:
            weighted = recurrence.audit(j, projection, self._weight_for(recurrence, self._watches[j]))
            if weighted is not None:
                yield [plain, weighted]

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
        outlook: Outlook,
        recurrence: Recurrence,
        j: int,
        projection: Projection,
        final: bool,
    ) -> None:
        """Record the iterate if it is the best so far; close the answer if this recurrence is done."""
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
            answer.lower = claim.lower or self.spectrum.threshold * answer.target.truncated
            answer.lower_end = LowerEnd.NOT_NEEDED if claim.lower is None else self.spectrum.status
        ran_out = bool(recurrence.exhausted[j])
        if accepted:
            answer.reason = Reason.INVARIANT if ran_out or recurrence.broke_down[j] else Reason.TOLERANCE
        elif answer.closed:
            hope = outlook.hope.bound
            inherent = (hope.floor - hope.defects) / projection.drift
            answer.hopeless = not projection.squared and inherent > outlook.hope.goal
            more_would_help = (
                final
                and not ran_out
                and (hope.main > hope.floor or hope.floor < outlook.hope.goal or hope.total >= hope.norm)
            )
            answer.reason = Reason.MAX_STEPS if more_would_help else Reason.STAGNATED


def _with_iterate_of(likely: Bound, proven: Bound) -> Bound:
    """The likelier iterate, with a bound that follows from the proven one by the triangle inequality."""
    return replace(
        likely, main=proven.main + proven.norm + likely.norm, floor=proven.floor, blur=0, defects=0
    )
