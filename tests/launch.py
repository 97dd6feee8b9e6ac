"""Running gmfdist and test programs as a user would: in real processes, under a real mpiexec."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from gmfdist.backends.startup import petsc_installed

# CI must fail, not skip, when PETSc is missing.
needs_petsc = pytest.mark.skipif(not petsc_installed() and not os.environ.get("CI"), reason="no PETSc")

# Taken before any test starts MPI in this process: a child mpiexec must not inherit MPI's variables.
ENVIRONMENT = {
    **os.environ,
    "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),  # for its own mpiexec
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "MPIEXEC_TIMEOUT": "280",  # Both Open MPI and MPICH read it.
    "OPENBLAS_NUM_THREADS": "1",
    **({"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"} if os.getuid() == 0 else {}),
}


def run(*words, timeout=120, cwd=None, env=None):
    """Run a command to its end, and return the finished process."""
    return subprocess.run(
        list(map(str, words)),
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=timeout,
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        # Linux shares the cores out by session. Within one, a waiting rank yields a whole time slice to any
        # busy process, for each message; in a session of their own, the ranks yield only to each other.
        start_new_session=True,
    )


def python(*words, ranks=None, timeout=120, env=None, **how):
    """Run Python, under mpiexec if ``ranks`` is given."""
    launcher = ["mpiexec", "-n", ranks] if ranks else []
    env = {"MPIEXEC_TIMEOUT": str(timeout), **(env or {})}
    return run(*launcher, sys.executable, *words, timeout=timeout + 10, env=env, **how)


def gmfdist(*words, **how):
    return python("-m", "gmfdist", *words, **how)


def checks(module, ranks, *names, timeout=120):
    """Run the named checks of a module on so many ranks, and assert that they pass."""
    done = python("-m", "mpi4py", "-m", module, *names, ranks=ranks, timeout=timeout)
    assert (done.returncode, done.stdout) == (0, f"passed {' '.join(names)}\n"), done.stderr
