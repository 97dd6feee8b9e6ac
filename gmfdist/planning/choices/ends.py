"""How to learn the ends of the spectrum, and at what price."""

from __future__ import annotations

import math
from dataclasses import replace

from gmfdist.planning.actions import ends
from gmfdist.planning.choices.common import CHEAP_SVD, Action, choose, pricing, where
from gmfdist.planning.costs import Price
from gmfdist.planning.grouping import group
from gmfdist.planning.needs import LowerEndNeed, UpperEndNeed
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import PlanningState
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT
from gmfdist.spectrum.counts import Descent, Way
from gmfdist.spectrum.guarantees import GRAM_SEES

# These only tune speed. Prices are in seconds.
_LEAST_ALLOWANCE, _ALLOWANCE = 3.0, 3  # certifying may cost this much, or so many times the rest of the run
_DEAREST_BISECTION, _BISECTION = 30.0, 10  # of the enclosure of σmax: its price, and its factorizations
_BLIND_REACH = 1e-4  # of σmax: with the rank unknown, a count that still finds too few here is the last
_WAYS: dict[Way, str] = {
    "dense": "by a dense factor of {}, which each rank holds whole",
    "gram": "by inertia",
    "augmented": "by the inertia of the augmented matrix",
}


@choose.register
def _upper_end(need: UpperEndNeed, state: PlanningState) -> Action | None:
    if state.spectrum.high <= need.ratio * state.spectrum.top or ends.bisect in need.taken:
        return None
    if ends.enclose not in need.taken:
        return Action("setup", ends.enclose, (need.ratio,))
    if not need.by_counts:
        return None
    if first := pricing(state, lambda: False):
        return first
    sparse = state.costs.sparse
    if (
        sparse is None
        or _BISECTION * sparse.set_up > _DEAREST_BISECTION
        or sparse.memory > state.costs.free_memory
    ):
        return None
    reason = "Lanczos could not enclose σmax closely enough, so counts of singular values bisected it"
    return Action("counts", ends.bisect, (), reason, _BISECTION * sparse.set_up)


def _allowance(state: PlanningState) -> float:
    """What is left to spend on certifying."""
    auto = max(_LEAST_ALLOWANCE, _ALLOWANCE * state.spent) - state.spent_certifying
    return {"auto": auto, "always": math.inf, "never": 0.0}[state.options.certify]


def _within_means(price: Price, state: PlanningState, times: int = 1) -> bool:
    return times * price.seconds < _allowance(state) and price.memory <= state.costs.free_memory


@choose.register
def _lower_end(need: LowerEndNeed, state: PlanningState) -> Action | None:
    """The first way on offer: one that fails leaves the need unmet."""
    costs, why, noun = state.costs, need.why, state.spectrum.axis.noun
    if need.met or need.probing:
        return None if need.met else Action("counts", ends.assume_from_probe)
    reason = f"{why}, so all {noun}s were computed"
    reason += ", with A whole on each rank" * (costs.ranks > 1 and not costs.factored)
    svd = Action("counts", ends.dense_svd, (), reason, costs.svd)
    by_svd = svd if costs.svd < _allowance(state) else None
    if by_svd and costs.svd <= CHEAP_SVD:
        return by_svd
    if by_vector := _by_a_positive_vector(need, state):
        return by_vector
    first = pricing(state, lambda: not costs.fill_is_close)
    if costs.factorizes and (first.price if first else 0) < _allowance(state):
        descent = need.descent or _first_descent(need.wanted, state)
        # An SVD settles everything, and a count is seldom the only one.
        if (count := first or _descend(descent, why, state)) and not (by_svd and svd.price < 2 * count.price):
            return count
    if by_svd:
        return by_svd
    if ends.own(state.spectrum).lower is not None:
        return Action("counts", ends.keep_lower_end)
    if need.in_vain and state.impatient:
        return None
    return Action("counts", ends.probe_lower_end, (), f"{why} that no count could give, so a probe was run")


def _by_a_positive_vector(need: LowerEndNeed, state: PlanningState) -> Action | None:
    """A few solves with the lowest pole that is set up, which cost far less than a count."""
    poles = (
        [pole.real for pole in state.solver.ready if not pole.imag and pole.real <= 0] if state.solver else []
    )
    allowed = state.costs.z_matrix and state.options.certify != "never" and state.spectrum.rank is None
    if not (poles and allowed) or ends.bound_by_vector in need.taken:
        return None
    reason = f"{need.why}, so inverse iteration sought a positive vector that shows one"
    return Action("counts", ends.bound_by_vector, (max(poles),), reason)


