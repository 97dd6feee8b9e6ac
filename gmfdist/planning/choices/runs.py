"""The choices of a task and its runs: one recurrence after another, and their poles."""

from __future__ import annotations

import cmath
import math
from functools import cache
from itertools import product

from gmfdist.error.answer import Answer
from gmfdist.errors import InputError
from gmfdist.planning import methods, needs
from gmfdist.planning.actions import checks, ends, restarts, solvers, steps, systems
from gmfdist.planning.choices.common import CHEAP_SVD, HEDGE, Action, choose, how, is_a_risk, pricing, push
from gmfdist.planning.needs import Review, Run, Stage, Task
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import PlanningState
from gmfdist.poles.sequences import MANY, Cyclic
from gmfdist.result import Reason
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT

# These only tune speed, and were set on the grids of ``make bench`` and on the sweep. Prices are in seconds.
_PATIENCE = 10.0  # a damped start may cost this, or as much as the run so far
_FOR_A_POLE, _FOR_A_PROBE = 1 + 1e-9, 1.02  # enclosures of σmax
_ANALYSIS_AFTER = 4  # times its price, which a factorization and the steps that remain must each cost
_SURE = 6  # the most that the hedge is divided by
_OWN_POLE_SOLVES = 4  # for each pole of f itself
_FIRST_STEPS = 8  # before which no forecast is trusted to drop the basis
_ONE_SIDED_REACH = 1e-6  # of σmax: no pole below this helps a recurrence that squares the rounding
_GRAM_REACH = 10  # a pole serves singular values this many times below it well enough
_DAMPING = 1e-9, 0.1  # of σmax: the τ at which a damped start can be computed, and gains enough
_MB = 1e6


# Poles and their solver


@choose.register
def _named_poles(need: needs.NamedPolesNeed, state: PlanningState) -> Action | None:
    poles, why = state.named_poles, "The poles asked for depend on the least singular value"
    if poles.needs_upper_end and ends.enclose not in need.taken:
        return Action("setup", ends.enclose, (_FOR_A_POLE,))
    if need.probing is not None and poles.needs_estimate:
        return Action("counts", ends.estimate_from_probe)
    if poles.needs_estimate and state.costs.svd <= CHEAP_SVD:
        return Action("counts", ends.estimate_by_svd, (), f"{why}, so all were computed", state.costs.svd)
    if poles.needs_estimate:
        return Action("counts", ends.probe_for_poles, (_FOR_A_PROBE,), f"{why}, so a probe was run")
    poles.check()
    return _solver(state, methods.kappa_for_poles(state.spectrum, None), need.tol)


def _solver(state: PlanningState, kappa: float, tol: float) -> Action | None:
    """Towards an open solver."""
    costs = state.costs

    def in_doubt() -> bool:
        plan = costs.cheapest(kappa, tol, state.vectors)
        return plan is None or is_a_risk(plan.solver, state) or not costs.fill_is_close

    if state.solver is not None:
        return None
    if first := pricing(state, in_doubt):
        return first
    if plan := costs.cheapest(kappa, tol, state.vectors, last_resort=True):
        return Action("setup", solvers.open_solver, (plan.solver,))
    if not (candidates := costs.solvers(last_resort=True)):
        raise InputError("this PETSc has no parallel direct solver: use --solver iterative")
    raise InputError(
        f"one shifted solver needs about {min(c.memory for c in candidates) / _MB:.3g} MB a rank, more "
        "than the memory budget leaves: raise --memory, or use more ranks or --poles polynomial"
    )


# One method after another


@choose.register
def _task(task: Task, state: PlanningState) -> Action | None:
    if target := methods.next_system(task, state):
        return Action("steps", systems.begin, (target,))
    stage = methods.next_stage(task, state)
    if stage is None:
        return _restart(task, state)
    if stage == Stage.DIAGONAL:
        method = methods.diagonal_method(state)
        return Action("steps", steps.begin, (method,), method.reason, state.costs.eigen)
    if not Stage.RATIONAL <= stage <= Stage.POLES_SPREAD:
        method = methods.polynomial_method(stage, task, state)
    elif methods.named(task, state) and (state.solver is None or state.named_poles.needs_estimate):
        return push(needs.NamedPolesNeed(task.aim))
    elif first := _solver(state, methods.kappa_for_poles(state.spectrum, task.kappa), task.aim):
        return first
    else:
        assert state.solver is not None
        method = methods.rational_method(stage, task, state, how(state.solver.cost, state))
    return Action("steps", steps.begin, (method,), method.reason)


