"""A formulation: one way to pose the user's question as functions of an operator M."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gmfdist.backends.protocols import Backend
from gmfdist.errors import SolverError
from gmfdist.methods.sigma_max import CLOSELY, enclose
from gmfdist.operators.matrix import Matrix, MatrixFree
from gmfdist.operators.operator import Operator
from gmfdist.parallel import Comm
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.context import Context
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.known import Indefinite, Spectrum
from gmfdist.workspace.columns import Column, Request, Rows

Kind = TypeVar("Kind", bound=Matrix)


def make_backend(engine: str, comm: Comm) -> Backend:
    """Return the backend that the option ``engine`` names, and import it only now."""
    if engine == "petsc":
        from gmfdist.backends.petsc import PetscBackend

        return PetscBackend(comm)
    from gmfdist.backends.scipy import ScipyBackend

    return ScipyBackend()


def new_matrix(context: Context, kind: type[Kind], A: RowBlock | MatrixFree, flipped: bool = False) -> Kind:
    """Return A as a ``Matrix`` of this kind on the chosen backend, whose work the context counts.

    Collective.
    """
    T = kind(
        A, make_backend(context.options.engine, A.comm), flipped, context.stopwatch, context.budget.memory
    )
    T.counts = context.counts
    return T


def new_state(
    context: Context,
    M: Operator,
    known: Spectrum,
    interval: tuple[float, float] | None,
    cuts: bool = False,
    ratio: float = math.inf,
) -> OperatorState:
    """Return the state of a new operator, with σmax enclosed within ``ratio``. Collective.

    ``interval`` is the user's. ``cuts`` says that the rank tolerance is large enough to cut through the
    spectrum. It is relative to σmax, which is then enclosed closely.
    """
    state = OperatorState(context, M, known)
    if ratio < math.inf:
        enclose(state, ratio, timed=False)
    if cuts:
        enclose(state, CLOSELY, timed=False)
    known = replace(state.spectrum, rounding=M.backward_error(state.spectrum.top))
    state.spectrum = known.with_interval(interval) if interval else known
    return state


class Formulation(ABC):
    """Builds operators from A, turns the user's functions into targets for them, and maps vectors to and fro.

    It keeps an ``OperatorState`` for each of its operators from one call to the next. Every method is
    collective.
    """

    dtype: np.dtype
    nonzeros: int | None
    rank_tol: float

    def __init__(self, A: RowBlock | MatrixFree, context: Context) -> None:
        self.A, self.context, self.options, self.comm = A, context, context.options, context.comm

    @abstractmethod
    def columns(self, request: Request) -> Rows | None:
        """Compute the request by ``columns.compute``, or return None to leave it to the next formulation."""

    def recover(self, finding: Indefinite | SolverError) -> bool:
        """Learn from a run that has failed, and return whether ``columns`` should be called again."""
        return False

    def settles(self, done: Rows) -> bool:
        """Return whether the next formulation need not try to improve on these columns."""
        return True

    def notes(self, request: Request, done: list[Column]) -> list[str]:
        """Return the ways in which these columns may not be what the user has in mind."""
        return []

    @abstractmethod
    def outermost(self) -> float:
        """Return about σmax, or the eigenvalue of that size."""

    @abstractmethod
    def close(self) -> None:
        """Free the matrices and the factorizations."""
