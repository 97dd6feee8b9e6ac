"""Choosing the shift and the sign for the ordinary f(A) b, so that M = sign · (T − origin) is semidefinite.

Poles lie beyond the origin. So the origin belongs beside the spectrum, at the end where f is hard: at the
nearest singularity of f, or else about as far out as f takes to bend. Everything here is in the units of T,
and nothing is changed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmfdist.functions.breaks import Break, Formula
from gmfdist.methods.eigenvalue_bounds import BoundsRequest, Urgency
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds

# These only tune speed: the bound covers whatever the eigenvalue bounds leave possible, on both sides of any
# origin.
_POINTS = 200  # f is examined at so many points.
_BENDS = 0.25  # f bends where its second difference is this share of the first,
_FAINT = 1e-9  # and at least this share of its largest value.
_NEAREST = 10  # The origin lies at least so many errors of the bounds from the spectrum,
_FARTHEST = 0.25  # and at most this share of the spectrum's width.
_NARROWEST = 1e-8  # This share of ‖T‖ stands for the width of a multiple of the identity.
_ALIKE = 4  # Two distances within this ratio are as good as each other.
_EASY = 0.01  # If f stays straight for this share of the width, polynomials serve it from any origin.
# An f that grows so many times between the Ritz values and the bounds would weigh on the error bound.
_WILD = 20


class Shift(NamedTuple):
    """The sign and the origin that define M = sign · (T − origin)."""

    sign: int
    origin: float
    singular: bool = False  # whether f breaks there, so that eigenvalues within rounding of it count as it


class Placement(NamedTuple):
    """The shift that suits one function, and what more should be known of the spectrum for it."""

    shift: Shift
    easy: bool  # whether any other shift would do as well
    urgency: Urgency
    tame_from: float | None = None  # An inertia count should show no eigenvalue of sign · T below this.
    gaps: tuple[tuple[float, float], ...] = ()  # intervals without eigenvalues, where f has no value
    unproven: float | None = None  # the start of such an interval, if no gap is known around it
    undefined: float | None = None  # an eigenvalue at which f has no value, or a point among such eigenvalues


class _End(NamedTuple):
    """What f is like at one end of the spectrum."""

    origin: float
    singular: bool
    distance: float  # the distance from the eigenvalue bounds to the origin
    size: float  # the size of f at this end
    tame_from: float | None
    kink: bool = False


def width(known: EigenvalueBounds) -> float:
    """Return the width of the spectrum, which is never taken to be 0."""
    return max(known.high - known.low, _NARROWEST * known.norm) or 1.0


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values), initial=0, where=np.isfinite(values)))


def _bend(f: Formula, low: float, known: EigenvalueBounds) -> float:
    """Return how far from ``low`` f stays like a straight line."""
    farthest = _FARTHEST * max(width(known), known.norm)  # Rounding is relative to that norm in any case.
    steps = np.geomspace(min(_NEAREST * known.error, farthest) or _FAINT * farthest, farthest, _POINTS)
    first, middle, last = (f(low + times * steps) for times in (0, 1, 2))
    second = np.abs(first - 2 * middle + last)
    peak = max(_largest(last), _largest(f(np.linspace(known.least, known.greatest, _POINTS))))
    return float(
        min(steps[second > np.maximum(_BENDS * np.abs(last - first), _FAINT * peak)], default=farthest)
    )


def _tame_from(f: Formula, low: float, known: EigenvalueBounds) -> float | None:
    """Return the point below which f is far larger than on the spectrum, or None if that is below ``low``.

    Early Ritz values may lie where f underflows. So a size of 1, to which users scale f, never counts as
    large.
    """
    allowed = _WILD * max(_largest(f(np.linspace(known.least, known.greatest, _POINTS))), 1)
    outside, inside = low, known.least
    if not (np.abs(f(np.linspace(outside, inside, _POINTS))) > allowed).any():
        return None
    while inside - outside > known.error:
        points = np.linspace(inside, outside, _POINTS)
        first = max(int(np.argmax(np.abs(f(points)) > allowed / 2)), 1)
        inside, outside = float(points[first - 1]), float(points[first])
    return inside


def _end(f: Formula, found: Sequence[Break], known: EigenvalueBounds, given: float, slack: float) -> _End:
    """Examine the lower end of the spectrum. ``given`` is the user's bound on it."""
    low = max(known.low, given)
    point = max(
        (b.right for b in found if b.kind != "overflow" and b.right <= known.least + slack), default=-math.inf
    )
    if point >= low - slack:
        return _End(point, True, 0.0, math.inf, None, Break(point, point, "kink") in found)
    tame_from, distance = _tame_from(f, low, known), _bend(f, low, known)
    size = _largest(f(np.array([low, known.least])))
    if low - point <= _ALIKE * distance:
        return _End(point, True, low - point, size, tame_from)
    plain = distance / _ALIKE <= low <= _ALIKE * distance  # An origin of 0 adds no rounding.
    return _End(0.0 if plain else low - distance, False, distance, size, tame_from)


