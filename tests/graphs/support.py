"""Small graphs with hubs, and a way to treat them as large ones."""

from contextlib import contextmanager

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from gmfdist.backends import tiles
from gmfdist.io import gallery
from tests.oracle import assert_right, gaussian


def graph(shape=(400, 330), entries=6000, values="ones", seed=0):
    """Its first and last rows and columns are empty, and some others hold over a hundred entries."""
    rng = np.random.default_rng(seed)
    ends = [1 + rng.permutation(n - 2)[((n - 2) * rng.random(entries) ** 3).astype(int)] for n in shape]
    A = sp.csr_array((np.ones(entries), tuple(ends)), shape)
    kinds = {
        "ones": np.ones(A.nnz),
        "positive": rng.random(A.nnz),
        "signed": rng.standard_normal(A.nnz),
        "complex": rng.standard_normal((A.nnz, 2)) @ [1, 1j],
    }
    return sp.csr_array((kinds[values], A.indices, A.indptr), shape)


@contextmanager
def small_panels():
    """Make a cache of 32 columns, so that a matrix of hundreds goes into tiles."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "_PANEL_BITS", 5)
        patch.setattr(tiles, "_NEARBY", 7)
        yield


def same(A, B):
    return all(np.array_equal(getattr(A, name), getattr(B, name)) for name in ("indptr", "indices", "data"))


def check_hopeless_factorization(apply, **options):
    """A damped least-squares problem that takes so many steps that a factorization looks attractive."""
    A, d = gallery.problem("gallery:powerlaw:3e4:12,2.4").block().local, gaussian(30_000)
    result = apply(A, "tikhonov(0.5)", d, transpose=True, **options)
    assert_right(result, lsqr(A, d, 0.5, atol=1e-15, btol=1e-15)[0])
    plan = " ".join(result.plan)
    assert "longest rows and columns" in plan and "was analysed" not in plan and not result.factorizations, (
        plan
    )
