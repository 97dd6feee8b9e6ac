"""A Hermitian A with its eigenvalue bounds, and an operator for each shift. Everything here is collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence

from gmfdist.krylov.axis import Axis
from gmfdist.krylov.target import Target
from gmfdist.methods.eigenvalue_bounds import Bounder
from gmfdist.operators.hermitian import HermitianMatrix, HermitianOperator
from gmfdist.operators.matrix import MatrixFree
from gmfdist.operators.operator import Operator
from gmfdist.operators.symmetry import HermitianPart
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.moves import Resplit
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.context import Context
from gmfdist.planning.state import OperatorState
from gmfdist.planning.structure import room_beside
from gmfdist.spectrum.known import Spectrum
from gmfdist.workspace.columns import Orders, Request, Rows, compute
from gmfdist.workspace.distribution import Distribution
from gmfdist.workspace.formulation import new_matrix, new_state
from gmfdist.workspace.shift import Shift

MakeOperator = Callable[[HermitianMatrix], Operator]
_SPARE = 0.1
"""The solvers of other shifts may stay while they take no more than this share of the memory budget."""
_MOST_RANK_TOL = 0.99
"""The rank tolerance of M is at most this, though its norm may be less than what counts as its origin."""


class ShiftedOperators:
    """The shifted operators of a Hermitian A, for the two formulations that run on A itself."""

    def __init__(
        self,
        context: Context,
        A: HermitianPart | MatrixFree,
        given: RowBlock | MatrixFree,
        whole: bool,
        operator: MakeOperator = HermitianOperator,
    ) -> None:
        """A is the Hermitian part of the matrix ``given``. Unless ``whole``, its empty rows are left out.

        ``operator`` makes the operator that is to be shifted.
        """
        self._context, comm, matrix = context, context.comm, A.block if isinstance(A, HermitianPart) else A
        self._moves = [Resplit(comm, part, matrix.columns) for part in (given.columns, given.rows)]
        self.distribution, matrix = Distribution.of(matrix, whole, context.budget.memory, hermitian=True)
        T = self.T = new_matrix(context, HermitianMatrix, matrix)
        T.layouts = self.distribution.rows, self.distribution.columns
        if isinstance(matrix, RowBlock) and T.memory is not None:
            T.memory += matrix.local.indices.nbytes
            T.tile(room_beside(T, context.budget.memory))
        T.distance = A.distance / T.scale if isinstance(A, HermitianPart) else 0.0
        self.states: dict[Shift, OperatorState] = {}
        try:
            self.M = operator(T)
            self.bounder = Bounder(context, self.M)
        except BaseException:
            T.close()
            raise

    def _spectrum(self, shift: Shift, axis: Axis, zone: float) -> Spectrum:
        """Return what the eigenvalue bounds of T say of the spectrum of the shifted operator."""
        known, origin = self.bounder.known.facing(shift.sign), shift.sign * shift.origin
        margin = ROUNDING * abs(origin)  # These differences round.
        bottom, top = known.low - origin - margin, known.greatest - origin - margin
        high = known.high - origin + margin
        if shift.singular and -zone <= bottom and high <= zone:
            return Spectrum.within(self.T.shape, 0.0, 0.0, 0.0, axis=axis)
        high = max(high, bottom * (1 + math.sqrt(ROUNDING)), known.error)
        top = top if top > 0 else high
        rank_tol = min(math.sqrt(zone / top), _MOST_RANK_TOL)
        return Spectrum.within(self.T.shape, math.sqrt(top), math.sqrt(high), rank_tol, bottom, axis=axis)

    def state(
        self, shift: Shift, axis: Axis, zone: float, interval: tuple[float, float] | None, cuts: bool
    ) -> OperatorState:
        """Return the state of the operator with this shift.

        Eigenvalues within ``zone`` of the origin count as the origin. ``interval`` and ``cuts`` are as in
        ``new_state``.
        """
        others = [state.shifts for key, state in self.states.items() if key != shift and state.shifts]
        if sum(shifts.memory for shifts in others) > _SPARE * self._context.budget.memory:
            self.release()
        if shift not in self.states:
            spectrum = self._spectrum(shift, axis, zone)
            dip = min(max(-spectrum.bottom, 0), zone)
            M = self.M.shifted(shift.origin, shift.sign, spectrum.semidefinite, dip)
            self.distribution.explain(self._context)
            self.states[shift] = new_state(self._context, M, spectrum, interval, cuts)
        self.bounder.state.lanczos.close()
        return self.states[shift]

    def columns(self, state: OperatorState, targets: Sequence[Target], request: Request) -> Rows:
        """Compute the request, with vectors in the user's order of entries."""
        # The user may split the rows and the columns of A in different ways.
        b_by_rows, inner = request.adjoint != self._context.options.transpose, self.distribution.columns
        b, y = (inner._replace(moves=(self._moves[so], *inner.moves)) for so in (b_by_rows, not b_by_rows))
        return compute(state, targets, request, orders=Orders(b, y))

    def release(self) -> None:
        """Free the factorizations."""
        for state in self.states.values():
            state.release()

    def keep_only(self, shifts: Collection[Shift]) -> None:
        """Close the operators of all shifts but these."""
        for shift in [shift for shift in self.states if shift not in shifts]:
            self.states.pop(shift).close()

    def close(self) -> None:
        self.keep_only(())
        self.bounder.state.close()
        self.T.close()
