"""The rate at which a bound falls, from check to check."""

from __future__ import annotations

import math
from dataclasses import dataclass

from gmfdist.parallel.floating import TINY

# These only tune speed, and were set on the sweep and on grids.
_RATE_SINCE = 0.85  # the share of the steps so far that is left out when the rate is measured
# The share of the steps so far that is left out when a stall is sought, and the fewest steps that make one.
_STALL_SINCE, _STALL_STEPS = 0.75, 10
_EARLY = 0.75  # the share of the forecast steps to wait for a check, since convergence tends to speed up
_PLATEAU = 0.5  # the least rate that is expected to last, as a share of the mean rate so far
# To save a check, the wait is longer by this share of its cost, but at most this share of the steps so far.
_TO_SAVE, _MOST_LATE = 0.5, 0.08
_MOST_CHECKS = 100  # about the most checks that are made while the number of steps doubles


@dataclass(frozen=True)
class Convergence:
    """The history of a bound's distance from its goal, from which the next check is scheduled."""

    seen: tuple[tuple[int, float], ...] = ()  # the step and the logarithm of the distance, at each check
    check_cost: float = 0.0  # the number of steps that cost as much as a check

    def after(self, step: int, distance: float) -> Convergence:
        """Return the history with one more check, at which the bound has yet to fall by ``distance``."""
        return Convergence((*self.seen, (step, math.log(min(max(distance, 1.0), 1 / TINY)))))

    def gains(self, distance: float) -> bool:
        """Return whether ``distance`` is less than half of the distance at the last check."""
        return not self.seen or 2 * distance < math.exp(self.seen[-1][1])

    @property
    def rate(self) -> float:
        """How much the logarithm of the bound has lately fallen in a step."""
        step, left = self.seen[-1]
        earlier = [point for point in self.seen[:-1] if point[0] <= _RATE_SINCE * step] or self.seen[:1]
        return max(earlier[-1][1] - left, 0) / max(step - earlier[-1][0], 1)

    @property
    def remaining(self) -> float:
        """The number of steps that are still needed at the recent rate."""
        return self.seen[-1][1] / self.rate if self.rate else math.inf

    @property
    def stalled(self) -> bool:
        """Whether the bound has lately failed to fall by a factor of 2."""
        step = self.seen[-1][0] if self.seen else 0
        old = [left for k, left in self.seen if k <= min(_STALL_SINCE * step, step - _STALL_STEPS)]
        return bool(old) and min(left for _, left in self.seen[len(old) :]) > min(old) - math.log(2)

    def next_check(self, step: int, longest: int) -> int:
        """Return the step at which to check the bound again. ``longest`` caps the forecast wait."""
        left = self.seen[-1][1]
        rate = max(self.rate, _PLATEAU * (max(each for _, each in self.seen) - left) / step)
        late = int(min(_TO_SAVE * self.check_cost, _MOST_LATE * step))
        wait = math.ceil(min(_EARLY * left / rate + late, longest)) if rate else longest
        return step + max(1, step // _MOST_CHECKS, wait)
