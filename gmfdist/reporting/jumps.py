"""Saying that an eigenvalue lies on a jump of f, and which thresholds nearby could be resolved.

Rounding moves an eigenvalue by some e. If a jump of height h lies at a distance d, that adds about
h · min(1, e/d) times b's part along the eigenvector to the error. No bound rests on this estimate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from gmfdist.error.answer import Answer
from gmfdist.functions.breaks import roundest
from gmfdist.krylov.sampling import NARROW
from gmfdist.krylov.target import Target
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.ritz import RitzMeasure

_ACROSS, _ALIKE = 1e-6, 4  # f jumps in a narrow cell if it changes alike across this relative distance.
_LOCATED = 100  # The sample locates a jump to within so many rounding errors.
_EXPLAINS = 1e3  # The jumps are to blame if the bound's floor is at most this many times their estimate.
_NEAR = 1e-5  # A value is named if it lies within this share of the spectrum's width from a jump.
_MARGIN = 10  # A threshold is named if it would leave this many times less error than is allowed.


def _jumps(target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Return each σ² at which f jumps, and the height of that jump as it enters y."""
    points, values = target.sample.points, target.sample.values
    narrow = target.sample.narrow_cells
    narrow = narrow[~target.in_a_gap((points[narrow] + points[narrow + 1]) / 2)]
    sigma, rises = points[narrow], np.abs(values[narrow + 1] - values[narrow])
    below, above = target.f(sigma * (1 - _ACROSS)), target.f(sigma * (1 + _ACROSS))
    heights, bounded = np.abs(above - below), np.abs(values[narrow]) < _ALIKE * (abs(below) + abs(above))
    jumps = np.flatnonzero(bounded & (heights < _ALIKE * rises) & (rises < _ALIKE * heights))
    jumps = jumps[np.diff(sigma[jumps], prepend=0) > NARROW * sigma[jumps]]  # sign(z) jumps twice at 0.
    return sigma[jumps] ** 2, (heights * sigma ** float(target.power - target.order))[jumps]


class _Eigenvalues(NamedTuple):
    """The Ritz values with which a run ended, and how far rounding may have moved them."""

    ritz: RitzMeasure
    moved: float

    def error(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return the error that a jump of height 1 would leave, anywhere in each interval of σ²."""
        distances = np.maximum(left[:, None] - self.ritz.theta, self.ritz.theta - right[:, None])
        return np.linalg.norm(self.ritz.beta * self.moved / np.maximum(distances, self.moved), axis=1)

    def distance(self, x: float) -> float:
        """Return a distance from x within which an eigenvalue lies."""
        return float(np.min(np.abs(self.ritz.theta - x) + np.abs(self.ritz.coupling))) + self.moved

    def first_clear(self, x: float, side: int, allowed: float) -> np.ndarray:
        """Return the ends of the nearest interval on one side of x in which the ``error`` is allowed.

        The Ritz value beside it must have converged. If there is no such interval, the result is empty.
        """
        steps = side * self.moved * 2.0 ** np.arange(math.log2(x / self.moved) - 2)
        ends = np.sort([x + steps, x + 2 * steps], axis=0)
        nearest = np.abs(x + 2 * steps[:, None] - self.ritz.theta).argmin(axis=1)
        seen = np.abs(self.ritz.coupling[nearest]) < np.abs(steps)
        return ends.T[seen & (self.error(*ends) <= allowed)][:1].ravel()


def _described(target: Target, values: _Eigenvalues, x: float, allowed: float) -> str:
    def on_users_axis(*squares: float) -> list[float]:
        return sorted(target.argument(np.sqrt(squares)).tolist())

    blur, distance = _LOCATED * values.moved, values.distance(x)
    jump = f"the jump of f at z = {roundest(*on_users_axis(x - blur, x + blur)):.15g}"
    within = np.ptp(on_users_axis(x, x + 2 * distance))
    where = f"on {jump}, to within rounding" if distance < blur else f"within {within:.0e} of {jump}"
    clear = (values.first_clear(x, side, allowed) for side in (-1, 1))
    thresholds = sorted(roundest(*on_users_axis(*ends)) for ends in clear if len(ends))
    named = " or ".join(f"{each:.15g}" for each in thresholds)
    advice = f"; the nearest threshold that can be resolved is {named}"
    return f"{target.axis.one} lies {where}" + advice * bool(named)


@np.errstate(all="ignore")
def on_a_jump(answer: Answer, spectrum: Spectrum, goal: float) -> str:
    """Return a message if values too near the jumps of f keep the error above ``goal``. Not collective."""
    if answer.stagnation is None:
        return ""
    target, ritz, floor = answer.stagnation
    x, heights = _jumps(target)
    values = _Eigenvalues(ritz, spectrum.rounding * spectrum.high**2)
    errors = heights * values.error(x, x) * (x > _LOCATED * values.moved)
    if not floor < _EXPLAINS * (estimate := errors.max(initial=0)):
        return ""
    allowed = goal / (_MARGIN * max(floor / estimate, 1))
    return "; ".join(
        _described(answer.target, values, point, allowed / height)
        for point, height, error in zip(x, heights, errors, strict=True)
        if error > allowed and values.distance(point) < _NEAR * spectrum.high**2
    )
