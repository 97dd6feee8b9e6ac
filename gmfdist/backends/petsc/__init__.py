"""The PETSc backend: Mat, Vec and KSP, with SLEPc's BV for bases, on any communicator.

Importing this package starts PETSc. Parallel PETSc objects must be destroyed by all ranks together,
so none is left to the garbage collector.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from gmfdist.backends.array_bases import ArrayBases
from gmfdist.backends.petsc import mumps, partition
from gmfdist.backends.petsc.database import any_set, is_set
from gmfdist.backends.petsc.products import NATIVE, MatProduct, to_mat
from gmfdist.backends.petsc.solvers import DirectSolver, IterativeSolver
from gmfdist.backends.protocols import Bases, Block, Fill, Kind, Product, Solve, Solver
from gmfdist.backends.scipy import ScipyBackend
from gmfdist.errors import SolverError
from gmfdist.parallel import Comm
from gmfdist.parallel.partition import Partitioner
from gmfdist.parallel.rowblock import RowBlock


def has(package: str) -> bool:
    """Return whether this PETSc has a package. Older versions list CHOLMOD and UMFPACK as SuiteSparse."""
    listed = PETSc.Sys.hasExternalPackage
    return bool(listed(package) or (package in ("cholmod", "umfpack") and listed("suitesparse")))


class PetscBackend:
    """The ``protocols.Backend`` that runs on PETSc."""

    name = "petsc"

    def __init__(self, comm: Comm) -> None:
        self.comm, self.customised = comm, any_set()
        # In complex arithmetic MUMPS reports no negative pivots, whatever the matrix.
        self.counts_inertia = has("mumps") and NATIVE
        self.multigrid: str | None = "hypre" if has("hypre") and NATIVE else "gamg"
        self._pivoting = next((name for name in ("mumps", "superlu_dist") if has(name)), None)
        self.direct_alone: str | None = "cholmod" if has("cholmod") and NATIVE else self._pivoting or "petsc"
        self.direct = self._pivoting
        package = next((name for name in partition.PARTITIONERS if has(name)), None)
        self.partitioner: Partitioner | None = partial(partition.owners, package=package) if package else None
        if comm.size == 1:
            self.direct = self.direct_alone
            self._pivoting = self._pivoting or ("umfpack" if has("umfpack") else "petsc")

    @cached_property
    def _scipy(self) -> ScipyBackend:
        """The SciPy backend, which stands in for MUMPS on one rank, and has complex arithmetic.

        It is made on first use, since making one imports CHOLMOD's binding.
        """
        return ScipyBackend()

    def on(self, comm: Comm) -> PetscBackend:
        return PetscBackend(comm)

    def product(self, matrix: RowBlock) -> Product:
        return MatProduct.assemble(matrix)

    def dissection(self, matrix: RowBlock) -> np.ndarray | None:
        if self.direct != "cholmod" or is_set("pc_factor_mat_ordering_type"):
            return None
        mat = to_mat(replace(matrix, local=abs(matrix.local)))
        rows, columns = mat.getOrdering("nd")
        order = rows.indices.astype(np.intp)
        for thing in (rows, columns, mat):
            thing.destroy()
        return order

    def factor(self, matrix: RowBlock, kind: Kind, thin: bool, ordered: bool = False) -> Solver:
        alone = self.comm.size == 1 and not self.customised
        if (
            kind == "general"
            and alone
            and (thin or self._pivoting != "mumps" or not sp.issparse(matrix.local))
        ):
            # Complex arithmetic is several times faster than the real form, which has four times the entries.
            return self._scipy.factor(matrix, kind, thin)
        package = self.direct if kind == "definite" else self._pivoting
        if package is None:
            raise SolverError("this PETSc has no parallel direct solver (MUMPS): use --solver iterative")
        return DirectSolver(matrix, kind, package, thin, ordered)

    def iterate(self, matrix: RowBlock, kind: Kind, easy: bool) -> Solver:
        plain = easy or kind != "definite" or not sp.issparse(matrix.local)
        return IterativeSolver.assembled(matrix, kind, "jacobi" if plain else str(self.multigrid))

    def iterate_on(self, apply: Callable[[Block], Block], part: range, dtype: np.dtype, kind: Kind) -> Solver:
        return IterativeSolver.shell(self.comm, apply, len(part), dtype, kind)

    def negatives(self, matrix: RowBlock, check: Callable[[Solve], bool] | None = None) -> int | None:
        if self.counts_inertia:
            return mumps.negatives(matrix, check)
        return self._scipy.negatives(matrix, check) if self.comm.size == 1 else None

    def log_determinant(self, matrix: RowBlock) -> float | None:
        if self.counts_inertia:
            return mumps.log_determinant(matrix)
        return self._scipy.log_determinant(matrix) if self.comm.size == 1 else None

    @property
    def _may_use_slepc(self) -> bool:
        """Whether the communicator spans all ranks, so that SLEPc may be imported.

        The import adds an exit handler that waits for the whole world, so all ranks must do it or none.
        """
        return bool(self.comm.size == MPI.COMM_WORLD.size)

    def leading(self, apply: Callable[[Block], Block], start: Block, count: int, restarts: int) -> Block:
        if NATIVE and self._may_use_slepc:
            from gmfdist.backends.petsc.leading import leading

            return leading(self.comm, apply, start, count, restarts)
        return self._scipy.leading(apply, start, count, restarts) if self.comm.size == 1 else start[:0]

    def analyse(self, matrix: RowBlock) -> Fill | None:
        if has("mumps"):
            return mumps.analyse(matrix)
        return self._scipy.analyse(matrix) if self.comm.size == 1 else None

    def bases(self, count: int, length: int, dtype: np.dtype) -> Bases:
        # A BV holds one basis, of only PETSc's scalar type, and zeroes memory that it may never use.
        suits = count == 1 and dtype == PETSc.ScalarType and self.comm.sum(length) < 2**17
        if suits and self._may_use_slepc:
            from gmfdist.backends.petsc.bases import SlepcBasis

            return SlepcBasis(self.comm, length)
        return ArrayBases(self.comm, count, length, dtype)
