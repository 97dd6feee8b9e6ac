"""The eigenvectors of the largest eigenvalues, by SLEPc's Krylov-Schur method."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from slepc4py import SLEPc

from gmfdist.backends.petsc.products import petsc_comm
from gmfdist.backends.petsc.solvers import shell_matrix
from gmfdist.backends.protocols import Block
from gmfdist.parallel import Comm
from gmfdist.parallel.floating import EPS


def leading(comm: Comm, apply: Callable[[Block], Block], start: Block, count: int, restarts: int) -> Block:
    """Compute ``protocols.Backend.leading`` with SLEPc.

    A complex matrix goes in as its real form, which has each eigenvector twice.
    """
    mat = shell_matrix(petsc_comm(comm), apply, start.shape[1], start.dtype)
    solver, vector = SLEPc.EPS().create(mat.getComm()), mat.createVecRight()
    try:
        vector.array[:] = np.ascontiguousarray(start[0]).view(float)
        solver.setOperators(mat)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        solver.setDimensions(count)
        solver.setTolerances(EPS, restarts)
        solver.setInitialSpace([vector])
        solver.solve()
        found = np.empty((min(solver.getConverged(), count), vector.getLocalSize()))
        for i, row in enumerate(found):
            solver.getEigenvector(i, vector)
            row[:] = vector.array_r
        return found.view(start.dtype)
    finally:
        for thing in (solver, vector, mat):
            thing.destroy()
