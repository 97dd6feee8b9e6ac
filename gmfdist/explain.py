"""Saying why a result missed its tolerance, and what to try."""

from __future__ import annotations

import math

from gmfdist.options import Options
from gmfdist.result import Entry, Reason


def _rounded_up(value: float) -> str:
    if not 0 < value < 1e300:
        return f"{value:g}"
    power = 10.0 ** math.floor(math.log10(value))
    return f"{math.ceil(1.5 * value / power) * power:.0e}"


def explain(entry: Entry, options: Options, tol: float, recurrence: str, violation: str) -> str:
    if entry.reason == Reason.INTERVAL_VIOLATED:
        return (
            f"the interval given does not hold: {violation}. "
            "y was computed without it; widen or drop --interval"
        )
    if entry.reason == Reason.NEGLIGIBLE:
        return (
            "y is zero to within rounding, so no relative tolerance can be met; "
            f"its error is at most {entry.absolute_bound:.1e}: try --atol {_rounded_up(entry.absolute_bound)}"
        )
    bounded = entry.error_bound < 0.5
    reached = (
        f"the error bound is {entry.error_bound:.1e}" if bounded else "the error bound still exceeds ‖y‖"
    )
    if entry.reason == Reason.MAX_STEPS:
        advice = ["a larger --max-steps" + (" or --memory" if options.memory else "")]
        advice += ["--poles auto"] if options.poles.kind != "auto" else []
        advice += [f"--tol {_rounded_up(entry.error_bound)}"] if bounded else []
        return (
            f"the steps ran out short of the tolerance {tol:g}: for the best iterate, of step {entry.steps}, "
            f"{reached}; try {' or '.join(advice)}"
        )
    advice = [f"the reachable tolerance is about {_rounded_up(entry.error_bound)}"] if bounded else []
    if recurrence != "full" and options.recurrence != "auto":
        advice.append("short recurrences lose accuracy as κ grows, and --recurrence full may get further")
    elif options.solver == "iterative":
        advice.append("--solver direct may get further")
    if not bounded:
        advice.append(
            "f may be singular or jump at a singular value, or A has singular values near the rank "
            "tolerance, which a larger --rank-tol would count as zero"
        )
    return f"rounding stopped the run short of the tolerance {tol:g}: {reached}; {'; '.join(advice)}"
