"""``index.json``: the jobs of the latest submit. It is a view of the store, and can always be rebuilt."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable
from typing import Any

from gmfdist.errors import InputError
from gmfdist.io import write_text
from gmfdist.io.fresh import revalidate
from gmfdist.jobs.job import Job
from gmfdist.jobs.store import PENDING, STATUSES, State, Store, load_json

SCHEMA = 1
Entry = dict[str, Any]


def entry(job: Job, key: str, state: State) -> Entry:
    """Return the index entry of a job."""
    options = {**job.settings, "ranks": job.ranks, "time_limit": job.time_limit}
    return {
        "id": job.id,
        "matrix": job.matrix,
        "function": job.function,
        "vector": job.vector,
        "poles": options.pop("poles"),
        "options": options,
        **state._asdict(),
        "key": key,
    }


def _save(store: Store, entries: list[Entry]) -> None:
    lines = ",\n".join(json.dumps(item, allow_nan=False) for item in entries)
    write_text(store.index, f'{{"schema": {SCHEMA}, "jobs": [\n{lines}\n]}}\n')


def _update(store: Store, entries: list[Entry]) -> None:
    states = store.states(item["key"] for item in entries)
    for item in entries:
        item.update(states[item["key"]]._asdict())


def replace(store: Store, entries: list[Entry]) -> None:
    """Replace the whole index with these entries, under its lock."""
    with store.lock("index"):
        _save(store, entries)


def refresh(store: Store) -> None:
    """Record the jobs that have ended since the index was written."""
    with store.lock("index"):
        entries = load_json(store.index).get("jobs", [])
        pending = [item for item in entries if item["status"] == PENDING]
        _update(store, pending)
        if any(item["status"] != PENDING for item in pending):
            _save(store, entries)


def current_entries(store: Store) -> list[Entry]:
    """Return the entries of the index, checked against the results themselves. Nothing is written."""
    revalidate(store.folder)
    if not store.folder.exists():
        raise InputError(f"{store.folder}: no such folder")
    if not store.index.is_file():
        raise InputError(f"{store.folder} has no index.json: it is not a results folder of `gmfdist submit`")
    store.check()
    index = load_json(store.index)
    entries = index.get("jobs")
    sound = isinstance(entries, list) and all(isinstance(item, dict) and "key" in item for item in entries)
    if index.get("schema") != SCHEMA or not sound:
        raise InputError(f"{store.index} is damaged; `gmfdist submit` rebuilds it and keeps the results")
    _update(store, index["jobs"])
    return index["jobs"]


def tally(statuses: Iterable[str]) -> str:
    """Return a summary of the statuses, such as '8 jobs: 7 done, 1 failed'."""
    counts = Counter(statuses)
    parts = ", ".join(f"{counts[status]:,} {status}" for status in STATUSES if counts[status])
    return f"{counts.total():,} job{'s' * (counts.total() != 1)}: {parts}"
