"""Methods that narrow the bounds on the eigenvalues of an operator M, before a shift is chosen for it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum, auto
from typing import NamedTuple

from gmfdist.methods.sigma_max import MOST_FOR_COUNTS, MOST_STEPS
from gmfdist.operators.operator import Operator
from gmfdist.planning import fill
from gmfdist.planning.context import Context
from gmfdist.planning.costs import NEGLIGIBLE
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import WAIT, Forecast, Method, solve
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum import counts
from gmfdist.spectrum.dense import all_eigenvalues
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds
from gmfdist.spectrum.known import Spectrum


class Urgency(IntEnum):
    """How much it matters to know more of the spectrum before a run."""

    NONE = auto()
    IF_CHEAP = auto()
    """The spectrum may not keep to one side of the shift."""
    FAR_END = auto()
    """f grows fast or is singular at the other end of the spectrum."""
    NEEDED = auto()
    """f needs a gap where it has no value, or a near end at which it is not huge."""
    REFUSAL = auto()
    """f has no value at an eigenvalue, which the error message should name."""


class BoundsRequest(NamedTuple):
    """What more should be known."""

    urgency: Urgency
    floor: tuple[int, float] | None = None
    """A sign and a point, if no eigenvalue of M times that sign should lie below the point."""


# These only tune speed.
_ROUGHLY = 1.2  # At first the bounds may be this many times as far apart as the Ritz values.
_FEW_STEPS = 100  # So many Lanczos steps cost less than finding out what an inertia count would.
_MOST_STEPS = {Urgency.FAR_END: MOST_STEPS, Urgency.NEEDED: 10_000, Urgency.REFUSAL: _FEW_STEPS}
_MOST_COUNTS = 60  # After so many counts, a bisection has reached rounding.
_COUNT_AT = 1e-3  # A count is shifted so that its τ is this share of σmax, where it needs no check.


class Bounder:
    """Holds the bounds for one operator of any sign, and narrows them on request.

    Every method is collective.
    """

    def __init__(self, context: Context, M: Operator) -> None:
        """Take a few Lanczos steps after Gershgorin's discs, or compute all eigenvalues of a tiny M."""
        self.M, self.state = (
            M,
            OperatorState(context, M, Spectrum(M.T.shape, EigenvalueBounds(*M.discs()), 0.0)),
        )
        self.counts_made, self.counts_cost = 0, 0.0
        with (
            self.state.bounding("first look") as needed,
            context.phase("Lanczos steps to bound the eigenvalues"),
        ):
            if needed and self.state.is_tiny:
                self.known, needed = all_eigenvalues(self.known, M.shifted(0.0, 1)), False
            while needed:
                self.take_steps()
                needed = self.may_step(MOST_STEPS) and self._is_rough()

    @property
    def known(self) -> EigenvalueBounds:
        return self.state.spectrum.bounds

    @known.setter
    def known(self, bounds: EigenvalueBounds) -> None:
        self.state.spectrum = replace(self.state.spectrum, bounds=bounds)

    def _is_rough(self) -> bool:
        return self.known.high - self.known.low > _ROUGHLY * (self.known.greatest - self.known.least)

    def may_step(self, limit: float) -> bool:
        lanczos = self.state.lanczos
        return not lanczos.exhausted and not self.known.complete and lanczos.steps < limit

    def take_steps(self) -> None:
        with self.state.action("setup"):
            self.known = self.state.lanczos.narrow(self.known)

    def seek(self, sign: int, point: float) -> bool:
        """Return whether Lanczos steps find an eigenvalue of M times ``sign`` below the point."""
        while (known := self.known.facing(sign)).low < point <= known.least:
            if not self.may_step(_MOST_STEPS[Urgency.NEEDED]):
                break
            self.take_steps()
        return known.least < point

    def narrow(self, request_for: Callable[[], BoundsRequest], may_factorize: bool, key: object) -> None:
        """Narrow the bounds for as long as that is worth it.

        ``request_for`` is called whenever they change. ``key`` says what they are for, for a checkpoint.
        """
        with self.state.bounding("narrowed", key) as needed:
            if needed:
                self._narrow(request_for, may_factorize)
            else:
                request_for()

    def _narrow(self, request_for: Callable[[], BoundsRequest], may_factorize: bool) -> None:
        problem = _Narrowing(
            self, may_factorize and self.state.options.certify != "never", request_for(), self.known
        )

        def solved() -> bool:
            if problem.seen is not self.known:
                problem.seen, problem.request = self.known, request_for()
            return problem.request.urgency == Urgency.NONE or self.known.complete

        methods = _AllEigenvalues(problem), _Counts(problem), _LanczosSteps(problem)
        solve(methods, solved, self.state.context, purpose="to bound the eigenvalues")


