"""The choices within a stopping test: how sharply to account for the defects, and what else to ask for."""

from __future__ import annotations

import math

import numpy as np

from gmfdist.error.criterion import CLOSE_GAIN, Outcome
from gmfdist.planning import needs
from gmfdist.planning.actions import checks
from gmfdist.planning.choices.common import CHEAP_SVD, Action, choose, push
from gmfdist.planning.needs import StoppingCheck
from gmfdist.planning.state import PlanningState
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT

# These only tune speed, and were set on the grids of ``make bench`` and on the sweep.
_NULL_OR_NOT = 1e-7  # of σmax: a Ritz value below this may belong to the null space
_NEAR = 4  # times from σmin: a pole that is near enough to weigh the residuals with
_HIGH_FLOOR, _LEFT_AS_THEY_ARE = 0.8, 0.05  # of the goal: a floor worth lowering; what may stay of it
_COARSE = 0.6  # of the goal: defects that are worth measuring in full
_IN_SIGHT = 1e6  # times the goal: a bound that is worth a solve to sharpen


@choose.register
def _check(check: StoppingCheck, state: PlanningState) -> Action | None:
    spectrum, sigma, decisions = state.spectrum, check.run.ritz[check.j].sigma, check.decisions
    if checks.record in check.taken:
        return None
    doubtful = spectrum.lower is None and min(sigma, default=math.inf) < _NULL_OR_NOT * spectrum.high
    # That is cheaper than chasing with poles what may be null.
    if doubtful and state.costs.svd <= CHEAP_SVD and state.options.certify != "never":
        return push(needs.LowerEndNeed(spectrum.top / 2, "A Ritz value might belong to the null space"))
    if not decisions:
        return Action("bound", checks.evaluate)
    if not check.measured and (weighing := _weighing(check, state)):
        return weighing
    if check.measured:
        wanted = check.run.recurrence.has_defects and any(d.needs_sharper_defects for d in decisions)
    else:
        pairs = zip(check.iterates, decisions, strict=True)
        wanted = all(decision.needs_defects(iterate.convergence) for iterate, decision in pairs)
        wanted &= check.run.final(check.j) or not any(decision.marginal for decision in decisions)
    if wanted and (action := _defects(check, state)):
        return action
    asking = [i for i, decision in enumerate(decisions) if decision.outcome == Outcome.NEEDS_LOWER_END]
    if asking and check.measured:
        return Action("bound", checks.ask_for_lower_end, (asking[0],))
    return Action("bound", checks.record)


def _defects(check: StoppingCheck, state: PlanningState) -> Action | None:
    """The ways to account for them, from the cheapest to the sharpest."""
    if checks.bound_defects not in check.taken:
        return Action("bound", checks.bound_defects)
    if check.projection.residual is not None and check.measured:
        return _without_a_factor(check, state)
    if checks.measure_defects not in check.taken:
        return Action("bound", checks.measure_defects)
    if check.projection.squared or (pole := _pole_to_weigh(check, state)) is None:
        return None
    reason = "Residuals were measured in the norm of (M + τ²)⁻¹ with τ near σmin, for a sharper bound"
    return Action("bound", checks.weigh_defects, (pole,), reason, state.set_up(pole) * state.lacks(pole))


def _exposed(check: StoppingCheck) -> int:
    """How many of the first Ritz vectors keep the goal out of reach, if measuring them could help."""
    count = 0
    for bound, goal, _ in (decision.predicted for decision in check.decisions if not decision.succeeds):
        if (
            bound.exposure is not None
            and _HIGH_FLOOR * goal < bound.floor
            and bound.noise < CLOSE_GAIN * goal
        ):
            tails = np.sqrt(np.cumsum(bound.exposure[::-1] ** 2))
            count = max(count, 1, int(np.sum(tails > _LEFT_AS_THEY_ARE * goal)))
    return count


def _without_a_factor(check: StoppingCheck, state: PlanningState) -> Action | None:
    """The same, where f magnifies the defects and the rounding of a few Ritz vectors above all."""
    count = _exposed(check) if state.costs.explicit and not check.weighed else 0
    if not {checks.measure_along, checks.measure_defects} & check.taken:
        return Action("bound", checks.measure_along, (count,))
    coarse = any(each.bound.defects > _COARSE * each.goal for each in (d.predicted for d in check.decisions))
    if coarse and checks.measure_defects not in check.taken and not check.weighed:
        return Action("bound", checks.measure_defects)
    if not count or (pole := _pole_to_weigh(check, state)) is None:
        return None
    reason = "The residuals of the least Ritz values were measured with precise products, for a sharper bound"
    return Action(
        "bound", checks.measure_closely, (pole, count), reason, state.set_up(pole) * state.lacks(pole)
    )


def _weighing(check: StoppingCheck, state: PlanningState) -> Action | None:
    """One solve with the lowest pole, once the goal is in sight."""
    poles = (
        [pole.real for pole in state.solver.ready if not pole.imag and pole.real < 0] if state.solver else []
    )
    in_sight = any(1 < decision.distance < _IN_SIGHT for decision in check.decisions)
    if not (poles and in_sight) or check.projection.residual is None or checks.weigh_residual in check.taken:
        return None
    return Action("bound", checks.weigh_residual, (max(poles),))


def _pole_to_weigh(check: StoppingCheck, state: PlanningState) -> float | None:
    """One near σmin. Before a new one is set up, a lower one is tried, if its solves cost less than that."""
    if (solver := state.solver) is None:
        return None
    ritz = check.run.ritz[check.j]
    # A pole that needs pivots is too dear for a Ritz value that may be on its way to the null space.
    unsettled = state.spectrum.lower is None and ritz.isolated and not ritz.converged
    passing = unsettled and ritz.sigma[0] < LEAST_GRAM_ROOT * state.spectrum.high
    least = max(min(ritz.sigma[int(passing) :], default=0), state.spectrum.lower or 0, solver.least_root)
    own = -float(least**2)
    lower = sorted(p.real for p in solver.ready if not p.imag and own * _NEAR**2 <= p.real < 0)
    if not check.weighed and (near := [pole for pole in lower if pole <= own / _NEAR**2]):
        return near[-1]
    if not check.weighed and lower and len(ritz.sigma) * solver.cost.solve < state.set_up(own):
        return lower[0]
    return None if any(pole <= own / _NEAR**2 for pole in check.weighed) or len(check.weighed) > 1 else own
