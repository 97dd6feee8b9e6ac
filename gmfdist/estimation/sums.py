"""Traces: sampling and the exact methods compete for the sum of each target.

Everything here is collective.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cached_property

import numpy as np

from gmfdist.error.answer import Answer, relative
from gmfdist.errors import InputError
from gmfdist.estimation.dense import DenseSpectrum, no_value
from gmfdist.estimation.exact import Offer, Shapes, Sum, dense_offer
from gmfdist.estimation.forms import Forms
from gmfdist.estimation.goal import AT_ONCE, MOST_PROBES, Goal
from gmfdist.estimation.sampling import Sampler, SamplingPlan
from gmfdist.estimation.shortfall import of_a_sum
from gmfdist.functions import Function
from gmfdist.krylov.target import Target
from gmfdist.parallel.records import Record
from gmfdist.planning import fill
from gmfdist.planning.checkpoint import Piece
from gmfdist.planning.costs import MOST_FOR_EXACTNESS, PATIENCE
from gmfdist.planning.scheduler import LAST_RESORT, Forecast, Method, solve
from gmfdist.planning.state import OperatorState
from gmfdist.reporting.notes import counted_as_zero
from gmfdist.result import Check, Entry, Reason, Result
from gmfdist.workspace.columns import Column, Request, Rows, note_noise, underflow
from gmfdist.workspace.workspace import Workspace

UNIT_VECTORS = "unit vectors"


@dataclass(frozen=True, repr=False)
class SumEntry(Entry):
    """The entry of a ``Result`` for one trace."""

    probes: int = 0
    """The number of random vectors that the sum rests on."""


class Summation:
    """The best that is known of the sum of each target."""

    def __init__(self, state: OperatorState, targets: Sequence[Target], request: Request, goal: Goal) -> None:
        self.state, self.targets, self.goal, self._request = state, targets, goal, request
        self.forms = Forms(state, targets, request)
        self.best: dict[Target, tuple[Sum, int]] = {}  # Each sum comes with the number of probes behind it.
        self._history: dict[Target, list[Check]] = {target: [] for target in targets}
        self._tried: set[tuple[str, Target]] = set()
        self.needed = 0.0
        """The probes that sampling would need, if it was given up for that."""
        self._piece = Piece(state.context.checkpoint)

    @cached_property
    def sampler(self) -> Sampler:
        """The sampler, whose targets are those that are not done yet."""
        return Sampler(self.forms, self.targets, self.goal, self._commit)

    def _saved(self, finished: bool = False) -> Record:
        return {
            "best": [
                (*self.best[each][0], self.best[each][1]) if each in self.best else None
                for each in self.targets
            ],
            "history": [tuple(self._history[target]) for target in self.targets],
            "tried": [sorted(name for name, of in self._tried if of is target) for target in self.targets],
            "needed": self.needed,
            "forms": self.forms.saved(),
            "sampler": None if finished else self.sampler.saved(),
        }

    def _restore(self, saved: Record) -> None:
        each = zip(self.targets, saved["best"], saved["history"], saved["tried"], strict=True)
        for target, best, history, tried in each:
            self.best |= {target: (Sum(*best[:2]), best[2])} if best else {}
            self._history[target] = list(history)
            self._tried |= {(name, target) for name in tried}
        self.needed = saved["needed"]
        self.forms.restore(saved["forms"])
        if saved["sampler"]:
            self.sampler.restore(saved["sampler"])

    def _commit(self) -> None:
        self._piece.commit(self._saved)

    def resumably(self, work: Callable[[], None], *key: object) -> None:
        """Restore the sums from the checkpoint if it has them, and call ``work`` unless they are finished."""
        goal = [f"{each:.3g}" if isinstance(each, float) else each for each in astuple(self.goal)]
        with self.state.piece(lambda: [key, goal], self.targets) as self._piece:
            if saved := self._piece.saved:
                self._restore(saved)
            if not saved or saved["sampler"]:
                work()
                self._piece.keep(lambda: self._saved(finished=not self.state.context.budget.limited))

    def record(self, targets: Sequence[Target], sums: Sequence[Sum | None], probes: int) -> None:
        """Keep each sum that has less error than its target's best so far."""
        for target, found in zip(targets, sums, strict=True):
            if found and (target not in self.best or found.error < self.best[target][0].error):
                found = found._replace(error=found.error + self._underflow(target, found))
                self.best[target] = found, probes
                self._history[target].append(Check(probes, relative(found.error, abs(found.value))))

    def _underflow(self, target: Target, found: Sum) -> float:
        f = self._request.functions[list(self.targets).index(target)]
        return underflow(self.state, f, abs(found.value)) * math.sqrt(self.state.T.shape[1])

    def take(self, offer: Offer) -> None:
        """Compute the offer's sums, record them, and mark the offer as tried."""
        with self.state.T.stopwatch("counts"):
            self.record(offer.targets, offer.take(), 0)
        self._tried |= {(offer.name, target) for target in offer.targets}

    def of_zero(self) -> None:
        """Record the sums for an M that is 0."""
        for target in self.targets:
            if target.singular:
                raise no_value(target, 0.0)
            self.best[target] = Sum(self.state.T.shape[1] * target.at_null, 0.0), 0

    def _met(self, target: Target) -> bool:
        found = self.best.get(target)
        return found is not None and bool(found[0].error <= self.goal.allowed(abs(found[0].value)))

    def _final(self, target: Target) -> bool:
        """Return whether the most accurate method has been tried for the target."""
        last = "singular values" if self.state.M.factor else "eigenvalues"
        return bool({(last, target), (UNIT_VECTORS, target)} & self._tried)

    def untried(self, offer: Offer) -> bool:
        """Return whether the offer is new for any of its targets."""
        return any((offer.name, target) not in self._tried for target in offer.targets)

    @property
    def most_for_exactness(self) -> float:
        """The seconds that an exact method may take. They grow with the limit on probes."""
        seen = [self.best[target][0] for target in self.sampler.targets if target in self.best]
        if seen and not self.goal.atol and all(abs(each.value) <= each.error < math.inf for each in seen):
            return PATIENCE  # No relative tolerance suits a sum that may be 0.
        return max(PATIENCE, self.goal.most_probes * max(self.forms.cost, MOST_FOR_EXACTNESS / MOST_PROBES))

    def _nothing_is_left(self) -> bool:
        """Drop the targets that are done, and return whether none is left.

        If a run has refuted the lower end that earlier ones rest on, all the work begins again.
        """
        if self.forms.outdated:
            self.best, self._tried, self.forms = {}, set(), Forms(self.state, self.targets, self._request)
            del self.sampler
        self.sampler.keep(
            [each for each in self.sampler.targets if not self._met(each) and not self._final(each)]
        )
        self._commit()
        return not self.sampler.targets

    def by_unit_vectors(self) -> Offer:
        """Return the offer to add up the quadratic forms of all unit vectors."""
        cost = self.forms.opening + self.state.M.order * self.forms.cost
        return Offer(UNIT_VECTORS, cost, self.sampler.targets, self.sampler.by_unit_vectors)

    def run(self) -> None:
        """Improve the sums until they meet the goal, or no method is left."""
        factors = _Factorizations(self)
        methods = [_WholeSpectrum(self), factors, _AllUnitVectors(self), _Sampling(self, factors)]
        solve(methods, self._nothing_is_left, self.state.context)
        self._nothing_is_left()  # The round that the time limit stopped may have refuted the lower end.

    def column(self, target: Target) -> Column:
        """Return the target's best sum as a column of one entry, with the reason if it missed the goal."""
        state, ((value, error), probes) = self.state, self.best.get(target, (Sum(0.0, math.inf), 0))
        if not math.isfinite(abs(value)):
            raise InputError(
                f"the sum overflows for f = {target.name}: scale A down, or fold a factor into f"
            )
        by_runs = probes or (UNIT_VECTORS, target) in self._tried
        answer = (self.forms.answers.get(target) if by_runs else None) or Answer(target, 0, 0.0)
        converged = self._met(target) and not state.spectrum.violation
        bounds = answer.steps, relative(error, abs(value)), error
        how = tuple(map(target.axis.pole, answer.poles)), answer.lower_end, tuple(self._history[target])
        entry = SumEntry(target.name, 0, converged, Reason.TOLERANCE, *bounds, *how, probes=probes)
        if not converged:
            failed = self.forms.failures.get(target)
            needed = 0.0 if self._final(target) or not probes else self.needed
            reason, message = of_a_sum(entry, state.spectrum.violation, failed, needed)
            entry = replace(entry, reason=reason, message=message)
        allowed = float(self.goal.allowed(abs(value))) / state.T.shape[1]
        note = state.T.comm.once(counted_as_zero, replace(answer, bound=None), state.spectrum, allowed)
        return Column(np.array([value]), entry, answer, state, note or self.forms.notes.get(target, ""))


