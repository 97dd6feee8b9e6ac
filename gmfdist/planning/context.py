"""What all the work on one matrix shares: the options, the budget, the plan and the accounts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

from gmfdist.display.progress import Progress, phase
from gmfdist.display.stopwatch import Account, Stopwatch
from gmfdist.options import Options
from gmfdist.parallel import Comm
from gmfdist.parallel.memory import default_budget
from gmfdist.planning.budget import Budget, Cancelled, OutOfTime
from gmfdist.planning.checkpoint import Checkpoint
from gmfdist.planning.plan import Event, EventLog, event


class Action(NamedTuple):
    """A piece of work that is about to be done."""

    account: Account
    """Where its time goes in ``Result.seconds_by_action``."""
    event: Event | None = None
    """Its reason, for the plan. Whatever may factorize has one."""
    cost: float = 0.0
    """Its seconds by the cost model, apart from products and solves, which are counted."""
    factorizes: bool = False
    """Whether it factorizes or diagonalizes a matrix."""


class Context:
    """Creating one is collective."""

    def __init__(
        self, options: Options, comm: Comm, progress: Progress | None = None, owns_matrix: bool = False
    ) -> None:
        self.options, self.comm, self.progress = options, comm, progress
        self.owns_matrix = owns_matrix
        """Whether the arrays of A may be overwritten."""
        self.budget = Budget(comm, options.memory or default_budget(comm), options.time_limit)
        self.plan, self.stopwatch = EventLog(), Stopwatch()
        self.counts = Counter[str](products=0, solves=0)
        self.checkpoint = Checkpoint(comm)
        self.wants_partial_results = True
        """Whether a run that is stopped is to bound and form its best iterate."""
        self._guard: Callable[[Action], None] | None = None
        self._recordings: list[list[Event]] = []

    def note(self, name: str, /, **facts: Hashable) -> None:
        """Add an event that needs no work to the plan."""
        self.plan.add(noted := event(name, **facts))
        for notes in self._recordings:
            notes.append(noted)

    @contextmanager
    def recording(self) -> Iterator[list[Event]]:
        """Yield a list that gets each note that is made inside. Not collective."""
        self._recordings.append([])
        try:
            yield self._recordings[-1]
        finally:
            self._recordings.pop()

    def phase(self, what: str, seconds: float = 0.0) -> AbstractContextManager[None]:
        """Say on the progress line what the work inside is, and how long it should take. Not collective."""
        return phase(self.progress, what, seconds)

    def between_steps(
        self, progress: tuple[int, float] | None = None, repeat_from: float | None = None, ahead: float = 0.0
    ) -> None:
        """Mark a point at which work can be saved and stopped, and report the step and the bound. Collective.

        At the time limit this raises ``OutOfTime``. The other arguments are as in ``Budget.check``.
        """
        try:
            if progress and self.progress is not None:
                self.progress(*progress)
            self.budget.check(repeat_from, ahead)
        except (OutOfTime, KeyboardInterrupt) as stop:
            if isinstance(stop, OutOfTime | Cancelled) or self.comm.size == 1:  # Else one rank alone is here.
                self.save(last=True)
            raise
        if self.checkpoint.is_due():
            self.save()

    def before_a_step(
        self, progress: tuple[int, float] | None = None, repeat_from: float | None = None
    ) -> None:
        """Call ``between_steps``, and note that the next save will have a further step. Collective."""
        self.between_steps(progress, repeat_from)
        self.checkpoint.worked = True

    def save(self, last: bool = False) -> None:
        """Save the checkpoint, if there is one. Nothing is added after the ``last`` save. Collective."""
        if self.checkpoint.has_news:
            with self.phase("saving the checkpoint"):
                self.checkpoint.save()
        self.checkpoint.frozen |= last

    @contextmanager
    def all_or_nothing(self) -> Iterator[None]:
        """Do work that is of no use unless it is finished, and raise ``OutOfTime`` if it was stopped."""
        before, self.wants_partial_results = self.wants_partial_results, False
        try:
            yield
        finally:
            self.wants_partial_results = before
        self.between_steps()

    @contextmanager
    def guarded(self, guard: Callable[[Action], None]) -> Iterator[None]:
        """Show each action to ``guard`` before it is taken. The guard ends the work by raising an error."""
        before, self._guard = self._guard, guard
        try:
            yield
        finally:
            self._guard = before

    def approve(self, action: Action) -> None:
        """Show an action to the guard, if there is one."""
        if self._guard:
            self._guard(action)
