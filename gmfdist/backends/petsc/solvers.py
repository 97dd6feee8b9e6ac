"""Shifted solves through KSP, under the options prefix ``gmf_``."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from gmfdist.backends.openmp import without_openmp
from gmfdist.backends.petsc import mumps
from gmfdist.backends.petsc.database import PREFIX, any_set, defaults, is_set
from gmfdist.backends.petsc.products import NATIVE, through, to_mat
from gmfdist.backends.protocols import Block, Kind
from gmfdist.errors import InputError, SolverError
from gmfdist.parallel import Comm
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.rowblock import RowBlock

Reason = PETSc.KSP.ConvergedReason
_BAD_OPTION = (62, 63, 86, 92)  # PETSC_ERR_ARG_WRONG, ARG_OUTOFRANGE, ARG_UNKNOWN_TYPE, MISSING_FACTOR
# These packages are known to take blocks of changing width. PETSc keeps SuperLU_DIST's workspace for the
# first width that it meets, so a wider block is solved wrongly. The others get one vector at a time.
_SOLVE_BLOCKS = ("cholmod", "mumps", "petsc")


def _free(things: tuple[Any, ...], comm: Comm) -> None:
    for thing in things:
        thing.destroy()
    if comm.mpi != MPI.COMM_NULL:
        comm.mpi.Free()


class _KspSolver:
    """A ``protocols.Solver`` that owns a Mat and the KSP that solves with it."""

    stable = False

    def __init__(self, comm: Comm, matrix_on: Callable[[Comm], Any], kind: Kind) -> None:
        # Each solver has its own communicator. PETSc keeps one SuperLU_DIST process grid on a communicator,
        # and a second factorization there overwrites it, so that it is freed twice. The user's options can
        # nest SuperLU_DIST in any solver.
        own = Comm((MPI.COMM_SELF if comm.mpi is None else comm.mpi).Dup())
        mat = matrix_on(own)
        self._mat, self._ksp = mat, PETSc.KSP()
        self._source, self._target = mat.createVecs()
        self._owned = (self._ksp, self._source, self._target, mat), own
        if comm.size == 1:  # A serial program may never close it, and MPICH has only 2,048 communicators.
            weakref.finalize(self, _free, *self._owned).atexit = False
        if kind != "general":
            mat.setOption(PETSc.Mat.Option.SPD if kind == "definite" else PETSc.Mat.Option.SYMMETRIC, True)

    @contextmanager
    def _set_up(self, options: dict[str, object]) -> Iterator[Any]:
        """Set up a new KSP with these default options, and yield its preconditioner.

        If PETSc fails, during the set-up or in the ``with`` block, everything is freed.
        """
        self._ksp.destroy()
        self._ksp.create(self._mat.getComm())
        self._ksp.setOptionsPrefix(PREFIX)
        self._ksp.setOperators(self._mat)
        try:
            with defaults(options):
                self._ksp.setFromOptions()
                pc = self._ksp.getPC()
                cholmod = pc.getType() == "cholesky" and pc.getFactorSolverType() == "cholmod"
                with without_openmp() if cholmod else nullcontext():
                    self._ksp.setUp()
            yield pc
        except PETSc.Error as error:
            self.close()
            cause = "; ".join(line[4:].strip() for line in str(error).splitlines()[-2:])
            if error.ierr in _BAD_OPTION:
                raise InputError(f"PETSc refused the solver options: {cause}") from None
            raise SolverError(f"the factorization or preconditioner failed: {cause}") from None

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        reasons = []

        def solve(source: Any, target: Any) -> None:
            self._ksp.solve(source, target)
            reasons.append(self._ksp.getConvergedReason())

        real = np.ascontiguousarray(x).view(float)
        w = through(solve, self._source, self._target, real, np.empty_like(real))
        # A failed factorization does not raise: it shows only here.
        if Reason.DIVERGED_PCSETUP_FAILED in reasons or Reason.DIVERGED_NANORINF in reasons:
            raise SolverError("a shifted solve failed: its factorization or preconditioner broke down")
        return w.view(x.dtype), min(reasons) > 0

    def close(self) -> None:
        _free(*self._owned)


class DirectSolver(_KspSolver):
    """A sparse factorization by one of PETSc's packages.

    MUMPS is retried with more workspace if it runs out.
    """

    def __init__(self, matrix: RowBlock, kind: Kind, package: str, thin: bool, ordered: bool) -> None:
        super().__init__(matrix.comm, lambda own: to_mat(replace(matrix, comm=own), sparse=True), kind)
        self._tried = False
        symmetric = package in ("cholmod", "mumps") and kind != "general"
        options: dict[str, object] = {
            "ksp_type": "preonly",
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": package,
            **mumps.ANY_THREADS,  # The user's options may choose MUMPS.
        }
        if package == "cholmod":  # It would announce an indefinite matrix on standard output.
            options["mat_cholmod_print"] = 0
        if package == "cholmod" and thin:
            # Factorize by supernodes, then convert: small ones are solved twice as fast column by column.
            options |= {f"mat_cholmod_final_{name}": value for name, value in _SIMPLICIAL.items()}
            # Below this many flops for each entry of the factor, supernodes are slower.
            options["mat_cholmod_supernodal_switch"] = 120
        if package == "cholmod" and ordered:
            options |= {"pc_factor_mat_ordering_type": "natural", "mat_cholmod_nmethods": 1}
        pivoting, spread = kind in ("indefinite", "general"), not matrix.comm.max(len(matrix.rows) < 100)
        for extra in mumps.workspaces(matrix):
            tuning = (
                mumps.settings(extra, pivoting, spread and matrix.comm.size > 1) if package == "mumps" else {}
            )
            with self._set_up(options | tuning) as pc:
                direct = self._ksp.getType() == "preonly" and pc.getType() in ("cholesky", "lu")
                used = pc.getFactorSolverType() if direct else None
                self._blocks = NATIVE and used in _SOLVE_BLOCKS
                self.stable = kind == "definite" and direct and not any_set()
                status = 0
                if used == "mumps":
                    factor = pc.getFactorMatrix()
                    status = factor.getMumpsInfog(1)
                    factor.destroy()
            if status not in mumps.WORKSPACE_ERRORS:
                break
        if status < 0:
            self.close()
            raise SolverError(f"the factorization failed (MUMPS error {status}); try --solver iterative")

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        if len(x) == 1 or not self._blocks:
            return super().solve(x, rtol)
        if not self._tried:
            self._tried = super().solve(x[:1], rtol)[1]  # a block solve would not show a failure
        real = np.ascontiguousarray(x).view(float)
        w = np.empty_like(real)
        sizes = self._source.getSizes(), (PETSc.DECIDE, len(x))
        blocks = [
            PETSc.Mat().createDense(sizes, array=a.reshape(-1), comm=self._mat.getComm()) for a in (real, w)
        ]
        for block in blocks:
            block.assemble()
        self._ksp.getPC().matApply(*blocks)
        for block in blocks:
            block.destroy()
        return w.view(x.dtype), True


_SIMPLICIAL = {"asis": 0, "super": 0, "ll": 1, "resymbol": 1}
_MULTIGRID: dict[str, dict[str, object]] = {
    "hypre": {
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
        # One sweep down and its reverse up keep the cycle symmetric, at half the default's work.
        "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_coarse": "symmetric-SOR/Jacobi",
    },
}
_SYMMETRIC_SWEEPS = {f"pc_hypre_boomeramg_relax_type_{way}": "symmetric-SOR/Jacobi" for way in ("down", "up")}


def _is_symmetric(pc: Any, like: Any) -> bool:
    """Return whether the preconditioner P has xᵀP y = yᵀP x, for two vectors laid out as ``like`` is."""
    x, y, image = vectors = [like.duplicate() for _ in range(3)]
    places = np.arange(*like.getOwnershipRange(), dtype=float)
    x.array[:], y.array[:] = np.cos(places**2), np.sin(places**2)
    pc.apply(x, image)
    one_way, size = image.dot(y), image.norm() * y.norm()
    pc.apply(y, image)
    difference = abs(image.dot(x) - one_way)
    for vector in vectors:
        vector.destroy()
    return bool(difference <= math.sqrt(EPS) * size)


class _Shell:
    """The Python context of a shell Mat, which applies a map on blocks to PETSc's Vecs."""

    def __init__(self, apply: Callable[[Block], Block], dtype: np.dtype) -> None:
        self._apply, self._dtype = apply, dtype

    def mult(self, mat: Any, x: Any, y: Any) -> None:
        y.array[:] = self._apply(np.array([x.array_r.real]).view(self._dtype)).view(float)[0]


