"""Launching a batch until each of its jobs has a result or a reason."""

from __future__ import annotations

import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace

from gmfdist.jobs.attempt import LOST, TIMED_OUT, Attempt, launch, start_time_limit
from gmfdist.jobs.batch import Batch, Item, by_basis
from gmfdist.jobs.guard import NOT_STARTED
from gmfdist.jobs.launcher import Launcher
from gmfdist.jobs.store import PENDING

_FINAL = ("exit code 2", f"exit code {NOT_STARTED}")
# When this many jobs in a row use up their retries, the fault lies with what they share.
_MOST_CRASHING_JOBS = 3
_PAUSE = 0.3
"""The seconds to wait for each crash in a row, so that a passing fault does not use up the retries."""


def finish(batch: Batch, launcher: Launcher, check_wanted: Callable[[], None]) -> None:
    """Launch the batch until none of its jobs is pending.

    The earlier attempts are read from their logs, so a worker that takes over keeps the count of retries.
    """
    ledger = _Ledger(batch, launcher.retries)
    for number in itertools.count(1):
        log = batch.store.logs / f"{batch.name}.{number}.log"
        if not log.exists():
            if not (remaining := ledger.remaining()).items:
                return
            time.sleep(_PAUSE * min(ledger.fruitless, 10))
            check_wanted()
            launch(remaining, launcher, log, check_wanted)
        ledger.judge(Attempt.read(log))


class _Ledger:
    """A record of the jobs that the attempts so far have put under suspicion."""

    def __init__(self, batch: Batch, retries: int) -> None:
        self.batch, self.store, self.retries = batch, batch.store, retries
        self.crashes: Counter[str] = Counter()
        self.alone: set[str] = set()
        self.in_blocks = batch.in_blocks
        self.fruitless = 0  # crashes since a job last ended

    def _pending(self) -> list[str]:
        return [item.key for item in self.batch.items if self.store.state(item.key).status == PENDING]

    def _items(self, keys: Iterable[str]) -> list[Item]:
        wanted = set(keys)
        return [item for item in self.batch.items if item.key in wanted]

    def remaining(self) -> Batch:
        """Return a batch of the pending jobs. Suspects go last, so that they do not hold up the others."""
        items = [replace(item, alone=item.key in self.alone) for item in self._items(self._pending())]
        items.sort(key=lambda item: item.alone)
        return replace(self.batch, items=items, in_blocks=self.in_blocks and not self.alone)

    def _fail(self, keys: Iterable[str], reason: str, attempt: Attempt) -> None:
        for key in keys:
            self.store.fail(key, f"{reason} (log: {attempt.log})")

    def judge(self, attempt: Attempt) -> None:
        """Decide from the end of an attempt which jobs have failed, and which must run alone."""
        pending = self._pending()
        suspects = [key for key in pending if key in attempt.keys]
        if attempt.ending == TIMED_OUT and len(attempt.keys) > 1:
            self.alone.update(suspects)
        elif attempt.ending == TIMED_OUT and attempt.keys:
            more = "; submit again to go on from its checkpoint" * attempt.saved
            self._fail(suspects, f"stopped at the time limit of {self.batch.time_limit:g} s{more}", attempt)
        elif attempt.ending == TIMED_OUT:
            limit = start_time_limit(self.batch)
            self._fail(pending, f"time limit: starting and reading the matrix took over {limit:g} s", attempt)
        elif attempt.ending in _FINAL and attempt.error and not attempt.keys:
            self._fail(pending, attempt.error, attempt)
        elif (attempt.keys and not suspects) or attempt.only_paused:
            self.fruitless = 0
        else:
            self._crashed(attempt, suspects, pending)

    def _crashed(self, attempt: Attempt, suspects: list[str], pending: list[str]) -> None:
        """Count a crash against the suspects, and fail the jobs that have used up their retries."""
        self.fruitless = 1 if attempt.advanced else self.fruitless + 1
        if self.in_blocks and self.retries and len(by_basis(self._items(suspects))) > 1:
            self.in_blocks = False  # Nobody is blamed for a whole block; from now on the vectors go singly.
            return
        self.crashes.update(suspects)
        # One lost worker is more likely chance than the doing of a job.
        self.alone.update(key for key in suspects if attempt.ending != LOST or self.crashes[key] > 1)
        tries = self.retries + 1
        if self.fruitless >= tries * (_MOST_CRASHING_JOBS if suspects else 1):
            spent, tries = pending, self.fruitless
        else:
            spent = [key for key in suspects if self.crashes[key] >= tries]
        cause = "the worker was lost" if attempt.ending == LOST else f"the launch ended with {attempt.ending}"
        cause += f": {attempt.error}" if attempt.error else ""
        self._fail(spent, f"gave up after {tries} attempt{'s' * (tries > 1)}: {cause}", attempt)
