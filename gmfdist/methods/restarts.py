"""Other start vectors, for the answers of the transposed form that rounding has stopped.

That form starts from Tᴴ b, in which the small singular vectors are κ times fainter than in b. So the rounding
of that one product can cost eps·κ·‖b‖ over the part of b along them.
"""

from __future__ import annotations

import cmath
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer
from gmfdist.krylov.target import Start, Target, Traits
from gmfdist.methods.vector_task import VectorTask
from gmfdist.operators.noise import product_errors
from gmfdist.operators.precise import damped_image
from gmfdist.parallel.floating import ROUNDING
from gmfdist.planning import fill
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import LAST_RESORT, Forecast, Method
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.result import Reason
from gmfdist.spectrum.guarantees import START_ERROR

# These only tune speed.
_PATIENCE = (
    10.0  # The factorization for a damped start may take so many seconds, or as many as the run so far.
)
_DAMPING = 1e-9, 0.1  # Between these shares of σmax, a damped start can be computed and gains enough.


class Restart(Method):
    """Solves a new task for the stuck answers of one function at a time, and keeps those that it improves."""

    def __init__(self, task: VectorTask, solve: Callable[[VectorTask], None]) -> None:
        self.task, self.state, self._solve = task, task.state, solve
        self._untried = [target for target in task.targets if target.order == 1 and task.b is not None]

    @abstractmethod
    def _forecast(self, stuck: list[Answer]) -> Forecast | None:
        """Return the forecast for these answers, which rounding has stopped."""

    @abstractmethod
    def _new_task(self, stuck: list[Answer], b: Block) -> VectorTask | None:
        """Return the task for these answers and their vectors b, unless that turns out to be of no use."""

    def _next(self) -> tuple[list[Answer], Forecast] | None:
        for target in self._untried:
            stuck = [a for a in self.task.answers if a.target is target and a.reason == Reason.STAGNATED]
            if stuck and (forecast := self._forecast(stuck)):
                return stuck, forecast
        return None

    def _task_for(
        self, stuck: list[Answer], target: Target, start: Block, starts: list[Start], turned: bool = False
    ) -> VectorTask:
        answers = [Answer(target, j, answer.atol) for j, answer in enumerate(stuck)]
        traits = self.state.comm.once(Traits.of, [target], self.task.aim)
        return VectorTask(self.state, start, self.task.tol, traits, answers, starts, turned=turned)

    def forecast(self) -> Forecast | None:
        found = self._next()
        return found[1] if found else None

    def advance(self, rival: Forecast | None) -> None:
        task, found = self.task, self._next()
        assert found is not None and task.b is not None
        stuck = found[0]
        self._untried.remove(stuck[0].target)
        if (again := self._new_task(stuck, task.b[[answer.column for answer in stuck]])) is None:
            return
        self._solve(again)
        for old, new in zip(stuck, again.answers, strict=True):
            if new.error < old.error:
                task.answers[task.answers.index(old)] = replace(new, target=old.target, column=old.column)


class DampedStart(Restart):
    """τ²(TᴴT + τ²)⁻¹ Tᴴ b can be computed without that loss, and f times 1 + σ²/τ² undoes the damping."""

    name = "damped start vectors"

    def _tau(self, stuck: list[Answer]) -> float:
        """Return the σ at which f magnifies the rounding of Tᴴ b most."""
        points, values = stuck[0].target.sample.points, np.abs(stuck[0].target.sample.values)
        inside = points >= (self.state.spectrum.lower or min(answer.least for answer in stuck))
        return float(points[inside][np.argmax(values[inside] / np.sqrt(points[inside]))])

    def _solver(self) -> SolverCost | None:
        """Return the direct solver if one more factorization is within reason, as it is if that is in use."""
        state, direct = self.state, self.state.costs.direct
        if state.solver:
            return None if state.solver.iterative else state.solver
        fits = direct and state.costs.capacity(direct) and direct.set_up <= max(_PATIENCE, state.spent)
        return direct if fits else None

    def _forecast(self, stuck: list[Answer]) -> Forecast | None:
        state, options, solver = self.state, self.state.options, self._solver()
        allowed = options.recurrence in ("auto", "full") and options.poles.kind != "polynomial"
        if not allowed or not _DAMPING[0] < self._tau(stuck) / state.spectrum.high < _DAMPING[1]:
            return None
        if state.solver is None and fill.can_learn_more(state.costs, in_doubt=solver is None):
            return LAST_RESORT._replace(tentative=True)
        return LAST_RESORT._replace(indivisible=solver.set_up) if solver else None

    def refine(self) -> None:
        fill.learn(self.state)

    def _new_task(self, stuck: list[Answer], b: Block) -> VectorTask:
        state, spectrum, solver = self.state, self.state.spectrum, self._solver()
        assert solver is not None
        if state.solver is None:
            state.open_solver(solver)
        assert state.shifts is not None
        tau = max(self._tau(stuck), state.shifts.least_root)
        with state.action("setup", event("damped start"), solver.set_up, factorizes=True):
            block, errors = damped_image(state.T, state.shifts, b, tau, spectrum.high, spectrum.rounding)
        block, lengths = state.M.space.normalized(block)
        undamped = replace(stuck[0].target.times(lambda s: 1 + (s / tau) ** 2), damping=0.0)
        return self._task_for(stuck, undamped, block, list(map(Start, lengths.tolist(), errors.tolist())))


class MeasuredStart(Restart):
    """Tᴴ b again, if that turns out far more accurate than the worst products of a matrix-free T."""

    name = "measured start vectors"

    def _forecast(self, stuck: list[Answer]) -> Forecast | None:
        bounds = [(a.bound, a.atol) for a in stuck if a.bound and not self.state.T.explicit]
        helps = any(b.floor - b.from_start < max(self.task.tol * b.norm, atol) for b, atol in bounds)
        return LAST_RESORT if helps else None

    def _new_task(self, stuck: list[Answer], b: Block) -> VectorTask | None:
        T, spectrum = self.state.T, self.state.spectrum
        allowed, least = (
            START_ERROR * rounding * spectrum.high for rounding in (spectrum.rounding, ROUNDING)
        )
        with self.state.action("setup", event("measured start")):
            image = T.adjoint(b)
            errors = least + product_errors(T.adjoint, b, image, T.rows, T.comm)
        block, lengths = self.state.M.space.normalized(image)
        if not lengths.all() or (errors > allowed / 2).all():
            return None
        starts = [
            Start(float(length), float(error), True) for length, error in zip(lengths, errors, strict=True)
        ]
        return self._task_for(stuck, stuck[0].target, block, starts)


class DirectForm(Restart):
    """b itself, on the larger Gram matrix.

    That has a null space to see off, but a floor up to κ times lower.
    """

    name = "runs in the direct form"

    def _forecast(self, stuck: list[Answer]) -> Forecast | None:
        return LAST_RESORT if self.state.options.form == "auto" else None

    def _new_task(self, stuck: list[Answer], b: Block) -> VectorTask:
        self.state.note("direct form")
        (m, n), starts = self.state.T.shape, [Start(1.0, 0.0)] * len(stuck)
        again = self._task_for(
            stuck, replace(stuck[0].target, power=1, wide=n < m, damping=0.0), b, starts, True
        )
        # This form has no poles. Where they were needed, only a complete basis can take their place.
        again.too_slow_for_polynomials = any(
            cmath.isfinite(pole) for answer in stuck for pole in answer.poles
        )
        return again
