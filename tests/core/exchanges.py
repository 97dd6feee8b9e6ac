"""Exchanges too large for one message: ``mpiexec -n N python -m tests.core.exchanges small|huge``."""

import sys

import numpy as np
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from gmfdist.backends.gram import gram
from gmfdist.backends.startup import start
from gmfdist.parallel import assembly, messages
from gmfdist.parallel.rowblock import RowBlock

_, WORLD = start("petsc")


def item(source, to):
    """Of very different sizes and layouts, and some of them nothing."""
    rng = np.random.default_rng([source, to])
    array = rng.standard_normal((int(rng.choice([0, 3, 500])), 4))
    return [array, array.T, array[::2, 1], np.array([f"n{x}" for x in array[:, 0]], object)][
        : source + 2 * to
    ]


def assert_same(found, expected):
    for each, right in zip(found, expected, strict=True):
        assert_array_equal(each, right, strict=True)
        assert each.flags.writeable


def small():
    """With a limit so low that nearly everything takes several rounds."""
    messages.MOST_BYTES = 1000
    me, everyone = WORLD.rank, range(WORLD.size)
    for source, found in enumerate(WORLD.alltoall([item(me, to) for to in everyone])):
        assert_same(found, item(source, me))
    for source, found in enumerate(WORLD.allgather(item(me, 1))):
        assert_same(found, item(source, 1))
    for root in everyone:
        assert_same(WORLD.broadcast(item(me, 2), root), item(root, 2))
    values = np.arange(1001).reshape(7, -1).T * (1 + 1j)
    assert_array_equal(WORLD.sum(values * (me + 1)), values * sum(range(WORLD.size + 1)))

    def pieces(rank):
        return [bytes([rank + size % 7]) * size * (rank != 1) for size in (2500, 0, 1)]

    arrived = [bytes(piece) for piece in WORLD.funnel(pieces(me))]
    assert b"".join(arrived) == (
        b"" if me else b"".join(piece for rank in everyone for piece in pieces(rank))
    )
    assert all(len(piece) <= 1000 for piece in arrived)

    whole = sp.csr_array(sp.random(90, 70, 0.3, random_state=0))
    rows, columns = WORLD.share(90), WORLD.share(70)
    for A in (whole, whole.toarray()):
        block = RowBlock(A[rows.start : rows.stop], A.shape, rows.start, WORLD)
        for found, right in ((assembly.adjoint(block), A.T), (gram(block), A.T @ A)):
            assert abs(found.local - right[columns.start : columns.stop]).max() < 1e-13


def huge():
    """On two ranks, where rank 0 holds all the rows of A and rank 1 all of Aᴴ."""
    m, n = 2**14 + 64, 2**14
    local = np.empty((0, n)) if WORLD.rank else np.add.outer(np.arange(m) * float(n), np.arange(n))
    A = RowBlock(local, (m, n), m * WORLD.rank, WORLD, range(n * WORLD.rank))
    turned = assembly.adjoint(A).local
    assert turned.nbytes > 2**31 or not WORLD.rank
    for j, row in enumerate(turned):
        assert np.array_equal(row, np.arange(m) * n + j)
    del turned
    assert WORLD.broadcast(local)[-1, -1] == m * n - 1
    assert WORLD.allgather(local)[0][-1, -1] == m * n - 1


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    WORLD.barrier()
    if WORLD.rank == 0:
        print("passed")
