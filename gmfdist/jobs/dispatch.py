"""Handing batches to Dask, and the task that a worker runs for each."""

from __future__ import annotations

import os
import threading
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from distributed import Client, Future, Reschedule, Scheduler, Status, Worker, get_worker

from gmfdist.errors import GmfdistError, InputError
from gmfdist.io.fresh import revalidate
from gmfdist.jobs import index, retry
from gmfdist.jobs.batch import Batch, by_basis
from gmfdist.jobs.launcher import Launcher
from gmfdist.jobs.plan import Plan
from gmfdist.jobs.store import Store
from gmfdist.parallel.memory import MACHINE, Pool, own_pool

RESOURCE = "ranks"
TASK = "gmfdist"

_running: Counter[str] = Counter()
"""The number of ranks that each Dask worker of this process is running."""
_room = threading.Condition()


class Capacity(NamedTuple):
    """What the workers of a cluster can run."""

    slots: int
    """How many launches the workers can run at once."""
    declare_ranks: bool
    """Whether workers declare the Dask resource ``ranks``, so that a task must ask for it."""
    crowds: Mapping[Pool, float]
    """How many ranks can run at once on each pool of memory, as far as the workers are known."""


def _offers(dask_scheduler: Scheduler) -> list[tuple[int, float | None]]:
    """Return each worker's threads, and the ranks that it declares, if any."""
    return [(worker.nthreads, worker.resources.get(RESOURCE)) for worker in dask_scheduler.workers.values()]


def _cores(worker: Worker) -> float:
    return float(worker.state.total_resources.get(RESOURCE, worker.state.nthreads))


def _most_ranks(dask_worker: Worker, ranks: int) -> tuple[Pool, float]:
    """Return a worker's pool of memory, and the most ranks that it runs in launches of up to ``ranks``."""
    return own_pool(), max(ranks, min(_cores(dask_worker), ranks * dask_worker.state.nthreads))


def _crowds(client: Client, plan: Plan) -> dict[Pool, float]:
    """Return how many ranks can run at once on each pool of memory.

    That is what its workers can hold, or all that the plan could launch if that is less.
    """
    wanted = sum(group.ranks * len(by_basis(group.items)) for group in plan.groups)
    crowds: dict[Pool, float] = {}
    for pool, most in client.run(_most_ranks, ranks=plan.ranks, on_error="ignore").values():
        crowds[pool] = min(crowds.get(pool, 0) + most, wanted)
    return crowds


def _memory_share(worker: Worker, ranks: int, crowds: Mapping[Pool, float]) -> float:
    """Return the fraction of the worker's pool of memory that a launch of ``ranks`` may use."""
    pool, crowd = _most_ranks(worker, ranks)
    if pool in crowds:
        crowd = crowds[pool]
    elif pool.owner == MACHINE and (allotted := os.environ.get("SLURM_CPUS_ON_NODE", "")).isdigit():
        # This Slurm reserves cores but no memory, and the next worker may get the node's other cores.
        crowd *= max(1, (os.cpu_count() or 1) / int(allotted))
    return min(1, ranks / crowd)


def capacity_of(client: Client, plan: Plan) -> Capacity:
    """Return what the workers of a running cluster offer. Refuse a job that needs more than any declares."""
    ranks = max(plan.ranks, 1)
    offers = client.run_on_scheduler(_offers)
    crowds = _crowds(client, plan)
    declared = [(threads, cores) for threads, cores in offers if cores is not None]
    if not declared:
        return Capacity(max(1, sum(max(1, threads // ranks) for threads, _ in offers)), False, crowds)
    if (most := max(cores for _, cores in declared)) < ranks:
        raise InputError(f"a job needs {ranks} ranks, but no worker has more than `{RESOURCE}={most:g}`")
    return Capacity(sum(min(threads, int(cores // ranks)) for threads, cores in declared), True, crowds)


def start(client: Client, batch: Batch, launcher: Launcher, workers: Capacity, turn: int = 0) -> Future:
    """Submit a batch to Dask, and return its future. Each ``turn`` of a batch is a new task."""
    needs = {RESOURCE: batch.ranks} if workers.declare_ranks else None
    order = batch.to_json()  # As text, which Dask does not search for futures and keys.
    key = (TASK, batch.name, turn)
    return client.submit(_run, order, launcher, workers.crowds, key=key, resources=needs)


def job_futures(client: Client, plan: Plan, launcher: Launcher, workers: Capacity) -> list[Future]:
    """Start the plan. Each job's future waits for its launch, and runs ahead of the launches still queued."""
    started = [(batch, start(client, batch, launcher, workers)) for batch in plan.batches(workers.slots)]
    launches = {item.key: future for batch, future in started for item in batch.items}
    after = [launches.get(key) for key in plan.keys]
    return client.map(_entry, plan.entries(plan.states), after, store=plan.store, pure=False, priority=1)


def _entry(entry: index.Entry, _launch: None, store: Store) -> index.Entry:
    """Return a job's index entry with its current state and absolute paths, once its launch has ended."""
    state = store.state(entry["key"])._asdict()
    paths = {name: str(store.folder / state[name]) for name in ("out", "report") if state[name]}
    return entry | state | paths


def _run(order: str, launcher: Launcher, crowds: Mapping[Pool, float]) -> None:
    """Run a batch on a Dask worker until each of its jobs has ended, and then refresh the index."""
    batch, worker = Batch.from_json(order), get_worker()
    batch = replace(batch, memory_share=_memory_share(worker, batch.ranks, crowds))
    key = worker.get_current_task()

    def check_wanted() -> None:
        """Raise ``Reschedule`` if the task is no longer wanted.

        Dask cannot stop a running task: it only marks it, when it is cancelled or its client has gone.
        """
        task = worker.state.tasks.get(key)
        if task is None or task.state == "cancelled" or worker.status in (Status.closing, Status.closed):
            raise Reschedule

    revalidate(batch.store.logs)
    if not batch.store.logs.is_dir():
        raise GmfdistError(
            f"worker {worker.address} cannot see {batch.out}: it must be on a shared file system"
        )
    with _occupy(worker.address, batch.ranks, _cores(worker), check_wanted):
        retry.finish(batch, launcher, check_wanted)
    index.refresh(batch.store)


@contextmanager
def _occupy(worker: str, ranks: int, cores: float, check_wanted: Callable[[], None]) -> Iterator[None]:
    """Wait until the worker has cores free for ``ranks``, and hold them during the ``with`` block.

    Dask does this itself where workers declare the resource. Elsewhere a thread counts as one core.
    """
    with _room:
        while _running[worker] and _running[worker] + ranks > cores:
            _room.wait(0.5)
            check_wanted()
        _running[worker] += ranks
    try:
        yield
    finally:
        with _room:
            _running[worker] -= ranks
            _room.notify_all()
