"""Cases of the definition of y. Each takes an ``apply``, and also runs on several ranks."""

import re

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist import InputError
from tests.accuracy.cases import LONG, Problem, relative_error
from tests.oracle import assert_right, by_svd, error, gaussian

CASES = []


def case(function):
    CASES.append(function)
    return function


def chain(n, diagonal=2.0):
    return sp.diags([-1.0, diagonal, -1], [-1, 0, 1], (n, n)).toarray()


def laplacian(n, dtype=float):
    """Of a connected graph with random weights."""
    W = sp.random(n, n, 8 / n, random_state=0).toarray() + np.eye(n, k=1)
    W = (W + W.T).astype(dtype)
    return np.diag(W.sum(axis=1)) - W


def by_eigenvalues(A, f, b):
    values, V = la.eigh(A)
    return V @ (f(values) * (V.T @ b))


def assert_honest(result, exact):
    assert error(result.y, exact) <= result.error_bound
    assert result.converged == (result.error_bound <= result.tol)


@case
def empty_nodes_do_not_slow_a_function_that_is_linear_at_zero(apply):
    rng, n = np.random.default_rng(0), 3000
    i, j = (n * rng.random((2, n)) ** 4).astype(int)
    A, b = sp.csr_array((np.ones(n), (i, j)), (3_000_000, 3_000_000)), gaussian(3_000_000)
    exact = term = 0.01 * (A @ b)
    for k in range(1, 14):
        term = 1e-4 * (A @ (A.T @ term)) / (2 * k * (2 * k + 1))
        exact = exact + term
    result = apply(A, "sinh(0.01*z)", b, tol=1e-11)
    assert_right(result, exact, 1e-11)
    assert (result.lower_end, result.rank_tol, result.notes) == ("not-needed", 0, ())
    assert result.steps < 20


@case
def a_filter_counts_the_tiniest_singular_values_by_any_method(apply):
    sigma = np.append(np.arange(40, 64) / 64, [2.0**-44, 0, 0])
    problem, lam = Problem.make(np.random.default_rng(0), (400, 300), sigma), LONG(2) ** -13
    b = gaussian(300)
    exact = problem.whole(lambda z: z / (z * z + lam**2), b)
    assert relative_error(problem.exact(lambda z: z / (z * z + lam**2), b), exact) > 1e-7
    for f, options in (
        ("tikhonov(2^-13)", {}),
        ("z/(z^2+2^-26)", {}),
        ("tikhonov(2^-13)", {"poles": "zolotarev:3"}),
        ("tikhonov(2^-13)", {"poles": "polynomial", "form": "transposed"}),
    ):
        result = apply(problem.A, f, b, **options)
        assert_right(result, exact.astype(float))
        assert result.lower_end != "assumed" and result.interval[0] == 0


@case
def a_very_steep_filter_assumes_that_zeros_are_exact(apply):
    A = np.round(4 * gaussian(30, 8)) @ np.round(4 * gaussian(8, 20))
    result = apply(A, "tikhonov(1e-6)", gaussian(20), tol=1e-11)
    assert_right(result, by_svd(A, lambda z: z / (z * z + 1e-12), gaussian(20)), 1e-11)
    assert result.lower_end == "assumed" and "assumed to be exactly 0" in repr(result)


@case
def penalty_rows_do_not_turn_a_smooth_function_into_a_jump(apply):
    K, b = chain(40), np.r_[0, np.cos(np.arange(38.0)), 0]
    functions = {"1/(1+exp(z-1))": lambda z: 1 / (1 + np.exp(z - 1)), "1/(1+z)": lambda z: 1 / (1 + z)}
    for penalty in (1e14, 1e20, 1e30):
        K[0, 0] = K[-1, -1] = penalty
        for text, f in functions.items():
            result = apply(K, text, b, eigen=True)
            assert_honest(result, np.r_[0, by_eigenvalues(K[1:-1, 1:-1], f, b[1:-1]), 0])
            assert not result.converged
        result = apply(K, "z/(1+z^2)", b)
        assert_honest(result, np.r_[0, by_eigenvalues(K[1:-1, 1:-1], lambda z: z / (1 + z * z), b[1:-1]), 0])


@case
def a_faint_part_of_b_where_f_is_infinite_is_refused(apply):
    for ratio in (1e-8, 1e-12, 1e-20):
        units = np.where(np.arange(60) < 30, 1, ratio)
        with pytest.raises(InputError, match="different units"):
            apply(np.outer(units, units) * chain(60, 2.01), "1/z", np.eye(60)[29], eigen=True, tol=1e-2)
    L, b = laplacian(60), gaussian(60) - gaussian(60).mean()
    with pytest.raises(InputError, match="b has a part"):
        apply(L, "1/z", b + 1e-7, eigen=True, tol=1e-2)
    result = apply(L, "1/z", b, eigen=True)
    assert_right(result, by_svd(L, "pinv", b))
    assert "was left out" in repr(result)