def _harder(ends: dict[int, _End], known: EigenvalueBounds) -> int:
    """Return the sign of the end at which f is harder: 1 for the lower end, and −1 for the upper."""
    lower, upper = ends[1], ends[-1]
    if not lower.distance and not upper.distance:
        return min(ends, key=lambda sign: (ends[sign].kink, known.facing(sign).least - ends[sign].origin))
    if _ALIKE * min(lower.distance, upper.distance) < max(lower.distance, upper.distance):
        return min(ends, key=lambda sign: ends[sign].distance)
    return -1 if upper.size > 2 * lower.size else 1


def _eigenvalue_in(found: Break, known: EigenvalueBounds, slack: float) -> float | None:
    """Return an eigenvalue at which f has no value, or a Ritz value that proves that there is one."""
    left, right = found.left + slack, found.right - slack
    if found.left == -math.inf and known.least < right:
        return min(known.least, *known.seen[:1])
    if found.right == math.inf and known.greatest > left:
        return max(known.greatest, *known.seen[-1:])
    if found.kind == "unbounded":
        possible = known.low <= found.left <= known.high
        return found.left if possible and (np.abs(known.seen - found.left) <= known.error).any() else None
    inside = known.seen[(left < known.seen) & (known.seen < right)]
    return float(inside[0]) if len(inside) >= 2 - known.complete else None  # Between two lies an eigenvalue.


@np.errstate(all="ignore")
def place(
    f: Formula, found: Sequence[Break], known: EigenvalueBounds, given: tuple[float, float], slack: float
) -> Placement:
    """Choose the shift for f, whose singularities are ``found``.

    An eigenvalue within ``slack`` of a singularity may lie on either side of it.
    """
    ends = {
        1: _end(f, found, known, given[0], slack),
        -1: _end(lambda z: f(-z), [b.facing(-1) for b in found], known.facing(-1), -given[1], slack),
    }
    near, far = ends[sign := _harder(ends, known)], ends[-sign]
    shift = Shift(sign, sign * near.origin + 0.0, near.singular)
    valueless = [
        b for b in found if b.kind not in ("bounded", "kink") and not b.left == b.right == shift.origin
    ]
    points = [point for b in valueless if (point := _eigenvalue_in(b, known, slack)) is not None]
    stretches = (b for b in valueless if b.kind != "unbounded")  # The gap at a pole is sought before the run.
    within = [b for b in stretches if known.least < b.right - slack and b.left + slack < known.greatest]
    gaps = {b: known.gap_around(b.left, b.right) for b in within}
    unproven = next((b.left for b in within if gaps[b] is None), None)
    reasons = {
        Urgency.REFUSAL: bool(points),
        Urgency.NEEDED: unproven is not None or near.tame_from is not None,
        Urgency.FAR_END: not far.distance or far.tame_from is not None,
        Urgency.IF_CHEAP: near.origin > known.facing(sign).low + slack,
    }
    urgency = next((urgency for urgency, holds in reasons.items() if holds), Urgency.NONE)
    easy = near.distance >= _EASY * width(known) and urgency == Urgency.NONE
    return Placement(
        shift,
        easy,
        urgency,
        near.tame_from,
        tuple(filter(None, gaps.values())),
        unproven,
        min(points, default=None),
    )


def request_for(placements: Sequence[Placement]) -> BoundsRequest:
    """Return what these placements want to know of the spectrum."""
    floors = [(each.shift.sign, each.tame_from) for each in placements if each.tame_from is not None]
    return BoundsRequest(max(each.urgency for each in placements), floors[0] if floors else None)


def shared(placements: Sequence[Placement]) -> list[Shift]:
    """Return a shift for each function. One that is regular at its end takes another's nearer shift."""
    by_need = sorted(placements, key=lambda p: (p.easy, not p.shift.singular, -p.shift.sign * p.shift.origin))

    def suits(host: Shift, guest: Placement) -> bool:
        own = guest.shift
        nearer = host.sign == own.sign and host.sign * (host.origin - own.origin) >= 0
        return host == own or guest.easy or (nearer and not own.singular)

    hosts: list[Shift] = []
    for placement in by_need:
        hosts += [] if any(suits(host, placement) for host in hosts) else [placement.shift]
    return [next(host for host in hosts if suits(host, placement)) for placement in placements]
