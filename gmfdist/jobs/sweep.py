"""Seeing a plan through on a cluster."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError

from distributed import KilledWorker

from gmfdist.errors import GmfdistError
from gmfdist.jobs import dispatch, index
from gmfdist.jobs.batch import Batch
from gmfdist.jobs.clusters import Connection
from gmfdist.jobs.launcher import Launcher
from gmfdist.jobs.plan import Plan
from gmfdist.jobs.store import PENDING

_POLL = 0.1


def run(plan: Plan, connection: Connection, launcher: Launcher, progress: Callable[[int], None]) -> None:
    """Keep the index fresh until every launch has ended. ``progress`` is told how many jobs are left."""
    client, store = connection.client, plan.store
    left = Counter(key for key in plan.keys if plan.states[key].status == PENDING)
    running = dispatch.start(client, plan, launcher, connection.workers)
    pause = _POLL
    while running:
        time.sleep(pause)
        began = time.monotonic()
        ended = {batch.name for batch, future in running if future.done()}
        for batch, future in running:
            if batch.name in ended:
                try:
                    future.result()
                except CancelledError:
                    raise GmfdistError("the scheduler has gone; submit again to go on from here") from None
                except KilledWorker:
                    _fail(batch, f"Dask gave up after losing its workers (logs: {store.logs}/{batch.name}.*)")
                except Exception as error:
                    _fail(batch, f"the worker could not launch it: {error}")
        running = [(batch, future) for batch, future in running if batch.name not in ended]
        if settled := [key for key, state in store.states(left).items() if state.status != PENDING]:
            for key in settled:
                del left[key]
            index.refresh(store)
            progress(left.total())
        connection.tend()
        pause = max(_POLL, 10 * (time.monotonic() - began))  # Spare the file system when the folder is large.


def _fail(batch: Batch, message: str) -> None:
    for item in batch.items:
        if batch.store.state(item.key).status == PENDING:
            batch.store.fail(item.key, message)
