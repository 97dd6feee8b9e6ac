"""Running a plan on a cluster until every launch has ended."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError
from functools import partial

from distributed import KilledWorker

from gmfdist.errors import GmfdistError
from gmfdist.jobs import dispatch, index
from gmfdist.jobs.batch import Batch
from gmfdist.jobs.clusters import Connection
from gmfdist.jobs.launcher import Launcher
from gmfdist.jobs.plan import Plan
from gmfdist.jobs.store import PENDING

_POLL = 0.1
# Dask blames a lost worker on every task that was queued there, and soon gives them up. They are handed in
# again, since `retry` keeps the count that matters: the one against the jobs that were running.
_MOST_TURNS = 50


def run(plan: Plan, connection: Connection, launcher: Launcher, progress: Callable[[int], None]) -> None:
    """Start the plan's launches, and keep the index up to date until all have ended.

    ``progress`` is told how many jobs are left.
    """
    store = plan.store
    left = Counter(key for key in plan.keys if plan.states[key].status == PENDING)
    running = [_Task(connection, batch, launcher) for batch in plan.batches(connection.workers.slots)]
    pause = _POLL
    while running:
        time.sleep(pause)
        began = time.monotonic()
        running = [task for task in running if not task.ended()]
        if settled := [key for key, state in store.states(left).items() if state.status != PENDING]:
            for key in settled:
                del left[key]
            index.refresh(store)
            progress(left.total())
        connection.tend()
        pause = max(_POLL, 10 * (time.monotonic() - began))  # Spare the file system when the folder is large.


class _Task:
    """The Dask task of one batch, which is submitted again if Dask gives it up for lost workers."""

    def __init__(self, connection: Connection, batch: Batch, launcher: Launcher) -> None:
        self.batch, self.turn = batch, 0
        self.start = partial(dispatch.start, connection.client, batch, launcher, connection.workers)
        self.future = self.start()

    def ended(self) -> bool:
        """Return whether the task is over. If it failed for good, its pending jobs are marked as failed."""
        if not self.future.done():
            return False
        try:
            self.future.result()
        except CancelledError:
            raise GmfdistError("the scheduler has gone; submit again to go on from here") from None
        except KilledWorker:
            if self.turn < _MOST_TURNS:
                self.turn += 1
                self.future = self.start(self.turn)
                return False
            self._fail(f"its workers were lost again and again (logs: {self.batch.store.logs})")
        except Exception as error:
            self._fail(f"the worker could not launch it: {error}")
        return True

    def _fail(self, message: str) -> None:
        store = self.batch.store
        for item in self.batch.items:
            if store.state(item.key).status == PENDING:
                store.fail(item.key, message)
