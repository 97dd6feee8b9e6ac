"""An interval for a trace that holds at every number of probes at once. Nothing here is collective.

For a real Gaussian vector of length n with direction u, a Hermitian G and any λ,

    exp(λ tr G / 2) · (uᴴ exp(λG) u)^(−n/2)

is a ratio of two densities of u, so its mean is 1. The product over probes is a martingale, and by Ville's
inequality it ever exceeds 1/δ with a probability of δ at most. Solved for the trace, that is

    tr G ≤ mean of (n/λ) log(uᴴ exp(λG) u) + 2 log(1/δ) / (λ · probes).

It needs no central limit theorem, so one probe will do, and no rule for stopping can spoil it. −G gives the
other end, several λ share δ, and a complex probe counts as two. Probes that are orthogonal to some vectors
bound the trace over their complement. docs/method.md has the rest.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmfdist.error.quadrature import Rule
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.records import Record, attributes, set_attributes

# Whatever these are, the interval holds. They were set on the trials of ``make sweep-traces``.
_POWERS = np.arange(-14, 4)  # The λ that are tried are the guess times these powers of 2.
_SHARES = 1 / (1 + 2 * np.abs(_POWERS + 0.5 * (_POWERS < 0))) ** 2  # The λ share δ in these proportions.
# λG is capped at this. The excess is bounded by a second martingale, so that a leak from deflation does no
# harm.
_CAP = 4.0
# The second martingale is exp(−tilt · zᴴ excess z / 2·trace), with this tilt. It gets this share of δ.
_TILT, _EXCESS_SHARE = 30.0, 0.1
_FAINTEST = 2.0**-990  # The guess of λ and its inverse are at least this, to keep clear of overflow.
_SIDES = np.array([[-1.0], [1.0]])  # These signs of G give the lower and the upper end.


class Probes(NamedTuple):
    """What one run on a batch of probes shows of one real function."""

    vectors: int
    mass: float
    """The sum of the squared norms of the probes."""
    rule: Rule
    values: np.ndarray
    """The function's value at each place of the ``rule``."""
    floor: float
    """The part of the error bound that more steps cannot reduce, for a vector of norm 1."""

    @property
    def at_nodes(self) -> np.ndarray:
        return self.values[: len(self.rule.weights)]


def spread(weights: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """Return the weighted mean and standard deviation of the values, without overflow."""
    mean = float(weights @ values / weights.sum())
    deviations = np.sqrt(weights / weights.sum()) * (values - mean)
    unit = float(np.abs(deviations).max()) or 1.0
    return mean, unit * float(np.linalg.norm(deviations / unit))


def best_lambda(deviation: float, dimension: int, probes: float, risk: float) -> float:
    """Return the λ that gives the narrowest interval if the eigenvalues of G have this standard deviation.

    In ``probes``, a complex probe counts as two.
    """
    best = 2 * math.sqrt(math.log(2 / risk) / (dimension * probes)) / max(deviation, TINY)
    return min(max(best, _FAINTEST), 1 / _FAINTEST)


def probes_needed(deviation: float, dimension: int, radius: float, risk: float) -> float:
    """Return about how many real probes give an interval of this radius.

    The eigenvalues of G have the standard ``deviation``. The best λ is assumed, with half of the risk.
    """
    ratio = min(deviation / max(radius, TINY), 1 / EPS)
    return 4 * math.log(4 / risk) * dimension * ratio * ratio


class Tally:
    """The sums over the probes so far, for each λ and each end, from which the interval follows."""

    _SAVED = "dimension", "_parts", "_centre", "count", "_lam", "_surprise", "_logs", "_excess"

    def __init__(self, dimension: int, parts: int, risk: float, guess: float, centre: float) -> None:
        """Begin with no probes. A probe has so many ``parts``: 2 if it is complex, and otherwise 1.

        The ``guess`` of the best λ and the ``centre`` of G's spectrum must not depend on the probes to come.
        """
        self.dimension, self._parts, self._centre, self.count = dimension, parts, centre, 0
        self._lam, self._surprise = np.ldexp(guess, _POWERS), np.log(2 * _SHARES.sum() / (risk * _SHARES))
        self._logs, self._excess = np.zeros((2, 2, len(_POWERS)))

    def saved(self) -> Record:
        """Return a copy of the sums, for a checkpoint."""
        return copy.deepcopy(attributes(self, self._SAVED))

    @classmethod
    def restored(cls, saved: Record) -> Tally:
        """Undo ``saved``."""
        set_attributes(tally := cls.__new__(cls), cls._SAVED, saved)
        return tally

    def with_more(self, more: Sequence[Probes]) -> Tally:
        """Add the probes and return this same tally, so that the rank that did the work can send it on."""
        for probes in more:
            self._add(probes)
        return self

    @np.errstate(all="ignore")
    def _add(self, probes: Probes) -> None:
        lam, nodes = self._lam, len(probes.rule.weights)
        mean = spread(probes.rule.weights, probes.at_nodes)[0]
        signed = _SIDES * (probes.values - mean)[:, None, None]
        cap = _SIDES * (self._centre - mean) + _CAP / lam
        grown, excess = np.expm1(lam * np.minimum(signed, cap)) / lam, np.maximum(signed - cap, 0 * lam)
        capped = (signed + probes.floor > cap).any(axis=0)
        most = probes.rule.enclose(np.hstack([grown.reshape(len(grown), -1), excess[:, capped]]))[1]
        # The floor may move every value at once, and so multiply exp(λG).
        floor = np.expm1(lam * probes.floor) / lam * np.maximum(1 + lam * grown[:nodes].max(axis=0), 1)
        logs = np.log1p(lam * (most[: capped.size].reshape(capped.shape) + floor)) / lam
        self._logs += (
            probes.vectors * self.dimension * (_SIDES * mean + np.where(np.isnan(logs), math.inf, logs))
        )
        self._excess[capped] += probes.mass * np.maximum(most[capped.size :] + probes.floor, 0)
        self.count += probes.vectors

    @np.errstate(all="ignore")
    def interval(self, count: float | None = None) -> tuple[float, float]:
        """Return the interval for the trace, or what it would be after ``count`` probes like those so far."""
        samples = self._parts * (count or self.count)
        own, other = (self._surprise - math.log(share) for share in (1 - _EXCESS_SHARE, _EXCESS_SHARE))
        factor = _TILT / np.maximum(math.log1p(_TILT) - 2 * other / samples, 0)
        excess = np.where(self._excess, factor * self._excess, 0)
        below, above = ((self._logs + excess) / self.count + 2 * own / (self._lam * samples)).min(axis=1)
        return -float(below), float(above)