@case
def the_advice_for_a_pseudo_inverse_works(apply):
    L, b = laplacian(60), gaussian(60)
    for text, f in (("1/z", np.reciprocal), ("z^-0.5", lambda z: z**-0.5), ("log(z)", np.log)):
        with pytest.raises(InputError) as refusal:
            apply(L, text, b, eigen=True)
        guard = re.search(r"multiply the function by (\S+)\. ", str(refusal.value))[1]
        assert_right(apply(L, f"{guard}*{text}", b, eigen=True), by_svd(L, f, b))
        assert_right(apply(L, text, b), by_svd(L, f, b))
    shifted = np.round(L) - np.diag(np.round(L).sum(axis=1)) + 3 * np.eye(60)
    with pytest.raises(InputError, match=re.escape("(abs(z-3.0)>0)")):
        apply(shifted, "1/(z-3)", b, eigen=True)
    exact = by_svd(shifted - 3 * np.eye(60), "pinv", b)
    assert_right(apply(shifted, "(abs(z-3.0)>0)*1/(z-3)", b, eigen=True), exact)


@case
def a_note_tells_what_counted_as_zero_only_where_it_matters(apply):
    units = np.where(np.arange(20) < 10, 1, 1e-18)
    graded, plain, b = gaussian(30, 20) * units, gaussian(30, 20), gaussian(20)
    for f in ("pinv", "polar"):
        assert "count as zero" in repr(apply(graded, f, b))
        assert not apply(plain, f, b).notes
    assert not apply(graded, "sqrt", b, tol=1e-4).notes
    assert not apply(graded, "sinh", b).notes
    assert "count as that point" in repr(apply(laplacian(20), "sqrt", b, eigen=True))
    assert not apply(laplacian(20), "exp(-z)", b, eigen=True).notes


@case
def the_skew_part_of_a_nearly_hermitian_matrix_is_in_the_bound(apply):
    for skew in (1e-13, 2e-16):
        A, polar = np.diag([1, 0.5, 1e-8, 1e-8]), np.eye(4)
        A[2, 3], A[3, 2] = skew, -skew
        polar[2:, 2:] = A[2:, 2:] / np.hypot(1e-8, skew)  # That block is a multiple of a rotation.
        result = apply(A, "polar", np.ones(4), tol=1e-5)
        assert_right(result, polar @ np.ones(4), 1e-5)
        assert_honest(result, polar @ np.ones(4))


@case
def a_skew_part_counts_along_eigenvectors_that_the_run_has_not_found(apply):
    """Polar is constant on a definite matrix, so a run has f(M) b before it sees the least eigenvalues."""
    d, b = np.geomspace(1e-7, 1, 300), gaussian(300)
    for skew, converges in ((2e-14, False), (1e-18, True)):
        A = sp.diags(d).tolil()
        A[0, 1], A[1, 0] = skew, -skew
        angle = np.arctan2(2 * skew, d[0] + d[1])  # The polar factor rotates that block by this.
        exact = np.append([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] @ b[:2], b[2:])
        result = apply(A.tocsr(), "polar", b)
        assert_honest(result, exact)
        assert result.converged or not converges


@case
def a_pole_just_above_the_spectrum_is_kept_out_of_the_enclosure(apply):
    A, b = gaussian(300, 200), np.ones(200)
    for gap in (1e-3, 1e-5, 1e-7):
        alpha = float((1 - gap) / la.svdvals(A)[0])
        exact = by_svd(A, lambda z, a=alpha: a * z / (1 - (a * z) ** 2), b)
        assert_right(apply(A, f"resolvent({alpha!r})", b, tol=1e-4), exact, 1e-4)


@case
def an_exponential_of_a_square_matrix_says_that_it_is_not_expm(apply):
    A, b = chain(30, 2.5) - 0.5 * np.eye(30, k=-1), gaussian(30)
    for f in ("exp(-z)", np.exp, "3*exp(2j*z)"):
        assert "not expm(A) b" in repr(apply(A, f, b))
    for other, f in ((A, "sinh"), (A, "polar"), (A[1:], "exp(-z)"), (chain(30, 2.5), "exp(-z)")):
        assert not apply(other, f, b).notes


@case
def single_precision_is_singular_and_symmetric_to_its_own_rounding(apply):
    L, b = laplacian(200, np.float32), gaussian(200)
    result = apply(sp.csr_array(L), "pinv", b)
    assert_right(result, by_svd(L, "pinv", b, rank_tol=1e-5))
    assert "count as zero" in repr(result)
    roots = np.sqrt(L.diagonal())
    N = L / roots / roots[:, None]
    assert not np.array_equal(N, N.T)
    result = apply(N, "sqrt", b, eigen=True)
    assert_right(result, by_svd((N.astype(float) + N.T) / 2, "sqrt", b, rank_tol=1e-5))
    assert "single precision" in repr(result)


@case
def single_precision_keeps_small_singular_values_that_are_not_rounding(apply):
    whole = (np.eye(16) + 3 * np.eye(16, k=1)).astype(np.float32)  # κ = 6e7
    features = (gaussian(30, 16) * np.geomspace(1, 1e-8, 16)).astype(np.float32)
    for A in (whole, features):
        result = apply(A, "polar", gaussian(16), tol=1e-5)
        assert_right(result, by_svd(A, "polar", gaussian(16)), 1e-5)
        assert not result.notes