@dataclass
class _Narrowing:
    bounder: Bounder
    may_factorize: bool
    request: BoundsRequest
    seen: EigenvalueBounds
    """The bounds for which that request was made."""

    @property
    def may_step(self) -> bool:
        limit = _MOST_STEPS.get(self.request.urgency, 0)
        return self.bounder.may_step(min(limit, self.bounder.state.options.max_steps or math.inf))

    @property
    def spent(self) -> float:
        state = self.bounder.state
        return state.costs.polynomial(state.lanczos.steps, 1, state.lanczos.steps)

    @property
    def allowance(self) -> float:
        """The seconds that a surer method than Lanczos may take."""
        if self.request.urgency == Urgency.NEEDED and not self.may_step:
            return math.inf if self.bounder.state.options.certify == "always" else MOST_FOR_COUNTS
        return self.spent / WAIT


class _BoundsMethod(Method):
    def __init__(self, problem: _Narrowing) -> None:
        self.problem, self.bounder, self.state = problem, problem.bounder, problem.bounder.state


class _LanczosSteps(_BoundsMethod):
    """Nothing tells how many more steps will do, so they are taken to need a few times those so far."""

    name = "Lanczos steps"

    def forecast(self) -> Forecast | None:
        spent = self.problem.spent
        return Forecast(spent / WAIT, spent) if self.problem.may_step else None

    def advance(self, rival: Forecast | None) -> None:
        self.bounder.take_steps()


class _AllEigenvalues(_BoundsMethod):
    name = "all eigenvalues"

    def forecast(self) -> Forecast | None:
        problem, cost = self.problem, self.state.costs.svd
        worth_it = cost < math.inf and cost <= max(problem.allowance, NEGLIGIBLE * (not problem.may_step))
        return Forecast(cost, indivisible=cost) if problem.may_factorize and worth_it else None

    def advance(self, rival: Forecast | None) -> None:
        state = self.state
        with state.action("counts", event("all eigenvalues", whole=state.comm.size > 1), factorizes=True):
            # An operator of its own, so that the dense matrix does not outlive this call.
            self.bounder.known = all_eigenvalues(self.bounder.known, self.bounder.M.shifted(0.0, 1))


class _Counts(_BoundsMethod):
    """An inertia count where it would settle the request; and if eigenvalues lie below that, bisection."""

    name = "inertia counts"

    def forecast(self) -> Forecast | None:
        problem, bounder, costs = self.problem, self.bounder, self.state.costs
        due = self.state.lanczos.steps > _FEW_STEPS or not problem.may_step
        wanted = problem.request.urgency == Urgency.NEEDED and problem.request.floor is not None
        if (
            not (due and wanted and problem.may_factorize and costs.factorizes)
            or bounder.counts_made >= _MOST_COUNTS
        ):
            return None
        if fill.can_learn_more(costs, in_doubt=False):
            return Forecast(0.0, tentative=True)
        found = costs.cheapest_count()
        if found is None or bounder.counts_cost + found[1] > problem.allowance:
            return None
        return Forecast(found[1], indivisible=found[1])

    def refine(self) -> None:
        fill.learn(self.state)

    def advance(self, rival: Forecast | None) -> None:
        bounder, floor, found = self.bounder, self.problem.request.floor, self.state.costs.cheapest_count()
        assert floor is not None and found is not None
        (sign, point), (way, cost), known = floor, found, bounder.known.facing(floor[0])
        point = min(point, (known.low + known.least) / 2 if bounder.counts_made else math.inf)
        reason = event("counted to the end", whole=way == "dense" and self.state.comm.size > 1)
        with self.state.action("counts", reason, factorizes=True):
            told = self._count(sign, point, way)
        bounder.counts_made = bounder.counts_made + 1 if told else _MOST_COUNTS
        bounder.counts_cost += cost

    def _count(self, sign: int, point: float, way: counts.Way) -> bool:
        """Learn whether M times ``sign`` has an eigenvalue below the point. Return False if that failed."""
        bounder, M, known = self.bounder, self.bounder.M, self.bounder.known.facing(sign)
        high = math.sqrt(2 * (known.high - known.low))
        tau, spectrum = _COUNT_AT * high, Spectrum.within(M.T.shape, high, high, 0.0)
        origin, proved = point - tau**2, counts.proved(tau, spectrum) ** 2
        above = counts.above(M.shifted(sign * origin, sign), spectrum, tau, way)
        if above == M.order:
            bounder.known = replace(known, low=max(known.low, origin + proved - known.error)).facing(sign)
        elif above is not None:
            bounder.known = bounder.known.with_eigenvalue_below(sign, point + tau**2 - proved + known.error)
        return above is not None
