"""Methods that find a lower end: a bound below which no positive singular value lies.

Three of them prove it: all singular values, a positive vector, and inertia counts. A probe only makes it very
likely, so that is the last resort. ``--certify`` sets how much the proofs may cost.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gmfdist.methods import sigma_max
from gmfdist.methods.probe import run_probe
from gmfdist.methods.rank_search import RankSearch, SearchMove
from gmfdist.parallel.floating import TINY
from gmfdist.planning import fill
from gmfdist.planning.costs import NEGLIGIBLE
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import LAST_RESORT, Forecast, Method, solve
from gmfdist.planning.state import OperatorState
from gmfdist.result import LowerEnd
from gmfdist.spectrum import dense, positive
from gmfdist.spectrum.counts import Descent
from gmfdist.spectrum.guarantees import PROBE_MISS
from gmfdist.spectrum.known import Estimate, Spectrum

# These only tune speed.
_LEAST_ALLOWANCE = 3.0  # Certifying may always take so many seconds,
_ALLOWANCE = 3  # or so many times the rest of the work.
_PROBE_FRACTION = 0.8  # A probe aims at this share of the least Ritz value. A larger one takes more steps.
_ROUGH_MISS, _ROUGH_FRACTION = 1e-2, 0.7  # A probe that only places poles takes this risk, and aims at this,
_FOR_A_PROBE = 1.02  # after σmax has been enclosed within this ratio.
_NEARLY = 0.9  # This share of the lower end that is wanted is accepted. If it does not do, a count follows.
_VECTOR_ACCURACY = 1e-4  # The solves for a positive vector get this. Its ratios are measured afterwards.


@dataclass
class LowerEndRequest:
    """A request for a lower end, which its methods share."""

    state: OperatorState
    wanted: float
    """The lower end with which the stopping test would pass."""
    why: str = "bound"
    """A key of ``reporting.plan.NEEDS``."""
    in_vain: bool = False
    """Whether a lower end would only improve a bound that misses the tolerance."""
    least_vector: np.ndarray | None = None
    """The Ritz vector of the least Ritz value, if it may lead to a positive vector."""
    met: bool = False
    """Whether the lower end has been found, or no other method could do better."""

    @property
    def known(self) -> Spectrum:
        """The spectrum without a lower end that the user gave. If that is not enough, the rank is wanted."""
        spectrum = self.state.spectrum
        return spectrum.without_lower() if spectrum.status == LowerEnd.GIVEN else spectrum

    def allowance(self) -> float:
        """Return the seconds that are left to spend on proofs."""
        state = self.state
        auto = max(_LEAST_ALLOWANCE, _ALLOWANCE * state.spent) - state.spent_certifying
        return {"auto": auto, "always": math.inf, "never": 0.0}[state.options.certify]

    def meet(self, spectrum: Spectrum) -> None:
        """Record the outcome, and end the search."""
        self.state.spectrum, self.met = spectrum, True


class _LowerEndMethod(Method):
    def __init__(self, request: LowerEndRequest) -> None:
        self.request, self.state = request, request.state


class AllValues(_LowerEndMethod):
    """A dense method settles both ends and the rank. So no other forecast is below ``NEGLIGIBLE``."""

    name = "all singular values"

    def forecast(self) -> Forecast | None:
        cost = self.state.costs.svd
        return Forecast(cost, indivisible=cost) if cost < self.request.allowance() else None

    def advance(self, rival: Forecast | None) -> None:
        state = self.state
        whole = state.comm.size > 1 and not state.M.factor
        reason = event("all values", why=self.request.why, noun=state.spectrum.axis.noun, whole=whole)
        with state.action("counts", reason, state.costs.svd, factorizes=True):
            self.request.meet(dense.certify(self.request.known, state.all_values))


class PositiveVector(_LowerEndMethod):
    """For a matrix like a Laplacian, a few solves with a pole that is set up cost far less than a count."""

    name = "positive vectors"
    _tried = False

    def forecast(self) -> Forecast | None:
        state = self.state
        allowed = state.costs.z_matrix and state.options.certify != "never" and state.spectrum.rank is None
        return Forecast(NEGLIGIBLE) if allowed and state.real_poles() and not self._tried else None

    def advance(self, rival: Forecast | None) -> None:
        state, request, spectrum, self._tried = self.state, self.request, self.request.known, True
        assert state.shifts is not None
        solve = partial(state.shifts.solve, state.real_poles()[-1], accuracy=_VECTOR_ACCURACY)
        with state.action("counts", event("positive vector", why=request.why)):
            lower = positive.lower_end(state.M, spectrum, solve, request.wanted, request.least_vector)
        if lower >= max(_NEARLY * request.wanted, spectrum.rank_tol * spectrum.high, TINY):
            known = spectrum.with_final_lower(lower, LowerEnd.CERTIFIED, full_rank=True)
            request.meet(replace(known, ceiling=spectrum.ceiling, rank=state.M.order))


class InertiaCounts(_LowerEndMethod):
    """Each ``advance`` makes one move of a ``RankSearch``."""

    name = "inertia counts"

    def __init__(self, request: LowerEndRequest) -> None:
        super().__init__(request)
        self._search = RankSearch(request.state, request.why, request.allowance)
        self._descent: Descent | None = None

    def _next_move(self) -> SearchMove | None:
        request = self.request
        return self._search.next_move(self._descent or self._search.first(request.known, request.wanted))

    def forecast(self) -> Forecast | None:
        """A move is seldom the last, so its cost is doubled."""
        costs = self.state.costs
        tentative = fill.can_learn_more(costs, not costs.fill_is_close)
        cost = fill.cost_of_learning(costs) if tentative else 0.0
        if not costs.factorizes or cost >= self.request.allowance():
            return None
        if not tentative:
            if (move := self._next_move()) is None:
                return None
            cost = move.work.seconds
        return Forecast(max(2 * cost, NEGLIGIBLE), indivisible=cost, tentative=tentative)

    def refine(self) -> None:
        fill.learn(self.state)

    def advance(self, rival: Forecast | None) -> None:
        move = self._next_move()
        assert move is not None
        self._descent = self._search.make(move)
        if certified := self._descent.certified:
            self.request.meet(certified)

    def close(self) -> None:
        self._search.close()


class Probing(_LowerEndMethod):
    """The last resort: keep the lower end that is known, or else assume the one that a probe suggests."""

    name = "probes"

    def forecast(self) -> Forecast | None:
        too_late = self.request.known.lower is None and self.request.in_vain and self.state.impatient
        # If the time limit has ruled out a proof that the user insists on, no assumption may replace it.
        forbidden = self.state.options.certify == "always" and self.state.context.budget.limited
        return None if too_late or forbidden else LAST_RESORT

    def advance(self, rival: Forecast | None) -> None:
        state, request = self.state, self.request
        if request.known.lower is not None:
            request.meet(replace(state.spectrum, ceiling=0))
            return
        with state.action("counts", event("probed", why=request.why)):
            state.spectrum = request.known
        probe = run_probe(state, PROBE_MISS, _PROBE_FRACTION, request.wanted)
        if not probe.shown:
            state.context.between_steps()  # Nothing is assumed from a probe that was stopped.
        request.meet(probe.assume(state.spectrum))


METHODS = AllValues, PositiveVector, InertiaCounts, Probing


def find_lower_end(request: LowerEndRequest) -> None:
    """Put the best affordable lower end into the spectrum of the request's state. Collective."""
    methods = [method(request) for method in METHODS]
    solve(methods, lambda: request.met, request.state.context, purpose="to bound σmin")


