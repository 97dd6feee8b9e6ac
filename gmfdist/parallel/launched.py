"""Whether a launcher started this process as a rank of an MPI job, found without starting MPI."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

# Open MPI, MPICH or Intel MPI, MVAPICH and srun announce the size and the rank in these variables.
_SIZE_AND_RANK = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# The mpiexec of each of those libraries sets one of these, and srun none.
_FROM_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", "MV2_COMM_WORLD_SIZE")
# Variables with these prefixes tell the ranks where to find each other.
_RENDEZVOUS = ("PMI_", "PMIX_NAMESPACE", "PMIX_RANK", "PMIX_ID", "PMIX_SERVER_")
PLACE_IN_A_JOB = (
    *_RENDEZVOUS,
    *("OMPI_COMM_WORLD_", "OMPI_MCA_ess", "OMPI_MCA_orte_hnp_uri", "OMPI_MCA_orte_local_daemon_uri"),
    *("OMPI_UNIVERSE_SIZE", "MV2_COMM_WORLD_", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),
    *("SLURM_STEP_", "SLURM_STEPID", "SLURM_PROCID", "SLURM_PTY_"),
)
"""The prefixes of the environment variables that make a process one rank of one job."""


def _has_terminal(pid: int) -> bool:
    # After the command's name come the state, the parent, the group, the session and the terminal.
    return int(Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()[4]) != 0


def _in_interactive_step() -> bool:
    """Return whether this is a command of the shell that ``srun --pty bash`` or ``salloc`` gave the user.

    It inherits the variables of a task of that step, but no other task runs it. A wrapper script or a
    container also stands between srun and a true rank, so being the task's child does not settle it.
    """
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _FROM_MPIEXEC):
        return False
    try:
        task = int(os.environ["SLURM_TASK_PID"])
        if task == os.getpid() or not _has_terminal(task):  # A step started from that shell has none.
            return False
        typed = os.getpgid(task) != os.getpgid(0)  # An interactive shell gives each command its own group.
    except (KeyError, ValueError, OSError):
        typed = False  # The task is out of sight, as from a container.
    return typed or not any(name.startswith(_RENDEZVOUS) for name in os.environ)


def launched_as() -> tuple[int, int]:
    """Return this process's (rank, size) according to its launcher, or (0, 1) if it has none."""
    if not _in_interactive_step():
        for size, rank in _SIZE_AND_RANK:
            if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
                return int(os.environ[rank]), int(os.environ[size])
    return 0, 1


@contextmanager
def own_place_only() -> Iterator[None]:
    """Hide, while MPI starts, any job variables that were only inherited from an interactive shell."""
    names = [name for name in os.environ if name.startswith(PLACE_IN_A_JOB)] if _in_interactive_step() else []
    hidden = {name: os.environ.pop(name) for name in names}
    try:
        yield
    finally:
        os.environ.update(hidden)
