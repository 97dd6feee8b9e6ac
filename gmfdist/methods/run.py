"""One recurrence at work on some start vectors: its steps, its poles, and when it is checked."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gmfdist.error.convergence import Convergence
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import Recurrence
from gmfdist.parallel.records import Record, attributes, set_attributes
from gmfdist.planning.plan import Event, event
from gmfdist.planning.state import OperatorState
from gmfdist.poles.sequences import Polynomial
from gmfdist.spectrum.ritz import RitzMeasure, RitzValues


class Review(NamedTuple):
    """What a check saw of a start vector that needs more steps. Forecasts are made from it."""

    convergence: Convergence
    bound: float
    """The relative error bound."""
    sigma: np.ndarray
    """The Ritz values that are not noise."""
    least: float
    """A guess of σmin, or 0 if there is none."""
    worst_at: float = 0.0
    """The σ that the error bound comes from."""


@dataclass(eq=False)
class Subspace:
    """A recurrence, and what its checks have seen. Its start vectors are numbered from 0."""

    state: OperatorState
    recurrence: Recurrence
    limit: int
    """The most steps."""
    ritz: dict[int, RitzValues] = field(default_factory=dict)
    measure: RitzMeasure | None = None
    """What the latest check has seen."""

    def final(self, j: int) -> bool:
        """Return whether start vector j can take no more steps."""
        return self.recurrence.size >= self.limit or bool(self.recurrence.exhausted[j])

    def project(self, j: int) -> Projection:
        """Solve the projected problem of start vector j, and record its Ritz values. Collective."""
        state, projection = self.state, self.recurrence.project(j)
        state.measure_noise()
        state.spectrum.check_sign(float(projection.theta[0]))
        before = self.ritz.get(j, RitzValues())
        self.ritz[j] = before.after(projection, state.spectrum, bool(self.recurrence.exhausted[j]))
        self.measure = RitzMeasure(state.M.order, projection.theta, projection.beta, projection.coupling)
        return projection


class Monitor(ABC):
    """Judges the iterates of one run on behalf of its task. Every method is collective."""

    forms_vectors = False
    """Whether ``finish`` forms vectors, which takes a second pass if the basis was not stored."""

    @abstractmethod
    def check(self, j: int) -> Review | None:
        """Check start vector j at the present step. Return None if it needs no more steps."""

    def compress(self) -> None:
        """Compress the basis to what may still be needed."""
        raise NotImplementedError

    def finish(self, cheaply: bool) -> bool:
        """Hand the best iterates to the task, and return whether rounding stopped all that fell short.

        If the run is to end ``cheaply``, no second pass is made for an iterate that fell short.
        """
        return False

    def expect(self, steps: float) -> None:  # noqa: B027  (only answers report this)
        """Record that the run is cut short, because it would need so many steps."""

    def saved(self) -> Record:
        """Return what the checks so far have found, for a checkpoint."""
        return {}

    def restore(self, saved: Record) -> None:  # noqa: B027  (the next check finds most things again)
        """Undo ``saved``."""


class Run:
    """Every method is collective."""

    _SAVED = "columns", "waiting", "due", "added", "_bound"

    def __init__(
        self,
        subspace: Subspace,
        columns: Sequence[int],
        monitor: Monitor,
        poles: Polynomial,
        reason: Event,
        accuracy: Callable[[float], float] = lambda bound: 0.0,
    ) -> None:
        """``accuracy`` gives that of the shifted solves, from the relative error bound at the last check."""
        self.subspace, self.monitor, self.poles, self.reason = subspace, monitor, poles, reason
        self.state, self.recurrence, self._accuracy = subspace.state, subspace.recurrence, accuracy
        self.columns = list(columns)
        """The task's start vectors that the recurrence runs on."""
        self.waiting = list(range(len(self.recurrence.sizes)))
        """The start vectors that need more steps."""
        self.due = 1 + poles.gap(1)
        """The step of the next check."""
        self.review: Review | None = None
        self.added: list[complex] = []
        """The poles that were added during this run."""
        self._pole: complex | None = None
        self._bound, self._began = 1.0, self.state.context.budget.elapsed()

    def saved(self) -> Record | None:
        """Return the state of the run for a checkpoint, or None if its recurrence is not worth saving."""
        if (recurrence := self.recurrence.saved()) is None:
            return None
        return attributes(self, self._SAVED) | {
            "recurrence": recurrence,
            "limit": self.subspace.limit,
            "monitor": self.monitor.saved(),
            "review": self.review and self.review._asdict(),
            "poles": self.poles.saved(),
            "next_pole": self._pole,
        }

    def restore(self, saved: Record, with_poles: bool) -> None:
        """Go on from ``saved``, from which the recurrence was built. The sequence of poles may begin anew."""
        set_attributes(self, self._SAVED, saved)
        self.monitor.restore(saved["monitor"])
        self.review = saved["review"] and Review(**saved["review"])
        if with_poles:
            self.poles.restore(saved["poles"])
            self._pole = saved["next_pole"]

    def advance(self) -> None:
        """Go on until a check gives a new ``review``, or no start vector is ``waiting``."""
        if review := self.review:
            size = self.recurrence.size
            self.due = review.convergence.next_check(size, self.poles.gap(size))
            self._bound, self.review = review.bound, None
        while True:
            if (j := self._unchecked()) is not None:
                self._check(j)
            elif self.review or not self.waiting:
                return
            elif self.recurrence.crowded:
                with self.state.action("steps", event("compressed")):
                    self.monitor.compress()
            elif self._pole is not None and self.state.lacks(self._pole):
                self._set_up_poles()
            else:
                with self.state.action("steps", self.reason):
                    self._take_steps()

    def check_for_the_last_time(self) -> None:
        """Make the present step the last, and check every start vector that is still waiting."""
        self.subspace.limit, self.review = self.recurrence.size, None
        while self.waiting:
            self._check(self.waiting[0])

    def _unchecked(self) -> int | None:
        """Return a vector to check. Vectors converge alike, so while one needs more steps the others wait."""
        due, recurrence = self.recurrence.size >= self.due and self.review is None, self.recurrence
        return next(
            (j for j in self.waiting if due or self.subspace.final(j) or recurrence.broke_down[j]), None
        )

    def _check(self, j: int) -> None:
        review = self.monitor.check(j)
        self.recurrence.broke_down[j] = False
        if review is None or self.subspace.final(j):
            self.waiting.remove(j)
        else:
            self.review = self.review or review

    def _upcoming(self, workers: int) -> list[complex]:
        """Return the next pole, and those that follow it soon enough for other workers to take them.

        The largest come first: they are the least like the next one, and keep best until their turn.
        """
        assert self._pole is not None
        soon = self.poles.coming(self.recurrence, 2 * (workers - 1))
        return list(dict.fromkeys([self._pole, *sorted(soon, key=abs, reverse=True)]))

    def _set_up_poles(self) -> None:
        """Factorize for the next pole, and for as many of those after it as there are workers and
        room for.
        """
        state, solver, shifts = self.state, self.state.solver, self.state.shifts
        assert solver is not None and shifts is not None
        count = max(min(solver.workers, state.costs.capacity(solver) - len(shifts.ready)), 1)
        poles = list(filter(state.lacks, self._upcoming(solver.workers)))[:count]
        reason = self.reason
        if self._pole in self.added:
            reason = event("poles added", pole=state.spectrum.axis.pole(self._pole))
        cost = max(map(state.set_up_cost, poles))
        state.context.between_steps(ahead=cost)
        with state.action("setup", reason, cost, factorizes=True):
            # A second copy of a pole lets its solves run beside those of any other.
            shifts.prepare(*poles, copies=max(len(self.waiting), 2))

    def _before_a_step(self) -> None:
        repeated = self.monitor.forms_vectors and self.recurrence.name == "two-pass"
        self.state.context.before_a_step(
            (self.recurrence.size, self._bound), self._began if repeated else None
        )

    def _take_steps(self) -> None:
        """Step until a check is due, the basis is to be compressed, or the next pole has to be set up."""
        state, recurrence, accuracy = self.state, self.recurrence, self._accuracy(self._bound)
        while self._unchecked() is None and not recurrence.crowded:
            if self._pole is None:
                if self.poles.discards and recurrence.poles and state.shifts is not None:
                    state.shifts.release(recurrence.poles[-1])
                self._pole = self.poles.next(recurrence, state.spectrum)
            if state.lacks(self._pole):
                return
            self._before_a_step()
            if state.solver and state.solver.workers > 1 and self._pole != math.inf:
                recurrence.look_ahead(self._upcoming(state.solver.workers), accuracy)
            recurrence.step(self._pole, accuracy)
            orthogonalised = recurrence.size * recurrence.has_defects
            state.spent += state.costs.orthogonalisation(orthogonalised) * len(self.waiting)
            self._pole = None
