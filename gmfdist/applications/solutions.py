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
    """What ``regularize`` returns.

    A list of λ adds an axis to x, lam and residual. Several right-hand sides add a last one to x and
    residual, and to lam and noise unless λ was given.
    """

    x: Any
    lam: Any
    residual: Any
    """‖A x − d‖."""
    filter: str
    rule: str
    """``given``, ``discrepancy``, ``gcv`` or ``lcurve``."""
    noise: Any
    path: Any
    """The λ given, or those that the rule looked at: a ``Path``, or one for each right-hand side."""
    found: bool
    """False if the rule was not met anywhere on the path; ``note`` says why."""
    note: str
    result: Result
    """The run that gave x, with the costs of the search."""
    each: tuple[Solution, ...] = ()
    """The solution for each right-hand side, if there are several, in arrays of flat vectors."""

    @property
    def converged(self) -> bool:
        """Whether the rule was met, and x is within the tolerance of the exact solution for its λ."""
        return self.found and self.result.converged

    @property
    def error_bound(self) -> float:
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
        """x as a Series or a DataFrame, under the columns of A, the λ of a list, and the columns of d."""
        result, lams = self.result, self.lam if self.rule == "given" and np.ndim(self.lam) else None
        x = result.y if lams is not None or self.each else result.y[:, 0]
        return frames.labelled(x, result.labels, lams, result._vector_names)

    def plot(self) -> Any:
        """A matplotlib ``Figure``: what the rule looked at, against λ, and the L-curve."""
        return draw_choice(self, figures.for_the_user)


def draw_choice(solution: Solution, make: figures.Maker) -> Any:
    """What the rule looked at, against λ, and the L-curve: a row for each of the first right-hand sides."""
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
    """The solutions for several right-hand sides as one. Its result has, for each λ, each of them."""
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
