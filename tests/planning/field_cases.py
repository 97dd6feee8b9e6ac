"""Matrices as other people hold them. Each case takes an ``apply``, to run on any number of ranks."""

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from gmfdist.io import gallery
from gmfdist.parallel import SERIAL
from tests.accuracy.cases import FUNCTIONS, Problem, relative_error, singular_values
from tests.accuracy.forcing import used
from tests.oracle import assert_right, by_svd, gaussian

TIKHONOV, exact_tikhonov = FUNCTIONS["tikhonov"]


def known(shape, rank, kappa, complex_=False, sparse=True):
    rng = np.random.default_rng(0)
    return Problem.make(rng, shape, singular_values(rng, "log", rank, kappa), complex_, sparse)


def padded(A, rows, columns):
    """With empty rows and columns, most of them at one end, so that a rank is left with none."""
    rng, A = np.random.default_rng(0), sp.coo_array(A)
    shape = A.shape[0] + rows, A.shape[1] + columns
    i, j = (np.sort(rng.permutation(n + 5)[:n]) for n in A.shape)
    return sp.csr_array((A.data, (i[A.row], j[A.col])), shape=shape)


def empty_rows_and_columns_are_left_out(apply):
    A = padded(
        gaussian(20, 30) + 1j * gaussian(20, 30, seed=2), 90, 10
    )  # tall, but its occupied part is wide
    for transpose in (False, True):
        B, whole = gaussian(A.shape[not transpose], 2), A.conj().T if transpose else A
        result = apply(A, "pinv", B, transpose=transpose)
        assert_right(result, by_svd(whole, "pinv", B))
        assert (result.shape, result.rank_tol) == (A.shape, 110 * np.finfo(float).eps)
        assert "Empty rows (90) and columns (10) were left out." in result.plan
        assert ("The transposed form" in " ".join(result.plan)) != transpose


def the_empty_columns_of_b_still_matter(apply):
    A, b = padded(gaussian(20, 10), 10, 10), gaussian(20)
    values, V = np.linalg.eigh((A.T @ A).toarray())
    assert_right(apply(A, None, b, gram="exp(-z)"), V @ (np.exp(-values) * (V.T @ b)))
    b[-1] = np.nan
    with pytest.raises(gmfdist.InputError, match="NaN"):
        apply(A, "polar", b)
    result = apply(A, "polar", np.eye(20)[-1])
    assert result.converged
    assert not result.y.any()


def tikhonov_takes_one_factorization_or_none_and_no_count(apply):
    for shape, rank, kappa, complex_ in (
        ((1500, 1000), 900, 1e5, False),
        ((1000, 1500), 900, 1e5, True),
        ((1500, 1000), 900, 1.5, True),
        ((1000, 1500), 900, 1.5, False),
    ):
        problem, B = known(shape, rank, kappa, complex_), gaussian(shape[1], 2)
        result = apply(problem.A, TIKHONOV, B, tol=1e-10)
        assert (result.converged, result.lower_end) == (True, "not-needed")
        assert result.factorizations in ({1} if kappa > 2 else {0, 1})
        assert result.seconds_by_action["counts"] == 0
        for y, b, entry in zip(result.y.T, B.T, result.results, strict=True):
            assert relative_error(y, problem.exact(exact_tikhonov, b)) <= entry.error_bound <= 1e-10


def tikhonov_counts_the_tiniest_singular_values_unless_told_not_to(apply):
    for n, options in ((1000, {}), (1000, {"rank_tol": 1e-12}), (60, {})):
        sigma = np.append(np.linspace(0.5, 1, n - 20), np.full(20, n * 2.0**-53))
        result, counted = apply(sp.diags(sigma), TIKHONOV, gaussian(n), **options), not options
        assert (result.rank_tol == 0) == (result.interval[0] == 0) == counted
        assert ("count as zero" in repr(result)) != counted
        assert_right(result, (exact_tikhonov(sigma) * (counted | (sigma > 0.1)) * gaussian(n)).astype(float))


