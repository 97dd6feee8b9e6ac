"""Graphs and meshes spread over the ranks, under mpiexec: ``python -m tests.graphs.on_ranks NAME…``."""

import numpy as np
import scipy.sparse as sp

from gmfdist.functions import parse_function
from gmfdist.io import gallery
from gmfdist.options import Options
from gmfdist.parallel import assembly
from gmfdist.parallel.partition import by_partitioner, partitioned
from gmfdist.workspace.distribution import Distribution
from gmfdist.workspace.formulation import make_backend
from gmfdist.workspace.workspace import Workspace
from tests.core.on_ranks import WORLD, cut, run_named, spread_apply
from tests.core.on_workers import said, spread
from tests.graphs.support import check_hopeless_factorization, graph, same, small_panels
from tests.oracle import assert_right, by_svd, error, gaussian


def whole(block):
    return sp.csr_array(sp.vstack(WORLD.allgather(block.local)))


def generated():
    for name in ("20000:3", "2:1"):
        known = gallery.problem(f"gallery:powerlaw:{name}")
        assert same(whole(known.block(WORLD)), known.block().local)


def lopsided():
    """Return a graph whose rows and columns are in order of their lengths."""
    A = graph((500, 500), 12_000, "signed")
    rows, columns = (np.argsort(-(A != 0).sum(axis=axis)) for axis in (1, 0))
    return A[rows][:, columns].sorted_indices()


def balance():
    A, b = lopsided(), gaussian(500)
    for hermitian, B in ((False, A), (True, sp.csr_array(A + A.T))):
        given = spread(B)
        _, new = Distribution.of(given, False, 1e9, hermitian)
        for before, after in zip((given, assembly.adjoint(given)), (new, assembly.adjoint(new)), strict=True):
            shares = [WORLD.max(each.local.nnz) * WORLD.size / B.nnz for each in (before, after)]
            assert shares[0] > 1.5 and shares[1] < 1.15, shares
    assert_right(spread_apply(A, "sinh(z/9)", b), by_svd(A, lambda z: np.sinh(z / 9), b))
    assert_right(spread_apply(A, "sqrt", b, transpose=True), by_svd(A.T, np.sqrt, b))
    assert_right(spread_apply(B, "1+z^2", b, eigen=True), b + B @ (B @ b))


def tiles():
    for values in ("ones", "complex"):
        A, b = graph(values=values), gaussian(330, 2)
        block = spread(A)
        with small_panels(), Workspace(block, Options.parse({"engine": "petsc"}), consume=True) as workspace:
            result = workspace.evaluate([parse_function("sqrt")], b[cut(block.columns)])
        assert result.converged and error(np.vstack(WORLD.allgather(result.y)), by_svd(A, np.sqrt, b)) <= 1e-8
        assert same(whole(block), A)


def little_memory():
    """A mesh is then not copied into PETSc's matrix."""
    known, b = gallery.problem("gallery:gradient:40x30"), gaussian(1200)
    assert_right(spread_apply(known.block().local, "sinh", b, memory="50kB"), known.exact(np.sinh, b))


def core():
    check_hopeless_factorization(spread_apply, memory="40MB")


def partitioner():
    G, rng = gallery.problem("gallery:gradient:60x50").block().local, np.random.default_rng(0)
    rows, columns = map(rng.permutation, G.shape)
    for hermitian, A in ((False, G[rows][:, columns]), (True, sp.csr_array(G.T @ G)[columns][:, columns])):
        given = spread(A.sorted_indices())
        new = partitioned(given, by_partitioner(given, hermitian, make_backend("petsc", WORLD).partitioner))
        block, x = new.block, gaussian(A.shape[1])
        moved = np.concatenate(WORLD.allgather(new.columns.there(x[cut(given.columns)])))
        assert error(new.rows.back(block.local @ moved), (A @ x)[cut(given.rows)]) < 1e-14
        own = (block.columns.start <= block.local.indices) & (block.local.indices < block.columns.stop)
        assert own.mean() > 0.9 and WORLD.max(block.local.nnz) < 1.2 * A.nnz / WORLD.size
        assert not hermitian or block.rows == block.columns


def partitioned_run():
    """On so many ranks that the partitioner is the faster way."""
    known = gallery.problem("gallery:gradient:200x200")
    rows, columns = map(np.random.default_rng(0).permutation, known.shape)
    result = spread_apply(known.block().local[rows][:, columns], "sinh", b := gaussian(known.shape[1]))
    assert_right(result, known.exact(np.sinh, b[np.argsort(columns)])[rows])
    assert said(result, "PETSc's partitioner reordered"), result.plan


if __name__ == "__main__":
    run_named(globals())
