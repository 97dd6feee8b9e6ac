"""Running gmfdist and test programs as a user would: in real processes, under a real mpiexec."""

import os
import subprocess
import sys

import pytest

from gmfdist.engines.startup import petsc_installed

# CI must fail, not skip, when PETSc is missing.
needs_petsc = pytest.mark.skipif(not petsc_installed() and not os.environ.get("CI"), reason="no PETSc")

# Taken before any test starts MPI in this process: a child mpiexec must not inherit MPI's variables.
ENVIRONMENT = {
    **os.environ,
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OPENBLAS_NUM_THREADS": "1",
    **({"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"} if os.getuid() == 0 else {}),
}


def python(*words, ranks=None, timeout=120, cwd=None, env=None):
    """Run Python, under mpiexec if ``ranks`` is given, and return the finished process."""
    launcher = ["mpiexec", "--timeout", str(timeout), "-n", str(ranks)] if ranks else []
    return subprocess.run(
        [*launcher, sys.executable, *map(str, words)],
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
        timeout=timeout + 10,
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
    )


def gmfdist(*words, **how):
    return python("-m", "gmfdist", *words, **how)
