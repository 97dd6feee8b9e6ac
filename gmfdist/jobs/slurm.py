"""Workers as Slurm jobs, through dask-jobqueue: one allocation of ``ranks`` tasks for each."""

from __future__ import annotations

import logging
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
from dask_jobqueue.slurm import SLURMCluster, SLURMJob
from distributed import Client, Security

from gmfdist.errors import GmfdistError, InputError
from gmfdist.jobs.clusters import LOOPBACK_HTTP, SETTINGS, Connection
from gmfdist.jobs.dispatch import RESOURCE, Capacity
from gmfdist.jobs.plan import Plan

_QUEUE_INTERVAL = 15.0
"""The least number of seconds between two calls of squeue."""
_MOST_FALSE_STARTS = 3
"""Submit gives up if this many allocations in a row end before their worker connects, and none is up."""
# If submit itself runs in an allocation, these would reach the workers' srun and contradict their own.
_OUTER_JOB = (
    "SLURM_MEM_PER_CPU",
    "SLURM_MEM_PER_NODE",
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPU_BIND",
    "SLURM_NTASKS_PER_NODE",
)


class _Job(SLURMJob):
    """A Slurm job whose TLS paths are quoted, since dask-jobqueue pastes them into the script as they are."""

    def __init__(
        self, *args: Any, security: Security, worker_extra_args: list[str], sbatch: list[str], **rest: Any
    ) -> None:
        files = security.get_tls_config_for_role("worker")
        tls = [f"--tls-{name.replace('_', '-')}={files[name]}" for name in ("ca_file", "cert", "key")]
        quoted = [*worker_extra_args, *map(shlex.quote, tls)]
        super().__init__(*args, worker_extra_args=quoted, **rest)
        self.submit_command = shlex.join(sbatch)


def _configured(name: str) -> Any:
    return dask.config.get(f"jobqueue.slurm.{name}")


def _credentials(folder: Path) -> Security:
    """Create a fresh certificate in a folder that the workers can read and other users cannot."""
    fresh = Security.temporary().get_tls_config_for_role("worker")
    cert, key = folder / "cert.pem", folder / "key.pem"
    cert.write_text(fresh["cert"])
    key.touch(0o600)
    key.write_text(fresh["key"])
    roles = ("client", "scheduler", "worker")
    files = {f"tls_{role}_{path.stem}": str(path) for role in roles for path in (cert, key)}
    return Security(tls_ca_file=str(cert), require_encryption=True, **files)


def _try_submitting(cluster: SLURMCluster, sbatch: list[str]) -> None:
    """Raise ``InputError`` if ``sbatch --test-only`` refuses the workers' job.

    Adaptive scaling would only log a refusal, and try again for ever.
    """
    trial = subprocess.run(
        [*sbatch, "--test-only"], input=cluster.job_script(), capture_output=True, text=True
    )
    if trial.returncode:
        raise InputError(f"Slurm refuses the workers' job: {trial.stderr.strip()}")


class _Allocations:
    """A watch on the workers' Slurm allocations, which lets adaptive scaling replace those that have ended.

    Scaling would otherwise count an allocation that has ended as one still to come.
    """

    def __init__(self, cluster: SLURMCluster, logs: Path) -> None:
        self.cluster, self.logs = cluster, logs
        self.ids: dict[str, str] = {}
        self.arrived: set[str] = set()
        self.false_starts = 0
        self.next_look = time.monotonic() + _QUEUE_INTERVAL

    def tend(self) -> None:
        """Drop the allocations that have left Slurm's queue, and give up after too many false starts."""
        present = set(self.cluster.observed)
        if present - self.arrived:
            self.arrived |= present
            self.false_starts = 0
        self.ids |= {name: job.job_id for name, job in list(self.cluster.workers.items()) if job.job_id}
        absent = (self.cluster.plan - present) & self.ids.keys()
        if not absent or time.monotonic() < self.next_look:
            return
        self.next_look = time.monotonic() + _QUEUE_INTERVAL
        queue = subprocess.run(["squeue", "--me", "--all", "-h", "-o", "%A"], capture_output=True, text=True)
        if queue.returncode:  # A busy controller: look again later.
            return
        ended = [name for name in absent if self.ids[name] not in queue.stdout.split()]
        self.false_starts += len(set(ended) - self.arrived)
        if ended and self.false_starts >= _MOST_FALSE_STARTS and not present:
            raise GmfdistError(
                f"{self.false_starts} Slurm jobs ended before their worker reached the scheduler "
                f"(log: {self.logs}/slurm-{self.ids[ended[0]]}.log); --interface picks the network"
            )
        if ended:
            self.cluster.sync(self.cluster.scale_down, ended)


@contextmanager
def cluster(plan: Plan, most: int, options: Sequence[str], interface: str | None) -> Iterator[Connection]:
    """Start a Slurm cluster of up to ``most`` workers, and yield a connection to it.

    ``options`` are for sbatch, and override Dask's ``jobqueue.slurm`` settings.
    """
    if not shutil.which("sbatch"):
        raise InputError("--cluster slurm needs sbatch: run it on a login node")
    logs = plan.store.logs
    unset = [word for name in _OUTER_JOB for word in ("-u", name)]
    sbatch = ["env", *unset, "sbatch", "--output=/dev/null", *options]
    # Not through --output, where Slurm would take % and \ in the folder's name for patterns.
    redirect = f'exec >> {shlex.quote(str(logs))}/"slurm-$SLURM_JOB_ID.log" 2>&1'
    own_memory = _configured("memory") or _configured("job-mem")
    scheduler = {**_configured("scheduler-options"), "dashboard": False, "dashboard_address": LOOPBACK_HTTP}
    with (
        tempfile.TemporaryDirectory(prefix=".tls-", dir=plan.store.folder) as private,
        dask.config.set(SETTINGS),
    ):
        try:
            slurm = SLURMCluster(
                job_cls=_Job,  # type: ignore[arg-type]
                sbatch=sbatch,
                job_name="gmfdist",
                cores=1,
                processes=1,
                memory=own_memory or "4GiB",  # limits the Dask worker, not its launches
                job_directives_skip=[
                    *_configured("job-directives-skip"),
                    *(["-n 1"] if own_memory else ["-n 1", "--mem="]),
                ],
                job_extra_directives=[f"--ntasks={plan.ranks}", *_configured("job-extra-directives")],
                job_script_prologue=[redirect, *_configured("job-script-prologue")],
                python=shlex.quote(_configured("python") or sys.executable),
                worker_extra_args=[
                    *_configured("worker-extra-args"),
                    *(f"--resources={RESOURCE}={plan.ranks}", "--no-dashboard"),
                    f"--dashboard-address={LOOPBACK_HTTP}",
                ],
                interface=interface,
                security=_credentials(Path(private)),
                scheduler_options=scheduler,
                silence_logs=logging.CRITICAL,
            )
        except (ValueError, RuntimeError) as error:
            raise InputError(f"cannot set up the Slurm cluster: {error}") from None
        with slurm, Client(slurm, set_as_default=False) as client:
            _try_submitting(slurm, sbatch)
            # A worker is kept through a short lull, since the next one would have to queue.
            slurm.adapt(minimum=0, maximum=most, target_duration="1ms", wait_count=10)
            yield Connection(client, Capacity(most, True, {}), _Allocations(slurm, logs).tend)