class _ExactMethod(Method):
    """A method without sampling, which takes the cheapest of its offers that is new and affordable."""

    def __init__(self, summation: Summation) -> None:
        self.summation = summation

    @abstractmethod
    def _offers(self, targets: Sequence[Target]) -> Iterable[Offer | None]:
        """Return the ways to the sums of some of these targets."""

    def _best(self) -> Offer | None:
        return self._cheapest(self.summation.sampler.targets)

    def _cheapest(self, targets: Sequence[Target]) -> Offer | None:
        summation, most = self.summation, self.summation.most_for_exactness
        offers = filter(None, self._offers(targets))
        usable = (offer for offer in offers if offer.cost <= most and summation.untried(offer))
        return min(usable, key=lambda offer: offer.cost / len(offer.targets), default=None)

    def forecast(self) -> Forecast | None:
        if (offer := self._best()) is None:
            return None
        for_all = offer.cost * len(self.summation.sampler.targets) / len(offer.targets)
        return Forecast(for_all, indivisible=offer.cost, tentative=offer.tentative)

    def refine(self) -> None:
        fill.learn(self.summation.state)

    def advance(self, rival: Forecast | None) -> None:
        offer = self._best()
        assert offer is not None
        self.summation.take(offer)


class _WholeSpectrum(_ExactMethod):
    name = "dense methods"

    def __init__(self, summation: Summation) -> None:
        super().__init__(summation)
        self._dense = DenseSpectrum(summation.state)

    def _offers(self, targets: Sequence[Target]) -> Iterable[Offer | None]:
        return [dense_offer(self._dense, way, targets) for way in self._dense.costs()]


