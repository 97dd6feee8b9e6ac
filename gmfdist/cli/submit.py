"""``gmfdist submit``: run the jobs of a job file."""

from __future__ import annotations

import argparse
import importlib.util
import logging
import signal
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from gmfdist.backends.startup import petsc_installed
from gmfdist.cli.status import summary
from gmfdist.display.progress import progress_bar
from gmfdist.errors import InputError
from gmfdist.jobs import index, jobfile
from gmfdist.jobs.batch import by_basis
from gmfdist.jobs.launcher import Launcher, check_platform
from gmfdist.jobs.lengths import check_lengths
from gmfdist.jobs.plan import Plan
from gmfdist.jobs.store import DONE, PENDING
from gmfdist.options import whole
from gmfdist.parallel.launched import launched_as

if TYPE_CHECKING:
    from gmfdist.jobs.clusters import Connection, Remote

_EXAMPLE = """\
examples:
  gmfdist submit jobs.toml --dry-run
  gmfdist submit jobs.toml --cluster slurm --workers 16 --walltime 02:00:00

a job file (paths are relative to it):
  out = "results"
  [defaults]                    # flags of `gmfdist run`; ranks, time_limit, petsc_options
  matrix = "A.mtx"
  ranks = 2
  [[job]]                       # lists of matrix, function, vector, poles and tol multiply
  function = ["sqrt", "sinh"]
  vector = ["b1.npy", "ones"]

Run again, it computes only what is missing, failed or changed.
exit: 0 all done; 2 bad job file, nothing ran; 3 some job is not done"""
_SLURM_WORKERS = 4  # This is the default of --workers on Slurm.
_TO_SBATCH = {"partition": "--partition", "account": "--account", "walltime": "--time"}
_TLS = ("tls_ca_file", "tls_cert", "tls_key")
_MOST_SHOWN = 30  # A dry run lists at most so many launches.


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = _EXAMPLE
    add = parser.add_argument
    add("jobs", type=Path, metavar="JOBS.toml")
    add(
        "--dry-run",
        action="store_true",
        help="show the plan, and check the job file and the lengths that headers state; write nothing",
    )
    add(
        "--workers",
        metavar="N",
        help=f"default: cores / ranks; on Slurm up to {_SLURM_WORKERS}",
    )
    add("--launcher", default="auto", help="auto, mpiexec, srun, none, or such as 'mpirun -np {ranks}'")
    add("--retries", type=int, default=2, metavar="N", help="after a crash or a lost worker (default 2)")
    add(
        "--max-jobs",
        default=jobfile.MOST_JOBS,
        metavar="N",
        help="default %(default)s",
    )
    add("--quiet", action="store_true", help="report only what went wrong")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--cluster", choices=("local", "slurm"), help="where to start workers (default local)")
    where("--scheduler", metavar="ADDRESS", help="use a running Dask cluster")
    where("--scheduler-file", metavar="FILE", help="the same, from the file that its scheduler wrote")
    add = parser.add_argument_group("a running cluster under TLS").add_argument
    add("--tls-ca-file", metavar="FILE")
    add("--tls-cert", metavar="FILE")
    add("--tls-key", metavar="FILE")
    add = parser.add_argument_group("--cluster slurm").add_argument
    add("--partition", "--queue", metavar="NAME")
    add("--account", metavar="NAME")
    add("--walltime", metavar="TIME", help="of each worker, which is then replaced (default 00:30:00)")
    add("--interface", metavar="NAME", help="the network between this machine and the nodes, such as ib0")
    add("--sbatch", action="append", metavar="=OPTION", help="repeatable: --sbatch=--mem-per-cpu=4G")


def _check_flags(args: argparse.Namespace) -> None:
    args.workers = None if args.workers is None else whole("--workers", args.workers, 1)
    args.max_jobs = whole("--max-jobs", args.max_jobs, 1)
    if "" in (args.scheduler, args.scheduler_file):  # An unset shell variable must not mean this machine.
        raise InputError("the scheduler's address or file name is empty")
    remote = args.scheduler or args.scheduler_file
    for names, allowed, rule in (
        ((*_TO_SBATCH, "interface", "sbatch"), args.cluster == "slurm", "needs --cluster slurm"),
        (_TLS, remote, "needs --scheduler or --scheduler-file"),
        (("workers",), not remote, "cannot change a running cluster"),
    ):
        for name in names:
            if getattr(args, name) and not allowed:
                raise InputError(f"--{name.replace('_', '-')} {rule}")
    if args.petsc_options:
        raise InputError("PETSc options go in the job file, as petsc_options")
    if launched_as()[1] > 1:
        raise InputError("run `gmfdist submit` without mpiexec: it launches the ranks itself")
    needed = ["distributed", "psutil", "cryptography"] + ["dask_jobqueue"] * (args.cluster == "slurm")
    if missing := [name for name in needed if importlib.util.find_spec(name) is None]:
        raise InputError(
            f"`gmfdist submit` needs {', '.join(missing)}: install the extra gmfdist[dask], "
            "with `pip install '.[dask]'` in a clone"
        )