def _first_descent(wanted: float, state: PlanningState) -> Descent:
    """If no count reaches as low as is wanted, a higher lower end would serve too, and may well hold."""
    descent = Descent(ends.own(state.spectrum), wanted)
    least = LEAST_GRAM_ROOT * state.spectrum.high
    reachable = descent.certified or _count(descent, "", state) or least > descent.spectrum.ceiling
    return descent if reachable else replace(descent, tau=max(wanted, least))


def _descend(descent: Descent, why: str, state: PlanningState) -> Action | None:
    """The next move of the search by counts; None if none that is within our means can settle it."""
    if descent.certified:
        return Action("counts", ends.certify, (descent,))
    if descent.above is None:
        return _count(descent, why, state)
    if descent.spectrum.rank is None:
        if action := _find_rank(descent, state):
            return action
        # Only a search for the null space that failed suggests that a lower τ would find more. One is always
        # tried, since the first came from a Ritz value, which may lie just above a singular value.
        blind = descent.lowerings and descent.tau <= _BLIND_REACH * state.spectrum.high
        if "null space" not in descent.tried or blind:
            return None
    return _descend(descent.lowered(), why, state)


def _apart(state: PlanningState) -> tuple[SolverCost, float] | None:
    """A solver on one of whose workers a count fits and loses less than a set-up, and their memory."""
    costs, solver = state.costs, state.costs.sparse
    if solver is None or solver.workers == 1:
        return None
    own, spread = (each.counts(0)["gram"] for each in (group(costs, solver.workers), costs))
    memory = own.memory + solver.memory + solver.shared
    return (
        (solver, memory)
        if memory <= costs.free_memory and own.seconds < spread.seconds + solver.set_up
        else None
    )


def _count(descent: Descent, why: str, state: PlanningState) -> Action | None:
    prices = state.costs.counts(descent.small)
    ways = [way for way in prices if way not in descent.tried]
    ways = [way for way in ways if way == "augmented" or descent.tau >= GRAM_SEES * state.spectrum.high]
    # With the rank unknown, there must be means for the factorization that finds it, too.
    ways = [way for way in ways if _within_means(prices[way], state, 1 + (descent.spectrum.rank is None))]
    if (way := min(ways, key=prices.__getitem__, default=None)) is None:
        return None
    arguments = replace(descent, tried=descent.tried | {way}), way, prices[way].memory
    reason = f"{why}, so {state.spectrum.axis.noun}s were counted {_WAYS[way].format(state.costs.operator)}"
    if way == "dense" and descent.spectrum.rank is None and state.costs.ranks > 1:
        reason += ", beside a factorization for the null space"
        return Action("counts", ends.count_dense_beside, arguments, reason, prices[way].seconds)
    if way == "gram" and descent.spectrum.rank is None and (apart := _apart(state)):
        solver, memory = apart
        reason += f", beside a factorization for the null space: {where(solver, state)}"
        return Action(
            "counts", ends.count_beside, (*arguments[:2], memory, solver), reason, prices[way].seconds
        )
    return Action("counts", ends.count, arguments, reason, prices[way].seconds)


def _find_rank(descent: Descent, state: PlanningState) -> Action | None:
    costs, offers = state.costs, []
    fitting = (s for s in costs.sparse_solvers if _within_means(costs.null_space(s, descent.nullity), state))
    for solver in filter(None, () if "null space" in descent.tried else (next(fitting, None), costs.lapack)):
        price, tried = costs.null_space(solver, descent.nullity), descent.tried | {"null space"}
        reason = "Some were small, so a null space was looked for"
        reason += f", {where(solver, state)}" * (solver.workers > 1)
        arguments = replace(descent, tried=tried), solver, price.memory
        offers.append((price, Action("counts", ends.find_null_space, arguments, reason, price.seconds)))
    if (dear := costs.counts(descent.small).get("augmented")) and "rank" not in descent.tried:
        reason = f"Some were small, so the rank was counted {_WAYS['augmented']}"
        given = replace(descent, tried=descent.tried | {"rank"}), dear.memory
        offers.append((dear, Action("counts", ends.count_rank, given, reason, dear.seconds)))
    affordable = [action for price, action in offers if _within_means(price, state)]
    return min(affordable, key=lambda action: action.price, default=None)
