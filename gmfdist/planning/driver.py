"""The loop that every method runs: step, and now and then have a referee look."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gmfdist.krylov.recurrence import Recurrence
from gmfdist.planning.watch import Pace

Progress = Callable[[int, float], None]
"""Called with the step and the current relative bound."""


class Review(NamedTuple):
    """What a referee saw of a start vector that needs more steps."""

    pace: Pace
    bound: float
    sigma: np.ndarray
    """The Ritz values that are not noise."""
    least: float
    """A guess at σmin; 0 if there is none."""
    squared: bool


class Referee(Protocol):
    tol: float

    def unmet(self) -> list[int]:
        """The start vectors that still need a recurrence."""

    def stagnated(self) -> bool:
        """Whether rounding, and not the step limit, kept all of them from the tolerance."""

    def hopeless(self) -> bool:
        """Whether no other recurrence could do better."""

    def begin(self, columns: list[int]) -> None: ...

    def review(self, recurrence: Recurrence, j: int, final: bool) -> Review | None: ...

    def end(self, recurrence: Recurrence) -> None: ...

    def drop(self) -> None:
        """Before ``end``: forget the unfinished iterates of this recurrence."""


class Course(Protocol):
    """A source of poles, which may learn from the run."""

    @property
    def held(self) -> int:
        """How many solvers it is likely to keep."""

    def next_pole(self, recurrence: Recurrence) -> complex: ...

    def holds(self, recurrence: Recurrence, review: Review) -> bool:
        """False to abandon this recurrence for the next attempt."""

    def stride(self, step: int) -> int:
        """The most steps to take before the next review."""


@dataclass(frozen=True)
class Attempt:
    build: Callable[[np.ndarray], Recurrence]
    course: Course
    limit: int
    accuracy: Callable[[float], float] = lambda bound: 0.0
    """The accuracy to ask of shifted solves, given the current bound."""
    width: int | None = None
    """The most start vectors to take."""


def drive(attempt: Attempt, start: np.ndarray, referee: Referee, progress: Progress | None) -> None:
    """Run one recurrence on the start vectors that the referee is not content with. Collective."""
    columns = referee.unmet()[: attempt.width]
    referee.begin(columns)
    recurrence = attempt.build(start if len(columns) == len(start) else start[columns])
    try:
        waiting, bound, expected, gain = list(range(len(columns))), 1.0, 1.0, 0.0
        due = 1 + attempt.course.stride(1)
        while True:
            k = recurrence.size
            final = recurrence.exhausted | (k >= attempt.limit)
            leader = None
            # Vectors converge alike, so while one needs more steps the others are not looked at.
            for j in list(waiting):
                if final[j] or recurrence.broke_down[j] or (k >= due and leader is None):
                    review = referee.review(recurrence, j, bool(final[j]))
                    recurrence.broke_down[j] = False
                    if review is None or final[j]:
                        waiting.remove(j)
                    else:
                        leader = leader or review
            if not waiting:
                break
            if leader is not None:
                if not attempt.course.holds(recurrence, leader):
                    if recurrence.name == "two-pass":
                        referee.drop()  # the next attempt will do better than a second pass could
                    break
                bound, expected, gain = leader.bound, leader.bound, leader.pace.gain
                due = leader.pace.next_check(k, attempt.course.stride(k))
            if progress is not None:
                progress(k, bound)
            recurrence.step(attempt.course.next_pole(recurrence), attempt.accuracy(expected))
            expected *= math.exp(-0.7 * gain)
        referee.end(recurrence)
    finally:
        recurrence.close()
