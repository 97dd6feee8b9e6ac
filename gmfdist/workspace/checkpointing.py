"""Giving a computation its checkpoint. Everything here is collective."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from gmfdist.io.checkpoints.folder import CheckpointFolder
from gmfdist.operators.matrix import MatrixFree
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning import signals
from gmfdist.planning.budget import Cancelled
from gmfdist.planning.checkpoint import Checkpoint, Watcher
from gmfdist.planning.context import Context
from gmfdist.workspace import inputs


def use_checkpoint(context: Context, folder: CheckpointFolder, watcher: Watcher | None = None) -> None:
    """Give the context the checkpoint in this folder, in place of any that it had."""
    context.checkpoint.close()
    context.checkpoint = Checkpoint(context.comm, folder, context.budget.memory, watcher)
    context.budget.resumable = True


def open_checkpoint(context: Context, path: str, A: RowBlock | MatrixFree) -> None:
    """Give the context the checkpoint at this path, unless that is of another matrix or other options."""
    use_checkpoint(context, folder := CheckpointFolder(path, context.comm))
    folder.expect({"the matrix": inputs.of_matrix(A), **inputs.of_options(context.options)})


@contextmanager
def saving(context: Context, given: Mapping[str, Any]) -> Iterator[None]:
    """Refuse a checkpoint of other inputs. Otherwise catch signals during the work inside, and save it."""
    checkpoint = context.checkpoint
    assert checkpoint.folder is not None
    checkpoint.folder.expect(given)
    checkpoint.begin()
    if checkpoint.has_records:
        context.note("resumed")
    with signals.catching(signals.as_at_the_time_limit(checkpoint=True)):
        yield
        if checkpoint.watcher is not None:  # A job's result is stored at once, in place of its checkpoint.
            return
        context.save(last=True)
        if context.comm.max(signals.pending() == signals.Reaction.CANCEL):  # It came after the last step.
            raise Cancelled
