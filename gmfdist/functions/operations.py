"""The operations that an expression may use, in double and in raised precision, with their derivatives."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from gmfdist.functions.phi import phi

Kind = Literal["sum", "product", "quotient", "power", "logarithm", "zeros", "levels off", "other"]


class Operation(NamedTuple):
    """One operation. Below, ``m`` is NumPy or a context of mpmath, and ``y`` is the operation's result."""

    apply: Callable[..., Any]
    """The operation on doubles."""
    precise: Callable[..., Any]
    """The operation in raised precision, as a function of ``m`` and the operands."""
    slopes: Callable[..., Sequence[Any]]
    """Its partial derivatives, as a function of ``m``, ``y`` and the operands."""
    kind: Kind = "other"
    """How it acts on errors.

    A ``logarithm`` has a branch point at a finite argument, as the inverse functions have too. A function
    with ``zeros`` has them away from 0. One that ``levels off`` nears a constant at an exponential rate.
    """


def _erf(x: Any) -> Any:
    from scipy.special import erf

    return erf(x)


def _log1p(x: Any) -> Any:
    if not np.iscomplexobj(x):
        return np.log1p(x)
    from scipy.special import log1p

    return np.where(np.abs(x) < 1 / 2, log1p(x), np.log1p(x))[()]  # NumPy's loses the digits of a small x.


def _power(m: Any, a: Any, b: Any) -> Any:
    return a**b if abs(b) < 2**64 else m.exp(b * m.log(a))  # mpmath would square once for each bit of b.


def _power_slopes(m: Any, y: Any, a: Any, b: Any) -> Sequence[Any]:
    if m is np:
        return b * a ** (b - 1), y * np.log(np.abs(a) + (a == 0))
    return (b * y / a, y * m.log(abs(a))) if a else (1, 0)


def _call(name: str, slope: Callable[..., Any], kind: Kind = "other", **own: Callable[..., Any]) -> Operation:
    """Return the function of one argument that NumPy and mpmath know by this name, unless given its own."""
    return Operation(
        own.get("apply") or getattr(np, name),
        own.get("precise") or (lambda m, x: getattr(m, name.replace("arc", "a"))(x)),
        lambda m, y, x: (slope(m, y, x),),
        kind,
    )


def _comparison(apply: Callable[..., Any], holds: Callable[..., Any]) -> Operation:
    return Operation(
        lambda a, b: apply(a, b) * 1.0,
        lambda m, a, b: m.mpf(bool(holds(a.real, b.real))),
        lambda m, y, a, b: (0, 0),
    )


def _choice(apply: Callable[..., Any], choose: Callable[..., Any]) -> Operation:
    return Operation(
        apply,
        lambda m, a, b: m.nan if m.isnan(a + b) else choose(a, b, key=lambda x: (x.real, x.imag)),
        lambda m, y, a, b: ((y == a) * 1.0, (y != a) * 1.0),
    )


