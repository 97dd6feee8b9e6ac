"""The points of the complex plane at which a function is hard to approximate. Poles belong near them.

By Cauchy's formula, φ(M) is a sum of resolvents (M − z)⁻¹ over points z at which φ is singular. A rational φ
needs only its poles. A jump at μ needs the whole ray μ + iy, and a steep step the part of that ray above its
width. Everything here is on the axis of M's eigenvalues x = σ², and no bound rests on it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.poles.fitting import barycentric_poles, interpolants
from gmfdist.solvers.shifts import SMALLEST_GRAM_SHIFT

# These only tune speed, and were set on the sweep and on lattices.
# φ is examined to a tolerance in this range. Its own rounding could spoil a finer one, and a coarser one
# would let a polynomial pass for a kink.
_TOLERANCES = 1e-9, 1e-6
_MOST_POLES, _FITTED = 12, 400  # A rational φ is recognized up to this degree, from so many points.
_BETWEEN = 4  # The fit is checked at so many points a cell of the sample, to so many times the tolerance.
_BEYOND = 1e3  # A pole this many times beyond the spectrum stands for ∞.
_BULK = 1e-4  # The size of y is guessed from φ above this share of the spectrum's width.
# A cell has so many nodes. So many of its last coefficients are tested, and so many are fitted.
_NODES, _TAIL, _RECURRENT = 24, 4, 10
_PARTS, _OVERLAP = 3, 1.25  # A cell is cut into so many, and is examined over this multiple of its width.
_MOST_CELLS = 60  # A φ that is hard in more cells of one width oscillates, and poles cannot help.
_ABOVE = 0.4, 1.2  # A ray also gets points at these multiples of the spectrum's width.
_LEAST_HEIGHT = 0.25  # A cell's point lies at least this share of its radius from the real axis.

_ANGLES = np.pi * (np.arange(_NODES) + 0.5) / _NODES
_TO_COEFFICIENTS = np.cos(np.outer(_ANGLES, np.arange(_NODES))) * np.where(np.arange(_NODES), 2, 1) / _NODES


class Singularities(NamedTuple):
    """Points of the upper half-plane, or of the real axis. Each stands for its conjugate too."""

    points: np.ndarray
    needs: np.ndarray
    """The logarithm of the factor by which the residual of (M − z)⁻¹ b has to fall, at each point z."""
    isolated: np.ndarray
    """Which points are poles of a rational φ. The others are samples of a ray."""

    @classmethod
    def joined(cls, parts: Sequence[Singularities]) -> Singularities:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


def _rational_poles(x: np.ndarray, phi: np.ndarray, allowed: np.ndarray) -> np.ndarray | None:
    """Return the poles of a rational function of low degree that is within ``allowed`` of φ, if there is one.

    Only some of the points are fitted, so that the others expose a function that merely goes through those.
    """
    step = _BETWEEN * (1 + len(x) // (_BETWEEN * _FITTED))
    fits = islice(interpolants(x[::step], phi[None, ::step], 1 / allowed[None, ::step]), _MOST_POLES + 1)
    if (fit := next((fit for fit in fits if fit[2] <= 1), None)) is None:
        return None
    chosen, weights = step * np.array(fit[0]), fit[1]
    others = np.delete(np.arange(len(x)), chosen)
    cauchy = 1 / (x[others, None] - x[chosen])
    misfits = np.abs(cauchy @ (weights * phi[chosen]) / (cauchy @ weights) - phi[others]) / allowed[others]
    if not misfits.max() <= _BETWEEN:
        return None
    poles = barycentric_poles(x[chosen], weights)
    return poles[np.abs(poles) < _BEYOND]


def _nearest_singularity(coefficients: np.ndarray) -> np.ndarray:
    """Return for each row of Chebyshev coefficients the singularity that the last ones suggest.

    For a singularity at (u + 1/u)/2 and its conjugate, they follow a recurrence with the roots u and ū.
    """
    last = coefficients[:, -_RECURRENT:]
    last = last / np.maximum(np.abs(last).max(axis=1, keepdims=True), TINY)
    triples = np.lib.stride_tricks.sliding_window_view(last, 3, axis=1)
    sums = np.einsum("cki,ckj->cij", triples.conj(), triples).real
    q, p = np.linalg.solve(sums[:, :2, :2] + math.sqrt(EPS) * np.eye(2), sums[:, :2, 2:])[:, :, 0].T
    u = p / 2 + np.where(p < 0, -1, 1) * np.sqrt(p**2 / 4 + q + 0j)
    return np.nan_to_num((u + 1 / u) / 2)


class _Examined:
    """The φ of one target, with x in units of the bound on the spectrum, and φ in units of the size of y."""

    def __init__(self, target: Target, tol: float) -> None:
        self._target, self.high = target, target.span[1]
        self._tol = float(np.clip(tol, *_TOLERANCES))
        self.low = (target.span[0] / self.high) ** 2
        self._origin = abs(target.axis.origin / target.axis.scale) / self.high**2
        sample = target.sample
        x = (sample.points / self.high) ** 2
        usable = np.isfinite(sample.values) & (x > SMALLEST_GRAM_SHIFT) & (np.diff(x, prepend=0) > 0)
        self.x, f = x[usable], sample.values[usable]
        sizes = np.abs(f) * self.x ** ((target.power - target.order) / 2)
        peak = float(sizes.max(initial=TINY))
        mean_square = (sizes / peak) ** 2 @ (np.diff(self.x, prepend=0) * (self.x >= _BULK))
        self._size = peak * math.sqrt(mean_square or 1)
        self.phi = f / self._size / self.x ** (target.order / 2)

    def _phi(self, x: np.ndarray) -> np.ndarray:
        """Return φ, with 0 where it has no finite value."""
        f = self._target.f(self.high * np.sqrt(x.ravel())).reshape(x.shape)
        return np.nan_to_num(f / self._size / x ** (self._target.order / 2), posinf=0, neginf=0)

    def _weight(self, x: np.ndarray) -> np.ndarray:
        """Return the factor by which an error in φ(x) enters y."""
        return x ** (self._target.power / 2)

    def _in_a_gap(self, x: np.ndarray) -> np.ndarray:
        return self._target.in_a_gap(self.high * np.sqrt(x))

    def own_poles(self) -> np.ndarray | None:
        """Return the poles of φ, or None unless it is rational.

        A real pole among the eigenvalues needs a gap. One without is usually an artefact of the fit.
        """
        x = np.unique(np.linspace(self.x[:-1], self.x[1:], _BETWEEN, endpoint=False))
        x = x[~self._in_a_gap(x)]
        phi = self._phi(x)
        if (poles := _rational_poles(x, phi, self._tol * (np.abs(phi) + 1 / self._weight(x)))) is None:
            return None
        poles = poles.real + 1j * np.abs(poles.imag) * (np.abs(poles.imag) > SMALLEST_GRAM_SHIFT)
        usable = (poles.imag > 0) | (poles.real <= self.x[0]) | (poles.real >= 1) | self._in_a_gap(poles.real)
        return poles[usable] if usable.any() or not len(poles) else None

    def _missed(self, centres: np.ndarray, radii: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Return each cell's greatest misfit at a point of the sample, and that point.

        The sample has sought narrow features, which may lie between a cell's nodes.
        """
        firsts, lasts = np.searchsorted(self.x, [centres - radii, centres + radii])
        found = np.zeros((2, len(centres)))
        for i in np.flatnonzero(firsts < lasts):
            x, phi = self.x[firsts[i] : lasts[i]], self.phi[firsts[i] : lasts[i]]
            angles = np.arccos(np.clip((x - centres[i]) / radii[i], -1, 1))
            misfits = np.abs(np.cos(np.outer(angles, np.arange(_NODES))) @ coefficients[i] - phi)
            found[:, i] = misfits.max(), x[misfits.argmax()]
        return found

    def cells(self, middles: np.ndarray, half: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return in which cells no polynomial of low degree will do, and a point and its need for each."""
        left, right = np.clip([middles - _OVERLAP * half, middles + _OVERLAP * half], self.low, 1)
        centres, radii = (left + right) / 2, (right - left) / 2
        x = centres[:, None] + radii[:, None] * np.cos(_ANGLES)
        coefficients = self._phi(x) @ _TO_COEFFICIENTS
        sizes, weights = np.abs(coefficients), self._weight(centres)
        blur = EPS * (right + self._origin) / radii * (sizes @ np.arange(_NODES) ** 2)
        allowed = self._tol * (1 / weights + sizes[:, 0]) + blur
        hard, heights = sizes[:, -_TAIL:].max(axis=1) > allowed, sizes[:, _TAIL:].max(axis=1)
        z = _nearest_singularity(coefficients)
        z = centres + radii * (np.clip(z.real, -2, 2) + 1j * np.clip(np.abs(z.imag), _LEAST_HEIGHT, 2))
        easy = np.flatnonzero(~hard)
        misfits, at = self._missed(centres[easy], radii[easy], coefficients[easy])
        hard[easy], heights[easy] = misfits > _NODES * allowed[easy], misfits
        z[easy] = at + 1j * _LEAST_HEIGHT * radii[easy]
        hard &= ~(self._in_a_gap(left) & self._in_a_gap(right))
        return hard, z[hard], np.log((heights * weights)[hard])

    def rays(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Return a point for each hard cell of each width, and the logarithm of φ's feature in that cell."""
        half, middles, found = (1 - self.low) / 2, np.array([(1 + self.low) / 2]), list[list[np.ndarray]]()
        while len(middles) and half > SMALLEST_GRAM_SHIFT:
            hard, *level = self.cells(middles, half)
            if hard.sum() > _MOST_CELLS:
                return None
            if not found:  # The rays go on above the widest cell.
                found += [[level[0].real + 1j * height, level[1]] for height in _ABOVE]
            found.append(level)
            half /= _PARTS
            middles = (middles[hard, None] + half * np.arange(1 - _PARTS, _PARTS, 2)).ravel()
        z, heights = map(np.concatenate, zip(*found, strict=True)) if found else (np.empty(0), np.empty(0))
        # A feature that is no farther from an end than from the real axis may as well lie beyond that end.
        below, above = z.real - self.low < z.imag / 2, 1 - z.real < z.imag / 2
        z = np.where(below, -np.abs(z - self.low), np.where(above, 1 + np.abs(1 - z), z))
        return z + 0j, heights


@np.errstate(all="ignore")
def singularities(target: Target, tol: float) -> Singularities | None:
    """Return the singularities of the target's φ, or None if there are too many for poles to serve."""
    examined = _Examined(target, tol)
    if (poles := examined.own_poles()) is not None:
        points, heights = poles, np.zeros(len(poles))
    elif rays := examined.rays():
        points, heights = rays
    else:
        return None
    needs = np.minimum(heights, -math.log(tol)) - math.log(tol)
    return Singularities(points * examined.high**2, needs, np.full(len(points), poles is not None))