def _restart(task: Task, state: PlanningState) -> Action | None:
    """Other start vectors, for the answers that rounding stopped in the transposed form."""
    if task.restart is not None:
        return Action("setup", restarts.take_over)
    targets = dict.fromkeys(a.target for a in task.answers if a.target.order == 1 and task.b is not None)
    for way, target in product((_damped, _measured, _direct_form), targets):
        stuck = [a for a in task.answers if a.target is target and a.reason == Reason.STAGNATED]
        if stuck and (action := way(stuck, task, state)) and (action.take, target) not in task.restarts:
            return action
    return None


def _affordable(state: PlanningState) -> SolverCost | None:
    """The direct solver, if one more factorization is within reason, as it is if that solver is in use."""
    direct = state.costs.direct
    fits = direct and state.costs.capacity(direct) and direct.set_up <= max(_PATIENCE, state.spent)
    return direct if fits or (state.solver and not state.solver.cost.iterative) else None


def _damped(stuck: list[Answer], task: Task, state: PlanningState) -> Action | None:
    options, tau = state.options, restarts.damping(stuck, state.spectrum)
    allowed = options.recurrence in ("auto", "full") and options.poles.kind != "polynomial"
    if not allowed or not _DAMPING[0] < tau / state.spectrum.high < _DAMPING[1]:
        return None
    if first := pricing(state, lambda: not _affordable(state)):
        return first
    if not (direct := _affordable(state)) or (state.solver and state.solver.cost.iterative):
        return None
    if state.solver is None:
        return Action("setup", solvers.open_solver, (direct,))
    reason = "Rounding in A b stood in the way, so the run began again from a damped start vector"
    return Action("setup", restarts.damped, (stuck, max(tau, state.solver.least_root)), reason, direct.set_up)


def _measured(stuck: list[Answer], task: Task, state: PlanningState) -> Action | None:
    """If the error allowed for in a user's product A b is all that stands in the way."""
    bounds = [(a.bound, a.atol) for a in stuck if a.bound and not state.costs.explicit]
    helps = any(bound.floor - bound.from_start < max(task.tol * bound.norm, atol) for bound, atol in bounds)
    reason = "A b may be less noisy than other products, so its error was measured"
    return Action("setup", restarts.measured, (stuck,), reason) if helps else None


def _direct_form(stuck: list[Answer], task: Task, state: PlanningState) -> Action | None:
    """It has no poles, so if polynomial steps were too slow, only a full basis is left."""
    slow = any(cmath.isfinite(pole) for answer in stuck for pole in answer.poles)
    if state.options.form != "auto" or (slow and not methods.full_basis_affordable(state)):
        return None
    reason = "Rounding stopped the transposed form short of the tolerance, so the direct form was tried"
    return Action("setup", restarts.direct, (stuck, Stage.GOLUB_KAHAN if slow else Stage.NONE), reason)


# Within a run


@choose.register
def _run(run: Run, state: PlanningState) -> Action | None:
    reason = run.method.reason
    if steps.finish in run.taken:
        return None
    if (j := run.unchecked) is not None:
        return Action("bound", checks.check_probe if run.task.probe else checks.check, (j,))
    if not run.waiting:
        return Action("steps", steps.finish, (), reason)
    if run.review is not None:
        return _change_of_method(run, run.review, state) or Action("bound", steps.carry_on)
    if run.recurrence.crowded:
        return Action("steps", steps.compress, (), "The basis was compressed whenever it filled its room")
    if run.pole is not None and state.solver and state.lacks(run.pole):
        added = "The spectrum reached lower than estimated, so poles were added" * (run.pole in run.added)
        workers, room = (
            state.solver.cost.workers,
            state.costs.capacity(state.solver.cost) - len(state.solver.ready),
        )
        poles = tuple(filter(state.lacks, run.upcoming(workers)))[: max(min(workers, room), 1)]
        return Action("setup", solvers.factorize, poles, added or reason, max(map(state.set_up, poles)))
    return Action("steps", steps.step, (), reason)


