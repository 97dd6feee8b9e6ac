"""Choosing the method, and changing course when the run proves the choice wrong.

With default options a run begins with Lanczos, which costs no set-up and shows the spectrum. It turns to
rational poles once they are predicted to be cheaper, and to the two-sided recurrences if rounding stops it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from gmfdist.engines.matrix import Matrix
from gmfdist.engines.shifts import ShiftedSystems
from gmfdist.errors import InputError
from gmfdist.krylov.blocks import divide, norms
from gmfdist.krylov.recurrence import Recurrence
from gmfdist.krylov.target import Target
from gmfdist.noise import gaussian
from gmfdist.options import Options
from gmfdist.planning.attempts import Attempts
from gmfdist.planning.costs import Costs, RationalCost, SolverCost, polynomial_steps
from gmfdist.planning.courses import Adaptive, Cyclic, Fixed, Polynomial
from gmfdist.planning.driver import Attempt, Course, Progress, Referee, Review, drive
from gmfdist.planning.memory import default_budget
from gmfdist.planning.named_poles import named_poles, origin_shift
from gmfdist.planning.probe import Probe
from gmfdist.planning.spectrum import Spectrum

_LONGEST_COUNT = 30.0
"""Seconds, by the cost model, that a count of singular values may take beyond the run itself."""


class Planner:
    """Owns what outlives one vector: the spectrum, the poles and their factorizations. Collective."""

    def __init__(self, T: Matrix, options: Options) -> None:
        if options.solver == "direct" and not T.explicit:
            raise InputError("solver 'direct' needs the entries of A, and this A is matrix-free")
        self.T, self.options = T, options
        budget = options.memory or default_budget(T.comm)
        self.costs = Costs(T, budget)
        self.spectrum = Spectrum(T, options, budget)
        self.attempts = Attempts(T, options, self.costs)
        self.shifts: ShiftedSystems | None = None
        self.progress: Progress | None = None
        self.notes: list[str] = []
        self._cyclic: Cyclic | None = None
        self._least: float | None = None
        """The estimate of σmin that plans are made with."""
        self._estimate: tuple[float, bool] | None = None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def run(self, start: np.ndarray, referee: Referee, targets: Sequence[Target]) -> None:
        """Try one recurrence after another on the unit vectors ``start``, until the referee is content."""
        named = bool(targets) and self.options.poles.kind not in ("auto", "polynomial")
        for attempt in (self._named if named else self._automatic)(start, referee, targets):
            drive(attempt, start, referee, self.progress)
            if not referee.unmet():
                break

    # The lower end of the spectrum

    def settle(self, guess: float) -> None:
        """Give the spectrum a lower end: by a count if one is affordable, and by a probe otherwise."""
        spectrum = self.spectrum
        if spectrum.certify(guess, not spectrum.small and self._may_count()):
            return
        if spectrum.lower is not None:
            spectrum.ceiling = 0
            return
        probe = self._probe(1e-6, 0.8)
        spectrum.assume(max(probe.lower, min(guess, 0.999 * probe.least)) if probe.done else probe.lower)
        self.note("No count of singular values was affordable, so a random probe estimated the least one.")

    def _may_count(self) -> bool:
        if self.options.solver == "iterative":
            return False
        spent = self.T.counts["products"] * self.costs.product
        for _ in range(2):
            direct = self.costs.direct()
            if direct is None:
                return False
            if 4 * direct.memory <= self.costs.room and 4 * direct.set_up <= _LONGEST_COUNT + 3 * spent:
                return True
            self.costs.analyse()
        return self.shifts is not None and not self.shifts.inexact

    def _probe(self, delta: float, fraction: float) -> Probe:
        probe = Probe(self.spectrum, delta, fraction)
        start = gaussian(0, self.T.columns, stream=4)[None].astype(self.T.dtype)
        notes = list(self.notes)
        self.run(divide(start, norms(self.T.comm, start)), probe, ())
        self.notes = notes
        return probe

    def estimate(self) -> tuple[float, bool]:
        """The least positive singular value, roughly, and whether TᴴT is singular."""
        spectrum = self.spectrum
        if self._estimate is None and spectrum.small:
            sigma = spectrum.census.singular_values
            positive = sigma[sigma > spectrum.threshold]
            self._estimate = float(positive[0]), len(positive) < self.T.shape[1]
        elif self._estimate is None:
            spectrum.sharpen(1.02)
            probe = self._probe(1e-2, 0.7)
            self._estimate = probe.least, probe.singular
            self._drop_poles()
        return self._estimate

    def _drop_poles(self) -> None:
        if self.shifts is not None:
            self.shifts.close()
        self.shifts = self._cyclic = None

    # Costs

    def _solvers(self, last_resort: bool) -> list[SolverCost]:
        wanted, costs = self.options.solver, self.costs
        direct = None if wanted == "iterative" else costs.direct()
        solvers = [direct] if direct is not None else []
        if wanted == "iterative" or (wanted == "auto" and self.T.explicit and costs.laplacian_like):
            solvers.append(costs.iterative())
        elif last_resort and wanted == "auto" and (direct is None or direct.memory > 0.8 * costs.room):
            return [costs.iterative()]
        return solvers

    def cheapest(
        self, kappa: float, tol: float, count: int, last_resort: bool = False
    ) -> tuple[SolverCost, RationalCost] | None:
        """The best rational plan that fits in memory."""
        plans = [(s, self.costs.rational(s, kappa, tol, count)) for s in self._solvers(last_resort)]
        return min(
            ((s, p) for s, p in plans if p is not None), key=lambda plan: plan[1].seconds, default=None
        )

    def _forced(self, kappa: float, tol: float, count: int) -> tuple[SolverCost, RationalCost]:
        """A rational plan, when the user's options leave no other."""
        plan = self.cheapest(kappa, tol, count)
        if plan is None or plan[0].set_up > 10 * self.costs.analysis:
            self.costs.analyse()
            plan = self.cheapest(kappa, tol, count, last_resort=True)
        if plan is None:
            needed = min((solver.memory for solver in self._solvers(True)), default=None)
            raise InputError(
                "this PETSc has no parallel direct solver: use --solver iterative"
                if needed is None
                else f"one shifted solver needs about {needed / 1e6:.3g} MB a rank, more than the memory budget "
                "leaves: raise --memory, or use more ranks or --poles polynomial"
            )
        return plan

    def _shifts(self, solver: SolverCost) -> ShiftedSystems:
        if self.shifts is None:
            capacity = max(1, int(0.8 * self.costs.room / solver.memory))
            thin = not solver.iterative and self.costs.fill.entries < 100 * self.T.shape[1]
            self.shifts = ShiftedSystems(self.T, self.spectrum.high, solver.iterative, capacity, thin)
            self.attempts.reserved = solver.memory
        return self.shifts

    def direct_solves(self) -> ShiftedSystems | None:
        """Factorizations, if the options and the cost allow them."""
        if self.shifts is None and self.options.poles.kind != "polynomial" and self._may_count():
            self._shifts(self._solvers(False)[0])
        return None if self.shifts is None or self.shifts.inexact else self.shifts

    # The ladders

    @property
    def _named_kappa(self) -> float:
        return self.spectrum.high / self._estimate[0] if self._estimate else 1e3

    def named_course(
        self, targets: Sequence[Target], tol: float, count: int
    ) -> tuple[Course, ShiftedSystems, float]:
        """The poles that the options name, their solver, and the shift that moves a zero pole."""
        spec, spectrum = self.options.poles, self.spectrum
        poles = None if spec.kind == "adaptive" else named_poles(spec, spectrum, targets, self.estimate)
        shift = origin_shift(spec, spectrum, self.options.recurrence, self.estimate)
        shifts = self._shifts(self._forced(max(self._named_kappa, 2), tol, count)[0])
        keep = self.options.recurrence == "two-pass"
        return Adaptive(spectrum, shifts, keep) if poles is None else Fixed(poles), shifts, shift

    def _named(self, start: np.ndarray, referee: Referee, targets: Sequence[Target]) -> Iterator[Attempt]:
        self.note(f"Poles {self.options.poles}, as asked.")
        for two_sided in (False, True):
            course, shifts, shift = self.named_course(targets, referee.tol, len(start))
            if not two_sided and not self.attempts.one_sided_pays(self._named_kappa, referee.tol):
                continue
            yield self.attempts.rational(start, course, shifts, targets, referee.tol, two_sided, shift)
            if not referee.stagnated():
                return

    def _automatic(self, start: np.ndarray, referee: Referee, targets: Sequence[Target]) -> Iterator[Attempt]:
        T, attempts, tol, count = self.T, self.attempts, referee.tol, len(start)
        degrees = T.comm.once(lambda: [target.degree(tol) for target in targets])
        degree = None if not targets or None in degrees else max(d or 0 for d in degrees)
        smooth = T.comm.once(lambda: all(target.sample.smooth for target in targets))
        exact = [*dict.fromkeys(p for t in targets for p in t.poles)] if all(t.poles for t in targets) else []
        rational = T.explicit and not (targets and self.options.poles.kind == "polynomial")
        rational = rational or (self.options.solver == "iterative" and self.options.poles.kind == "auto")
        self._switch = False

        if self._cyclic is None or not rational or not smooth or (degree is not None and degree <= 100):
            worthwhile = partial(self._polynomial_pays, tol, count, degree, exact, rational and smooth)
            # Rounding in AᴴA would hide small singular values from the probe.
            two_sided = not targets or (degree is not None and degree <= 40)
            yield attempts.polynomial(start, Polynomial(worthwhile), two_sided)
            if not self._switch and not two_sided and referee.stagnated() and attempts.has_two_sides:
                self.note("Rounding in AᴴA stopped Lanczos short of the tolerance: Golub-Kahan took over.")
                yield attempts.polynomial(start, Polynomial(worthwhile), True)
            if (
                not self._switch
                and referee.stagnated()
                and (referee.hopeless() or not attempts.has_two_sides or self.options.recurrence != "auto")
            ):
                return
        if rational and (smooth or not attempts.completes):
            yield from self._rational(start, referee, targets, exact)
            if referee.hopeless():
                return
        if attempts.completes:
            self.note("The matrix is small enough to finish with a full orthogonal basis and no poles.")
            yield attempts.complete(start)

    def _polynomial_pays(
        self,
        tol: float,
        count: int,
        degree: int | None,
        exact: Sequence[complex],
        rational: bool,
        recurrence: Recurrence,
        review: Review,
    ) -> bool:
        k, costs, high = recurrence.size, self.costs, self.spectrum.high
        self._least = review.least or high
        kappa = max(high / self._least, 1.5)
        steps = min(polynomial_steps(kappa, tol), degree or math.inf, k + 3 * review.pace.remaining)
        steps = max(steps, k + min(review.pace.remaining, k))
        if exact and degree is None:
            steps = max(steps, min(polynomial_steps(high / math.sqrt(min(map(abs, exact))), tol), 4 * k))
        stored = self.attempts.storable(count)
        spent = costs.polynomial(k, count, stored)
        left = costs.polynomial(steps, count, stored) - spent
        if steps > self.attempts.most_polynomial:
            left = math.inf
        # Forming AᴴA and predicting its fill is not worth it for a run that is nearly over.
        if rational and min(left, 8 * spent) > costs.analysis / 2:
            plan = self._priced(kappa, tol, count, exact)
            if (
                (plan is None or plan > left)
                and min(left / 8, 2 * spent) > costs.analysis
                and not costs.mesh_like
            ):
                costs.analyse()
                plan = self._priced(kappa, tol, count, exact)
            if plan is not None and plan < min(left, 25 * spent):
                self.note(
                    f"After {k} polynomial steps κ looked like {kappa:.2g}: about {steps:.0f} steps, "
                    "dearer than rational poles."
                )
                self._switch = True
        if self.attempts.completes and k >= self.T.shape[1] and not self._switch:
            self._switch = True
        if not self._switch:
            self.note("Polynomial steps first: they need no set-up, and they show the spectrum.")
        return not self._switch

    def _priced(self, kappa: float, tol: float, count: int, exact: Sequence[complex]) -> float | None:
        plan = self.cheapest(kappa, tol, count)
        if plan is None:
            return None
        solver, cost = plan
        return (
            min(cost.seconds, len(exact) * (solver.set_up + 4 * count * solver.solve))
            if exact
            else cost.seconds
        )

    def _rational(
        self, start: np.ndarray, referee: Referee, targets: Sequence[Target], exact: Sequence[complex]
    ) -> Iterator[Attempt]:
        high, tol = self.spectrum.high, referee.tol
        low = min(self.spectrum.lower or self._least or high / 100, high / 2)
        if self._least and self.spectrum.lower and low < self._least / 30:
            low = self._least / 30
        plan = self.cheapest(high / low, tol, len(start), last_resort=True)
        if plan is None:
            return
        solver, cost = plan
        shifts = self._shifts(solver)
        if self._cyclic is None:
            self._cyclic = Cyclic(cost.poles, cost.infinite, low, high, min(shifts.capacity, 40))
        cyclic = self._cyclic
        if len(exact) > cost.poles + 2 or any(0 <= pole.real <= high**2 for pole in exact):
            exact = ()
        how = "iterative" if shifts.inexact else "direct"
        self.note(
            f"The poles of f itself, with {how} solves."
            if exact
            else f"{len(cyclic.poles)} Zolotarev poles for σ in [{cyclic.low * self.T.scale:.2g}, "
            f"{high * self.T.scale:.2g}], used cyclically, with {how} solves."
        )
        for two_sided in (False, True):
            if two_sided or (targets and self.attempts.one_sided_pays(high / cyclic.low, tol)):
                cyclic.restart(exact)
                before = len(cyclic.poles)
                yield self.attempts.rational(start, cyclic, shifts, targets, tol, two_sided, 0.0)
                if len(cyclic.poles) > before:
                    self.note("The spectrum reached lower than estimated, so poles were added.")

    def close(self) -> None:
        self._drop_poles()