def heavy_tailed(complex_):
    """Its Gram matrix is full, and 30 of its columns are sums of others."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((900, 620)) * (rng.random((900, 620)) < 0.4 / np.arange(1, 901)[:, None] ** 0.4)
    A = np.round(64 * A * np.geomspace(1, 1e3, 620)) * (
        np.exp(0.5j * np.pi * np.arange(620)).round() if complex_ else 1
    )
    return sp.csr_array(np.hstack([A, A[:, :30] + A[:, 30:60]]))


def a_full_gram_matrix_is_factorized_and_counted_as_a_dense_one(apply):
    for complex_ in (False, True):
        A, b = heavy_tailed(complex_), gaussian(650)
        result = apply(A, "polar", b)
        assert_right(result, by_svd(A, "polar", b))
        assert result.lower_end == "certified"
        for words in ("dense Cholesky", "by a dense factor of AᴴA", "null space"):
            assert words in " ".join(result.plan), result.plan
        assert result.interval[0] <= np.linalg.svd(A.toarray(), compute_uv=False)[619]


def a_threshold_within_the_spectrum_converges(apply):
    for shape, complex_ in (((700, 560), False), ((560, 700), True)):
        problem, b = known(shape, 540, 1e3, complex_), gaussian(shape[1])
        result = apply(problem.A, [FUNCTIONS[name][0] for name in ("soft", "hard")], b)
        assert result.converged
        assert used("dense", result) or used("leading", result)
        for y, name, entry in zip(result.y.T, ("soft", "hard"), result.results, strict=True):
            assert relative_error(y, problem.exact(FUNCTIONS[name][1], b)) <= entry.error_bound


def a_few_full_rows_are_set_apart(apply):
    """Without them the matrix is singular. They are orthogonal waves, which its other rows only scale."""
    n, lam = 3000, 2.0**-13
    waves = np.exp(2j * np.pi * np.outer([0, 5], np.arange(n)) / n) / np.sqrt(n)
    ring = sp.identity(n) - sp.eye(n, k=1) - sp.eye(n, k=1 - n)
    A, b = sp.csr_array(sp.vstack([waves[:1], ring, waves[1:]])), gaussian(n)
    values = 4 * np.sin(np.pi * np.arange(n) / n) ** 2 + np.isin(np.arange(n), [0, n - 5])
    for f, g in ((TIKHONOV, 1 / (values + lam**2)), ("polar", values**-0.5)):
        result = apply(A, f, b)
        assert_right(result, A @ np.fft.ifft(g * np.fft.fft(b)))
        assert result.solver == "direct"


def pinv_takes_one_pole(apply):
    for shape, rank in (((1500, 1000), 1000), ((1500, 1000), 900), ((1000, 1500), 900)):
        problem, b = known(shape, rank, 1e4), gaussian(shape[1])
        result = apply(problem.A, "pinv", b)
        assert result.converged
        assert relative_error(result.y, problem.exact(np.reciprocal, b)) <= result.error_bound
        assert "The poles of f itself" in " ".join(result.plan)


def empty_columns_are_known_to_be_null(apply):
    """There are too many for a search, beside the one null vector that needs it."""
    grid, b = gallery.problem("gallery:gradient:30x30:free,free"), gaussian(10_900)
    A = sp.csr_array(sp.block_diag([G := grid.block(SERIAL).local, sp.csr_array((10_000, 10_000))]))
    values, V = np.linalg.eigh((G.T @ G).toarray())
    result = apply(A, None, b, gram="z**0.1")
    assert_right(result, np.pad(V[:, 1:] @ (values[1:] ** 0.1 * (b[:900] @ V[:, 1:])), (0, 10_000)))
    assert result.lower_end == "certified"


def certify_decides_whether_to_count(apply):
    problem, b = known((300, 200), 180, 1e2), gaussian(200)
    for certify, lower_end in (("never", "assumed"), ("always", "certified")):
        result = apply(problem.A, "pinv", b, certify=certify)
        assert (result.converged, result.lower_end) == (True, lower_end)
        assert relative_error(result.y, problem.exact(np.reciprocal, b)) <= 1e-8


CASES = [
    empty_rows_and_columns_are_left_out,
    the_empty_columns_of_b_still_matter,
    tikhonov_takes_one_factorization_or_none_and_no_count,
    tikhonov_counts_the_tiniest_singular_values_unless_told_not_to,
    a_full_gram_matrix_is_factorized_and_counted_as_a_dense_one,
    a_threshold_within_the_spectrum_converges,
    a_few_full_rows_are_set_apart,
    pinv_takes_one_pole,
    empty_columns_are_known_to_be_null,
    certify_decides_whether_to_count,
]
