"""Stored matrices with long sums, structured data, or f at an edge. Each case takes an ``apply``."""

import math

import numpy as np
import pytest
import scipy.fft
import scipy.sparse as sp

from gmfdist import InputError
from tests.accuracy.cases import GRID, Adjoint, Problem, Repeated, on_grid, relative_error
from tests.oracle import assert_right, by_svd, gaussian, with_singular_values

CASES = []


def case(function):
    CASES.append(function)
    return function


def assert_honest(result, exact):
    assert relative_error(result.y, exact) <= result.error_bound


def assert_tight(result, exact, tol=1e-8):
    assert_right(result, exact, tol)
    assert_honest(result, exact)


@case
def the_mean_of_sorted_numbers(apply):
    for m, values, tol in ((200_000, [-0.7, 0.70001], 1e-8), (100_000, [0.1, 0.1], 1e-12)):
        data = np.repeat(values, m // 2)
        for column in (np.ones((m, 1)), sp.csr_array(np.ones((m, 1)))):
            result = apply(column, "pinv", data, transpose=True, tol=tol)
            assert_tight(result, np.array([math.fsum(data) / m]), tol)
            assert result.ritz_range[1] <= math.sqrt(m) <= result.interval[1]


@case
def a_row_of_ones_above_a_small_diagonal(apply):
    for n, mu, levels in ((6000, 1e-4, [2.0, -1, -1]), (12_000, 1e-3, [1.0, 0, 0])):
        b = np.repeat(levels, n // 3)
        along, top = sum(levels) / 3, math.hypot(math.sqrt(n), mu)
        exact = np.append(n * along / top, b - along + mu * along / top)
        assert_tight(apply(sp.vstack([np.ones((1, n)), mu * sp.identity(n)]), "polar", b), exact)


@case
def repeated_measurements_in_the_gram_matrix(apply):
    n, times, weight = 60, 10_000, 0.1
    differences = sp.csr_array(sp.eye(n + 1, n) - sp.eye(n + 1, n, -1))
    A = weight * differences[np.arange((n + 1) * times) // times]
    squares = times * (2 * weight * np.sin(np.pi / 2 * np.arange(1, n + 1) / (n + 1))) ** 2
    sines = scipy.fft.dst(np.eye(n), 1, norm="ortho")
    exact = sines @ (np.exp(-3.8 * squares) * sines.sum(axis=0))
    assert_tight(apply(A, None, np.ones(n), gram="exp(-3.8*z)", tol=1e-10), exact, 1e-10)


@case
def long_columns_do_not_fool_the_count(apply):
    """An intercept is the sum of two dummies but for one faint row, which makes (1, −1, −1) singular."""
    m, v = 200_000, np.array([1, -1, -1]) / math.sqrt(3)
    top = 0.7 * math.sqrt(1.5 * m)
    design = np.vstack([np.tile([[0.7, 0, 0.7], [0.7, 0.7, 0]], (m // 2, 1)), 1e-9 * top * v])
    others = top * np.append(np.full(99, 0.5), 6e-7)
    A = sp.block_diag([sp.csr_array(design), sp.diags(others)])
    result = apply(A, "pinv", np.append(1e-6 * v, np.ones(100)), tol=1e-6)
    assert_honest(result, np.concatenate([np.zeros(m), [1e3 / top], 1 / others]))
    assert result.interval[0] <= 1e-9 * top


@case
def a_singular_value_just_under_the_rank_tolerance(apply):
    """σmax = 1 has such close neighbours that Lanczos cannot pin it down."""
    n = 20_000
    for factor, counts in ((1 - 1e-7, 0), (1 - 1e-5, 0), (1 + 1e-7, 1)):
        sigma = np.append(1 - np.linspace(0, 1, n) ** 2 / 2, 0.1 * factor)
        result = apply(sp.diags(sigma), "polar", np.ones(n + 1), rank_tol=0.1, tol=1e-4)
        assert_honest(result, np.append(np.ones(n), counts))
        assert result.converged or "too close to the rank tolerance" in result.message


@case
def a_product_that_only_rounds_to_zero(apply):
    for b in ([1, 1e-17, -1], [0.1, 0.2, -0.30000000000000004]):
        result = apply(np.ones((1, 3)), "polar", np.array(b))
        assert not result.converged
        assert abs(result.y[0] - math.fsum(b) / math.sqrt(3)) <= result.results[0].absolute_bound < 1e-13


@case
def smooth_data_in_the_transposed_form(apply):
    sigma = np.geomspace(1e-6, 1, 4000)
    A = sp.diags(sigma, shape=(4001, 4000))
    result = apply(A, "tikhonov(0.01)", A @ np.ones(4000), transpose=True, poles="polynomial")
    assert_tight(result, sigma**2 / (sigma**2 + 1e-4))
    assert result.steps < 2000


@case
def h_need_not_be_moderate_at_zero_without_a_null_space(apply):
    squares = np.linspace(1, 4, 1000)
    for h, exact in (
        ("exp(-50*z)", np.exp(-50 * squares)),
        ("1/(z+1e-8)", 1 / (squares + 1e-8)),
        ("1/sqrt(z)", squares**-0.5),
        ("log(z)", np.log(squares)),
    ):
        assert_tight(apply(sp.diags(np.sqrt(squares)), None, np.ones(1000), gram=h), exact)


@case
def h_must_be_finite_on_a_null_space(apply):
    for shape in ((30, 20), (15, 20)):
        A = with_singular_values(np.linspace(1, 2, 15), shape)
        with pytest.raises(InputError, match="must be finite at 0"):
            apply(A, None, gaussian(20), gram="1/sqrt(z)")
        exact = gaussian(20) + by_svd(A.T @ A, lambda z: np.expm1(-50 * z), gaussian(20))
        assert_tight(apply(A, None, gaussian(20), gram="exp(-50*z)"), exact)


@case
def f_need_be_defined_only_on_the_singular_values(apply):
    sigma = np.linspace(1.1, 2, 700)
    for f, exact, options in (
        ("log(z-1)", np.log(sigma - 1), {}),
        ("log(z-1)", np.log(sigma - 1), {"interval": (1.1, 2)}),
        ("sqrt(2.001-z)", np.sqrt(2.001 - sigma), {}),
    ):
        assert_tight(apply(sp.diags(sigma), f, np.ones(700), **options), exact)
    assert_tight(apply(sp.diags(sigma), "asin(z/2)", np.ones(700), tol=1e-6), np.arcsin(sigma / 2), 1e-6)


@case
def a_singular_value_on_a_root_or_a_jump_of_f(apply):
    for n in (3, 5, 10):
        d = np.arange(1.0, n + 1)
        for f, exact in (
            ("cbrt(z-2)", np.cbrt(d - 2)),
            ("sqrt(z-1)", np.sqrt(d - 1)),
            ("sqrt(abs(z-2))", np.sqrt(abs(d - 2))),
            (f"acos(z/{n})", np.arccos(d / n)),
            ("hard(2)", d * (d > 2)),
        ):
            assert_honest(apply(np.diag(d), f, np.ones(n), tol=1e-10), exact)
        assert_tight(apply(np.diag(d), "sqrt(z-1)", np.ones(n), tol=1e-6), np.sqrt(d - 1), 1e-6)


@case
def an_eigenvalue_on_a_cusp_of_f_whose_residual_is_measured_precisely(apply):
    for n in (9, 11, 13, 18, 25, 42):
        d = np.arange(1.0, n + 1)
        result = apply(np.diag(d), "sqrt(abs(z-2))", np.ones(n), tol=1e-10, eigen=True, poles="-1,-9,inf")
        assert_honest(result, np.sqrt(abs(d - 2)))


@case
def f_is_steep_at_the_greatest_singular_value(apply):
    """The resolvent of a path, from its sines in extended precision."""
    for n, alpha in ((78, 0.4998952185458409), (40, 0.50147), (61, 0.50064)):
        angles = np.arccos(np.longdouble(-1)) * np.arange(1, n + 1) / (n + 1)
        sines, z = np.sin(np.outer(np.arange(1, n + 1), angles)), 2 * alpha * np.cos(angles)
        exact = sines @ (z / (1 - z * z) * sines.sum(axis=0)) * 2 / (n + 1)
        path = sp.eye(n, k=1) + sp.eye(n, k=-1)
        assert_honest(apply(path, f"resolvent({alpha})", np.ones(n), tol=1e-12), exact)


@case
def f_underflows_on_the_whole_spectrum(apply):
    lost = apply(np.diag([30.0, 40]), "exp(-z^2)", np.full(2, 1e300))
    assert (lost.converged, lost.reason) == (False, "negligible")
    assert lost.results[0].absolute_bound >= math.exp(math.log(1e300) - 900)
    assert apply(np.diag([30.0, 40]), "exp(-z^2)", np.ones(2), atol=1e-300).converged
    faint = apply(np.diag([27.0, 27.2]), "exp(-z^2)", np.full(2, 1e300))
    assert_honest(faint, np.exp(np.log(1e300) - np.array([27.0, 27.2]) ** 2))
    assert apply(np.diag([30.0, 40]), "soft(50)", np.ones(2)).converged  # a true 0


def _repeated(sigma, n, times):
    return Repeated(Problem.make(np.random.default_rng(0), (n, n), on_grid(sigma, GRID), False), times, True)


@case
def named_poles_stay_clear_of_a_singular_gram_matrix(apply):
    problem = _repeated(np.geomspace(1, 1e-11, 11), 12, 300)
    exact = problem.exact(np.sqrt, gaussian(12))
    for poles in ("zolotarev:6", "eds"):
        result = apply(problem.A.toarray(), "sqrt", gaussian(12), poles=poles, solver="direct", tol=1e-4)
        assert_tight(result, exact, 1e-4)


@case
def thousands_of_pivots_are_delayed(apply):
    """The factor of the augmented system is hundreds of times larger than its pattern suggests."""
    problem, b = Adjoint(_repeated(np.array([1, 1e-8]), 2, 1200)), (np.arange(2400) % 3 == 0) * 1.0
    result = apply(problem.A.toarray(), "polar", b, form="direct", poles="shift-invert", tol=1e-6)
    assert_tight(result, problem.exact(np.ones_like, b), 1e-6)


@case
def advice_names_the_growth_of_f(apply):
    for n in (20, 40):
        result = apply(np.diag(np.arange(1.0, n + 1)), "sinh", np.eye(n)[3])
        assert not result.converged
        assert "f grows to" in result.message
        assert "rank tol" not in result.message
