"""Saying why a result missed its tolerance, and what to try."""

from __future__ import annotations

import math
import re

import numpy as np

from gmfdist.error.answer import Answer
from gmfdist.error.criterion import ONE_DIGIT
from gmfdist.errors import InputError
from gmfdist.krylov.domain import no_value
from gmfdist.krylov.projection import NOISE
from gmfdist.krylov.target import Target
from gmfdist.options import Options
from gmfdist.parallel.floating import ROUNDING, TINY
from gmfdist.planning.context import Context
from gmfdist.poles.singularities import singularities
from gmfdist.result import Entry, Reason
from gmfdist.spectrum.known import Spectrum

# These constants choose the words of a message, and nothing else.
_NOISY = 10 * ROUNDING
"""The level above which noise is more than an ordinary product in double precision shows."""
_MAGNIFIES = 1e3
"""The least magnification of rounding that a message names."""
_SMALL = 1e-6
"""The σ/σmax below which a peak of f is blamed on the small singular value, and not on f."""
_NOISE_VARIES = 10
"""The margin on the measured noise. The next run uses other vectors, and can find several times as much."""
_REACHABLE = "try a larger --tol: the reachable tolerance is about"
_NAMES_A_REMEDY = re.compile("--[a-z]|can be resolved")


def rounded_up(value: float) -> str:
    """Format a number of one digit that is at least 1.5 times the value, as a margin for the next run."""
    if not 0 < value < 1e300:
        return f"{value:g}"
    value = 1.5 * max(value, TINY)  # Below that, a tolerance would itself be lost to underflow.
    power = 10.0 ** math.floor(math.log10(value))
    return f"{math.ceil(value / power) * power:.0e}"


def is_noisy(spectrum: Spectrum, explicit: bool) -> bool:
    """Return whether the products of a matrix-free A have shown more noise than rounding explains."""
    return not explicit and spectrum.in_products > _NOISY


def stopped(context: Context, goal: str, state: str, *remedies: str) -> tuple[Reason, str]:
    """Return the reason and the message for work that the time limit or a signal has kept from its ``goal``.

    ``state`` says what there is instead. The ``remedies`` are those besides more time.
    """
    budget, checkpoint = context.budget, context.checkpoint
    if budget.interrupted:
        reason, cause = Reason.INTERRUPTED, f"a signal left too little time {goal}"
        advice = "run it again" if checkpoint.folder else "--checkpoint DIR would have kept the work"
    else:
        reason, cause = Reason.TIME_LIMIT, f"{budget.time_limit:g} s were not enough {goal}"
        advice = f"try {' or '.join(['a larger --time-limit', *remedies])}"
    if checkpoint.advanced:
        advice = "run it again to go on from the checkpoint" + f", or {advice}" * (not budget.interrupted)
    return reason, f"{cause}, {state}; {advice}"


def out_of_time(entry: Entry, context: Context) -> tuple[Reason, str]:
    """Return the reason and the message for an entry that was stopped short of its tolerance."""
    bounded = bool(entry.error_bound < 0.5)
    reached = f"its error bound is {entry.error_bound:.1e}" if bounded else "its error bound leaves no digit"
    return stopped(
        context, "for this result", f"and {reached}", *[f"--tol {rounded_up(entry.error_bound)}"] * bounded
    )


def infinite_on_null_space(target: Target, of_b: bool) -> InputError:
    """Return the error for an f that is infinite on A's null space. With ``of_b``, it blames b's part."""
    name, axis, origin = target.name, target.axis, float(target.axis.origin)
    if axis.eigen:
        text = f"f = {name} is not finite at z = {origin:.6g}, which is an eigenvalue of A to within rounding"
        text += " or --rank-tol" + ", and b has a part along its eigenvectors" * of_b
    else:
        cause = "b has a part in the null space of A" if of_b else "A has a null space"
        text = f"h = {name} must be finite at 0: {cause}, to within --rank-tol"
    if no_value(target.formula(np.array([origin]))[0]):
        text += ". If it has a limit there, its formula does not show it: give a callable that does"
    else:
        guard = f"(abs(z{-origin:+})>0)" if origin else "(abs(z)>0)"
        text += f". To leave that space out, as a pseudo-inverse does, multiply the function by {guard}"
    if axis.eigen and axis.scale > 0 and not origin:
        text += ". Without --eigen, f◇(A) b and a trace leave it out too"
    return InputError(f"{text}. If A has unknowns in very different units, scale them alike")


