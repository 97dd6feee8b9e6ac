"""The rate at which a bound falls, from check to check."""

from __future__ import annotations

import math
from dataclasses import dataclass

from gmfdist.parallel.floating import TINY

# These only tune speed, and were set on the sweep and on grids.
_RATE_SINCE = 0.85  # of the steps so far: the rate is taken over the rest
_STALL_SINCE, _STALL_STEPS = 0.75, 10  # the same for a stall, and the fewest steps that make one
_EARLY = 0.75  # of the steps that seem to remain, since convergence tends to speed up
_PLATEAU = 0.5  # of the mean rate so far: a slower one is not expected to last
_MOST_CHECKS = 100  # while the steps double


@dataclass(frozen=True)
class Convergence:
    seen: tuple[tuple[int, float], ...] = ()  # the step, and the logarithm of the distance

    def after(self, step: int, distance: float) -> Convergence:
        """``distance`` is the factor by which the bound has yet to fall."""
        return Convergence((*self.seen, (step, math.log(min(max(distance, 1.0), 1 / TINY)))))

    def gains(self, distance: float) -> bool:
        """Whether that is less than half of the last one."""
        return not self.seen or 2 * distance < math.exp(self.seen[-1][1])

    @property
    def rate(self) -> float:
        """How much the logarithm of the bound has lately fallen in a step."""
        step, left = self.seen[-1]
        earlier = [point for point in self.seen[:-1] if point[0] <= _RATE_SINCE * step] or self.seen[:1]
        return max(earlier[-1][1] - left, 0) / max(step - earlier[-1][0], 1)

    @property
    def remaining(self) -> float:
        """The steps still needed at that rate."""
        return self.seen[-1][1] / self.rate if self.rate else math.inf

    @property
    def stalled(self) -> bool:
        """Whether no factor of 2 was gained lately."""
        step = self.seen[-1][0] if self.seen else 0
        old = [left for k, left in self.seen if k <= min(_STALL_SINCE * step, step - _STALL_STEPS)]
        return bool(old) and min(left for _, left in self.seen[len(old) :]) > min(old) - math.log(2)

    def next_check(self, step: int, longest: int) -> int:
        left = self.seen[-1][1]
        rate = max(self.rate, _PLATEAU * (max(each for _, each in self.seen) - left) / step)
        wait = math.ceil(min(_EARLY * left / rate, longest)) if rate else longest
        return step + max(1, step // _MOST_CHECKS, wait)
