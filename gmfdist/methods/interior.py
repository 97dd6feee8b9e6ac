"""Rational steps for an f that is hard inside the spectrum, with conjugate poles near its singularities."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from gmfdist.methods.rational import MOST_STEPS, RationalSteps
from gmfdist.methods.run import Review, Run
from gmfdist.methods.storage import most_polynomial_steps
from gmfdist.methods.task import Task
from gmfdist.planning import fill, rates
from gmfdist.planning.context import Action
from gmfdist.planning.costs import USUAL_KAPPA
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import WAIT, Forecast
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.poles.closing_in import ClosingIn, Demand, steps_of
from gmfdist.poles.singularities import Singularities, singularities
from gmfdist.spectrum.ritz import RitzMeasure

# These only tune speed, and were set on the sweep and on lattices.
_OVERRUN = 3  # A run may take so many times the steps that were planned, unless the user says otherwise.
_TRIAL = 3  # A new pole takes so many steps before the Ritz values decide on a nearer one.
_NEAR_EQUAL = 1.15  # The model cannot tell this ratio of costs from 1.
_CHECKS = 4  # A run of more rounds than this has about so many checks, besides one for each pole.
_ALL_FOUND = 2  # Lanczos finds the eigenvalues near a feature within so many steps for each unknown.
_LEAST_SET_UP = 100  # No factorization costs less than about so many Lanczos steps.
_REVISITS = 3  # A pole for whose factors there is no room is set up about so many times.


class _Plan(NamedTuple):
    """The poles to set up, from the farthest to the nearest, and what is left of a run with them."""

    solver: SolverCost
    new: list[complex]
    steps: float
    set_up: float
    seconds: float
    """Those of the steps and the set-ups together. They are infinite if the steps are more than allowed."""


class InteriorPoles(RationalSteps):
    """The poles are set up one after another, and planned anew at each check from the Ritz values."""

    name = "poles near the features of f"
    paired = True

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._found: Singularities | None = None
        self._plan: _Plan | None = None
        """The plan at the last check of the run under way."""

    def _demand(self, measure: RitzMeasure | None, least: float) -> Demand:
        assert self._found is not None
        high = self.state.spectrum.high
        measure = measure or RitzMeasure.uniform(self.state.M.order, high)
        return Demand(self._found, measure, self.state.spectrum, least or high / USUAL_KAPPA)

    def _first_demand(self) -> Demand:
        return self._demand(self.task.measure, self.state.spectrum.high / (self.task.kappa or math.inf))

    @property
    def _ready(self) -> list[complex]:
        """The poles that need no set-up."""
        state = self.state
        ready = state.shifts.ready if state.shifts and state.solver and state.solver.paired else ()
        return [math.inf, *ready]

    def _cost_of_steps(
        self, solver: SolverCost, poles: Sequence[complex], first: float, last: float
    ) -> float:
        costs, finite = self.state.costs, len(poles) - 1
        solves = solver.turns(finite) * solver.solve / sum(map(steps_of, poles))
        sides = 1 if self.state.M.factor is None or self.one_sided_will_do(USUAL_KAPPA) else 2
        each = solves + costs.product + sides * costs.orthogonalisation((first + last) / 2)
        return self.state.vectors * (last - first) * each

    def _priced(self, solver: SolverCost, demand: Demand, ready: list[complex], done: int) -> _Plan:
        """Return the cheapest plan with this solver, for a run that has taken ``done`` steps."""
        state, plans, capacity = self.state, list[_Plan](), self.state.costs.capacity(solver)
        for new in demand.choices(ready):
            poles = [*ready, *new]
            steps, held = min(demand.steps(poles), state.M.order), min(len(poles) - 1, capacity)
            set_ups = solver.turns(len(new)) + _REVISITS * (len(poles) - 1 - held)
            set_up = set_ups * solver.set_up + solver.opening * (len(ready) == 1)
            if plans and set_up > min(plan.seconds for plan in plans):
                break
            room = state.costs.free_memory - solver.shared - solver.turns(held) * solver.memory
            most = min(self.task.orthogonal_steps_that_fit(room, False), state.options.max_steps or math.inf)
            checks = rates.PLANNED_CHECK * (len(new) + _CHECKS * (steps > _CHECKS * len(poles)))
            stepping = self._cost_of_steps(solver, poles, done, done + steps) + checks
            plans.append(
                _Plan(solver, new, steps, set_up, set_up + stepping if done + steps <= most else math.inf)
            )
        best = min(plans, key=lambda plan: (plan.seconds, plan.steps))
        # Among near equals the fewest poles win, since Ritz values deflate what the poles miss.
        return next((plan for plan in plans if plan.seconds < _NEAR_EQUAL * best.seconds), best)

    def _first_plan(self) -> _Plan | None:
        """Return the best plan for a new run, or None if no complex factorization fits."""
        state, demand = self.state, self._first_demand()
        solvers = [state.solver] if state.solver and state.solver.paired else state.costs.paired_solvers
        plans = [self._priced(each, demand, self._ready, 0) for each in solvers if state.costs.capacity(each)]
        return min(plans, key=lambda plan: (plan.seconds, plan.set_up), default=None)

    def _examine(self) -> None:
        """Find the singularities of all the functions. The method is of no use unless some lie inside."""
        task = self.task

        def find() -> Singularities | None:
            parts = []
            for target in task.targets:
                if (own := singularities(target, task.aim)) is None:
                    return None
                parts.append(own)
            return Singularities.joined(parts)

        with self.state.action("bound"):
            self._found = self.state.comm.once(find)
            self.finished = self._found is None or not self.state.comm.once(
                lambda: self._first_demand().inside
            )

    def forecast_start(self) -> Forecast | None:
        task, state, costs = self.task, self.state, self.state.costs
        allowed = task.may_take_poles and costs.factorizes and state.options.recurrence in ("auto", "full")
        if self.finished or task.poles_are_named or not allowed or task.f_is_easy:
            return None
        if self._found is None:
            least = costs.stacked(_LEAST_SET_UP) + rates.CHECK * task.checks
            hope = least + rates.SINGULARITIES * len(task.targets) / WAIT
            return Forecast(hope if task.kappa else math.inf, tentative=True)
        plan = state.comm.once(self._first_plan)
        doubt = plan is None or fill.is_a_risk(plan.solver, costs) or not costs.fill_is_close
        if fill.can_learn_more(costs, doubt):
            return Forecast(min(plan.seconds if plan else math.inf, fill.hoped_for(costs)), tentative=True)
        if plan is None:
            return None
        return Forecast(
            plan.seconds, indivisible=plan.solver.set_up * bool(plan.new), reliable=costs.lattice_like
        )

    def refine(self) -> None:
        if self._found is None:
            self._examine()
            if not self.finished:
                self.task.steps_for_features = self._polynomial_steps
        else:
            fill.learn(self.state)

    def _polynomial_steps(self) -> float:
        steps = self.state.comm.once(lambda: self._first_demand().steps([math.inf]))
        return min(steps, _ALL_FOUND * self.state.M.order)

    def start(self) -> Run:
        state, plan = self.state, self.state.comm.once(self._first_plan)
        assert plan is not None and self._found is not None
        state.context.approve(Action("setup", cost=plan.seconds))
        if state.solver != plan.solver:
            state.close_solver()
            state.open_solver(plan.solver)
        self._plan = plan
        poles = ClosingIn(len(self._ready) - 1 + len(plan.new))
        poles.follow(state.comm.once(lambda: self._stage(self._first_demand(), plan, self._ready)))
        nearest = min((abs(pole.imag or pole) for pole in (*plan.new, *self._ready)), default=math.inf)
        self.accurate = self.accurate or not self.one_sided_will_do(state.spectrum.high / math.sqrt(nearest))
        reason = event(
            "own complex poles" if self._found.isolated.all() else "closing in",
            solves=state.describe(plan.solver),
        )
        return self.rational_run(poles, reason, usual=max(MOST_STEPS, _OVERRUN * plan.steps))

    def _stage(self, demand: Demand, plan: _Plan, ready: list[complex]) -> list[complex]:
        """Return the poles for the steps up to the next check.

        If nearer poles are to follow, a few steps first show if they must.
        """
        taken, capacity = (
            demand.first_to_try(plan.new, plan.solver.workers),
            self.state.costs.capacity(plan.solver),
        )
        if len(taken) < len(plan.new):
            return taken * _TRIAL
        order = demand.order([*ready, *taken], math.ceil(plan.steps))
        if len(ready) - 1 + len(taken) <= capacity:
            return order
        return sorted(order, key=[*ready, *taken][::-1].index)  # Then each is set up only once.

    def learn(self, run: Run, review: Review) -> None:
        poles, solver, left = run.poles, self.state.solver, review.convergence.seen[-1][1]
        assert isinstance(poles, ClosingIn) and solver is not None
        if poles.left > 0 or (measure := run.subspace.measure) is None:
            return
        ready = list(dict.fromkeys([*self._ready, *poles.used]))

        def planned() -> tuple[_Plan, list[complex]]:
            demand = self._demand(measure, review.least)
            demand.after(measure, left, review.worst_at**2)
            plan = self._priced(solver, demand, ready, run.recurrence.size)
            return plan, self._stage(demand, plan, ready)

        with self.state.action("bound"):
            self._plan, order = self.state.comm.once(planned)
        poles.follow(order)

    def ended(self, run: Run, stagnated: bool) -> None:
        super().ended(run, stagnated)
        if stagnated and self._polynomial_steps() > most_polynomial_steps(self.state):
            self.task.too_slow_for_polynomials = True

    def coming_set_up(self) -> float:
        return (
            self._plan.set_up if self._plan and not (self.state.shifts and self.state.shifts.ready) else 0.0
        )

    def forecast_rest(self, run: Run, review: Review) -> Forecast:
        assert self._plan is not None and isinstance(run.poles, ClosingIn)
        solver, used = self._plan.solver, run.poles.used
        stepping = self._cost_of_steps(solver, [math.inf, *used], 0, run.recurrence.size)
        return Forecast(self._plan.seconds, stepping + solver.turns(len(used)) * solver.set_up)
