"""f◇(A) b for any A, through its Gram matrix. Everything here is collective."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gmfdist.display.words import some
from gmfdist.errors import InputError
from gmfdist.functions import Function
from gmfdist.functions.function import is_exponential
from gmfdist.operators.gram import GramOperator
from gmfdist.operators.matrix import Matrix
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.norms import normalized, norms
from gmfdist.parallel.random_vectors import Stream
from gmfdist.planning.loop import Planner
from gmfdist.planning.needs import UpperEndNeed
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.upper_end import from_norm
from gmfdist.workspace.columns import Column, Request, compute
from gmfdist.workspace.distribution import Distribution
from gmfdist.workspace.evaluator import Evaluator, make_backend
from gmfdist.workspace.preview import preview
from gmfdist.workspace.rank_tolerance import for_single_precision
from gmfdist.workspace.targets import as_targets, for_sums


class GramEvaluator(Evaluator):
    def _start(self) -> None:
        if self.options.eigen:
            raise InputError(
                "eigen does not apply here: it is for apply, MatrixFunction, bilinear, trace and diagonal"
            )
        usual = max(self.shape) * EPS
        self.rank_tol = usual if self.options.rank_tol is None else self.options.rank_tol
        self.cuts = self.rank_tol > usual
        self._open(Distribution(self.A, False, self.budget))
        if self.options.rank_tol is None:
            spectrum = self.planner.spectrum
            self.rank_tol = max(usual, for_single_precision(self.A, self.T, spectrum.top))
            self.planner.spectrum = replace(spectrum, rank_tol=self.rank_tol)

    def _open(self, layout: Distribution, alike: Spectrum | None = None) -> None:
        """``alike`` has the same σmax."""
        options, A = replace(self.options, memory=self.budget), layout.matrix
        m, n = A.shape[::-1] if options.transpose else A.shape
        # The recurrences run on a tall T, whose Gram matrix is the smaller and has no needless null space.
        self._transposed_form = m < n if options.form == "auto" else options.form == "transposed"
        self._layout, flipped = layout, options.transpose != self._transposed_form
        T = self.T = Matrix(A, make_backend(options.engine, A.comm), flipped, self.stopwatch)
        T.counts, self.dtype, self.nonzeros = self.counts, T.dtype, T.nonzeros
        try:
            self.M = GramOperator(T)
            known = from_norm(self.M, self.rank_tol)
            known = known.with_top(alike.top, alike.high) if alike else known
            self.planner = Planner(self.M, options, known, self.progress, self.cuts)
        except BaseException:
            T.close()
            raise
        for note in layout.notes:
            self.planner.note(note)

    def keep_empty(self, in_order: bool = False) -> None:
        """From now on, T has the empty rows and columns of A too, and if asked has them all in order."""
        if not self._layout.whole or (in_order and not self._layout.in_order):
            GramEvaluator.close(self)
            with self.stopwatch("setup"):
                self._open(Distribution(self.A, True, 0 if in_order else self.budget), self.planner.spectrum)

    def _inward(self, x: np.ndarray, outputs: bool) -> np.ndarray:
        """From this rank's inputs or outputs to those that T has here."""
        return self._layout.inward(x, rows=outputs != self.options.transpose)

    def _spread(self, y: np.ndarray, outputs: bool) -> np.ndarray:
        return self._layout.outward(y, rows=outputs != self.options.transpose)

    def back(self, y: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """The product that takes this rank's ``outputs`` to its ``inputs``, or else its ``adjoint``."""
        times = self.T.apply if self._transposed_form != adjoint else self.T.adjoint
        image = times(np.ascontiguousarray(self._inward(y, not adjoint))[None])[0]
        return self._spread(self.T.scale * image, adjoint)

    def close(self) -> None:
        self.planner.close_solver()
        self.M.close()
        self.T.close()

    def sigma_max(self, ratio: float = 1.1, by_counting: bool = False) -> tuple[float, float]:
        """An enclosure of σmax, narrowed to ``ratio`` if Lanczos steps, or else factorizations, can."""
        self.planner.meet(UpperEndNeed(ratio, by_counting))
        spectrum = self.planner.spectrum
        return spectrum.top * self.T.scale, spectrum.high * self.T.scale

    def outermost(self) -> float:
        return self.sigma_max()[0]

    def preview(self, function: Function) -> tuple[Sequence[str], Planner]:
        targets = as_targets(self.planner, [function], (), self._transposed_form)
        return preview(self.planner, targets), self.planner

    def _columns(self, request: Request) -> list[list[Column]]:
        if request.gram:  # h(0) acts there
            self.keep_empty()
        if not self._layout.whole and not request.method:
            normalized(self.comm, request.b.T)  # refuses NaN and inf, wherever they are
        adjoint, of_sums = request.adjoint, request.quadratic and bool(request.functions)
        transposed_form = self._transposed_form != adjoint and not of_sums
        request = request if request.method else request._replace(b=self._inward(request.b, adjoint))
        with self.stopwatch("bound"):  # which is what f is sampled for
            if of_sums:
                targets = for_sums(self.planner, request.functions, request.at_null)
            else:
                targets = as_targets(self.planner, request.functions, request.gram, transposed_form)
        done = compute(self.planner, targets, request, transposed_form)
        return request.outward(done, lambda y, of_gram: self._spread(y, of_gram == adjoint))

    def _take_plan(self) -> tuple[str, ...]:
        return self.planner.take_plan()

    def _looks_hermitian(self) -> bool:
        """For a square, matrix-free A. Where its rows are not split as its columns, it is taken not to be."""
        T = self.T
        if self.comm.max(T.rows != T.columns):
            return False
        x = self.M.random_unit_vector(Stream.OPERATOR_INPUT)
        skew = float(norms(self.comm, T.apply(x) - T.adjoint(x))[0])
        return skew <= self.planner.spectrum.noise * self.planner.spectrum.high

    def _notes(self, request: Request, done: list[Column]) -> list[str]:
        """Whoever asks for an exponential of a square matrix may well mean expm."""
        scale, (m, n) = self.planner.spectrum.top * self.T.scale, self.shape
        if m != n or not scale:
            return []
        names = self.comm.once(lambda: [f.name for f in request.functions if is_exponential(f, scale)])
        if not names or self._looks_hermitian():
            return []
        if request.quadratic:
            what = "a sum over its singular values, and not the trace of expm(A)"
        else:
            what = "U f(Σ) Vᴴ b, and not expm(A) b, which scipy.sparse.linalg.expm_multiply gives"
        return [f"A is square but not Hermitian, so for {some(names)} this is {what}."]
