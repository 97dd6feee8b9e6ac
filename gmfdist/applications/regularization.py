"""Regularised solutions of A x ≈ d, for the user's λ or for one that a rule chooses."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from gmfdist.api import open_workspace, user_vectors
from gmfdist.applications.choice import Choice, Search, choose
from gmfdist.applications.filters import ORDERS, Freedom, Path, Problem, Sampling
from gmfdist.applications.noise import afterthought
from gmfdist.applications.solutions import Solution, stacked
from gmfdist.applications.support import EFFORT, combined, one_of, positive, warn_unless
from gmfdist.display.progress import showing
from gmfdist.errors import InputError
from gmfdist.interop.containers import unwrapped
from gmfdist.interop.labels import Labels
from gmfdist.interop.user_objects import adopt_vectors, is_petsc
from gmfdist.options import ApplicationKeywords, lists_options, whole
from gmfdist.parallel.floating import usual_errors
from gmfdist.planning.context import Context
from gmfdist.reporting.advice import stopped
from gmfdist.result import Result, noted
from gmfdist.workspace.workspace import Workspace

_MISFIT = 1e-3
"""The relative accuracy to which ‖A x − d‖ must match the noise."""
_FOR_THE_SEARCH = 0.8
"""The share of a time limit that the choice of λ may take, so that some is left to solve for it."""


def sampling_of(seed: Any, probes: Any) -> Sampling:
    return Sampling(whole("seed", seed, 0), None if probes is None else whole("probes", probes, 1))


def check(lam: Any, filter: Any, rule: Any, noise: Any, span: Any, sampling: Sampling) -> np.ndarray | Search:
    """Return the given λ, with no axis if it is a single number, or else the search that will choose one."""
    one_of("filter", filter, list(ORDERS))
    if lam is None:
        return Search.parse(rule, noise, span, sampling)
    if any(other is not None for other in (rule, noise, span)):
        raise InputError("give either λ or a way to choose it (a noise level, a rule, a range), not both")
    given = np.array(lam, object)
    if given.ndim > 1 or not given.size:
        raise InputError("λ must be a number or a list of numbers")
    return np.array([positive("λ", each, or_zero=True) for each in given.ravel()]).reshape(given.shape)


def _at_choice(problem: Problem, search: Search, choice: Choice) -> tuple[Choice, Path, Result]:
    """Solve to the user's tolerance. A λ interpolated from the path is corrected if x misses the noise."""
    for _ in range(5):
        final, result = problem.solve(np.array([choice.lam]))
        misfit = abs(final.residual[0] - search.noise) / (search.noise or 1)
        if not (search.noise and choice.found and result.converged and misfit > _MISFIT):
            return choice, final, result
        path = (final + choice.path).decreasing()
        choice = choice._replace(lam=search.pick(problem, path).lam, path=path)
    note = f"‖A x − d‖ is {final.residual[0]:.6g}, and comes no closer to the noise; try a smaller --tol"
    return choice._replace(found=False, note=note), final, result


def _solution(
    problem: Problem, choice: Choice, final: Path, result: Result, wanted: np.ndarray | Search
) -> Solution:
    x, lam, residual = result.y, final.lam, final.residual
    if isinstance(wanted, Search) or wanted.ndim == 0:
        x, lam, residual = x[:, 0], lam.item(), residual.item()
    rule, noise = (wanted.rule, wanted.noise or None) if isinstance(wanted, Search) else ("given", None)
    return Solution(
        x, lam, residual, problem.filter, rule, noise, choice.path, choice.found, choice.note, result
    )


def _cut_short(solution: Solution, context: Context) -> Solution:
    """Return the solution as not converged: a search that had gone on might have chosen another λ."""
    reason, note = stopped(context, "to choose λ", "so this is the best one so far")
    entries = tuple(
        replace(entry, converged=False, reason=reason, message=note) for entry in solution.result.results
    )
    return replace(solution, found=False, note=note, result=replace(solution.result, results=entries))


def _chosen(problems: list[Problem], wanted: Search) -> Iterator[Solution]:
    for k, (problem, search) in enumerate(zip(problems, wanted.for_each(len(problems)), strict=True)):
        budget = problem.workspace.context.budget
        try:
            with budget.share(_FOR_THE_SEARCH / (len(problems) - k)):
                choice, cut_short = choose(problem, search), budget.expired
        except InputError as error:
            raise InputError(f"vector {k}: " * (len(problems) > 1) + str(error)) from None
        solution = _solution(problem, *_at_choice(problem, search, choice), search)
        if cut_short:
            yield _cut_short(solution, problem.workspace.context)
            continue
        yield replace(
            solution, note=solution.note or afterthought(problem, solution.lam, search.noise, solution.result)
        )


def solve(
    workspace: Workspace, d: np.ndarray, filter: str, wanted: np.ndarray | Search, sampling: Sampling
) -> Solution:
    """Solve for each column of d, and return this rank's rows of x. This is collective."""
    with workspace.computing("regularize", vectors=d, filter=filter, lam=wanted, sampling=sampling):
        return _solved(workspace, d, filter, wanted, sampling)


