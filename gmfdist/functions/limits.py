"""The value at 0 of a formula that gives NaN there, as sin(z)/z and z·log(z) do."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gmfdist.functions.breaks import WOBBLE, Formula
from gmfdist.functions.evaluation import Expression
from gmfdist.functions.function import Function
from gmfdist.krylov.domain import no_value
from gmfdist.parallel.floating import EPS, TINY

_PER_DECADE = 50
"""The sample points in each decade: enough to resolve the last few sawteeth of a cancellation."""
_LEAST = TINY**0.25
"""f is sampled no nearer to 0 than this, on a unit scale, so that no z⁴ in its formula underflows."""
_SETTLED = 1e10
"""f must be constant from the nearest sample up to this many times that distance."""
_MOST_TURNS = 4
"""The most changes of direction that a trusted formula may show: as many as two jumps make."""


def _from_above(f: Formula, reach: float) -> tuple[complex, float] | None:
    """Return the limit of f at 0 from above and its rounding error, or None if the formula is not trusted.

    A callable that cancels, as (z − sin z)/z³ does, also ends as a constant, but a wrong one. Just before
    that its numerator is a few units of rounding, so its graph is a saw.
    """
    least = max(_LEAST * min(reach, 1), TINY)
    z = np.geomspace(least, reach, 2 + int(_PER_DECADE * abs(math.log10(reach) - math.log10(least))))
    values = f(z)
    # Further out, f may grow so much as to hide everything here.
    size = float(np.abs(values[z <= max(EPS * reach, least)]).max())
    away = np.abs(values - values[0])
    first = z[away > WOBBLE * size].min(initial=reach)
    steps = np.diff(away[z <= math.sqrt(first) * math.sqrt(reach)])
    turns = np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > WOBBLE * size])))
    if not math.isfinite(size) or first <= _SETTLED * least or turns > _MOST_TURNS:
        return None
    return values[0] if abs(values[0]) > EPS * size else 0.0, WOBBLE * size


def _as_written(f: Function) -> Function:
    """Return f without the limit that an expression takes at 0 by itself, so that the plan can state it."""
    return replace(f, formula=f.formula.as_written) if isinstance(f.formula, Expression) else f


@np.errstate(all="ignore")
def limit_at_zero(f: Function, reach: float) -> complex | None:
    """Return the limit of f at 0, or None if f already has a value there or has no single limit.

    ``reach`` is about the size of the spectrum.
    """
    f = _as_written(f)
    if not no_value(f(np.zeros(1))[0]):
        return None
    sides = list(filter(None, [_from_above(f, reach), _from_above(lambda z: f(-z), reach)]))
    if not sides or abs(sides[0][0] - sides[-1][0]) > max(wobble for _, wobble in sides):
        return None
    return sides[0][0]


def with_value_at_zero(f: Function, value: complex) -> Function:
    """Return f with f(0) set to ``value``."""
    formula = _as_written(f).formula
    return replace(f, formula=lambda z: np.where(z == 0, value, formula(z)))
