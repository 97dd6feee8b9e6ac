"""One real function in the current stage of sampling: its interval, and forecasts from its Gauss rules.

Plain NumPy. No interval rests on a forecast.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gmfdist.estimation.dense import Values
from gmfdist.estimation.exact import Sum
from gmfdist.estimation.forms import FormBatch
from gmfdist.estimation.interval import Probes, Tally, spread
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import TINY


class Outlook(NamedTuple):
    """Of the function less ``slope`` times x, on the eigenvalues that are not deflated."""

    slope: float
    mean: float
    deviation: float


@dataclass
class Part:
    """The real or the imaginary part of a target, less ``slope`` times x."""

    target: Target
    imaginary: bool
    tally: Tally | None = None
    slope: float = 0.0
    known: np.ndarray = field(default_factory=lambda: np.zeros(2))
    """Encloses what was taken off or deflated."""
    outlying: np.ndarray = field(default_factory=lambda: np.zeros(2))
    """The part of that from eigenvalues that were taken out of M."""
    seen: list[FormBatch] = field(default_factory=list)

    def _of(self, values: np.ndarray) -> np.ndarray:
        return values.imag if self.imaginary else values.real

    def probes(self, batch: FormBatch, rounding: float) -> Probes:
        """``rounding`` is that of an eigenvalue."""
        values = self._of(batch.rule.phi) - self.slope * batch.rule.squares
        return Probes(batch.vectors, batch.mass, batch.rule, values, batch.floor + abs(self.slope) * rounding)

    def at(self, values: Values) -> np.ndarray:
        """The ends of its sum over these."""
        f, errors = values.of(self.target)
        return self._of(f).sum() + errors.sum() * np.array([-1, 1])

    def enclosure(self, batches: Sequence[FormBatch]) -> np.ndarray:
        """The ends of the sum of their forms, without any slope."""
        ends = np.zeros(2)
        for batch in batches:
            (low,), (high,) = batch.rule.enclose(self._of(batch.rule.phi)[:, None])
            ends += batch.mass * np.array([low - batch.floor, high + batch.floor])
        return ends

    def ends(self, count: float | None = None) -> np.ndarray:
        """Of the sum; or what they would be after ``count`` probes."""
        assert self.tally is not None
        return self.known + self.tally.interval(count)

    def _nodes(self, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How many eigenvalues each stands for, its x, and the function there."""
        weights = np.concatenate([batch.mass * batch.rule.weights for batch in self.seen])
        x = np.concatenate([batch.rule.nodes.theta for batch in self.seen])
        values = np.concatenate([self._of(batch.rule.at_nodes) for batch in self.seen])
        return weights * dimension / weights.sum(), x, np.where(np.isfinite(values), values, 0)

    @np.errstate(all="ignore")
    def estimate(self, dimension: int) -> float:
        counts, x, values = self._nodes(dimension)
        return float(self.known.mean() + counts @ (values - self.slope * x))

    @np.errstate(all="ignore")
    def outlook(self, dimension: int, deflated: float, fitted: bool) -> Outlook:
        """If so many more eigenvalues were deflated, or else the slope ``fitted`` by least squares."""
        counts, x, values = self._nodes(dimension)
        counts, slope = _without_outliers(counts, values, deflated), 0.0
        (middle, width), mean = spread(counts, x), spread(counts, values)[0]
        if fitted and width:
            slope = float((counts / counts.sum() * (x - middle) / width) @ (values - mean)) / width
        return Outlook(slope, *spread(counts, values - slope * x))


def _without_outliers(counts: np.ndarray, values: np.ndarray, how_many: float) -> np.ndarray:
    """The counts, less so many of those farthest from the median."""
    ascending = np.argsort(values)
    median = values[ascending][np.searchsorted(np.cumsum(counts[ascending]), counts.sum() / 2)]
    order, left = np.argsort(-np.abs(values - median)), np.empty(len(counts))
    left[order] = np.clip(np.cumsum(counts[order]) - how_many, TINY, counts[order].clip(TINY))
    return left


def joined(numbers: Sequence[float] | np.ndarray) -> complex:
    """A real part, and an imaginary one if there is one."""
    return complex(*numbers) if len(numbers) > 1 else float(numbers[0])


def middle(ends: Sequence[np.ndarray]) -> Sum:
    """Of the interval of each part."""
    low, high = np.array(ends).T
    if not np.isfinite([low, high]).all():
        return Sum(0.0, math.inf)
    return Sum(joined(low / 2 + high / 2), math.hypot(*(high / 2 - low / 2)))
