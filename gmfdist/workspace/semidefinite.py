"""f◇(A) b for a stored A that may be Hermitian and semidefinite. Everything here is collective.

For a Hermitian A, f◇(A) is the ordinary function sign(z) f(|z|), with 0 at 0. If A is semidefinite too, a run
on A itself has κ where one on AᴴA has κ². That need not be shown beforehand: the bound covers eigenvalues of
the other sign as far as they are possible, and a run that meets one gives way to the Gram matrix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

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
from gmfdist.planning.state import OperatorState
from gmfdist.result import LowerEnd
from gmfdist.spectrum.known import Indefinite
from gmfdist.workspace.columns import Column, Request, Rows
from gmfdist.workspace.formulation import Formulation
from gmfdist.workspace.gram import OnGramMatrix
from gmfdist.workspace.hermitian import ShiftedOperators
from gmfdist.workspace.shift import Shift
from gmfdist.workspace.targets import fitted, ordinary_target, truncations

_ODD_AT = np.geomspace(1e-6, 1, 20)
"""f is compared with its mirror image at these multiples of σmax."""


def _odd(f: Function, sign: int) -> Function:
    return replace(f, formula=lambda z: sign * np.sign(z) * f(np.abs(z)), noise=f.noise_after(np.abs))


def _even(f: Function) -> Function:
    return replace(f, formula=lambda z: f(np.abs(z)), noise=f.noise_after(np.abs))


def _of_square(h: Function) -> Function:
    return Function(h.name, lambda z: h(z * z), noise=h.noise_after(np.square))


def _agreements(f: Function, z: np.ndarray) -> tuple[bool, bool]:
    """Return whether f◇ and f agree at negative eigenvalues, and at 0. The user's f need not take either."""

    def odd_at(points: np.ndarray) -> bool:
        try:
            return np.allclose(f(-points), -f(points), NOISE * ROUNDING, 0, equal_nan=bool(points.all()))
        except InputError:
            return False

    return odd_at(z), odd_at(np.zeros(1))


