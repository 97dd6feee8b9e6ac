"""Partial fractions whose error is bounded over the whole region of the spectrum, and so for every vector.

If |f − r| ≤ ε · max(|f|, size) wherever a value may lie, the error of y is at most ε √(‖y‖² + size²) for a b
of norm 1. The second term is less, or nothing, if |f| stays away from 0. Nothing here is collective.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import EPS
from gmfdist.poles.fitting import Fractions, candidates
from gmfdist.spectrum.region import SAMPLING, Region, null_points
from gmfdist.spectrum.values import function_at

_IN_A_CELL = 16
"""The error is measured at so many points in each cell of f's sample. That is 80 or more for each decade of
σ, in which the error of a fit with the most poles changes its sign about 10 times."""
_NEGATIVE = 700
"""It is measured at so many points below 0, if an eigenvalue may lie there."""
_BESIDE_A_POLE = np.linspace(-4, 4, 33)
"""It is also measured at these multiples of a complex pole's height from its foot."""
# These only tune speed.
# The fit takes so many points a decade from the lower end, Chebyshev points, and points of f's sample.
_A_DECADE, _EVEN, _SAMPLED = 20, 100, 250
_STRAIGHT = 1.0  # It skips the first kind where φ is straight to within this multiple of the error allowed.
_TRIALS = 6  # So many fits are measured.


class Uniform(NamedTuple):
    """Fractions for each target's φ, and their errors. Each array has a row or an entry for each target."""

    fractions: Fractions
    units: np.ndarray
    """The residues and all errors but the ``relative`` one are in multiples of these."""
    relative: np.ndarray
    absolute: np.ndarray
    gains: np.ndarray
    """For each pole, the most by which an error in the residual of its solve is magnified in y."""
    peaks: np.ndarray
    """The most by which an error in the start vector is magnified in y."""
    skew: np.ndarray
    """What a skew part of A adds."""


class _Curve(NamedTuple):
    """One target at some σ, in multiples of its unit."""

    sigma: np.ndarray
    f: np.ndarray
    size: np.ndarray
    """The size of y for an eigenvector there."""


def _eigenvalues(sigma: np.ndarray) -> np.ndarray:
    return sigma * np.abs(sigma)


def _subdivided(target: Target, region: Region, parts: int) -> np.ndarray:
    """Return the ends of the region and f's sample between them, with each cell cut into ``parts``."""
    points = target.sample.points
    points = np.concatenate(
        [[region.low], points[(region.low < points) & (points < region.high)], [region.high]]
    )
    return np.append(np.linspace(points[:-1], points[1:], parts, endpoint=False).T, region.high)


def _curve(target: Target, region: Region, sigma: np.ndarray, unit: float) -> _Curve:
    """Return the target on those of the σ that lie in the region, and on its parts at and below 0."""
    sigma, zeros = sigma[(region.low <= sigma) & (sigma <= region.high)], null_points(region, np.empty(0))
    if region.negative and target.depth > region.negative[0]:
        sigma = np.append(
            -np.geomspace(min(region.negative[1], target.depth), region.negative[0], _NEGATIVE), sigma
        )
    f = np.append(np.full(len(zeros), target.at_null), function_at(target, sigma, target.at_null)) / unit
    return _Curve(np.append(zeros, sigma), f, np.abs(f + target.offset / unit))


