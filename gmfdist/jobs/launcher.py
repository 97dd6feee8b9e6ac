"""The command and the environment that start a launch's ranks. No shell is ever involved."""

from __future__ import annotations

import importlib.util
import multiprocessing
import os
import shlex
import shutil
import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from gmfdist.errors import InputError
from gmfdist.options import suggestion
from gmfdist.parallel.launched import PLACE_IN_A_JOB

_NAMED = {
    "auto": "mpiexec -n {ranks}",
    "mpiexec": "mpiexec -n {ranks}",
    # --overlap: the worker may itself be a job step. --kill-on-bad-exit: the other ranks would wait for ever.
    "srun": "srun --ntasks={ranks} --overlap --kill-on-bad-exit=1",
    "none": "",
}
# srun tells a task where it was bound in the variables that it also takes its own orders from. The ones
# that end in _TYPE, which only srun sets, tell the two uses apart.
_BINDINGS = ("SLURM_CPU_BIND", "SLURM_MEM_BIND")
# Dask's nanny sets these to 1 for its worker, and BLAS prefers them to the user's OMP_NUM_THREADS.
_SET_BY_DASK = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DEFAULTS = {
    # Dask counts the cores, and launches that run concurrently would all bind to the first ones.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "0",
    "SLURM_CPU_BIND": "none",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # No launch knows of the others, so none would notice that its waiting ranks take a core from them.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
}


def check_platform() -> None:
    """Refuse to launch jobs on a system without POSIX's file locks and process groups."""
    if importlib.util.find_spec("fcntl") is None:
        raise InputError("submit needs Linux (on Windows, WSL will do); gmfdist run computes one job here")


@dataclass(frozen=True)
class Launcher:
    """The command that starts the ranks of a launch, and how often to retry a job."""

    name: str
    words: tuple[str, ...]
    retries: int
    """How often a job is started again after its launch crashed or its worker was lost."""

    @classmethod
    def parse(cls, text: str, retries: int = 0) -> Launcher:
        """Parse ``auto``, ``mpiexec``, ``srun``, ``none``, or a command with ``{ranks}`` for the count."""
        if not isinstance(retries, int) or retries < 0:
            raise InputError(f"retries must be a whole number ≥ 0, not {retries!r}")
        if text not in _NAMED and "{ranks}" not in text:
            raise InputError(
                f"the launcher must be {', '.join(_NAMED)}, or a command such as "
                f"'mpirun -np {{ranks}}', not {text!r}{suggestion(text, _NAMED)}"
            )
        try:
            words = shlex.split(_NAMED.get(text, text))
        except ValueError as error:
            raise InputError(f"launcher {text!r}: {str(error).lower()}") from None
        if words and os.sep in words[0]:
            words[0] = os.path.abspath(words[0])  # A launch runs in the job file's folder.
        return cls(text, tuple(words), retries)

    def prefix(self, ranks: int) -> list[str]:
        """Return the words that come before Python in the command. There are none if it runs directly."""
        if self.name == "auto" and ranks == 1:
            return []
        return [word.replace("{ranks}", str(ranks)) for word in self.words]

    def check(self, ranks: int, *, here: bool = False) -> None:
        """Raise ``InputError`` unless the launcher can start that many ranks.

        With ``here``, its program must also be found on this machine.
        """
        prefix = self.prefix(ranks)
        if ranks > 1 and not prefix:
            raise InputError(f"ranks = {ranks} needs a launcher, and the launcher is none")
        if here and prefix and not shutil.which(prefix[0], path=environment()["PATH"]):
            raise InputError(f"the launcher {prefix[0]} was not found; choose another with --launcher")

    def command(self, ranks: int, module: str, arguments: Sequence[str] = ()) -> list[str]:
        """Return the command that runs a Python module on that many ranks."""
        # -P: a file in the working directory must not stand in for a module.
        return [*self.prefix(ranks), sys.executable, "-P", "-m", module, *arguments]


def _not_from_the_user() -> tuple[str, ...]:
    """Return the prefixes of the variables that mpiexec, srun or Dask set for this process alone."""
    names = [*PLACE_IN_A_JOB, *(name for name in _BINDINGS if f"{name}_TYPE" in os.environ)]
    if (nanny := multiprocessing.parent_process()) is not None:
        import psutil

        with suppress(psutil.Error):
            given = psutil.Process(nanny.pid).environ()  # as it was when the nanny started
            names += [name for name in _SET_BY_DASK if os.environ.get(name) == "1" != given.get(name)]
    return tuple(names)


def _search_path(given: str) -> str:
    """Add this Python's folder, so that an environment's mpiexec is found even if it was not activated.

    That mpiexec belongs to the environment's PETSc, so it comes first. Beside the system's Python it comes
    last, or it would hide the mpiexec of a loaded module.
    """
    own = os.path.dirname(sys.executable)
    in_environment = sys.prefix != sys.base_prefix or Path(sys.prefix, "conda-meta").is_dir()
    return os.pathsep.join([own, given] if in_environment else [given, own])


def environment(one_thread: bool = True) -> dict[str, str]:
    """Return this process's environment, made fit for an MPI job. What the user has set comes first.

    ``one_thread`` is for launches that share the cores with others.
    """
    dropped = _not_from_the_user()
    found = _DEFAULTS | {name: value for name, value in os.environ.items() if not name.startswith(dropped)}
    if one_thread:
        found.setdefault("OMP_NUM_THREADS", "1")
    if hasattr(os, "geteuid") and os.geteuid() == 0:  # as in a container
        found = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"} | found
    found["PATH"] = _search_path(found.get("PATH", os.defpath))
    root = Path(__file__).parents[2]
    if root.name not in ("site-packages", "dist-packages"):  # a clone, perhaps not installed
        found["PYTHONPATH"] = os.pathsep.join(filter(None, [str(root), found.get("PYTHONPATH")]))
    return found