class OnSemidefiniteMatrix(Formulation):
    """The formulation whose operator is ±A itself, for as long as A seems Hermitian and semidefinite.

    It is tried before the formulation on the Gram matrix, from which it takes σmax and the rank tolerance.
    """

    A: RowBlock

    def __init__(self, gram: OnGramMatrix, hermitian: bool, indefinite: bool) -> None:
        """A first look has shown whether A seems ``hermitian``, and whether it is plainly ``indefinite``."""
        super().__init__(gram.A, gram.context)
        self._gram, self._sign = gram, 1
        gram.hermitian = bool(gram.state.spectrum.top) and hermitian
        self._indefinite = gram.hermitian and indefinite
        self._operators: ShiftedOperators | None = None
        self._skewed = False
        """Whether A is too far from Hermitian for its Hermitian part to stand for it."""
        self._failed = False
        """Whether a factorization of A has failed."""

    def outermost(self) -> float:
        return self._gram.outermost()

    def close(self) -> None:
        if self._operators:
            self._operators.close()
        self._operators = None

    def _examined(self) -> ShiftedOperators | None:
        """Return A with its eigenvalue bounds, unless it is known not to be Hermitian and semidefinite."""
        gram = self._gram
        if self._operators or self._indefinite or self._failed or not gram.hermitian:
            return self._operators
        part = symmetry.hermitian_part(self.A)
        gram.hermitian = part.asymmetry <= symmetry.MOST_ASYMMETRY
        # A skew part could lift a singular value from the null space of the Hermitian part.
        self._skewed = part.distance > gram.state.spectrum.threshold * gram.state.T.scale / 2
        if gram.hermitian:
            self._operators = ShiftedOperators(self.context, part, self.A, whole=False)
            known = self._operators.bounder.known
            self._sign = 1 if known.greatest > -known.least else -1
            self._indefinite = known.facing(self._sign).least < -gram.rank_tol * known.norm
            if self._indefinite:
                self.close()
        return self._operators

    def _suits(self, request: Request) -> bool:
        """Return whether the options, the functions and A all allow a run on A itself."""
        options = self.options
        free = options.poles.kind == options.form == "auto" and options.recurrence != "short"
        # Tikhonov's filter is one linear system with the Gram matrix.
        systems = not request.quadratic and all(f.damping for f in (*request.functions, *request.gram))
        if not free or systems or not (operators := self._examined()):
            return False
        return not (request.gram and not operators.distribution.whole) and not self._skewed

    def _targets(self, state: OperatorState, request: Request, distance: float) -> list[Target]:
        functions, gram = request.functions, request.gram
        ordinary = [(_even(f) if request.quadratic else _odd(f, self._sign), 0.0) for f in functions]
        ordinary += [(_of_square(h), h(np.zeros(1))[0]) for h in gram]
        cut = truncations(self._gram.state, functions, gram)
        targets = [ordinary_target(state.spectrum, *each, so) for each, so in zip(ordinary, cut, strict=True)]
        if not request.quadratic:
            targets[: len(functions)] = (replace(t, skew=distance) for t in targets[: len(functions)])
        return fitted(state, targets)

    def columns(self, request: Request) -> Rows | None:
        if not self._suits(request) or not (operators := self._operators):
            if self._operators:
                self._operators.release()
            return None
        zone, axis = self._gram.rank_tol * operators.bounder.known.norm, Axis(operators.T.scale, "sigma")
        state = operators.state(
            Shift(self._sign, 0.0, True), axis, zone, self.options.interval, self._gram.cuts
        )
        state.note("semidefinite", sure=state.spectrum.semidefinite)
        self._gram.state.release()
        with self.context.stopwatch("bound"):
            make = partial(self._targets, state, request, operators.T.distance)
            targets = request.once(self.context, "targets on A", state, make)
        return operators.columns(state, targets, request)

    def recover(self, finding: Indefinite | SolverError) -> bool:
        self.close()
        self._indefinite, self._failed = isinstance(finding, Indefinite), isinstance(finding, SolverError)
        self.context.note("indefinite" if self._indefinite else "factorization failed")
        return True

    def settles(self, done: Rows) -> bool:
        missed = [column for row in done for column in row if not column.entry.converged]
        if not missed or self._operators is None or self.context.budget.expired:
            return True
        # Rounding in A is no less in a run on AᴴA, which costs far more.
        state = missed[0].state
        hopeless = all(
            answer.outcome == Outcome.UNATTAINABLE and (state.impatient or answer.on_a_jump)
            for answer in (column.answer for column in missed)
        )
        if state.spectrum.violation or (hopeless and not self._operators.T.distance):
            return True
        self.context.note("Gram too")
        self._operators.release()
        return False

    def notes(self, request: Request, done: list[Column]) -> list[str]:
        return [] if request.quadratic else self._not_ordinary(request.functions, done)

    def _not_ordinary(self, functions: Sequence[Function], done: Sequence[Column]) -> list[str]:
        """Return a note if A is Hermitian and y is not f(A) b."""
        if not self._gram.hermitian or not functions:
            return []
        z = self.outermost() * _ODD_AT
        odd, vanishing = zip(*self.comm.once(lambda: [_agreements(f, z) for f in functions]), strict=True)
        uneven, at_zero = (
            [f for f, so in zip(functions, each, strict=True) if not so] for each in (odd, vanishing)
        )
        if uneven:
            self._examined()
        spectra = [column.state.spectrum for column in done]
        singular = not self._gram.distribution.whole
        singular |= any(s.status == LowerEnd.CERTIFIED and not s.full_rank for s in spectra)
        singular |= any(c.answer.bound and c.answer.bound.null_part > self.options.tol for c in done)
        if uneven and self._gram.hermitian and (self._indefinite or self._failed or self._sign < 0):
            which, why = uneven, "negative eigenvalues" + ", it seems" * self._failed
        elif at_zero and singular:
            which, why = at_zero, "a null space"
        else:
            return []
        return [
            f"A is Hermitian and has {why}, so for {some(f.name for f in which)} this is not {NOT_ORDINARY}."
        ]
