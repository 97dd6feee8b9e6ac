"""Bilinear forms zᴴ f◇(A) b, with absolute bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np

from gmfdist.api import function_list, open_workspace
from gmfdist.applications.support import in_brief, warn_unless
from gmfdist.display import words
from gmfdist.display.progress import showing
from gmfdist.errors import InputError
from gmfdist.functions import Function
from gmfdist.interop.labels import Labels
from gmfdist.interop.user_objects import adopt_vectors
from gmfdist.options import NO_GRAM, Keywords, Options, lists_options
from gmfdist.parallel.floating import ROUNDING, usual_errors
from gmfdist.parallel.norms import normalized
from gmfdist.parallel.sums import CHAIN, inner
from gmfdist.result import Reason, Result, noted
from gmfdist.workspace.columns import Request
from gmfdist.workspace.workspace import Workspace


@dataclass(frozen=True)
class Form:
    """A bilinear form, with |value − zᴴ f◇(A) b| ≤ bound in each entry. It is the same on every rank.

    Attributes
    ----------
    value : float, complex or ndarray
        The form. It is a number for vectors z and b and one f. A 2-D z adds a first axis, and a 2-D b or a
        list of f adds a last one, ordered as the columns of y.
    bound : float or ndarray
        A bound on the absolute error of each value.
    result : Result
        The run that gave f◇(A) b. That of a quadratic form has no y.
    """

    value: Any
    bound: Any
    result: Result

    @property
    def converged(self) -> bool:
        """Whether the error is within max(tol ‖z‖ ‖f◇(A) b‖, atol)."""
        return self.result.converged

    def __repr__(self) -> str:
        facts = f"value {in_brief(self.value)}", f"absolute bound {np.max(self.bound):.1e}"
        return words.described(
            "Form", self.converged, facts, *words.conditions(self.result), self.result.message
        )

    def plot(self) -> Any:
        """Draw the convergence of the run, as ``Result.plot`` does.

        Returns
        -------
        matplotlib.figure.Figure
            The error bound against the step, and the poles against the spectrum.
        """
        return self.result.plot()


def _functions(f: Any, gram: Any) -> tuple[list[Function], bool, bool]:
    """Return the functions, whether a single one was given, and whether they are of the Gram matrix."""
    flag = isinstance(gram, bool | np.bool_)
    if not flag and gram is not None and f is not None:
        raise InputError("give either f or gram, with None for the other: z cannot go with both")
    functions, single = function_list(f if flag or gram is None else gram)
    if not functions:
        raise InputError("f must be a name, an expression in z or a callable, not None")
    return functions, single, bool(gram) if flag else gram is not None


def _from_vectors(workspace: Workspace, request: Request, left: np.ndarray) -> tuple[Any, Any, Result]:
    comm = workspace.comm
    sizes = normalized(comm, left.T, "z")[1]
    weight = float(sizes.max()) or 1.0
    result = workspace.serve(request._replace(atol=request.atol / weight, weight=weight))
    with np.errstate(over="ignore", invalid="ignore"):
        value = comm.sum(inner(left.conj().T, result.y.T))
        # The bound is that of Cauchy-Schwarz, plus the rounding of the sum.
        rounding = ROUNDING * max(1, comm.size / CHAIN)
        errors = np.array([entry.absolute_bound for entry in result.results])
        bound = np.outer(sizes, errors + rounding * normalized(comm, result.y.T)[1])
        bound += math.ulp(0) * (np.outer(sizes > 0, np.abs(errors) > 0))  # The product may underflow.
    if not np.isfinite(value).all():
        raise InputError("zᴴ f◇(A) b overflows: scale z or b down")
    return value, bound, result


def _quadratic(workspace: Workspace, request: Request) -> tuple[Any, Any, Result] | None:
    """Return a quadratic form, its bound and its run, or None if rounding stops it, as when terms cancel."""
    result = workspace.serve(request._replace(quadratic=True))
    if result.reason in (Reason.STAGNATED, Reason.NEGLIGIBLE):
        return None
    return result.y, np.array([[entry.absolute_bound for entry in result.results]]), replace(result, y=None)


@lists_options(Keywords)
@usual_errors()
def bilinear(
    A: Any, f: Any, z: Any, b: Any, *, gram: Any = None, progress: Any = None, **options: Unpack[Keywords]
) -> Form:
    """Compute zᴴ f◇(A) b, with a bound on its absolute error; with ``eigen=True``, zᴴ f(A) b.

    The cost is that of y = f◇(A) b, however many columns z has. With ``gram`` or ``eigen`` and one vector for
    both z and b, it is about half of that.

    Parameters
    ----------
    A : matrix
        Any matrix that ``apply`` takes.
    f : str, callable, list of them, or None
        The function, as for ``apply``.
    z : array_like, Vec or list of Vec
        A vector or a matrix of columns, of the length of y.
    b : array_like, Vec or list of Vec
        A vector or a matrix of columns, as for ``apply``.
    gram : str, callable, list of them, or bool, optional
        With ``f=None`` and ``gram=h``, the form is zᴴ h(AᴴA) b. With ``gram=True``, f is that h.
    progress : bool or callable, optional
        True shows a line on standard error. A function is called with the step and the relative error bound.
    **options
        The options of the computation, which ``help`` lists. Here the error of the value is to be within
        max(tol ‖z‖ ‖y‖, atol).

    Returns
    -------
    Form
        The value and its bound. A ``ConvergenceWarning`` is issued if ``converged`` is false.
    """
    functions, one_function, of_gram = _functions(f, gram)
    if of_gram and Options.parse(options).eigen:
        raise InputError(NO_GRAM)
    with open_workspace(A, options, progress) as workspace, showing(workspace.progress):
        parsed, comm, (m, n) = workspace.options, workspace.comm, workspace.shape
        labels = Labels.of(A).turned(parsed.transpose)
        part, length, ids = (
            (workspace.inputs, n, labels.columns) if of_gram else (workspace.outputs, m, labels.rows)
        )
        left, one_left, of_z = adopt_vectors(z, part, (length, length), comm, "z", ids)
        right, one_right, of_b = adopt_vectors(b, workspace.inputs, (m, n), comm, "b", labels.columns)
        own, others = ((), functions) if of_gram else (functions, ())
        request = Request(own, others, right, parsed.tol, parsed.atol)
        same = not comm.max(right.shape[1] > 1 or not np.array_equal(left, right))
        with workspace.computing("bilinear", right, functions=own, gram=others):
            found = _quadratic(workspace, request) if same and (of_gram or parsed.eigen) else None
            value, bound, result = found or _from_vectors(workspace, request, left)
    warn_unless(result.converged, result.message)
    axes = 0 if one_left else slice(None), 0 if one_right and one_function else slice(None)
    return Form(
        value[axes],
        np.nan_to_num(bound, posinf=math.inf)[axes],
        replace(
            noted(result, of_z + of_b), labels=ids, _vector_names=None if one_right else range(right.shape[1])
        ),
    )
