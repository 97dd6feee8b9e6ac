"""Checks that run under mpiexec: ``python -m tests.core.on_ranks NAME…``."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

from gmfdist.backends.startup import start

_, WORLD = start("petsc")

from petsc4py import PETSc  # noqa: E402

import gmfdist  # noqa: E402
from gmfdist.backends.petsc import PetscBackend  # noqa: E402
from gmfdist.interop.user_objects import adopt_matrix  # noqa: E402
from gmfdist.io import gallery  # noqa: E402
from gmfdist.parallel import SERIAL  # noqa: E402
from gmfdist.parallel.rowblock import RowBlock  # noqa: E402
from tests.accuracy import hard  # noqa: E402
from tests.accuracy.cases import Problem, relative_error, singular_values  # noqa: E402
from tests.accuracy.forcing import as_the_environment_asks, by_runs  # noqa: E402
from tests.accuracy.generate import generate  # noqa: E402
from tests.accuracy.sweep import run_case  # noqa: E402
from tests.core.edge_cases import CASES  # noqa: E402
from tests.oracle import assert_right, by_svd, error, gaussian, quietly, with_singular_values  # noqa: E402
from tests.planning import field_cases  # noqa: E402


def cut(part):
    return slice(part.start, part.stop)


def spread_apply(A, f, b, vector=None, apply=quietly, **options):
    """``apply`` with A and b split over all ranks, and y gathered."""
    whole = adopt_matrix(A, "scipy")[0]
    rows = WORLD.share(whole.shape[0])
    block = RowBlock(whole.local[cut(rows)], whole.shape, rows.start, WORLD, single=whole.single)
    mine = b[cut(rows if options.get("transpose") else block.columns)] if vector is None else vector
    result = apply(block, f, mine, engine="petsc", **options)
    return replace(result, y=np.concatenate(WORLD.allgather(result.y)))


def edge_cases():
    for case in CASES:
        case(spread_apply)


def hard_cases():
    for case in hard.CASES:
        case(spread_apply)


def field():
    for case in field_cases.CASES:
        case(spread_apply)


def sweep():
    """Its stored cases with long rows or columns, and every tenth of the others."""
    cases = {seed: generate(seed, longest=3000) for seed in range(300, 400)}
    for seed, case in cases.items():
        wanted = "long rows or columns" in case.kinds or seed % 10 == 0
        if wanted and case.variant == "default" and min(case.problem.shape) < 300:
            outcome = run_case(seed, lambda *a, engine, **options: spread_apply(*a, **options), longest=3000)
            assert not outcome.fault, outcome


def counts():
    """Matrices too large for a dense SVD: the lower end comes from inertia."""
    rng = np.random.default_rng(0)
    for shape, rank, hidden, complex_ in (
        ((1000, 800), 800, None, False),
        ((800, 1000), 700, None, True),
        ((1000, 800), 700, 1e-10, False),
    ):
        sigma = singular_values(rng, "log", rank, 1e3)
        sigma[5] = np.ceil((hidden or sigma[5]) * 2**44) / 2**44
        problem, b = Problem.make(rng, shape, sigma, complex_, sparse=True), gaussian(shape[1])
        result = spread_apply(problem.A, "pinv", b)
        assert (result.converged, result.lower_end) == (hidden is None, "certified")
        assert result.interval[0] <= sigma.min() <= sigma.max() <= result.interval[1]
        assert relative_error(result.y, problem.exact(lambda z: 1 / z, b)) <= result.error_bound < 1e-2


def inertia():
    """A build that cannot count must say so: a count of 0 is a certificate."""
    chain = sp.csr_array(sp.diags([-1.0, 2, -1], [-1, 0, 1], (50, 50)) - 0.5 * sp.eye(50))
    rows = WORLD.share(50)
    count = PetscBackend(WORLD).negatives(RowBlock(chain[cut(rows)], chain.shape, rows.start, WORLD))
    able = WORLD.size == 1 or (PETSc.Sys.hasExternalPackage("mumps") and PETSc.ScalarType is np.float64)
    assert count == (np.sum(np.linalg.eigvalsh(chain.toarray()) < 0) if able else None)


def solvers():
    grid = gallery.problem("gallery:gradient:300x20:fixed,free")
    A, B = grid.block(SERIAL).local, gaussian(grid.shape[1], 3)
    exact = np.column_stack([grid.exact(np.ones_like, b) for b in B.T])
    for solver in ("direct", "iterative"):
        result = spread_apply(A, "polar", B, solver=solver, poles="zolotarev:3", interval=grid.interval)
        assert_right(result, exact)
        assert (result.solver, result.factorizations) == (solver, 3)
    long_row = sp.vstack([sp.diags(np.geomspace(0.01, 1, 1200)), np.ones((1, 1200))])
    result = spread_apply(long_row, "sqrt", B[:1200, 0], poles="zolotarev:6")
    assert_right(result, by_svd(long_row, "sqrt", B[:1200, 0]))


def superlu_dist():
    """Several factorizations alive at once, and blocks that grow wider."""
    grid = gallery.problem("gallery:gradient:15x15")
    A = grid.block(SERIAL).local
    block = RowBlock(A[cut(rows := WORLD.share(A.shape[0]))], A.shape, rows.start, WORLD)
    options = PETSc.Options("gmf_")
    options["pc_type"], options["pc_factor_mat_solver_type"] = "lu", "superlu_dist"
    for _ in range(5):  # A damaged heap does not show at once.
        with gmfdist.MatrixFunction(
            block, "polar", engine="petsc", poles="zolotarev:3", solver="direct"
        ) as F:
            for width in (2, 5, 1, 3):
                B = gaussian(A.shape[1], width)
                exact = np.column_stack([grid.exact(np.ones_like, b) for b in B.T])
                assert error(np.concatenate(WORLD.allgather(F @ B[cut(block.columns)])), exact) < 1e-8


def to_mat(A, comm, kind="aij", rows=None, columns=None):
    mat = PETSc.Mat().create(comm)
    mat.setSizes(((rows, A.shape[0]), (columns, A.shape[1])))
    mat.setType(kind)
    mat.setUp()
    for i in range(*mat.getOwnershipRange()):
        mat[i, :] = A[i]
    mat.assemble()
    return mat


def check_mat(mat, A, f, **options):
    b, vec = gaussian(A.shape[1]), mat.createVecRight()
    vec.array[:] = b[slice(*vec.getOwnershipRange())]
    result = gmfdist.apply(mat, f, vec, **options)
    assert isinstance(result.y, PETSc.Vec)
    assert result.y.getOwnershipRange() == mat.getOwnershipRange()
    y = np.concatenate(mat.getComm().tompi4py().allgather(result.y.array))
    assert result.converged
    assert error(y, by_svd(A, f, b)) < 1e-8
    assert np.array_equal(vec.array, b[slice(*vec.getOwnershipRange())])
    return result


class Shell:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, _, x, y):
        self.mat.mult(x, y)

    def multTranspose(self, _, x, y):
        self.mat.multTranspose(x, y)


def users_objects():
    A = with_singular_values(np.geomspace(1e-3, 1, 18), (30, 20))
    last = WORLD.rank == WORLD.size - 1
    for matrix in (A, A.T):
        m, n = matrix.shape
        for kind in ("aij", "baij", "dense"):
            check_mat(to_mat(matrix, WORLD.mpi, kind), matrix, "pinv")
        uneven = to_mat(matrix, WORLD.mpi, rows=m * last, columns=n - 2 * (WORLD.size - 1) if last else 2)
        check_mat(uneven, matrix, "polar")
        shell = PETSc.Mat().createPython(uneven.getSizes(), Shell(uneven), comm=WORLD.mpi)
        shell.setUp()
        with by_runs():
            assert check_mat(shell, matrix, "pinv").lower_end == "assumed"
        check_mat(shell, matrix, "pinv")
        assert check_mat(shell, matrix, "sinh", poles="-1,inf").solver == "iterative"
        shell.destroy()
    # Each half of the ranks works on a problem of its own.
    half = WORLD.mpi.Split(WORLD.rank % 2)
    own = A[:, : 20 - 5 * (WORLD.rank % 2)]
    check_mat(to_mat(own, half), own, "sqrt", poles="zolotarev:3")

    mat = to_mat(A, WORLD.mpi)
    b = gaussian(20) + 1j * (np.arange(20) == 0)
    mine = np.real_if_close(b[slice(*mat.getOwnershipRangeColumn())])  # complex on the first rank only
    y = spread_apply(A, "sqrt", b, vector=mine).y
    assert error(y, by_svd(A, "sqrt", b)) < 1e-8
    with pytest.raises(gmfdist.InputError, match="--transpose"):
        gmfdist.apply(mat, "sqrt", mat.createVecLeft())


def one_call_of_each():
    """For the leak check, which reads PETSc's own account at exit."""
    A = gallery.problem("gallery:gradient:40x30:free").block(SERIAL).local
    for options in ({}, {"poles": "zolotarev:3"}, {"poles": "zolotarev:3", "solver": "iterative"}):
        assert spread_apply(A, "pinv", gaussian(1200).astype(PETSc.ScalarType), **options).converged
    with pytest.raises(gmfdist.InputError):
        spread_apply(A, "log(z-1)", gaussian(1200), poles="-1")


def run_named(checks):
    for name in sys.argv[1:]:
        with as_the_environment_asks():
            checks[name]()
    WORLD.barrier()
    if WORLD.rank == 0:
        print("passed", *sys.argv[1:])


if __name__ == "__main__":
    run_named(globals())
