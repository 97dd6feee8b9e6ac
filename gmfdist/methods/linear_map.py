"""A fixed linear map that stands for the targets, with an error that was bounded once for all vectors.

A method that has built one leaves it in the task's ``history``. Later vectors try that map before any other
method, and get a run of their own only if its bound is too coarse for them. Everything here is collective.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer, Stagnation
from gmfdist.error.bound import Bound
from gmfdist.error.criterion import Outcome, goals
from gmfdist.krylov.target import Target
from gmfdist.methods.vector_task import VectorTask
from gmfdist.planning.plan import Event
from gmfdist.planning.scheduler import Forecast, Method
from gmfdist.planning.state import OperatorState
from gmfdist.result import LowerEnd
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.region import Region
from gmfdist.spectrum.ritz import RitzMeasure

_NO_WEIGHTS = np.empty(0)
_FOR_OTHERS = 0.1
"""A map that is to serve other vectors is planned for this share of the ‖y‖ so far. This only tunes speed."""


class Products(NamedTuple):
    """One target on a block of unit vectors. Each size is one number, or an array with one for each vector.

    y and its errors are in multiples of ``unit``.
    """

    y: Block
    """The results, without the target's offset."""
    unit: float
    main: Any
    """The error that a finer approximation would remove."""
    floor: Any
    """The error that rounding leaves."""
    relative: float = 0.0
    """An error relative to the exact answer. Its square adds to that of ``main``."""
    hopeless: Any = 0.0
    """An error that no other method could get below."""
    undecided: Any = 0.0
    null_part: Any = 0.0
    measure: Callable[[int], RitzMeasure] | None = None
    """Gives the parts of a vector along the eigenvectors, if those are known."""
    steps: int = 0
    """The steps that this target took, if they are not those of the map."""


class LinearMap(ABC):
    """A map from b to y for each of some targets. Its attributes say how its results are reported."""

    steps = 0
    poles: tuple[complex, ...] = (math.inf,)
    recurrence = "short"
    invariant = False
    lower: float | None = None
    """The lower end that the bound rests on, if any."""
    least = 0.0
    """The least σ that was seen."""

    def __init__(self, state: OperatorState, targets: Sequence[Target], reason: Event) -> None:
        self.state, self.targets, self.reason = state, targets, reason
        self.transposed = targets[0].order > targets[0].power
        """Whether the function of M acts on Tᴴ b, and not on b."""
        self._rounding = state.spectrum.rounding
        """The backward error that was known when the map was built, and that its bounds are for."""

    def start_vectors(self, b: Block) -> Block:
        """Return the vectors that the function of M acts on."""
        return np.ascontiguousarray(self.state.T.adjoint(b)) if self.transposed else b

    @abstractmethod
    def times(self, b: Block) -> list[Products]:
        """Return the products of each target. In the transposed form, b is the user's and not Tᴴ b."""

    def prepare(self) -> None:  # noqa: B027  (most need nothing)
        """Set up what the products need, if it has been freed or was never there."""

    @property
    def holds(self) -> bool:
        """Whether the lower end that the bound rests on is still believed. This is not collective."""
        return self.lower is None or self.lower <= (self.state.spectrum.lower or 0)

    def improve(self, task: VectorTask) -> None:
        """Give the map's result to each answer of the task that is not met and has no better one."""
        state, given = self.state, task.start if task.b is None else task.b
        columns = sorted({answer.column for answer in task.answers if not answer.met})
        b = given if len(columns) == len(given) else given[columns]
        rows = {j: i for i, j in enumerate(columns)}
        self.prepare()
        with state.action("steps", self.reason):
            found = self.times(b)
        state.measure_noise()
        for target, products in zip(task.targets, found, strict=True):
            answers = [answer for answer in task.answers if answer.target is target and not answer.met]
            self._deliver(task, answers, [rows[answer.column] for answer in answers], products, b)

    def errors(self, target: Target, found: Products, norms: np.ndarray) -> tuple[Any, Any]:
        """Return the absolute ``main`` and ``floor``, given the norm of each y. This is not collective."""
        # A matrix-free A may have shown more noise since the map was built.
        noisier = self.state.spectrum.rounding / self._rounding
        floor = noisier * (found.unit * found.floor + self._rounding * abs(target.offset))
        main = np.hypot(found.unit * found.main, found.relative * (norms + floor)) / (1 - found.relative)
        return main, floor

    @np.errstate(all="ignore")
    def _deliver(
        self, task: VectorTask, answers: list[Answer], rows: list[int], found: Products, b: Block
    ) -> None:
        if not answers:
            return
        target, unit = answers[0].target, found.unit
        space = self.state.T.row_space if target.power else self.state.M.space
        scale = unit + abs(target.offset)
        y = unit / scale * found.y + target.offset / scale * b if target.offset else found.y
        norms = scale * space.norms(y)
        main, floor = self.errors(target, found, norms)
        columns = norms, main, floor, unit * found.hopeless, unit * found.undecided, found.null_part
        sizes = np.empty((len(columns), len(b)))
        for into, size in zip(sizes, columns, strict=True):
            into[:] = size
        table = sizes.T[rows]
        allowed = goals(table[:, 0], task.tol, np.array([answer.atol for answer in answers]))
        for answer, row, goal, own in zip(answers, rows, allowed.tolist(), table.tolist(), strict=True):
            norm, own_main, own_floor, hopeless, undecided, null_part = own
            if not own_main + own_floor < (math.inf if own_main + own_floor <= goal else answer.error):
                continue
            answer.vector, answer.outcome = found.y[row], _outcome(own_main, own_floor, hopeless, goal)
            answer.bound = Bound(
                own_main,
                own_floor,
                0,
                norm,
                _NO_WEIGHTS,
                unit,
                undecided=undecided,
                null_part=null_part,
                measured=True,
            )
            if found.measure and not answer.met:
                answer.stagnation = Stagnation(target, found.measure(row), own_floor)
            self.describe(answer, found.steps or self.steps)

    def describe(self, answer: Answer, steps: int) -> None:
        """Record in an answer that it comes from this map. This is not collective."""
        spectrum, lower = self.state.spectrum, self.lower if answer.target.truncated else None
        answer.steps, answer.history, answer.poles, answer.least = steps, (), self.poles, self.least
        answer.recurrence, answer.invariant = self.recurrence, self.invariant
        answer.lower = lower or spectrum.threshold * answer.target.truncated
        answer.lower_end = LowerEnd.NOT_NEEDED if lower is None else spectrum.status


