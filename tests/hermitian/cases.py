"""What must hold on both engines and on several ranks. Each case takes the ``apply`` to use."""

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist import InputError
from tests.accuracy.cases import relative_error
from tests.hermitian.support import banded, by_eigh, exactly, mesh, plan, with_eigenvalues
from tests.oracle import assert_right, by_svd, gaussian

CASES = []


def case(function):
    CASES.append(function)
    return function


@case
def the_exponential_is_the_ordinary_one_only_if_asked(apply):
    A, b = np.array([[0.0, 1], [1, 0]]), np.array([1.0, 2])
    result = apply(A, "exp", b, eigen=True)
    assert_right(result, la.expm(A) @ b)
    assert (result.eigen, result.pole_axis, result.rank_tol) == (True, "eigenvalue", 0)
    result = apply(A, "exp", b)
    assert_right(result, np.e * A @ b)
    assert "negative eigenvalues" in result.plan[-1] and "--eigen" in repr(result)
    assert "--eigen" not in plan(apply(A, "sinh", b))


@case
def the_ends_of_a_diagonal_matrix_are_enclosed_to_rounding(apply):
    """So that Ritz values fall outside, and no σ² hits the end of f's domain."""
    for n in range(2, 8):
        d, b = np.arange(1.0, n + 1), gaussian(n)
        for options in ({}, {"eigen": True}):
            with pytest.raises(InputError, match=r"undefined at z = 0\.5,"):
                apply(sp.diags([0.5, *d[1:]]), "log(z-1)", b, **options)
            assert_right(
                apply(sp.diags(d), f"({n}-z)^0.25", b, tol=1e-2, **options), (n - d) ** 0.25 * b, 1e-2
            )
            result = apply(sp.diags(d), f"acos(z/{n})", b, tol=1e-6, **options)
            assert relative_error(result.y, np.arccos(d / n) * b) <= result.error_bound <= 1e-6


@case
def an_end_of_the_spectrum_lies_on_a_break_of_f(apply):
    b = gaussian(3)
    assert_right(apply(-101 * np.eye(3), "2+sign(z+101)", b, eigen=True), 2 * b)
    assert_right(apply(np.diag([-1.2, -3, -7]), "sign(z+1.2)", b, eigen=True), [0, -1, -1] * b)
    # This break is one float away from a round number, which must not be taken for it.
    end = -1.2000000000000002
    result = apply(np.diag([end, -3, -7]), lambda z: np.sign(z - end), b, eigen=True)
    assert relative_error(result.y, [0, -1, -1] * b) <= result.error_bound


@case
def complex_functions_of_an_indefinite_complex_matrix(apply):
    A, B = with_eigenvalues(np.linspace(-3, 5, 60), complex_=True), gaussian(60, 2)
    result = apply(A, ["exp(-4j*z)", "abs"], B, eigen=True)
    assert_right(result, np.hstack([la.expm(-4j * A) @ B, by_eigh(A, np.abs, B)]))
    assert result.interval[0] <= -3 and result.interval[1] >= 5


@case
def a_matrix_that_is_not_hermitian_is_refused_with_its_asymmetry(apply):
    A = np.eye(8)
    A[7, 0] = 2e-3
    for given in (A, sp.csr_array(A), np.eye(8) + 5e-4j * np.eye(8)):
        with pytest.raises(InputError, match=r"not Hermitian.* 1\.0e-03 times"):
            apply(given, "exp", np.ones(8), eigen=True)
    with pytest.raises(InputError, match="not square"):
        apply(A[:5], "exp", np.ones(8), eigen=True)


@case
def an_undefined_f_is_refused_with_the_point(apply):
    A, b = with_eigenvalues(np.array([-0.25, 0, 0.5, 1, 2, 3])), gaussian(6)
    for f, point in (("sqrt", "-0.25"), ("log(2.5-z)", "3"), ("1/(z-1)", "1"), ("log(z+0.25)", "-0.25")):
        with pytest.raises(InputError, match=f"z = {point},"):
            apply(A, f, b, eigen=True)


