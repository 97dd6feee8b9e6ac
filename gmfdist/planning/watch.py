"""Following one start vector's Ritz values and bounds from check to check."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from gmfdist.krylov.projection import Projection


@dataclass
class RitzWatch:
    """Tells a small singular value, on which a Ritz value settles, from the null space, which it runs to."""

    sigma: np.ndarray = field(default_factory=lambda: np.empty(0))
    """The Ritz values that are above the noise and the rank tolerance."""
    settled: bool = False
    """Whether the least of them has stopped falling."""
    dropping: bool = False
    """Whether it has lately halved."""
    _earlier: list[tuple[int, float]] = field(default_factory=list)

    def update(self, projection: Projection, floor: float, complete: bool) -> None:
        """``complete`` says that the space can grow no more."""
        real, step = projection.sigma > floor, len(projection.sigma)
        self.sigma = projection.sigma[real]
        if not len(self.sigma):
            self.settled = complete
            return
        least = float(self.sigma[0])
        before = [value for k, value in self._earlier if k <= min(step - 5, 0.9 * step)]
        steady = bool(before) and abs(before[-1] - least) <= 0.01 * least
        small_residual = not projection.shift and abs(projection.coupling[real][0]) <= 0.01 * least**2
        self.settled = complete or steady or bool(small_residual and np.any(projection.coupling))
        self.dropping = not before or least < before[-1] / 2
        self._earlier.append((step, least))

    @property
    def isolated(self) -> bool:
        return len(self.sigma) > 1 and bool(self.sigma[0] < self.sigma[1] / 10)


def extrapolate_least(sigma: np.ndarray, mass: np.ndarray) -> float:
    """Guess σmin long before a Ritz value reaches it. ``sigma`` holds the Ritz values above the noise.

    For a random start vector, the mass n · β_i² is about the number of singular values that Ritz value i
    stands for. A power law through the first few is followed down to where one is left.
    """
    if len(sigma) < 5:
        return float(sigma[0]) if len(sigma) else 0.0
    counts = np.maximum(np.cumsum(mass) - mass / 2, 1e-300)
    # Fitted from the second on, since the first may stand for the null space or one outlier.
    slope = math.log(counts[3] / counts[1]) / max(math.log(sigma[3] / sigma[1]), 1e-3)
    drop = max(counts[1] / 1.5, 1.0) ** (1 / min(max(slope, 0.5), 4))
    return float(min(sigma[1] / min(drop, 1e3), max(sigma[0], sigma[1] / 3)))


@dataclass
class Pace:
    """Predicts from the bounds so far how many more steps a run needs."""

    _seen: list[tuple[int, float]] = field(default_factory=list)

    def record(self, step: int, distance: float) -> None:
        """``distance`` is the factor by which the bound has yet to fall."""
        self._seen.append((step, math.log(min(max(distance, 1.0), 1e300))))

    @property
    def gain(self) -> float:
        """How much the logarithm of the bound has lately fallen in a step."""
        if len(self._seen) < 2:
            return 0.0
        step, left = self._seen[-1]
        earlier = [point for point in self._seen[:-1] if point[0] <= 0.85 * step] or self._seen[:1]
        return max(earlier[-1][1] - left, 0) / max(step - earlier[-1][0], 1)

    @property
    def remaining(self) -> float:
        return self._seen[-1][1] / self.gain if self.gain else math.inf

    @property
    def stalled(self) -> bool:
        """No factor of 2 was gained over the last quarter of the steps."""
        if not self._seen:
            return False
        step = self._seen[-1][0]
        old = [left for k, left in self._seen if k <= min(0.75 * step, step - 10)]
        return bool(old) and min(left for _, left in self._seen[len(old) :]) > min(old) - math.log(2)

    def next_check(self, step: int, longest: int) -> int:
        """Early rather than late while far off, since convergence tends to speed up."""
        remaining = self.remaining
        ahead = remaining if remaining <= 0.08 * step + 2 else 0.75 * remaining
        return step + max(1, step // 100, math.ceil(min(ahead, longest)))
