"""Choosing the backend for a command, and starting MPI and PETSc if it needs them."""

from __future__ import annotations

import importlib.util
import os
import sys
from collections.abc import Sequence

import numpy as np

from gmfdist.errors import InputError
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.launched import launched_as, own_place_only

START_IT_FIRST = "under mpiexec, every rank must first run `from petsc4py import PETSc`"


def petsc_installed() -> bool:
    """Return whether petsc4py, slepc4py and mpi4py are all installed, without starting MPI."""
    return all(importlib.util.find_spec(name) is not None for name in ("petsc4py", "slepc4py", "mpi4py"))


def _petsc_started() -> bool:
    module = sys.modules.get("petsc4py.PETSc")
    return module is not None and bool(module.Sys.isInitialized())


def start_needs_others() -> bool:
    """Return whether ``start_petsc`` would wait for other ranks.

    A serial call must not wait, since the other ranks may never make that call. Nor can PETSc start on this
    rank alone: that would be its world for good, for the program's own use too.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    ranks = mpi.COMM_WORLD.Get_size() if mpi is not None and mpi.Is_initialized() else launched_as()[1]
    return ranks > 1 and petsc_installed() and not _petsc_started()


def start_petsc(options: Sequence[str] = ()) -> Comm:
    """Start MPI and PETSc, unless the program has already, and return the world."""
    if not petsc_installed():
        raise InputError("the PETSc engine needs petsc4py, slepc4py and mpi4py; `make setup` installs them")
    with own_place_only():
        if launched_as()[1] == 1:
            # A lone Open MPI process otherwise starts a daemon and searches for network hardware.
            os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
            os.environ.setdefault("OMPI_MCA_pml", "ob1")
        from mpi4py import MPI
    if not _petsc_started():  # Never twice: each start adds an exit handler, which waits for all ranks.
        import petsc4py

        # PETSc's signal handler would turn a closed pipe into an abort.
        petsc4py.init(["gmfdist", "-no_signal_handler", *options])
    return Comm(MPI.COMM_WORLD)


def largest_size(engine: str) -> int | None:
    """Return the most rows or columns that a started backend can index, or None if it sets no limit."""
    if engine != "petsc":
        return None
    from petsc4py import PETSc

    return int(np.iinfo(PETSc.IntType).max)


def start(engine: str = "auto", petsc_options: Sequence[str] = ()) -> tuple[str, Comm]:
    """Resolve a command's ``engine`` option, and return the backend's name and the ranks that run it."""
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
    limit_threads(world)
    return "petsc", world


def limit_threads(world: Comm) -> None:
    """Give each of several ranks one thread, unless the user asked for more.

    Otherwise BLAS, and SuperLU_DIST's OpenMP, start a thread for each core on every rank.
    """
    if world.size > 1 and "OMP_NUM_THREADS" not in os.environ:
        import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the limit reaches it)
        from petsc4py import PETSc  # noqa: F401
        from threadpoolctl import threadpool_limits

        asked = os.environ.get("OPENBLAS_NUM_THREADS", "")
        threadpool_limits(max(int(asked), 1) if asked.isdecimal() else 1)
