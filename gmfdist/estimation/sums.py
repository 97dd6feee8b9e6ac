"""The loop of a trace: price the exact ways and the sampling, and take the cheapest. Collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmfdist.error.answer import Answer, relative
from gmfdist.errors import InputError
from gmfdist.estimation.dense import no_value
from gmfdist.estimation.exact import Exact, Offer, Sum
from gmfdist.estimation.forms import Forms
from gmfdist.estimation.goal import MOST_PROBES, Goal
from gmfdist.estimation.sampling import Sampler, SamplingPlan
from gmfdist.estimation.shortfall import of_a_sum
from gmfdist.functions import Function
from gmfdist.krylov.target import Target
from gmfdist.planning.loop import Planner
from gmfdist.reporting.advice import noise_note
from gmfdist.reporting.notes import counted_as_zero
from gmfdist.result import Check, Entry, Reason, Result
from gmfdist.workspace.columns import Column, Request, Rows, underflow
from gmfdist.workspace.evaluator import Evaluator

# These only tune speed. Prices are in seconds.
AT_ONCE = 0.015  # an exact way that costs no more is taken before any probe
_HEDGE = 0.03  # of the price of an exact way: sampling goes on until it has cost this, for a better forecast
_MOST_SECONDS = 120.0  # for an exact way, at the default limit on probes, unless they would cost more
_IN_VAIN = 2.0  # the least of that; and all, if the sum may be 0, which no relative tolerance suits
_UNIT_VECTOR = 0.7  # times the price of a probe: it has a larger share of the tolerance
UNIT_VECTORS = "unit vectors"


@dataclass(frozen=True, repr=False)
class SumEntry(Entry):
    probes: int = 0
    """The random vectors that it rests on."""


class Summation:
    """The best that is known of the sum of each target."""

    def __init__(self, planner: Planner, targets: Sequence[Target], request: Request, goal: Goal) -> None:
        self.planner, self.targets, self.goal, self._request = planner, targets, goal, request
        self.forms = Forms(planner, targets, request)
        self.best: dict[Target, tuple[Sum, int]] = {}  # and the probes behind it
        self._history: dict[Target, list[Check]] = {target: [] for target in targets}
        self._tried: set[tuple[str, Target]] = set()
        self._needed = 0.0  # probes, if they were too many

    def record(self, targets: Sequence[Target], sums: Sequence[Sum | None], probes: int) -> None:
        for target, found in zip(targets, sums, strict=True):
            if found and (target not in self.best or found.error < self.best[target][0].error):
                found = found._replace(error=found.error + self._underflow(target, found))
                self.best[target] = found, probes
                self._history[target].append(Check(probes, relative(found.error, abs(found.value))))

    def _underflow(self, target: Target, found: Sum) -> float:
        f = self._request.functions[list(self.targets).index(target)]
        return underflow(self.planner, f, abs(found.value)) * math.sqrt(self.planner.T.shape[1])

    def take(self, offer: Offer) -> None:
        with self.planner.T.stopwatch("counts"):
            self.record(offer.targets, offer.take(), 0)
        self._tried |= {(offer.name, target) for target in offer.targets}

    def of_zero(self) -> None:
        """If M is 0."""
        for target in self.targets:
            if target.singular:
                raise no_value(target, 0.0)
            self.best[target] = Sum(self.planner.T.shape[1] * target.at_null, 0.0), 0

    def _met(self, target: Target) -> bool:
        found = self.best.get(target)
        return found is not None and bool(found[0].error <= self.goal.allowed(abs(found[0].value)))

    def _final(self, target: Target) -> bool:
        """Whether the most accurate way has been taken."""
        last = "singular values" if self.planner.M.factor else "eigenvalues"
        return bool({(last, target), (UNIT_VECTORS, target)} & self._tried)

    def _cheapest(self, exact: Exact, sampler: Sampler, plan: SamplingPlan) -> tuple[Offer | None, float]:
        """Of the exact ways that are left, with what it would cost for all targets."""
        targets, n, forms = sampler.targets, self.planner.T.shape[1], self.forms
        most = max(_IN_VAIN, self.goal.most_probes * max(forms.price, _MOST_SECONDS / MOST_PROBES))
        seen = [self.best[target][0] for target in targets if target in self.best]
        if seen and not self.goal.atol and all(abs(each.value) <= each.error < math.inf for each in seen):
            most = _IN_VAIN
        found = list(exact.offers(targets, max(min(plan.price, most), AT_ONCE)))
        if n <= self.goal.most_probes and (sampler.looked or n == 1) and not sampler.out_of_steps:
            price = forms.opening + _UNIT_VECTOR * n * forms.price
            found.append(Offer(UNIT_VECTORS, price, targets, sampler.by_unit_vectors))
        offers = [
            (offer, offer.price * len(targets) / len(offer.targets))
            for offer in found
            if offer.price <= most and any((offer.name, each) not in self._tried for each in offer.targets)
        ]
        return min(offers, key=lambda pair: pair[1], default=(None, math.inf))

    def _afresh(self) -> Sampler:
        """Without all that rested on a lower end which a run has refuted."""
        self.best, self._tried, self.forms = {}, set(), Forms(self.planner, self.targets, self._request)
        return Sampler(self.forms, self.targets, self.goal)

    def _after_a_round(self, sampler: Sampler) -> None:
        planner, targets, probes = self.planner, sampler.targets, sampler.prober.drawn
        sums = planner.T.comm.once(lambda: list(map(sampler.sum, targets)))
        self.record(targets, sums, probes)
        if planner.progress is not None:
            planner.progress(probes, max(relative(each.error, abs(each.value)) for each in sums))

    def run(self) -> None:
        exact, sampler = Exact(self.planner, self.targets), Sampler(self.forms, self.targets, self.goal)
        while True:
            sampler = self._afresh() if self.forms.outdated else sampler
            sampler.keep([each for each in sampler.targets if not self._met(each) and not self._final(each)])
            if not sampler.targets:
                return
            plan = sampler.plan()
            (offer, price), hopeless = self._cheapest(exact, sampler, plan), sampler.hopeless(plan)
            cheaper = price <= plan.price and _HEDGE * price <= sampler.spent + self.forms.opening
            if offer and (hopeless or cheaper or price <= AT_ONCE):
                self.take(offer)
            elif hopeless:
                self._needed = min(plan.probes, self.planner.T.shape[1])
                return
            else:
                sampler.advance(plan, price / 2)
                if sampler.count:
                    self._after_a_round(sampler)

    def column(self, target: Target) -> Column:
        planner, ((value, error), probes) = self.planner, self.best[target]
        if not math.isfinite(abs(value)):
            raise InputError(
                f"the sum overflows for f = {target.name}: scale A down, or fold a factor into f"
            )
        by_runs = probes or (UNIT_VECTORS, target) in self._tried
        answer = (self.forms.answers.get(target) if by_runs else None) or Answer(target, 0, 0.0)
        converged = self._met(target) and not planner.spectrum.violation
        bounds = answer.steps, relative(error, abs(value)), error
        how = tuple(map(target.axis.pole, answer.poles)), answer.lower_end, tuple(self._history[target])
        entry = SumEntry(target.name, 0, converged, Reason.TOLERANCE, *bounds, *how, probes=probes)
        if not converged:
            failed = self.forms.failures.get(target)
            needed = 0.0 if self._final(target) or not probes else self._needed
            reason, message = of_a_sum(entry, planner.spectrum.violation, failed and failed.entry, needed)
            entry = replace(entry, reason=reason, message=message)
        allowed = float(self.goal.allowed(abs(value))) / planner.T.shape[1]
        note = planner.T.comm.once(counted_as_zero, replace(answer, bound=None), planner.spectrum, allowed)
        return Column(np.array([value]), entry, answer, planner, note or self.forms.notes.get(target, ""))


def sums(evaluator: Evaluator, functions: Sequence[Function], goal: Goal) -> Result:
    """Over the positive singular values, or the eigenvalues, as the one row of ``y``."""
    each = replace(goal, risk=goal.risk / len(functions))

    def method(planner: Planner, targets: Sequence[Target], request: Request) -> Rows:
        summation = Summation(planner, targets, request, each)
        (summation.run if planner.spectrum.top else summation.of_zero)()
        planner.note(noise_note(planner.spectrum, planner.T.explicit))
        return [[summation.column(target)] for target in targets]

    return evaluator.serve(
        Request(functions, (), np.empty(0), goal.tol, goal.atol, quadratic=True, method=method)
    )
