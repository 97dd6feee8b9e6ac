"""The one loop. It takes every action of a computation, and no action calls it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from gmfdist.display.progress import Progress
from gmfdist.errors import GmfdistError
from gmfdist.operators.operator import Operator
from gmfdist.options import Options
from gmfdist.planning.choices import Action, choose
from gmfdist.planning.choices.common import with_costs
from gmfdist.planning.needs import LowerEndNeed, Need, Run, SystemNeed, UpperEndNeed
from gmfdist.planning.state import Workspace
from gmfdist.spectrum.known import Spectrum

_ROUGHLY, _CLOSELY = 1.1, 1 + 1e-9  # σmax is enclosed at first; closely if a large rank tolerance hangs on it


class TooDear(GmfdistError):
    """Leaves the loop before an action that would have brought a run's ``price`` above its means."""

    def __init__(self, price: float) -> None:
        super().__init__(price)
        self.price = price


def _close(need: Need) -> None:
    if isinstance(need, Run):
        need.recurrence.close()
    elif isinstance(need, SystemNeed) and need.precise:
        need.precise.close()
    elif isinstance(need, LowerEndNeed) and need.shifts:
        need.shifts.close()


class Planner(Workspace):
    def __init__(
        self, M: Operator, options: Options, known: Spectrum, progress: Progress | None, cuts: bool
    ) -> None:
        """``cuts`` says that the rank tolerance is large enough to cut through the spectrum."""
        super().__init__(M, options, known, progress)
        self._reasons: dict[str, tuple[int, float]] = {}
        self._means, self._before = math.inf, 0.0
        if cuts or M.factor:  # Otherwise the survey has done that.
            self.meet(UpperEndNeed(_CLOSELY if cuts else _ROUGHLY))
        known = replace(self.spectrum, rounding=M.backward_error(self.spectrum.top))
        self.spectrum = known.with_interval(options.interval) if options.interval else known

    @contextmanager
    def within(self, means: float) -> Iterator[None]:
        """Raise ``TooDear`` sooner than spend more, in the model's seconds."""
        self._means, self._before = means, self.spent + self.spent_certifying
        try:
            yield
        finally:
            self._means = math.inf

    def meet(self, need: Need, until: Callable[[Action], bool] = lambda action: False) -> None:
        """Act until the need is met, or an action comes up that is only to be noted. Collective.

        A need stays on the agenda until nothing is left to do for it. Those that arise meanwhile go first.
        """
        agenda = [need]
        try:
            while agenda:
                need = agenda[-1]
                action = choose(need, self)
                if action is None:
                    _close(agenda.pop())
                elif until(action):
                    if action.reason not in self._reasons:
                        self.note(action.reason, 0, action.price, "Next, but not done here: ")
                    return
                else:
                    self._afford(action)
                    before = self.counts.copy()
                    with self.T.stopwatch(action.account):
                        arisen = action.take(self, need, *action.arguments)
                    made = self._charge(action, self.counts - before)
                    self.note(action.reason, made, action.price, "For the probe: " if need.of_probe else "")
                    need.taken.add(action.take)
                    agenda += [arisen] if arisen else []
        finally:
            for left in reversed(agenda):
                _close(left)

    def _afford(self, action: Action) -> None:
        price = self.spent + self.spent_certifying - self._before + action.price + action.commits
        if price > self._means:
            raise TooDear(price)

    def _charge(self, action: Action, made: Counter[str]) -> int:
        """Add up what the model says has been spent, and return the factorizations."""
        if action.account == "counts":
            self.spent_certifying += action.price
        else:
            solves = made["solves"] * self.solver.cost.solve if self.solver else 0.0
            self.spent += action.price + made["products"] * self.costs.product / 2 + solves
        return made["factorizations"]

    def note(self, reason: str, factorizations: int = 0, price: float = 0.0, prefix: str = "") -> None:
        """Add to the plan. What was done for the same reason is added up."""
        if reason:
            made, priced = self._reasons.get(prefix + reason, (0, 0.0))
            self._reasons[prefix + reason] = made + factorizations, priced + price

    def take_plan(self) -> tuple[str, ...]:
        """A sentence for each decision since the last time, with the factorizations that it led to."""
        reasons, self._reasons = self._reasons, {}
        return tuple(f"{with_costs(reason, *costs)}." for reason, costs in reasons.items())
