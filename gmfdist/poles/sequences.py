"""The order in which a run takes its poles."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from itertools import islice, tee

import numpy as np

from gmfdist.krylov.recurrence import Recurrence
from gmfdist.parallel.records import Record, attributes, set_attributes
from gmfdist.poles import families
from gmfdist.spectrum.known import Spectrum

# These only tune speed, and were set on grids and the sweep. A gap is the most steps between two checks.
MANY = 40  # the number of poles that an endless sequence is expected to use
_LONG_GAP, _SHORT_GAP = 8, 3  # the least gaps, for cheap steps and for expensive ones
_WIDER = 30  # the factor in σ by which a pole may lie beyond the Ritz values
_ABOVE_LEAST_ROOT = 10  # the least √|ξ| of an adaptive pole, in multiples of the least that a solver takes
_EXPLORING_STEPS = 5  # the steps in a row with the lowest pole, to see how far down the spectrum goes
_EXACT_ROUNDS = 12  # the rounds through the poles of f itself; one would do, but for rounding
_BURST = 16  # the steps in a row with one pole, if not all the solvers fit in memory
_SPACINGS = 4.0, 30.0  # the least and the greatest ratio of neighbouring poles, in σ
# The most and the fewest spacings by which a new pole lies below the lowest, and the multiple of σmin at
# which it lies if that range allows.
_NEW_POLE, _ABOVE_WANTED = (1.25, 0.75), 1.5


class Polynomial:
    """The sequence whose poles are all infinite. Other sequences override what differs."""

    held = 0
    """How many solvers the sequence is likely to keep."""
    discards = False
    """Whether a pole's solver is of no more use after its step."""
    _SAVED: tuple[str, ...] = ()
    """The attributes that say how far the sequence has come."""

    def __init__(self, expensive: bool = False) -> None:
        self._expensive = expensive

    def saved(self) -> Record:
        """Return how far the sequence has come, for a checkpoint."""
        return attributes(self, self._SAVED)

    def restore(self, saved: Record) -> None:
        """Make a new sequence go on from where a saved one was."""
        set_attributes(self, self._SAVED, saved)

    def next(self, recurrence: Recurrence, spectrum: Spectrum) -> complex:
        return math.inf

    def coming(self, recurrence: Recurrence, count: int) -> list[complex]:
        """Return about ``count`` of the poles that ``next`` will give after the coming step's, if known."""
        return []

    def gap(self, step: int) -> int:
        """Return the most steps until the next check of the bound.

        A run of a few ``expensive`` steps is checked often, so that it does not overshoot.
        """
        return (
            max(_LONG_GAP // 2, step // _SHORT_GAP)
            if self._expensive
            else max(_LONG_GAP, step * 2 // _SHORT_GAP)
        )


class Fixed(Polynomial):
    """A sequence of poles that is chosen in advance."""

    _SAVED = ("_drawn",)

    def __init__(self, poles: Iterator[complex], held: int) -> None:
        self._poles, self.held, self._drawn = poles, held, 0

    def restore(self, saved: Record) -> None:
        super().restore(saved)
        self._poles = islice(self._poles, self._drawn, None)

    def next(self, recurrence: Recurrence, spectrum: Spectrum) -> complex:
        self._drawn += 1
        return next(self._poles)

    def coming(self, recurrence: Recurrence, count: int) -> list[complex]:
        self._poles, ahead = tee(self._poles)
        return list(islice(ahead, count))

    def gap(self, step: int) -> int:
        return 1 if step <= _SHORT_GAP else max(_SHORT_GAP, step // _SHORT_GAP)


class Adaptive(Fixed):
    """A sequence that picks each pole from the Ritz values so far. None recurs, but in a second pass."""

    def __init__(self, least_root: float, two_pass: bool) -> None:
        self._least_root, self.discards, self.held = least_root, not two_pass, MANY if two_pass else 1
        self._poles, self._drawn = iter(()), 0

    def next(self, recurrence: Recurrence, spectrum: Spectrum) -> complex:
        projection = recurrence.project(int(recurrence.sizes.argmax()))
        sigma = projection.sigma
        real = sigma[sigma > max(projection.noise(spectrum.high, spectrum.rounding), spectrum.threshold)]
        # The poles do not follow the least Ritz value, which may be running to the null space.
        low = float(real[min(1, len(real) - 1)]) if len(real) else spectrum.top
        ends = max(low / _WIDER, _ABOVE_LEAST_ROOT * self._least_root), _WIDER * spectrum.high
        return recurrence.comm.once(families.adaptive, sigma**2, recurrence.poles, *ends)

    def coming(self, recurrence: Recurrence, count: int) -> list[complex]:
        return []


class Cyclic(Polynomial):
    """A cycle of a few Zolotarev poles for σ in [low, high], the lowest first. More can be added below."""

    _SAVED = (
        "poles",
        "low",
        "held",
        "explored",
        "_spacing",
        "_exact",
        "_own_steps",
        "_burst",
        "_uses",
        "_exploring",
    )

    def __init__(self, count: int, infinite: bool, low: float, high: float, explore: bool = True) -> None:
        """Place ``count`` finite poles, and ∞ too if ``infinite``.

        With ``explore``, the first steps use the lowest pole alone. Concurrent poles do not need that.
        """
        poles = (families.with_infinity if infinite else families.zolotarev)(count, low, high)[::-1]
        self.poles, self.low, self.held = poles, low, len(poles) + 1
        self._spacing = float(np.clip((4 * high / low) ** (1 / (count + infinite / 2)), *_SPACINGS))
        self._exact: Sequence[complex] = ()
        self._own_steps, self._burst = 0, 1
        self._uses, self._exploring, self.explored = dict.fromkeys(poles, 0), 0, not explore

    def again(self, exact: Sequence[complex], rounds: float = 0.0) -> Cyclic:
        """Return a copy of the cycle for a new run, which begins with the functions' own poles, ``exact``.

        If those poles do not reproduce the functions exactly, ``rounds`` is the number of rounds that they
        need.
        """
        other = copy.copy(self)
        other._own_steps = len(exact) * max(_EXACT_ROUNDS, math.ceil(2 * rounds))
        other._exact, other._uses, other.held = exact, dict.fromkeys(self.poles, 0), len(self.poles) + 1
        other._exploring = 0 if self.explored else _EXPLORING_STEPS
        return other

    def next(self, recurrence: Recurrence, spectrum: Spectrum) -> complex:
        return self._draw(len(recurrence.poles))

    def coming(self, recurrence: Recurrence, count: int) -> list[complex]:
        """Return the poles of the rest of a round.

        The poles of f itself should suffice, so no other pole is announced until their steps are over.
        """
        other, first = copy.copy(self), len(recurrence.poles) + 1
        other._uses, exact = dict(self._uses), self._own_steps
        last = min(first + count, exact) if first <= exact else first + len(self.poles) - 1
        return [other._draw(step) for step in range(first, last)]

    def _draw(self, step: int) -> complex:
        """Return the pole for this step, and count its use."""
        if step < self._own_steps:
            return self._exact[step % len(self._exact)]
        # The least used goes next, so that a new pole catches up with the others.
        pole = (
            self.poles[0] if self._exploring else min(self.poles, key=lambda p: self._uses[p] // self._burst)
        )
        self._exploring, self.explored = max(self._exploring - 1, 0), True
        self._uses[pole] += 1
        return pole

    def gap(self, step: int) -> int:
        if step <= self._own_steps:
            return max(len(self._exact), step // _SHORT_GAP)
        return self._exploring or max(_LONG_GAP, step // 2)

    def missing(self, step: int, sigma: np.ndarray, least: float) -> float | None:
        """Return √|ξ| for a further pole, or None if the present poles reach low enough.

        They do not if the Ritz values ``sigma`` and ``least``, the guess of σmin, lie well below them.
        """
        if len(sigma) < 2 or step <= self._own_steps:
            return None
        # The least Ritz value needs no pole: alone, it is deflated, or it is running to the null space.
        wanted = max(least, float(sigma[1]) / _WIDER)
        lowest, highest = (math.sqrt(-self.poles[0]) / self._spacing**power for power in _NEW_POLE)
        return None if self.low <= 2 * wanted else min(max(lowest, wanted * _ABOVE_WANTED), highest)

    def add(self, root: float, capacity: int) -> None:
        """Add the pole −root² below the others.

        If there are more poles than the ``capacity`` for solvers, each turn costs a set-up, so it lasts some
        steps.
        """
        self._burst = _BURST if sum(map(math.isfinite, self.poles)) >= capacity else 1
        self.poles = [-(root**2), *self.poles]
        self.low, self._uses[self.poles[0]], self._exploring = root / self._spacing**0.5, 0, _EXPLORING_STEPS
