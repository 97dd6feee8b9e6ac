"""The workspace of one matrix, which turns functions and vectors into a ``Result``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gmfdist.display.progress import Progress, ProgressLine
from gmfdist.errors import GmfdistError, InputError, SolverError
from gmfdist.functions import Function
from gmfdist.krylov.target import Target
from gmfdist.operators import symmetry
from gmfdist.operators.matrix import MatrixFree
from gmfdist.options import Options
from gmfdist.parallel.memory import LONG_BYTES, give_back
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning import rates
from gmfdist.planning.context import Context
from gmfdist.planning.state import OperatorState
from gmfdist.reporting.advice import out_of_time
from gmfdist.reporting.plan import sentences
from gmfdist.result import Entry, Reason, Result
from gmfdist.spectrum.known import Indefinite
from gmfdist.workspace import inputs
from gmfdist.workspace.checkpointing import open_checkpoint, saving
from gmfdist.workspace.columns import Request, Rows
from gmfdist.workspace.eigen import OnHermitianMatrix
from gmfdist.workspace.formulation import Formulation
from gmfdist.workspace.gram import OnGramMatrix
from gmfdist.workspace.memo import Memo
from gmfdist.workspace.preview import preview
from gmfdist.workspace.results import fields_from
from gmfdist.workspace.semidefinite import OnSemidefiniteMatrix


def formulations_for(A: RowBlock | MatrixFree, context: Context, gram_only: bool) -> list[Formulation]:
    """Return the formulations to try, in order. The last one must compute every request. Collective."""
    if context.options.eigen and not gram_only:
        return [OnHermitianMatrix(A, context)]
    if gram_only or not isinstance(A, RowBlock):
        return [OnGramMatrix(A, context, context.owns_matrix)]
    hermitian = symmetry.looks_hermitian(A)
    indefinite = hermitian and symmetry.plainly_indefinite(A)
    gram = OnGramMatrix(A, context, context.owns_matrix and (indefinite or not hermitian))
    return [OnSemidefiniteMatrix(gram, hermitian, indefinite), gram]


def _badness(done: Rows) -> tuple[int, float]:
    entries = [column.entry for row in done for column in row]
    return sum(not entry.converged for entry in entries), max(entry.error_bound for entry in entries)


class Workspace:
    """Owns the operators of A, what is known of their spectra, their solvers, and the budget.

    All of that is kept from one call to the next. Every method is collective unless it says otherwise.
    """

    def __init__(
        self,
        A: RowBlock | MatrixFree,
        options: Options,
        progress: Progress | None = None,
        gram_only: bool = False,
        consume: bool = False,
    ) -> None:
        """Build the operators of A, and start the clock of the time limit.

        ``options.engine`` must be resolved, and PETSc started if it is the backend. With ``gram_only``, all
        runs are on the Gram matrix, and ``gram`` can be used. With ``consume``, the arrays of A may be
        overwritten, so nothing but the ``RowBlock`` itself may hold them. That restores them if need be.
        """
        if 0 in A.shape:
            raise InputError(f"A is empty: its shape is {A.shape[0]}×{A.shape[1]}")
        self.A, self.options, self.comm, self.progress = A, options, A.comm, progress
        self.shape = A.shape[::-1] if options.transpose else A.shape
        self.outputs, self.inputs = (A.columns, A.rows) if options.transpose else (A.rows, A.columns)
        self.context = Context(options, A.comm, progress, consume)
        entries = self.comm.max(A.local.size) if isinstance(A, RowBlock) else 0
        try:
            with (
                self.context.stopwatch("setup"),
                self.context.phase("preparing A", rates.PREPARING * entries),
            ):
                if options.checkpoint:
                    open_checkpoint(self.context, options.checkpoint, A)
                self._formulations = formulations_for(A, self.context, gram_only)
        except BaseException:
            self.context.checkpoint.close()
            raise
        if isinstance(A, RowBlock) and len(A.rows) * np.dtype(float).itemsize > LONG_BYTES:
            give_back()  # A basis cannot use the scraps of memory that the set-up has left.
        self._main = self._formulations[-1]
        self.dtype, self._computing = self._main.dtype, False

    @property
    def gram(self) -> OnGramMatrix:
        """The formulation on the Gram matrix, which also gives σmax and products with A."""
        assert isinstance(self._main, OnGramMatrix)
        return self._main

    def outermost(self) -> float:
        """Return about σmax, or the eigenvalue of that size."""
        return self._main.outermost()

    def close(self) -> None:
        """Free the matrices and the factorizations."""
        self.context.checkpoint.close()
        for formulation in self._formulations:
            formulation.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.context.checkpoint.close()
        # After an error on this rank alone, a collective call would wait for ever.
        if self.comm.size == 1 or kind is None or issubclass(kind, GmfdistError):
            self.close()

    def announce(self, topic: str) -> None:
        """Name what the next steps are for, in the progress line. This is not collective."""
        if isinstance(self.progress, ProgressLine):
            self.progress.topic = topic

    @contextmanager
    def computing(
        self, kind: str, vectors: np.ndarray | None = None, adjoint: bool = False, **settings: Any
    ) -> Iterator[None]:
        """Do all that a user's call asks for, with the checkpoint if there is one.

        The arguments are what must be the same for a checkpoint to be used. ``vectors`` holds this rank's
        ``inputs``, or with ``adjoint`` its ``outputs``. Only the outermost of such blocks counts.
        """
        if self.context.checkpoint.folder is None or self._computing:
            yield
            return
        given = {"the computation": kind, "adjoint": adjoint, **inputs.of_settings(self.comm, settings)}
        if vectors is not None:
            given["the vector"] = inputs.of_vectors(
                self.comm, self.outputs if adjoint else self.inputs, vectors
            )
        self._computing = True
        try:
            with saving(self.context, given):
                yield
        finally:
            self._computing = False

    def evaluate(
        self,
        functions: Sequence[Function],
        b: np.ndarray,
        tol: float | None = None,
        atol: float | None = None,
        *,
        gram: Sequence[Function] = (),
        adjoint: bool = False,
        memo: Memo | None = None,
        ahead: int = 0,
    ) -> Result:
        """Compute f◇(A) b, or f(A) b, for each function and each column of b.

        b holds this rank's ``inputs``. ``gram`` functions h give h(AᴴA) b from the same basis: in
        ``result.gram``, or as the result if there are no others. ``adjoint`` puts Aᴴ for A, and exchanges
        ``inputs`` and ``outputs``. ``memo`` and ``ahead`` are as in ``Request``.
        """
        tol, atol = self.options.tol if tol is None else tol, self.options.atol if atol is None else atol
        if memo:
            memo.forget_if_changed(self.comm)
        with self.computing("run", b, adjoint, functions=functions, gram=gram):
            return self.serve(Request(functions, gram, b, tol, atol, adjoint, memo=memo, ahead=ahead))

    def of_hermitian(self, request: Request) -> Result:
        """Serve a request whose ``functions`` are of AᴴA, or with the option ``eigen`` of A."""
        return self.serve(
            request if self.options.eigen else request._replace(functions=(), gram=request.functions)
        )

    def _columns(self, request: Request) -> Rows:
        """Try the formulations in turn until one settles the request, and return the best columns."""
        pending, found = list(self._formulations), list[Rows]()
        while True:
            try:
                done = pending[0].columns(request)
            except (Indefinite, SolverError) as finding:
                if pending[0].recover(finding):
                    continue
                raise
            formulation = pending.pop(0)
            if done is not None:
                # Among equals the later one wins, unless the time limit has cut it short.
                found.insert(len(found) if self.context.budget.expired else 0, done)
                if not pending or formulation.settles(done):
                    return min(found, key=_badness) if len(found) > 1 else done

    def _notes(self, request: Request, done: Rows) -> list[str]:
        own = [column for row in done[: len(request.functions)] for column in row]
        notes = [*dict.fromkeys(column.note for row in done for column in row if column.note)]
        notes += [note for each in self._formulations for note in each.notes(request, own)]
        failure = self.context.checkpoint.failure
        return notes + [f"The checkpoint could not be saved: {failure}."] * bool(failure)

    def judged(self, entry: Entry) -> Entry:
        """Return the entry, blaming the time limit or a signal if it fell short and they had any effect."""
        if entry.converged or not self.context.budget.limited or entry.reason == Reason.INTERVAL_VIOLATED:
            return entry
        reason, message = out_of_time(entry, self.context)
        return replace(entry, reason=reason, message=message)

    def serve(self, request: Request) -> Result:
        """Compute whatever a request can ask for."""
        context, count, before = self.context, len(request.functions), self.context.counts.copy()
        try:
            with context.stopwatch("setup"):
                done = self._columns(request)
                notes = self._notes(request, done)
            if context.budget.interrupted:
                context.note("interrupted")
            elif context.budget.limited:
                context.note("time limit", seconds=context.budget.time_limit)
        finally:  # Nothing of a call that failed belongs in the next one's result.
            plan, seconds = sentences(context.plan.take()), context.stopwatch.take()
        if context.budget.limited:  # No time would be enough for an eigenvalue on a jump.
            done = [
                [c if c.answer.on_a_jump else c._replace(entry=self.judged(c.entry)) for c in row]
                for row in done
            ]
        results = [
            Result(
                **fields_from([column for row in rows for column in row], self._main.rank_tol),
                ranks=self.comm.size,
                shape=self.A.shape,
                nonzeros=self._main.nonzeros,
                transpose=self.options.transpose != request.adjoint,
                tol=request.tol,
                atol=request.atol,
                factorizations=context.counts["factorizations"],
                plan=(*plan, *notes),
                counts={name: context.counts[name] - before[name] for name in ("products", "solves")},
                seconds=sum(seconds.values()),
                seconds_by_action=seconds,
                eigen=self.options.eigen,
                notes=tuple(notes),
            )
            for rows in (done[:count], done[count:])
            if rows
        ]
        if self.progress is not None:
            self.progress(max(each.steps for each in results), max(each.error_bound for each in results))
        if not request.gram:
            return results[0]
        of_gram = replace(results[-1], of_gram=True)
        if not count:
            return of_gram
        interval = max(results[0].interval[0], of_gram.interval[0]), of_gram.interval[1]
        return replace(results[0], gram=of_gram, interval=interval)

    def preview(self, function: Function) -> tuple[Sequence[str], OperatorState]:
        """Return the plan for f on a random vector, and the operator that it runs on.

        Nothing is factorized. Afterwards, only ``close`` is safe.
        """
        states = []

        def method(state: OperatorState, targets: Sequence[Target], request: Request) -> Rows:
            preview(state, targets)
            states.append(state)
            return [[]]

        request = Request([function], (), np.empty(0), 0.0, 0.0, method=method, may_factorize=False)
        notes = self._notes(request, self._columns(request))
        return [*sentences(self.context.plan.take()), *notes], states[-1]
