"""From a matrix, functions and vectors to a Result. Everything here is collective."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gmfdist.backends.protocols import Backend
from gmfdist.display.progress import Progress, ProgressLine
from gmfdist.display.stopwatch import Stopwatch
from gmfdist.errors import GmfdistError, InputError
from gmfdist.functions import Function
from gmfdist.operators.matrix import MatrixFree
from gmfdist.options import Options
from gmfdist.parallel import Comm
from gmfdist.parallel.memory import default_budget
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.loop import Planner
from gmfdist.result import LowerEnd, Result
from gmfdist.workspace.columns import Column, Request


def make_backend(name: str, comm: Comm) -> Backend:
    if name == "petsc":
        from gmfdist.backends.petsc import PetscBackend

        return PetscBackend(comm)
    from gmfdist.backends.scipy import ScipyBackend

    return ScipyBackend()


class Evaluator(ABC):
    """Keeps the spectrum and the factorizations of A from one call to the next.

    ``options.engine`` must be resolved, and PETSc started if it is the engine.
    """

    dtype: np.dtype
    nonzeros: int | None
    rank_tol: float

    def __init__(self, A: RowBlock | MatrixFree, options: Options, progress: Progress | None = None) -> None:
        if 0 in A.shape:
            raise InputError(f"A is empty: its shape is {A.shape[0]}×{A.shape[1]}")
        self.A, self.options, self.comm, self.progress = A, options, A.comm, progress
        self.shape = A.shape[::-1] if options.transpose else A.shape
        self.outputs, self.inputs = (A.columns, A.rows) if options.transpose else (A.rows, A.columns)
        self.stopwatch, self.counts = Stopwatch(), Counter[str](products=0, solves=0)
        with self.stopwatch("setup"):
            self.budget = options.memory or default_budget(A.comm)
            self._start()

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _columns(self, request: Request) -> list[list[Column]]:
        """For each function, for each vector, in the user's order of entries."""

    @abstractmethod
    def _take_plan(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _notes(self, request: Request, done: list[Column]) -> list[str]:
        """Where these columns of the request's ``functions`` may not be what the user has in mind."""

    @abstractmethod
    def outermost(self) -> float:
        """About σmax, or the eigenvalue of that size."""

    @abstractmethod
    def preview(self, function: Function) -> tuple[Sequence[str], Planner]:
        """The plan for f on a random vector. It factorizes nothing; afterwards, only ``close`` is safe."""

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # After an error on this rank alone, a collective call would wait for ever.
        if self.comm.size == 1 or kind is None or issubclass(kind, GmfdistError):
            self.close()

    def announce(self, topic: str) -> None:
        """Name what the next steps are for, in the progress line. Not collective."""
        if isinstance(self.progress, ProgressLine):
            self.progress.topic = topic

    def evaluate(
        self,
        functions: Sequence[Function],
        b: np.ndarray,
        tol: float | None = None,
        atol: float | None = None,
        *,
        gram: Sequence[Function] = (),
        adjoint: bool = False,
    ) -> Result:
        """f◇(A) b, or f(A) b, for each function and each column of b, which holds this rank's ``inputs``.

        ``gram`` functions h give h(AᴴA) b from the same basis: in ``result.gram``, or as the result if there
        are no others. ``adjoint`` puts Aᴴ for A, and exchanges ``inputs`` and ``outputs``.
        """
        tol, atol = self.options.tol if tol is None else tol, self.options.atol if atol is None else atol
        return self.serve(Request(functions, gram, b, tol, atol, adjoint))

    def of_hermitian(self, request: Request) -> Result:
        """Its ``functions`` are h, of AᴴA, or with ``eigen`` of A."""
        return self.serve(
            request if self.options.eigen else request._replace(functions=(), gram=request.functions)
        )

    def serve(self, request: Request) -> Result:
        """``evaluate``, and whatever else a request can ask for."""
        functions, gram, before = request.functions, request.gram, self.counts.copy()
        try:
            with self.stopwatch("setup"):
                done = self._columns(request)
                notes = self._notes(request, [column for row in done[: len(functions)] for column in row])
        finally:  # Nothing of a call that failed belongs in the next one's result.
            plan, seconds = self._take_plan(), self.stopwatch.take()
        counts = {name: self.counts[name] - before[name] for name in ("products", "solves")}
        notes = [*dict.fromkeys(column.note for row in done for column in row if column.note), *notes]
        results = [
            replace(
                self._result([column for row in rows for column in row], request, counts, seconds),
                plan=(*plan, *notes),
                notes=tuple(notes),
            )
            for rows in (done[: len(functions)], done[len(functions) :])
            if rows
        ]
        if self.progress is not None:
            self.progress(max(each.steps for each in results), max(each.error_bound for each in results))
        if not gram:
            return results[0]
        of_gram = replace(results[-1], of_gram=True)
        if not functions:
            return of_gram
        interval = max(results[0].interval[0], of_gram.interval[0]), of_gram.interval[1]
        return replace(results[0], gram=of_gram, interval=interval)

    def _ranges(self, done: list[Column]) -> dict[str, Any]:
        """``interval``, ``ritz_range`` and ``rank_tol`` for the columns of one planner."""
        spectrum, answers = done[0].planner.spectrum, [column.answer for column in done]
        axis, truncated = spectrum.axis, [answer.target.truncated for answer in answers]
        least = spectrum.threshold * all(truncated)
        if axis.eigen:
            least = spectrum.span()[0] if spectrum.definite else -max(a.target.depth for a in answers)
        # Below a gap there may be values that count, if f needs no rank tolerance.
        needed = [
            least
            if spectrum.deficient and not a.target.truncated and a.lower_end == LowerEnd.CERTIFIED
            else a.lower
            for a in answers
            if a.lower_end != LowerEnd.NOT_NEEDED
        ]
        interval = axis.values(min(needed, default=least), spectrum.high)
        if needed and spectrum.status == LowerEnd.GIVEN and self.options.interval:
            interval = self.options.interval
        least_ritz = min(spectrum.top, *(answer.least or math.inf for answer in answers))
        return {
            "interval": interval,
            "ritz_range": axis.values(least_ritz, spectrum.top),
            "rank_tol": self.rank_tol * (any(truncated) and not (axis.eigen and spectrum.definite)),
        }

    def _result(
        self,
        done: list[Column],
        request: Request,
        counts: dict[str, int],
        seconds: dict[str, float],
    ) -> Result:
        planners = dict.fromkeys(id(column.planner) for column in done)
        ranges = [self._ranges([c for c in done if id(c.planner) == planner]) for planner in planners]
        intervals, seen = (np.array([each[name] for each in ranges]) for name in ("interval", "ritz_range"))
        longest = max(done, key=lambda column: column.answer.steps)
        solvers = [c.planner.shifts for c in done if any(math.isfinite(abs(pole)) for pole in c.entry.poles)]
        return Result(
            y=np.array([column.y for column in done]).T,
            results=tuple(column.entry for column in done),
            engine=longest.planner.T.backend.name,
            ranks=self.comm.size,
            shape=self.A.shape,
            nonzeros=self.nonzeros,
            transpose=self.options.transpose != request.adjoint,
            tol=request.tol,
            atol=request.atol,
            rank_tol=max(each["rank_tol"] for each in ranges),
            interval=(float(intervals[:, 0].max()), float(intervals[:, 1].min())),
            ritz_range=(float(seen.min()), float(seen.max())),
            recurrence=longest.answer.recurrence
            or ("full" if self.options.recurrence == "auto" else self.options.recurrence),
            solver=next((shifts.kind for shifts in solvers if shifts is not None), None),
            factorizations=self.counts["factorizations"],
            plan=(),
            counts=counts,
            seconds=sum(seconds.values()),
            seconds_by_action=seconds,
            eigen=self.options.eigen,
            pole_axis=longest.planner.spectrum.axis.name,
        )
