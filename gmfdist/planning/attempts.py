"""Recurrences with the step limits that the options and the memory budget allow."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from gmfdist.engines.matrix import Gram, Matrix
from gmfdist.engines.shifts import ShiftedSystems
from gmfdist.errors import InputError
from gmfdist.krylov.bidiagonal import Bidiagonal
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.krylov.rational import RationalGolubKahan
from gmfdist.krylov.rational_lanczos import TwoPassRational
from gmfdist.krylov.recurrence import Recurrence
from gmfdist.krylov.short import ShortGolubKahan
from gmfdist.krylov.target import Target
from gmfdist.options import Options
from gmfdist.parallel.floating import EPS
from gmfdist.planning.costs import Costs
from gmfdist.planning.courses import Polynomial
from gmfdist.planning.driver import Attempt, Course

MOST_POLYNOMIAL, MOST_RATIONAL, MOST_COMPLETE = 10_000, 400, 3000
_MOST_STORED = 2e9
"""Bytes of a polynomial basis that are worth keeping: beyond them, a second pass costs little more."""


class Attempts:
    def __init__(self, T: Matrix, options: Options, costs: Costs) -> None:
        self.T, self.options, self.costs = T, options, costs
        # The projected problem needs a few k×k arrays, even when no basis is stored.
        fitting = max(int(math.sqrt(costs.room / 40)), 1500)
        self.most_polynomial = options.max_steps or min(MOST_POLYNOMIAL, fitting)

    def storable(self, count: int, itemsize: int = 8) -> int:
        """How many steps of a short polynomial recurrence to keep."""
        if self.options.recurrence == "two-pass":
            return 0
        room = 0.7 * self.costs.room
        if self.options.recurrence == "auto" and self.T.explicit:
            room = min(room, _MOST_STORED)
        return int(room / (count * self.costs.n * itemsize))

    def _full_steps(self, start: np.ndarray, reserved: float, left: bool) -> int:
        """How many steps fit with their bases, which are copied as they grow and as they are audited."""
        each = start.itemsize * ((len(start) + 1.5) * (self.costs.n + left * self.costs.m))
        return int((self.costs.room - reserved) / each)

    def _limit(self, usual: int, fitting: int) -> int:
        if fitting < 2:
            raise InputError(
                "the memory budget leaves no room for a basis: raise --memory, or use --recurrence two-pass"
            )
        return min(self.options.max_steps or usual, fitting)

    def polynomial(self, start: np.ndarray, course: Course, two_sided: bool, store: bool = True) -> Attempt:
        if self.options.recurrence == "full":
            return self.complete(start, course)
        kind = Bidiagonal if two_sided else partial(Lanczos, formed=self.costs.room > 0)
        keep = self.storable(len(start), start.itemsize) if store else 0
        return Attempt(lambda block: kind(Gram(self.T), block, keep), course, self.most_polynomial)

    @property
    def completes(self) -> bool:
        """Whether a full polynomial basis, which ends after n steps, is affordable."""
        n, m = sorted(self.T.shape)
        return (
            self.options.recurrence in ("auto", "full")
            and n <= min(MOST_COMPLETE, self.options.max_steps or n)
            and m * n**2 <= 1e11
            and 48 * n * (self.costs.m + self.costs.n) <= self.costs.room
        )

    def complete(self, start: np.ndarray, course: Course | None = None) -> Attempt:
        limit = self._limit(MOST_COMPLETE, self._full_steps(start, 0, left=True))
        return Attempt(
            lambda block: RationalGolubKahan(Gram(self.T), block, None), course or Polynomial(), limit
        )

    def one_sided_pays(self, kappa: float, tol: float) -> bool:
        """Whether P is dear enough to do without, and eps·κ², spread over n entries, leaves room to."""
        n = self.T.shape[1]
        return self.options.recurrence == "auto" and n > 5000 and 20 * EPS * kappa**2 < tol * math.sqrt(n)

    def rational(
        self,
        start: np.ndarray,
        course: Course,
        shifts: ShiftedSystems,
        targets: Sequence[Target],
        tol: float,
        two_sided: bool,
        shift: float,
    ) -> Attempt:
        """``shift`` moves a zero pole for the short recurrences."""
        T, kind = self.T, self.options.recurrence if targets else "auto"
        held = min(shifts.footprint.capacity, course.held + 1)  # one more for an audit
        fitting = self._full_steps(start, held * shifts.footprint.memory, two_sided)
        paired = any(pole.imag for pole in self.options.poles.values)
        if kind == "auto" and fitting < 40 and not paired:
            kind = "two-pass"
        if kind in ("short", "two-pass") and paired:
            raise InputError(f"complex poles need the full recurrence, not {kind!r}")
        powers = {target.power for target in targets}

        def build(block: np.ndarray) -> Recurrence:
            if kind == "two-pass":
                return TwoPassRational(Gram(T), block, shifts, shift)
            if kind == "short":
                return ShortGolubKahan(Gram(T), block, shifts, shift, powers)
            return RationalGolubKahan(Gram(T), block, shifts, two_sided)

        def accuracy(bound: float) -> float:
            if not shifts.inexact:
                return max(tol / 1e7, 100 * EPS) if two_sided else 1e-4
            if two_sided:
                return min(max(tol / 1e4, 1e-14), 1e-10)
            # A late basis vector enters y with a small coefficient, so its solve may be rough.
            return min(max(tol / (20 * min(max(bound, tol), 1)), 1e-14), 1e-2)

        return Attempt(
            build, course, self._limit(MOST_RATIONAL, 2**62 if kind == "two-pass" else fitting), accuracy
        )
