"""The best iterate so far for one function and one vector."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gmfdist.krylov.error_bound import Bound
from gmfdist.krylov.target import Target
from gmfdist.result import Check, LowerEnd, Reason
from gmfdist.stopping.criterion import Outcome


def relative(error: float, norm: float) -> float:
    """Bounds the error relative to the exact answer, whose norm is at least ``norm − error``."""
    return 0.0 if error == 0 else error / (norm - error) if error < norm else math.inf


@dataclass(eq=False)
class Answer:
    """For a b of norm 1."""

    target: Target
    column: int
    atol: float
    outcome: Outcome = Outcome.GO_ON  # of the latest run
    invariant: bool = False  # whether the space had run out by then
    bound: Bound | None = None
    vector: np.ndarray | None = None  # y, in multiples of `bound.unit` and without the offset
    lower_end: LowerEnd = LowerEnd.NOT_NEEDED
    lower: float = 0.0
    least: float = 0.0  # the least Ritz value above the noise
    steps: int = 0
    poles: tuple[complex, ...] = ()
    history: tuple[Check, ...] = ()
    recurrence: str = ""
    untruncated: bool = False  # whether singular values below the rank tolerance may have a real part in y
    out_of_reach: float = 0.0  # the least relative error that rounding leaves, if a run was cut short for it
    steps_needed: float = 0.0  # about how many, if it was cut short for lack of those

    @property
    def met(self) -> bool:
        return self.outcome == Outcome.ACCEPT

    @property
    def reason(self) -> Reason:
        if self.met:
            return Reason.INVARIANT if self.invariant else Reason.TOLERANCE
        stagnated = self.outcome in (Outcome.FLOOR_REACHED, Outcome.UNATTAINABLE)
        return Reason.STAGNATED if stagnated else Reason.MAX_STEPS

    @property
    def error(self) -> float:
        """Without a bound, the answer is met only if A b is exactly 0."""
        return self.bound.total if self.bound is not None else 0.0 if self.met else math.inf
