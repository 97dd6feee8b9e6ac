"""Choosing how to solve the shifted systems, by predicted cost and within the memory budget."""

from __future__ import annotations

from typing import NamedTuple

from gmfdist.engines.matrix import Matrix
from gmfdist.engines.shifts import Footprint, ShiftedSystems
from gmfdist.errors import InputError
from gmfdist.planning.costs import Costs, RationalCost, SolverCost

_LONGEST_COUNT = 30.0
"""Seconds, by the cost model, that a count of singular values may take beyond the run itself."""


class RationalPlan(NamedTuple):
    solver: SolverCost
    cost: RationalCost


class Solvers:
    """``wanted`` is the solver option. The first choice made stays, with its factorizations. Collective."""

    def __init__(self, T: Matrix, costs: Costs, wanted: str) -> None:
        if wanted == "direct" and not T.explicit:
            raise InputError("solver 'direct' needs the entries of A, and this A is matrix-free")
        self.T, self.costs, self.wanted = T, costs, wanted
        self.shifts: ShiftedSystems | None = None

    def _candidates(self, last_resort: bool) -> list[SolverCost]:
        costs = self.costs
        direct = None if self.wanted == "iterative" else costs.direct()
        candidates = [] if direct is None else [direct]
        # Unless multigrid is known to work, CG on AᴴA takes as many steps as Lanczos, in every solve.
        cornered = last_resort and (direct is None or not costs.fits(direct))
        if self.wanted == "iterative" or (self.wanted == "auto" and (cornered or costs.laplacian_like)):
            candidates.append(costs.iterative())
        return candidates

    def cheapest(
        self, kappa: float, tol: float, count: int, last_resort: bool = False
    ) -> RationalPlan | None:
        """The best rational plan that fits in memory."""
        priced = [(s, self.costs.rational(s, kappa, tol, count)) for s in self._candidates(last_resort)]
        plans = [RationalPlan(solver, cost) for solver, cost in priced if cost is not None]
        return min(plans, key=lambda plan: plan.cost.seconds, default=None)

    def committed(self, kappa: float, tol: float, count: int) -> RationalPlan | None:
        """The plan to act on. A factorization that may come near the budget gets a true analysis first."""
        plan = self.cheapest(kappa, tol, count)
        tight = plan is None or (not plan.solver.iterative and plan.solver.memory > 0.1 * self.costs.room)
        if self.wanted != "iterative" and (tight or not self.costs.mesh_like):
            self.costs.analyse()
        return self.cheapest(kappa, tol, count, last_resort=True)

    def required(self, kappa: float, tol: float, count: int) -> RationalPlan:
        """A plan, when the user's poles leave no other way."""
        if (plan := self.committed(kappa, tol, count)) is not None:
            return plan
        if not (candidates := self._candidates(last_resort=True)):
            raise InputError("this PETSc has no parallel direct solver: use --solver iterative")
        raise InputError(
            f"one shifted solver needs about {min(c.memory for c in candidates) / 1e6:.3g} MB a rank, more "
            "than the memory budget leaves: raise --memory, or use more ranks or --poles polynomial"
        )

    def open(self, solver: SolverCost, high: float) -> ShiftedSystems:
        if self.shifts is None:
            capacity = max(1, int(0.8 * self.costs.room / solver.memory))
            thin = not solver.iterative and self.costs.fill.entries < 100 * self.T.shape[1]
            footprint = Footprint(
                capacity, solver.memory, thin, not solver.iterative and self.costs.lattice_like
            )
            self.shifts = ShiftedSystems(self.T, high, solver.iterative, footprint)
        return self.shifts

    def affordable_direct(self) -> SolverCost | None:
        """A direct solver, if a few more factorizations are within reason."""
        if self.wanted == "iterative":
            return None
        costs = self.costs
        patience = _LONGEST_COUNT + 3 * self.T.counts["products"] * costs.product
        for _ in range(2):
            if (direct := costs.direct()) is None:
                return None
            if 4 * direct.memory <= costs.room and 4 * direct.set_up <= patience:
                return direct
            costs.analyse()
        return direct if self.shifts is not None and not self.shifts.inexact else None

    def make_room_to_count(self) -> bool:
        """Whether a count by factorization is affordable. Kept solvers give way, and are set up again."""
        if (direct := self.affordable_direct()) is None:
            return False
        if self.shifts is not None and self.shifts.memory + 4 * direct.memory > self.costs.room:
            self.shifts.close()
        return True

    def many_affordable(self) -> bool:
        """Whether twenty factorizations, one at a time, are within reason."""
        direct = None if self.wanted == "iterative" else self.costs.direct()
        return (
            direct is not None and 10 * direct.set_up <= _LONGEST_COUNT and direct.memory <= self.costs.room
        )

    def close(self) -> None:
        if self.shifts is not None:
            self.shifts.close()
        self.shifts = None
