"""The search for λ, which follows the path down from σmax.

It goes no further than the rule needs, since small λ cost the most.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmfdist.applications import rules
from gmfdist.applications.filters import ORDERS, Path, Problem, Sampling
from gmfdist.applications.noise import question
from gmfdist.applications.support import one_of, positive
from gmfdist.errors import InputError
from gmfdist.result import Reason

RULES = ("discrepancy", "gcv", "lcurve")
_PER_DECADE = 8
"""The number of λ in each decade of the path."""
_DECADES = 12
"""The most decades that a search goes down."""
_SEARCH_TOL = 1e-4
"""The tolerance of the search. The norms that the rules use are far more accurate than x itself."""
_ROUNDED_TOL = 0.1
"""The error bound that the search accepts where rounding allows no better, as in single precision."""


@dataclass(frozen=True)
class Search:
    """How λ is to be chosen. Build it with ``parse``."""

    rule: str
    noises: tuple[float, ...]
    """The noise levels: none, or one for all right-hand sides, or one for each."""
    span: tuple[float, float] | None
    sampling: Sampling

    @property
    def noise(self) -> float:
        """The noise level of a search for one right-hand side, or 0 if none was given."""
        return self.noises[0] if self.noises else 0.0

    @classmethod
    def parse(cls, rule: Any, noise: Any, span: Any, sampling: Sampling) -> Search:
        rule = one_of("rule", rule or ("gcv" if noise is None else "discrepancy"), RULES)
        if (rule == "discrepancy") != (noise is not None):
            raise InputError(f"the rule {rule} {'needs the' if noise is None else 'takes no'} noise level")
        if span is not None:
            ends = span.split(",") if isinstance(span, str) else np.ravel(span).tolist()
            span = tuple(positive("each end of the range of λ", end) for end in ends)
            if len(span) != 2 or not span[0] < span[1] <= 1e30 * span[0]:
                raise InputError("the range of λ must be LO,HI with LO < HI ≤ 1e30·LO")
        levels = noise.split(",") if isinstance(noise, str) else np.ravel(np.array(noise, object)).tolist()
        noises = () if noise is None else tuple(positive("noise", level) for level in levels or [noise])
        return cls(rule, noises, span, sampling)

    def for_each(self, count: int) -> list[Search]:
        """Return a search for each of ``count`` right-hand sides."""
        if len(self.noises) < 2:
            return [self] * count
        if len(self.noises) != count:
            raise InputError(
                f"noise must be one number, or one for each column of d: {count}, not {len(self.noises)}"
            )
        return [replace(self, noises=(noise,)) for noise in self.noises]

    def pick(self, problem: Problem, path: Path) -> rules.Pick:
        """Apply the rule to the path. This is collective."""
        once = problem.workspace.comm.once
        if self.rule == "discrepancy":
            return once(rules.discrepancy, path, self.noise)
        if self.rule == "gcv":
            return once(rules.gcv, path, problem.data_norm, problem.workspace.shape[1])
        return once(rules.corner, path)


class Choice(NamedTuple):
    """The λ that a search has chosen, with the path that it followed."""

    lam: float
    path: Path
    found: bool
    """False if the rule was not met, and λ is only the best that was seen."""
    note: str


def _windows(problem: Problem, search: Search) -> Iterator[np.ndarray]:
    """Yield the λ of each basis: the user's whole range, or two decades and then half a decade at a time."""
    if search.span is not None:
        low, high = search.span
        yield np.geomspace(high, low, max(9, 1 + math.ceil(_PER_DECADE * math.log10(high / low))))
        return
    # ‖A x − d‖ ≥ (1 − φ(σmax)) ‖d‖, so the residual exceeds the noise at this λ.
    odds = search.noise / (problem.data_norm - search.noise)
    first = (problem.sigma_max or 1) * max(1, odds ** (0.5 / ORDERS[problem.filter]))
    # Fixed powers of 10, so that the choice does not depend on how well σmax is known.
    lams = 10 ** (
        (math.ceil(_PER_DECADE * math.log10(first)) + 1 - np.arange(_PER_DECADE * _DECADES)) / _PER_DECADE
    )
    yield from np.split(lams, range(2 * _PER_DECADE, len(lams), _PER_DECADE // 2))


def _level(path: Path) -> bool:
    """Return whether x has stopped changing, because λ is far below the singular values that matter."""
    return len(path.lam) > _PER_DECADE and path.norm[-1] <= (1 + 1e-5) * path.norm[-1 - _PER_DECADE]


def _look_at(problem: Problem, lams: np.ndarray) -> tuple[Path, str]:
    """Return the path at these λ, and the reason if some of it is of no use."""
    path, result = problem.solve(lams, _SEARCH_TOL)
    rounded = np.array([entry.reason == Reason.STAGNATED for entry in result.results])
    usable = path.converged | (rounded & (path.error_bound <= _ROUNDED_TOL))
    return replace(path, converged=usable), "" if usable.all() else result.message


def _follow(problem: Problem, search: Search) -> tuple[Path, str]:
    """Follow the path as far as the rule needs. Return it, and why it ends early if a run fell short."""
    path, windows = None, _windows(problem, search)
    for lams in windows:
        if path is not None and _level(path):
            lams = np.concatenate([lams, *windows])
        more, failure = _look_at(problem, lams)
        if search.rule == "gcv":
            more, freedom = problem.with_freedom(more, search.sampling, closely=True)
            more, failure = (
                replace(more, converged=more.converged & freedom.usable),
                failure or freedom.message,
            )
        path = more if path is None else path + more
        path = path[: max(1, int(np.argmin(path.converged)))] if failure else path
        if search.noise and search.span is None:
            question(problem, search.noise, path)
        if failure:
            return path, failure
        if search.pick(problem, path).final or (_level(path) and not search.noise):
            break
    assert path is not None
    return path, ""


def choose(problem: Problem, search: Search) -> Choice:
    """Choose λ for one right-hand side by the rule of the search. This is collective."""
    if search.noise and search.noise >= problem.data_norm:
        raise InputError(
            f"the noise, {search.noise:.6g}, is not below ‖d‖ = {problem.data_norm:.6g}, so x = 0 fits "
            "already; it is the 2-norm of the noise, not a percentage"
        )
    if problem.data_norm == 0:
        return Choice(1.0, problem.solve(np.ones(1))[0], True, "d = 0, so x = 0 for every λ")
    path, failure = _follow(problem, search)
    lam, inside, _ = search.pick(problem, path)
    if inside:
        return Choice(lam, path, True, "")
    if search.noise and _level(path) and path.residual[-1] > search.noise and search.span is None:
        raise InputError(
            f"no λ brings ‖A x − d‖ down to the noise, {search.noise:.6g}: it levels off at "
            f"{path.residual[-1]:.6g}, the part of d outside the range of A. The noise is the 2-norm of the "
            "whole noise vector, not its standard deviation; leave it out to let GCV choose"
        )
    if not search.noise and _level(path):
        note = "x settles as λ falls, and the rule finds no reason to stop before: x is that limit"
        return Choice(float(path.lam[-1]), path, True, note)
    wanted = {"discrepancy": "‖A x − d‖ does not meet the noise", "gcv": "GCV has no clear minimum"}
    cause = wanted.get(search.rule, "the L-curve has no corner")
    advice = f"below that, {failure}" if failure else "give another range or rule, or λ itself"
    return Choice(lam, path, False, f"{cause} for λ in [{path.lam[-1]:.3g}, {path.lam[0]:.3g}]; {advice}")
