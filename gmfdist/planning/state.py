"""What outlives one vector. Choices see only the ``PlanningState``; actions get the whole ``Workspace``."""

from __future__ import annotations

import cmath
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from gmfdist.display.progress import Progress
from gmfdist.errors import InputError
from gmfdist.operators.operator import Operator
from gmfdist.options import Options
from gmfdist.parallel.memory import default_budget
from gmfdist.planning.costs import Costs
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.structure import describe
from gmfdist.poles.named import NamedPoles
from gmfdist.poles.sequences import Cyclic
from gmfdist.solvers.shifts import ShiftedSystems, is_tiny
from gmfdist.spectrum.dense import Eigenvalues
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.tall_qr import SingularValues
from gmfdist.spectrum.upper_end import LanczosEnclosure

_PATIENCE = 2.0  # seconds, which nobody minds


class OpenSolver(NamedTuple):
    """The one in use. The first choice stays, with its factorizations."""

    cost: SolverCost
    least_root: float  # the least √|ξ| that it should be asked for
    ready: Collection[complex] = ()  # the poles that are set up


@dataclass
class PlanningState:
    """Plain data, the same on every rank."""

    options: Options
    costs: Costs
    spectrum: Spectrum
    solver: OpenSolver | None = None
    cyclic: Cyclic | None = None  # the poles that earlier vectors took
    vectors: int = 1  # how many a plan is for: this block's, and those of the blocks to come
    counts: Counter[str] = field(default_factory=Counter)
    spent: float = 0.0  # seconds by the cost model, on all but certifying
    spent_certifying: float = 0.0
    call_began: float = 0.0  # what had been spent before these vectors

    @property
    def impatient(self) -> bool:
        """Whether a run that cannot meet its tolerance is to stop, though it could still improve y."""
        return self.spent - self.call_began > _PATIENCE and self.options.max_steps is None

    @property
    def named_poles(self) -> NamedPoles:
        return NamedPoles(self.options.poles, self.options.recurrence, self.spectrum)

    def set_up(self, pole: complex) -> float:
        """Its price with the open solver. A tiny pole takes the augmented matrix, and pivots."""
        assert self.solver is not None
        tiny = is_tiny(pole, self.spectrum.high) and not self.solver.cost.iterative
        pivoted = self.costs.pivoted() if tiny else None
        return pivoted.seconds if pivoted else self.solver.cost.set_up

    def lacks(self, pole: complex) -> bool:
        """Whether it needs a set-up."""
        return cmath.isfinite(pole) and not (self.solver and pole in self.solver.ready)


class Workspace(PlanningState):
    """With the matrix, and all that is built from it. Collective."""

    def __init__(self, M: Operator, options: Options, spectrum: Spectrum, progress: Progress | None) -> None:
        if options.solver == "direct" and not M.explicit:
            raise InputError("solver 'direct' needs the entries of A, and this A is matrix-free")
        budget = options.memory or default_budget(M.comm)
        super().__init__(options, describe(M, budget, options.solver), spectrum, counts=M.T.counts)
        self.M, self.T, self.progress = M, M.T, progress
        self.svd = SingularValues(M.factor) if M.factor else Eigenvalues(M)
        self.lanczos = LanczosEnclosure(M)
        self.shifts: ShiftedSystems | None = None

    def measure_noise(self) -> None:
        """Of the products so far."""
        self.spectrum = self.spectrum.with_rounding(self.M.backward_error(self.spectrum.top))

    def close_solver(self) -> None:
        if self.shifts is not None:
            self.shifts.close()
        self.shifts = self.solver = None
