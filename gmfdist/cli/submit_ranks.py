"""The program that ``gmfdist submit`` launches on every rank. It takes the path of a JSON order."""

from __future__ import annotations

import sys
import time
from dataclasses import replace
from pathlib import Path

from gmfdist.backends.startup import start
from gmfdist.cli import common, exit_code
from gmfdist.errors import InputError
from gmfdist.jobs.batch import Batch
from gmfdist.jobs.worker import Launch
from gmfdist.options import Options
from gmfdist.parallel.memory import default_budget
from gmfdist.workspace.workspace import Workspace


def _run(order: Path) -> int:
    batch = Batch.from_json(order.read_text())
    options = Options.parse(batch.options)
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
    with Workspace(matrix.block, replace(options, memory=budget), consume=True) as workspace:
        Launch(batch, str(order.with_suffix(".log")), matrix, workspace, read_seconds).run()
    return 0


if __name__ == "__main__":
    sys.exit(exit_code(lambda: _run(Path(sys.argv[1]))))
