"""Tikhonov's filter as one linear system, solved by iterative refinement.

Conjugate gradients and a solver for the filter's own pole compete to make the corrections. The error bound
comes from the residual, and needs no lower end.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import relative
from gmfdist.error.criterion import MINOR, Outcome, goals
from gmfdist.error.refinement import outcomes
from gmfdist.errors import SolverError
from gmfdist.krylov.conjugate_gradients import ConjugateGradients
from gmfdist.krylov.target import Target
from gmfdist.methods.task import FIRST_STEPS
from gmfdist.methods.vector_task import VectorTask
from gmfdist.operators.precise import PreciseProducts
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.records import Record, VectorBlocks, attributes, set_attributes
from gmfdist.planning import fill, rates
from gmfdist.planning.costs import USUAL_POLES
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import WAIT, Forecast, Method, solve
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.result import Check
from gmfdist.solvers.damped import DampedIterate, DampedSystem
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT

# These only tune speed, and were set on ``make bench-field``.
_GROWTH = 1.25  # A new forecast is made whenever the steps have grown by this factor.
_MOST_STEPS = 100_000  # That is enough for any spectrum if λ ≥ 2e-4 σmax, and for nearly any at half that.
_AIM = 0.35  # Conjugate gradients aim at this share of the goal, which leaves room for the floor.
_ITERATED = 1e-7  # An iterative solver is asked for this accuracy, so that two corrections may do.
_SOLVES = {"direct": 2, "iterative": 6}  # A vector takes about so many solves of the cost model.


class _Refinement:
    """The iterates of one filter for all start vectors of a task. Every method is collective."""

    _SAVED = "steps", "history", "by_solves"

    def __init__(self, task: VectorTask, target: Target) -> None:
        self.task, self.state, spectrum = task, task.state, task.state.spectrum
        self.answers = [answer for answer in task.answers if answer.target is target]
        lengths = np.array([[start.length] for start in task.starts])
        b, image = (task.start, None) if task.b is None else (task.b, lengths * task.start)
        self.system = DampedSystem(self.state.T, target.damping, b, image, spectrum.rounding * spectrum.high)
        self.pole = -(target.damping**2)
        self._scale = target.axis.scale
        self._atols = self._scale * np.array([answer.atol for answer in self.answers])
        self.steps, self.history = 0, tuple[Check, ...]()
        self.by_solves = False
        """Whether ``steps`` counts solves with the pole, and not steps of conjugate gradients."""
        self.outcomes: list[Outcome] = []
        """One for each vector, once none needs another correction."""
        self.cg: ConjugateGradients | None = None
        """Conjugate gradients at work on the next correction. They go on if a factorization fails."""
        self._iterate: DampedIterate | None = None
        self._precise: PreciseProducts | None = None

    def saved(self) -> Record:
        """Return x and the correction that is under way, for a checkpoint."""
        space = self.state.M.space
        x = None if self._iterate is None else VectorBlocks(space, [self.system.x])
        return attributes(self, self._SAVED) | {"x": x, "gradients": self.cg and self.cg.saved(space)}

    def restore(self, saved: Record) -> None:
        """Undo ``saved``. The residual is measured anew, so no bound comes from the checkpoint."""
        set_attributes(self, self._SAVED, saved)
        if saved["x"]:
            self.correct(saved["x"].block(self.state.M.space))
        if saved["gradients"]:
            self.outcomes, self.cg = [], ConjugateGradients(self.state.comm, -self.pole, self.system.r)
            self.cg.restore(saved["gradients"], self.state.M.space)

    def goals(self, norms: np.ndarray) -> np.ndarray:
        return goals(norms, self.task.tol, self._atols)

    def _judged(self, iterate: DampedIterate, before: DampedIterate | None) -> list[Outcome]:
        return outcomes(iterate.main, iterate.floor, self.goals(iterate.norm), before and before.main)

    def correct(self, dx: Block) -> None:
        """Add a correction, and measure the residual. Its rounding is cut by precise products if need be."""
        system, previous, self.cg = self.system, self._iterate, None
        if previous is not None and set(self._judged(iterate := system.after(dx), None)) == {Outcome.ACCEPT}:
            self._iterate, self.outcomes = iterate, [Outcome.ACCEPT] * len(dx)
            return
        system.correct(dx)
        iterate = system.measure(self._precise)
        if self._precise is None and (iterate.floor > MINOR * self.goals(iterate.norm)).any():
            self._precise = PreciseProducts(self.state.T)
            iterate = system.measure(self._precise)
        found = self._judged(iterate, previous)
        self._iterate, self.outcomes = iterate, [] if Outcome.GO_ON in found else found

    def hand_over(self) -> None:
        """Put the last iterates into the task's answers."""
        if self._iterate is None:
            return
        y, norm, main, floor = self._iterate
        for j, answer in enumerate(self.answers):
            own_norm, own_main, own_floor = (np.array([norm[j], main[j], floor[j]]) / self._scale).tolist()
            outcome = self.outcomes[j] if self.outcomes else Outcome.STEP_LIMIT
            answer.deliver(y[j], own_norm, own_main, own_floor, outcome, 1 / self._scale)
            answer.steps, answer.history = self.steps, self.history
            answer.poles, answer.recurrence = (self.pole if self.by_solves else math.inf,), "short"

    def close(self) -> None:
        if self._precise:
            self._precise.close()


