"""The functions that have names."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.functions.expression import compile_expression, constant
from gmfdist.functions.function import Function
from gmfdist.functions.operations import CALLS


def _tikhonov(z: np.ndarray, lam: float) -> np.ndarray:
    if np.iscomplexobj(z):
        return z / (z + 1j * lam) / (z - 1j * lam)
    radius = np.hypot(z, lam)  # z² + λ² could overflow
    return z / radius / radius


def _fermi(z: np.ndarray, beta: float, mu: float) -> np.ndarray:
    x = beta * (z - mu)
    above = x.real > 0
    small = np.exp(np.where(above, -x, x))
    return np.where(above, small, 1) / (1 + small)


# Each name maps to its formula f(z, *parameters).
NAMED: dict[str, Callable[..., Any]] = {
    "polar": lambda z: np.ones_like(z),
    "pinv": lambda z: 1 / z,
    "identity": lambda z: z,
    "tikhonov": _tikhonov,
    "resolvent": lambda z, alpha: alpha * z / ((1 - alpha * z) * (1 + alpha * z)),
    "power": lambda z, p: z**p,
    "soft": lambda z, t: np.maximum(z - t, 0),
    "hard": lambda z, t: np.where(z > t, z, 0),
    "fermi": _fermi,
}
_POLES: dict[str, Callable[[float], complex]] = {
    "tikhonov": lambda lam: 1j * lam,
    "resolvent": lambda a: 1 / a,
}


def _parameter(text: str, name: str, written: str) -> float:
    """Return the value that was ``written`` for the parameter ``name`` of the function ``text``."""
    try:
        return constant(written)
    except InputError as error:
        cause = str(error).removeprefix(f"function {written[:80]!r}: ")
        raise InputError(f"function {text!r}: for {name}, {cause}") from None


def _named(text: str, name: str, written: str | None) -> Function:
    """Return the function ``name``, with the parameters that were ``written`` in its brackets."""
    formula = NAMED[name]
    wanted = list(inspect.signature(formula).parameters)[1:]
    given = re.split(r",(?![^()]*\))", written) if written and written.strip() else []
    if len(given) != len(wanted) or not all(part.strip() for part in given):
        numbers = f"{'numbers' if wanted[1:] else 'a number'} for {' and '.join(wanted)}"
        form = f"{name}({', '.join(wanted)}), with {numbers}" if wanted else name
        raise InputError(f"function {text!r}: write {form}")
    values = [_parameter(text, *pair) for pair in zip(wanted, given, strict=True)]
    if name == "tikhonov" and values[0] < 0:
        raise InputError(f"function {text!r}: {wanted[0]} is out of range")
    poles = (_POLES[name](values[0]),) if name in _POLES and values[0] else (0j,) * (name == "pinv")
    damping = values[0] if name == "tikhonov" else 0.0
    return Function(text, lambda z: formula(z, *values), poles, damping, noise=np.zeros_like)


def parse_function(text: str) -> Function:
    """Return the function that ``text`` gives: a name (``sqrt``, ``tikhonov(0.1)``) or an expression in z."""
    match = re.fullmatch(r"\s*(\w+)\s*(?:\(([^()]*(?:\([^()]*\)[^()]*)*)\))?\s*", text[:2000])
    if match and match[1] in NAMED:
        return _named(text, match[1], match[2])
    bare = text.strip() in CALLS
    expression = compile_expression(f"{text}(z)" if bare else text, NAMED)
    return Function(text, expression, noise=expression.noise)


def as_function(f: Any) -> Function:
    """Convert a name, an expression in z or a callable to a ``Function``."""
    if isinstance(f, Function):
        return f
    if isinstance(f, str):
        return parse_function(f)
    if callable(f):
        return Function(getattr(f, "__name__", type(f).__name__), f, from_python=True)
    raise InputError(f"f must be a name, an expression in z or a callable, not {type(f).__name__}")