_INVERSES = {
    "sin": _call("arcsin", lambda m, y, x: 1 / m.cos(y), "logarithm"),
    "cos": _call("arccos", lambda m, y, x: -1 / m.sin(y), "logarithm"),
    "tan": _call("arctan", lambda m, y, x: 1 / (1 + x * x), "logarithm"),
    "sinh": _call("arcsinh", lambda m, y, x: 1 / m.cosh(y), "logarithm"),
    "cosh": _call("arccosh", lambda m, y, x: 1 / m.sinh(y), "logarithm"),
    "tanh": _call("arctanh", lambda m, y, x: 1 / (1 - x * x), "logarithm"),
}
CALLS: dict[str, Operation] = {
    "sqrt": _call("sqrt", lambda m, y, x: 0.5 / y, "power"),
    "cbrt": _call(
        "cbrt", lambda m, y, x: 1 / (3 * y * y), "power", precise=lambda m, x: m.sign(x) * m.cbrt(abs(x))
    ),
    "exp": _call("exp", lambda m, y, x: y, "levels off"),
    "expm1": _call("expm1", lambda m, y, x: y + 1, "levels off"),
    "log": _call("log", lambda m, y, x: 1 / x, "logarithm"),
    "log1p": _call("log1p", lambda m, y, x: 1 / (1 + x), "logarithm", apply=_log1p),
    "log2": _call("log2", lambda m, y, x: 1 / x / math.log(2), "logarithm", precise=lambda m, x: m.log(x, 2)),
    "log10": _call("log10", lambda m, y, x: 1 / x / math.log(10), "logarithm"),
    "abs": _call("abs", lambda m, y, x: m.conj(x) / (y + (y == 0)), "product", precise=lambda m, x: abs(x)),
    "sign": _call("sign", lambda m, y, x: 0),
    "sin": _call("sin", lambda m, y, x: m.cos(x), "zeros"),
    "cos": _call("cos", lambda m, y, x: -m.sin(x), "zeros"),
    "tan": _call("tan", lambda m, y, x: 1 + y * y, "zeros"),
    "sinh": _call("sinh", lambda m, y, x: m.cosh(x)),
    "cosh": _call("cosh", lambda m, y, x: m.sinh(x)),
    "tanh": _call("tanh", lambda m, y, x: 1 - y * y, "levels off"),
    **{prefix + name: inverse for name, inverse in _INVERSES.items() for prefix in ("a", "arc")},
    "erf": _call("erf", lambda m, y, x: 2 / math.sqrt(math.pi) * m.exp(-x * x), "levels off", apply=_erf),
}
"""The functions of one argument."""
PAIRS: dict[str, Operation] = {
    **dict.fromkeys(("min", "minimum"), _choice(np.minimum, min)),
    **dict.fromkeys(("max", "maximum"), _choice(np.maximum, max)),
    "pow": Operation(np.power, _power, _power_slopes, "power"),
}
"""The functions of two arguments, apart from ``phi``."""
OPERATORS: dict[type, Operation] = {
    ast.Add: Operation(np.add, lambda m, a, b: a + b, lambda m, y, a, b: (1, 1), "sum"),
    ast.Sub: Operation(np.subtract, lambda m, a, b: a - b, lambda m, y, a, b: (1, -1), "sum"),
    ast.Mult: Operation(np.multiply, lambda m, a, b: a * b, lambda m, y, a, b: (b, a), "product"),
    ast.Div: Operation(np.divide, lambda m, a, b: a / b, lambda m, y, a, b: (1 / b, -y / b), "quotient"),
    ast.Pow: PAIRS["pow"],
    ast.USub: Operation(np.negative, lambda m, x: -x, lambda m, y, x: (-1,), "product"),
    ast.UAdd: Operation(np.positive, lambda m, x: x, lambda m, y, x: (1,), "product"),
    ast.Lt: _comparison(np.less, operator.lt),
    ast.LtE: _comparison(np.less_equal, operator.le),
    ast.Gt: _comparison(np.greater, operator.gt),
    ast.GtE: _comparison(np.greater_equal, operator.ge),
}
LESS_ONE: dict[str, Operation] = {
    "exp": CALLS["expm1"],
    "cos": CALLS["cos"]._replace(
        apply=lambda x: -2 * np.sin(x / 2) ** 2, precise=lambda m, x: -2 * m.sin(x / 2) ** 2
    ),
    "cosh": CALLS["cosh"]._replace(
        apply=lambda x: 2 * np.sinh(x / 2) ** 2, precise=lambda m, x: 2 * m.sinh(x / 2) ** 2
    ),
}
"""Forms of f(x) − 1 that keep their digits for a small x."""


def log_of_one_plus(sign: int) -> Operation:
    """Return log(1 + sign·x), in a form that keeps its digits for a small x.

    Adding 0 does to a signed zero what adding 1 would, and so keeps the branch of a complex logarithm.
    """
    return Operation(
        lambda x: _log1p(0.0 + x if sign > 0 else 0.0 - x),
        lambda m, x: m.log1p(sign * x),
        lambda m, y, x: (1 / (sign + x),),
        "logarithm",
    )


def phi_of_order(k: int) -> Operation:
    """Return φ_k as a function of one argument."""

    def precise(m: Any, x: Any, k: int = k) -> Any:
        return m.hyp1f1(1, k + 1, x) / m.factorial(k)

    def slopes(m: Any, y: Any, x: Any) -> Sequence[Any]:
        return (y - k * (phi(k + 1, x) if m is np else precise(m, x, k + 1)),)

    return Operation(lambda x: phi(k, x), precise, slopes)


def guarded_product(divides: Sequence[bool], guards: Sequence[int]) -> Operation:
    """Return the product that is 0 wherever one of the factors at ``guards`` is, whatever the others are.

    It ``divides`` by some of its operands, and multiplies by the rest.
    """

    def unguarded(values: Sequence[Any]) -> Any:
        result: Any = 1.0
        for divide, value in zip(divides, values, strict=True):
            result = result / value if divide else result * value
        return result

    def apply(*values: Any) -> Any:
        result = unguarded(values)
        for k in guards:
            result = np.where(values[k], result, 0.0)[()]
        return result

    def precise(m: Any, *values: Any) -> Any:
        return unguarded(values) if all(values[k] for k in guards) else m.zero

    def slopes(m: Any, y: Any, *values: Any) -> Sequence[Any]:
        def slope(k: int) -> Any:
            changed = (*values[:k], -values[k] * values[k] if divides[k] else 1.0, *values[k + 1 :])
            return apply(*changed) if m is np else precise(m, *changed)

        return [0 if k in guards else slope(k) for k in range(len(values))]

    return Operation(apply, precise, slopes, "quotient" if any(divides) else "product")
