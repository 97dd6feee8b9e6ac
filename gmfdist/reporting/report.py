"""The JSON report of a run."""

from __future__ import annotations

import cmath
import json
import math
from collections.abc import Mapping
from typing import Any

from gmfdist._version import __version__
from gmfdist.result import Entry, Result

SCHEMA = 1


def figure(value: float) -> float | None:
    """Return the value, or None if it is infinite or NaN, which strict JSON cannot hold."""
    return float(value) if math.isfinite(value) else None


def number(value: complex) -> Any:
    return {"re": value.real, "im": value.imag} if value.imag else float(value.real)


def _pole(pole: complex) -> Any:
    return "inf" if cmath.isinf(pole) else number(pole)


def _entry(entry: Entry) -> dict[str, Any]:
    return {
        "function": entry.function,
        "vector": entry.vector,
        "converged": entry.converged,
        "reason": str(entry.reason),
        "steps": entry.steps,
        "error_bound": figure(entry.error_bound),
        "absolute_bound": figure(entry.absolute_bound),
        "lower_end": str(entry.lower_end),
        "poles": [_pole(pole) for pole in entry.poles],
        "message": entry.message or None,
    }


def build_report(
    result: Result, matrix: str, vector: str | None, seconds: Mapping[str, float]
) -> dict[str, Any]:
    """Return the report as plain data. ``seconds`` holds the time to ``read`` and to ``write``."""
    return {
        "schema": SCHEMA,
        "version": __version__,
        "engine": result.engine,
        "ranks": result.ranks,
        "shape": list(result.shape),
        "nonzeros": result.nonzeros,
        "matrix": matrix,
        "vector": vector,
        "transpose": result.transpose,
        "gram": result.of_gram,
        "eigen": result.eigen,
        "tol": result.tol,
        "atol": result.atol,
        "rank_tol": result.rank_tol,
        "interval": [figure(end) for end in result.interval],
        "lower_end": str(result.lower_end),
        "recurrence": result.recurrence,
        "solver": result.solver,
        "pole_axis": result.pole_axis,
        "factorizations": result.factorizations,
        "plan": list(result.plan),
        "notes": list(result.notes),
        "counts": result.counts,
        "seconds": {
            "read": seconds.get("read"),
            "compute": result.seconds,
            "write": seconds.get("write"),
            **result.seconds_by_action,
        },
        "results": [_entry(entry) for entry in result.results],
    }


def report_text(report: Mapping[str, Any]) -> str:
    """Return the report as strict JSON."""
    return json.dumps(report, indent=2, allow_nan=False) + "\n"