class _Gradients(Method):
    name = "conjugate gradients"
    remembered = "_enough", "_distances", "_remaining"

    def __init__(self, problem: _Refinement) -> None:
        self.problem, self.state = problem, problem.state
        self._most = self.state.options.max_steps or _MOST_STEPS
        self._enough = np.zeros(1)  # the residuals at which the correction is worth measuring
        self._distances: list[float] = []  # the logarithm of the distance to the goal, at each forecast
        self._remaining = math.inf

    def restore(self, saved: Record) -> None:
        super().restore(saved)
        self.under_way = self.problem.cg is not None

    def forecast(self) -> Forecast | None:
        steps, state = self.problem.steps, self.state
        if steps >= self._most:
            return None
        if not steps or self._remaining == math.inf:  # The first steps have yet to be reviewed.
            return Forecast(state.costs.gradients(FIRST_STEPS, state.vectors))
        if steps + self._remaining > self._most and steps > WAIT * self._most:
            return Forecast(math.inf, spent=math.inf)  # It will run out of steps, so no solver has to wait.
        rest, spent = (state.costs.gradients(each, state.vectors) for each in (self._remaining, steps))
        return Forecast(rest, spent)

    def advance(self, rival: Forecast | None) -> None:
        problem, state, first = self.problem, self.state, self.problem.steps
        until = min(max(FIRST_STEPS, math.ceil(_GROWTH * first)), self._most)
        formed = first * state.vectors >= rates.FORMING_STEPS and self._remaining > rates.FORMING_STEPS
        times = partial(state.M.rough_times, formed=formed) if state.costs.free_memory > 0 else state.M.times
        bound = problem.history[-1].bound if problem.history else 1.0
        with state.action("steps", event("conjugate gradients")):
            if problem.cg is None:
                problem.cg = ConjugateGradients(state.comm, -problem.pole, problem.system.r)
                self._distances, self._enough = [], np.zeros(1)
            cg = problem.cg
            while problem.steps < until and (problem.steps == first or (cg.residuals > self._enough).any()):
                state.context.before_a_step((problem.steps, bound) if problem.steps == first else None)
                cg.step(times)
                problem.steps += 1
            self._review(cg)
            if until == self._most or (cg.residuals <= self._enough).all():
                problem.correct(cg.x)

    def _review(self, cg: ConjugateGradients) -> None:
        """Forecast the steps at the rate of their later half, or at Chebyshev's if that is faster."""
        problem, system, high = self.problem, self.problem.system, self.state.spectrum.high
        size = system.size(cg.x)
        aim = _AIM * problem.goals(size) / system.gain
        # Below its own rounding, the residual that the recurrence carries no longer stands for the true one.
        self._enough = np.maximum(aim, EPS * high**2 * self.state.M.space.norms(cg.x))
        bound = max(map(relative, (system.gain * cg.residuals).tolist(), size.tolist()))
        problem.history += (Check(problem.steps, bound),)
        self._distances.append(math.log(max(np.max(cg.residuals / np.maximum(aim, TINY)), 1)))
        steps = [check.step for check in problem.history[-len(self._distances) :]]
        best, half = np.minimum.accumulate(self._distances), int(np.searchsorted(steps, steps[-1] / 2))
        rate = (best[half] - best[-1]) / max(steps[-1] - steps[half], 1)
        self._remaining = float(best[-1] / max(rate, 2 * system.lam / high))

    def stop(self) -> None:
        if self.problem.cg is not None:
            self.problem.correct(self.problem.cg.x)


