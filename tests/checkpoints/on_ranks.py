"""Computations that go on from their checkpoint on another number of ranks after each stop."""

from dataclasses import replace
from functools import partial

import numpy as np
import scipy.sparse as sp

import gmfdist
from gmfdist.functions import parse_function
from gmfdist.interop.user_objects import adopt_matrix
from gmfdist.io import gallery
from gmfdist.parallel import Comm
from gmfdist.parallel.rowblock import RowBlock
from tests.checkpoints.support import in_parts, total, whole_and_in_four
from tests.core.on_ranks import WORLD, cut, run_named
from tests.oracle import assert_right, by_svd, error, gaussian

GROUPS = {size: Comm(WORLD.mpi.Split(WORLD.rank >= size)) for size in range(1, WORLD.size + 1)}
"""For each size, the first so many ranks. The others wait for them."""


def on(size, compute, A, f, b=None, **options):
    """Call ``apply`` or ``trace`` on so many ranks, and give all ranks the whole result."""
    comm, found = GROUPS[size], None
    if WORLD.rank < size:
        whole = adopt_matrix(A, "scipy")[0]
        rows = comm.share(whole.shape[0])
        block = RowBlock(whole.local[cut(rows)], whole.shape, rows.start, comm, single=whole.single)
        vectors = [] if b is None else [b[cut(rows if options.get("transpose") else block.columns)]]
        found = compute(block, f, *vectors, engine="petsc", **options)
        found = found if b is None else replace(found, y=np.concatenate(comm.allgather(found.y)))
    return WORLD.broadcast(found)


def in_turn(*arguments, **options):
    return [partial(on, size, *arguments, **options) for size in (WORLD.size, 1, 2, WORLD.size)]


def _scattered(A):
    """The matrix in a random order, with empty rows and columns, so that its layout depends on the ranks."""
    rng, (m, n) = np.random.default_rng(0), A.shape
    rows, columns = (sp.eye(k + 9, k, format="csr")[rng.permutation(k + 9)] for k in (m, n))
    return sp.csr_array(rows @ A @ columns.T), rows, columns


def vectors():
    grid = gallery.problem("gallery:gradient:75x75")
    A, rows, columns = _scattered(grid.block().local)
    b = gaussian(A.shape[1], 2)
    exact = rows @ np.column_stack([grid.exact(parse_function("polar"), each) for each in (columns.T @ b).T])
    for options in ({"recurrence": "compressed"}, {"poles": "shift-invert"}):
        calls = in_turn(gmfdist.apply, A, "polar", b, interval=grid.interval, **options)
        whole, parts = whole_and_in_four(calls, WORLD)
        assert [part.ranks for part in parts] == [3, 1, 2, 3]
        assert_right(parts[-1], exact)
        assert total(parts) <= 1.2 * total([whole]), (options, total(parts), total([whole]))

    # The shift of a Hermitian matrix comes from bounds that round differently on other ranks.
    values, b = np.linspace(-1, 2, 900), gaussian(900)
    calls = in_turn(gmfdist.apply, sp.diags(values), "sin(40*z)", b, eigen=True, recurrence="short")
    whole, parts = whole_and_in_four(calls, WORLD)
    assert_right(parts[-1], np.sin(40 * values) * b)
    assert total(parts) <= 1.2 * total([whole])


def second_passes():
    """Beside an outlying singular value, a second pass that rounds differently soon leaves the first."""
    for outlier, again in ((1, False), (100, True)):
        A = gallery.problem("gallery:gradient:20x21").block().local
        A = sp.csr_array(A @ sp.diags(np.append(outlier, np.ones(419))))
        options = {"poles": "polynomial", "recurrence": "two-pass", "tol": 1e-6}
        parts = in_parts(in_turn(gmfdist.apply, A, "sqrt", b := gaussian(420), **options), [25], WORLD)
        assert ("was made again" in " ".join(parts[1].plan)) == again, parts[1].plan
        assert parts[1].converged
        assert error(parts[1].y, by_svd(A.toarray(), "sqrt", b)) <= 1e-6


def traces():
    """Deflated probes round differently on other ranks, so with outliers the probe under way is repeated."""
    for outliers, power, most in ((0, 0.5, 1.2), (12, 1, 1.3)):
        sigma = np.concatenate([np.geomspace(3, 300, outliers), np.linspace(0.1, 1, 20_000)])
        calls = in_turn(
            gmfdist.trace, sp.diags(sigma), f"z^{power}", tol=5e-4 / (1 if outliers else 5), certify="never"
        )
        whole, parts = whole_and_in_four(calls, WORLD)
        assert (len(parts), parts[-1].converged, parts[-1].probes > 0) == (4, True, True)
        assert abs(parts[-1].value - (sigma**power).sum()) <= parts[-1].error
        assert total(parts) <= most * total([whole]), (total(parts), total([whole]))


if __name__ == "__main__":
    run_named(globals())