def find_close_lower_end(state: OperatorState) -> None:
    """Seek a lower end near σmin before any run has shown where that is. Collective.

    A lower end that the user has given stays as it is, unless it is proven.
    """
    if (given := state.spectrum).status == LowerEnd.GIVEN and given.lower:
        request = LowerEndRequest(state, given.lower)
        proofs = [method(request) for method in METHODS if method is not Probing]
        solve(proofs, lambda: request.met, state.context, purpose="to bound σmin")
        if (state.spectrum.lower or 0) < _NEARLY * given.lower:
            state.spectrum = given
        return
    vectors, state.vectors = state.vectors, 1
    try:
        cheap = state.costs.svd <= NEGLIGIBLE and state.options.certify != "never"
        least = state.spectrum.top if cheap else run_probe(state, _ROUGH_MISS, _ROUGH_FRACTION).least
        state.context.between_steps()  # A probe that was stopped is of no use.
        find_lower_end(LowerEndRequest(state, _NEARLY * least))
    finally:
        state.vectors = vectors


def estimate(state: OperatorState) -> None:
    """Put a rough σmin into the spectrum, to place the user's poles by. Collective."""
    if state.costs.svd <= NEGLIGIBLE:
        with state.action("counts", event("all values for poles"), state.costs.svd, factorizes=True):
            state.spectrum = replace(
                state.spectrum, estimate=dense.estimate(state.spectrum, state.all_values)
            )
        return
    sigma_max.enclose(state, _FOR_A_PROBE)
    state.note("probed for poles")
    probe = run_probe(state, _ROUGH_MISS, _ROUGH_FRACTION)
    state.close_solver()
    state.context.between_steps()  # A probe that was stopped is of no use.
    state.spectrum = replace(state.spectrum, estimate=Estimate(probe.least, probe.singular))