def _change_of_method(run: Run, review: Review, state: PlanningState) -> Action | None:
    needed = 0.0 if run.poles.held else methods.steps_beyond_limit(run, review, state)
    if run.method.stage <= Stage.GOLUB_KAHAN and not run.task.turned:
        action = _leave_polynomial_steps(run, review, bool(needed), state)
        if not needed or action.take is not steps.carry_on_polynomial:
            return action
    if needed:
        reason = f"Polynomial steps were cut short, since they would need over {needed:.0f}"
        return Action("bound", steps.cut_short, (needed,), reason)
    if not isinstance(run.poles, Cyclic) or state.solver is None:
        return None
    root = run.poles.missing(run.recurrence.size, review.sigma, review.least)
    if root is None or len(run.poles.poles) >= MANY:
        return None
    one_sided = run.method.stage == Stage.RATIONAL and run.recurrence.has_defects and state.costs.factored
    if one_sided and root < _ONE_SIDED_REACH * state.spectrum.high:
        return Action("steps", steps.abandon, (), "The spectrum reached too low for the one-sided recurrence")
    least = LEAST_GRAM_ROOT * state.spectrum.high if state.costs.factored else state.solver.least_root
    if root < least < _GRAM_REACH * review.sigma[1]:  # A lower pole needs pivots, and is many times dearer.
        root = least if run.poles.poles[0] < -((2 * least) ** 2) else 0.0
    usable = root >= least or root > state.solver.least_root
    return Action("bound", steps.add_pole, (root,)) if usable else None


def _leave_polynomial_steps(run: Run, review: Review, hopeless: bool, state: PlanningState) -> Action:
    task, costs, k, vectors = run.task, state.costs, run.recurrence.size, state.vectors
    kappa, total = methods.forecast(task, review, k, state)
    at_once = min(vectors, methods.block_size(costs))
    stored, room = methods.compressible(task, state, at_once)
    spent = costs.polynomial(k, vectors, stored, room)
    rest = costs.polynomial(total, vectors, stored, room) - spent
    rest = rest if total <= methods.most_polynomial_steps(state) else math.inf
    spent, rest = (math.inf, math.inf) if hopeless else (spent, rest)

    @cache
    def rational() -> float:
        if (plan := costs.cheapest(kappa, task.aim, vectors)) is None:
            return math.inf
        solver = plan.solver
        rounds = task.traits.rounds
        solves = rounds * (solver.solve + costs.orthogonalisation(rounds)) or _OWN_POLE_SOLVES * solver.solve
        own = solver.turns(len(task.traits.poles)) * (solver.set_up + vectors * solves)
        return min(plan.seconds, own or math.inf)

    def due(price: float) -> bool:
        """The hedge is less where the prices were fitted, and where poles look far cheaper."""
        fitted = costs.lattice_like if costs.rough_fill else costs.gram_is_cheap
        return price < rest and HEDGE * price < spent * (_SURE if fitted else min(rest / price, _SURE))

    # The forecast improves with the steps, so each dearer thing waits until they have cost a part of it.
    possible = methods.poles_allowed(state) and task.traits.smooth
    # Until the fill is predicted, the price is the least that it can be.
    if possible and (costs.rough_fill or due(rational())):
        at_stake = min(rest, costs.direct.set_up if costs.direct else math.inf)
        worth_it = min(at_stake / _ANALYSIS_AFTER, spent / HEDGE) > costs.analysis
        if first := pricing(state, lambda: worth_it and not costs.fill_is_close and not due(rational())):
            return first
        if due(price := rational()):
            reason = f"After {k} steps κ looked like {state.spectrum.axis.kappa(kappa):.2g}, which would "
            reason += f"take about {total:.0f} polynomial steps: rational poles are cheaper, at {price:.2g} s"
            return Action("steps", steps.switch, (kappa,), reason, commits=price)
    if methods.diagonalizable(task, state) and HEDGE * costs.eigen < spent and costs.eigen < max(rest, spent):
        return Action("steps", steps.switch, (kappa,))
    if k >= costs.shape[1] and methods.full_basis_affordable(state):
        return Action("steps", steps.switch, (kappa,))
    doomed = possible and costs.rough_fill is not None and total > room and 2 * rational() < rest
    forget = doomed or costs.second_pass_is_cheaper(total, stored, run.method.room)
    forget &= k > _FIRST_STEPS and state.options.recurrence != "compressed"
    return Action("bound", steps.carry_on_polynomial, (kappa, total, forget))
