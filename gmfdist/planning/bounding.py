"""How much to learn of a Hermitian matrix's eigenvalues before a run, and in which way. Collective."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from gmfdist.options import Options
from gmfdist.planning.choices.common import CHEAP_SVD, GATHERED, HEDGE, with_costs
from gmfdist.planning.costs import Costs
from gmfdist.planning.frames import Placement, Wish
from gmfdist.planning.structure import describe, with_rough_fill, worth_analysing
from gmfdist.spectrum.eigenvalue_bounds import Survey

# These only tune speed. Prices are in seconds.
_ROUGHLY = 1.2  # times the range of the Ritz values, at first
_MOST_STEPS = {Wish.IF_CHEAP: 0, Wish.FAR_END: 600, Wish.NEEDED: 10_000, Wish.POINT: 100}
_FEW_STEPS = 100  # which cost less than finding the price of a count
_DEAREST = {"auto": 30.0, "always": math.inf, "never": 0.0}  # for something surer, if steps did not do
_MOST_COUNTS = 60  # of a bisection, which then has reached rounding


def roughly(survey: Survey) -> None:
    while not survey.exhausted and survey.steps < _MOST_STEPS[Wish.FAR_END]:
        survey.step()
        known = survey.known
        if known.high - known.low <= _ROUGHLY * (known.greatest - known.least):
            return


class Surveyor:
    """Takes Lanczos steps until they have cost a part of something surer, and then that."""

    def __init__(self, survey: Survey, options: Options, budget: int) -> None:
        self.survey, self.options = survey, options
        self.costs: Costs = describe(survey.M, budget, options.solver)
        self._counts, self._paid = 0, 0.0  # and the sum of their prices
        self._reasons: Counter[str] = Counter()

    def learn(self, placements: Sequence[Placement], may_factorize: bool = True) -> bool:
        """One move towards what they wish; False if none is worth making."""
        survey, wish = self.survey, max(placement.wish for placement in placements)
        if wish == Wish.NONE or survey.known.complete:
            return False
        limit = min(_MOST_STEPS[wish], self.options.max_steps or math.inf)
        more = not survey.exhausted and survey.steps < limit
        spent = self.costs.polynomial(survey.steps, 1, survey.steps)
        means = _DEAREST[self.options.certify] if wish == Wish.NEEDED and not more else spent / HEDGE
        allowed = may_factorize and self.options.certify != "never"
        if allowed and self.costs.svd <= max(means, CHEAP_SVD * (not more)):
            with survey.T.stopwatch("counts"):
                survey.complete()
            self._note("All eigenvalues were computed, to see where f must be known", dense=True)
            return True
        wild = next((placement for placement in placements if placement.tame_from is not None), None)
        worth_pricing = allowed and self.costs.factorizes and (survey.steps > _FEW_STEPS or not more)
        if wild and wish == Wish.NEEDED and worth_pricing and self._count(wild, means):
            return True
        if more:
            survey.step()
        return more

    def _note(self, reason: str, dense: bool, factorizations: int = 0) -> None:
        reason += ", with A whole on each rank" * (dense and self.costs.ranks > 1)
        self._reasons[reason] += factorizations

    def take_plan(self) -> list[str]:
        """A sentence for each kind of dear move since the last time."""
        reasons, self._reasons = self._reasons, Counter()
        return [with_costs(reason, made, 0.0) for reason, made in reasons.items()]

    def seek(self, sign: int, point: float) -> bool:
        """Whether Lanczos steps find an eigenvalue of sign · T below that point."""
        survey = self.survey
        while (known := survey.known.facing(sign)).low < point <= known.least:
            if survey.exhausted or survey.steps >= _MOST_STEPS[Wish.NEEDED]:
                break
            survey.step()
        return known.least < point

    def _count(self, wild: Placement, means: float) -> bool:
        """First where that would settle it, and if there are eigenvalues below that, by bisection."""
        if self.costs.rough_fill is None:
            self.costs = with_rough_fill(self.survey.M, self.costs)
            if worth_analysing(self.costs) and self.costs.may_gather:
                self._note(GATHERED.format(self.costs.operator), dense=False)
        prices = {
            way: price
            for way, price in self.costs.counts(0).items()
            if price.memory <= self.costs.free_memory
        }
        way = min(prices, key=prices.__getitem__, default=None)
        if way is None or self._paid + prices[way].seconds > means or self._counts >= _MOST_COUNTS:
            return False
        assert wild.tame_from is not None
        sign, known = wild.frame.sign, self.survey.known.facing(wild.frame.sign)
        point = min(wild.tame_from, (known.low + known.least) / 2 if self._counts else math.inf)
        with self.survey.T.stopwatch("counts"):
            told = self.survey.count(sign, point, way)
        self._note(
            "f grows fast beyond the spectrum, so eigenvalues were counted to find its end", way == "dense", 1
        )
        self._counts = self._counts + 1 if told else _MOST_COUNTS
        self._paid += prices[way].seconds
        return True