def _too_steep(target: Target, spectrum: Spectrum, error: float) -> str:
    """Blame an ``error`` on the change of f where rounding blurs the spectrum, if that can explain it."""
    hidden = spectrum.noise * spectrum.high
    ruled_out = hidden < max(spectrum.span(False)[0], spectrum.full_rank * (spectrum.lower or 0))
    if target.truncated or ruled_out or target.change_up_to(hidden) <= error / NOISE**2:
        return ""
    axis, reach = target.axis, abs(target.axis.value(hidden) - target.axis.origin)
    cause = f"f changes among the {axis.noun}s within {reach:.0e} of {axis.origin:.6g}, which rounding blurs"
    if axis.eigen:
        return f"{cause}; if A has penalty rows, eliminate those unknowns instead"
    usual = max(spectrum.rank_tol**axis.exponent, NOISE * spectrum.rounding)
    return f"{cause}; if A has any there, --rank-tol {rounded_up(usual)} counts them as zero"


def _magnification(answer: Answer, spectrum: Spectrum, norm: float) -> str:
    """Say what makes f magnify rounding, if anything does."""
    target = answer.target
    points, sizes = target.sample.points, np.nan_to_num(np.abs(target.sample.values), posinf=math.inf)
    inside = points >= min(max(answer.lower, answer.least / 2), points[-1])
    peak, where = float(sizes[inside].max()), float(points[inside][sizes[inside].argmax()])
    if (ratio := abs(target.at_null + target.offset) / norm) > _MAGNIFIES:
        at = f"f({target.axis.origin:.6g})" if target.axis.eigen else "h(0)"
        return f"{at} is {ratio:.0e} times ‖y‖/‖b‖, and magnifies rounding as much"
    if _MAGNIFIES * norm < peak < math.inf and (where > _SMALL * spectrum.high or target.axis.eigen):
        return (
            f"f grows to {peak:.1e} at {'z' if target.axis.eigen else 'σ'} = {target.axis.value(where):.3g}, "
            f"which is {peak / norm:.0e} times ‖y‖/‖b‖, and magnifies rounding as much"
        )
    if answer.error < ONE_DIGIT * norm:
        return ""
    if target.sample.roughness.any():
        return "f oscillates too fast to be sampled"
    if peak == math.inf or not target.sample.smooth:
        return f"f may be singular or jump at {target.axis.one}"
    noun, helps = target.axis.noun, target.truncated or not target.axis.eigen
    return (
        f"A may have {noun}s near the rank tolerance, which a larger --rank-tol would count as zero" * helps
    )


def causes(answer: Answer, spectrum: Spectrum, explicit: bool) -> list[str]:
    """List what keeps an answer from its tolerance, other than the method. This is not collective."""
    bound = answer.bound
    if bound is None or not bound.norm:
        return []
    if answer.on_a_jump:
        return [answer.on_a_jump]
    axis = answer.target.axis
    threshold, noun = abs(axis.value(spectrum.threshold) - axis.origin), axis.noun
    if answer.out_of_reach:
        return [
            f"rounding alone leaves at least {answer.out_of_reach:.0e}, so the run was cut short",
            *[f"A has tiny {noun}s, which a larger --rank-tol would count as zero"]
            * (answer.target.truncated or not axis.eigen),
            "with --max-steps the run goes on to a better y",
        ]
    if answer.steps_needed and answer.reason == Reason.MAX_STEPS:
        return [f"about {answer.steps_needed:.0f} steps or more are needed, so the run was cut short"]
    if bound.undecided > bound.total / 2:
        return [f"{axis.one} lies too close to the rank tolerance, {threshold:.3g}: change --rank-tol"]
    if bound.below_gap > bound.total / 2:
        return [
            f"A has singular values below {threshold:.1e}, where f is not negligible, and rounding blurs "
            f"them: --rank-tol {rounded_up(spectrum.rank_tol)} counts them as zero"
        ]
    if bound.truncation > bound.total / 2:
        return [
            f"A may have {noun}s below the rank tolerance, {threshold:.1e}, where f is not "
            "negligible: --rank-tol 0 lets them count"
        ]
    if answer.reason == Reason.MAX_STEPS:
        return []
    noise = (
        f"the products of A carry noise of {spectrum.in_products:.0e}·σmax, as single precision, "
        "cancellation or long plain sums do"
    )
    if spectrum.unresolved:
        advised = rounded_up(_NOISE_VARIES * NOISE * spectrum.in_products)
        return [noise, f"A has {noun}s that are lost in it: --rank-tol {advised} counts them as zero"]
    noisy = is_noisy(spectrum, explicit)
    steep = _too_steep(answer.target, spectrum, min(answer.error, bound.norm))
    magnified = steep or _magnification(answer, spectrum, bound.norm)
    return [cause for cause in (noise * noisy, magnified) if cause]


