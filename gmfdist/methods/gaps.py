"""Methods that show a gap: an interval around a pole of f in which M has no eigenvalue.

Without one, f is unbounded where eigenvalues may lie, and so is the error bound.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gmfdist.methods.sigma_max import MOST_FOR_COUNTS, MOST_STEPS
from gmfdist.planning import fill
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import WAIT, Forecast, Method, solve
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum import counts
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds
from gmfdist.spectrum.guarantees import ORTHOGONAL_ERROR, SAFETY

# These only tune speed and convergence.
_MOST_LANCZOS = 10_000  # So many steps may be taken for a pole that lies among the Ritz values.
_FIRST_RADIUS = 0.25  # The first interval reaches this share of the mean spacing of the eigenvalues,
_NARROWER = 4.0  # the next is this many times narrower, and each later factor is twice the last.
_NARROWEST = 10  # The last reaches this many times the error of a count that refinement has confirmed.
_USUAL_COUNTS = 4  # A gap takes about so many inertia counts.


@dataclass
class GapRequest:
    """A request for a gap around an eigenvalue ``point`` of M, which its methods share."""

    state: OperatorState
    point: float
    gap: tuple[float, float] | None = None
    occupied: float | None = None
    """A distance within which an eigenvalue lies, if that is too near for any method to find a gap."""

    @property
    def allowance(self) -> float:
        """The seconds that factorizations may take."""
        return {"auto": MOST_FOR_COUNTS, "always": math.inf, "never": 0.0}[self.state.options.certify]


class _GapMethod(Method):
    def __init__(self, request: GapRequest) -> None:
        self.request, self.state = request, request.state


class _LanczosNearThePole(_GapMethod):
    """Nothing tells how many more steps will do, so they are taken to need as many as those so far."""

    name = "Lanczos steps"
    _among = True

    def forecast(self) -> Forecast | None:
        state, steps = self.state, self.state.lanczos.steps
        most = min(_MOST_LANCZOS if self._among else MOST_STEPS, state.options.max_steps or math.inf)
        spent = state.costs.polynomial(steps, 1, steps)
        return None if state.lanczos.exhausted or steps >= most else Forecast(spent / WAIT, spent)

    def advance(self, rival: Forecast | None) -> None:
        request = self.request
        with self.state.action("setup"):
            known = self.state.lanczos.narrow(EigenvalueBounds())
        request.gap = known.gap_around(request.point, request.point)
        self._among = bool(known.seen[0] < request.point < known.seen[-1])

    def close(self) -> None:
        self.state.lanczos.close()


class _AllValues(_GapMethod):
    name = "all singular values"

    def forecast(self) -> Forecast | None:
        cost = self.state.costs.svd
        return Forecast(cost, indivisible=cost) if cost < self.request.allowance else None

    def advance(self, rival: Forecast | None) -> None:
        state, request, spectrum = self.state, self.request, self.state.spectrum
        whole = state.comm.size > 1 and not state.M.factor
        reason = event("all values", why="gap", noun=spectrum.axis.noun, whole=whole)
        with state.action("counts", reason, state.costs.svd, factorizes=True):
            distance = float(np.abs(state.all_values.values**2 - request.point).min())
        error = (ORTHOGONAL_ERROR + state.all_values.drift + spectrum.rounding) * spectrum.high
        error *= 2 * math.sqrt(request.point) if state.M.factor else spectrum.high
        if distance <= 2 * error:
            request.occupied = distance + error
        else:
            request.gap = request.point - distance / 2, request.point + distance / 2


class _CountsBesideThePole(_GapMethod):
    """Each ``advance`` counts the eigenvalues above both ends of an interval, which is then narrowed."""

    name = "inertia counts"

    def __init__(self, request: GapRequest) -> None:
        super().__init__(request)
        spectrum = request.state.spectrum
        self._narrowest = _NARROWEST * counts.checked_error(math.sqrt(request.point), spectrum)
        self._radius = _FIRST_RADIUS * min(spectrum.high**2 / request.state.M.order, request.point)
        self._narrower, self._spent = _NARROWER, 0.0

    def forecast(self) -> Forecast | None:
        costs, request = self.state.costs, self.request
        if not (costs.factorizes and request.allowance and self._radius >= self._narrowest):
            return None
        if request.point < 2 * SAFETY * counts.count_error(self.state.spectrum):
            return None
        found = costs.cheapest_count()
        if fill.can_learn_more(costs, not costs.fill_is_close):
            return Forecast(_USUAL_COUNTS * fill.cost_of_learning(costs), tentative=True)
        if found is None or self._spent + 2 * found[1] > max(request.allowance, _USUAL_COUNTS * self._spent):
            return None
        return Forecast(_USUAL_COUNTS * found[1], indivisible=2 * found[1])

    def refine(self) -> None:
        fill.learn(self.state)

    def advance(self, rival: Forecast | None) -> None:
        state, request, radius, spectrum = self.state, self.request, self._radius, self.state.spectrum
        found = state.costs.cheapest_count()
        assert found is not None
        way, ends = found[0], (request.point - radius, request.point + radius)
        count, error = counts.above, counts.count_error(spectrum)
        if radius < 2 * error:
            count, error = counts.checked_above, counts.checked_error(math.sqrt(ends[1]), spectrum)
        reason = event("gap counted", noun=spectrum.axis.noun, way=way, M=state.M.name)
        with state.action("counts", reason, 2 * found[1], factorizes=True):
            below, above = (count(state.M, spectrum, math.sqrt(end), way) for end in ends)
        self._spent += 2 * found[1]
        narrowest = radius <= self._narrowest
        self._radius = 0.0 if narrowest else max(radius / self._narrower, self._narrowest)
        self._narrower *= 2
        if below is None or above is None:
            return
        if below == above:
            request.gap = ends[0] + error, ends[1] - error
        elif narrowest:
            request.occupied = radius + error


def find_gap(state: OperatorState, point: float, may_factorize: bool) -> GapRequest:
    """Seek a gap around this point of M's axis, and return the outcome. Collective."""
    request = GapRequest(
        state, point, next((gap for gap in state.spectrum.gaps if gap[0] < point < gap[1]), None)
    )
    methods = [
        _LanczosNearThePole(request),
        *[_AllValues(request), _CountsBesideThePole(request)] * may_factorize,
    ]
    solve(methods, lambda: request.gap is not None or request.occupied is not None, state.context)
    return request
