"""The ordinary f(A) b of a Hermitian A. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gmfdist.errors import InputError, SolverError
from gmfdist.functions import Function
from gmfdist.functions.breaks import Break, breaks, bridged, value_at
from gmfdist.functions.limits import limit_at_zero, with_value_at_zero
from gmfdist.krylov.axis import Axis
from gmfdist.krylov.domain import undefined
from gmfdist.krylov.projection import NOISE
from gmfdist.krylov.target import Target
from gmfdist.methods.eigenvalue_bounds import BoundsRequest
from gmfdist.operators.hermitian import HermitianOperator
from gmfdist.operators.matrix import MatrixFree, largest_entry
from gmfdist.operators.scales import rounded_to_single
from gmfdist.operators.symmetry import MOST_ASYMMETRY, MOST_SINGLE_ASYMMETRY, HermitianPart, hermitian_part
from gmfdist.options import NO_GRAM
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.context import Context
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds
from gmfdist.spectrum.guarantees import INTERVAL_SLACK, ZERO_TO_ROUNDING
from gmfdist.spectrum.known import Indefinite
from gmfdist.workspace import shift as shifts
from gmfdist.workspace.columns import Column, Request, Rows
from gmfdist.workspace.formulation import Formulation
from gmfdist.workspace.hermitian import MakeOperator, ShiftedOperators
from gmfdist.workspace.rank_tolerance import for_single_precision, resolves, singular_at
from gmfdist.workspace.shift import Placement, Shift
from gmfdist.workspace.targets import fitted, ordinary_target

_EVERYTHING = -math.inf, math.inf
_NEAR_MISS = 1e-5
"""Single precision, or a file with few digits, can move an eigenvalue by this share of ‖A‖."""
_OTHER_SHIFTS = 8
"""The operators of so many other shifts stay open, for the maps that ``with_function`` has made."""
_ABOVE_NOISE = 2.5
"""The default rank tolerance is this many times what a run cannot tell from 0.

