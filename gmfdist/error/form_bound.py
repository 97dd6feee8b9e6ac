"""The bound for a quadratic form bᴴy, which converges in about half the steps of y."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from gmfdist.error.bound import Bound, error_bound
from gmfdist.error.quadrature import Rule, rule
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Start, Target
from gmfdist.spectrum.region import Region

_CANCELS = 1e-3
"""The fraction of σmax below which rounding in h(σ²) − h(0) would swamp its quotient by σ²."""


def _rule(projection: Projection, target: Target, region: Region) -> tuple[Rule, float]:
    """Return the Gauss rule for the target, and a bound on what the rule leaves out.

    For a start vector Aᴴ b, φ = f/σ² goes on as a straight line near 0, where it is not known accurately.
    """
    if not target.order:
        return rule(projection, target, region), 0.0
    edge = max(region.low, _CANCELS * region.high * bool(target.offset))
    ends = np.array([edge, min(2 * edge, region.high)])
    (first, second), left_out = target.f(ends) / ends**2, []
    slope = (second - first) / (ends[1] ** 2 - edge**2) if target.offset and edge < ends[1] else 0.0

    def phi(s: np.ndarray, f: np.ndarray) -> np.ndarray:
        line = first + slope * (s**2 - edge**2)
        left_out.append(float(np.abs(f - line * s**2)[s < edge].max(initial=0)))
        return np.where(s < edge, line, f / s**2)

    return rule(projection, target, region, phi), left_out[0]


def enclosure(found: Rule) -> tuple[complex, float]:
    """Return the middle and the radius of the rule's enclosure of ∫ φ."""
    parts = np.column_stack([found.phi.real, found.phi.imag][: 1 + np.iscomplexobj(found.phi)])
    low, high = found.enclose(parts)
    if not np.isfinite(high - low).all():
        return found.weights @ found.at_nodes, math.inf
    return low / 2 @ (1, 1j)[: len(low)] + high / 2 @ (1, 1j)[: len(low)], math.hypot(*(high - low) / 2)


@np.errstate(all="ignore")
def form_bound(projection: Projection, target: Target, region: Region, start: Start, tol: float) -> Bound:
    """Return bᴴy and a bound on its error, for a b of norm 1.

    The floor is that of the vector y, since the error of bᴴy cannot exceed the error of y.
    """
    bound = error_bound(projection, target, region, start, tol)
    value, main = bound.unit * start.length * np.vdot(projection.beta, bound.weights), bound.main
    if not np.iscomplexobj(target.sample.values):
        value = value.real
    found, left_out = _rule(projection, target, region)
    middle, radius = enclosure(found)
    if (sharper := start.length**2 * radius + left_out) < main:
        value, main = start.length**2 * middle, sharper
    value += target.offset
    return replace(bound, main=float(main), norm=float(abs(value)), form=value, rule=found)
