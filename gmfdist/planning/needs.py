"""What can stand on the loop's agenda. A need only records; it neither chooses nor acts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum, auto
from typing import Any, Literal, NamedTuple

import numpy as np

from gmfdist.error.answer import Answer
from gmfdist.error.convergence import Convergence
from gmfdist.error.criterion import Decision, Outcome
from gmfdist.krylov.conjugate_gradients import ConjugateGradients
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import Recurrence
from gmfdist.krylov.target import Start, Target, Traits
from gmfdist.operators.precise import PreciseProducts
from gmfdist.poles.sequences import Polynomial
from gmfdist.result import Check, Reason
from gmfdist.solvers.damped import DampedIterate, DampedSystem
from gmfdist.solvers.shifts import ShiftedSystems
from gmfdist.spectrum.counts import Descent
from gmfdist.spectrum.probe import Probe
from gmfdist.spectrum.ritz import RitzValues

USUAL_TOL, _USUAL_KAPPA = 1e-10, 100.0  # to plan for, if only atol is given, or if no step has shown κ
Scheme = Literal[
    "lanczos", "golub-kahan", "diagonal", "full basis", "one-sided", "two-sided", "short", "two-pass"
]


class Stage(IntEnum):
    """The methods that a task may go through, in this order."""

    NONE = auto()
    FIRST_VECTOR = auto()
    LANCZOS = auto()
    GOLUB_KAHAN = auto()
    DIAGONAL = auto()
    RATIONAL = auto()
    RATIONAL_TWO_SIDED = auto()
    POLES_SPREAD = auto()  # after one far below the spectrum, which magnifies rounding in the null space
    LANCZOS_AFTER_ALL = auto()
    FULL_BASIS = auto()


@dataclass(eq=False)
class Need:
    taken: set[Callable[..., Any]] = field(default_factory=set, init=False)  # the actions for it so far

    @property
    def of_probe(self) -> bool:
        task = self.task if isinstance(self, Run) else self
        return isinstance(task, Task) and task.probe is not None


@dataclass(eq=False)
class UpperEndNeed(Need):
    ratio: float  # of the ends of σmax's enclosure
    by_counts: bool = False  # whether that is worth factorizations


@dataclass(eq=False)
class LowerEndNeed(Need):
    wanted: float  # the lower end with which the stopping test would pass
    why: str = "The bound needed a lower end"
    in_vain: bool = False  # whether that would only improve a bound that misses the tolerance
    least_vector: np.ndarray | None = None  # the Ritz vector, if it may lead to a positive vector
    descent: Descent | None = None
    probing: Task | None = None
    shifts: ShiftedSystems | None = None  # for the null space, if the run's own will not do
    met: bool = False  # once that is reached, or no other way could do better


@dataclass(eq=False)
class NamedPolesNeed(Need):
    """What the user's poles depend on: the ends of the spectrum, roughly, and a solver."""

    tol: float
    probing: Task | None = None


@dataclass(eq=False)
class Task(Need):
    """Unit vectors, to run one method after another on: for some answers, or else as a probe."""

    start: np.ndarray
    tol: float
    traits: Traits = field(default_factory=Traits)
    answers: list[Answer] = field(default_factory=list)  # their columns are rows of `start`
    starts: Sequence[Start] = ()
    b: np.ndarray | None = None  # in the transposed form, to restart from
    probe: Probe | None = None
    restarted: bool = False  # from other start vectors, with which a filter is no longer its linear system
    turned: bool = False  # whether the runs are on Tᴴ
    stage: Stage = Stage.NONE  # the latest
    switched: bool = False  # whether polynomial steps were left as too slow
    kappa: float = _USUAL_KAPPA  # as those steps showed it
    forecast: float = 0.0  # how many of them would do
    systems: set[Target] = field(default_factory=set)  # those that were solved as linear systems
    restarts: set[tuple[Callable[..., Any], Target]] = field(default_factory=set)  # tried so far
    restart: tuple[Task, list[Answer]] | None = None  # under way, and the answers that it may replace

    @property
    def aim(self) -> float:
        return self.tol or USUAL_TOL

    @property
    def forms_vectors(self) -> bool:
        return not (self.probe or self.traits.quadratic)

    @property
    def unmet(self) -> list[int]:
        """The start vectors that a further method could help."""
        if self.probe:
            return [] if self.probe.done else [0]
        missed = [answer for answer in self.answers if not answer.met]
        attainable = any(answer.outcome != Outcome.UNATTAINABLE for answer in missed)
        return sorted({answer.column for answer in missed if attainable})

    @property
    def stagnated(self) -> bool:
        """Whether rounding, and not the step limit, stopped all of them."""
        return not self.probe and all(a.met or a.reason == Reason.STAGNATED for a in self.answers)