def _solved(
    workspace: Workspace, d: np.ndarray, filter: str, wanted: np.ndarray | Search, sampling: Sampling
) -> Solution:
    traces: dict[bytes, Freedom] = {}
    problems = [Problem(workspace, d[:, k : k + 1], filter, traces) for k in range(d.shape[1])]
    if isinstance(wanted, Search):
        each = list(_chosen(problems, wanted))
    else:
        solved = zip(problems, Problem.solve_all(problems, np.atleast_1d(wanted)), strict=True)
        each = [_solution(one, Choice(0.0, path, True, ""), path, run, wanted) for one, (path, run) in solved]
    for k, (problem, one) in enumerate(zip(problems, each, strict=True)):
        if np.isnan(one.path.freedom).any():
            each[k] = replace(one, path=problem.with_freedom(one.path, sampling, closely=False)[0])
            problem.recall(np.atleast_1d(one.lam), one.result)
    solution = each[0] if len(each) == 1 else stacked(each)
    costs = combined([run for problem in problems for run in problem.runs])
    return replace(
        solution, result=replace(solution.result, **{name: getattr(costs, name) for name in EFFORT})
    )


def _flattened(A: Any, d: Any) -> tuple[Any, tuple[int, ...] | None]:
    """Return d as columns and the shape ``A.dims``, if d has the shape of a PyLops operator's data.

    Any other d is returned as it is, with None.
    """
    if not (hasattr(A, "matvec") and hasattr(A, "dims") and len(own := tuple(getattr(A, "dimsd", ()))) > 1):
        return d, None
    shape = np.shape(d)
    if shape[: len(own)] == own and len(shape) <= len(own) + 1 and shape != (A.shape[0], 1):
        return unwrapped(d, "d").reshape(A.shape[0], *shape[len(own) :]), tuple(A.dims)
    if len(shape) > 2 or (len(shape) == 2 and shape[0] != A.shape[0]):
        raise InputError(
            f"d has the shape {tuple(shape)}, but the operator's data have {tuple(map(int, own))}; "
            "several right-hand sides go along one more axis, the last"
        )
    return d, None


@lists_options(ApplicationKeywords)
@usual_errors()
def regularize(
    A: Any,
    d: Any,
    lam: Any = None,
    *,
    noise: Any = None,
    rule: str | None = None,
    filter: str = "tikhonov",
    lam_range: tuple[float, float] | None = None,
    seed: int = 0,
    probes: int | None = None,
    progress: Any = None,
    **options: Unpack[ApplicationKeywords],
) -> Solution:
    """Compute a filtered solution of A x ≈ d. With Tikhonov's filter, it minimises ‖A x − d‖² + λ² ‖x‖².

    Parameters
    ----------
    A : matrix
        Any matrix that ``apply`` takes.
    d : array_like, Vec or list of Vec
        The data, with an entry for each row of A and a column for each right-hand side. With a PyLops
        operator d may have the shape ``A.dimsd``, and x then has the shape ``A.dims``.
    lam : float or list of float, optional
        λ, or a list of them, which one basis serves. Without it, a rule chooses λ.
    noise : float or list of float, optional
        The 2-norm of the noise in d, or a list with one for each column: √m times the deviation of one entry.
        λ is then chosen so that ‖A x − d‖ equals it.
    rule : {"discrepancy", "gcv", "lcurve"}, optional
        How λ is chosen. ``"discrepancy"`` goes with ``noise``. Without that, the default is ``"gcv"``.
    filter : {"tikhonov", "cutoff"}, default "tikhonov"
        ``"tikhonov"`` has the factors σ²/(σ² + λ²), and the smooth ``"cutoff"`` has σ⁸/(σ⁸ + λ⁸).
    lam_range : tuple of float, optional
        The range (low, high) in which the rule looks. By default it goes down from σmax, as far as it needs.
    seed : int, default 0
        The seed of the random vectors that estimate ``path.freedom``, which GCV uses.
    probes : int, optional
        The number of those vectors. By default it is at most 8, and a small A needs none.
    progress : bool or callable, optional
        True shows a line on standard error. A function is called with the step and the relative error bound.
    **options
        The options of the computation, which ``help`` lists. There is no ``transpose`` to remember.

    Returns
    -------
    Solution
        x, λ and the path. A ``ConvergenceWarning`` is issued if ``converged`` is false.
    """
    wanted = check(lam, filter, rule, noise, lam_range, sampling := sampling_of(seed, probes))
    if "transpose" in options:
        raise InputError("regularize transposes by itself: leave out transpose")
    labels = Labels.of(A)
    with (
        open_workspace(A, {**options, "transpose": True}, progress, gram_only=True) as workspace,
        showing(workspace.progress),
    ):
        m, (flat, dims) = workspace.shape[1], _flattened(A, d)
        data, _, notes = adopt_vectors(flat, workspace.inputs, (m, m), workspace.comm, "d", labels.rows)
        solution = solve(workspace, data, filter, wanted, sampling)
    warn_unless(solution.converged, solution.result.message or solution.note)
    x, result = solution.x, replace(noted(solution.result, notes), labels=labels.columns)
    if solution.each and Labels.of(d).columns is not None:
        result = replace(result, _vector_names=d.columns)
    if is_petsc(A, "Mat"):
        x = user_vectors(result.y, x.ndim == 1, True, workspace.comm)
    elif dims is not None:
        x = x.reshape(*dims, *x.shape[1:])
    return replace(solution, x=x, result=result)
