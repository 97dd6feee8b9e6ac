"""Pricing the shifted systems, and setting them up."""

from __future__ import annotations

from gmfdist.engines.shifts import ShiftedSystems
from gmfdist.planning import structure
from gmfdist.planning.costs import SolverCost
from gmfdist.planning.needs import Need, Run
from gmfdist.planning.state import OpenSolver, Workspace


def predict_fill(work: Workspace, need: Need) -> None:
    work.costs = structure.with_rough_fill(work.T, work.costs)


def analyse(work: Workspace, need: Need) -> None:
    work.costs = structure.with_analysed_fill(work.T, work.costs)


def open_solver(work: Workspace, need: Need, solver: SolverCost) -> None:
    """No pole is set up yet."""
    footprint = work.costs.footprint(solver)
    work.shifts = ShiftedSystems(work.T, work.spectrum.high, solver.kind, footprint)
    work.solver = OpenSolver(solver, work.shifts.least_root, work.shifts.ready)


def factorize(work: Workspace, run: Run) -> None:
    """Or build a preconditioner."""
    assert work.shifts is not None and run.pole is not None
    work.shifts.prepare(run.pole)
