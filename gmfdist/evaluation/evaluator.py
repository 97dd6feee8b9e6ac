"""From a matrix, functions and vectors to a Result. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from gmfdist.display.progress import Line, Progress
from gmfdist.engines.matrix import Matrix, MatrixFree
from gmfdist.engines.protocols import Engine
from gmfdist.engines.stopwatch import Stopwatch
from gmfdist.errors import GmfdistError, InputError
from gmfdist.evaluation.layout import Layout
from gmfdist.evaluation.preview import preview
from gmfdist.evaluation.start_vectors import Vectors, Wanted, solve_all
from gmfdist.evaluation.targets import as_targets
from gmfdist.functions import Function
from gmfdist.krylov.blocks import inverse
from gmfdist.krylov.error_bound import Bound
from gmfdist.krylov.projection import NOISE
from gmfdist.options import Options
from gmfdist.parallel import Comm
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.memory import default_budget
from gmfdist.parallel.norms import largest, normalized, norms
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.loop import Planner
from gmfdist.planning.needs import UpperEndNeed
from gmfdist.reporting.advice import causes, explain, noise_note
from gmfdist.result import Check, Entry, LowerEnd, Reason, Result
from gmfdist.spectrum.known import Spectrum
from gmfdist.stopping.answer import Answer, relative

_NO_NULL_PART = 1e-12
"""Rounding alone can give b so small a part in the null space."""
_UNTRUNCATED = "y is the solution of that system, in which even the tiniest singular values count"
_SUBNORMAL = 1e-290
"""A vector with a larger norm loses nothing worth counting to underflow."""


def make_engine(name: str, comm: Comm) -> Engine:
    if name == "petsc":
        from gmfdist.engines.petsc import PetscEngine

        return PetscEngine(comm)
    from gmfdist.engines.scipy import ScipyEngine

    return ScipyEngine()


class Evaluator:
    """Keeps the spectrum and the factorizations of A from one call to the next.

    ``options.engine`` must be resolved, and PETSc started if it is the engine.
    """

    def __init__(self, A: RowBlock | MatrixFree, options: Options, progress: Progress | None = None) -> None:
        if 0 in A.shape:
            raise InputError(f"A is empty: its shape is {A.shape[0]}×{A.shape[1]}")
        self.options, self.comm, self._stored_shape = options, A.comm, A.shape
        self.shape = A.shape[::-1] if options.transpose else A.shape
        self.outputs, self.inputs = (A.columns, A.rows) if options.transpose else (A.rows, A.columns)
        self._stopwatch, self.progress, self._whole = Stopwatch(), progress, A
        with self._stopwatch("setup"):
            self._budget = options.memory or default_budget(A.comm)
            self._open(Layout(A, False, self._budget))

    def _open(self, layout: Layout, alike: Spectrum | None = None) -> None:
        options, A = replace(self.options, memory=self._budget), layout.matrix
        m, n = A.shape[::-1] if options.transpose else A.shape
        # The recurrences run on a tall T, whose Gram matrix is the smaller and has no needless null space.
        self._transposed_form = m < n if options.form == "auto" else options.form == "transposed"
        self._layout, flipped = layout, options.transpose != self._transposed_form
        self.T = Matrix(A, make_engine(options.engine, A.comm), flipped, self._stopwatch)
        try:
            self.planner = Planner(self.T, options, max(self.shape) * EPS, self.progress, alike)
        except BaseException:
            self.T.close()
            raise
        for note in layout.notes:
            self.planner.note(note)

    def keep_empty(self, in_order: bool = False) -> None:
        """From now on, T has the empty rows and columns of A too, and if asked has them all in order."""
        if not self._layout.whole or (in_order and not self._layout.in_order):
            made = self.T.counts["factorizations"]
            self.close()
            with self._stopwatch("setup"):
                self._open(Layout(self._whole, True, 0 if in_order else self._budget), self.planner.spectrum)
            self.T.counts["factorizations"] += made

    def _inward(self, x: np.ndarray, outputs: bool) -> np.ndarray:
        """From this rank's inputs or outputs to those that T has here."""
        return self._layout.inward(x, rows=outputs != self.options.transpose)

    def _spread(self, y: np.ndarray, outputs: bool) -> np.ndarray:
        return self._layout.outward(y, rows=outputs != self.options.transpose)

    def back(self, y: np.ndarray) -> np.ndarray:
        """The product with A, or with Aᴴ, that takes this rank's ``outputs`` to its ``inputs``."""
        times = self.T.apply if self._transposed_form else self.T.adjoint
        return self._spread(self.T.scale * times(np.ascontiguousarray(self._inward(y, True))[None])[0], False)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        # After an error on this rank alone, a collective call would wait for ever.
        if self.comm.size == 1 or kind is None or issubclass(kind, GmfdistError):
            self.close()

    def close(self) -> None:
        self.planner.close_solver()
        self.T.close()

    def sigma_max(self, ratio: float = 1.1, by_counting: bool = False) -> tuple[float, float]:
        """An enclosure of σmax, narrowed to ``ratio`` if Lanczos steps, or else factorizations, can."""
        self.planner.meet(UpperEndNeed(ratio, by_counting))
        spectrum = self.planner.spectrum
        return spectrum.top * self.T.scale, spectrum.high * self.T.scale

    def announce(self, topic: str) -> None:
        """Name what the next steps are for, in the progress line. Not collective."""
        if isinstance(self.progress, Line):
            self.progress.topic = topic

    def preview(self, function: Function) -> Sequence[str]:
        """The plan for f on a random vector. It factorizes nothing; afterwards, only ``close`` is safe."""
        return preview(self.planner, as_targets(self.planner, [function], (), self._transposed_form))

    def evaluate(
        self,
        functions: Sequence[Function],
        b: np.ndarray,
        tol: float | None = None,
        atol: float | None = None,
        *,
        gram: Sequence[Function] = (),
        adjoint: bool = False,
        truncated: bool = True,
    ) -> Result:
        """f◇(A) b for each function and each column of b, which holds this rank's ``inputs``.

        ``gram`` functions h give h(AᴴA) b from the same basis: in ``result.gram``, or as the result if there
        are no others. ``adjoint`` puts Aᴴ for A, and exchanges ``inputs`` and ``outputs``. Unless
        ``truncated``, singular values count as zero only in a result that rests on a lower end.
        """
        if gram:  # h(0) acts there
            self.keep_empty()
        if not self._layout.whole:
            normalized(self.comm, b.T)  # refuses NaN and inf, wherever they are
        b = self._inward(b, adjoint)
        before = self.T.counts.copy()
        tol, atol = self.options.tol if tol is None else tol, self.options.atol if atol is None else atol
        try:
            with self._stopwatch("setup"):
                done = self._solve(functions, gram, b, tol, atol, self._transposed_form != adjoint, truncated)
        finally:  # Nothing of a call that failed belongs in the next one's result.
            plan, seconds = self.planner.take_plan(), self._stopwatch.take()
        counts = {name: self.T.counts[name] - before[name] for name in ("products", "solves")}
        parts = [
            [item for row in rows for item in row]
            for rows in (done[: len(functions)], done[len(functions) :])
        ]
        results = [
            self._result(part, outputs, tol, atol, adjoint, plan, counts, seconds)
            for part, outputs in zip(parts, (not adjoint, adjoint), strict=True)
            if part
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

    def _solve(
        self,
        functions: Sequence[Function],
        gram: Sequence[Function],
        b: np.ndarray,
        tol: float,
        atol: float,
        transposed_form: bool,
        truncated: bool,
    ) -> list[list[tuple[np.ndarray, Entry, Answer]]]:
        """For each function, for each vector."""
        planner, given = self.planner, b.T.astype(np.result_type(b, self.T.dtype), copy=False)
        b, lengths = normalized(self.comm, given)
        with self._stopwatch("bound"):  # which is what f is sampled for
            targets = as_targets(planner, functions, gram, transposed_form, truncated)
            wanted = Wanted.of(planner, targets, transposed_form, tol)
        answers, images = solve_all(planner, wanted, Vectors(b, given, atol * inverse(lengths)))
        planner.note(noise_note(planner.spectrum, self.T.explicit))
        planner.note(_UNTRUNCATED * any(answer.untruncated for answer in answers))
        done: list[list[tuple[np.ndarray, Entry, Answer]]] = [[] for _ in targets]
        for answer in answers:
            i, j = targets.index(answer.target), answer.column
            if answer.bound and answer.bound.norm < _SUBNORMAL:
                answer.bound = self._with_underflow(answer.bound, [*functions, *gram][i], i >= len(functions))
            y, entry = self._conclude(answer, float(images[j]), b[j], j, float(lengths[j]), tol, atol)
            done[i].append((y, entry, answer))
            answer.vector = None
        return done

    def _with_underflow(self, bound: Bound, f: Function, of_gram: bool) -> Bound:
        """For a y that is 0, or nearly too small for floating point, though b has norm 1."""
        points = (self.T.scale * np.geomspace(*self.planner.spectrum.span(), 1000)) ** (1 + of_gram)
        lost = self._underflow if bound.norm or f.underflows(points) else 0.0
        return replace(bound, floor=bound.floor + lost)

    @property
    def _underflow(self) -> float:
        """The most that a vector loses if all its entries underflow."""
        return 2 * math.ulp(0) * math.sqrt(max(self.T.shape))

    def _conclude(
        self, answer: Answer, image: float, b: np.ndarray, column: int, length: float, tol: float, atol: float
    ) -> tuple[np.ndarray, Entry]:
        """Scale the answer back, and judge it by the norm that y really has."""
        target, bound, spectrum = answer.target, answer.bound, self.planner.spectrum
        unit, error = 1.0 if bound is None else bound.unit, answer.error
        size = len(self.T.rows if target.power else self.T.columns)
        # Without a null space, a Ritz value near 0 is a tiny singular value that the recurrence has lost.
        undefined = target.singular and not (spectrum.full_rank and spectrum.status == LowerEnd.CERTIFIED)
        if undefined and length and (bound is None or bound.null_part > max(tol, _NO_NULL_PART)):
            raise InputError(f"h = {target.name} must be finite at 0: b has a part in the null space of A")
        y = answer.vector
        if y is None:
            y = target.at_null * b if target.at_null else np.zeros(size, b.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            y = unit * y + target.offset * b if target.offset else unit * y
            top = largest(self.comm, y)
            if not math.isfinite(top * length):
                raise InputError(
                    f"y overflows for f = {target.name}: scale A or b down, or fold a factor into f"
                )
            norm = top * float(norms(self.comm, y[None] / top)[0]) if top else 0.0
            y *= length
        error += 0 if norm == 0 or norm * length > _SUBNORMAL else self._underflow / length
        ratio = relative(error, norm)
        converged = not spectrum.violation and (ratio <= tol or (atol > 0 and error * length <= atol))
        reason = answer.reason
        in_null_space = image <= max(NOISE * spectrum.rounding, spectrum.rank_tol) * spectrum.high
        if spectrum.violation:
            reason = Reason.INTERVAL_VIOLATED
        elif converged:
            reason = reason if answer.met else Reason.TOLERANCE
        elif (in_null_space and not (target.at_null or target.offset)) or (
            reason != Reason.MAX_STEPS and norm == 0
        ):
            reason = Reason.NEGLIGIBLE
        elif answer.met:
            reason = Reason.STAGNATED
        scale = self.T.scale
        poles = tuple(
            pole * scale * scale if pole.imag else float(pole.real) * scale * scale for pole in answer.poles
        )
        history = (
            *(check for check in answer.history if check.step < answer.steps),
            Check(answer.steps, ratio),
        )
        entry = Entry(
            target.name,
            column,
            converged,
            reason,
            answer.steps,
            ratio,
            error * length,
            poles,
            answer.lower_end,
            history,
        )
        if converged:
            return y, entry
        found = (
            [spectrum.violation]
            if spectrum.violation
            else self.comm.once(causes, answer, spectrum, self.T.explicit)
        )
        return y, replace(entry, message=explain(entry, self.options, tol, answer.recurrence, found))

    def _result(
        self,
        done: list[tuple[np.ndarray, Entry, Answer]],
        outputs: bool,
        tol: float,
        atol: float,
        adjoint: bool,
        plan: tuple[str, ...],
        counts: dict[str, int],
        seconds: dict[str, float],
    ) -> Result:
        planner, T = self.planner, self.T
        spectrum, shifts = planner.spectrum, planner.shifts
        needed = [answer.lower for _, entry, answer in done if entry.lower_end != LowerEnd.NOT_NEEDED]
        least = min(spectrum.threshold * (a.target.truncated and not a.untruncated) for _, _, a in done)
        waived = any(answer.untruncated and answer.target.truncated for _, _, answer in done)
        interval = T.scale * min(needed, default=least), T.scale * spectrum.high
        if needed and spectrum.status == LowerEnd.GIVEN and self.options.interval:
            interval = self.options.interval
        least_ritz = min(spectrum.top, *(answer.least or math.inf for _, _, answer in done))
        longest = max((answer for _, _, answer in done), key=lambda answer: answer.steps)
        solved = any(math.isfinite(abs(pole)) for _, entry, _ in done for pole in entry.poles)
        return Result(
            y=np.array([self._spread(y, outputs) for y, _, _ in done]).T,
            results=tuple(entry for _, entry, _ in done),
            engine=T.engine.name,
            ranks=self.comm.size,
            shape=self._stored_shape,
            nonzeros=T.nonzeros,
            transpose=self.options.transpose != adjoint,
            tol=tol,
            atol=atol,
            rank_tol=0.0 if waived else spectrum.rank_tol,
            interval=(float(interval[0]), float(interval[1])),
            ritz_range=(T.scale * least_ritz, T.scale * spectrum.top),
            recurrence=longest.recurrence
            or ("full" if self.options.recurrence == "auto" else self.options.recurrence),
            solver=shifts.kind if solved and shifts is not None else None,
            factorizations=T.counts["factorizations"],
            plan=plan,
            counts=counts,
            seconds=sum(seconds.values()),
            seconds_by_action=seconds,
        )
