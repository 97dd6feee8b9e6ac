"""What the choices for all needs share."""

from __future__ import annotations

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

from gmfdist.display.stopwatch import Account
from gmfdist.planning.actions import solvers
from gmfdist.planning.needs import Need
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import PlanningState
from gmfdist.planning.structure import worth_analysing

# These only tune speed, and were set on ``make bench``, ``make bench-field`` and the sweep.
CHEAP_SVD = 0.12  # seconds, below which all singular values are computed whenever they would help
HEDGE = 0.25  # of the price of something dear: cheap steps go on until they have cost this
_TIGHT = 0.1, 0.25  # of the room: a factor this large gets a true analysis first; on a lattice, this large
_LARGE = 10  # and so does one that costs this many analyses
GATHERED = "Rank 0 had room to gather {}, where that predicts the fill of a factor sooner or better"


class Action(NamedTuple):
    account: Account  # of the report's `seconds`
    take: Callable[..., Need | None]
    arguments: tuple[Any, ...] = ()  # after the workspace and the need
    reason: str = ""  # for the report's `plan`. Whatever may factorize gives one
    price: float = 0.0  # by the cost model
    commits: float = 0.0  # the price of the later actions that it commits the run to


@singledispatch
def choose(need: Need, state: PlanningState) -> Action | None:
    """The next action, or None if there is nothing more to do for the need."""
    raise NotImplementedError


def push(need: Need) -> Action:
    return Action("setup", lambda work, served: need)


def pricing(state: PlanningState, in_doubt: Callable[[], bool]) -> Action | None:
    """What must be done before a factorization has a price: a rough one, and if ``in_doubt`` a true one."""
    costs = state.costs
    if costs.factorizes and costs.rough_fill is None:
        forms = costs.sparse if worth_analysing(costs) else None
        reason = GATHERED.format(costs.operator) * (worth_analysing(costs) and costs.may_gather)
        return Action("setup", solvers.predict_fill, (), reason, costs.forming(forms) if forms else 0.0)
    if costs.factorizes and not costs.analysed and in_doubt():
        worth_it = worth_analysing(costs)
        reason = "The fill of a factor was analysed" * worth_it
        return Action("setup", solvers.analyse, (), reason, costs.analysis * worth_it)
    return None


def is_a_risk(solver: SolverCost, state: PlanningState) -> bool:
    """Whether a rough price is too little to choose it by. That was fitted to lattices, and holds there."""
    costs = state.costs
    tight = (
        not solver.iterative
        and not solver.dense
        and solver.memory > _TIGHT[costs.lattice_like] * costs.free_memory
    )
    return tight or (not costs.lattice_like and (solver.iterative or solver.set_up > _LARGE * costs.analysis))


def with_costs(reason: str, made: int, price: float) -> str:
    """For the plan: with the factorizations that it led to."""
    facts = {f"{made} factorization{'s' * (made > 1)}": made, f"priced at {price:.2g} s": price}
    shown = ", ".join(text for text, amount in facts.items() if amount)
    return f"{reason} ({shown})" if shown else reason


def how(solver: SolverCost, state: PlanningState) -> str:
    """For the plan."""
    solves = f"{solver.kind} solves" + " by dense Cholesky factors" * solver.dense
    if solver.workers > 1:
        return f"{solves}, {where(solver, state)}"
    return solves + f", for which each rank holds {state.costs.operator} whole" * (
        solver.dense and state.costs.ranks > 1
    )


def where(solver: SolverCost, state: PlanningState) -> str:
    """The same, for several workers."""
    if state.costs.ranks == 1:
        return f"concurrently on {solver.workers} threads"
    workers = "ranks" if solver.workers == state.costs.ranks else "groups of ranks"
    return f"concurrently on {solver.workers} {workers} that each hold the whole matrix"
