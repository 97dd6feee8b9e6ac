"""Poles concurrently, and reordering, under mpiexec: ``python -m tests.core.on_workers NAME…``."""

import numpy as np
import scipy.sparse as sp

import gmfdist
from gmfdist.display.stopwatch import Stopwatch
from gmfdist.io import gallery
from gmfdist.operators.gram import GramOperator
from gmfdist.operators.matrix import Matrix
from gmfdist.parallel.line_sums import column_lengths
from gmfdist.parallel.partition import by_levels, is_a_scattered_mesh, partitioned
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.solvers.concurrent import ConcurrentSystems
from gmfdist.solvers.shifts import Footprint
from gmfdist.workspace.formulation import make_backend
from tests.core.on_ranks import WORLD, cut, run_named, spread_apply
from tests.oracle import assert_right, error, gaussian


def grid(shape):
    known = gallery.problem(f"gallery:gradient:{shape}")
    return known, known.block().local


def spread(A):
    rows = WORLD.share(A.shape[0])
    return RowBlock(A[cut(rows)], A.shape, rows.start, WORLD)


def said(result, words):
    return any(words in sentence for sentence in result.plan)


def poles():
    """Fewer than ranks, as many and more, with one vector and with several."""
    known, A = grid("60x50")
    ranks = WORLD.size
    for count, vectors in ((2, 1), (2, 5), (ranks, 1), (ranks + 1, 2)):
        B = gaussian(A.shape[1], vectors)
        result = spread_apply(A, "polar", B, poles=f"zolotarev:{count}", interval=known.interval)
        assert_right(result, known.exact(np.ones_like, B))
        assert said(result, f"concurrently on {ranks} ranks that each hold the whole matrix"), result.plan
        assert result.factorizations <= count + 1  # One may weigh the residuals.


def two_passes():
    known, A = grid("60x50")
    B = gaussian(A.shape[1], 2)
    result = spread_apply(A, "polar", B, poles="zolotarev:2", interval=known.interval, recurrence="two-pass")
    assert_right(result, known.exact(np.ones_like, B))
    assert said(result, "concurrently"), result.plan


def null_space():
    """Of a complex matrix. It is counted on one rank while another factorizes."""
    known, A = grid("70x60:free")
    b = gaussian(A.shape[1])
    result = spread_apply(A * np.exp(1j), "pinv", b)
    assert_right(result, np.exp(1j) * known.exact(np.reciprocal, b))
    assert result.lower_end == "certified"
    assert said(result, "beside a factorization") or not make_backend("petsc", WORLD).counts_inertia


def groups():
    """Of one rank and of several, even or not, with room for one pole each, so that the poles take turns."""
    _, A = grid("12x9")
    gram, X = (A.T @ A).toarray(), gaussian(A.shape[1], 7).T
    T = Matrix(spread(A), make_backend("petsc", WORLD), False, Stopwatch())
    mine = X[:, cut(T.columns)].copy()
    for workers, kind in ((WORLD.size, "direct"), (2, "direct"), (2, "iterative")):
        shifts = ConcurrentSystems(
            GramOperator(T), 3.0, kind, Footprint(workers, workers=workers, set_up=1.0, copies=1)
        )
        shifts.prepare(-1.0, -2.0)
        assert shifts.together([-2.0, -3.0, -1.0]) == [-2.0, -1.0]
        found = shifts.solve_each({-1.0: mine, -2.0: mine[:1]}, 1e-12)
        found |= {pole: shifts.solve(pole, mine, 1e-12) for pole in (-3.0, -4.0, -5.0, -6.0, -1.0)}
        assert len(shifts.ready) <= workers
        assert shifts.memory == 1
        shifts.release_all()
        assert shifts.memory == 0
        found[-7.0] = shifts.solve(-7.0, mine, 1e-12, repeatable=True)
        shifts.solve(-7.0, mine, 1e-12)  # which copies the pole to other workers
        if workers == WORLD.size:
            assert np.array_equal(shifts.solve(-7.0, mine, 1e-12, repeatable=True), found[-7.0])
        for pole, w in found.items():
            exact = np.linalg.solve(gram - pole * np.eye(len(gram)), X[: len(w)].T).T
            assert error(np.hstack(WORLD.allgather(w)), exact) < 1e-10
        shifts.close()
    T.close()


def reordered():
    """Two meshes and some empty rows and columns, shuffled."""
    known, part = grid("24x20x19")
    rows, columns = (np.random.default_rng(0).permutation(2 * size + 5) for size in part.shape)
    A = sp.csr_array(sp.block_diag([part, 2 * part, sp.csr_array((5, 5))]))[rows][:, columns].sorted_indices()

    def exact(f, b, transpose=False):
        inputs, outputs = (rows, columns) if transpose else (columns, rows)
        first, second = np.split(b[np.argsort(inputs)][:-5], 2)
        parts = known.exact(f, first, transpose), known.exact(lambda s: f(2 * s), second, transpose)
        return np.concatenate([*parts, np.zeros(5)])[outputs]

    b, d = gaussian(A.shape[1]), gaussian(A.shape[0])
    for result, right in (
        (spread_apply(A, "sinh", b), exact(np.sinh, b)),
        (spread_apply(A, "sinh", d, transpose=True), exact(np.sinh, d, True)),
        (spread_apply(sp.csr_array(A.T), "sinh", d), exact(np.sinh, d, True)),
        (spread_apply(A, None, b, gram="1+z"), b + A.T @ (A @ b)),
    ):
        assert_right(result, right)
        assert said(result, "to reorder it"), result.plan
    block = spread(A)
    found = gmfdist.decompose(block, b[cut(block.columns)], 2, "polynomial", engine="petsc")
    assert error(np.concatenate(WORLD.allgather(found.Q[:, 0])), b / np.linalg.norm(b)) < 1e-14

    mesh = spread(
        part[np.random.default_rng(1).permutation(part.shape[0])][:, columns[columns < part.shape[1]]]
    )
    mesh.local.sort_indices()
    dealt = partitioned(mesh, by_levels(mesh, False)).block
    owners = np.searchsorted(WORLD.allgather(dealt.columns.stop), dealt.local.indices, "right")
    assert np.abs(owners - WORLD.rank).max() <= 1
    assert np.mean(owners != WORLD.rank) < 0.25
    assert is_a_scattered_mesh(mesh, column_lengths(mesh))
    assert not is_a_scattered_mesh(spread(part), column_lengths(spread(part)))
    result = spread_apply(A, "sinh", b, memory="1MB")
    assert_right(result, exact(np.sinh, b))
    assert not said(result, "reorder"), result.plan

    A = sp.csr_array(sp.random(3000, 2000, density=0.01, random_state=0))
    result = spread_apply(A, "z", b := gaussian(2000))
    assert_right(result, A @ b)
    assert said(result, "held the whole matrix, and found no better order"), result.plan


def compressed():
    known, A = grid("40x30")
    B = gaussian(A.shape[1], 2)
    result = spread_apply(A, "polar", B, recurrence="compressed")
    assert_right(result, known.exact(np.ones_like, B))
    assert result.recurrence == "compressed"


if __name__ == "__main__":
    run_named(globals())
