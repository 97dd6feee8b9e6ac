"""Choosing the method, and changing course when the run proves the choice wrong.

With default options a run begins with Lanczos, which costs no set-up and shows the spectrum. It turns to
rational poles once they are predicted to be cheaper, and to the two-sided recurrences if rounding stops it.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gmfdist.engines.matrix import Matrix, random_unit_vector
from gmfdist.engines.shifts import ShiftedSystems
from gmfdist.krylov.target import Target
from gmfdist.options import Options
from gmfdist.parallel.memory import default_budget
from gmfdist.planning.attempts import Attempts
from gmfdist.planning.costs import Costs
from gmfdist.planning.courses import Adaptive, Cyclic, Fixed, Polynomial
from gmfdist.planning.driver import Attempt, Course, Progress, Referee, drive
from gmfdist.planning.named_poles import named_poles, origin_shift, solvable
from gmfdist.planning.pilot import Pilot, Traits
from gmfdist.planning.probe import Probe
from gmfdist.planning.solvers import Solvers
from gmfdist.planning.spectrum import Spectrum
from gmfdist.result import LowerEnd

_PREVIEW_STEPS = 400
_ROUGH_STEPS = 150
"""Rational steps to try on a kinked or oscillating function, which they rarely help."""


class Planner:
    """Owns what outlives one vector: the spectrum, the poles and their factorizations. Collective."""

    def __init__(self, T: Matrix, options: Options) -> None:
        self.T, self.options = T, options
        self.budget = options.memory or default_budget(T.comm)
        self.costs = Costs(T, self.budget)
        self.solvers = Solvers(T, self.costs, options.solver)
        self.spectrum = Spectrum(T, options, self.budget)
        self.attempts = Attempts(T, options, self.costs)
        self.progress: Progress | None = None
        self.notes: list[str] = []
        self.waiting = 1
        """How many vectors the plan is for: this block's, and those of the blocks to come."""
        self._cyclic: Cyclic | None = None
        self._estimate: tuple[float, bool] | None = None

    def note(self, text: str) -> None:
        if text and text not in self.notes:
            self.notes.append(text)

    def _ladder(self, start: np.ndarray, referee: Referee, targets: Sequence[Target]) -> Iterator[Attempt]:
        named = bool(targets) and self.options.poles.kind not in ("auto", "polynomial")
        return (self._named if named else self._automatic)(start, referee, targets)

    def run(self, start: np.ndarray, referee: Referee, targets: Sequence[Target]) -> None:
        """Try one recurrence after another on the unit vectors ``start``, until the referee is content."""
        for attempt in self._ladder(start, referee, targets):
            drive(attempt, start, referee, self.progress)
            if isinstance(attempt.course, Cyclic) and attempt.course.added:
                self.note("The spectrum reached lower than estimated, so poles were added.")
            if not referee.unmet():
                break

    def preview(self, start: np.ndarray, referee: Referee, targets: Sequence[Target]) -> None:
        """Leave in ``notes`` what ``run`` would do, at the price of its first polynomial steps."""
        ladder = self._ladder(start, referee, targets)
        first = next(ladder)
        if isinstance(pilot := first.course, Pilot):
            drive(replace(first, limit=min(first.limit, _PREVIEW_STEPS)), start, referee, self.progress)
            if pilot.left:
                next(ladder, None)
            elif pilot.steps:
                self.note(f"κ looks like {pilot.kappa:.2g}; about {pilot.steps:.0f} such steps should do.")

    def close(self) -> None:
        self.solvers.close()
        self._cyclic = None

    # The ends of the spectrum

    def enclose_top(self, ratio: float) -> None:
        """Narrow the enclosure of σmax to ``ratio``, if Lanczos steps, or else factorizations, can."""
        spectrum = self.spectrum
        spectrum.sharpen(ratio)
        if spectrum.high > ratio * spectrum.top and self.solvers.many_affordable():
            spectrum.bisect(ratio)

    def settle(self, guess: float) -> None:
        """Give the spectrum a lower end: by a count if one is affordable, and by a probe otherwise."""
        spectrum = self.spectrum
        if spectrum.status == LowerEnd.GIVEN:  # so the rank is wanted, which an interval leaves open
            spectrum.forget_lower()
        if spectrum.certify(guess, not spectrum.small and self.solvers.make_room_to_count()):
            return
        if spectrum.lower is not None:
            spectrum.ceiling = 0
            return
        probe = self._probe(1e-6, 0.8)
        lower = max(probe.lower, min(guess, 0.999 * probe.least)) if probe.done else probe.lower
        spectrum.assume(lower, probe.done and not probe.singular, probe.drowned)
        self.note("No count of singular values was affordable, so a random probe estimated the least one.")

    def _probe(self, delta: float, fraction: float) -> Probe:
        """It may interrupt a run, whose notes and turn of poles it must not disturb."""
        probe, notes, cyclic = Probe(self.spectrum, delta, fraction), list(self.notes), self._cyclic
        self._cyclic = copy.deepcopy(cyclic)
        self.run(random_unit_vector(self.T, stream=4), probe, ())
        self.notes, self._cyclic = notes, cyclic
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
            self.solvers.close()
        return self._estimate

    # The user's poles

    @property
    def _named_kappa(self) -> float:
        low = self._estimate[0] if self._estimate else self.spectrum.lower
        return self.spectrum.high / low if low else 1e3

    def named_course(
        self, targets: Sequence[Target], tol: float, count: int
    ) -> tuple[Course, ShiftedSystems, float]:
        """The poles that the options name, their solver, and the shift that moves a zero pole."""
        spec, spectrum = self.options.poles, self.spectrum
        poles = None if spec.kind == "adaptive" else named_poles(spec, spectrum, targets, self.estimate)
        shift = origin_shift(spec, spectrum, self.options.recurrence, self.estimate)
        plan = self.solvers.required(max(self._named_kappa, 2), tol, count)
        shifts = self.solvers.open(plan.solver, spectrum.high)
        if poles is None:
            return Adaptive(spectrum, shifts, keep=self.options.recurrence == "two-pass"), shifts, shift
        held = 40 if spec.kind == "eds" else spec.count or len(spec.values) or 1
        return Fixed(solvable(spec, poles, shifts.least_root), held), shifts, shift

    def _named(self, start: np.ndarray, referee: Referee, targets: Sequence[Target]) -> Iterator[Attempt]:
        for two_sided in (False, True):
            course, shifts, shift = self.named_course(targets, referee.tol, self.waiting)
            self.note(f"Poles {self.options.poles}, as asked, with {shifts.kind} solves.")
            if two_sided or self.attempts.one_sided_pays(self._named_kappa, referee.tol):
                yield self.attempts.rational(start, course, shifts, targets, referee.tol, two_sided, shift)
                if not referee.stagnated():
                    return

    # Our own

    def _automatic(self, start: np.ndarray, referee: Referee, targets: Sequence[Target]) -> Iterator[Attempt]:
        """Without targets, the run is a probe."""
        options, attempts = self.options, self.attempts
        traits = self.T.comm.once(Traits.of, targets, referee.tol)
        rational = (self.T.explicit or options.solver == "iterative") and options.poles.kind != "polynomial"
        solvers = self.solvers if rational and traits.smooth else None
        pilot = Pilot(attempts, solvers, traits, self.spectrum.high, referee.tol, self.waiting)
        degree = traits.degree or math.inf

        if self._cyclic is None or solvers is None or degree <= 100:
            self.note("Polynomial steps, which need no set-up and show the spectrum.")
            # Rounding in AᴴA would hide small singular values from a probe, and a short run can do without.
            two_sided = not targets or degree <= 40 or options.recurrence in ("full", "short")
            if len(start) > 2 and solvers is not None and degree > 100:
                # One vector shows the spectrum as well as all of them.
                yield replace(attempts.polynomial(start[:1], pilot, two_sided), width=1)
            if not pilot.left:
                yield attempts.polynomial(start, pilot, two_sided, store=bool(targets))
            if not pilot.left and not two_sided and referee.stagnated():
                self.note("Rounding in AᴴA stopped Lanczos short of the tolerance: Golub-Kahan took over.")
                yield attempts.polynomial(start, pilot, True)
            if (
                not pilot.left
                and referee.stagnated()
                and (referee.hopeless() or options.recurrence != "auto")
            ):
                return
            self.note(pilot.reason)
        if rational and (traits.smooth or not attempts.completes):
            yield from self._rational(start, referee, targets, traits, pilot.kappa)
            if referee.hopeless():
                return
            if pilot.left and self.solvers.shifts is None and not attempts.completes:
                self.note("No shifted solver fits the memory budget after all, so polynomial steps go on.")
                yield attempts.polynomial(start, Polynomial(), False)
        if attempts.completes:
            self.note("The matrix is small enough to finish with a full orthogonal basis and no poles.")
            yield attempts.complete(start)

    def _rational(
        self, start: np.ndarray, referee: Referee, targets: Sequence[Target], traits: Traits, kappa: float
    ) -> Iterator[Attempt]:
        high, tol, scale = self.spectrum.high, referee.tol, self.T.scale
        if self.spectrum.lower:  # which may be an outlier's, and that needs no poles
            kappa = min(high / self.spectrum.lower, 30 * kappa)
        kappa = max(kappa, 2)
        if (plan := self.solvers.committed(kappa, tol, self.waiting)) is None:
            return
        shifts = self.solvers.open(plan.solver, high)
        cyclic = self._cyclic = self._cyclic or Cyclic(
            plan.cost.poles,
            plan.cost.infinite,
            high / kappa,
            high,
            min(shifts.footprint.capacity, 40),
            shifts.least_root,
        )
        exact, number = traits.exact, len(cyclic.poles)
        unfit = any(-(shifts.least_root**2) < pole.real <= high**2 for pole in exact)
        if unfit or len(exact) > plan.cost.poles + 2:
            exact = ()
        which = f"{number} Zolotarev poles for σ in [{cyclic.low * scale:.2g}, {high * scale:.2g}], in turn"
        self.note(f"{'The poles of f itself' if exact else which}, with {shifts.kind} solves.")
        for two_sided in (False, True):
            if two_sided or (targets and self.attempts.one_sided_pays(high / cyclic.low, tol)):
                cyclic.restart(exact)
                attempt = self.attempts.rational(start, cyclic, shifts, targets, tol, two_sided, 0.0)
                yield attempt if traits.smooth else replace(attempt, limit=min(attempt.limit, _ROUGH_STEPS))
                if not traits.smooth and not referee.stagnated():
                    return