class _Factorizations(_ExactMethod):
    name = "factorizations"

    def __init__(self, summation: Summation) -> None:
        super().__init__(summation)
        self._shapes = Shapes(summation.state, summation.targets)
        self._allowed = bool(DenseSpectrum(summation.state).costs())

    def _offers(self, targets: Sequence[Target]) -> Iterable[Offer | None]:
        return [self._shapes.offer(target, self._allowed) for target in targets]

    def count(self) -> Offer | None:
        """Return the cheapest offer for a step function that is new and affordable."""
        return self._cheapest(list(filter(self._shapes.is_step, self.summation.sampler.targets)))

    def _best(self) -> Offer | None:
        return self.count() or super()._best()


class _AllUnitVectors(_ExactMethod):
    name = UNIT_VECTORS

    def _offers(self, targets: Sequence[Target]) -> Iterable[Offer | None]:
        summation, sampler, n = self.summation, self.summation.sampler, self.summation.state.M.order
        possible = n <= summation.goal.most_probes and (sampler.looked or n == 1) and not sampler.out_of_steps
        return [summation.by_unit_vectors()] * possible


class _Sampling(Method):
    """Sampling as a method, in which each ``advance`` is one round of the sampler.

    While a step function can be counted exactly, it is only the last resort, however cheap it would be.
    """

    name = "random probes"

    def __init__(self, summation: Summation, factors: _Factorizations) -> None:
        self.summation, self._factors, self.under_way = summation, factors, bool(summation.sampler.count)
        self._plan = SamplingPlan(math.inf, math.inf)

    def forecast(self) -> Forecast | None:
        summation, sampler = self.summation, self.summation.sampler
        plan = self._plan = sampler.plan()
        if sampler.hopeless(plan):
            summation.needed = min(plan.probes, summation.state.M.order)
            return None
        if self._factors.count():
            return LAST_RESORT
        spent = AT_ONCE + sampler.spent + summation.forms.opening if sampler.looked else None
        return Forecast(max(plan.cost, AT_ONCE), spent)

    def advance(self, rival: Forecast | None) -> None:
        """Take one round, and give up any run that would cost over half as much as the rival method."""
        self.summation.sampler.advance(
            self._plan, rival.remaining / 2 if rival and not rival.tentative else math.inf
        )
        self.stop()

    def stop(self) -> None:
        """Record the intervals that the probes so far give."""
        summation, state, sampler = self.summation, self.summation.state, self.summation.sampler
        if sampler.count:
            targets, probes = sampler.targets, sampler.prober.drawn
            sums = state.comm.once(lambda: list(map(sampler.sum, targets)))
            summation.record(targets, sums, probes)
            if state.context.progress is not None:
                state.context.progress(probes, max(relative(each.error, abs(each.value)) for each in sums))


def sums(workspace: Workspace, functions: Sequence[Function], goal: Goal) -> Result:
    """Return each function's sum, as the one row of ``y``.

    The sum is over the positive singular values, or with the option ``eigen`` over the eigenvalues.
    """
    each = replace(goal, risk=goal.risk / len(functions))

    def method(state: OperatorState, targets: Sequence[Target], request: Request) -> Rows:
        summation = Summation(state, targets, request, each)
        if state.spectrum.top:
            summation.resumably(summation.run, "trace")
        else:
            summation.of_zero()
        note_noise(state)
        return [[summation.column(target)] for target in targets]

    return workspace.serve(
        Request(functions, (), np.empty(0), goal.tol, goal.atol, quadratic=True, method=method)
    )