def violated(finding: str) -> str:
    return f"the interval given does not hold: {finding}. y was computed without it; widen or drop --interval"


def other_method(options: Options, recurrence: str, explicit: bool) -> list[str]:
    """Name a method that rounding stops later than the one that the options have forced, if there is one."""
    if recurrence != "full" and options.recurrence != "auto":
        return ["short recurrences lose accuracy as κ grows, and --recurrence full may get further"]
    return ["--solver direct may get further"] * (options.solver == "iterative" and explicit)


def _needs_complex_poles(target: Target, tol: float) -> bool:
    if target.degree(tol) or (found := singularities(target, tol)) is None:
        return False
    return bool(((found.points.real > 0) & (found.points.real < target.span[1] ** 2)).any())


def more_steps(target: Target, options: Options, explicit: bool, factors_fit: bool) -> list[str]:
    """List what would help a run whose steps ran out, with the most promising first. Not collective."""
    advice = ["--poles auto"] * (options.poles.kind != "auto")
    if _needs_complex_poles(target, options.tol or ROUNDING):
        advice += ["--recurrence auto"] * (options.recurrence not in ("auto", "full"))
        advice += ["--solver auto"] * (options.solver == "iterative" and explicit)
        advice += ["a stored A, which allows poles near the features of f"] * (not explicit)
    return [
        *advice,
        "a larger --max-steps",
        *["a larger --memory"] * (bool(options.memory) or not factors_fit),
    ]


def diagnosis(entry: Entry) -> str:
    """Return the message of ``explain`` without the tolerance that it names, which suits only that run."""
    return re.sub(rf"(; {_REACHABLE}|[:;] try --atol| or --tol) [\d.e+-]*\d", "", entry.message)


def explain(entry: Entry, tol: float, found: list[str], weight: float, remedies: list[str]) -> str:
    """Return the message for an entry that missed its tolerance: why, and what to try.

    ``found`` holds the ``causes``, or how the interval was violated. The ``remedies`` are those of
    ``more_steps`` or of ``other_method``. The --atol that it advises is for ``weight`` times y.
    """
    if entry.reason == Reason.INTERVAL_VIOLATED:
        return violated(found[0])
    if entry.reason == Reason.NEGLIGIBLE:
        return (
            "y is zero to within rounding, so no relative tolerance can be met; "
            f"its error is at most {entry.absolute_bound:.1e}: "
            f"try --atol {rounded_up(weight * entry.absolute_bound)}"
        )
    bounded = bool(entry.error_bound < 0.5)
    reached = (
        f"the error bound is {entry.error_bound:.1e}" if bounded else "the error bound still exceeds ‖y‖"
    )
    if entry.reason == Reason.MAX_STEPS:
        advice = remedies + [f"--tol {rounded_up(entry.error_bound)}"] * bounded
        return (
            f"the steps ran out short of the tolerance {tol:g}: for the best iterate, of step {entry.steps}, "
            f"{'; '.join([reached, *found])}; try {' or '.join(advice)}"
        )
    advice = found + [f"{_REACHABLE} {rounded_up(entry.error_bound)}"] * bounded + remedies
    if not bounded and entry.absolute_bound < math.inf and not _NAMES_A_REMEDY.search(" ".join(advice)):
        advice.append(f"try --atol {rounded_up(weight * entry.absolute_bound)}")
    return f"rounding stopped the run short of the tolerance {tol:g}: {'; '.join([reached, *advice])}"