def _is_local(args: argparse.Namespace) -> bool:
    return not (args.scheduler or args.scheduler_file or args.cluster == "slurm")


def _check_launches(plan: Plan, launcher: Launcher, here: bool) -> None:
    """Refuse a plan that cannot be launched. ``here`` says that the workers will run on this machine."""
    for group in plan.groups:
        wants_petsc = group.ranks > 1 or group.petsc_options or group.options["engine"] == "petsc"
        if here and wants_petsc and not petsc_installed():
            raise InputError(
                'PETSc is not installed, and ranks > 1, petsc_options and engine = "petsc" need it'
            )
    for ranks in {group.ranks for group in plan.groups}:
        launcher.check(ranks, here=here)


def _workers(args: argparse.Namespace, plan: Plan) -> int:
    from gmfdist.jobs.clusters import local_workers

    return args.workers or (_SLURM_WORKERS if args.cluster == "slurm" else local_workers(plan))


def _remote(args: argparse.Namespace) -> Remote:
    from gmfdist.jobs.clusters import Remote

    return Remote.parse(args.scheduler, args.scheduler_file, *(getattr(args, name) for name in _TLS))


def _connect(args: argparse.Namespace, plan: Plan) -> AbstractContextManager[Connection]:
    from gmfdist.jobs import clusters

    if _is_local(args):
        return clusters.local(plan, _workers(args, plan))
    if args.cluster == "slurm":
        from gmfdist.jobs import slurm

        options = [
            f"{flag}={getattr(args, name)}" for name, flag in _TO_SBATCH.items() if getattr(args, name)
        ]
        return slurm.cluster(plan, _workers(args, plan), options + (args.sbatch or []), args.interface)
    return _remote(args).connect(plan)


def _show(plan: Plan, workers: int) -> None:
    """Print the plan for --dry-run."""
    print(index.tally(plan.states[key].status for key in plan.keys))
    batches = plan.batches(workers)
    print(f"launches: {len(batches)}, for {workers} worker{'s' * (workers > 1)}; a basis serves one vector")
    if batches:
        print(f"{'jobs':>6} {'bases':>6} {'ranks':>6}  {'poles':<14} matrix")
    for batch in batches[:_MOST_SHOWN]:
        counts = f"{len(batch.items):>6} {len(by_basis(batch.items)):>6} {batch.ranks:>6}"
        print(f"{counts}  {batch.options['poles']:<14} {batch.matrix.text}")
    if len(batches) > _MOST_SHOWN:
        print(f"and {len(batches) - _MOST_SHOWN} more")


def _run(args: argparse.Namespace, plan: Plan, launcher: Launcher, say: Callable[[str], None]) -> None:
    from gmfdist.jobs import sweep

    logging.disable(logging.ERROR)  # Dask logs tracebacks for faults that are dealt with or reported here.
    left = sum(plan.states[key].status == PENDING for key in plan.keys)
    with _connect(args, plan) as connection:
        plan.record()
        say(f"computing {left:,} of {len(plan.jobs):,} jobs")
        if not _is_local(args) and not connection.client.nthreads():
            say("waiting for workers")
        with progress_bar(len(plan.jobs), left, args.quiet) as progress:
            sweep.run(plan, connection, launcher, progress)


def execute(args: argparse.Namespace) -> int:
    def say(text: str) -> None:
        if not args.quiet:
            print(f"gmfdist: {text}", file=sys.stderr, flush=True)

    check_platform()
    _check_flags(args)
    launcher = Launcher.parse(args.launcher, args.retries)
    plan = Plan(jobfile.read(args.jobs, args.max_jobs))
    _check_launches(plan, launcher, _is_local(args))
    if plan.groups and (args.scheduler or args.scheduler_file):
        _remote(args)
    if args.dry_run:
        _show(plan, _workers(args, plan))
        check_lengths(plan.groups)
        return 0
    store = plan.store
    store.create()

    def wait_turn() -> None:
        say(f"waiting for another submit into {store.folder}")

    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with store.lock("submit", wait_turn):
        if plan.groups:  # Another submit may have done some of it by now.
            plan.look_again()
        try:
            if plan.groups:
                _run(args, plan, launcher, say)
            else:
                plan.record()
        except KeyboardInterrupt:
            say("interrupted; the same command goes on from here")
            raise
        finally:
            index.refresh(store)
        entries = plan.entries(store.states(plan.keys) if plan.groups else plan.states)
        store.sweep()
    all_done = all(entry["status"] == DONE for entry in entries)
    if not (all_done and args.quiet):
        print(summary(entries, store.index), file=sys.stderr)
    return 0 if all_done else 3
