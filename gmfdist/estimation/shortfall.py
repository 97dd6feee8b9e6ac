"""Saying why a trace or a diagonal missed its tolerance, and what to try."""

from __future__ import annotations

import math
from collections.abc import Sequence

from gmfdist.reporting.advice import diagnosis, rounded_up, violated
from gmfdist.result import Entry, LowerEnd, Reason, Result

_STEEP = "f is steep or jumps within the rounding error of a term, which penalty rows in A would make large"


def _tolerance(ratio: float, error: float) -> list[str]:
    """Return the flag for a tolerance that could be met, in a list that is empty if there is none.

    The runs get only a share of the tolerance, so the suggestion has more than the usual margin.
    """
    if not error < math.inf:
        return []
    return [f"--tol {rounded_up(2 * ratio)}" if ratio < 1 / 4 else f"--atol {rounded_up(2 * error)}"]


def _too_few(needed: float, advice: list[str]) -> tuple[Reason, str]:
    about = f"about {float(f'{needed:.2g}'):,.0f} vectors would be needed"
    return Reason.MAX_PROBES, f"{about}; try {' or '.join([*advice, 'a larger --max-probes'])}"


def of_a_run(failed: Entry, advice: Sequence[str] = ()) -> tuple[Reason, str]:
    """Return the reason and the message for a result that failed because one of its runs did.

    The ``advice`` names a tolerance for the whole result, of which that run is only a part.
    """
    cause = f"the run on one of its vectors fell short: {diagnosis(failed)}"
    return failed.reason, cause + "".join(f"; the whole may meet {each}" for each in advice)


def of_a_sum(entry: Entry, violation: str, failed: Entry | None, needed: float) -> tuple[Reason, str]:
    """Return the reason and the message for a trace that missed its tolerance.

    ``needed`` is the number of probes that it would have taken, or 0 if rounding is in the way.
    """
    if violation:
        return Reason.INTERVAL_VIOLATED, violated(violation)
    error, advice = entry.absolute_bound, _tolerance(entry.error_bound, entry.absolute_bound)
    if failed and (failed.reason == Reason.MAX_STEPS or entry.error_bound < math.inf or not advice):
        reason, cause = of_a_run(failed, advice)
    elif entry.error_bound == math.inf and advice:
        reason = Reason.MAX_PROBES if needed else Reason.NEGLIGIBLE
        cause = f"it may be 0, as it is if the terms cancel; or {_STEEP}. Try {advice[0]}"
    elif needed:
        reason, cause = _too_few(needed, advice)
    else:
        reason = Reason.STAGNATED
        cause = _STEEP + "".join(f"; try {each}" for each in advice)
    return reason, f"the sum is uncertain by {error:.1e}: {cause}"


def of_its_condition(runs: Sequence[Result]) -> tuple[Reason, str] | None:
    """Return the reason and the message if a run has contradicted an interval, or else None.

    That interval is the user's, or one that an earlier run assumed.
    """
    low, high = -math.inf, math.inf
    for run in runs:
        if run.reason == Reason.INTERVAL_VIOLATED:
            return run.reason, next(entry.message for entry in run.results if entry.reason == run.reason)
        if run.lower_end == LowerEnd.ASSUMED:
            if run.interval[0] < low or (run.eigen and run.interval[1] > high):
                finding = (
                    "a later run found the spectrum wider than the first ones assumed: try --certify always"
                )
                return Reason.INTERVAL_VIOLATED, finding
            low, high = run.interval
    return None


def last_failure(runs: Sequence[Result]) -> Entry | None:
    """Return the first entry that did not converge in the latest run that has one, or None."""
    return next((entry for run in reversed(runs) for entry in run.results if not entry.converged), None)


def of_entries(runs: Sequence[Result], ratio: float, error: float, needed: float) -> tuple[Reason, str]:
    """Return the reason and the message for diagonal entries that missed their tolerance.

    ``needed`` is the number of vectors that they would take if that is too many, and otherwise 0.
    """
    failed, advice = last_failure(runs), _tolerance(ratio, error)
    if failed and (failed.reason == Reason.MAX_STEPS or not needed):
        return of_a_run(failed, advice)
    if needed:
        return _too_few(needed, [*advice, "chosen entries"])
    return Reason.STAGNATED, "rounding is in the way" + "".join(f"; try {each}" for each in advice)
