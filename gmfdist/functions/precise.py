"""The value of an expression at one point, in as much precision as its cancellation takes.

Here a number is the decimal that was written, and ``pi`` or ``sqrt(2)`` is exact. So the terms that cancel on
paper cancel here too.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from gmfdist.functions.operations import Operation
from gmfdist.functions.tree import Node
from gmfdist.parallel.floating import EPS, TINY

KEPT = 80
"""The result of each operation must have this many correct bits."""
_MOST_BITS, _HIGHEST_ORDER = 2200, 12
"""The precision may rise to the first of these, plus what a zero of the second's order at 0 takes away.

What still cancels completely is taken to be 0.
"""
_RANGE = 2**16
"""A number overflows beyond this binary exponent, and exp, tanh and erf reach their limits at this argument.

That bounds the work of an operation.
"""
_FOR_THE_LIMIT = -2200, -4400
"""A limit at 0 is judged at these powers of 2, which are far below any scale that a double can set."""

_of_thread = threading.local()


class _TooFewBits(Exception):
    pass


def context() -> Any:
    """Return this thread's own context of mpmath, whose precision does not affect the user's."""
    if not hasattr(_of_thread, "context"):
        import mpmath

        _of_thread.context = mpmath.MPContext()
    return _of_thread.context


def _leaf(m: Any, node: Node, z: Any) -> tuple[Any, float]:
    if node.number is None:
        return z, -math.inf
    real, imaginary = (m.mpf(repr(float(part))) for part in (node.number.real, node.number.imag))
    value = m.mpc(real, imaginary) if np.iscomplexobj(node.number) else real
    value = +getattr(m, node.name) if node.name else value
    return value, _exponent(m, value) - m.prec


def _exponent(m: Any, x: Any) -> float:
    return float(m.mag(x)) if x and not m.isnan(x) else -math.inf


def _off_the_cut(m: Any, x: Any, node: Node, z: Any) -> Any:
    """Move a complex x off an axis, to the side that its signed zero has in double precision.

    mpmath has no signed zeros, and would otherwise take its own side of a branch cut.
    """
    if not isinstance(x, m.mpc) or (x.real and x.imag):
        return x
    double = node(np.complex128(z) if isinstance(z, m.mpc) else np.float64(z))
    step = m.ldexp(abs(x), -2 * m.prec)
    return m.mpc(
        x.real or math.copysign(1, double.real) * step, x.imag or math.copysign(1, double.imag) * step
    )


def _applied(
    m: Any, operation: Operation, values: Sequence[Any], errors: Sequence[float]
) -> tuple[Any, float]:
    """Return an operation's result and the exponent of its error, which is infinite at a singularity."""
    inexact = max(errors) > -math.inf
    try:
        y = operation.precise(m, *values)
        if m.isinf(y):
            raise ZeroDivisionError
        complex_from_real = isinstance(y, m.mpc) and not any(isinstance(x, m.mpc) for x in values)
        if m.isnan(y) or complex_from_real or _exponent(m, y) > _RANGE:
            return m.nan, -math.inf
        slopes = operation.slopes(m, y, *values) if inexact else ()
    except ZeroDivisionError:
        return m.nan, math.inf if inexact else -math.inf
    except (ArithmeticError, ValueError, m.NoConvergence):
        return m.nan, -math.inf
    carried = [_exponent(m, slope) + error for slope, error in zip(slopes, errors, strict=False)]
    return y, max([_exponent(m, y) - m.prec, *carried]) + 2


def _evaluate(m: Any, node: Node, z: Any, last: bool) -> tuple[Any, float]:
    """Return the value at the present precision, and the binary exponent of a bound on its error.

    Raise ``_TooFewBits`` if an operation keeps too few bits, unless this is the ``last`` precision.
    """
    if node.operation is None:
        return _leaf(m, node, z)
    values, errors = zip(*[_evaluate(m, operand, z, last) for operand in node.operands], strict=True)
    if node.operation.kind in ("power", "logarithm"):
        values = _off_the_cut(m, values[0], node.operands[0], z), *values[1:]
    if node.operation.kind == "levels off" and abs((x := values[0]).real) > _RANGE + abs(x.imag):
        level = node.operation.apply(math.inf if x.real > 0 else -math.inf)
        return 0 * x + float(level) if math.isfinite(level) else m.nan, -math.inf
    y, error = _applied(m, node.operation, values, errors)
    if _exponent(m, y) >= error + KEPT:
        return y, error
    if last:
        return y * 0, -math.inf
    raise _TooFewBits


@np.errstate(all="ignore")
def value(node: Node, z: Any) -> Any:
    """Return the value at z as a number of mpmath, which is NaN if there is no finite one."""
    m = context()
    z = m.convert(z)
    depth = abs(m.mag(z)) if z else 0
    bits, most = 2 * KEPT + depth, _MOST_BITS + _HIGHEST_ORDER * depth
    while True:
        try:
            with m.workprec(min(bits, most)):
                return _evaluate(m, node, z, bits >= most)[0]
        except _TooFewBits:
            bits *= 2


@np.errstate(all="ignore")
def limit(node: Node) -> complex | None:
    """Return the limit at 0, or None if there is none. A side on which f is undefined does not count."""
    m, found = context(), []
    for side in (1, -1):
        near, nearer = (value(node, m.ldexp(side, exponent)) for exponent in _FOR_THE_LIMIT)
        if not m.isnan(near) or np.isinf(node(np.float64(side * TINY))):
            vanishes = complex(nearer) == 0 and abs(nearer) <= abs(near)
            found += [0j] if vanishes else [complex(nearer), complex(near)]
    settled = found and np.isfinite(found).all() and np.allclose(found, found[0], EPS, 0)
    return found[0] if settled else None
