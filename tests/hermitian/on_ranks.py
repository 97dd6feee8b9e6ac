"""Under mpiexec: ``python -m tests.hermitian.on_ranks``."""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import gmfdist
from tests.accuracy.hermitian import generate
from tests.accuracy.sweep import run_case
from tests.core.on_ranks import WORLD, PETSc, Shell, spread_apply, to_mat
from tests.hermitian.cases import CASES
from tests.hermitian.support import exactly, mesh, plan, with_eigenvalues
from tests.oracle import assert_right, by_svd, error, gaussian


def slice_of_the_sweep():
    for seed in range(50, 62):
        if not isinstance(generate(seed, longest=3000).A, LinearOperator):
            outcome = run_case(
                seed, lambda *a, engine, **options: spread_apply(*a, **options), generate, longest=3000
            )
            assert not outcome.fault, outcome


def users_objects():
    """Rows that are split otherwise than the columns, and a shell."""
    A, b, last = with_eigenvalues(np.linspace(0.1, 2, 20)), gaussian(20), WORLD.rank == WORLD.size - 1
    split = {"rows": 20 * last, "columns": 20 - 2 * (WORLD.size - 1) if last else 2}
    even = to_mat(A, WORLD.mpi)
    shell = PETSc.Mat().createPython(even.getSizes(), Shell(even), comm=WORLD.mpi)
    shell.setUp()
    for mat in (to_mat(A, WORLD.mpi, **split), to_mat(A, WORLD.mpi, "dense", **split), shell):
        for options in ({"eigen": True}, {"eigen": True, "transpose": True}, {}):
            vec, like = mat.createVecs()[:: -1 if "transpose" in options else 1]
            vec.array[:] = b[slice(*vec.getOwnershipRange())]
            y = gmfdist.apply(mat, "log", vec, **options).y
            assert y.getOwnershipRange() == like.getOwnershipRange()
            exact = la.logm(A) @ b if options else by_svd(A, np.log, b)
            assert error(np.concatenate(WORLD.allgather(y.array)), exact) < 1e-8
    shell.destroy()


def a_shuffled_mesh_is_dealt_out_anew():
    grid, order, b = mesh(110, 100), np.random.default_rng(0).permutation(11_000), gaussian(11_000)
    A = sp.csr_array(grid.X[order][:, order]).sorted_indices()
    result = spread_apply(A, "exp(-20*z)", b[order], eigen=True)
    assert_right(result, exactly(grid, lambda z: np.exp(-20 * z), b)[order])
    assert "reorder" in plan(result)


if __name__ == "__main__":
    for case in CASES:
        case(spread_apply)
    slice_of_the_sweep()
    users_objects()
    a_shuffled_mesh_is_dealt_out_anew()
    WORLD.barrier()
    if WORLD.rank == 0:
        print("all checked")
