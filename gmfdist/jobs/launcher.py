"""The command and the environment that start a launch's ranks. No shell is ever involved."""

from __future__ import annotations

import os
import shlex
import shutil
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gmfdist.errors import InputError
from gmfdist.options import suggestion

_NAMED = {
    "auto": "mpiexec -n {ranks}",
    "mpiexec": "mpiexec -n {ranks}",
    # --overlap: the worker may itself be a job step. --kill-on-bad-exit: the other ranks would wait for ever.
    "srun": "srun --ntasks={ranks} --overlap --kill-on-bad-exit=1",
    "none": "",
}
# A worker that was itself started by mpiexec or srun must not hand on its place in that job.
_INHERITED = (
    *("OMPI_COMM_WORLD_", "OMPI_MCA_ess", "OMPI_MCA_orte_hnp_uri", "OMPI_MCA_orte_local_daemon_uri"),
    *(
        "OMPI_UNIVERSE_SIZE",
        "PMIX_NAMESPACE",
        "PMIX_RANK",
        "PMIX_ID",
        "PMIX_SERVER_",
        "PMI_",
        "MV2_COMM_WORLD_",
    ),
    *("SLURM_STEP_", "SLURM_STEPID", "SLURM_PROCID"),
)
_DEFAULTS = {
    # Dask counts the cores, and launches that run side by side would all bind to the first ones.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "0",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    # No launch knows of the others, so none would notice that its waiting ranks take a core from them.
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMP_NUM_THREADS": "1",
}


@dataclass(frozen=True)
class Launcher:
    name: str
    words: tuple[str, ...]
    retries: int
    """How often a job is started again after its launch crashed or its worker was lost."""

    @classmethod
    def parse(cls, text: str, retries: int = 0) -> Launcher:
        """``auto``, ``mpiexec``, ``srun``, ``none``, or a command with ``{ranks}`` for the count."""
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
        if self.name == "auto" and ranks == 1:
            return []
        return [word.replace("{ranks}", str(ranks)) for word in self.words]

    def check(self, ranks: int, *, here: bool = False) -> None:
        """Whether it can start that many ranks; ``here``: and on this machine."""
        prefix = self.prefix(ranks)
        if ranks > 1 and not prefix:
            raise InputError(f"ranks = {ranks} needs a launcher, and the launcher is none")
        if here and prefix and not shutil.which(prefix[0], path=environment()["PATH"]):
            raise InputError(f"the launcher {prefix[0]} was not found; choose another with --launcher")

    def command(self, ranks: int, module: str, arguments: Sequence[str] = ()) -> list[str]:
        # -P: a file in the working directory must not stand in for a module.
        return [*self.prefix(ranks), sys.executable, "-P", "-m", module, *arguments]


def environment() -> dict[str, str]:
    """This process's environment, made fit for an MPI job. What the user has set comes first."""
    found = _DEFAULTS | {name: value for name, value in os.environ.items() if not name.startswith(_INHERITED)}
    if os.geteuid() == 0:  # as in a container
        found = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"} | found
    # A conda environment that was not activated still has its mpiexec next to its Python.
    found["PATH"] = os.pathsep.join([found.get("PATH", os.defpath), os.path.dirname(sys.executable)])
    root = Path(__file__).parents[2]
    if root.name not in ("site-packages", "dist-packages"):  # a clone, perhaps not installed
        found["PYTHONPATH"] = os.pathsep.join(filter(None, [str(root), found.get("PYTHONPATH")]))
    return found
