"""Partial fractions that serve all vectors. A vector costs a solve for each pole, and its residual."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from gmfdist.backends.protocols import Block
from gmfdist.error.criterion import goals
from gmfdist.error.uniform import Uniform, uniform_fit
from gmfdist.errors import SolverError
from gmfdist.krylov.target import Target
from gmfdist.methods.linear_map import LinearMap, Products, known_region, planned_norms, relied_on
from gmfdist.methods.sigma_min import find_close_lower_end
from gmfdist.methods.vector_task import VectorTask
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import ROUNDING
from gmfdist.planning import fill, rates
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import Forecast, Method
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import OperatorState
from gmfdist.result import LowerEnd
from gmfdist.solvers.shifts import ShiftedSystems, held_as, is_tiny
from gmfdist.spectrum.guarantees import START_ERROR
from gmfdist.spectrum.region import Region

# These only tune speed.
_FOR_THE_FIT = 0.85  # The fit may take this share of the tolerance, and rounding gets the rest.
_UNREFINED = 1e-3  # A solve is refined once if it adds over this share of the tolerance,
_GROWN = 10  # and its residual is this many times what rounding in the product leaves.
_LOWER_END = 3  # Finding a lower end takes about so many factorizations.
_HOPED_FOR = 5  # A function that dies out, as exp(−tx) does, takes about so many pairs of poles at any κ.


def _add(factor: complex, x: np.ndarray, into: np.ndarray) -> None:
    """Add a multiple of x to a vector in place. A real vector gets the real part."""
    if x.dtype == into.dtype and len(x):
        blas.get_blas_funcs("axpy", (into,))(x, into, a=factor if into.dtype.kind == "c" else factor.real)
    else:
        into += factor * x if into.dtype.kind == "c" else (factor * x).real


def _residual(M: Operator, pole: complex, x: np.ndarray, w: np.ndarray) -> np.ndarray:
    """Return (M − ξI) w − x for one vector."""
    residual = M.times(w[None])[0]
    _add(-pole, w, residual)
    _add(-1.0, x, residual)
    return residual


def _sizes(M: Operator, pole: complex, x: Block, w: Block) -> np.ndarray:
    """Return the norms of the residuals and of the solutions. One vector at a time stays in the cache."""
    squares = np.empty((2, len(x)))
    for j, (given, found) in enumerate(zip(x, w, strict=True)):
        residual = _residual(M, pole, given, found)
        squares[:, j] = np.vdot(residual, residual).real, np.vdot(found, found).real
    return np.sqrt(M.comm.sum(squares))


class FractionsMap(LinearMap):
    """c · b + Σ w_k (M − ξ_k)⁻¹ b for each target. Workers take the poles concurrently."""

    def __init__(
        self, state: OperatorState, targets: Sequence[Target], fit: Uniform, solver: SolverCost
    ) -> None:
        poles = [pole if pole.imag else pole.real for pole in fit.fractions.poles.astype(complex).tolist()]
        reason = event("partial fractions", count=len(poles), solves=state.describe(solver))
        super().__init__(state, targets, reason)
        self._fit, self._solver, self._index = fit, solver, {pole: k for k, pole in enumerate(poles)}
        self.poles, self.steps = tuple(poles), len(poles)
        self._real = not any(np.iscomplexobj(target.sample.values) for target in targets)

    def prepare(self) -> None:
        state = self.state
        if state.solver is None or state.solver.iterative:
            state.close_solver()
            state.open_solver(self._solver)
        assert state.solver is not None and state.shifts is not None
        lacking = list(filter(state.lacks, dict.fromkeys(map(held_as, self.poles))))
        for first in range(0, len(lacking), state.solver.workers):
            state.context.between_steps(ahead=state.solver.set_up)
            with state.action("setup", self.reason, state.solver.set_up, factorizes=True):
                state.shifts.prepare(*lacking[first : first + state.solver.workers])

    def _solved(self, systems: ShiftedSystems, pole: complex, x: Block) -> tuple[Block, np.ndarray]:
        """Return the solutions, and bounds on their residuals that cover the rounding of the sum too."""
        M, fit = systems.M, self._fit
        w = np.ascontiguousarray(systems.solve_once(pole, x))
        (left, found), noise = _sizes(M, pole, x, w), self._rounding * (systems.high**2 + abs(pole))
        of_the_fit = np.maximum(fit.absolute, fit.relative * fit.peaks)
        matters = fit.gains[:, self._index[pole]] * left.max() > _UNREFINED * of_the_fit
        if matters.any() and (left > _GROWN * noise * found).any():
            residuals = np.array([_residual(M, pole, *each) for each in zip(x, w, strict=True)])
            w -= systems.solve_once(pole, residuals)
            left, found = _sizes(M, pole, x, w)
        return w, left + 2 * noise * found

    def _terms(
        self, systems: ShiftedSystems, poles: Sequence[complex], x: Block
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each target's sum of the terms of these poles, and the errors that their solves cause."""
        residues, gains = self._fit.fractions.residues, self._fit.gains
        real_solves = x.dtype.kind != "c"  # Then the solution for a conjugate pole is the conjugate.
        sums = np.zeros((len(residues), *x.shape), float if real_solves and self._real else complex)
        errors = np.zeros(sums.shape[:2])
        for upper in poles:
            for pole in [upper] if real_solves or not upper.imag else [upper, upper.conjugate()]:
                (w, residuals), k = self._solved(systems, pole, x), self._index[pole]
                other = self._index[pole.conjugate()] if real_solves and pole.imag else None
                twice = other is not None and self._real  # The two terms have the same real part.
                for i, into in enumerate(sums):
                    _add(residues[i, k] * (1 + twice), w.ravel(), into.ravel())
                    if other is not None and not self._real:
                        _add(residues[i, other], w.conj().ravel(), into.ravel())
                errors += np.outer(gains[:, k] + (0 if other is None else gains[:, other]), residuals)
        return sums, errors

    def times(self, b: Block) -> list[Products]:
        state, fit, T, products = self.state, self._fit, self.state.T, []
        assert state.shifts is not None
        start, high = self.start_vectors(b), state.spectrum.high
        upper = [pole for pole in self.poles if pole.imag >= 0]
        sums, errors = state.shifts.summed(upper, self._terms, start)
        in_the_sum = self._rounding * math.sqrt(self.steps + 1)
        for i, (target, y) in enumerate(zip(self.targets, sums, strict=True)):
            constant = fit.fractions.residues[i, -1]
            _add(constant, start.ravel(), y.ravel())
            floor = errors[i] + fit.skew[i] + in_the_sum * abs(constant) * high**target.order
            floor += self.transposed * START_ERROR * self._rounding * high * fit.peaks[i]
            if target.power:  # The rounding of each term and of their sum is magnified by up to σmax.
                floor += in_the_sum * high * state.M.space.norms(y)
            result = T.apply(y) if target.power else y
            products.append(Products(result, fit.units[i], fit.absolute[i], floor, fit.relative[i]))
        return products


