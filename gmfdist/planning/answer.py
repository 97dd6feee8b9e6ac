"""The best iterate so far for one function and one vector."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from gmfdist.krylov.error_bound import Bound
from gmfdist.krylov.target import Target
from gmfdist.planning.watch import Pace
from gmfdist.result import Check, LowerEnd, Reason


def relative(error: float, norm: float) -> float:
    """Bounds the error relative to the exact answer, whose norm is at least ``norm − error``."""
    return 0.0 if error == 0 else error / (norm - error) if error < norm else math.inf


@dataclass
class Answer:
    """For a b of norm 1."""

    target: Target
    column: int
    atol: float
    bound: Bound | None = None
    vector: np.ndarray | None = None
    """y, in multiples of ``bound.unit`` and without the offset."""
    reason: Reason = Reason.MAX_STEPS
    lower_end: LowerEnd = LowerEnd.NOT_NEEDED
    lower: float = 0.0
    least: float = 0.0
    """The least Ritz value above the noise."""
    steps: int = 0
    poles: tuple[complex, ...] = ()
    history: list[Check] = field(default_factory=list)
    recurrence: str = ""
    # These belong to the recurrence that is running.
    coefficients: np.ndarray | None = None
    closed: bool = False
    hopeless: bool = False
    """Whether rounding in A alone, which no recurrence escapes, is above the tolerance."""
    trace: list[Check] = field(default_factory=list)
    pace: Pace = field(default_factory=Pace)

    @property
    def met(self) -> bool:
        return self.reason in (Reason.TOLERANCE, Reason.INVARIANT)

    @property
    def error(self) -> float:
        """Without a bound, the answer is met only if A b is exactly 0."""
        return self.bound.total if self.bound is not None else 0.0 if self.met else math.inf

    @property
    def informative(self) -> bool:
        """Whether the bound vouches for at least one digit."""
        return self.bound is not None and self.bound.total < 0.1 * self.bound.norm
