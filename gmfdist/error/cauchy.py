"""Upper bounds on sums and maxima of divided differences, which do not form the differences one by one.

Each comes with its excess: the most by which it may lie above the value that it bounds.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gmfdist.parallel.floating import EPS
from gmfdist.spectrum.region import squares_apart

# These only tune speed.
IN_CACHE = 1 << 16  # So many divided differences are formed at once,
_LEAST_AT_ONCE = 16  # from at least so many points.
_NEIGHBOURS = 8  # The gain of a Ritz value is evaluated at so many points on either side of it.


class Points(NamedTuple):
    """The sample points s, with φ and s^power at each. They stand for the eigenvalues x = s |s|."""

    s: np.ndarray
    phi: np.ndarray
    factor: np.ndarray

    def only(self, which: np.ndarray | slice) -> Points:
        return Points(*(part[which] for part in self))

    def batches(self, ritz_values: int) -> Iterator[Points]:
        """Yield so few points at a time that their differences with all Ritz values stay in the cache."""
        at_once = max(IN_CACHE // max(ritz_values, 1), _LEAST_AT_ONCE)
        return (self.only(slice(first, first + at_once)) for first in range(0, len(self.s), at_once))


class Ritz(NamedTuple):
    """The Ritz values as σ and as θ, with φ at each and its weight w = β · coupling in G."""

    sigma: np.ndarray
    theta: np.ndarray
    phi: np.ndarray
    w: np.ndarray

    def only(self, which: np.ndarray) -> Ritz:
        return Ritz(*(part[which] for part in self))


@np.errstate(all="ignore")
def sums_from_above(points: Points, ritz: Ritz) -> tuple[np.ndarray, np.ndarray]:
    """Return a bound on s^power |G(x)| at each point, and its excess.

    G(x) = φ(x) Σ w_i/(x − θ_i) − Σ w_i φ_i/(x − θ_i) takes only products with a real Cauchy matrix. The two
    sums cancel, so the most that rounding can do to sums of k terms is added. At a point that equals a Ritz
    value, the results are not finite.
    """
    weights = np.column_stack([ritz.w, ritz.w * ritz.phi]).astype(complex)
    moduli, sums, sizes = np.abs(weights), [], []
    for batch in points.batches(len(weights)):
        cauchy = squares_apart(batch.s, ritz.sigma, ritz.theta)
        np.divide(1.0, cauchy, out=cauchy)
        sums.append(cauchy @ weights.view(float))
        sizes.append(np.abs(cauchy, out=cauchy) @ moduli)
    (plain, weighted), (plain_size, weighted_size) = np.vstack(sums).view(complex).T, np.vstack(sizes).T
    rounding = (len(weights) + 8) * EPS * (np.abs(points.phi) * plain_size + weighted_size)
    factor = np.abs(points.factor)
    return factor * (np.abs(points.phi * plain - weighted) + rounding), 2 * factor * rounding


@np.errstate(all="ignore")
def gains_from_above(points: Points, ritz: Ritz) -> tuple[np.ndarray, np.ndarray]:
    """Return for each Ritz value a bound on the largest s^power |φ[x, θ_i]| over the points, and its excess.

    The differences with the nearest points are formed. For any other point, |φ(x) − φ_i| is at most the sum
    of the moduli, and |x − θ_i| is at least the distance to the outermost of those nearest points.
    """
    points = points.only(np.argsort(points.s))
    x = points.s * np.abs(points.s)
    window = np.searchsorted(x, ritz.theta) + np.arange(-_NEIGHBOURS, _NEIGHBOURS)[:, None]
    near = points.only(window.clip(0, len(x) - 1))
    gaps = np.where(near.s < 0, -(near.s**2 + ritz.sigma**2), (near.s - ritz.sigma) * (near.s + ritz.sigma))
    gaps -= ritz.theta * (ritz.sigma == 0)
    sizes = np.abs(ritz.phi)
    changes = np.abs(near.factor) * (np.abs(near.phi - ritz.phi) - 8 * EPS * sizes)
    nearby = np.where(gaps == 0, 0, changes / np.abs(gaps)).max(axis=0, initial=0)

    below = np.where(window[0] > 0, -gaps[0], np.inf)
    above = np.where(window[-1] < len(x) - 1, gaps[-1], np.inf)
    change = np.abs(points.factor * points.phi).max() + np.abs(points.factor).max() * sizes
    distance = np.minimum(below, above)
    gains = np.maximum(nearby, np.where(distance > 0, change / distance, np.inf))
    return gains, gains - nearby
