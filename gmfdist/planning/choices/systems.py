"""How to solve the linear system of a Tikhonov filter: by conjugate gradients, until a solver is cheaper."""

from __future__ import annotations

import math

from gmfdist.planning.actions import solvers, systems
from gmfdist.planning.choices.common import HEDGE, Action, choose, how, is_a_risk, pricing
from gmfdist.planning.needs import SystemNeed
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import PlanningState

# These only tune speed, and were set on ``make bench-field``.
_FIRST_STEPS, _GROWTH = 8, 1.25  # the steps are reviewed after so many, and whenever they have grown so
_MOST_STEPS = 100_000  # enough for any spectrum if λ ≥ 2e-4 σmax, and for nearly any at half that
_FORMING_STEPS = 40  # which cost about as much as forming a sparse TᴴT
_SOLVES = {"direct": 2, "iterative": 6}  # a vector, in the units of the cost model


def _price(solver: SolverCost, state: PlanningState) -> float:
    solves = _SOLVES[solver.kind] * solver.turns(state.vectors) * solver.solve
    return state.costs.forming(solver) + solver.opening * (state.solver is None) + solver.set_up + solves


def _best(state: PlanningState) -> SolverCost | None:
    """Until the fill is predicted, its price is the least that it can be."""
    solvers = [state.solver.cost] if state.solver else state.costs.solvers(last_resort=False)
    return min(filter(state.costs.capacity, solvers), key=lambda each: _price(each, state), default=None)


@choose.register
def _system(need: SystemNeed, state: PlanningState) -> Action | None:
    if systems.finish in need.taken:
        return None
    most = state.options.max_steps or _MOST_STEPS
    finish = Action("bound", systems.finish)
    if need.outcomes:
        return finish
    if state.solver and not state.lacks(need.pole) and not need.refused:
        reason = f"Tikhonov's filter is one linear system, with {how(state.solver.cost, state)}"
        return Action("bound", systems.solve, (), reason)
    if need.steps and not need.refused and (action := _towards_a_solver(need, most, state)):
        return action
    if need.steps >= most:
        return finish
    until = min(max(_FIRST_STEPS, math.ceil(_GROWTH * need.steps)), most)
    formed = need.steps * state.vectors >= _FORMING_STEPS and need.remaining > _FORMING_STEPS
    reason = "Tikhonov's filter is one linear system: conjugate gradients, which need no set-up"
    return Action(
        "steps", systems.iterate, (until, until == most, formed and state.costs.free_memory > 0), reason
    )


def _towards_a_solver(need: SystemNeed, most: int, state: PlanningState) -> Action | None:
    costs, best = state.costs, _best(state)
    spent, rest = (costs.gradients(steps, state.vectors) for steps in (need.steps, need.remaining))
    if need.steps + need.remaining > most and need.steps > HEDGE * most:
        spent = rest = math.inf

    def due(price: float) -> bool:
        """The forecast can be far off either way, so the steps go on for a while, but not for ever."""
        return HEDGE * price <= spent and price < max(rest, min(spent, 2 * rest))

    def in_doubt() -> bool:
        gain = HEDGE * _price(best, state) if best else math.inf  # the most that a truer price could save
        worth_it = gain > costs.analysis and not costs.fill_is_close and due(2 * costs.analysis)
        return worth_it or bool(
            best and not best.dense and is_a_risk(best, state) and due(_price(best, state))
        )

    if costs.rough_fill is None and not (best and due(_price(best, state))):
        return None
    if state.solver is None and (first := pricing(state, in_doubt)):
        return first
    if best is None or not due(_price(best, state)):
        return None
    if state.solver is None:
        return Action("setup", solvers.open_solver, (best,))
    reason = f"After {need.steps} steps, those that remained looked dearer than a solver for its pole"
    return Action("setup", systems.factorize, (), reason, best.set_up)
