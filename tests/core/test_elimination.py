"""The SciPy backend's sparse factorizations: their order, their fill, and their dense end."""

import numpy as np
import pytest
import scipy.sparse as sp

from gmfdist.backends.ordering import Ordering
from gmfdist.backends.scipy.elimination import Elimination
from gmfdist.backends.scipy.solvers import negatives
from gmfdist.backends.symbolic import factor_lengths
from gmfdist.errors import SolverError
from gmfdist.io import gallery
from gmfdist.parallel import SERIAL
from tests.oracle import error, gaussian


def network(shape, entries, complex_=False):
    """With heavy tails, so that it has no small separators."""
    rng = np.random.default_rng(0)
    places = tuple((n * rng.random(entries) ** 2).astype(int) for n in shape)
    values = rng.standard_normal(entries) + (1j * rng.standard_normal(entries) if complex_ else 0)
    return sp.csr_array((values, places), shape=shape)


def augmented(T, upper, lower):
    m, n = T.shape
    return sp.csr_array(sp.bmat([[upper * sp.identity(m), T], [T.conj().T, lower * sp.identity(n)]]))


@pytest.mark.parametrize("seed", range(20))
def test_the_lengths_of_the_columns_are_exact(seed):
    rng = np.random.default_rng(seed)
    n = 1 + 4 * seed
    edges = rng.random((n, n)) < rng.uniform(0, 3) / n
    edges, order = edges | edges.T | np.eye(n, dtype=bool), rng.permutation(n)
    filled = edges[np.ix_(order, order)]
    for k in range(n):
        filled[k:, k:] |= np.outer(filled[k:, k], filled[k, k:])
    assert factor_lengths(sp.csr_array(edges), order).tolist() == np.tril(filled).sum(axis=0).tolist()


def test_a_hub_adds_one_row_to_the_factor_of_a_mesh():
    A = gallery.problem("gallery:gradient:70x70").block(SERIAL).local
    M, ones = sp.csc_matrix(A.T @ A), np.ones((4900, 1))
    alone = sp.linalg.splu(M, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L.nnz
    with_hub = sp.csr_array(sp.bmat([[[[1.0]], ones.T], [ones, M]]))
    assert Ordering(with_hub).fill(with_hub).entries < 1.2 * alone


@pytest.mark.parametrize("complex_", [False, True])
def test_a_dense_end_loses_no_accuracy(complex_):
    """T has dependent columns, and the shift is 1e-5 of its norm."""
    T = network((1000, 700), 14_000, complex_)
    T = sp.csr_array(sp.hstack([T, T[:, :200] + T[:, 500:]]))
    K, x = augmented(T, 4e-4, -4e-4), gaussian(11, 1900).astype(T.dtype)
    ordering = Ordering(K)
    assert ordering.tail
    assert error(Elimination(K, ordering).solve((K @ x.T).T), x) < np.finfo(float).eps * 1e5**2


@pytest.mark.parametrize("complex_", [False, True])
def test_counts_with_a_dense_end(complex_):
    T = network((2500, 1400), 9000, complex_)
    M = sp.csr_array(T.conj().T @ T + 1e-3 * sp.identity(1400))
    values, ordering = np.linalg.eigvalsh(M.toarray()), Ordering(M)
    assert ordering.tail
    for below in (0, 150, 1390):
        shift = (values[below - 1] + values[below]) / 2 if below else 0
        assert Elimination(M - shift * sp.identity(1400), ordering, to_count=True).negatives() == below


def test_the_first_factorization_of_a_mesh_finds_the_order_for_the_others():
    A = gallery.problem("gallery:gradient:60x60").block(SERIAL).local
    M, x = sp.csr_array(A.T @ A), gaussian(2, 3600)
    ordering = Ordering(M)
    for _ in range(2):
        assert error(Elimination(M, ordering).solve((M @ x.T).T), x) < 1e-12
    assert factor_lengths(M, ordering.order).sum() < 0.4 * factor_lengths(M, np.arange(3600)).sum()


def test_wide_indices():
    T = network((2500, 1400), 9000)
    M = sp.csr_array(T.T @ T + sp.identity(1400))
    M.indices, M.indptr = M.indices.astype(np.int64), M.indptr.astype(np.int64)
    x = gaussian(1, 1400)
    assert error(Elimination(M, Ordering(M)).solve((M @ x.T).T), x) < 1e-12


def test_a_zero_pivot_is_refused():
    M = sp.csr_array([[0.0, 1], [1, 0]])
    with pytest.raises(SolverError, match="pivot"):
        Elimination(M, Ordering(M))


@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("shape", [(130, 120), (800, 700)], ids=["sparse", "dense end"])
def test_a_count_with_tiny_pivots_is_right_or_withheld(shape, complex_):
    T = network(shape, 12 * shape[0], complex_) + sp.eye(*shape)
    for diagonal in (1e-5, -1e-5, 1e-9, 1e-13, -1e-13, 1e-15):
        K = augmented(T, diagonal, diagonal)  # Its eigenvalues are the diagonal, and that ± σ.
        count = negatives(K, Ordering, None)
        assert count == shape[diagonal > 0] or (count is None and abs(diagonal) < 1e-5)