It is then clipped to the range ``ZERO_TO_ROUNDING``.
"""


class OnHermitianMatrix(Formulation):
    """The formulation whose operator is ±(T − origin), with a shift that is chosen for each f."""

    def __init__(
        self, given: RowBlock | MatrixFree, context: Context, operator: MakeOperator = HermitianOperator
    ) -> None:
        """Another ``operator`` may take the place of T. It is made from T, and may have any sign."""
        super().__init__(given, context)
        A = self._checked()
        operators = self._operators = ShiftedOperators(context, A, given, True, operator)
        self.dtype, self.nonzeros, self._scale = operators.T.dtype, operators.T.nonzeros, operators.M.scale
        self._running: Shift | None = None
        self._recent: list[Shift] = []
        self._refuted = 0  # how often a run has shown that the spectrum reaches beyond its shift
        size = math.sqrt(self._bounds.norm)
        usual = float(np.clip(_ABOVE_NOISE * NOISE * operators.M.backward_error(size), *ZERO_TO_ROUNDING))
        asked = self.options.rank_tol
        rounded = asked is None and rounded_to_single(given)
        single = for_single_precision(operators.T, self._bounds.norm) if rounded else 0.0
        self.rank_tol = max(usual, single) if asked is None else asked
        self._cuts = (asked or 0) > ZERO_TO_ROUNDING[1]
        self._all_at: float | None = None  # a singular point of f that every eigenvalue has counted as
        self._asymmetry = A.asymmetry if isinstance(A, HermitianPart) else 0.0
        if isinstance(A, HermitianPart) and A.distance:
            context.note("nearly Hermitian", asymmetry=A.asymmetry)

    def _checked(self) -> HermitianPart | MatrixFree:
        """Return the Hermitian part of a stored A, or a matrix-free A itself. Refuse an unsuitable A."""
        A, (m, n) = self.A, self.A.shape
        if m != n:
            raise InputError(f"--eigen needs a Hermitian A, and this one is not square: its shape is {m}×{n}")
        if isinstance(A, MatrixFree):
            if self.comm.max(A.rows != A.columns):
                raise InputError("--eigen needs a matrix-free A to split its rows as its columns")
            return A
        largest_entry(A)
        if (part := hermitian_part(A)).asymmetry > (MOST_SINGLE_ASYMMETRY if A.single else MOST_ASYMMETRY):
            raise InputError(
                f"A is not Hermitian: ‖A − Aᴴ‖ is {part.asymmetry:.1e} times ‖A‖, in Frobenius's norm. "
                "--eigen needs A = Aᴴ: give both triangles, or (A + Aᴴ)/2 if that is what you mean"
            )
        return part._replace(distance=0.0) if part.asymmetry > MOST_ASYMMETRY else part

    def close(self) -> None:
        self._operators.close()

    def outermost(self) -> float:
        known = self._bounds
        return self._scale * max(known.least, known.greatest, key=abs)

    def notes(self, request: Request, done: list[Column]) -> list[str]:
        notes, point, self._all_at = [], self._all_at, None
        if point is not None:
            notes.append(f"All eigenvalues are within --rank-tol of {point:.6g}, and count as that point.")
        if self._asymmetry > MOST_ASYMMETRY:
            notes.append(
                f"A is in single precision, and Hermitian to within {self._asymmetry:.0e}: the result and "
                "its bound are for (A + Aᴴ)/2."
            )
        return notes

    @property
    def _bounds(self) -> EigenvalueBounds:
        """The eigenvalue bounds found so far."""
        return self._operators.bounder.known

    @property
    def _zone(self) -> float:
        """The distance from a singular point of f within which an eigenvalue of T counts as that point."""
        return self.rank_tol * self._bounds.norm

    @property
    def _slack(self) -> float:
        return self._zone + self._bounds.error

    @property
    def _given(self) -> tuple[float, float] | None:
        """The user's interval, widened by the slack that is forgiven, or None."""
        if self.options.interval is None:
            return None
        low, high = self.options.interval
        return low - INTERVAL_SLACK * abs(low), high + INTERVAL_SLACK * abs(high)

    def _interval(self) -> tuple[tuple[float, float], str]:
        """Return the part of the user's interval that holds, in the units of T, and any violation of it."""
        known, slack = self._bounds, self._slack
        low, high = (end / self._scale for end in self._given or _EVERYTHING)
        if low - slack <= known.least and known.greatest <= high + slack:
            return (low, high), ""
        # As for singular values, it may leave out a null space. Only a run can tell that from a violation.
        if known.least >= -slack and known.greatest <= high + slack:
            return (-math.inf, high), ""
        outside = known.greatest if known.greatest > high + slack else known.least
        return _EVERYTHING, f"A has an eigenvalue at or beyond {self._scale * outside:.6g}"

    def _on_axis(self, f: Function) -> Callable[[np.ndarray], np.ndarray]:
        return lambda z: f(self._scale * z)

    def _completed(self, f: Function) -> Function:
        """Return f with its limit at 0, if its formula gives NaN there."""
        limit = self.comm.once(limit_at_zero, f, self._scale * (self._bounds.norm or 1))
        if limit is None:
            return f
        self.context.note("limit at 0", f=f.name, limit=limit)
        return with_value_at_zero(f, limit)

    def _placements(
        self, functions: Sequence[Function], may_factorize: bool
    ) -> tuple[list[Placement], list[list[Break]]]:
        """Return each function's placement and its breaks, after narrowing the eigenvalue bounds for them.

        A function that has no value at an eigenvalue is refused.
        """
        formulas = list(map(self._on_axis, functions))
        margin = shifts.width(self._bounds)
        ends = self._bounds.low - margin, self._bounds.high + margin
        with self.context.stopwatch("bound"):
            found = self.comm.once(lambda: [breaks(f, *ends) for f in formulas])
            found = [
                [self._classified(f, each) for each in own] for f, own in zip(functions, found, strict=True)
            ]
        placements: list[Placement] = []

        def placed() -> BoundsRequest:
            place = partial(shifts.place, known=self._bounds, given=self._interval()[0], slack=self._slack)
            placements[:] = self.comm.once(list, map(place, formulas, found))
            return shifts.request_for(placements)

        self._operators.bounder.narrow(placed, may_factorize, [f.name for f in functions])
        for f, placement, own in zip(functions, placements, found, strict=True):
            if placement.undefined is not None and not self._only_a_peak(f, placement.undefined, own):
                raise self._refusal(f, placement.undefined, own)
        return [each._replace(shift=self._resolved(each.shift)) for each in placements], found

    def _singular(self, f: Function, point: float) -> bool:
        """Return whether f is singular at a point that the search for breaks found.

        A steep but smooth f can mislead that search.
        """
        return singular_at(self._operators.T, f, self._scale * point, self._scale * self._reach(point))

    def _reach(self, point: float) -> float:
        """Return the scale on which to examine f around a point."""
        return abs(point) + shifts.width(self._bounds)

    def _classified(self, f: Function, found: Break) -> Break:
        """Return the break, marked as a kink if f is bounded there and not singular.

        That is worth finding out only if the break may lie at an end of the spectrum.
        """
        known, slack = self._bounds, self._slack
        inside = known.least + slack < found.left < known.greatest - slack
        if found.kind != "bounded" or inside or self._singular(f, found.left):
            return found
        return found._replace(kind="kink")

    def _covers_spectrum(self, shift: Shift) -> bool:
        """Return whether every eigenvalue would count as the origin, though they are not all there."""
        known = self._bounds
        within = max(known.high - shift.origin, shift.origin - known.low) <= self._zone
        return shift.singular and within and not known.least == known.greatest == shift.origin

    def _shifts(self, functions: Sequence[Function], placements: Sequence[Placement]) -> list[Shift]:
        """Return a shift for each function. Some share one, but none may get another's rank tolerance."""
        chosen = shifts.shared(placements)
        for i, (f, own, shift) in enumerate(zip(functions, placements, chosen, strict=True)):
            if self._covers_spectrum(shift) and own.shift == shift and self._singular(f, shift.origin):
                self._all_at = self._scale * shift.origin
            elif self._covers_spectrum(shift):
                chosen[i] = shift._replace(singular=False)
        return chosen

    def _only_a_peak(self, f: Function, point: float, found: list[Break]) -> bool:
        return Break(point, point, "unbounded") in found and not self._singular(f, point)

    def _resolved(self, shift: Shift) -> Shift:
        """Return the shift, with ``singular`` cleared if the default rank tolerance is too coarse there.

        No eigenvalue then counts as the origin.
        """
        if not shift.singular or self.options.rank_tol is not None:
            return shift
        return shift._replace(singular=resolves(self._operators.T, shift.origin, self._zone))

    def _refusal(self, f: Function, point: float, found: list[Break]) -> InputError:
        z = self._scale * point
        if Break(point, point, "unbounded") in found:
            return InputError(
                f"f = {f.name} has a pole at z = {z:.6g}, which is an eigenvalue of A to within rounding"
            )
        error = undefined(f.name, z, f(np.array([z]))[0], "eigenvalue")
        edges = [edge for each in found if each.kind == "undefined" for edge in (each.left, each.right)]
        miss = min((abs(point - edge) for edge in edges), default=math.inf) / (self._bounds.norm or 1)
        if miss > _NEAR_MISS:
            return error
        return InputError(
            f"{error}. That is {miss:.0e}·‖A‖ beyond its domain: if errors in A are to blame, "
            "a larger --rank-tol forgives them"
        )

    def _target(
        self, state: OperatorState, shift: Shift, f: Function, own: Placement, found: list[Break]
    ) -> Target:
        gaps = [(self._scale * left, self._scale * right) for left, right in own.gaps]
        f = replace(f, formula=bridged(f, gaps), poles=()) if gaps else f
        reach, origin = self._reach(shift.origin), state.spectrum.axis.origin
        breaks_there = any(shift.origin in (each.left, each.right) for each in found)
        singular = breaks_there and self._singular(f, shift.origin)
        at_origin = f(np.array([origin]))[0]
        if singular:
            at_origin = self.comm.once(value_at, self._on_axis(f), shift.origin, shift.sign, reach)
        truncated = singular and shift.singular and own.shift == shift
        target = ordinary_target(state.spectrum, f, at_origin, truncated)
        for left, right in gaps:
            state.note("gap", f=f.name, left=left, right=right, noun="eigenvalue")
        if own.unproven is not None:
            state.note("no gap", f=f.name, point=self._scale * own.unproven, one="an eigenvalue")
        if truncated and not state.spectrum.definite:
            state.note("counted as the origin", zone=self._scale * self._zone, origin=origin)
        if not singular or Break(-math.inf, shift.sign * shift.origin, "undefined") not in (
            each.facing(shift.sign) for each in found
        ):
            return target
        if not state.spectrum.semidefinite:
            state.note("one side assumed", f=f.name, origin=origin)
        return replace(target, depth=0.0)

    def _state(self, shift: Shift) -> OperatorState:
        axis = Axis(shift.sign * self._scale, "eigenvalue", self._scale * shift.origin)
        violation, cuts = self._interval()[1], self._cuts and shift.singular
        interval = None if violation else self._given
        state = self._operators.state(shift, axis, self._zone * shift.singular, interval, cuts)
        if violation:
            state.spectrum = state.spectrum.violated(violation)
        state.note("shift", side="below" if shift.sign > 0 else "above", origin=axis.origin)
        return state

    def columns(self, request: Request) -> Rows:
        """Compute the request, with one run for all the functions that share a shift."""
        if request.gram:
            raise InputError(NO_GRAM)
        context, rows = self.context, dict[int, list[Column]]()

        def placed() -> tuple[list[Function], list[Placement], list[list[Break]]]:
            completed = list(map(self._completed, request.functions))
            return completed, *self._placements(completed, request.may_factorize)

        def targets_for(state: OperatorState, shift: Shift, own: list[int]) -> list[Target]:
            targets = [self._target(state, shift, functions[i], placements[i], found[i]) for i in own]
            return fitted(state, targets, narrow=False)

        functions, placements, found = request.once(context, "placements", self._refuted, placed)
        chosen = self._shifts(functions, placements)
        others = [shift for shift in self._recent if shift not in chosen] if request.memo else []
        self._recent = [*dict.fromkeys(chosen), *others[:_OTHER_SHIFTS]]
        self._operators.keep_only(self._recent)
        for shift in dict.fromkeys(chosen):
            state, own = self._state(shift), [i for i, each in enumerate(chosen) if each == shift]
            self._running = shift
            with context.stopwatch("bound"):
                make = partial(targets_for, state, shift, own)
                targets = request.once(context, ("targets", shift), (state, own), make)
            some = request._replace(functions=[request.functions[i] for i in own])
            rows |= zip(own, self._operators.columns(state, targets, some), strict=True)
        self._running = None
        return [rows[i] for i in sorted(rows)]

    def recover(self, finding: Indefinite | SolverError) -> bool:
        """Record an eigenvalue beyond the origin, and return whether to try again with another shift.

        A failed factorization only suggests such an eigenvalue, which Lanczos steps must then find.
        """
        shift, self._running, bounder = self._running, None, self._operators.bounder
        if shift is None:
            return False
        spectrum, origin = self._operators.states[shift].spectrum, shift.sign * shift.origin
        if isinstance(finding, Indefinite):
            point = origin + min(finding.lowest, -2 * self._slack)
            bounder.known = bounder.known.with_eigenvalue_below(shift.sign, point)
        elif spectrum.semidefinite or not bounder.seek(shift.sign, origin - self._slack):
            return False
        self.context.note("shift refuted", origin=spectrum.axis.origin)
        self._refuted += 1
        self._operators.keep_only(())
        return True
