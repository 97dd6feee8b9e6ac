"""f◇(A) b for a stored A that may be Hermitian. Everything here is collective.

For a Hermitian A, f◇(A) is the ordinary function sign(z) f(|z|), with 0 at 0. If A is semidefinite too, a run
on A itself has κ where one on AᴴA has κ². That need not be shown beforehand: the bound covers eigenvalues of
the other sign as far as they are possible, and a run that meets one gives way to the Gram matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmfdist.display.words import NOT_ORDINARY, some
from gmfdist.error.criterion import Outcome
from gmfdist.errors import InputError, SolverError
from gmfdist.functions import Function
from gmfdist.krylov.axis import Axis
from gmfdist.krylov.projection import NOISE
from gmfdist.krylov.target import Target
from gmfdist.operators import symmetry
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.frames import Frame
from gmfdist.planning.loop import Planner
from gmfdist.result import LowerEnd
from gmfdist.spectrum.known import Indefinite
from gmfdist.workspace.columns import Column, Request
from gmfdist.workspace.general import GramEvaluator
from gmfdist.workspace.hermitian import HermitianRuns
from gmfdist.workspace.preview import preview
from gmfdist.workspace.targets import fitted, ordinary_target, truncations

_ITSELF = "A is Hermitian and {}semidefinite, so the recurrence runs on A itself, with poles on the σ axis"
_INDEFINITE = "A turned out to be indefinite, so the run began again on AᴴA"
_FAILED = "A factorization failed, as it does if A is indefinite, so the run began again on AᴴA"
_FELL_SHORT = "That fell short, so AᴴA was tried too"
_ODD_AT = np.geomspace(1e-6, 1, 20)
"""Of σmax: where f is compared with its mirror image."""


def _odd(f: Function, sign: int) -> Function:
    return replace(f, formula=lambda z: sign * np.sign(z) * f(np.abs(z)))


def _even(f: Function) -> Function:
    return replace(f, formula=lambda z: f(np.abs(z)))


def _of_square(h: Function) -> Function:
    return Function(h.name, lambda z: h(z * z))


def _agreements(f: Function, z: np.ndarray) -> tuple[bool, bool]:
    """Whether f◇ and f agree at negative eigenvalues, and at 0. The user's f need not take either."""

    def odd_at(points: np.ndarray) -> bool:
        try:
            return np.allclose(f(-points), -f(points), NOISE * ROUNDING, 0, equal_nan=bool(points.all()))
        except InputError:
            return False

    return odd_at(z), odd_at(np.zeros(1))


def _badness(done: list[list[Column]]) -> tuple[int, float]:
    entries = [column.entry for row in done for column in row]
    return sum(not entry.converged for entry in entries), max(entry.error_bound for entry in entries)


