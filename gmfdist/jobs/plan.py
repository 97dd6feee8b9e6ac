"""What is left to compute, and how it is grouped into launches."""

from __future__ import annotations

import heapq
import math
import secrets
import time
from dataclasses import replace

from gmfdist.jobs import index
from gmfdist.jobs.batch import Batch, Item, by_basis
from gmfdist.jobs.inputs import Inputs
from gmfdist.jobs.job import digest
from gmfdist.jobs.jobfile import JobList
from gmfdist.jobs.store import FAILED, FORMAT, PENDING, State, Store

# A launch builds at most this many bases. A longer one saves little more set-up time, and workers that join
# later could not take a share of it.
MOST_BASES = 50
_OWN_SETTINGS = ("tol", "atol", "vector_format")


class Plan:
    """The jobs that have no result yet, in groups that share a matrix and its settings.

    Making a plan reads the inputs and the store, and writes nothing.
    """

    def __init__(self, listed: JobList) -> None:
        self.jobs = listed.jobs
        self.store = Store(listed.out)
        self.store.check()
        self._folder = listed.folder
        self._inputs = Inputs(listed.folder, listed.out / "digests.json")
        source = self._inputs.source
        self.keys = [
            digest(FORMAT, source(job.matrix).digest, job.function, source(job.vector).digest, job.choices)
            for job in self.jobs
        ]
        self.look_again()

    def look_again(self) -> None:
        """Read the jobs' states from the store, and regroup them. A job that has failed counts as pending."""
        self.states = self.store.states(self.keys)
        self._failed = {key for key, state in self.states.items() if state.status == FAILED}
        self.states.update(dict.fromkeys(self._failed, State(PENDING)))
        self.groups = self._group()

    @property
    def ranks(self) -> int:
        """The most ranks that a launch needs, or 0 if there is nothing to do."""
        return max((group.ranks for group in self.groups), default=0)

    def entries(self, states: dict[str, State]) -> list[index.Entry]:
        return [index.entry(job, key, states[key]) for job, key in zip(self.jobs, self.keys, strict=True)]

    def record(self) -> None:
        """Write the index, with the jobs that failed earlier as pending again."""
        self.store.create()
        self._inputs.save()
        for key in self._failed:
            self.store.reopen(key)
        index.replace(self.store, self.entries(self.states))

    def _group(self) -> list[Batch]:
        """Return one batch for each set of pending jobs that can share a launch."""
        missing = {key for key, state in self.states.items() if state.status == PENDING}
        groups: dict[str, tuple[Batch, list[Item]]] = {}
        for job, key in zip(self.jobs, self.keys, strict=True):
            if key not in missing:
                continue
            missing.remove(key)  # Copies of one file give two jobs one key.
            matrix = self._inputs.source(job.matrix)
            shared = {name: value for name, value in job.settings.items() if name not in _OWN_SETTINGS}
            name = digest(matrix.digest, shared, job.ranks, job.time_limit)
            if name not in groups:
                empty = Batch(
                    name=name,
                    folder=str(self._folder),
                    out=str(self.store.folder),
                    matrix=matrix,
                    gram=job.gram,
                    format=job.format,
                    table=job.table.given,
                    options=job.plain_options,
                    petsc_options=job.petsc_options,
                    ranks=job.ranks,
                    time_limit=job.time_limit,
                    items=(),
                    in_blocks=job.time_limit is None,
                )
                groups[name] = empty, []
            vector = self._inputs.source(job.vector)
            item = Item(key, job.function, vector, job.vector_format, job.options.tol, job.options.atol)
            groups[name][1].append(item)
        return [replace(empty, items=items) for empty, items in groups.values()]

    def batches(self, workers: int) -> list[Batch]:
        """Split the groups into batches until every worker has one, and return them largest first.

        Items that share a basis stay in one batch.
        """
        bases = [by_basis(group.items) for group in self.groups]
        pieces = [math.ceil(len(found) / MOST_BASES) for found in bases]
        largest = [(-len(found) / pieces[number], number) for number, found in enumerate(bases)]
        heapq.heapify(largest)
        for _ in range(min(workers, sum(map(len, bases))) - sum(pieces)):
            number = largest[0][1]
            pieces[number] += 1
            heapq.heapreplace(largest, (-len(bases[number]) / pieces[number], number))
        batches = [
            replace(group, items=[item for basis in found[first::count] for item in basis])
            for group, found, count in zip(self.groups, bases, pieces, strict=True)
            for first in range(count)
        ]
        batches.sort(key=lambda batch: -len(batch.items))
        run = f"{time.strftime('%Y%m%dT%H%M%S')}-{secrets.token_hex(3)}"
        return [replace(batch, name=f"{run}-{number}") for number, batch in enumerate(batches, 1)]