class _Offer(NamedTuple):
    solver: SolverCost
    set_up: float
    seconds: float


class PartialFractions(Method):
    """The method that fits one rational function to each target, and applies it to every vector.

    It needs more factorizations than rational Krylov steps do, but fewer solves for each vector and no basis.
    """

    name = "partial fractions"
    remembered = ("_finished",)

    def __init__(self, task: VectorTask) -> None:
        self.task, self.state, state = task, task.state, task.state
        allowed = task.is_plain and task.may_take_poles and not state.options.max_steps
        possible = allowed and state.costs.factorizes and state.M.space.weight is None
        # A jump or a kink inside the spectrum has no uniform approximation.
        self._finished = not possible or any(len(target.sample.breaks) for target in task.targets)
        self._sought = False
        """Whether a lower end has been sought."""

    @property
    def _needs_a_lower_end(self) -> bool:
        spectrum = self.state.spectrum
        unknown = spectrum.lower is None or spectrum.status == LowerEnd.GIVEN
        return unknown and not spectrum.definite and any(target.truncated for target in self.task.targets)

    def _region(self) -> Region:
        """Return the region of the spectrum to fit on, which is the lowest that any target needs."""
        regions = (known_region(self.state.spectrum, target) for target in self.task.targets)
        return min(regions, key=lambda region: region.low)

    def _plan(self, poles: int, paired: bool) -> _Offer | None:
        """Return the best direct solver that can hold so many poles, of which a pair counts as one."""
        state, costs, plans = self.state, self.state.costs, []
        for solver in costs.paired_solvers if paired else costs.solvers(last_resort=False):
            if not solver.iterative and costs.capacity(solver) >= poles:
                set_up = solver.opening + solver.turns(poles) * solver.set_up
                seconds = set_up + costs.fractions(solver, poles, state.vectors)
                plans.append(_Offer(solver, set_up, rates.FRACTIONS * seconds))
        return min(plans, key=lambda plan: plan.seconds, default=None)

    def _hope(self) -> float:
        """Return a low guess of the cost, which decides whether a fit is worth making.

        If a lower end must be found first, the guess has as many poles as Zolotarev's fractions for a root.
        """
        task, traits = self.task, self.task.traits
        count = math.log(16 * (task.kappa or 2) ** 2) * math.log(4 / task.aim) / (2 * math.pi**2)
        if traits.poles and not traits.rounds:  # f is rational, so its own poles are exact.
            count = len(traits.poles)
        elif not self._needs_a_lower_end:
            count = min(count, _HOPED_FOR)
        if (plan := self._plan(math.ceil(count), paired=False)) is None:
            return math.inf
        seeking = _LOWER_END * plan.solver.set_up * self._needs_a_lower_end
        return plan.seconds + rates.FRACTIONS * (seeking + rates.FITTING * math.sqrt(len(task.targets)))

    def _fitted_plan(self, fit: Uniform) -> _Offer | None:
        poles = fit.fractions.poles
        return self._plan(int(np.sum(poles.imag >= 0)), paired=bool(poles.imag.any()))

    def forecast(self) -> Forecast | None:
        task, costs, plans = self.task, self.state.costs, self.task.history.plans
        if self._finished or not (task.is_sized and task.unmet()) or task.stagnated:
            return None
        if self.name not in plans:
            if self.state.vectors == 1 or not task.gram_is_accurate(task.kappa or 1):
                return None
            return Forecast(hope, tentative=True) if (hope := self._hope()) < math.inf else None
        if (plan := plans[self.name] and self._fitted_plan(plans[self.name][0])) is None:
            return None
        in_doubt = fill.is_a_risk(plan.solver, costs) or not costs.fill_is_close
        return Forecast(
            plan.seconds, None, plan.set_up, fill.can_learn_more(costs, in_doubt), costs.lattice_like
        )

    def _fit(self) -> Uniform | None:
        """Return a fit whose solves can be accurate enough, if there is one. This is not collective."""
        task, spectrum, region = self.task, self.state.spectrum, self._region()
        if region.gap and not spectrum.definite and not all(target.truncated for target in task.targets):
            return None
        norms, enough = np.array([planned_norms(task, target) for target in task.targets]).T
        allowed = float(goals(1.0, task.aim, 0.0))
        if (fit := uniform_fit(task.targets, region, norms.tolist(), _FOR_THE_FIT * allowed)) is None:
            return None
        poles, measure = fit.fractions.poles, task.measure
        if measure is None:
            theta = np.geomspace(region.low, region.high, 50) ** 2
            solutions = 1 / np.abs(theta - poles[:, None]).mean(axis=1)
        else:
            theta = np.maximum(measure.theta, region.low**2)
            solutions = np.linalg.norm(measure.beta / (theta - poles[:, None]), axis=1)
        residuals = 2 * max(spectrum.rounding, ROUNDING) * spectrum.high**2 * solutions
        rounding = fit.units * (fit.gains @ residuals)
        usable = len(poles) and not any(is_tiny(pole, spectrum.high) for pole in poles)
        return fit if usable and (rounding < allowed * enough / 2).all() else None

    def refine(self) -> None:
        state, plans = self.state, self.task.history.plans
        if self.name in plans or state.costs.rough_fill is None:
            fill.learn(state)
        elif self._needs_a_lower_end and not self._sought:
            self._sought = True
            find_close_lower_end(state)
        else:
            with state.action("bound"):
                fit = None if self._needs_a_lower_end else state.comm.once(self._fit)
            plans[self.name] = fit and (fit, relied_on(state.spectrum, self._region().low))

    def advance(self, rival: Forecast | None) -> None:
        task, state, self._finished = self.task, self.state, True
        fit, lower = task.history.plans[self.name]
        plan = self._fitted_plan(fit)
        assert plan is not None
        ready = len(state.shifts.ready) if state.shifts else 0
        crowded = ready + len(fit.fractions.poles) > state.costs.capacity(plan.solver)
        if state.solver != plan.solver or crowded:
            state.close_solver()
        built = FractionsMap(state, task.targets, fit, plan.solver)
        built.lower = lower
        try:
            if built.holds:
                built.improve(task)
                task.keep(built)
        except SolverError:  # The other methods need fewer factors, and other ones.
            state.close_solver()
        task.history.plans[self.name] = None  # Another fit would do no better.
