"""Learning the fill of a factor, on which the cost of every factorization rests.

At first the cost model assumes the least fill that is possible. A prediction from separators comes next, and
then, if that leaves doubt, a symbolic analysis. On a large network, analyses of ever larger cores come before
that of the whole. Each is made only when a method that factorizes is about to be chosen, through
``Method.refine``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from gmfdist.planning.costs import Costs
from gmfdist.planning.plan import event
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import OperatorState
from gmfdist.planning.structure import with_analysed_fill, with_core_fill, with_rough_fill, worth_analysing

# These only tune speed.
_TIGHT = 0.1  # A factor that takes this share of the free memory is analysed before it is relied on.
_TIGHT_ON_A_LATTICE = 0.25  # The prediction was fitted to lattices, so there the share is larger.
_LARGE = 10  # A factorization that costs so many analyses is analysed first, too.
_WORTH_ANALYSING = 4  # An analysis is made in the hope of a cheaper factor if that could save so many.


def can_learn_more(costs: Costs, in_doubt: bool) -> bool:
    """Return whether the fill has yet to be predicted, or is ``in_doubt`` and has yet to be analysed."""
    return costs.factorizes and (costs.rough_fill is None or (in_doubt and not costs.analysed))


def cost_of_learning(costs: Costs) -> float:
    """Return the cost of the next prediction or analysis."""
    if not worth_analysing(costs):
        return 0.0
    if costs.rough_fill is not None:
        return costs.analysis
    return costs.forming(costs.sparse) if costs.sparse else 0.0


def learn(state: OperatorState) -> None:
    """Make the next prediction or analysis. Collective."""
    costs, worth_it = state.costs, worth_analysing(state.costs)
    if costs.rough_fill is None:
        way, reason = with_rough_fill, event("gathered", M=costs.name) if costs.may_gather else None
    elif costs.core_order:
        way, reason = with_core_fill, event("core analysed")
    else:
        way, reason = with_analysed_fill, event("fill analysed")
    cost = cost_of_learning(costs)
    with (
        state.action("setup", reason if worth_it else None, cost),
        state.context.phase("predicting the fill", cost),
    ):
        state.costs = way(state.M, costs)


def learn_while(state: OperatorState, in_doubt: Callable[[], bool]) -> None:
    """Predict the fill, and analyse it for as long as it is ``in_doubt``. Collective."""
    while can_learn_more(state.costs, in_doubt()):
        learn(state)


def is_a_risk(solver: SolverCost, costs: Costs) -> bool:
    """Return whether a predicted fill is too little to choose this solver by."""
    share = _TIGHT_ON_A_LATTICE if costs.lattice_like else _TIGHT
    tight = not solver.iterative and not solver.dense and solver.memory > share * costs.free_memory
    return tight or (not costs.lattice_like and (solver.iterative or solver.set_up > _LARGE * costs.analysis))


def hoped_for(costs: Costs) -> float:
    """Return a forecast for a method whose factor may turn out far smaller than was predicted.

    It makes the scheduler pay for an analysis once that is small beside what it could save. It is infinite if
    there is no such hope.
    """
    hope, direct = _WORTH_ANALYSING * costs.analysis, costs.direct
    if costs.least_fill and (at_best := replace(costs, fill=costs.least_fill).direct):
        hope = max(hope, at_best.set_up)
    in_doubt = costs.factorizes and costs.rough_fill is not None and not costs.fill_is_close
    return hope if in_doubt and (direct is None or direct.set_up > hope) else float("inf")
