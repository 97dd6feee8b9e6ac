"""Finding where a function breaks."""

import math

import numpy as np
import pytest

from gmfdist.functions import parse_function
from gmfdist.functions.breaks import breaks, value_at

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
        (lambda z: z * np.log(z), 0, 0),
        (lambda z: np.sqrt(z) / z, 0, INF),
        (lambda z: 1 / (1 - 0.3 * z), 3.333333333333333, INF),
        (lambda z: np.where(z > 0, 1 / z, 0), 0, 0),
    ],
)
def test_the_value_at_a_break(f, point, value):
    with np.errstate(all="ignore"):
        assert value_at(f, point, 1, 5.0) == pytest.approx(value)
