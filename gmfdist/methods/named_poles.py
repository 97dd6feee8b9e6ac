"""Rational steps with the poles that the user has named or listed."""

from __future__ import annotations

from gmfdist.errors import InputError
from gmfdist.methods import sigma_max, sigma_min
from gmfdist.methods.rational import RationalSteps
from gmfdist.methods.run import Run
from gmfdist.planning import fill
from gmfdist.planning.costs import USUAL_KAPPA
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import Forecast
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import OperatorState
from gmfdist.poles.named import NamedPoles


def _kappa(state: OperatorState) -> float:
    spectrum = state.spectrum
    low = spectrum.estimate.least if spectrum.estimate else spectrum.lower
    return max(spectrum.high / low if low else USUAL_KAPPA, 2)


def _solver(state: OperatorState, tol: float) -> SolverCost | None:
    """Return the cheapest solver that fits. Multigrid fails for complex poles, so it comes last."""
    costs, kappa = state.costs, _kappa(state)
    paired = costs.paired_solvers if any(pole.imag for pole in state.options.poles.values) else []
    plans = [costs.plan(each, kappa, tol, state.vectors) for each in paired if costs.capacity(each)]
    best = min(plans, key=lambda plan: plan.seconds, default=None)
    best = best or costs.cheapest(kappa, tol, state.vectors, last_resort=True)
    return best.solver if best else None


def prepare(state: OperatorState, tol: float) -> NamedPoles:
    """Learn what the user's poles depend on, check them, and open a solver for them. Collective."""

    def poles() -> NamedPoles:
        return NamedPoles(state.options.poles, state.options.recurrence, state.spectrum)

    def in_doubt() -> bool:
        plan = state.costs.cheapest(_kappa(state), tol, state.vectors)
        return plan is None or fill.is_a_risk(plan.solver, state.costs) or not state.costs.fill_is_close

    if poles().needs_upper_end:
        sigma_max.enclose(state, sigma_max.CLOSELY, timed=False)
    if poles().needs_estimate:
        sigma_min.estimate(state)
    poles().check()
    if state.solver is not None:
        return poles()
    fill.learn_while(state, in_doubt)
    if solver := _solver(state, tol):
        state.open_solver(solver)
        return poles()
    if not (candidates := state.costs.solvers(last_resort=True)):
        raise InputError("this PETSc has no parallel direct solver: use --solver iterative")
    raise InputError(
        f"one shifted solver needs about {min(c.memory for c in candidates) / 1e6:.3g} MB a rank, more "
        "than the memory budget leaves: raise --memory, or use more ranks or --poles polynomial"
    )


class UsersPoles(RationalSteps):
    """No other Krylov method competes with this one."""

    def forecast_start(self) -> Forecast | None:
        return Forecast(0.0) if self.task.poles_are_named and not self.finished else None

    def start(self) -> Run:
        state, task = self.state, self.task
        named = prepare(state, task.aim)
        assert state.shifts is not None and state.solver is not None
        self.accurate = self.accurate or not self.one_sided_will_do(_kappa(state))
        poles = named.sequence(task.targets, state.shifts.least_root, state.comm)
        reason = event("named poles", poles=str(state.options.poles), solves=state.describe(state.solver))
        return self.rational_run(poles, reason, named.shift)
