"""What a computation may use: memory, and time. The time limit is the only choice that reads a clock.

A signal can end the time at once.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gmfdist.errors import GmfdistError
from gmfdist.parallel import Comm
from gmfdist.planning import signals
from gmfdist.planning.signals import Reaction


class OutOfTime(GmfdistError):
    """Ends a stretch of work at the time limit. The scheduler catches it, on all ranks alike."""


class Cancelled(KeyboardInterrupt):
    """Ctrl-C, raised on all ranks at the same step."""


class Budget:
    """The ranks go by the clock of the one that has least time left, so they always decide alike.

    The methods that read the clock are collective if there is a time limit. So is ``check`` while
    signals are being caught. Otherwise none communicates.
    """

    def __init__(self, comm: Comm, memory: int, time_limit: float | None) -> None:
        self._comm, self.time_limit = comm, time_limit
        self.memory = memory
        """The bytes that a rank may use."""
        self.resumable = False
        """Whether a checkpoint lets a later run go on. No time is then kept back from any work."""
        self.start()

    def start(self) -> None:
        """Start the clock for a new computation."""
        self._began, self._end = time.monotonic(), self.time_limit or math.inf
        self.expired = False
        """Whether the time has been found to be up."""
        self.limited = False
        """Whether the time limit has stopped any work, or kept any from being started."""
        self.interrupted = False
        """Whether a signal has ended the time."""

    def elapsed(self) -> float:
        """Return the seconds since the start, by this rank's clock. This is not collective."""
        return time.monotonic() - self._began

    def _overdue(self, repeat_from: float | None = None) -> float:
        """Return by how many seconds this rank is past the end. This is not collective."""
        if self.time_limit is None:
            return -math.inf
        now = self.elapsed()
        return (now if repeat_from is None or self.resumable else 2 * now - repeat_from) - self._end

    def _seconds_left(self) -> float:
        return math.inf if self.time_limit is None else -float(self._comm.max(self._overdue()))

    def check(self, repeat_from: float | None = None, ahead: float = 0.0) -> None:
        """Raise ``OutOfTime`` if the time is up, or would be after the seconds of work that lie ``ahead``.

        If the work since the ``elapsed`` time ``repeat_from`` must be done again to form the result, as in a
        two-pass method, the time for that is kept in reserve. A signal to cancel raises ``Cancelled``.
        """
        if not self.expired and ((reaction := signals.pending()) is not None or self.time_limit is not None):
            overdue, strongest = self._comm.max([self._overdue(repeat_from), reaction or Reaction.NONE])
            if strongest == Reaction.CANCEL:
                raise Cancelled
            self.interrupted = bool(strongest)
            self.expired = self.interrupted or bool(overdue + ahead >= 0)
        if self.expired:
            self.limited = True
            raise OutOfTime

    def has_time_for(self, costs: Sequence[float]) -> list[bool]:
        """Return for each cost, in the seconds of the cost model, whether so much time is left."""
        left = self._seconds_left() if any(costs) else math.inf
        fits = [not cost or cost <= left for cost in costs]
        self.limited |= not all(fits)
        return fits

    @contextmanager
    def share(self, fraction: float) -> Iterator[None]:
        """Allow the work inside only this fraction of the time that is left, so that later work gets some."""
        if self.resumable:
            yield
            return
        end, expired = self._end, self.expired
        if self.time_limit is not None:
            self._end -= (1 - fraction) * max(self._seconds_left(), 0)
        try:
            yield
        finally:
            self._end, self.expired = end, expired
