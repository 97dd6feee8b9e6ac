"""f◇(A) b for any A, through its Gram matrix. Everything here is collective."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from gmfdist.display.words import some
from gmfdist.errors import InputError
from gmfdist.functions.function import is_exponential
from gmfdist.krylov.axis import Axis
from gmfdist.methods.sigma_max import ROUGHLY, enclose
from gmfdist.operators.gram import GramOperator
from gmfdist.operators.matrix import Matrix, MatrixFree
from gmfdist.operators.scales import rounded_to_single
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.moves import EntryMap
from gmfdist.parallel.norms import norms
from gmfdist.parallel.random_vectors import Stream
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.context import Context
from gmfdist.planning.structure import room_beside
from gmfdist.spectrum.guarantees import RITZ_DRIFT
from gmfdist.spectrum.known import Spectrum
from gmfdist.workspace.columns import Column, Orders, Request, Rows, compute
from gmfdist.workspace.distribution import Distribution
from gmfdist.workspace.formulation import Formulation, new_matrix, new_state
from gmfdist.workspace.rank_tolerance import for_single_precision
from gmfdist.workspace.targets import as_targets, for_sums


class OnGramMatrix(Formulation):
    """The formulation whose operator is TᴴT, where T is A or its adjoint, by default whichever is tall."""

    hermitian: bool | None = None
    """Whether A is Hermitian, if its entries have been examined."""

    def __init__(self, A: RowBlock | MatrixFree, context: Context, consume: bool = False) -> None:
        """With ``consume``, the arrays of A are overwritten or freed wherever that saves a copy."""
        super().__init__(A, context)
        if self.options.eigen:
            raise InputError(
                "eigen does not apply here: it is for apply, MatrixFunction, bilinear, trace and diagonal"
            )
        usual = max(A.shape) * EPS
        self.rank_tol = usual if self.options.rank_tol is None else self.options.rank_tol
        self.cuts = self.rank_tol > usual
        """Whether the rank tolerance is large enough to cut through the spectrum."""
        single = rounded_to_single(A)
        self._open(whole=False, budget=context.budget.memory, consume=consume)
        if self.options.rank_tol is None:
            spectrum = self.state.spectrum
            self.rank_tol = max(usual, for_single_precision(self.state.T, spectrum.top) if single else 0)
            self.state.spectrum = replace(spectrum, rank_tol=self.rank_tol)

    def _open(self, whole: bool, budget: float, alike: Spectrum | None = None, consume: bool = False) -> None:
        """Build the operator on a new ``Distribution``. ``alike`` is a spectrum with the same σmax."""
        context, options = self.context, self.options
        distribution, A = Distribution.of(self.A, whole, budget)
        m, n = A.shape[::-1] if options.transpose else A.shape
        # The recurrences run on a tall T, whose Gram matrix is the smaller and has no needless null space.
        self._transposed_form = m < n if options.form == "auto" else options.form == "transposed"
        self.distribution, flipped = distribution, options.transpose != self._transposed_form
        T = new_matrix(context, Matrix, A, flipped)
        T.layouts = distribution.rows, distribution.columns
        self.dtype, self.nonzeros = T.dtype, T.nonzeros
        try:
            M = GramOperator(T)
            high = T.norm_bound() * (1 + RITZ_DRIFT * M.backward_error())
            del A  # T keeps what it needs of that.
            self._compact(T, consume)
            known = Spectrum.within(T.shape, 0.0, high, self.rank_tol, axis=Axis(T.scale))
            known = known.with_top(alike.top, alike.high) if alike else known
            self.state = new_state(context, M, known, options.interval, self.cuts, ROUGHLY)
        except BaseException:
            T.close()
            raise
        distribution.explain(context)

    def _compact(self, T: Matrix, consume: bool) -> None:
        """Speed up the products of T as far as memory allows, and with ``consume`` let go of A."""
        A, original = self.A, self.distribution.original
        if T.memory is None or not isinstance(A, RowBlock):
            return
        if original is None or T.scale != 1:  # T has a copy of the values.
            T.memory, consume = T.memory + A.local.data.nbytes + A.local.indices.nbytes, True
        elif consume:
            A.let_go(lambda: original(cast(RowBlock, T.stored).local))
        else:
            T.memory += A.local.indices.nbytes
        T.tile(room_beside(T, self.context.budget.memory), overwrite=consume)

    def keep_empty(self, in_order: bool = False) -> None:
        """Give T the empty rows and columns of A from now on.

        With ``in_order``, all rows and columns also keep the user's order.
        """
        if not self.distribution.whole or (in_order and not self.distribution.in_order):
            self.close()
            with self.context.stopwatch("setup"):
                memory = 0 if in_order else self.context.budget.memory
                self._open(True, memory, self.state.spectrum)

    def _layout(self, outputs: bool) -> EntryMap:
        """Return the map from this rank's inputs or outputs to the entries that T has here."""
        return self.distribution.rows if outputs != self.options.transpose else self.distribution.columns

    def back(self, y: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """Multiply a vector of outputs by the adjoint of the user's matrix, which gives a vector of inputs.

        With ``adjoint``, multiply a vector of inputs by the matrix itself. With the option ``transpose``, the
        user's matrix is Aᴴ.
        """
        T = self.state.T
        times = T.apply if self._transposed_form != adjoint else T.adjoint
        image = times(np.ascontiguousarray(self._layout(not adjoint).inward(y))[None])[0]
        return self._layout(adjoint).outward(T.scale * image)

    def close(self) -> None:
        self.state.close()
        self.state.T.close()

    def sigma_max(self, ratio: float = ROUGHLY, by_counting: bool = False) -> tuple[float, float]:
        """Return an enclosure of σmax, narrowed to ``ratio`` if Lanczos steps or else factorizations can.

        The question itself may depend on it, as the default α of a network does, so no time limit cuts it
        short.
        """
        enclose(self.state, ratio, by_counting, timed=False)
        spectrum, scale = self.state.spectrum, self.state.T.scale
        return spectrum.top * scale, spectrum.high * scale

    def outermost(self) -> float:
        return self.sigma_max()[0]

    def columns(self, request: Request) -> Rows:
        if request.gram:  # h(0) acts on the empty columns.
            self.keep_empty()
        adjoint, of_sums = request.adjoint, request.quadratic and bool(request.functions)
        transposed_form = self._transposed_form != adjoint and not of_sums
        with self.context.stopwatch("bound"):  # f is sampled for the sake of the bound.
            if of_sums:
                targets = for_sums(self.state, request.functions, request.at_null)
            else:
                make = partial(as_targets, self.state, request.functions, request.gram, transposed_form)
                targets = request.once(self.context, "targets on AᴴA", self.state, make)
        orders = Orders(self._layout(adjoint), self._layout(not adjoint))
        return compute(self.state, targets, request, transposed_form, orders)

    def _looks_hermitian(self) -> bool:
        """Return whether a square A is Hermitian.

        One whose rows are not split as its columns is taken not to be.
        """
        T, spectrum = self.state.T, self.state.spectrum
        if self.hermitian is not None:
            return self.hermitian
        if self.comm.max(T.rows != T.columns):
            return False
        x = self.state.M.random_unit_vector(Stream.OPERATOR_INPUT)
        return float(norms(self.comm, T.apply(x) - T.adjoint(x))[0]) <= spectrum.noise * spectrum.high

    def notes(self, request: Request, done: list[Column]) -> list[str]:
        """Return a note if f is an exponential and A is square but not Hermitian, since expm may be meant."""
        scale, (m, n) = self.state.spectrum.top * self.state.T.scale, self.A.shape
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
