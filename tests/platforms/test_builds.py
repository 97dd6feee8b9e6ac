"""What differs between builds of PETSc, MPI, BLAS and SciPy. Most of it shows on conda-forge's."""

import os
import sys

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from gmfdist.backends.scipy.superlu import panel_size
from gmfdist.jobs.launcher import environment
from gmfdist.krylov.compression import ritz_pairs
from tests.launch import needs_petsc, python
from tests.oracle import assert_right, by_svd

TWO_THREADS = {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
CUBE = """
import numpy as np, gmfdist
from threadpoolctl import threadpool_limits
from gmfdist.io.gallery import problem
from tests.oracle import assert_right, gaussian

grid = problem("gallery:gradient:20x20x20")
A, b = grid.block().local, gaussian(8000)
"""


@needs_petsc
@pytest.mark.parametrize("package", ["", "mumps"])
def test_a_factorization_on_two_threads_ends_and_can_be_used_on_one(package):
    program = f"""
from gmfdist.backends.startup import start_petsc
start_petsc(["-gmf_pc_factor_mat_solver_type", {package!r}] if {package!r} else [])
with gmfdist.MatrixFunction(A, "sqrt", engine="petsc", poles=[-1.0], solver="direct") as F:
    assert_right(F.apply(b), grid.exact(np.sqrt, b))
    with threadpool_limits(1):
        assert_right(F.apply(b[::-1]), grid.exact(np.sqrt, b[::-1]))
"""
    done = python("-c", CUBE + program, timeout=60, env=TWO_THREADS)
    assert done.returncode == 0, done.stderr


@needs_petsc
def test_cholmod_is_used_wherever_petsc_can_factorize_with_it():
    program = """
from gmfdist.backends.startup import start_petsc
world = start_petsc()
from petsc4py import PETSc
from gmfdist.backends.petsc import NATIVE, PetscBackend
A = PETSc.Mat().createAIJ((1, 1), csr=([0, 1], [0], [2.0]))
pc = PETSc.PC().create()
pc.setType("cholesky"), pc.setFactorSolverType("cholmod"), pc.setOperators(A)
try:
    pc.setUp()
except PETSc.Error:
    assert PetscBackend(world).direct != "cholmod"
else:
    assert (PetscBackend(world).direct == "cholmod") == NATIVE
"""
    done = python("-c", program)
    assert done.returncode == 0, done.stderr


@needs_petsc
def test_multigrid_serves_a_nonnegative_matrix_in_which_nothing_coarsens():
    A, b = sp.random(60, 45, 0.1, random_state=3).tolil(), np.cos(np.arange(45.0) ** 2)
    A[7], A[:, 11] = 0, 0
    result = gmfdist.apply(A, "polar", b, engine="petsc", poles="zolotarev:4", solver="iterative")
    assert_right(result, by_svd(A, "polar", b))


@needs_petsc
def test_functions_that_are_dropped_unclosed_give_their_communicators_back():
    """MPICH has 2,048. One rank drops each function later than the other."""
    program = """
import numpy as np, gmfdist
from mpi4py import MPI
from tests.core.on_ranks import WORLD, to_mat
D = np.arange(1.0, 21)
A = to_mat(np.diag(D), WORLD.mpi)
b = A.createVecRight()
b.set(1)
def handle_after_some():
    for _ in range(8):
        F = gmfdist.MatrixFunction(A, "sqrt", poles="-1,-9")
        assert np.allclose((F @ b).array, np.sqrt(D[slice(*b.getOwnershipRange())]))
        if WORLD.rank:
            del F
    return max(MPI.COMM_SELF.Dup().py2f() & 0xFFFF for _ in range(30))
first = handle_after_some()
assert handle_after_some() <= first + 30 + 8
"""
    done = python("-m", "mpi4py", "-c", program, ranks=2, timeout=60)
    assert done.returncode == 0, done.stderr


def test_an_environments_own_mpiexec_comes_before_the_systems(monkeypatch):
    own = os.path.dirname(sys.executable)
    monkeypatch.setenv("PATH", "/modules/bin")
    monkeypatch.setattr(sys, "base_prefix", "/usr")
    assert environment()["PATH"].split(os.pathsep) == [own, "/modules/bin"]
    monkeypatch.setattr(sys, "prefix", "/usr")
    assert environment()["PATH"].split(os.pathsep) == ["/modules/bin", own]


def test_an_order_beyond_superlus_workspace_is_named_as_the_cause():
    """`make test-large` factorizes one that fits only with a narrower panel."""
    with pytest.raises(gmfdist.SolverError, match="too large for SuperLU"):
        panel_size(sp.coo_array((10**8, 10**8)))


def test_ritz_vectors_of_tight_clusters_are_orthogonal():
    """Copies of Wilkinson's matrix, barely coupled, are the classical hard case for MRRR."""
    alpha, beta = np.tile(np.abs(np.arange(-10.0, 11)), 5), np.tile([*np.ones(20), 1e-8], 5)[:-1]
    theta, V = ritz_pairs(alpha, beta)
    T = np.diag(alpha) + np.diag(beta, 1) + np.diag(beta, -1)
    assert np.abs(V.T @ V - np.eye(len(V))).max() < 4e-15
    np.testing.assert_allclose(T @ V, V * theta, atol=1e-12)
