"""``gmfdist doctor``: what is installed, and whether it works together."""

from __future__ import annotations

import argparse
import json
import platform
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from typing import Any, NamedTuple

from gmfdist._version import __version__
from gmfdist.backends.startup import petsc_installed
from gmfdist.cli.doctor_ranks import FOUND
from gmfdist.errors import InputError
from gmfdist.jobs.guard import NOT_STARTED, guarded
from gmfdist.jobs.launcher import Launcher, environment
from gmfdist.parallel.launched import launched_as

_TIME_LIMIT = 90  # The trial program may take so many seconds.
# What an MPI library says when a launcher speaks a start-up protocol that it does not.
_FOREIGN = ("pmi_", "pmix", "pmi2", "direct launched", "mpi_init")


class _Line(NamedTuple):
    """One line of the doctor's output."""

    topic: str
    text: str
    problem: bool = False


class _Probe(NamedTuple):
    """The outcome of the trial program, with what each rank reported."""

    ranks: list[dict[str, Any]]
    code: int | None
    """The exit code, or None if the program did not end in time."""
    output: str

    @property
    def failure(self) -> str:
        lines = [line for line in self.output.splitlines() if line.strip("- ") and FOUND not in line]
        hung = f"no end after {_TIME_LIMIT} s; see whether OMP_NUM_THREADS=1 helps"
        ending = hung if self.code is None else f"exit code {self.code}"
        return "\n".join([ending, *lines[-12:]])


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  gmfdist doctor --launcher srun\n\n"
    parser.epilog += "exit: 0 what is installed works; 1 something does not"
    parser.add_argument(
        "--launcher", default="mpiexec", help="mpiexec (default), srun, or such as 'mpirun -np {ranks}'"
    )


def _probe(launcher: Launcher, ranks: int, engine: str) -> _Probe:
    """Run the trial program with the threads that ``gmfdist run`` would have."""
    code, env = None, environment(one_thread=False)
    command = launcher.command(ranks, "gmfdist.cli.doctor_ranks", [engine])
    with tempfile.TemporaryFile() as output:
        with suppress(subprocess.TimeoutExpired):
            if launcher.prefix(ranks):
                with guarded(command, output, env) as process:
                    code = process.wait(_TIME_LIMIT)
            else:  # One process leaves none behind, and the guard needs POSIX.
                code = subprocess.call(command, stdout=output, stderr=output, env=env, timeout=_TIME_LIMIT)
        output.seek(0)
        text = output.read().decode(errors="replace")
    return _Probe([json.JSONDecoder().raw_decode(part)[0] for part in text.split(FOUND)[1:]], code, text)


def _versions(*packages: str) -> tuple[str, list[str]]:
    """Return the installed packages with their versions as one text, and a list of the missing ones."""
    present, missing = [], []
    for name in packages:
        try:
            present.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            missing.append(name)
    return ", ".join(present), missing


def _trial(topic: str, probe: _Probe) -> _Line:
    """Return the line that says whether the trial program solved its test problem."""
    if probe.code != 0 or not probe.ranks:
        return _Line(topic, f"failed with {probe.failure}", True)
    found = probe.ranks[0]
    right = found["error"] <= found["tol"]
    verdict = "ok" if right else "wrong answer"
    threads = f"{found['threads']} thread{'s' * (found['threads'] > 1)}"
    return _Line(topic, f"{verdict}: a test problem's error is {found['error']:.0e}, on {threads}", not right)


def _two_ranks(launcher: Launcher, library: str) -> _Line:
    """Run the trial program on two ranks. Return a line on whether the launcher suits the MPI library."""
    probe = _probe(launcher, 2, "petsc")
    topic, prefix = "2 ranks", launcher.prefix(2)
    if probe.code == NOT_STARTED:
        return _Line(topic, f"cannot start {prefix[0]}; use the launcher of {library}\n{probe.failure}", True)
    mismatch = f"{prefix[0]} does not match the MPI library ({library})"
    remedy = "Use that library's own launcher; for srun, try SLURM_MPI_TYPE=pmix or pmi2"
    if [rank["size"] for rank in probe.ranks] == [1, 1]:
        return _Line(topic, f"{mismatch}: its 2 processes each ran alone. {remedy}", True)
    if not probe.ranks and any(sign in probe.output.lower() for sign in _FOREIGN):
        return _Line(topic, f"MPI did not start: most likely {mismatch}. {remedy}\n{probe.failure}", True)
    if probe.code == 0 and [rank["size"] for rank in probe.ranks] != [2, 2]:
        return _Line(topic, f"`{shlex.join(prefix)}` started {len(probe.ranks)} ranks, not 2", True)
    line = _trial(topic, probe)
    return line._replace(text=f"{line.text} ({shlex.join(prefix)})")


def _examine(launcher: Launcher) -> Iterator[_Line]:
    yield _Line("gmfdist", f"{__version__} on Python {platform.python_version()} ({sys.executable})")
    yield _Line("libraries", _versions("numpy", "scipy", "h5py")[0])
    present, missing = _versions("distributed", "dask-jobqueue", "cryptography", "psutil")
    yield _Line("Dask", f"no {', '.join(missing)}: `submit` needs gmfdist[dask]" if missing else present)
    engine = "petsc" if petsc_installed() else "scipy"
    alone = _probe(Launcher.parse("none"), 1, engine)
    absent = ", on one process: PETSc (petsc4py, slepc4py, mpi4py) is not installed"
    yield _Line("engine", engine + absent * (engine == "scipy"))
    for found in alone.ranks:
        yield from (_Line(topic, text) for topic, text in found["facts"].items())
    yield (trial := _trial("1 rank", alone))
    if engine == "petsc" and not trial.problem:
        yield _two_ranks(launcher, alone.ranks[0]["facts"]["MPI"])


def execute(args: argparse.Namespace) -> int:
    if launched_as()[1] > 1:
        raise InputError("run `gmfdist doctor` without mpiexec: it launches the ranks itself")
    launcher = Launcher.parse(args.launcher)
    launcher.check(2)
    problems = 0
    for line in _examine(launcher):
        text = "PROBLEM: " * line.problem + line.text
        print(f"{line.topic:<12} " + text.replace("\n", "\n" + " " * 13), flush=True)
        problems += line.problem
    return 1 if problems else 0