@dataclass(eq=False)
class SystemNeed(Need):
    """The answers of a task for one Tikhonov filter, which is a linear system."""

    answers: list[Answer]
    system: DampedSystem
    tol: float
    atols: np.ndarray
    steps: int = 0  # of conjugate gradients, and solves
    history: tuple[Check, ...] = ()
    gradients: ConjugateGradients | None = None  # at work on the next correction
    enough: np.ndarray = field(default_factory=lambda: np.zeros(1))  # their residuals, when it is ready
    distances: list[float] = field(default_factory=list)  # to the goal at their reviews, as logarithms
    remaining: float = math.inf  # the steps that they seem to need
    precise: PreciseProducts | None = None
    estimate: DampedIterate | None = None  # after the last correction
    outcomes: list[Outcome] = field(default_factory=list)  # once no vector needs another
    solved: bool = False  # with a solver for the pole
    refused: bool = False  # whether setting that up failed

    @property
    def pole(self) -> float:
        return -(self.system.lam**2)


class Method(NamedTuple):
    stage: Stage
    scheme: Scheme
    reason: str
    poles: Polynomial | None  # None for those that the user named
    stored: int = 0  # steps of a short polynomial recurrence
    most_steps: float = math.inf  # if fewer than the options and the memory allow
    room: float = math.inf  # vectors of Lanczos, from which they are compressed


class Review(NamedTuple):
    """What a check saw of a start vector that needs more steps."""

    convergence: Convergence
    bound: float
    sigma: np.ndarray  # the Ritz values that are not noise
    least: float  # a guess of σmin; 0 if there is none


@dataclass(eq=False)
class Iterate:
    """An answer, while a run works on it."""

    answer: Answer  # a copy of the task's
    coefficients: np.ndarray | None = None  # of the best iterate, if this run has found a better one
    convergence: Convergence = field(default_factory=Convergence)
    history: tuple[Check, ...] = ()


@dataclass(eq=False)
class Run(Need):
    """One method at work on some start vectors of a task."""

    task: Task
    method: Method
    recurrence: Recurrence
    poles: Polynomial
    limit: int
    iterates: list[list[Iterate]]  # for each of its start vectors, which it numbers from 0
    ritz: list[RitzValues] = field(default_factory=list)
    waiting: list[int] = field(default_factory=list)  # the vectors that need more steps
    due: int = 1  # the step of the next check
    review: Review | None = None  # until a choice has been made on it
    pole: complex | None = None  # of the next step, once drawn
    added: list[complex] = field(default_factory=list)  # the poles that this run found missing
    convergence: Convergence = field(default_factory=Convergence)  # of a probe
    bound: float = 1.0  # at the last check

    def final(self, j: int) -> bool:
        return self.recurrence.size >= self.limit or bool(self.recurrence.exhausted[j])

    def upcoming(self, workers: int) -> list[complex]:
        """The next pole, and those that follow it soon enough for other workers to work on them.

        The largest come first: they are the least like it, and keep best until their turn.
        """
        assert self.pole is not None
        soon = self.poles.coming(self.recurrence, 2 * (workers - 1))
        return list(dict.fromkeys([self.pole, *sorted(soon, key=abs, reverse=True)]))

    @property
    def unchecked(self) -> int | None:
        """A vector to check. Vectors converge alike, so while one needs more steps the others can wait."""
        due = self.recurrence.size >= self.due and self.review is None
        return next((j for j in self.waiting if due or self.final(j) or self.recurrence.broke_down[j]), None)


@dataclass(eq=False)
class StoppingCheck(Need):
    """Of start vector j of a run, at its current step."""

    run: Run
    j: int
    projection: Projection
    iterates: list[Iterate]
    measured: list[Projection]  # the same, with its defects accounted for in some ways; none at first
    decisions: list[Decision] = field(default_factory=list)  # one an iterate, unless they are out of date
    weighed: list[float] = field(default_factory=list)  # the poles in whose norms the defects were taken
    asked: list[Iterate] = field(default_factory=list)  # for a lower end
