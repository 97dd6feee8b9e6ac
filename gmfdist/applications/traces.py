"""Sums over the spectrum, with intervals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Unpack

import numpy as np

from gmfdist.api import function_list, open_workspace
from gmfdist.applications.support import in_brief, warn_unless
from gmfdist.display import words
from gmfdist.display.progress import showing
from gmfdist.errors import InputError
from gmfdist.estimation.goal import CONFIDENCE, MOST_PROBES, TOL, Goal
from gmfdist.estimation.sums import SumEntry, sums
from gmfdist.functions import Function
from gmfdist.options import Options, TraceKeywords, lists_options, whole
from gmfdist.parallel.floating import usual_errors
from gmfdist.result import Result
from gmfdist.workspace.workspace import Workspace


@dataclass(frozen=True)
class Trace:
    """A sum over the spectrum, with |value − exact| ≤ error. It is the same on every rank.

    Attributes
    ----------
    value : float, complex or ndarray
        The sum, or for a list of f an array with one for each.
    error : float or ndarray
        A bound on the absolute error of each value, from both the sampling and the Krylov approximation.
    confidence : float
        The probability with which all the bounds hold at once. It is 1 if nothing was sampled.
    probes : int
        The number of random vectors that were drawn.
    result : Result
        How the sums were computed. It has an entry for each function, whose extra field ``probes`` counts the
        random vectors behind that sum.
    """

    value: Any
    error: Any
    confidence: float
    probes: int
    result: Result = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether each error is within max(tol · |exact|, atol)."""
        return self.result.converged

    def __repr__(self) -> str:
        several = np.size(self.value) > 1
        facts = (
            words.some(entry.function for entry in self.result.results),
            f"value {in_brief(self.value)}{', errors up to' if several else ' ±'} {np.max(self.error):.2g}",
            words.sureness(self.confidence, self.probes),
        )
        return words.described(
            "Trace", self.converged, facts, *words.conditions(self.result), self.result.message
        )


def goal_of(options: Options, confidence: Any, seed: Any, max_probes: Any) -> Goal:
    """Check the arguments of an estimate, given as text or as Python objects, and return its goal."""
    try:
        risk = 0.0 if isinstance(confidence, bool) else 1 - float(confidence)
    except (TypeError, ValueError, OverflowError):
        risk = 0.0
    if not 0 < risk < 1:
        raise InputError(f"confidence must be a number between 0 and 1, such as 0.99, not {confidence!r}")
    max_probes = int(max_probes) if isinstance(max_probes, float) and max_probes.is_integer() else max_probes
    return Goal(options.tol, options.atol, risk, whole("seed", seed, 0), whole("max_probes", max_probes, 1))


def confidence_of(goal: Goal, probes: int) -> float:
    return 1 - goal.risk if probes else 1.0


def summed(workspace: Workspace, functions: Sequence[Function], goal: Goal) -> Trace:
    """Compute the sum of each function, as a ``Trace`` whose values are an array. This is collective."""
    with workspace.computing("trace", functions=functions, **goal.settings):
        result = sums(workspace, functions, goal)
    entries = [entry for entry in result.results if isinstance(entry, SumEntry)]
    errors, probes = np.array([entry.absolute_bound for entry in entries]), max(e.probes for e in entries)
    return Trace(result.y[0], errors, confidence_of(goal, probes), probes, replace(result, y=None))


@lists_options(TraceKeywords)
@usual_errors()
def trace(
    A: Any,
    f: Any,
    *,
    tol: float = TOL,
    confidence: float = CONFIDENCE,
    seed: int = 0,
    max_probes: int = MOST_PROBES,
    progress: Any = None,
    **options: Unpack[TraceKeywords],
) -> Trace:
    """Compute Σ f(σᵢ) over the positive singular values of A; with ``eigen=True``, over its eigenvalues.

    Parameters
    ----------
    A : matrix
        Any matrix that ``apply`` takes.
    f : str, callable or list of them
        The function, as for ``apply``. ``"2*log(z)"`` gives log det AᴴA, ``"z"`` the nuclear norm, and
        ``"polar"`` the rank. A list of f shares the probes, and makes ``value`` and ``error`` arrays.
    tol : float, default 0.01
        The error is to be within max(tol · |exact|, atol). It covers both the sampling and the Krylov
        approximation.
    confidence : float, default 0.99
        The probability with which all the error bounds are to hold at once.
    seed : int, default 0
        The seed of the random vectors.
    max_probes : int, default 20000
        The most vectors to use, random or unit ones.
    progress : bool or callable, optional
        True shows a line on standard error. A function is called with the step and the relative error bound.
    **options
        The options of the computation, which ``help`` lists.

    Returns
    -------
    Trace
        The sum and its error. A ``ConvergenceWarning`` is issued if ``converged`` is false.
    """
    functions, single = function_list(f)
    if not functions:
        raise InputError("f must be a name, an expression in z or a callable, not None")
    keywords = {**options, "tol": TOL if tol is None else tol}
    goal = goal_of(Options.parse(keywords), confidence, seed, max_probes)
    with open_workspace(A, keywords, progress) as workspace, showing(workspace.progress):
        found = summed(workspace, functions, goal)
    warn_unless(found.converged, found.result.message)
    return replace(found, value=found.value.item(), error=found.error.item()) if single else found