class _Solves(Method):
    name = "solves with its pole"

    def __init__(self, problem: _Refinement) -> None:
        self.problem, self.state, self._failed = problem, problem.state, False

    def _cost(self, solver: SolverCost) -> float:
        state = self.state
        solves = _SOLVES[solver.kind] * solver.turns(state.vectors) * solver.solve
        return state.costs.forming(solver) + solver.opening * (state.solver is None) + solver.set_up + solves

    def _best(self) -> SolverCost | None:
        state = self.state
        solvers = [state.solver] if state.solver else state.costs.solvers(last_resort=False)
        return min(filter(state.costs.capacity, solvers), key=self._cost, default=None)

    def forecast(self) -> Forecast | None:
        state, costs = self.state, self.state.costs
        if self._failed:
            return None
        if not state.lacks(self.problem.pole):
            return Forecast(0.0)
        if not self.problem.steps:
            return None
        best = self._best()
        hope = fill.hoped_for(costs) if state.solver is None else math.inf
        cost = self._cost(best) if best else math.inf
        risky = bool(best and not best.dense and fill.is_a_risk(best, costs))
        if state.solver is None and fill.can_learn_more(costs, risky or hope < cost):
            return Forecast(min(cost, hope), tentative=True)
        return Forecast(cost, indivisible=best.set_up) if best else None

    def refine(self) -> None:
        fill.learn(self.state)

    def advance(self, rival: Forecast | None) -> None:
        state, problem, solver = self.state, self.problem, self.state.solver or self._best()
        assert solver is not None
        if state.solver is None:
            state.open_solver(solver)
        shifts = state.shifts
        assert shifts is not None
        reason = event("linear system", solves=state.describe(solver))
        try:  # Some libraries show that a factorization has failed only in a solve.
            with state.action("setup", reason, solver.set_up * state.lacks(problem.pole), factorizes=True):
                shifts.prepare(problem.pole, copies=len(problem.answers))
            with state.action("bound", reason):
                dx = shifts.solve(problem.pole, problem.system.r, _ITERATED if shifts.inexact else 1.0)
        except SolverError:
            self._failed = True
            return
        if not problem.by_solves:
            problem.steps, problem.history, problem.by_solves = 0, (), True
        problem.steps += 1
        with state.action("bound"):
            problem.correct(dx)


class LinearSystems(Method):
    """Solves a task's few Tikhonov filters one by one, unless the user has asked for another method."""

    name = "linear systems"

    def __init__(self, task: VectorTask) -> None:
        self.task, state = task, task.state
        options, high = state.options, state.spectrum.high
        free = options.poles.kind == options.recurrence == "auto" and not (
            options.interval or options.rank_tol
        )
        # For a λ beyond σmax, a few steps of any kind do.
        suits = all(LEAST_GRAM_ROOT * high <= target.damping <= high for target in task.targets)
        few = len(task.targets) <= USUAL_POLES  # More filters do better to share the poles of one basis.
        self._filters = list(task.targets) if free and suits and few and state.costs.factorizes else []
        self._current: tuple[_Refinement, _Gradients] | None = None
        """The work on the first of the filters."""

    def _begin(self) -> tuple[_Refinement, _Gradients]:
        problem = _Refinement(self.task, self._filters[0])
        return problem, _Gradients(problem)

    def saved(self) -> Record:
        return {"filters": len(self._filters), "current": [each.saved() for each in self._current or ()]}

    def restore(self, saved: Record) -> None:
        self._filters = self._filters[-saved["filters"] :] if saved["filters"] else []
        if saved["current"] and self._filters:
            self._current, self.under_way = self._begin(), True
            self._current[0].restore(saved["current"][0])
            self._current[1].restore(saved["current"][1])

    def forecast(self) -> Forecast | None:
        """Each system costs at most what a Krylov run would, so these always go first."""
        return Forecast(0.0) if self._filters else None

    def advance(self, rival: Forecast | None) -> None:
        problem, gradients = self._current = self._current or self._begin()
        solve([_Solves(problem), gradients], lambda: bool(problem.outcomes), problem.state.context)
        self.close()
        del self._filters[0]
        problem.hand_over()
        # Lanczos would span the very space in which conjugate gradients ran out of steps.
        self.task.out_of_steps |= not problem.outcomes

    def stop(self) -> None:
        if self._current:  # It comes from a checkpoint, and no time was left to go on.
            self.advance(None)

    def close(self) -> None:
        if self._current:
            self._current[0].close()
        self._current = None