def shell_matrix(comm: Any, apply: Callable[[Block], Block], length: int, dtype: np.dtype) -> Any:
    """Return a shell Mat for the real form of a square map.

    This rank holds ``length`` entries of a vector.
    """
    size = (length * dtype.itemsize // 8, PETSc.DECIDE)
    mat = PETSc.Mat().createPython((size, size), _Shell(apply, dtype), comm=comm)
    mat.setUp()
    return mat


class IterativeSolver(_KspSolver):
    """A preconditioned KSP: by default CG for a definite matrix, and GMRES for any other."""

    def __init__(self, comm: Comm, matrix_on: Callable[[Comm], Any], kind: Kind, preconditioner: str) -> None:
        super().__init__(comm, matrix_on, kind)
        options: dict[str, object] = {
            "ksp_type": "cg" if kind == "definite" else "gmres",
            "ksp_max_it": min(20 * self._mat.getSize()[0] + 200, 20_000),
            "ksp_divtol": 1e30,
            "pc_type": preconditioner,
            **({"ksp_norm_type": "unpreconditioned"} if kind == "definite" else {"ksp_gmres_restart": 200}),
            **_MULTIGRID.get(preconditioner, {}),
        }
        self._fixed_rtol = is_set("ksp_rtol")
        # Where nothing coarsens, as in a nonnegative matrix, hypre may apply the sweep down alone. CG fails
        # with that, so such a cycle is made again with sweeps that are symmetric by themselves.
        with self._set_up(options) as pc:
            again = pc.getType() == "hypre" and not _is_symmetric(pc, self._source)
        if again:
            with self._set_up(options | _SYMMETRIC_SWEEPS):
                pass

    @classmethod
    def assembled(cls, matrix: RowBlock, kind: Kind, preconditioner: str) -> IterativeSolver:
        """Return a solver for a stored matrix."""
        if matrix.comm.max(not matrix.rows):
            preconditioner = "jacobi"  # multigrid breaks on a rank without rows
        sparse = preconditioner != "jacobi"
        return cls(matrix.comm, lambda own: to_mat(replace(matrix, comm=own), sparse), kind, preconditioner)

    @classmethod
    def shell(
        cls, comm: Comm, apply: Callable[[Block], Block], length: int, dtype: np.dtype, kind: Kind
    ) -> IterativeSolver:
        """Return a solver without a preconditioner, for a matrix that is known only by its products."""
        return cls(comm, lambda own: shell_matrix(own.mpi, apply, length, dtype), kind, "none")

    def solve(self, x: Block, rtol: float) -> tuple[Block, bool]:
        if not self._fixed_rtol:
            self._ksp.setTolerances(rtol=rtol)
        w, reached = super().solve(x, rtol)
        return w, reached and self._ksp.getTolerances()[0] <= rtol
