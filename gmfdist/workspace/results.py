"""Assembling a ``Result`` from the columns that were computed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from gmfdist.result import LowerEnd
from gmfdist.workspace.columns import Column


def _ranges(done: list[Column], rank_tol: float) -> tuple[tuple[float, float], tuple[float, float], float]:
    """Return ``interval``, ``ritz_range`` and ``rank_tol`` for the columns of one operator."""
    spectrum, answers = done[0].state.spectrum, list(dict.fromkeys(column.answer for column in done))
    axis, truncated = spectrum.axis, [answer.target.truncated for answer in answers]
    least = spectrum.threshold * all(truncated)
    if axis.eigen:
        least = spectrum.span()[0] if spectrum.definite else -max(a.target.depth for a in answers)
    # Below a gap there may be values that count, if f needs no rank tolerance.
    needed = [
        least
        if spectrum.deficient and not a.target.truncated and a.lower_end == LowerEnd.CERTIFIED
        else a.lower
        for a in answers
        if a.lower_end != LowerEnd.NOT_NEEDED
    ]
    interval = axis.values(min(needed, default=least), spectrum.high)
    if needed and spectrum.status == LowerEnd.GIVEN and (given := done[0].state.options.interval):
        interval = given
    least_ritz = min(spectrum.top, *(answer.least or math.inf for answer in answers))
    used = any(truncated) and not (axis.eigen and spectrum.definite)
    return interval, axis.values(least_ritz, spectrum.top), rank_tol * used


def _stacked(done: list[Column]) -> np.ndarray:
    """Return an array with each y as a row.

    If some y are already rows of one array of that size, the others are written into it, which saves a copy.
    """
    block = next((column.block for column in done if column.block is not None), None)
    if block is None or len(block) < len(done):
        return np.array([column.y for column in done])
    others = {j: column.y for j, column in enumerate(done) if column.block is None}
    block = block.astype(np.result_type(block, *{y.dtype for y in others.values()}), copy=False)
    for j, y in others.items():
        block[j] = y
    return block


def fields_from(done: list[Column], rank_tol: float) -> dict[str, Any]:
    """Return the fields of a ``Result`` that its columns determine, given the rank tolerance in force."""
    states = dict.fromkeys(column.state for column in done)
    ranges = [_ranges([column for column in done if column.state is state], rank_tol) for state in states]
    intervals, seen, rank_tols = zip(*ranges, strict=True)
    longest = max(done, key=lambda column: column.answer.steps)
    used = dict.fromkeys((column.state, column.entry.poles) for column in done)
    solvers = [state.shifts for state, poles in used if any(math.isfinite(abs(pole)) for pole in poles)]
    asked = longest.state.options.recurrence
    return {
        "y": _stacked(done).T,
        "results": tuple(column.entry for column in done),
        "engine": longest.state.T.backend.name,
        "rank_tol": float(max(rank_tols)),
        "interval": (float(max(low for low, _ in intervals)), float(min(high for _, high in intervals))),
        "ritz_range": (float(min(map(min, seen))), float(max(map(max, seen)))),
        "recurrence": longest.answer.recurrence or ("full" if asked == "auto" else asked),
        "solver": next((shifts.kind for shifts in solvers if shifts is not None), None),
        "pole_axis": longest.state.spectrum.axis.name,
    }
