"""The ordinary f(A) b of a Hermitian A. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from gmfdist.errors import InputError, SolverError
from gmfdist.functions import Function
from gmfdist.functions.breaks import Break, breaks, bridged, value_at
from gmfdist.functions.limits import limit_at_zero, with_value_at_zero
from gmfdist.krylov.axis import Axis
from gmfdist.krylov.domain import undefined
from gmfdist.krylov.projection import NOISE
from gmfdist.krylov.target import Target
from gmfdist.operators.matrix import MatrixFree, largest_entry
from gmfdist.operators.symmetry import MOST_ASYMMETRY, MOST_SINGLE_ASYMMETRY, HermitianPart, hermitian_part
from gmfdist.options import NO_GRAM
from gmfdist.planning import frames
from gmfdist.planning.bounding import Surveyor
from gmfdist.planning.frames import Frame, Placement
from gmfdist.planning.loop import Planner
from gmfdist.spectrum.eigenvalue_bounds import Enclosure
from gmfdist.spectrum.guarantees import INTERVAL_SLACK, ZERO_TO_ROUNDING
from gmfdist.spectrum.known import Indefinite
from gmfdist.workspace.columns import Column, Request
from gmfdist.workspace.evaluator import Evaluator
from gmfdist.workspace.hermitian import HermitianRuns
from gmfdist.workspace.preview import preview
from gmfdist.workspace.rank_tolerance import for_single_precision, resolves, singular_at
from gmfdist.workspace.targets import fitted, ordinary_target

R = TypeVar("R")
_EVERYTHING = -math.inf, math.inf
_NEAR_MISS = 1e-5
"""Relative to ‖A‖: what single precision, or a file with few digits, can do to an eigenvalue."""
_ABOVE_NOISE = 2.5
"""Times what a run cannot tell from 0: the default rank tolerance, within ``ZERO_TO_ROUNDING``."""


class EigenEvaluator(Evaluator):
    def _start(self) -> None:
        A = self._checked()
        runs = self._runs = HermitianRuns(self, A, whole=True)
        self.dtype, self.nonzeros, self._scale = runs.T.dtype, runs.T.nonzeros, runs.T.scale
        self._surveyor = Surveyor(runs.survey, self.options, self.budget)
        size = math.sqrt(self._bounds.norm)
        usual = float(np.clip(_ABOVE_NOISE * NOISE * runs.survey.M.backward_error(size), *ZERO_TO_ROUNDING))
        given = self.options.rank_tol
        single = for_single_precision(self.A, runs.T, self._bounds.norm) if given is None else 0.0
        self.rank_tol = max(usual, single) if given is None else given
        self._cuts = (given or 0) > ZERO_TO_ROUNDING[1]
        self._all_at: float | None = None  # a singular point of f that every eigenvalue has counted as
        self._asymmetry = A.asymmetry if isinstance(A, HermitianPart) else 0.0
        if isinstance(A, HermitianPart) and A.distance:
            runs.note(f"A is Hermitian to within {A.asymmetry:.0e}, which the bound includes")

    def _checked(self) -> HermitianPart | MatrixFree:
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
        self._runs.close()

    def outermost(self) -> float:
        known = self._bounds
        return self._scale * max(known.least, known.greatest, key=abs)

    def _take_plan(self) -> tuple[str, ...]:
        return self._runs.take_plan()

    def _notes(self, request: Request, done: list[Column]) -> list[str]:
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
    def _bounds(self) -> Enclosure:
        """The eigenvalue bounds found so far."""
        return self._runs.survey.known

    @property
    def _zone(self) -> float:
        return self.rank_tol * self._bounds.norm

    @property
    def _slack(self) -> float:
        return self._zone + self._bounds.error

    @property
    def _given(self) -> tuple[float, float] | None:
        """The user's interval, with what is forgiven in it."""
        if self.options.interval is None:
            return None
        low, high = self.options.interval
        return low - INTERVAL_SLACK * abs(low), high + INTERVAL_SLACK * abs(high)

    def _interval(self) -> tuple[tuple[float, float], str]:
        """On the axis of T, as far as it holds; and how it is violated, if it is."""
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
        """With its limit at 0, if its formula gives NaN there."""
        limit = self.comm.once(limit_at_zero, f, self._scale * (self._bounds.norm or 1))
        if limit is None:
            return f
        self._runs.note(f"The formula {f.name} has no value at 0, so its limit, {limit:.6g}, is taken there")
        return with_value_at_zero(f, limit)

    def _placements(
        self, functions: Sequence[Function], may_factorize: bool
    ) -> tuple[list[Placement], list[list[Break]]]:
        survey, formulas = self._runs.survey, list(map(self._on_axis, functions))
        margin = frames.width(survey.known)
        ends = survey.known.low - margin, survey.known.high + margin
        with self.stopwatch("bound"):
            found = self.comm.once(lambda: [breaks(f, *ends) for f in formulas])
            found = [
                [self._classified(f, each) for each in own] for f, own in zip(functions, found, strict=True)
            ]
        while True:
            place = partial(frames.place, known=survey.known, given=self._interval()[0], slack=self._slack)
            placements: list[Placement] = self.comm.once(list, map(place, formulas, found))
            if not self._surveyor.learn(placements, may_factorize):
                break
        for sentence in self._surveyor.take_plan():
            self._runs.note(sentence)
        for f, placement, own in zip(functions, placements, found, strict=True):
            if placement.undefined is not None and not self._only_a_peak(f, placement.undefined, own):
                raise self._refusal(f, placement.undefined, own)
        return [each._replace(frame=self._resolved(each.frame)) for each in placements], found

    def _singular(self, f: Function, point: float) -> bool:
        """Whether f is singular at a break. A steep but smooth f can pass for one in the search."""
        return singular_at(self._runs.T, f, self._scale * point, self._scale * self._reach(point))

    def _reach(self, point: float) -> float:
        """The scale on which to examine f around a point: the point's size plus the spectrum's width."""
        return abs(point) + frames.width(self._bounds)

    def _classified(self, f: Function, found: Break) -> Break:
        """Only a break that may lie at an end of the spectrum is worth telling from a kink."""
        known, slack = self._bounds, self._slack
        inside = known.least + slack < found.left < known.greatest - slack
        if found.kind != "bounded" or inside or self._singular(f, found.left):
            return found
        return found._replace(kind="kink")

    def _covers_spectrum(self, frame: Frame) -> bool:
        """Whether every eigenvalue would count as the origin of that frame, though they are not all there."""
        known = self._bounds
        within = max(known.high - frame.origin, frame.origin - known.low) <= self._zone
        return frame.singular and within and not known.least == known.greatest == frame.origin

    def _frames(self, functions: Sequence[Function], placements: Sequence[Placement]) -> list[Frame]:
        """One for each function. Some share a frame, but none may be given another's rank tolerance."""
        chosen = frames.shared(placements)
        for i, (f, own, frame) in enumerate(zip(functions, placements, chosen, strict=True)):
            if self._covers_spectrum(frame) and own.frame == frame and self._singular(f, frame.origin):
                self._all_at = self._scale * frame.origin
            elif self._covers_spectrum(frame):
                chosen[i] = frame._replace(singular=False)
        return chosen

    def _only_a_peak(self, f: Function, point: float, found: list[Break]) -> bool:
        return Break(point, point, "unbounded") in found and not self._singular(f, point)

    def _resolved(self, frame: Frame) -> Frame:
        """No eigenvalue counts as a point that the default rank tolerance is too coarse to single out."""
        if not frame.singular or self.options.rank_tol is not None:
            return frame
        return frame._replace(singular=resolves(self._runs.T, frame.origin, self._zone))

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
        self, planner: Planner, frame: Frame, f: Function, own: Placement, found: list[Break]
    ) -> Target:
        gaps = [(self._scale * left, self._scale * right) for left, right in own.gaps]
        f = replace(f, formula=bridged(f, gaps), poles=()) if gaps else f
        reach, origin = self._reach(frame.origin), planner.spectrum.axis.origin
        breaks_there = any(frame.origin in (each.left, each.right) for each in found)
        singular = breaks_there and self._singular(f, frame.origin)
        at_origin = f(np.array([origin]))[0]
        if singular:
            at_origin = self.comm.once(value_at, self._on_axis(f), frame.origin, frame.sign, reach)
        truncated = singular and frame.singular and own.frame == frame
        target = ordinary_target(planner.spectrum, f, at_origin, truncated)
        for left, right in gaps:
            planner.note(
                f"{f.name} has no value somewhere in [{left:.6g}, {right:.6g}], which holds no eigenvalue"
            )
        if own.unproven is not None:
            planner.note(
                f"{f.name} has no value at {self._scale * own.unproven:.6g}, which may be an eigenvalue"
            )
        if truncated and not planner.spectrum.definite:
            planner.note(f"Eigenvalues within {self._scale * self._zone:.1e} of {origin:.6g} count as that")
        if not singular or Break(-math.inf, frame.sign * frame.origin, "undefined") not in (
            each.facing(frame.sign) for each in found
        ):
            return target
        if not planner.spectrum.semidefinite:
            planner.note(f"A is taken to have no eigenvalue beyond {origin:.6g}, where {f.name} is undefined")
        return replace(target, depth=0.0)

    def _in_frames(
        self,
        functions: Sequence[Function],
        work: Callable[[Planner, list[Target], list[int]], R],
        may_factorize: bool = True,
    ) -> list[R]:
        """``work`` for each frame, on the functions that share it. A run may show that one is misplaced."""
        runs, functions = self._runs, list(map(self._completed, functions))
        while True:
            placements, found = self._placements(functions, may_factorize)
            chosen, done = self._frames(functions, placements), []
            runs.keep_only(chosen)
            for frame in dict.fromkeys(chosen):
                planner, own = self._planner(frame), [i for i, each in enumerate(chosen) if each == frame]
                with self.stopwatch("bound"):
                    targets = [
                        self._target(planner, frame, functions[i], placements[i], found[i]) for i in own
                    ]
                    targets = fitted(planner, targets, narrow=False)
                try:
                    done.append(work(planner, targets, own))
                except (Indefinite, SolverError) as finding:
                    self._misplaced(frame, planner, finding)
                    break
            else:
                return done

    def _planner(self, frame: Frame) -> Planner:
        axis = Axis(frame.sign * self._scale, "eigenvalue", self._scale * frame.origin)
        violation = self._interval()[1]
        options = replace(self.options, interval=None if violation else self._given)
        planner = self._runs.planner(
            frame, axis, self._zone * frame.singular, options, self._cuts and frame.singular
        )
        if violation:
            planner.spectrum = planner.spectrum.violated(violation)
        side = "below" if frame.sign > 0 else "above"
        planner.note(
            f"The recurrence runs on A itself, with poles on the eigenvalues' axis {side} {axis.origin:.6g}"
        )
        return planner

    def _misplaced(self, frame: Frame, planner: Planner, finding: Indefinite | SolverError) -> None:
        """Record an eigenvalue beyond the origin. A failed factorization suggests one, to be sought."""
        survey, origin = self._runs.survey, frame.sign * frame.origin
        if isinstance(finding, Indefinite):
            survey.found(frame.sign, origin + min(finding.lowest, -2 * self._slack))
        elif planner.spectrum.semidefinite or not self._surveyor.seek(frame.sign, origin - self._slack):
            raise finding
        self._runs.note(
            f"A has eigenvalues beyond {planner.spectrum.axis.origin:.6g} after all, so the run began again"
        )
        self._runs.keep_only(())

    def _columns(self, request: Request) -> list[list[Column]]:
        if request.gram:
            raise InputError(NO_GRAM)

        def work(planner: Planner, targets: list[Target], own: list[int]) -> dict[int, list[Column]]:
            some = request._replace(functions=[request.functions[i] for i in own])
            return dict(zip(own, self._runs.columns(planner, targets, some), strict=True))

        rows = {i: row for done in self._in_frames(request.functions, work) for i, row in done.items()}
        return [rows[i] for i in sorted(rows)]

    def preview(self, function: Function) -> tuple[Sequence[str], Planner]:
        def work(planner: Planner, targets: list[Target], own: list[int]) -> tuple[Sequence[str], Planner]:
            before = self._take_plan()
            return [*before, *preview(planner, targets)], planner

        return self._in_frames([function], work, may_factorize=False)[0]
