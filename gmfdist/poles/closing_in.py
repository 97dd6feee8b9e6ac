"""Poles that close in on the singularities of f, as far as the spectrum comes near them.

A step with the pole ξ cuts the residual of (M − z)⁻¹ b by about exp(−g(z, ξ)), where g is the Green's
function of the plane without the spectrum's interval. That tells how many steps any poles will take. No bound
rests on it.
"""

from __future__ import annotations

import cmath
import math
from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np

from gmfdist.krylov.recurrence import Recurrence
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.records import Record
from gmfdist.poles.sequences import Polynomial
from gmfdist.poles.singularities import Singularities
from gmfdist.solvers.shifts import SMALLEST_GRAM_SHIFT
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.ritz import RitzMeasure

# These only tune speed, and were set on the sweep and on lattices.
_DEFLATED = 5.0  # A ray needs no poles below the width of so many eigenvalues, which Ritz values find.
_ON_A_RAY, _AT_A_POLE = 1.5, 25.0  # The most that one step gains at a point of a ray, and at a pole of f.
_BESIDE = 0.4  # The progress at a point of a ray is measured this share of the way to the spectrum.
_CANDIDATES, _MOST_POLES = 60, 64  # Poles are chosen from about so many points, up to this number.
_RAISED = 4  # Several poles of f may be served by one that lies this many times as far from the real axis.
_CHOSEN_AGAIN = 4  # So many of the latest poles are moved when one is added.
_ALIKE = 5  # Poles whose distances from the spectrum are within this ratio are set up together.
# A check is due when this share of the need has been met. From a need this small, the steps go on to the end,
# and so far beyond it.
_AHEAD, _NEARLY, _BEYOND_THE_GOAL = 0.7, 6.0, 1.0
# A point is added where the bound is worst, if all known points are served and the bound is still too large.
_UNEXPLAINED = 2.0  # The logarithm of the factor by which it must be too large.
_OWN_STEPS = 4  # Each pole of a rational f first gets so many steps.
_FINER = 8  # The point's height is the span of the four nearest Ritz values, divided by this.


def steps_of(pole: complex) -> int:
    """Return the basis vectors that a pole adds: two if it brings its conjugate."""
    return 2 if pole.imag else 1


