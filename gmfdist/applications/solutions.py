"""A regularised solution, for one right-hand side or several."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfdist.applications.picture import draw_rule
from gmfdist.applications.support import combined, in_brief
from gmfdist.display import figures, frames, words
from gmfdist.result import Result

_MOST_ROWS = 4
"""The most right-hand sides that a picture shows."""


@dataclass(frozen=True)
class Solution:
    """A filtered solution of A x ≈ d, as ``regularize`` returns it.

    A list of λ adds an axis to x, lam and residual. Several right-hand sides add a last one to x and
    residual, and to lam and noise unless λ was given.

    Attributes
    ----------
    x : ndarray, Vec or list of Vec
        The solution. For a PETSc ``Mat`` it is a ``Vec`` or a list of them.
    lam : float or ndarray
        The λ that was given or chosen.
    residual : float or ndarray
        The norm ‖A x − d‖.
    filter : str
        ``"tikhonov"`` or ``"cutoff"``.
    rule : str
        How λ was found: ``"given"``, ``"discrepancy"``, ``"gcv"`` or ``"lcurve"``.
    noise : float, ndarray or None
        The 2-norm of the noise in d, if it was given.
    path : Path or tuple of Path
        The λ that were given, or those that the rule looked at. Each right-hand side has its own path.
    found : bool
        False if the rule was not met anywhere on the path, or if the time limit cut the search short.
    note : str
        Why ``found`` is false, or another remark on the choice of λ.
    result : Result
        The run that gave x, with the costs of the search.
    each : tuple of Solution
        The solution for each right-hand side, if there are several, in arrays of flat vectors.
    """

    x: Any
    lam: Any
    residual: Any
    filter: str
    rule: str
    noise: Any
    path: Any
    found: bool
    note: str
    result: Result
    each: tuple[Solution, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the rule was met, and x is within the tolerance of the exact solution for its λ."""
        return self.found and self.result.converged

    @property
    def error_bound(self) -> float:
        """The largest bound on the relative distance from an x to the exact filtered solution for its λ.

        It says nothing of the distance to the solution without noise.
        """
        return self.result.error_bound

    def __repr__(self) -> str:
        facts = (
            f"{self.filter}, λ = {in_brief(self.lam)} ({self.rule}{', not met' * (not self.found)})",
            f"‖A x − d‖ = {in_brief(self.residual)}",
            f"error bound {self.error_bound:.1e}",
            f"x {words.shape_of(self.x)}",
        )
        remarks = self.result.message, self.note, *words.conditions(self.result)
        return words.described("Solution", self.converged, facts, *remarks)

    def to_pandas(self) -> Any:
        """Return x under the columns of A, the λ of a list, and the columns of d.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A Series if there is one solution, and otherwise a frame with a column for each.
        """
        result, lams = self.result, self.lam if self.rule == "given" and np.ndim(self.lam) else None
        x = result.y if lams is not None or self.each else result.y[:, 0]
        return frames.labelled(x, result.labels, lams, result._vector_names)

    def plot(self) -> Any:
        """Draw the quantity that the rule looked at against λ, and the L-curve.

        Returns
        -------
        matplotlib.figure.Figure
            A row of these two panels for each of the first four right-hand sides.
        """
        return draw_choice(self, figures.for_the_user)


def draw_choice(solution: Solution, make: figures.Maker) -> Any:
    """Return a figure of the choice of λ, with a row for each of the first few right-hand sides."""
    shown = solution.each[:_MOST_ROWS] or (solution,)
    figure = make(10, 3.8 * len(shown))
    for k, (one, (left, right)) in enumerate(
        zip(shown, figure.subplots(len(shown), 2, squeeze=False), strict=True)
    ):
        draw_rule(left, right, one.path, one.rule, one.noise, one.lam, one.residual)
        if solution.each:
            left.set_title(f"{left.get_title()}, vector {k}")
    return figure


def stacked(each: Sequence[Solution]) -> Solution:
    """Join the solutions for several right-hand sides. The result has, for each λ, a column for each."""
    first, x = each[0], np.stack([one.x for one in each], axis=-1)
    by_lambda = zip(*(one.result.results for one in each), strict=True)
    entries = tuple(replace(entry, vector=k) for some in by_lambda for k, entry in enumerate(some))
    y = x.reshape(len(x), len(entries))
    result = replace(
        combined([one.result for one in each]), y=y, results=entries, _vector_names=range(len(each))
    )
    return replace(
        first,
        x=x,
        lam=first.lam if first.rule == "given" else np.array([one.lam for one in each]),
        residual=np.stack([one.residual for one in each], axis=-1),
        noise=first.noise and np.array([one.noise for one in each]),
        path=tuple(one.path for one in each),
        found=all(one.found for one in each),
        note="; ".join(f"vector {k}: {one.note}" for k, one in enumerate(each) if one.note),
        result=result,
        each=tuple(each),
    )
