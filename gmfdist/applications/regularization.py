"""Regularised solutions of A x ≈ d, for the user's λ or for one that a rule chooses."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gmfdist.api import open_evaluator, user_vectors
from gmfdist.applications.choice import Choice, Search, choose
from gmfdist.applications.filters import ORDERS, Path, Problem
from gmfdist.applications.support import combined, one_of, positive, warn_unless
from gmfdist.errors import InputError
from gmfdist.evaluation.user_objects import adopt_vectors, is_petsc
from gmfdist.parallel.floating import usual_errors
from gmfdist.result import Result

_MISFIT = 1e-3
"""How closely ‖A x − d‖ must match the noise."""


@dataclass(frozen=True)
class Solution:
    """What ``regularize`` returns. For a list of λ, x has a column each, and lam and residual an entry."""

    x: Any = field(repr=False)
    lam: Any
    residual: Any
    """‖A x − d‖."""
    filter: str
    rule: str
    """``given``, ``discrepancy``, ``gcv`` or ``lcurve``."""
    noise: float | None
    path: Path = field(repr=False)
    """The λ that were given, or those that the rule looked at."""
    found: bool
    """False if the rule was not met anywhere on the path; ``note`` says why."""
    note: str
    result: Result = field(repr=False)
    """The run that gave x, with the costs of the search."""

    @property
    def converged(self) -> bool:
        """Whether the rule was met, and x is within the tolerance of the exact solution for its λ."""
        return self.found and self.result.converged

    @property
    def error_bound(self) -> float:
        return self.result.error_bound


def check(
    lam: Any, filter: Any, rule: Any, noise: Any, span: Any, seed: Any, probes: Any
) -> np.ndarray | Search:
    """The λ given, with no axis if it is a single number, or else how to choose one."""
    one_of("filter", filter, list(ORDERS))
    if lam is None:
        return Search.parse(rule, noise, span, seed, probes)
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


def solve(problem: Problem, wanted: np.ndarray | Search) -> Solution:
    """x is this rank's rows. Collective."""
    if isinstance(wanted, Search):
        choice, rule, noise = choose(problem, wanted), wanted.rule, wanted.noise or None
        choice, final, result = _at_choice(problem, wanted, choice)
    else:
        final, result = problem.solve(np.atleast_1d(wanted))
        choice, rule, noise = Choice(0.0, final, True, ""), "given", None
    costs = combined(problem.runs)
    effort = "plan", "factorizations", "counts", "seconds", "seconds_by_action"
    result = replace(result, **{name: getattr(costs, name) for name in effort})
    x, lam, residual = result.y, final.lam, final.residual
    if isinstance(wanted, Search) or wanted.ndim == 0:
        x, lam, residual = x[:, 0], lam.item(), residual.item()
    return Solution(
        x, lam, residual, problem.filter, rule, noise, choice.path, choice.found, choice.note, result
    )


@usual_errors()
def regularize(
    A: Any,
    d: Any,
    lam: Any = None,
    *,
    noise: float | None = None,
    rule: str | None = None,
    filter: str = "tikhonov",
    lam_range: tuple[float, float] | None = None,
    seed: int = 0,
    probes: int | None = None,
    **options: Any,
) -> Solution:
    """A filtered solution of A x ≈ d; for Tikhonov's filter, the minimiser of ‖A x − d‖² + λ² ‖x‖².

    Parameters
    ----------
    A, d
        As A and b of ``apply``; d is one vector, with an entry for each row of A.
    lam
        λ, or a list of them, which one basis serves. Without it, a rule chooses λ.
    noise
        The 2-norm of the noise in d. λ is then chosen so that ‖A x − d‖ equals it.
    rule
        With no noise level: ``"gcv"`` (the default) or ``"lcurve"``.
    filter
        ``"tikhonov"``, with factors σ²/(σ² + λ²), or the smooth ``"cutoff"``, with σ⁸/(σ⁸ + λ⁸).
    lam_range
        (low, high): where the rule looks. By default from σmax down, as far as it needs.
    seed, probes
        The seed and the number of the random vectors that estimate the trace in GCV.
    **options
        As for ``apply``, but for ``transpose``.

    Returns
    -------
    Solution
        With a ``ConvergenceWarning`` if ``converged`` is false.
    """
    wanted = check(lam, filter, rule, noise, lam_range, seed, probes)
    if "transpose" in options:
        raise InputError("regularize transposes by itself: leave out transpose")
    with open_evaluator(A, {**options, "transpose": True}) as evaluator:
        m = evaluator.shape[1]
        data, _ = adopt_vectors(d, evaluator.inputs, (m, m), evaluator.comm, "d")
        solution = solve(Problem(evaluator, data, filter), wanted)
    warn_unless(solution.converged, solution.result.message or solution.note)
    if is_petsc(A, "Mat"):
        return replace(
            solution, x=user_vectors(solution.result.y, solution.x.ndim == 1, True, evaluator.comm)
        )
    return solution
