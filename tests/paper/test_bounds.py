import math

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import linprog

import gmfdist
from gmfdist import InputError, bounds
from tests.paper.problems import problem


def test_polynomial_is_the_printed_formula_at_its_best_rho():
    # For f = 1: M = 1, and N = 1/|z| at the left vertex of the ellipse.
    rho = np.linspace(1.001, 5 / 3, 20_000, endpoint=False)
    N = (8.5 - 3.75 * (rho + 1 / rho)) ** -0.5
    for k in (2, 30):
        expected = np.min(2 * 2 * (1 + N) * 7 * rho / (rho - 1) * rho**-k)
        assert expected * (1 - 1e-6) <= bounds.polynomial("polar", k, (1, 4), 7) <= 1.02 * expected


@pytest.mark.parametrize(("f", "M"), [("z/(2+z)", 0.5), ("tikhonov(0.01)", 1e4), ("log(1+z)", 1)])
def test_shift_invert_is_the_printed_formula_with_the_norm_of_ab(f, M):
    k = np.array([[1, 5], [20, 40]])
    expected = 2 * 7 * M * 3 * np.exp(-2 * k / 3)
    np.testing.assert_allclose(bounds.shift_invert(f, k, (1, 9), 7), expected, rtol=1e-3)


@pytest.mark.parametrize("poles", [[math.inf], [-3], [0, -5, 40], [-1 + 1j, -1 - 1j]])
def test_rational_lies_just_above_the_best_approximation(poles):
    z = np.linspace(1, 4, 1500)
    q = np.prod([z * z - pole for pole in (poles * 4)[:4] if pole != math.inf] + [z**0], axis=0).real
    basis = np.linalg.qr(np.vander(z * z / 16, 5) * (z / q)[:, None])[0]
    f = np.sqrt(z) - basis @ (basis.T @ np.sqrt(z))
    size, ones = np.abs(f).max(), np.ones((len(z), 1))
    program = linprog(
        [0] * 5 + [1], np.block([[basis, -ones], [-basis, -ones]]), np.r_[f, -f] / size, bounds=(None, None)
    )
    best = 2 * 7 * size * program.fun
    assert best <= bounds.rational("sqrt", 5, (1, 4), 7, poles) <= 3 * best


@pytest.mark.parametrize(
    "f", ["sqrt", "polar", "pinv", "z*log(z)", "sinh", "z^3", "z/((z-5)^2+1)", "soft(3)"]
)
def test_shift_invert_is_infinite_unless_f_over_z_is_bounded_and_analytic(f):
    assert bounds.shift_invert(f, 30, (1, 10), 1) == math.inf


def test_sin_violates_the_printed_shift_invert_bound_so_ours_is_infinite():
    p = problem(60, 60, np.linspace(1e3, 1e4, 60))
    y = gmfdist.decompose(p.A, p.b, 30, "shift-invert").approximation("sin")
    printed = 2 * norm(p.A @ p.b) * 1 * math.sqrt(10) * math.exp(-60 / math.sqrt(10))
    assert norm(y - p.exact(np.sin)) > 100 * printed
    assert bounds.shift_invert("sin", 30, p.interval, norm(p.A @ p.b)) == math.inf


@pytest.mark.parametrize("f", ["soft(3)", "hard(3)", "abs(z-3)", "1/(z-3)", "log(z-2)", np.cbrt])
def test_polynomial_is_infinite_unless_f_is_seen_to_be_analytic(f):
    assert bounds.polynomial(f, 30, (1, 10), 1) == math.inf


def test_a_pole_of_f_near_the_interval_slows_the_polynomial_bound():
    def f(z):
        return z / ((z * z - 50) ** 2 + 4)

    p, k = problem(200, 200, np.sqrt(np.linspace(1, 100, 200))), np.array([20, 50, 80])
    d = gmfdist.decompose(p.A, p.b, 80, "polynomial")
    errors = np.array([norm(d.approximation(f, j) - p.exact(f)) for j in k])
    bound = bounds.polynomial(f, k, (1, 10), norm(p.b))
    assert np.all(errors < bound)
    assert 0.02 < bound[2] / bound[0] < 0.5  # ρ = 1.04 and not 11/9


def test_only_the_rational_bound_reaches_down_to_zero():
    assert bounds.polynomial("sinh", 9, (0, 1), 1) == bounds.shift_invert("tanh", 9, (0, 1), 1) == math.inf
    p = problem(30, 40, np.geomspace(1e-3, 1, 30))
    d = gmfdist.decompose(p.A, p.b, 25)
    bound = bounds.rational("sqrt", 25, (0, 1), norm(p.b), d.poles)
    assert norm(d.approximation("sqrt") - p.exact(np.sqrt)) < bound < 0.1 * norm(p.b)


def test_rational_is_infinite_at_a_pole_in_the_interval():
    assert np.isinf(bounds.rational("sqrt", [1, 2, 3, 4], (1, 4), 1, [-1, 5])).tolist() == [0, 0, 1, 1]
    assert bounds.rational("sqrt", 3, (0, 4), 1, [0]) == math.inf
    for f, low in (("1/(z-3)", 1), ("log(z-2)", 1), ("pinv", 0), ("log", 0)):
        assert bounds.rational(f, 3, (low, 4), 1, [-1]) == math.inf


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"steps": 2.5}, "steps"),
        ({"interval": (3, 1)}, "interval"),
        ({"interval": None}, "interval"),
        ({"norm_b": math.nan}, "norm"),
        ({"poles": "eds"}, "poles"),
        ({"poles": []}, "poles"),
        ({"f": math.sqrt}, "elementwise"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        bounds.rational(**{"f": "sqrt", "steps": 3, "interval": (1, 2), "norm_b": 1, "poles": [-1]} | change)
