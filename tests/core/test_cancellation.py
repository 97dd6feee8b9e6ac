"""The names ``fermi`` and ``phi``, and formulas that cancel."""

import re
import subprocess
import sys

import mpmath
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.fft import dct, idct

import gmfdist
from gmfdist.functions import parse_function
from tests.oracle import error, gaussian

EPS = np.finfo(float).eps


def exact_phi(k, x):
    return (mpmath.exp(x) - sum(x**j / mpmath.factorial(j) for j in range(k))) / x**k


def exact(text, points, bits=1500):
    """Evaluate one of this file's formulas in mpmath, with its decimal numbers as they are written."""
    code = re.sub(r"(?<![\w.])(\d+\.\d+)(?![\dj])", r"mpf('\1')", text.replace("^", "**"))
    code, names = compile(code, "", "eval"), {**vars(mpmath), "phi": exact_phi}
    with mpmath.workprec(bits):
        return np.array([complex(eval(code, names, {"z": mpmath.mpmathify(z)})) for z in points.tolist()])


@pytest.mark.parametrize("k", [0, 1, 2, 3, 8, 64])
@pytest.mark.parametrize("direction", [1, -1, 1j, np.exp(2.5j), np.exp(0.3j)])
def test_phi_is_accurate_everywhere(k, direction):
    x = direction * np.concatenate([np.geomspace(1e-3, 600, 30), (k + 1) * np.array([0.99, 1, 1.01])])
    np.testing.assert_allclose(parse_function(f"phi({k}, z)")(x), exact(f"phi({k}, z)", x), (6 + k / 2) * EPS)


def test_phi_at_the_extremes():
    x = np.array([0, 1e-300, 720, 800, 1e300, -1e300])
    expected = [0.5, 0.5, exact("phi(2, z)", x[2:3])[0].real, np.inf, np.inf, 1e-300]
    np.testing.assert_allclose(parse_function("phi(1+1, z)")(x), expected, 4 * EPS)
    assert parse_function("z*phi(1, 1)")(np.ones(1)) == pytest.approx(np.e - 1)


@pytest.mark.parametrize("offset", [0, 0.01j])
def test_fermi_does_not_overflow(offset):
    z = np.array([-1e6, -1, 0.25, 0.26, 5, 1e6]) + offset
    with np.errstate(over="raise", invalid="raise"):
        values = parse_function("fermi(pow(2, 7), 1/4)").formula(z)
    np.testing.assert_allclose(values, exact("1/(1+exp(128*(z-0.25)))", z), 4 * EPS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("fermi", r"write fermi\(beta, mu\), with numbers for beta and mu"),
        ("fermi(1,)", "numbers for beta and mu"),
        ("fermi(1, z)", "for mu, 'z' must be a real number"),
        ("fermi(1e999, 0)", "for beta, the constant"),
        ("phi", "two arguments"),
        ("phi(z)", "two arguments"),
        *((f"phi({k}, z)", "whole number from 0") for k in ("z", "-1", "1.5", "2j", "1000")),
    ],
)
def test_bad_parameters(text, cause):
    with pytest.raises(gmfdist.InputError, match=cause):
        parse_function(text)


@pytest.mark.parametrize(
    "text",
    [
        "(1-cos(z)-z^2/2)/z^4",
        "(sqrt(2+z)-sqrt(2))/z",
        "(exp(0.1*z)-1-0.1*z-0.005*z^2)/z^3",
        "(cos(pi/2+z)+z)/z^3",
        "(exp(-1j*z)-1+1j*z)/z^2",
        "(sqrt(z)-sin(sqrt(z)))/z^1.5",
        "(phi(2, z)-1/2)/z",
        "(z>0)*(z-atan(z))/z^3",
        "log(cosh(z))",
        "log(1-exp(-z))",
        "1/z-1/expm1(z)",
        "(1+z)^(1/z)",
        "(exp(z-1)-z)/(z-1)^2",
        "(sqrt(z)-1)*(z-1)^-1",
    ],
)
def test_a_formula_that_cancels_keeps_its_digits(text):
    z = np.concatenate([np.geomspace(1e-100, 3, 2000), 1 + np.geomspace(1e-13, 0.1, 30)])
    np.testing.assert_allclose(parse_function(text)(z)[::29], exact(text, z[::29], 2000), 100 * EPS)


def test_cancellation_at_negative_and_complex_points_and_past_underflow():
    f = parse_function("(z-sin(z))/z^3")
    for z in (-np.geomspace(1e-300, 1, 100), np.geomspace(1e-300, 1, 10) * (1 + 2j)):
        np.testing.assert_allclose(f(z), exact("(z-sin(z))/z^3", z, 3200), 100 * EPS)


def test_raised_precision_keeps_the_side_of_a_branch_cut():
    f = parse_function("(sqrt(-(z+0j))-sin(sqrt(-(z+0j))))/sqrt(-(z+0j))^3")
    np.testing.assert_allclose(f(np.array([1e-30, 1e-20])), 1 / 6, 8 * EPS)


def test_a_narrow_feature_within_a_cancellation_is_kept():
    z = np.append(np.geomspace(1e-4, 1e-2, 200), 1.234e-3)
    text = "(sin(z)+1e-9*(abs(z-0.001234)<1e-9)-z)/z^3"
    np.testing.assert_allclose(parse_function(text)(z), exact(text, z, 200), 100 * EPS)


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("(1-cos(z))/z^2", 0.5),
        ("z*log(z)", 0),
        ("tanh(1e200*z)*sin(z)/z", 0),
        ("(z-sin(z))/z^4", np.nan),
        ("sin(z)^16/z^8/z^8", 1),
        ("exp(-1/z^2)/z", 0),
        ("sin(1/z)", np.nan),
        ("exp(exp(1/z))*z", np.nan),
    ],
)
def test_an_expression_takes_its_limit_at_zero(text, limit):
    np.testing.assert_array_equal(parse_function(text)(np.zeros(1)), limit)


def test_other_formulas_stay_in_double_precision():
    program = """
import sys, numpy as np
from gmfdist.functions import parse_function
z = np.concatenate([np.geomspace(1e-60, 4, 5000), np.linspace(-1, 4, 5001), [0.3, 1]])
for text in sys.argv[1:]:
    assert np.array_equal(parse_function(text)(z), eval(text, vars(np), {"z": z}), equal_nan=True), text
    assert "mpmath" not in sys.modules, text
"""
    texts = "z-1 abs(z-0.3) sin(40*z) log(z) 1/(0.3+0.01j-z) 1+tanh(50*(z-1)) 1+cos(z) z*z-z z/(z*z-0.09)"
    subprocess.run([sys.executable, "-c", program, *texts.split()], check=True, capture_output=True)


@pytest.mark.parametrize("text", ["(exp(-z)-1+z)/z^2", "(z-sin(z))/z^3", "phi(1, -1j*z)"])
def test_a_spectrum_that_reaches_zero(text):
    n, b = 300, gaussian(300)
    D, sigma = sp.diags([-1.0, 1], [0, 1], (n - 1, n)), 2 * np.sin(np.pi * np.arange(n) / (2 * n))
    sigma[0] = 1e-20
    of_gram = idct(exact(text, sigma**2, 500) * dct(b))
    generalized = D @ idct(np.append(0, exact(text, sigma[1:], 200) / sigma[1:]) * dct(b))
    for result, expected in (
        (gmfdist.apply(D.T @ D, text, b, eigen=True), of_gram),
        (gmfdist.apply(D, None, b, gram=text), of_gram),
        (gmfdist.apply(D, text, b), generalized),
    ):
        assert result.converged and error(result.y, expected) <= 1e-8