@case
def an_eigenvalue_that_is_zero_to_rounding_is_zero(apply):
    A, b = with_eigenvalues(np.r_[-2e-15, 0, 0, 3e-15, np.linspace(0.01, 1, 40)]), gaussian(44)
    result = apply(A, ["sqrt", "z*log(z)", "z<=0"], b, eigen=True, tol=1e-10)
    functions = np.sqrt, lambda z: z * np.log(z + (z == 0)), lambda z: z == 0
    assert_right(result, np.column_stack([by_eigh(A, f, b) for f in functions]), 1e-10)
    assert 0 < result.rank_tol < 1e-12


@case
def poles_lie_beyond_the_singular_point_at_any_shift(apply):
    grid, b = mesh(700, 2), gaussian(1400)
    free = mesh(700, 2, free=True)
    for sign, shift in ((1, -3.0), (-1, 2.0)):
        A = sign * free.X + shift * sp.identity(1400)
        result = apply(A, f"sqrt({sign}*(z-{shift}))", b, eigen=True)
        assert_right(result, exactly(free, np.sqrt, b))
        finite = np.array([pole for pole in result.poles if np.isfinite(pole)])
        assert len(finite) and (sign * (finite - shift) < 0).all()
    result = apply(grid.X - 3 * sp.identity(1400), "log(z+3)", b, eigen=True, poles=[-3.1, np.inf])
    assert_right(result, exactly(grid, np.log, b))
    assert result.poles == pytest.approx((-3.1, np.inf))


@case
def a_pole_of_f_may_lie_in_a_gap(apply):
    known, b = banded(np.r_[np.linspace(-1, -0.2, 600), np.linspace(0.1, 1, 600)]), gaussian(1200)
    assert_right(apply(known.X, "1/z", b, eigen=True), exactly(known, np.reciprocal, b))


@case
def a_semidefinite_matrix_runs_on_itself(apply):
    grid, b = mesh(30, 20, free=True), gaussian(600)
    exact = exactly(grid, lambda z: np.where(z > 0, z**-0.5, 0), b)
    for sign in (1, -1):
        result = apply(sign * grid.X, "z^-0.5", b)
        assert_right(result, sign * exact)
        assert (result.pole_axis, result.lower_end, result.eigen) == ("sigma", "certified", False)
        assert result.interval[0] <= np.sort(grid.values)[1] and grid.values.max() <= result.interval[1]
        assert ("a null space" if sign > 0 else "negative eigenvalues") in result.plan[-1]


@case
def one_hidden_negative_eigenvalue_changes_its_sign(apply):
    known, b = banded(np.r_[-1e-5, np.linspace(0.05, 1, 1199)]), gaussian(1200)
    result = apply(known.X, "polar", b)
    assert_right(result, exactly(known, np.sign, b))
    assert result.pole_axis == "sigma^2" and "negative eigenvalues" in result.plan[-1]
    assert_right(apply(known.X, "cbrt", b, eigen=True), exactly(known, np.cbrt, b))
    with pytest.raises(InputError, match="undefined at z = -"):
        apply(known.X, "sqrt", b, eigen=True)


@case
def empty_rows_and_tiny_matrices(apply):
    A, b = sp.csr_array(np.diag([0, 4.0, 0, 9, 1])), np.arange(1.0, 6)
    assert_right(apply(A, "exp(-z)", b, eigen=True), np.exp(-A.diagonal()) * b)
    result = apply(A, "exp(-z)", b)
    assert_right(result, by_svd(A, lambda z: np.exp(-z), b))
    assert result.y[0] == 0 and "a null space" in result.plan[-1]
    for A in (np.zeros((3, 3)), 2 * np.eye(3), np.array([[-7.0]])):
        assert_right(apply(A, "cos", b[: len(A)], eigen=True), np.cos(A[0, 0]) * b[: len(A)])
    star = np.diag([6.0, 1, 1, 1, 1, 1, 1])
    star[0, 1:] = star[1:, 0] = -1
    result = apply(star, "sqrt", np.ones(7), eigen=True)
    assert result.converged and not result.y.any()
    assert not apply(np.zeros((3, 3)), "sqrt", b[:3], eigen=True).y.any()
