"""Checks that run under mpiexec: `python -m tests.many.on_ranks NAME…`."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import gmfdist
from tests.accuracy.forcing import favouring, used
from tests.core.on_ranks import WORLD, cut, run_named, spread_apply, to_mat
from tests.many.support import Grid, assert_columns, soft, whole, with_outliers
from tests.oracle import error, gaussian

GRID, PROBLEM = Grid(16), with_outliers((260, 300), [1, 0.8, 0.8, 0.5])


def gathered(local):
    return np.concatenate(WORLD.allgather(local))


def stored(A):
    rows = sp.csr_array(A)[cut(WORLD.share(A.shape[0]))]
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(((rows.shape[0], None), (None, A.shape[1])), csr=arrays, comm=WORLD.mpi)


def methods():
    B = gaussian(GRID.order, 3) + 1
    for method in ("dense", "series", "fractions"):
        with favouring(method):
            result = spread_apply(GRID.L, ["exp(-20*z)", "log(0.2+z)"], B, eigen=True)
        assert_columns(
            result,
            np.hstack([GRID.exact(f, B) for f in (lambda z: np.exp(-20 * z), lambda z: np.log(0.2 + z))]),
        )
        assert used(method, result)
    for method in ("dense", "leading"):
        with favouring(method):
            result = spread_apply(PROBLEM.A, "soft(0.3)", gaussian(300, 3))
        assert_columns(result, whole(PROBLEM, soft) @ gaussian(300, 3))
        assert used(method, result) or PETSc.ScalarType != np.float64  # SLEPc is used on real builds alone.


def whole_blocks():
    """Some rows and columns are empty, and the ranks' shares of b are uneven."""
    A = sp.block_diag([sp.csr_array((7, 40)), PROBLEM.A], "csr")
    B, exact = gaussian(340, 20), np.pad(whole(PROBLEM, soft), [(7, 0), (40, 0)])
    for method in ("dense", "leading"):
        with favouring(method):
            assert_columns(spread_apply(A, "soft(0.3)", B), exact @ B)
    B = gaussian(GRID.order, 20)
    with favouring("dense"):
        assert_columns(spread_apply(GRID.L, "exp(-z)", B, eigen=True), GRID.exact(lambda z: np.exp(-z), B))


def users_objects():
    A, B = stored(GRID.L), gaussian(GRID.order, 2)
    block, exact = to_mat(B, WORLD.mpi, "dense"), GRID.exact(np.sqrt, B)
    with gmfdist.MatrixFunction(A, "sqrt") as F:
        Y = F @ block
        assert Y.getSizes() == block.getSizes() and error(gathered(Y.getDenseArray()), exact) < 1e-8
        assert error(gathered(F.toarray()) @ B, exact) < 1e-8
        with pytest.raises(gmfdist.InputError, match="must be dense"):
            F @ A
        with pytest.raises(gmfdist.InputError, match="cannot be pickled"):
            pickle.dumps(F)
        other = copy.deepcopy(F)
    with other:
        assert error(gathered((other @ block).getDenseArray()), exact) < 1e-8
    mesh = PETSc.DMDA().create([30], stencil_width=1, comm=WORLD.mpi)
    D, b = mesh.createMat(), mesh.createGlobalVec()
    b.set(4.0)
    D.setDiagonal(b)
    y = gmfdist.apply(D, "sqrt", b).y
    # Vec.getDM of petsc4py 3.18 takes no reference, so that the DM would be freed twice.
    assert y.query("__PETSc_dm") == mesh and np.allclose(mesh.getVecArray(y)[:], 8)


def thin_factors():
    for A in (PROBLEM, with_outliers((1500, 1200), [1, 0.8, 0.8, 0.5])):
        found = gmfdist.factors(stored(A.A), "soft(0.3)")
        product = (found.U * found.values) @ gathered(found.Vh.T).T
        assert (
            found.converged and np.abs(product - whole(A, soft)[cut(WORLD.share(A.shape[0]))]).max() < 1e-10
        )


if __name__ == "__main__":
    run_named(globals())
