"""Runs on a Hermitian A itself, from whichever origins are asked for. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from gmfdist.krylov.axis import Axis
from gmfdist.krylov.target import Target
from gmfdist.operators.hermitian import HermitianMatrix, HermitianOperator
from gmfdist.operators.matrix import MatrixFree
from gmfdist.operators.symmetry import HermitianPart
from gmfdist.options import Options
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.norms import normalized
from gmfdist.parallel.partition import Move
from gmfdist.planning.bounding import roughly
from gmfdist.planning.frames import Frame
from gmfdist.planning.loop import Planner
from gmfdist.spectrum.eigenvalue_bounds import Survey
from gmfdist.spectrum.known import Spectrum
from gmfdist.workspace.columns import Column, Request, compute
from gmfdist.workspace.distribution import Distribution
from gmfdist.workspace.evaluator import Evaluator, make_backend

_SPARE = 0.1
"""Of the budget: the solvers of other frames may stay within this."""
_MOST_RANK_TOL = 0.99
"""For M, whose norm may be less than what counts as its origin."""


class HermitianRuns:
    """For the matrix of an evaluator, and on its accounts. Unless ``whole``, empty rows are left out."""

    def __init__(self, owner: Evaluator, A: HermitianPart | MatrixFree, whole: bool) -> None:
        self._owner, comm = owner, owner.comm
        self.layout = Distribution(
            A.block if isinstance(A, HermitianPart) else A, whole, owner.budget, hermitian=True
        )
        T = self.T = HermitianMatrix(
            self.layout.matrix, make_backend(owner.options.engine, comm), False, owner.stopwatch
        )
        T.counts, T.distance = owner.counts, A.distance / T.scale if isinstance(A, HermitianPart) else 0.0
        rows, columns = owner.A.rows, owner.A.columns
        self._move = (
            Move(comm, rows, np.arange(columns.start, columns.stop)) if comm.max(rows != columns) else None
        )
        self.planners: dict[Frame, Planner] = {}
        self._plan = [f"{sentence}." for sentence in self.layout.notes if sentence]
        self.survey = Survey(T)
        try:
            roughly(self.survey)
        except BaseException:
            self.close()
            raise

    def _spectrum(self, frame: Frame, axis: Axis, zone: float) -> Spectrum:
        known, origin = self.survey.known.facing(frame.sign), frame.sign * frame.origin
        margin = ROUNDING * abs(origin)  # of these differences
        bottom, top = known.low - origin - margin, known.greatest - origin - margin
        high = known.high - origin + margin
        if frame.singular and -zone <= bottom and high <= zone:
            return Spectrum(self.T.shape, 0.0, 0.0, 0.0, axis)
        high = max(high, bottom * (1 + math.sqrt(ROUNDING)), known.error)
        top = top if top > 0 else high
        rank_tol = min(math.sqrt(zone / top), _MOST_RANK_TOL)
        return Spectrum(self.T.shape, math.sqrt(top), math.sqrt(high), rank_tol, axis, bottom=bottom)

    def planner(self, frame: Frame, axis: Axis, zone: float, options: Options, cuts: bool = False) -> Planner:
        """The eigenvalues within ``zone`` of the origin count as it."""
        others = [planner for key, planner in self.planners.items() if key != frame and planner.shifts]
        if sum(planner.shifts.memory for planner in others if planner.shifts) > _SPARE * self._owner.budget:
            self.release()
        if frame not in self.planners:
            spectrum = self._spectrum(frame, axis, zone)
            M = HermitianOperator(
                self.T, frame.origin, frame.sign, spectrum.semidefinite, min(max(-spectrum.bottom, 0), zone)
            )
            options = replace(options, memory=self._owner.budget)
            self.planners[frame] = Planner(M, options, spectrum, self._owner.progress, cuts)
        self.survey.close()
        return self.planners[frame]

    def columns(self, planner: Planner, targets: Sequence[Target], request: Request) -> list[list[Column]]:
        """In the user's order of entries."""
        # The rows of T go with the columns of A.
        b_by_rows, b = request.adjoint != self._owner.options.transpose, request.b
        if not request.method:
            if not self.layout.whole:
                normalized(self.T.comm, b.T)  # refuses NaN and inf, wherever they are
            b = self.layout.inward(self._move.there(b) if self._move and b_by_rows else b, False)

        def outward(y: np.ndarray, of_gram: bool) -> np.ndarray:
            y = self.layout.outward(y, False)
            return self._move.back(y) if self._move and of_gram == b_by_rows else y

        return request.outward(compute(planner, targets, request._replace(b=b)), outward)

    def note(self, sentence: str) -> None:
        """After those of the runs so far."""
        self._gather_notes()
        self._plan.append(f"{sentence}.")

    def _gather_notes(self) -> None:
        for planner in self.planners.values():
            self._plan += planner.take_plan()

    def take_plan(self) -> tuple[str, ...]:
        self._gather_notes()
        plan, self._plan = self._plan, []
        return tuple(plan)

    def release(self) -> None:
        """Free the factorizations."""
        for planner in self.planners.values():
            if planner.shifts:
                planner.shifts.release_all()

    def keep_only(self, frames: Collection[Frame]) -> None:
        self._gather_notes()
        for frame in [frame for frame in self.planners if frame not in frames]:
            self.planners.pop(frame).close_solver()

    def close(self) -> None:
        self.keep_only(())
        self.survey.close()
        self.T.close()
