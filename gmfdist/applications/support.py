"""The argument checks and the merging of results that the applications share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gmfdist.errors import ConvergenceWarning, InputError, warn
from gmfdist.result import Entry, LowerEnd, Reason, Result
from gmfdist.workspace.workspace import Workspace

EFFORT = "plan", "factorizations", "counts", "seconds", "seconds_by_action"
"""The fields of a ``Result`` that say what it cost."""


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """Return a finite number above 0, given as text or as a Python object. ``or_zero`` allows 0 too."""
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not (0 < number < math.inf or (or_zero and number == 0)):
        raise InputError(f"{name} must be a number {'≥' if or_zero else '>'} 0, not {value!r}")
    return number


def one_of(name: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value


def combined(results: Sequence[Result]) -> Result:
    """Join the entries and the costs of several evaluations into one result, without their vectors."""
    weakest = max(results, key=lambda result: list(LowerEnd).index(result.lower_end))
    return replace(
        results[0],
        y=None,
        results=tuple(entry for result in results for entry in result.results),
        interval=weakest.interval,
        rank_tol=max(result.rank_tol for result in results),
        notes=tuple(dict.fromkeys(note for result in results for note in result.notes)),
        solver=next((result.solver for result in results if result.solver), None),
        factorizations=max(result.factorizations for result in results),
        plan=tuple(dict.fromkeys(note for result in results for note in result.plan)),
        counts={name: sum(result.counts[name] for result in results) for name in results[0].counts},
        seconds=sum(result.seconds for result in results),
        seconds_by_action={
            action: sum(result.seconds_by_action[action] for result in results)
            for action in results[0].seconds_by_action
        },
    )


def as_one(
    workspace: Workspace,
    results: Sequence[Result],
    name: str,
    reason: Reason,
    ratio: float,
    error: float,
    message: str,
    **fields: Any,
) -> Result:
    """Join several evaluations into a result with one entry, which speaks for all the runs."""
    whole = combined(results)
    how = whole.poles, whole.lower_end, whole.history, message
    return replace(
        whole,
        results=(workspace.judged(Entry(name, 0, not message, reason, whole.steps, ratio, error, *how)),),
        **fields,
    )


def in_brief(values: Any) -> str:
    """Format one number, or the range of several, for a repr."""
    if np.size(values) == 1:
        return f"{np.ravel(values)[0]:.6g}"
    if np.iscomplexobj(values) or not np.size(values):
        return f"{np.size(values):,} values"
    return f"{np.min(values):.3g} to {np.max(values):.3g} ({np.size(values):,} values)"


def warn_unless(converged: bool, message: str) -> None:
    if not converged:
        warn(message, ConvergenceWarning)
