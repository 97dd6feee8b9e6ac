"""The checkpoints of a launch: one for each set of jobs that are computed together."""

from __future__ import annotations

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from gmfdist.io.checkpoints.folder import CheckpointFolder, UnusableCheckpoint
from gmfdist.jobs.batch import SAVED, Batch, Item
from gmfdist.jobs.job import digest
from gmfdist.result import Result
from gmfdist.workspace.checkpointing import use_checkpoint
from gmfdist.workspace.workspace import Workspace


def _log(stepped: bool, failure: str) -> None:
    if stepped or failure:
        print(
            f"gmfdist: note: the checkpoint could not be saved: {failure}" if failure else SAVED, flush=True
        )


class JobCheckpoints:
    """A checkpoint is named after the keys of its jobs, which stand for all the inputs.

    It is deleted once the first of them has a result. Every method is collective.
    """

    def __init__(self, batch: Batch, workspace: Workspace) -> None:
        chosen = batch.options.get("checkpoint")
        self._root = Path(chosen).expanduser() if chosen else batch.store.checkpoints
        self._workspace = workspace

    def _delete(self, pattern: str) -> None:
        self._workspace.context.checkpoint.close()
        for folder in self._root.glob(pattern) if self._workspace.comm.rank == 0 else ():
            shutil.rmtree(folder, ignore_errors=True)

    def compute(self, items: Sequence[Item], evaluate: Callable[[], Result]) -> Result:
        """Evaluate these items with their checkpoint. One that cannot be used gives way to a new one."""
        name = f"{items[0].key}-{digest([item.key for item in items], length=8)}"
        context = self._workspace.context

        def attempt() -> Result:
            # A launch whose worker was lost may still be saving.
            use_checkpoint(context, CheckpointFolder(self._root / name, context.comm, waits=True), _log)
            return evaluate()

        try:
            return attempt()
        except UnusableCheckpoint as error:
            if context.comm.rank == 0:
                print(f"gmfdist: note: the work begins again, since {error.cause}", flush=True)
        self._delete(name)
        return attempt()

    def discard(self, item: Item) -> None:
        """Delete the checkpoints that are named after an item, which has its result."""
        self._delete(f"{item.key}-*")
