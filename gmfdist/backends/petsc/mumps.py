"""MUMPS: its settings, its workspace retries, inertia, determinants, and analysis without a factorization."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from gmfdist.backends.petsc.database import defaults
from gmfdist.backends.petsc.products import through, to_mat
from gmfdist.backends.protocols import MOST_DELAYED, PIVOT_THRESHOLD, Block, Fill, Solve
from gmfdist.parallel import assembly
from gmfdist.parallel.rowblock import RowBlock

_EXTRA_WORKSPACE = (50, 300, 2000, 20_000)
WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
"""The values of INFOG(1) by which MUMPS says that its workspace was too small."""
ANY_THREADS = {"mat_mumps_icntl_48": 0}
"""The option that stops MUMPS from assigning subtrees to threads, as recent versions do.

After such a factorization, a solve on fewer threads would fail.
"""


def workspaces(matrix: RowBlock) -> Iterator[int]:
    """Yield the percentages of extra workspace, ICNTL(14), to try in turn.

    Delayed pivots need memory that the analysis cannot predict. However little it predicts, the last
    percentage covers the largest front that we allow, and its factor.
    """
    yield from _EXTRA_WORKSPACE
    predicted = matrix.comm.sum(assembly.entries(matrix.local).size) / 2  # at least one triangle
    enough = math.ceil(100 * 2 * min(MOST_DELAYED, matrix.shape[0]) ** 2 / predicted)
    if enough > _EXTRA_WORKSPACE[-1]:
        yield enough


def settings(extra_workspace: int, pivoting: bool, spread: bool = False) -> dict[str, object]:
    """Return the PETSc options for a factorization by MUMPS.

    ``spread`` lets right-hand sides stay on their ranks, which fails if a rank has no rows. PETSc then
    decides whether they do, since it knows the versions of MUMPS and MPICH on which that crashes.
    """
    return {
        "mat_mumps_icntl_7": 6,  # AMD that sets quasi-dense rows aside
        "mat_mumps_icntl_13": 1,  # no ScaLAPACK at the root, which would spoil the inertia
        "mat_mumps_icntl_14": extra_workspace,
        **({} if spread else {"mat_mumps_icntl_20": 0}),
        **ANY_THREADS,
        "mat_mumps_cntl_1": PIVOT_THRESHOLD if pivoting else 0.0,
    }


@contextmanager
def _ldl(mat: Any, options: dict[str, object]) -> Iterator[Any]:
    """Attempt LDLᵀ, and yield the factor matrix. The user's ``gmf_`` options do not reach it."""
    pc = PETSc.PC().create(mat.getComm())
    try:
        mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        pc.setOptionsPrefix("gmfcount_")
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
        pc.setOperators(mat)
        with defaults(options, "gmfcount_"):
            pc.setFromOptions()
            pc.setUp()
        factor = pc.getFactorMatrix()
        yield factor
        factor.destroy()
    finally:
        pc.destroy()


def negatives(matrix: RowBlock, check: Callable[[Solve], bool] | None = None) -> int | None:
    """Compute ``protocols.Backend.negatives`` from MUMPS's LDLᵀ with pivoting."""
    mat = to_mat(matrix, sparse=True)
    source, target = mat.createVecs()

    def solve(x: Block) -> Block:
        real = np.ascontiguousarray(x).view(float)
        return through(factor.solve, source, target, real, np.empty_like(real)).view(x.dtype)

    try:
        for extra in workspaces(matrix):
            # No scaling, so that the backward error is small beside the norm of the matrix as given.
            with _ldl(mat, {**settings(extra, pivoting=True), "mat_mumps_icntl_8": 0}) as factor:
                status, count = factor.getMumpsInfog(1), factor.getMumpsInfog(12)
                sound = status >= 0 and (check is None or check(solve))
            if status not in WORKSPACE_ERRORS:
                break
    finally:
        for thing in (source, target, mat):
            thing.destroy()
    copies = 2 if assembly.is_complex(matrix) else 1
    return count // copies if sound and count % copies == 0 else None


def log_determinant(matrix: RowBlock) -> float | None:
    """Compute ``protocols.Backend.log_determinant`` from MUMPS's LDLᵀ without pivoting."""
    mat = to_mat(matrix, sparse=True)
    try:
        for extra in workspaces(matrix):
            with _ldl(mat, {**settings(extra, pivoting=False), "mat_mumps_icntl_33": 1}) as factor:
                status, negative = factor.getMumpsInfog(1), factor.getMumpsInfog(12)
                mantissa, exponent = factor.getMumpsRinfog(12), factor.getMumpsInfog(34)
            if status not in WORKSPACE_ERRORS:
                break
    finally:
        mat.destroy()
    if status < 0 or negative or not mantissa > 0:
        return None
    return (math.log(mantissa) + exponent * math.log(2)) / (2 if assembly.is_complex(matrix) else 1)


def analyse(matrix: RowBlock) -> Fill | None:
    """Return the fill that MUMPS predicts, or None. A memory limit of 1 MB stops it after its analysis."""
    mat = to_mat(matrix, sparse=True)
    with _ldl(mat, {**settings(0, pivoting=False), "mat_mumps_icntl_23": 1}) as factor:
        entries, flops = factor.getMumpsInfog(20), factor.getMumpsRinfog(1)
    mat.destroy()
    copies = 2 if assembly.is_complex(matrix) else 1
    return (
        Fill((entries if entries > 0 else -1e6 * entries) / copies**2, flops / copies**3) if entries else None
    )