def _outcome(main: float, floor: float, hopeless: float, goal: float) -> Outcome:
    if main + floor <= goal:
        return Outcome.ACCEPT
    if hopeless > goal:
        return Outcome.UNATTAINABLE
    return Outcome.FLOOR_REACHED if floor > main else Outcome.STEP_LIMIT


def known_region(spectrum: Spectrum, target: Target) -> Region:
    """Return where the values may lie. This is not collective.

    A lower end is used only if f needs it, and never one that the user has given, since no run would test it.
    """
    usable = target.truncated and spectrum.status != LowerEnd.GIVEN
    return spectrum.region(spectrum.lower if usable else None, target)


def relied_on(spectrum: Spectrum, low: float) -> float | None:
    """Return the lower end if a map for the σ from ``low`` up rests on it. This is not collective."""
    return spectrum.lower if low > spectrum.span()[0] else None


def planned_norms(task: VectorTask, target: Target) -> tuple[float, float]:
    """Return the ‖y‖ to plan a map for, and a larger one that would do for this task's vectors alone.

    An absolute tolerance counts as a norm for which the relative one allows as much. This is not collective.
    """
    unmet = task.unmet()
    own = [answer for answer in task.answers if answer.target is target and answer.column in unmet]
    expected, floor = min(map(task.expected_norm, own)), min(answer.atol for answer in own) / task.aim
    if not task.tol or task.state.vectors <= len(task.start):
        return (max(expected * bool(task.tol), floor),) * 2
    # For many an f, no b can give a y below the least |f|.
    least = float(np.abs(target.sample.values + target.offset).min()) if task.b is None else 0.0
    return max(_FOR_OTHERS * expected, min(least, expected), floor), max(expected, floor)


class KeptMap(Method):
    """The map that was built for earlier vectors."""

    name = "products with a fixed approximation"

    def __init__(self, task: VectorTask) -> None:
        self.task, self._map = task, task.history.map

    def forecast(self) -> Forecast | None:
        return Forecast(0.0) if self._map and self._map.holds else None

    def advance(self, rival: Forecast | None) -> None:
        kept, self._map = self._map, None
        assert kept is not None
        self.task.history.served += len(self.task.start)
        kept.improve(self.task)
