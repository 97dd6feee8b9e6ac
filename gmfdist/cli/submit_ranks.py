"""The program that ``gmfdist submit`` launches on every rank. It takes the path of a JSON order."""

from __future__ import annotations

import signal
import sys
import time
from dataclasses import replace
from pathlib import Path

from gmfdist.backends.startup import start
from gmfdist.cli import common, exit_code
from gmfdist.display.progress import progress_line
from gmfdist.errors import InputError
from gmfdist.jobs.batch import SIGNALLED, Batch
from gmfdist.jobs.worker import Launch
from gmfdist.options import Options
from gmfdist.parallel.memory import default_budget
from gmfdist.planning import signals
from gmfdist.planning.budget import Cancelled
from gmfdist.workspace.workspace import Workspace


def _run(order: Path) -> int:
    batch = Batch.from_json(order.read_text())
    # Each job has a checkpoint of its own.
    options = Options.parse(batch.options | {"checkpoint": None})
    engine, comm = start(options.engine, batch.petsc_options)
    if comm.size != batch.ranks:
        raise InputError(f"{batch.ranks} ranks were asked for, but MPI sees {comm.size} (see gmfdist doctor)")
    options = replace(options, engine=engine)
    budget = options.memory or default_budget(comm, batch.memory_share)
    common.say(comm, f"gmfdist: memory budget: {budget:,} bytes a rank")
    began = time.perf_counter()
    matrix = common.read_for(options, batch.matrix.location, {"format": batch.format, **batch.table}, comm)
    with comm.together():
        batch.matrix.check_unchanged()
    read_seconds = time.perf_counter() - began
    with (
        progress_line(comm.rank, quiet=False) as progress,
        Workspace(matrix.block, replace(options, memory=budget), progress, consume=True) as workspace,
        # A job stores nothing short of its tolerance, so every signal only saves the checkpoint.
        signals.catching(dict.fromkeys([*signals.BATCH_SIGNALS, signal.SIGINT], signals.Reaction.CANCEL)),
    ):
        try:
            Launch(batch, str(order.with_suffix(".log")), matrix, workspace, read_seconds).run()
        except Cancelled:
            common.say(comm, SIGNALLED)
            comm.barrier()
            raise
    return 0


if __name__ == "__main__":
    sys.exit(exit_code(lambda: _run(Path(sys.argv[1]))))
