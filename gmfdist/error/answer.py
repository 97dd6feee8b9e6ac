"""The best iterate so far for one function and one vector."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmfdist.error.bound import Bound
from gmfdist.error.criterion import Outcome
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.records import Record, attributes, set_attributes
from gmfdist.result import Check, LowerEnd, Reason
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.ritz import RitzMeasure

_HIDDEN = 100
"""Below the rank tolerance, a logarithm changes by less than this many times its jump there.

A negative power changes by more.
"""
_SAVED = (
    *(
        "outcome",
        "invariant",
        "bound",
        "lower_end",
        "lower",
        "least",
        "steps",
        "poles",
        "history",
        "recurrence",
    ),
    *("out_of_reach", "steps_needed"),
)


def relative(error: float, norm: float) -> float:
    """Return a bound on the error relative to the exact answer, whose norm is at least ``norm − error``."""
    return 0.0 if error == 0 else error / (norm - error) if error < norm else math.inf


class Stagnation(NamedTuple):
    """What a run saw when rounding stopped it. The best iterate may be an earlier one."""

    target: Target
    """What the run computed. A run from a damped start vector has a target of its own."""
    ritz: RitzMeasure
    """The Ritz values, with the parts of the start vector along them at its true length."""
    floor: float


@dataclass(eq=False)
class Answer:
    """The best iterate and its bound, for a b of norm 1."""

    target: Target
    column: int
    atol: float
    outcome: Outcome = Outcome.GO_ON  # how the latest run ended
    invariant: bool = False  # whether the Krylov space had run out when the latest run ended
    bound: Bound | None = None
    vector: np.ndarray | None = None  # y, in multiples of `bound.unit` and without the offset
    lower_end: LowerEnd = LowerEnd.NOT_NEEDED
    lower: float = 0.0  # the lower end that the bound rests on
    least: float = 0.0  # the least Ritz value above the noise
    steps: int = 0
    poles: tuple[complex, ...] = ()
    history: tuple[Check, ...] = ()
    recurrence: str = ""
    exact_zeros: bool = False  # whether singular values that f would count are assumed to be exactly 0
    left_out: float = 0.0  # a bound on the part of b where f is infinite, if there may be one
    out_of_reach: float = 0.0  # the least relative error that rounding leaves, if a run was cut short for it
    steps_needed: float = 0.0  # about how many steps a run needed, if it was cut short for lack of them
    stagnation: Stagnation | None = None  # the end of the latest run that rounding stopped
    on_a_jump: str = ""  # a message, if a value too near a jump of f keeps the answer from its tolerance

    @property
    def met(self) -> bool:
        """Whether the answer meets its tolerance."""
        return self.outcome == Outcome.ACCEPT

    @property
    def reason(self) -> Reason:
        """The reason to report for the ``outcome``."""
        if self.met:
            return Reason.INVARIANT if self.invariant else Reason.TOLERANCE
        stagnated = self.outcome in (Outcome.FLOOR_REACHED, Outcome.UNATTAINABLE)
        return Reason.STAGNATED if stagnated else Reason.MAX_STEPS

    def deliver(
        self, y: np.ndarray, norm: float, main: float, floor: float, outcome: Outcome, unit: float = 1.0
    ) -> None:
        """Record a result that a method has found without a Krylov run, with a proven bound on its error.

        The result is ``unit`` · y, without the target's offset, and has this ``norm``. Its error is at most
        ``main``, which more work would remove, plus ``floor``, which rounding leaves.
        """
        self.vector, self.outcome = y, outcome
        self.bound = Bound(main, floor, 0, norm, np.empty(0), unit)

    def saved(self) -> Record:
        """Return what the runs have found, without the vector, for a checkpoint."""
        return attributes(self, _SAVED) | {"bound": self.bound and self.bound.summary()}

    def restore(self, saved: Record) -> None:
        """Undo ``saved``."""
        set_attributes(self, _SAVED, saved)

    def withdraw_bound(self) -> None:
        """Keep y, but claim nothing of its error."""
        if self.bound is not None:
            self.outcome, self.bound = Outcome.STEP_LIMIT, replace(self.bound, floor=math.inf)

    def saw_zeros(self, spectrum: Spectrum) -> bool:
        """Return whether any look at the spectrum has met values within the rank tolerance."""
        return bool(spectrum.deficient or (self.bound and self.bound.null_part))

    def may_hide_zeros(self, spectrum: Spectrum) -> bool:
        """Return whether A may have values within the rank tolerance that matter, though none was met.

        The bound covers f only down to the least σ that is sampled, and f may grow far beyond that below it.
        """
        unsought = spectrum.deficient is None and not (spectrum.lower or spectrum.definite)
        return unsought and self.target.change_up_to(spectrum.span()[0]) > _HIDDEN * self.target.jump

    def formed(self, b: np.ndarray, size: int) -> np.ndarray:
        """Return this rank's ``size`` entries of y, for its part of the unit vector b."""
        target, unit, y = self.target, 1.0 if self.bound is None else self.bound.unit, self.vector
        if y is None:
            y = target.at_null * b if target.at_null else np.zeros(size, b.dtype)
        return unit * y + target.offset * b if target.offset else unit * y

    @property
    def error(self) -> float:
        """The absolute error bound. An answer without a ``bound`` is met only if A b is exactly 0."""
        if self.bound is not None:
            return self.bound.total
        return ROUNDING * abs(self.target.at_null + self.target.offset) if self.met else math.inf