def _to_fit(
    targets: Sequence[Target], region: Region, units: np.ndarray, sizes: np.ndarray, tol: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return eigenvalues, and at those each target's φ and the reciprocal of the error allowed in it."""
    low, width = region.low**2, region.high**2 - region.low**2

    def rows(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sigma = np.sqrt(x)
        f = (
            np.array([np.where(x < low, target.at_null, target.f(sigma)) for target in targets])
            / units[:, None]
        )
        factors = sigma ** np.array([[target.order] for target in targets])
        offsets = np.array([[target.offset] for target in targets]) / units[:, None]
        return f / factors, factors / (tol * np.maximum(np.abs(f + offsets), sizes[:, None]))

    # Between points at which φ is all but straight its differences are mere rounding, which misleads the fit.
    offsets = width * np.geomspace(EPS, 1, round(-_A_DECADE * math.log10(EPS)))
    (first, _), (halfway, _), (last, weights) = (rows(low + share * offsets) for share in (0, 1 / 2, 1))
    bent = (np.abs(first - 2 * halfway + last) * weights > _STRAIGHT).any(axis=0)
    offsets = offsets[int(np.argmax(bent)) :] if bent.any() else offsets[-1:]
    sample = np.unique(np.concatenate([_subdivided(target, region, 3) for target in targets])) ** 2
    phi, weights = rows(sample)
    changing = (np.abs(np.gradient(phi, axis=1)) * weights > _STRAIGHT).any(axis=0)
    sample = sample[changing & (sample > low + offsets[0])]
    even = width * np.sin(np.linspace(0, np.pi / 2, _EVEN)[:-1]) ** 2
    zeros = [region.null**2 / 16, region.null**2] if region.null else []
    x = np.unique([*zeros, *(low + even), *(low + offsets), *sample[:: 1 + len(sample) // _SAMPLED]])
    x = x[np.diff(x, prepend=-1) > math.sqrt(EPS) * np.minimum(x, width)]
    return x, *rows(x)


def _measured(
    targets: Sequence[Target], region: Region, units: np.ndarray, sizes: np.ndarray, fractions: Fractions
) -> Uniform | None:
    """Return the fractions with their errors, or None if a pole lies where an eigenvalue may."""
    poles, rows = fractions.poles, []
    beside = np.sqrt(np.maximum(poles.real[:, None] + poles.imag[:, None] * _BESIDE_A_POLE, 0)).ravel()
    for i, target in enumerate(targets):
        sigma, f, size = _curve(
            target, region, np.append(_subdivided(target, region, _IN_A_CELL), beside), units[i]
        )
        x, scale = _eigenvalues(sigma), np.abs(sigma) ** target.power
        among_the_least = (x.min() <= poles.real) & (poles.real <= (region.null or 0) ** 2)
        inside = among_the_least | ((region.low**2 <= poles.real) & (poles.real <= region.high**2))
        if (inside & (poles.imag == 0)).any():
            return None
        (r,) = Fractions(poles, fractions.residues[i : i + 1])(x)
        relative = SAMPLING * np.max(
            np.abs(np.abs(sigma) ** target.order * r - f) / np.maximum(size, sizes[i])
        )
        least = size.min() if target.order == target.power else 0.0  # Otherwise b may lie outside T's range.
        absolute = relative * math.sqrt(max(sizes[i] ** 2 - least**2, 0))
        gains = (
            SAMPLING * np.abs(fractions.residues[i, :-1]) * (scale / np.abs(x - poles[:, None])).max(axis=1)
        )
        counted = sigma >= region.low
        skew = target.skew and 2 * target.skew * np.max(
            np.abs(f[counted]) / np.maximum(x[counted], target.skew)
        )
        rows.append((relative, absolute, gains, SAMPLING * np.max(scale * np.abs(r)), skew))
    return Uniform(fractions, units, *map(np.array, zip(*rows, strict=True)))


@np.errstate(all="ignore")
def uniform_fit(
    targets: Sequence[Target], region: Region, norms: Sequence[float], tol: float
) -> Uniform | None:
    """Return fractions that meet ``tol`` for any y that is as large as its target's entry of ``norms``."""
    if region.unresolved or any(target.sample.roughness.any() or target.gaps for target in targets):
        return None
    curves = [_curve(target, region, _subdivided(target, region, 1), 1.0) for target in targets]
    units = np.array([np.abs(curve.f).max() or 1.0 for curve in curves])
    sizes = np.maximum(
        norms / units, [curve.size.min() / unit for curve, unit in zip(curves, units, strict=True)]
    )
    if not (np.isfinite(units).all() and (sizes > 0).all()):
        return None
    try:
        for fractions in islice(candidates(*_to_fit(targets, region, units, sizes, tol)), _TRIALS):
            found = _measured(targets, region, units, sizes, fractions)
            if found and (np.hypot(found.relative * sizes, found.absolute) <= tol * sizes).all():
                return found
    except (np.linalg.LinAlgError, ValueError):  # LAPACK has met an overflow, or an exactly singular matrix.
        pass
    return None
