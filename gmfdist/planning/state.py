"""All that is known of one operator, and all that is built from it. It outlives a single call."""

from __future__ import annotations

import cmath
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from gmfdist.display.stopwatch import Account
from gmfdist.errors import InputError
from gmfdist.krylov.target import Target
from gmfdist.operators.operator import Operator
from gmfdist.parallel.records import Record, attributes, set_attributes
from gmfdist.planning import rates
from gmfdist.planning.checkpoint import Piece
from gmfdist.planning.context import Action, Context
from gmfdist.planning.costs import PATIENCE
from gmfdist.planning.plan import Event, Solves
from gmfdist.planning.solver_costs import SolverCost
from gmfdist.planning.structure import describe
from gmfdist.poles.sequences import Cyclic
from gmfdist.solvers.concurrent import shifted_systems
from gmfdist.solvers.shifts import ShiftedSystems, held_as, is_tiny
from gmfdist.spectrum.dense import all_values
from gmfdist.spectrum.eigenpairs import Eigenpairs
from gmfdist.spectrum.eigenvalue_bounds import LanczosBounds
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.ritz import RitzMeasure

_SPENT = "spent", "spent_certifying", "call_began"


class OperatorState:
    """The methods read and update this.

    Its plain data are the same on every rank, and its calls are collective.
    """

    def __init__(self, context: Context, M: Operator, spectrum: Spectrum) -> None:
        self.context, self.options, self.note = context, context.options, context.note
        if self.options.solver == "direct" and not M.explicit:
            lacking = "its operator is known only by products" if M.T.explicit else "this A is matrix-free"
            raise InputError(f"solver 'direct' needs the entries of A, and {lacking}")
        self.M, self.T, self.comm = M, M.T, M.comm
        self.spectrum = spectrum
        self.costs = describe(M, context.budget.memory, self.options.solver)
        self.all_values = all_values(M)
        """Every σ, by a dense method. They are computed when they are first asked for."""
        self.lanczos = LanczosBounds(M)
        self.solver: SolverCost | None = None
        """The kind of shifted solver in use. The first choice stays, with its factorizations."""
        self.shifts: ShiftedSystems | None = None
        self.cyclic: Cyclic | None = None
        """The poles that earlier vectors took."""
        self.eigenpairs: dict[object, Eigenpairs] = {}
        """The eigenpairs of M that are at hand, under the way in which they were found."""
        self.density: RitzMeasure | None = None
        """What a few Lanczos steps on a random vector have shown of where the eigenvalues lie."""
        self.vectors = 1
        """How many vectors to plan for: those of this block, of the blocks to come, and of likely calls."""
        self.spent = self.spent_certifying = 0.0
        """The seconds so far by the cost model, on runs and on bounding the spectrum."""
        self.call_began = 0.0
        """What had been ``spent`` before these vectors."""

    @contextmanager
    def action(
        self, account: Account, event: Event | None = None, cost: float = 0.0, factorizes: bool = False
    ) -> Iterator[None]:
        """Time the work inside, charge its cost, and put it into the plan. See ``Action`` for the arguments.

        Actions must not be nested, or their work would be counted twice.
        """
        context = self.context
        context.approve(Action(account, event, cost, factorizes))
        before = context.counts.copy()
        what = "factorizing to bound the spectrum" if account == "counts" else "factorizing"
        try:
            with context.stopwatch(account), context.phase(what, cost) if factorizes else nullcontext():
                yield
        finally:
            context.checkpoint.worked |= factorizes and account == "counts"
            made = context.counts - before
            if account == "counts":
                self.spent_certifying += cost
            else:
                solves = made["solves"] * self.solver.solve if self.solver else 0.0
                self.spent += cost + made["products"] * self.costs.product / 2 + solves
            if event:
                context.plan.add(event, made["factorizations"], cost)

    @contextmanager
    def piece(self, key: Callable[[], object], targets: Sequence[Target] = ()) -> Iterator[Piece]:
        """Do a piece of work on this operator, as ``Checkpoint.piece`` does.

        A saved record is used only if its functions had the values of these ``targets``.
        """

        def whole_key() -> object:
            T, axis, rank_tol = self.T, self.spectrum.axis, f"{self.spectrum.rank_tol:.9g}"
            operator = self.M.name, T.shape, T.flipped, axis.name, axis.scale, axis.origin, rank_tol
            return operator, [target.key for target in targets], key()

        def label() -> Record:
            if not self.T.explicit:  # A later run could not measure the noise of the products so far.
                self.measure_noise()
            return {
                "functions": [target.fingerprint for target in targets],
                "rounding": self.spectrum.rounding,
            }

        with self.context.checkpoint.piece(whole_key) as piece:
            piece.label = label
            if piece.saved and not self.comm.once(all, map(Target.agrees, targets, piece.saved["functions"])):
                piece.saved = None
            if piece.saved:
                self.spectrum = self.spectrum.with_rounding(piece.saved["rounding"])
            yield piece

    def saved(self) -> Record:
        """Return what has been learned of the spectrum and what that has cost, for a checkpoint."""
        return attributes(self, _SPENT) | {"spectrum": self.spectrum.saved()}

    def restore(self, saved: Record) -> None:
        """Undo ``saved``."""
        set_attributes(self, _SPENT, saved)
        self.spectrum = self.spectrum.with_saved(saved["spectrum"])

    @contextmanager
    def bounding(self, *key: object) -> Iterator[bool]:
        """Narrow the eigenvalue bounds inside, unless this yields False: the checkpoint has then given them.

        So the shifts and the functions' ranges have the same digits on any number of ranks. For a
        matrix-free A the work is always done, since its products also show their noise.
        """
        with self.piece(lambda: key) if self.T.explicit else nullcontext(None) as piece:
            if piece and piece.saved:
                known = replace(self.spectrum, bounds=piece.saved["bounds"])
                self.spectrum = known.reaching(known.top)
            yield not (piece and piece.saved)
            if piece and not piece.saved and not self.context.budget.limited:
                piece.keep(lambda: {"bounds": self.spectrum.bounds})

    @property
    def is_tiny(self) -> bool:
        """Whether all the values of M are allowed, and cost less than a first look by Lanczos steps."""
        alone = self.comm.size == 1 and self.M.space.weight is None
        return alone and self.costs.svd <= rates.FIRST_LOOK and self.options.certify != "never"

    @property
    def impatient(self) -> bool:
        """Whether a run that cannot meet its tolerance is to stop, though it could still improve y."""
        return self.spent - self.call_began > PATIENCE and self.options.max_steps is None

    def measure_noise(self) -> None:
        """Take the noise of the products so far into the model of rounding."""
        self.spectrum = self.spectrum.with_rounding(self.M.backward_error(self.spectrum.top))

    def open_solver(self, solver: SolverCost) -> None:
        """Choose the shifted solver. No pole is set up yet."""
        self.shifts = shifted_systems(self.M, self.spectrum.high, solver.kind, self.costs.footprint(solver))
        self.solver = solver

    def describe(self, solver: SolverCost) -> Solves:
        """Return what the plan says of a solver."""
        return Solves(solver.kind, solver.dense, solver.workers, self.comm.size, self.M.name)

    def lacks(self, pole: complex) -> bool:
        """Return whether the pole still needs a set-up."""
        return cmath.isfinite(pole) and not (self.shifts and held_as(pole) in self.shifts.ready)

    def real_poles(self) -> list[float]:
        """Return the poles that are set up and lie at or below 0, in ascending order."""
        ready = self.shifts.ready if self.shifts else ()
        return sorted(pole.real for pole in ready if not pole.imag and pole.real <= 0)

    def set_up_cost(self, pole: complex) -> float:
        """Return what the open solver would take to set up the pole. A tiny one needs pivots."""
        assert self.solver is not None
        if not self.lacks(pole):
            return 0.0
        tiny = is_tiny(pole, self.spectrum.high) and not self.solver.iterative
        pivoted = self.costs.pivoted() if tiny else None
        return pivoted.seconds if pivoted else self.solver.set_up

    def release(self) -> None:
        """Free the factorizations. They are made again if they are needed."""
        self.eigenpairs = {}
        if self.shifts is not None:
            self.shifts.release_all()

    def close_solver(self) -> None:
        """Free the factorizations, and leave the choice of a solver open again."""
        if self.shifts is not None:
            self.shifts.close()
        self.shifts = self.solver = None

    def close(self) -> None:
        """Free all that was built for M. T stays open."""
        self.close_solver()
        self.lanczos.close()
        self.M.close()
