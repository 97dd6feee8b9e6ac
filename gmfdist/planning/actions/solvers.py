"""Pricing the shifted systems, and setting them up."""

from __future__ import annotations

from gmfdist.planning import structure
from gmfdist.planning.needs import Need, Run
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.state import OpenSolver, Workspace
from gmfdist.solvers.concurrent import shifted_systems


def predict_fill(work: Workspace, need: Need) -> None:
    work.costs = structure.with_rough_fill(work.M, work.costs)


def analyse(work: Workspace, need: Need) -> None:
    work.costs = structure.with_analysed_fill(work.M, work.costs)


def open_solver(work: Workspace, need: Need, solver: SolverCost) -> None:
    """No pole is set up yet."""
    footprint = work.costs.footprint(solver)
    work.shifts = shifted_systems(work.M, work.spectrum.high, solver.kind, footprint)
    work.solver = OpenSolver(solver, work.shifts.least_root, work.shifts.ready)


def factorize(work: Workspace, run: Run, *poles: complex) -> None:
    """Or build preconditioners. A second copy of a pole lets its solves run beside those of any other."""
    assert work.shifts is not None
    work.shifts.prepare(*poles, copies=max(len(run.waiting), 2))