class StoredEvaluator(GramEvaluator):
    A: RowBlock

    def _start(self) -> None:
        super()._start()
        self._hermitian = bool(self.planner.spectrum.top) and symmetry.looks_hermitian(self.A)
        self._indefinite = self._hermitian and symmetry.plainly_indefinite(self.A)
        self._runs: HermitianRuns | None = None
        self._skewed = False  # whether it is too far from Hermitian to stand for that part of it
        self._failed = False  # whether a factorization of A has
        self._sign, self._plan = 1, list[str]()

    def close(self) -> None:
        self._give_up()
        super().close()

    def _give_up(self) -> None:
        if self._runs:
            self._plan += self._runs.take_plan()
            self._runs.close()
        self._runs = None

    def _surveyed(self) -> HermitianRuns | None:
        """Unless A is known not to be Hermitian and semidefinite."""
        if self._runs or self._indefinite or self._failed or not self._hermitian:
            return self._runs
        part = symmetry.hermitian_part(self.A)
        self._hermitian = part.asymmetry <= symmetry.MOST_ASYMMETRY
        # A skew part could lift a singular value from the null space of the Hermitian part.
        self._skewed = part.distance > self.planner.spectrum.threshold * self.T.scale / 2
        if self._hermitian:
            runs = self._runs = HermitianRuns(self, part, whole=False)
            known = runs.survey.known
            self._sign = 1 if known.greatest > -known.least else -1
            self._indefinite = known.facing(self._sign).least < -self.rank_tol * known.norm
            if self._indefinite:
                runs.take_plan()
                self._give_up()
        return self._runs

    def _on_itself(
        self, functions: Sequence[Function], gram: Sequence[Function], of_sums: bool = False
    ) -> tuple[Planner, list[Target]] | None:
        """None if the options or the functions call for the Gram matrix, or A does."""
        options = self.options
        free = options.poles.kind == options.form == "auto" and options.recurrence != "short"
        # Tikhonov's filter is one linear system with the Gram matrix.
        systems = not of_sums and all(f.damping for f in (*functions, *gram))
        if not free or systems or not (runs := self._surveyed()):
            return None
        if (gram and not runs.layout.whole) or self._skewed:
            return None
        zone, axis = self.rank_tol * runs.survey.known.norm, Axis(runs.T.scale, "sigma")
        planner = runs.planner(Frame(self._sign, 0.0, True), axis, zone, options, self.cuts)
        planner.note(_ITSELF.format("seems " * (not planner.spectrum.semidefinite)))
        if self.planner.shifts:
            self.planner.shifts.release_all()
        with self.stopwatch("bound"):
            ordinary = [(_even(f) if of_sums else _odd(f, self._sign), 0.0) for f in functions]
            ordinary += [(_of_square(h), h(np.zeros(1))[0]) for h in gram]
            cut = truncations(self.planner, functions, gram)
            targets = [
                ordinary_target(planner.spectrum, *each, so) for each, so in zip(ordinary, cut, strict=True)
            ]
            if not of_sums:
                targets[: len(functions)] = (
                    replace(t, skew=runs.T.distance) for t in targets[: len(functions)]
                )
            return planner, fitted(planner, targets)

    def _left(self, finding: Indefinite | SolverError) -> None:
        self._give_up()
        self._indefinite, self._failed = isinstance(finding, Indefinite), isinstance(finding, SolverError)
        self._plan.append(f"{_INDEFINITE if self._indefinite else _FAILED}.")

    def _columns(self, request: Request) -> list[list[Column]]:
        itself = self._on_itself(request.functions, request.gram, request.quadratic)
        if itself is None or not (runs := self._runs):
            if self._runs:
                self._runs.release()
            return super()._columns(request)
        try:
            first = runs.columns(*itself, request)
        except (Indefinite, SolverError) as finding:
            self._left(finding)
            return super()._columns(request)
        missed = [column.answer for row in first for column in row if not column.entry.converged]
        # Rounding in A is no less in a run on AᴴA, which is far more expensive.
        hopeless = itself[0].impatient and all(answer.outcome == Outcome.UNATTAINABLE for answer in missed)
        if not missed or itself[0].spectrum.violation or (hopeless and not runs.T.distance):
            return first
        runs.note(_FELL_SHORT)
        runs.release()
        return min(super()._columns(request), first, key=_badness)

    def _looks_hermitian(self) -> bool:
        return self._hermitian

    def _notes(self, request: Request, done: list[Column]) -> list[str]:
        own = [] if request.quadratic else self._not_ordinary(request.functions, done)
        return own + super()._notes(request, done)

    def _not_ordinary(self, functions: Sequence[Function], done: Sequence[Column]) -> list[str]:
        """Say so if A is Hermitian and y is not f(A) b."""
        if not self._hermitian or not functions:
            return []
        z = self.outermost() * _ODD_AT
        odd, vanishing = zip(*self.comm.once(lambda: [_agreements(f, z) for f in functions]), strict=True)
        uneven, at_zero = (
            [f for f, so in zip(functions, each, strict=True) if not so] for each in (odd, vanishing)
        )
        if uneven:
            self._surveyed()
        spectra = [column.planner.spectrum for column in done]
        singular = not self._layout.whole or any(
            s.status == LowerEnd.CERTIFIED and not s.full_rank for s in spectra
        )
        singular |= any(c.answer.bound and c.answer.bound.null_part > self.options.tol for c in done)
        if uneven and self._hermitian and (self._indefinite or self._failed or self._sign < 0):
            which, why = uneven, "negative eigenvalues" + ", it seems" * self._failed
        elif at_zero and singular:
            which, why = at_zero, "a null space"
        else:
            return []
        return [
            f"A is Hermitian and has {why}, so for {some(f.name for f in which)} this is not {NOT_ORDINARY}."
        ]

    def _take_plan(self) -> tuple[str, ...]:
        changes, self._plan = self._plan, []
        return (*(self._runs.take_plan() if self._runs else ()), *changes, *super()._take_plan())

    def preview(self, function: Function) -> tuple[Sequence[str], Planner]:
        found = None
        if itself := self._on_itself([function], ()):
            try:
                found = preview(*itself), itself[0]
            except Indefinite as finding:
                self._left(finding)
        plan, planner = found or super().preview(function)
        return [*plan, *self._notes(Request([function], (), np.empty(0), 0.0, 0.0), [])], planner
