import cmath
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gmfdist import InputError
from gmfdist.functions import as_function, parse_function


@pytest.mark.parametrize(
    ("text", "at_two"),
    [
        ("sqrt", math.sqrt(2)),
        ("polar", 1),
        ("pinv", 0.5),
        (" sinh ", math.sinh(2)),
        ("tikhonov(0.1)", 2 / 4.01),
        ("tikhonov(10^-1)", 2 / 4.01),
        ("resolvent(0.25)", 0.5 / 0.75),
        ("soft(0.5)", 1.5),
        ("hard(3)", 0),
        ("power(-0.25)", 2**-0.25),
        ("sqrt(z)*log(1+sqrt(z))", math.sqrt(2) * math.log(1 + math.sqrt(2))),
        ("-z^2 + 2**3^2", 508),
        ("1", 1),
        ("z*(z>1) + max(z-5, 0) + pi", 2 + math.pi),
        ("z^-1/2", 0.25),
        ("log(1-(z+0j))", math.pi * 1j),
        ("log(1+-(z+0j))", math.pi * 1j),
    ],
)
def test_values(text, at_two):
    assert parse_function(text)(np.array([2.0, 2.0])) == pytest.approx([at_two] * 2)


@pytest.mark.parametrize(
    ("text", "leading"),
    [
        ("(1-exp(-z))/z", 1),
        ("(exp(2j*z)-1)/z", 2j),
        ("(1-cos(z))/z^2", 0.5),
        ("(cos(z)-1)/z^2", -0.5),
        ("(cosh(z)-1)/z^2", 0.5),
        ("log(1+z)/z", 1),
        ("log(3*z+1)/z", 3),
        ("log(1-z)/z", -1),
    ],
)
def test_the_usual_differences_from_one_keep_their_digits(text, leading):
    near, far = parse_function(text)(np.array([1e-20, 0.5]))
    assert near == pytest.approx(leading)
    assert far == pytest.approx(eval(text.replace("^", "**"), {**vars(cmath), "z": 0.5}))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("__import__('os')", "unknown name"),
        ("z.__class__", "only numbers"),
        ("9**9**9**9", "overflows"),
        ("1" + "0" * 400, "neither"),
        ("(lambda: 1)()", "only numbers"),
        ("[z for z in z]", "only numbers"),
        ("'z'", "only numbers"),
        ("sqr", "did you mean 'sqrt'"),
        ("exp(-i*z)", "written 1j"),
        ("expm", "exp, with --eigen"),
        ("sqrt(x)", "the variable is z"),
        ("sqrt(z", "neither"),
        ("log(z, 2)", "one argument"),
        ("tikhonov", r"write tikhonov\(lam\)"),
        ("tikhonov(z)", "real number"),
        ("tikhonov(-1)", "out of range"),
        ("2*polar", "stand alone"),
        ("z # + 1", "not allowed"),
        ("", "neither"),
        ("-" * 1500 + "z", "deeply|neither"),
        ("z+" * 2000 + "z", "longer"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_function(text)


@given(st.text("z0123456789.+-*/^()<, jesqrtlog_'[]\0\n", max_size=25))
def test_any_text_is_a_function_or_an_input_error(text):
    try:
        values = parse_function(text)(np.array([0.5, 2.0]))
    except InputError:
        return
    assert values.shape == (2,)


def test_a_callable_must_work_on_arrays():
    for bad in (math.sqrt, lambda z: z[:1], lambda z: None):
        with pytest.raises(InputError, match="elementwise"):
            as_function(bad)(np.array([1.0, 2.0]))


@pytest.mark.parametrize("text", ["(z>0)/z", "(z>0)*1/z", "1/z*(z>0)", "-(z>0)*(z<9)/-sqrt(z)^2"])
def test_a_comparison_that_fails_makes_its_product_zero(text):
    assert np.array_equal(parse_function(text)(np.array([-1.0, 0, 4])), [0, 0, 0.25])
