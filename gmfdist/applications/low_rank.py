"""f◇(A) as a product of thin factors, from the leading singular triplets of A."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from gmfdist.api import function_list, open_workspace
from gmfdist.applications.support import in_brief, warn_unless
from gmfdist.display import words
from gmfdist.display.progress import showing
from gmfdist.error.answer import Answer, relative
from gmfdist.errors import InputError
from gmfdist.estimation.triplets import Truncation, leading_triplets
from gmfdist.functions import Function
from gmfdist.interop.labels import Labels
from gmfdist.krylov.target import Target
from gmfdist.options import FactorKeywords, Keywords, lists_options, whole
from gmfdist.parallel.floating import usual_errors
from gmfdist.parallel.space import Space
from gmfdist.planning.state import OperatorState
from gmfdist.reporting.advice import rounded_up
from gmfdist.result import Check, Entry, LowerEnd, Reason, Result
from gmfdist.workspace.columns import Column, Request, Rows
from gmfdist.workspace.workspace import Workspace


@dataclass(frozen=True)
class Factors:
    """f◇(A) ≈ U diag(values) Vh, with the greatest singular value first.

    Under MPI, a rank has its own rows of U and its own columns of Vh, and all the values.

    Attributes
    ----------
    U : ndarray
        The left singular vectors, as columns.
    values : ndarray
        f at each singular value. A triplet at which f is 0 is left out.
    Vh : ndarray
        The conjugates of the right singular vectors, as rows.
    singular_values : ndarray
        The singular values, in descending order.
    result : Result
        How the factors were computed, with one ``Entry`` for their product.
    """

    U: np.ndarray = field(repr=False)
    values: np.ndarray
    Vh: np.ndarray = field(repr=False)
    singular_values: np.ndarray
    result: Result = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the product of the factors is within the tolerance, in the 2-norm."""
        return self.result.converged

    @property
    def error_bound(self) -> float:
        """A bound on the error of the product in the 2-norm, relative to the exact matrix."""
        return self.result.error_bound

    def __repr__(self) -> str:
        facts = (
            words.clipped(self.result.results[0].function),
            f"rank {len(self.values)}",
            f"singular values {in_brief(self.singular_values)}" if len(self.values) else "",
            f"error bound {self.error_bound:.1e}",
        )
        return words.described("Factors", self.converged, facts, *self.result.notes, self.result.message)


def _entry(name: str, found: Truncation, tol: float, atol: float) -> Entry:
    ratio, steps = relative(found.error, found.norm), len(found.sigma)
    if ratio <= tol or found.error <= atol:
        reason, message = Reason.TOLERANCE, ""
    elif not found.searched:
        reason = Reason.MAX_STEPS
        message = (
            "the triplets were not found: they are too many for the eigensolver or the memory, or lie too "
            "close together; try a higher threshold, a smaller --rank or a larger --memory"
        )
    elif found.tied:
        reason = Reason.STAGNATED
        message = (
            "the last singular value that is kept lies too close to the first that is not, or to a jump of "
            "f: try another --rank or threshold"
        )
    else:
        reason, message = Reason.STAGNATED, f"rounding keeps the error bound at {ratio:.1e}"
        message += f"; try --tol {rounded_up(ratio)}" if ratio < 1 / 2 else "; try a smaller --rank"
    history = (Check(steps, ratio),)
    return Entry(
        name, 0, not message, reason, steps, ratio, found.error, (), LowerEnd.NOT_NEEDED, history, message
    )


def _outward(space: Space, block: np.ndarray) -> np.ndarray:
    """Return the vectors of a block as columns, in the user's order of entries. Collective."""
    return space.layout.outward(block.T) if space.layout else block.T


def factors_of(workspace: Workspace, f: Function, rank: int | None) -> Factors:
    """Compute the factors on a workspace that is ``gram_only``. This is collective."""
    options, parts = workspace.options, list[np.ndarray]()

    def compute(state: OperatorState, targets: Sequence[Target], request: Request) -> Rows:
        (target,), T = targets, state.T
        found = leading_triplets(state, target, rank, options.tol, options.atol)
        sides = _outward(T.row_space, found.left), _outward(T.column_space, found.right)
        U, V = sides if target.power else sides[::-1]
        parts[:] = U, found.values, np.ascontiguousarray(V.conj().T), T.scale * found.sigma
        answer = Answer(target, 0, 0.0, least=float(found.sigma.min(initial=math.inf)))
        y = np.zeros(len(T.rows if target.power else T.columns))
        return [[Column(y, _entry(f.name, found, options.tol, options.atol), answer, state)]]

    result = workspace.serve(Request([f], (), np.empty(0), options.tol, options.atol, method=compute))
    U, values, Vh, sigma = parts
    return Factors(U, values, Vh, sigma, replace(result, y=None))


@lists_options(FactorKeywords)
@usual_errors()
def factors(
    A: Any, f: Any = "z", *, rank: int | None = None, progress: Any = None, **options: Unpack[FactorKeywords]
) -> Factors:
    """Compute f◇(A) as U diag(values) Vh, for an f that is 0 below a threshold or for the leading triplets.

    Parameters
    ----------
    A : matrix
        Any matrix that ``apply`` takes.
    f : str or callable, default "z"
        One function, as for ``apply``, such as ``"soft(2.5)"``.
    rank : int, optional
        Keep only the triplets of so many of the greatest singular values. Without it, f must be 0 below a
        threshold, and all triplets above that are found.
    progress : bool or callable, optional
        True shows a line on standard error.
    **options
        The options of the computation, which ``help`` lists.

    Returns
    -------
    Factors
        The factors, and a bound on the error of their product. A ``ConvergenceWarning`` is issued if
        ``converged`` is false.
    """
    functions, single = function_list(f)
    if not (functions and single):
        raise InputError("f must be one name, expression in z or callable")
    for name in options.keys() & Keywords.__annotations__.keys() - FactorKeywords.__annotations__.keys():
        if dict(options)[name] is not None:
            raise InputError(
                f"{name} does not apply to factors, which takes {', '.join(FactorKeywords.__annotations__)}"
            )
    count = None if rank is None else whole("rank", rank, 1)
    with open_workspace(A, options, progress, gram_only=True) as workspace, showing(workspace.progress):
        found = factors_of(workspace, functions[0], count)
        labels = Labels.of(A).turned(workspace.options.transpose)
    warn_unless(found.converged, found.result.message)
    return replace(found, result=replace(found.result, labels=labels.rows))
