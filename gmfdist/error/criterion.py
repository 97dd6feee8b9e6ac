"""What the error bounds say of one function and one vector at one step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from gmfdist.error.bound import Bound, error_bound
from gmfdist.error.convergence import Convergence
from gmfdist.error.form_bound import form_bound
from gmfdist.krylov.domain import undefined
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Start, Target
from gmfdist.parallel.floating import TINY
from gmfdist.result import LowerEnd
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.ritz import RitzValues

# These only tune speed, and were set on the sweep: whatever they are, only a proven bound is accepted.
MARGIN = 0.98  # the share of the tolerance that is aimed at, since ‖y‖ is measured only once y is formed
COMPRESSION_SHARE = 0.1  # the share of the tolerance that is left for what a compressed basis loses
# The share of a bound that is not worth a step, and the share that is not worth one if the goal is lost.
_NEGLIGIBLE, MINOR = 0.02, 0.3
ONE_DIGIT = 0.1  # the relative error that leaves one correct digit
_FEW_STEPS = 1e3  # the factor that a few steps gain, at less cost than an inertia count
_STALLED_NEAR = 30  # the multiple of the floor above which a stall is not due to rounding
# The fractions of the least Ritz value that are tried as lower ends. The first is likelier to hold.
_FRACTIONS = 0.6, 0.999
# The factors by which a trial must raise the known lower end, and a second one lower the first's floor.
_NEWS, _LOWER_FLOOR = 1.0005, 0.8
_SETTLING = 10  # the steps to take first, which cost less than an inertia count at too high a Ritz value
_FAR_ABOVE = 10  # the multiple of the goal from which an early floor will not come down to it
CLOSE_GAIN = 300  # the most that measuring the rounding of Ritz pairs gains on its model
_LIKELY_NULL = 1e-9  # the fraction of σmax below which a Ritz value may be stuck on its way to the null space


def goals(norm: Any, tol: float, atol: Any) -> Any:
    """Return the absolute errors that may be accepted in iterates of the given norms."""
    return np.maximum(MARGIN * tol / (1 + tol) * norm, atol)


class Outcome(Enum):
    ACCEPT = auto()
    GO_ON = auto()
    NEEDS_LOWER_END = auto()  # establish `predicted.lower`, and ask again
    STEP_LIMIT = auto()  # more steps would help, but there are none
    FLOOR_REACHED = auto()  # rounding stops this recurrence
    UNATTAINABLE = auto()  # rounding in A alone is above the tolerance, and no recurrence escapes that


class ConditionalBound(NamedTuple):
    """A bound that holds if no positive singular value lies below ``lower``; always, if that is None."""

    bound: Bound
    goal: float
    lower: float | None

    @property
    def passes(self) -> bool:
        return self.bound.total <= self.goal


class Decision(NamedTuple):
    """The outcome of one check, with the bounds that led to it."""

    outcome: Outcome
    proven: ConditionalBound  # the best bound from what is known of the spectrum
    predicted: ConditionalBound  # what the run is working towards, which may need a better lower end
    out_of_reach: float = 0.0  # if the run stops early: the least relative error that rounding leaves

    @property
    def distance(self) -> float:
        """The factor by which steps have yet to cut the bound."""
        bound, goal, _ = self.predicted
        wanted = max(goal - bound.floor, MINOR * bound.floor if bound.floor > goal else _NEGLIGIBLE * goal)
        return bound.main / wanted if 0 < wanted < math.inf else math.inf

    @property
    def marginal(self) -> bool:
        """Whether a bound that omits the defects passes so narrowly that they will make it fail."""
        bound, goal, _ = self.predicted
        return (
            bound.main > MINOR * goal and goal - MINOR * min(bound.noise, bound.floor) < bound.total <= goal
        )

    @property
    def succeeds(self) -> bool:
        """Whether the tolerance is met, or will be once a lower end is established."""
        return self.outcome != Outcome.GO_ON and self.predicted.passes

    @property
    def badness(self) -> tuple[bool, bool, bool, bool, float]:
        """A key that orders the decisions on one iterate, with the best first.

        A decision loses to any whose floor leaves the goal, or one digit, in reach where its own does not.
        """
        bound, goal, _ = self.predicted
        no_digit = bound.floor > ONE_DIGIT * bound.norm
        return self.outcome != Outcome.ACCEPT, not self.succeeds, bound.floor > goal, no_digit, bound.total

    def needs_defects(self, convergence: Convergence) -> bool:
        """Return whether to measure the defects, for a decision that was made without them.

        They are needed once the bound says stop, has stalled, or can no longer be told from noise.
        """
        bound = self.predicted.bound
        noisy = bound.main <= (_NEGLIGIBLE if convergence.gains(self.distance) else 1) * bound.noise
        return self.outcome != Outcome.GO_ON or noisy or convergence.stalled

    @property
    def has_minor_defects(self) -> bool:
        """Whether the defects are only a small part of the bound."""
        bound = self.predicted.bound
        return max(bound.defects, bound.noise) < ONE_DIGIT * bound.total

    @property
    def needs_sharper_defects(self) -> bool:
        """Whether a sharper measurement of the defects might change the decision."""
        return not self.succeeds and not (self.outcome == Outcome.GO_ON and self.has_minor_defects)


@dataclass(frozen=True)
class Evidence:
    """Everything that a decision on one function and one vector rests on."""

    target: Target
    start: Start
    tol: float
    atol: float
    spectrum: Spectrum
    projection: Projection
    ritz: RitzValues
    stalled: bool = False
    final: bool = False  # whether the recurrence can take no more steps
    exhausted: bool = False  # whether the Krylov space has run out
    may_ask: bool = True  # whether a lower end may be asked for
    impatient: bool = False  # whether to stop as soon as the tolerance is known to be lost

    def bound(self, lower: float | None, full_rank: bool = False, smooth: bool = False) -> ConditionalBound:
        """Return the bound that holds if no positive singular value lies below ``lower``.

        ``full_rank`` also assumes that there is no null space. ``smooth`` lets f go on below the rank
        tolerance, whatever that adds to the bound.
        """
        region, tol = self.spectrum.region(lower, self.target, full_rank), self.tol
        way = form_bound if self.target.quadratic else error_bound
        bound = way(self.projection, self.target, region, self.start, math.inf if smooth else tol)
        return ConditionalBound(bound, float(goals(bound.norm, tol, self.atol)), lower)

    @property
    def lower_end_in_doubt(self) -> bool:
        """Whether a Ritz value lies below a lower end that was only given or assumed."""
        return self.ritz.below_lower_end(self.projection, self.spectrum) > 0


def decide(e: Evidence) -> Decision:
    """Decide whether to accept the iterate, take more steps, establish a lower end, or give up."""
    known = _known_bounds(e)
    proven = min(known, key=lambda each: (not each.passes, each.bound.total))
    if proven.passes:
        return Decision(Outcome.ACCEPT, proven, proven)
    within_reach = proven.bound.floor < proven.goal / 2
    # An f that needs no rank tolerance does without a lower end too, for as long as steps gain.
    patient = proven.bound.total < _FEW_STEPS * proven.goal or not (e.target.truncated or e.target.axis.eigen)
    if within_reach and patient and not e.final and not e.stalled:
        return Decision(Outcome.GO_ON, proven, proven)

    # The rounding of h(0) can swamp h on the spectrum, unless there is no null space. So can a jump at 0.
    swamped = bool(e.target.at_null) or not (e.spectrum.axis.factored or e.spectrum.lower)
    if_full_rank = swamped and not within_reach and e.spectrum.rank_unknown
    trial = None if within_reach and proven.lower else _trial(e, 0, if_full_rank)
    trial = _past_transit(e, trial)
    if trial and trial.passes:
        too_soon = len(e.projection.sigma) < _SETTLING and not (e.ritz.converged or e.final)
        return Decision(Outcome.GO_ON if too_soon else Outcome.NEEDS_LOWER_END, proven, trial)
    predicted = proven if within_reach else min(known, key=lambda each: each.bound.floor)
    on_known_lower_end = predicted.lower is not None
    if trial and not within_reach and trial.bound.floor < predicted.bound.floor / 2:
        predicted, on_known_lower_end = trial, False
    early = not e.final and _steps_would_help(e, predicted, on_known_lower_end)
    if early and not (lost := _out_of_reach(e, predicted)):
        return Decision(Outcome.GO_ON, proven, predicted)

    if not early and (closer := _closer_lower_end(e)):
        return Decision(Outcome.NEEDS_LOWER_END, proven, closer)

    # The tolerance is lost, but a lower end may still give a much better bound.
    null = int(np.sum(e.ritz.sigma[:-1] < _LIKELY_NULL * e.spectrum.high)) or int(e.ritz.isolated)
    for last in (trial, _trial(e, null) if null and e.spectrum.lower is None else None):
        if last and last.bound.total < min(MINOR * proven.bound.total, last.bound.norm or math.inf):
            return Decision(Outcome.NEEDS_LOWER_END, proven, last)
    if early:
        return Decision(Outcome.UNATTAINABLE, proven, predicted, lost)
    return Decision(_failure(e, predicted), proven, predicted)


def _out_of_reach(e: Evidence, predicted: ConditionalBound) -> float:
    """Return the relative error that rounding in A alone leaves if it is far above the tolerance, or else 0.

    The most favourable lower end is assumed: one Ritz value may belong to the null space, but not two.
    """
    if (
        not e.impatient
        or (e.projection.squared and e.spectrum.axis.factored)
        or len(e.ritz.sigma) < 2
        or predicted.bound.floor < predicted.goal
    ):
        return 0.0
    bound, goal, _ = e.bound(_FRACTIONS[-1] * float(e.ritz.sigma[1]), full_rank=True)
    inherent = (bound.floor - bound.defects - bound.from_start) / e.projection.drift
    far = _FAR_ABOVE if e.spectrum.axis.factored else CLOSE_GAIN
    return inherent / bound.norm if 0 < far * goal < inherent < math.inf and bound.norm else 0.0


def _known_bounds(e: Evidence) -> list[ConditionalBound]:
    """Return the bounds that need no new lower end, and refuse an f that is undefined on the spectrum."""
    known = [e.bound(None)]
    _refuse_undefined(e, known[0].bound.undefined)
    if not known[0].passes and e.spectrum.lower is not None and not e.lower_end_in_doubt:
        known.append(e.bound(e.spectrum.lower))
    if e.final and not known[-1].passes:
        known.append(e.bound(None, smooth=True))
    return known


def _trial(e: Evidence, null: int, if_full_rank: bool = False) -> ConditionalBound | None:
    """Return the bound under a lower end that the Ritz values suggest, or None if it is no better end.

    The least ``null`` Ritz values are taken to belong to the null space.
    """
    spectrum, sigma, best = e.spectrum, e.ritz.sigma[null:], None
    if spectrum.status == LowerEnd.CERTIFIED:  # One below that end is on its way to the null space.
        sigma = sigma[sigma >= spectrum.lower]
    least = float(min(sigma, default=spectrum.top))
    if if_full_rank and spectrum.status == LowerEnd.GIVEN and e.may_ask:
        return e.bound(spectrum.lower, if_full_rank)
    for lower in (fraction * least for fraction in _FRACTIONS if e.may_ask):
        if _NEWS * max(spectrum.lower or 0, spectrum.span()[0]) < lower < spectrum.ceiling:
            trial = e.bound(lower, if_full_rank)
            if trial.bound.norm < TINY and not (e.ritz.converged or e.final):
                return None  # So far f underflows at every Ritz value, and any lower end would seem to do.
            best = trial if best is None or trial.bound.floor < _LOWER_FLOOR * best.bound.floor else best
            if trial.bound.floor < trial.goal / 2:
                break
    return best


def _closer_lower_end(e: Evidence) -> ConditionalBound | None:
    """Return the bound under the least lower end that passes, among those that inertia counts skipped.

    No Ritz value suggests such an end if the start vector misses the smallest singular values.
    """
    lower, ceiling = e.spectrum.lower, e.spectrum.ceiling
    if not (e.may_ask and lower and e.spectrum.status == LowerEnd.CERTIFIED and ceiling < math.inf):
        return None
    while (lower := 2 * lower) < ceiling:
        if (trial := e.bound(lower)).passes:
            return trial
    return None


def _past_transit(e: Evidence, trial: ConditionalBound | None) -> ConditionalBound | None:
    """Return the trial, or a better one that assigns the least Ritz value to the null space.

    Rounding keeps feeding the null space. A Ritz value that seems to run there, and alone puts the goal out
    of reach, is taken to have arrived. If it is a singular value after all, the lower end will fail.
    """
    if trial is None or trial.bound.floor < trial.goal or not e.ritz.isolated or e.ritz.converged:
        return trial
    other = _trial(e, 1)
    return (
        other
        if other and other.bound.floor < trial.bound.floor and other.bound.main < other.bound.norm
        else trial
    )


def _steps_would_help(e: Evidence, predicted: ConditionalBound, on_known_lower_end: bool) -> bool:
    bound, goal, _ = predicted
    at_floor = bound.main <= (MINOR if bound.floor > goal else _NEGLIGIBLE) * bound.floor
    stuck = e.stalled and bound.main <= _STALLED_NEAR * bound.floor < math.inf
    # A Ritz value on its way to the null space raises the floor until it arrives, or leaves f undefined.
    suspect = not on_known_lower_end and (e.ritz.isolated or bound.floor == math.inf)
    in_transit = (suspect or e.lower_end_in_doubt) and not e.ritz.converged
    return (in_transit and e.lower_end_in_doubt) or (not stuck and (in_transit or not at_floor))


def _failure(e: Evidence, predicted: ConditionalBound) -> Outcome:
    """Return the reason why a run that stops here has missed the tolerance."""
    bound, goal, _ = predicted
    above_floor = bound.main > bound.floor or bound.floor < goal or bound.total >= bound.norm
    if e.final and not e.exhausted and above_floor:
        return Outcome.STEP_LIMIT
    inherent = (bound.floor - bound.defects) / e.projection.drift
    if e.spectrum.axis.factored:
        hopeless = not e.projection.squared and inherent > goal
    else:
        hopeless = inherent > (1 if e.projection.close else CLOSE_GAIN) * goal
    return Outcome.UNATTAINABLE if hopeless else Outcome.FLOOR_REACHED


def _refuse_undefined(e: Evidence, point: float | None) -> None:
    """Raise an error if f is undefined at the Ritz value ``point``, and that lies within the spectrum.

    Only the least Ritz value can lie outside the positive singular values, so it counts only once it has
    converged or the run is over.
    """
    target, least = e.target, min(e.ritz.sigma, default=math.inf)
    if point is None or point < least or (point == least and not (e.ritz.converged or e.exhausted)):
        return
    raise undefined(
        target.name, target.axis.value(point), target.as_written(np.array([point]))[0], target.axis.noun
    )


def improvement(decision: Decision, best: Bound | None) -> Bound | None:
    """Return the proven bound of the iterate that replaces the ``best`` so far, or None if that one stays."""
    proven, likely = decision.proven.bound, decision.predicted.bound
    # A bound above ‖y‖ says nothing of which iterate is better; the later one usually is.
    if decision.outcome != Outcome.ACCEPT and best is not None and best.total < min(proven.total, best.norm):
        return None
    if proven.total < proven.norm or likely.total >= proven.total or proven.rule is not None:
        return proven
    # Keep the likelier iterate, with a bound by the triangle inequality.
    return replace(likely, main=proven.main + proven.norm + likely.norm, floor=proven.floor)
