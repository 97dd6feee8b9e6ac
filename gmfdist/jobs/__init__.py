"""Many jobs on a Dask cluster. Nothing here starts MPI: each task launches it as a subprocess."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from distributed import Client, Future

__all__ = ["status", "submit"]


def submit(
    client: Client,
    jobs: str | os.PathLike[str] | Mapping[str, Any],
    *,
    launcher: str = "auto",
    retries: int = 2,
) -> list[Future]:
    """Start the jobs that have no result yet, and return a future for every job, in the index's order.

    ``jobs`` is a job file, or a mapping of the same shape whose paths are relative to the working
    directory. A future gives its job's entry of the index, with ``out`` and ``report`` as absolute paths;
    a job that fails says so in ``status`` and ``message`` and does not raise. Bad jobs raise
    ``InputError`` before anything starts. Cancelling or dropping all of a launch's futures stops it.
    """
    from gmfdist.jobs import dispatch, jobfile
    from gmfdist.jobs.launcher import Launcher, check_platform
    from gmfdist.jobs.plan import Plan

    check_platform()
    listed = jobfile.parse(jobs, Path.cwd()) if isinstance(jobs, Mapping) else jobfile.read(Path(jobs))
    how = Launcher.parse(launcher, retries)
    how.check(max(job.ranks for job in listed.jobs))
    plan = Plan(listed)
    workers = dispatch.capacity_of(client, plan)
    plan.record()
    return dispatch.job_futures(client, plan, how, workers)


def status(folder: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """Return the current index entries of a results folder, with ``out`` and ``report`` relative to it."""
    from gmfdist.jobs.index import current_entries
    from gmfdist.jobs.store import Store

    return current_entries(Store(Path(folder)))
