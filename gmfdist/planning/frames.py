"""Where to put the origin of M for the ordinary f(A) b: beside the spectrum, at the end where f is hard.

Poles lie beyond the origin, so it belongs at the nearest singular point of f, or else about as far out as f
takes to bend. Everything here is on the axis of T, and nothing is changed.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from gmfdist.functions.breaks import Break, Formula
from gmfdist.spectrum.eigenvalue_bounds import Enclosure

# These only tune speed: the bound covers whatever the enclosure leaves possible, on both sides of any origin.
_POINTS = 200
_BENDS, _FAINT = 0.25, 1e-9  # a second difference that counts, beside the first; and beside f at its largest
_NEAREST, _FARTHEST = 10, 0.25  # for an origin: in errors of the enclosure, and in its widths
_NARROWEST = 1e-8  # of ‖T‖: the width that stands for that of a multiple of the identity
_ALIKE = 4  # times: distances that differ less are as good as each other
_EASY = 0.01  # of the width: an f that bends no sooner is served by polynomials, from any origin
_WILD = 20  # an f that grows so many times between the Ritz values and the enclosure would weigh on the bound


class Frame(NamedTuple):
    """M = sign · (T − origin)."""

    sign: int
    origin: float
    singular: bool = False  # whether f breaks there, so that eigenvalues within rounding of it count as it


class Wish(IntEnum):
    """How much more of the spectrum should be known before a run."""

    NONE = auto()
    IF_CHEAP = auto()  # that it really keeps to one side of the origin
    FAR_END = auto()  # where f is wild or breaks
    NEEDED = auto()  # a gap around a pole, or a near end at which f is tame
    POINT = auto()  # at which f is undefined, for the refusal


class Placement(NamedTuple):
    frame: Frame
    easy: bool
    wish: Wish
    tame_from: float | None = None  # of sign · T: a count should show that no eigenvalue lies below this
    gaps: tuple[tuple[float, float], ...] = ()  # around poles of f, and free of eigenvalues
    unproven: float | None = None  # a pole around which no gap is known
    undefined: float | None = None  # an eigenvalue at which f has no value, or a point among such eigenvalues


class _End(NamedTuple):
    origin: float
    singular: bool
    distance: float  # from the enclosure to the origin
    size: float  # of f there
    tame_from: float | None
    kink: bool = False


def width(known: Enclosure) -> float:
    return max(known.high - known.low, _NARROWEST * known.norm) or 1.0


def _largest(values: np.ndarray) -> float:
    return float(np.max(np.abs(values), initial=0, where=np.isfinite(values)))


def _bend(f: Formula, low: float, known: Enclosure) -> float:
    """How far from ``low`` f stays like a straight line."""
    farthest = _FARTHEST * max(width(known), known.norm)  # Rounding is relative to that norm in any case.
    steps = np.geomspace(min(_NEAREST * known.error, farthest) or _FAINT * farthest, farthest, _POINTS)
    first, middle, last = (f(low + times * steps) for times in (0, 1, 2))
    second = np.abs(first - 2 * middle + last)
    peak = max(_largest(last), _largest(f(np.linspace(known.least, known.greatest, _POINTS))))
    return float(
        min(steps[second > np.maximum(_BENDS * np.abs(last - first), _FAINT * peak)], default=farthest)
    )


def _tame_from(f: Formula, low: float, known: Enclosure) -> float | None:
    """Down to where f is tame, unless that is ``low``. Early Ritz values may lie where all of it underflows,
    so a size of 1, to which users scale it, counts as tame too.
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


def _end(f: Formula, found: Sequence[Break], known: Enclosure, given: float, slack: float) -> _End:
    """The lower one. ``given`` is the user's bound on it."""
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


def _harder(ends: dict[int, _End], known: Enclosure) -> int:
    lower, upper = ends[1], ends[-1]
    if not lower.distance and not upper.distance:
        return min(ends, key=lambda sign: (ends[sign].kink, known.facing(sign).least - ends[sign].origin))
    if _ALIKE * min(lower.distance, upper.distance) < max(lower.distance, upper.distance):
        return min(ends, key=lambda sign: ends[sign].distance)
    return -1 if upper.size > 2 * lower.size else 1


def _eigenvalue_in(found: Break, known: Enclosure, slack: float) -> float | None:
    """One that is seen where f has no value, or a Ritz value that proves one."""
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
    f: Formula, found: Sequence[Break], known: Enclosure, given: tuple[float, float], slack: float
) -> Placement:
    """``found`` are the breaks of f. An eigenvalue within ``slack`` of one may lie on either side of it."""
    ends = {
        1: _end(f, found, known, given[0], slack),
        -1: _end(lambda z: f(-z), [b.facing(-1) for b in found], known.facing(-1), -given[1], slack),
    }
    near, far = ends[sign := _harder(ends, known)], ends[-sign]
    frame = Frame(sign, sign * near.origin + 0.0, near.singular)
    valueless = [
        b for b in found if b.kind not in ("bounded", "kink") and not b.left == b.right == frame.origin
    ]
    points = [point for b in valueless if (point := _eigenvalue_in(b, known, slack)) is not None]
    within = [b for b in valueless if known.least < b.right - slack and b.left + slack < known.greatest]
    gaps = {b: known.gap_around(b.left, b.right) for b in within}
    unproven = next((b.left for b in within if gaps[b] is None), None)
    wishes = {
        Wish.POINT: bool(points),
        Wish.NEEDED: unproven is not None or near.tame_from is not None,
        Wish.FAR_END: not far.distance or far.tame_from is not None,
        Wish.IF_CHEAP: near.origin > known.facing(sign).low + slack,
    }
    wish = next((wish for wish, holds in wishes.items() if holds), Wish.NONE)
    easy = near.distance >= _EASY * width(known) and wish == Wish.NONE
    return Placement(
        frame,
        easy,
        wish,
        near.tame_from,
        tuple(filter(None, gaps.values())),
        unproven,
        min(points, default=None),
    )


def shared(placements: Sequence[Placement]) -> list[Frame]:
    """A frame for each function. One that is regular at its end joins another that lies nearer to it."""
    by_need = sorted(placements, key=lambda p: (p.easy, not p.frame.singular, -p.frame.sign * p.frame.origin))

    def suits(host: Frame, guest: Placement) -> bool:
        own = guest.frame
        nearer = host.sign == own.sign and host.sign * (host.origin - own.origin) >= 0
        return host == own or guest.easy or (nearer and not own.singular)

    hosts: list[Frame] = []
    for placement in by_need:
        hosts += [] if any(suits(host, placement) for host in hosts) else [placement.frame]
    return [next(host for host in hosts if suits(host, placement)) for placement in placements]