class Demand:
    """What poles have yet to achieve: the singularities that matter, and what each still needs."""

    def __init__(self, found: Singularities, measure: RitzMeasure, spectrum: Spectrum, least: float) -> None:
        """Raise the rays to where the ``measure`` puts eigenvalues. ``least`` is a guess of the least σ."""
        self._bottom, self._top = max(spectrum.bottom, 0), spectrum.high**2
        z, finest = found.points, 2 * SMALLEST_GRAM_SHIFT * self._top
        self._finest, self._least = finest, max(least**2, finest)
        reach = np.maximum(measure.width_holding(_DEFLATED, z.real), finest)
        on_rays = np.where(z.imag, z.real + 1j * np.maximum(z.imag, reach), np.maximum(z, self._top + reach))
        on_rays = np.where(z.real < 0, np.minimum(z.real, -self._least), on_rays)
        z = np.where(found.isolated, np.where(np.abs(z) < finest, -max(least**2 / 25, finest), z), on_rays)
        kept = self._distinct(z, found.needs, found.isolated)
        self.points, self.needs, self._isolated = z[kept], found.needs[kept], found.isolated[kept]

    def _distinct(self, z: np.ndarray, needs: np.ndarray, isolated: np.ndarray) -> np.ndarray:
        """Return the neediest point of each cluster, from the nearest to the spectrum on."""
        w = self._mapped(z)
        widths = np.where(isolated, SMALLEST_GRAM_SHIFT, 2.0 ** np.floor(np.log2(w.real)))
        cells = np.column_stack([isolated, np.floor(np.log2(w.real)), np.floor(w.imag / widths)])
        order = np.flatnonzero(needs > 0)[np.argsort(-needs[needs > 0], kind="stable")]
        kept = order[np.unique(cells[order], axis=0, return_index=True)[1]]
        return kept[np.argsort(self.nearness(z[kept]), kind="stable")]

    def _mapped(self, z: np.ndarray) -> np.ndarray:
        """Map the plane without the spectrum's interval to the right half-plane, and ∞ to 1."""
        inside = (z.imag == 0) & (z.real >= self._bottom) & (z.real <= self._top)
        with np.errstate(all="ignore"):
            z = z + 1j * SMALLEST_GRAM_SHIFT * self._top * inside
            return np.where(np.isinf(z), 1, np.sqrt((z - self._bottom) / (z - self._top)))

    @staticmethod
    def _green(w: np.ndarray, v: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.log1p(4 * w.real * v.real / np.maximum(np.abs(w - v) ** 2, TINY)) / 2

    def nearness(self, z: np.ndarray) -> np.ndarray:
        """Return what a polynomial step gains at each point, which is little near the spectrum."""
        return self._green(self._mapped(z), np.ones(1))

    def gains(self, poles: Sequence[complex] | np.ndarray) -> np.ndarray:
        """Return by how much a step with each pole (a column) cuts the need of each point."""
        xi = np.asarray(poles, complex)
        w, v = self._mapped(self.points)[:, None], self._mapped(xi)
        gains = self._green(w, v) + (xi.imag != 0) * self._green(w, v.conj())
        return np.minimum(gains, np.where(self._isolated, _AT_A_POLE, _ON_A_RAY)[:, None])

    @property
    def inside(self) -> bool:
        """Whether any point lies above or within the spectrum, where negative poles do not serve."""
        return bool(((self.points.real > self._bottom) & (self.points.real < self._top)).any())

    def steps(self, poles: Sequence[complex]) -> float:
        """Return the steps that a cycle through these poles would take."""
        rounds = np.max(self.needs / np.maximum(self.gains(poles).sum(axis=1), math.sqrt(TINY)), initial=1)
        return float(rounds) * sum(map(steps_of, poles))

    def after(self, measure: RitzMeasure, left: float, worst_at: float) -> None:
        """Take off what a run has achieved. In any case, its bound has yet to fall by exp(``left``).

        If the singularities no longer explain that, a point is added where the bound is worst.
        """
        # A pole makes the residual vanish at its own point, which says nothing of the rest of the ray.
        beside = _BESIDE * (self.points - np.clip(self.points.real, 0, self._top)) * ~self._isolated
        self.needs = self.needs + np.log(np.clip(measure.residuals(self.points - beside), TINY, 1))
        tried = len(measure.theta) > _OWN_STEPS * self._isolated.sum()
        unexplained = tried and left > _UNEXPLAINED and self.needs.max(initial=0) <= 0
        if len(self.needs):
            self.needs += max(min(left, _NEARLY) - self.needs.max(), 0)
        if unexplained:
            self.points = np.append(self.points, self._beside(measure, worst_at))
            self.needs, self._isolated = np.append(self.needs, left), np.append(self._isolated, False)

    def _beside(self, measure: RitzMeasure, x: float) -> complex:
        """Return a point for a pole near x. The denser the Ritz values are there, the nearer it lies.

        If x is below all Ritz values, the point is on the negative axis.
        """
        theta = measure.theta[measure.theta > self._finest]
        if not len(theta) or x < theta[0]:
            return -self._least
        above = np.searchsorted(theta, x)
        spacing = np.ptp(np.append(theta, self._top)[max(above - 2, 0) : above + 2]) / _FINER
        return complex(x, max(spacing, self._finest))

    def choices(self, ready: Sequence[complex]) -> Iterator[list[complex]]:
        """Yield ever longer lists of poles to add to the ``ready`` ones, each with its nearest pole last.

        A list gains the pole that helps most. Its latest poles are then chosen again, given the others.
        """
        poles = self.points[self._isolated]
        above = (poles + 1j * (_RAISED - 1) * poles.imag)[poles.imag > 0]
        candidates = np.concatenate([each[:: 1 + len(each) // _CANDIDATES] for each in (self.points, above)])
        gains, total = self.gains(candidates), self.gains(ready).sum(axis=1)
        needs, chosen = np.maximum(self.needs, 0)[:, None], list[int]()
        yield []
        while len(chosen) < min(len(candidates), _MOST_POLES):
            chosen.append(-1)
            for i in [-1, *2 * list(range(len(chosen)))[-_CHOSEN_AGAIN:]]:
                total = total - gains[:, chosen[i]] * (chosen[i] >= 0)
                rounds = needs / np.maximum(total[:, None] + gains, EPS)
                worst = np.square(np.square(rounds)).sum(axis=0)
                worst[[each for each in chosen if each not in (-1, chosen[i])]] = np.inf
                chosen[i] = int(np.argmin(worst))
                total = total + gains[:, chosen[i]]
            order = np.argsort(-self.nearness(candidates[chosen]), kind="stable")
            yield [pole if pole.imag else pole.real for pole in candidates[chosen][order].tolist()]

    def order(self, poles: Sequence[complex], most: int) -> list[complex]:
        """Return the poles for the steps until the next check. Each step takes the one that gains most."""
        gains = self.gains(poles)
        steps, needs, order = np.array(list(map(steps_of, poles))), self.needs, list[complex]()
        worst = float(needs.max(initial=0))
        aim = -_BEYOND_THE_GOAL if worst <= _NEARLY else (1 - _AHEAD) * worst
        while len(needs) and needs.max() > aim and len(order) < most:
            best = int(np.argmax(np.exp(needs - needs.max()) @ np.minimum(gains, _ON_A_RAY) / steps))
            needs = needs - gains[:, best]
            order.append(poles[best])
        # Every pole takes a step, in case the model is wrong about where the error lies.
        return order + [pole for pole in poles if pole not in order]

    def first_to_try(self, poles: list[complex], workers: int) -> list[complex]:
        """Return those of the poles to set up before the Ritz values decide on the nearer ones."""
        if self._isolated.all() or not poles:
            return poles
        nearness = self.nearness(np.array(poles, complex))
        return poles[: max(workers, int(np.sum(_ALIKE * nearness >= nearness[0])))]


class ClosingIn(Polynomial):
    """A sequence that is planned a stretch at a time. If it is asked for more, it repeats that stretch."""

    _SAVED = "held", "used", "left"

    def __init__(self, held: int) -> None:
        self.held, self._queue = held, deque[complex]()
        self.used: list[complex] = []
        """The finite poles so far."""
        self.left = 0
        """The steps that are left of the stretch."""

    def saved(self) -> Record:
        return super().saved() | {"stretch": list(self._queue)}

    def restore(self, saved: Record) -> None:
        super().restore(saved)
        self._queue = deque(saved["stretch"])

    def follow(self, poles: Sequence[complex]) -> None:
        """Begin a stretch with these poles."""
        self._queue, self.left = deque(poles), sum(map(steps_of, poles))

    def next(self, recurrence: Recurrence, spectrum: Spectrum) -> complex:
        pole = self._queue[0]
        self._queue.rotate(-1)
        self.used += [pole] * (cmath.isfinite(pole) and pole not in self.used)
        self.left -= steps_of(pole)
        return pole

    def coming(self, recurrence: Recurrence, count: int) -> list[complex]:
        return list(self._queue)[: min(count, len(self._queue) - 1)]

    def gap(self, step: int) -> int:
        return max(self.left, 1)
