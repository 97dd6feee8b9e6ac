"""Finding where a function breaks."""

import math

import numpy as np
import pytest

from gmfdist.functions import as_function, parse_function
from gmfdist.functions.breaks import breaks, value_at
from gmfdist.functions.limits import limit_at_zero

INF = math.inf


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("sqrt", [(-INF, 0, "undefined")]),
        ("log(z-1/3)", [(-INF, 1 / 3, "undefined")]),
        ("acos", [(-INF, -1, "undefined"), (1, INF, "undefined")]),
        ("sqrt(z*z-1)", [(-1, 1, "undefined")]),
        ("1/z", [(0, 0, "unbounded")]),
        ("log(abs(z-0.3))", [(0.3, 0.3, "unbounded")]),
        ("abs(z-2)*sign(z+1.5)", [(-1.5, -1.5, "bounded"), (2, 2, "bounded")]),
        ("cbrt", [(0, 0, "bounded")]),
        ("soft(2)", [(2, 2, "bounded")]),
        ("sign(z-1.2000000000000002)", []),
        ("cbrt(z-1.2000000000000002)", []),
        ("exp(-100j*z)", []),
        ("1/(1+exp(50*z))", []),
        ("1/(z-1e-6j)", []),
    ],
)
def test_breaks(text, expected):
    assert breaks(parse_function(text), -3, 5) == expected


@pytest.mark.parametrize("f", [np.abs, np.sign, np.reciprocal, np.cbrt])
def test_a_break_is_found_wherever_it_lies(f):
    for point in np.random.default_rng(0).uniform(-2, 4, 8).round(2):
        assert [found.left for found in breaks(lambda z, point=point: f(z - point), -3, 5)] == [point]


def test_overflow_is_no_singular_point():
    ((left, right, kind),) = breaks(parse_function("exp(-1000*z)"), -3, 5)
    assert (left, right, kind) == (-INF, pytest.approx(-math.log(np.finfo(float).max) / 1000), "overflow")


@pytest.mark.parametrize(
    ("f", "point", "value"),
    [
        (np.sqrt, 0, 0),
        (np.log, 0, INF),
        (lambda z: 1 / (1 - 0.3 * z), 3.333333333333333, INF),
        (lambda z: np.where(z > 0, 1 / z, 0), 0, 0),
    ],
)
def test_the_value_at_a_break(f, point, value):
    with np.errstate(all="ignore"):
        assert value_at(f, point, 1, 5.0) == pytest.approx(value)


@pytest.mark.parametrize("reach", [1e-3, 4.0, 1e6])
@pytest.mark.parametrize(
    ("f", "limit"),
    [
        ("z*log(z)", 0),
        ("-z*log(z)-(1-z)*log(1-z)", 0),
        ("sin(30*z)/z", 30),
        ("sin(z)^2/z^2", 1),
        ("(exp(2j*z)-1)/z", 2j),
        ("(1-cos(sqrt(z)))/z", 0.5),
        (lambda z: (z > 1e-8) / z, 0),
        ("expm1(z)/z", 1),
        ("(exp(z)-1-z)/z^2", 1 / 2),
        ("(z-sin(z))/z^3", 1 / 6),
        ("(sqrt(1+z)-1)/z", 1 / 2),
        (lambda z: (np.expm1(z) - z) / z**2, None),
        ("sqrt", None),
        ("1/z", None),
        ("sqrt(z)/z", None),
        ("abs(z)/z", None),
        ("z^0.01*log(z)", None),
        ("sin(1/z)", None),
        (lambda z: (z - np.sin(z)) / z**3, None),
        (lambda z: (np.sqrt(1 + z) - 1) / z, None),
        (lambda z: (1 - np.cos(np.sqrt(z))) / z, None),
        (lambda z: (1 - np.exp(-(z**0.25))) / z**0.25, None),
    ],
)
def test_a_limit_is_taken_only_where_the_formula_shows_it(f, limit, reach):
    found = limit_at_zero(as_function(f), reach)
    assert found is None if limit is None else found == pytest.approx(limit, rel=1e-14, abs=0)
