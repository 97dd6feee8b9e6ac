"""Choosing the engine for a command, and starting MPI and PETSc if it needs them."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Sequence

import numpy as np

from gmfdist.errors import InputError
from gmfdist.parallel import SERIAL, Comm, launched_as


def petsc_installed() -> bool:
    """Whether petsc4py, slepc4py and mpi4py are all there. Does not start MPI."""
    return all(importlib.util.find_spec(name) is not None for name in ("petsc4py", "slepc4py", "mpi4py"))


def start_petsc(options: Sequence[str] = ()) -> Comm:
    """Start MPI and PETSc, unless the program has already, and return the world."""
    if not petsc_installed():
        raise InputError("the PETSc engine needs petsc4py, slepc4py and mpi4py; `make setup` installs them")
    if launched_as()[1] == 1:
        # A lone Open MPI process otherwise starts a daemon and searches for network hardware.
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
    import petsc4py
    from mpi4py import MPI

    # PETSc's signal handler would turn a closed pipe into an abort.
    petsc4py.init(["gmfdist", "-no_signal_handler", *options])
    return Comm(MPI.COMM_WORLD)


def largest_size(engine: str) -> int | None:
    """The most rows or columns that a started engine can index."""
    if engine != "petsc":
        return None
    from petsc4py import PETSc

    return int(np.iinfo(PETSc.IntType).max)


def start(engine: str = "auto", petsc_options: Sequence[str] = ()) -> tuple[str, Comm]:
    """Resolve ``engine`` for a command and return it with the ranks that run the command."""
    ranks = launched_as()[1]
    if engine == "scipy" or (engine == "auto" and not petsc_installed()):
        if ranks > 1:
            cause = "--engine scipy was given" if engine == "scipy" else "PETSc is not installed"
            raise InputError(f"{ranks} ranks need the PETSc engine, but {cause}; run without mpiexec")
        if petsc_options:
            raise InputError(f"{' '.join(petsc_options)}: options after -- need the PETSc engine")
        return "scipy", SERIAL
    world = start_petsc(petsc_options)
    if world.size == 1 < ranks:
        raise InputError(
            f"the launcher started {ranks} processes but MPI sees one: it does not belong to the MPI "
            "library that PETSc uses (see gmfdist doctor)"
        )
    if world.size > 1 and not any(name in os.environ for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")):
        import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit reaches it)
        from petsc4py import PETSc  # noqa: F401
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)  # Otherwise every rank starts a BLAS thread for each core.
    return "petsc", world
