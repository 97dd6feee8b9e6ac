"""One real function in the current stage of sampling: its interval, and forecasts from its Gauss rules.

Nothing here is collective. No interval rests on a forecast.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gmfdist.estimation.dense import evaluated
from gmfdist.estimation.exact import Sum
from gmfdist.estimation.forms import FormBatch
from gmfdist.estimation.interval import Probes, Tally, spread
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import TINY
from gmfdist.parallel.records import Record, attributes, set_attributes
from gmfdist.spectrum.values import Values


class Outlook(NamedTuple):
    """The mean and standard deviation of f(x) − ``slope`` · x over the undeflated eigenvalues x."""

    slope: float
    mean: float
    deviation: float


@dataclass
class Part:
    """The real or the imaginary part of a target, of which f(x) − ``slope`` · x is sampled."""

    target: Target
    imaginary: bool
    tally: Tally | None = None
    slope: float = 0.0
    known: np.ndarray = field(default_factory=lambda: np.zeros(2))
    """An interval for the part of the sum that is not sampled, because it was subtracted or deflated."""
    outlying: np.ndarray = field(default_factory=lambda: np.zeros(2))
    """An interval for the part of ``known`` that comes from the outliers, which were taken out of M."""
    seen: list[FormBatch] = field(default_factory=list)

    _SAVED = "slope", "known", "outlying"

    def saved(self) -> Record:
        """Return all that the probes have shown, for a checkpoint."""
        seen = [batch.saved() for batch in self.seen]
        return attributes(self, self._SAVED) | {"tally": self.tally and self.tally.saved(), "seen": seen}

    def restore(self, saved: Record) -> None:
        """Undo ``saved``."""
        set_attributes(self, self._SAVED, saved)
        self.tally = saved["tally"] and Tally.restored(saved["tally"])
        self.seen = [FormBatch(**batch) for batch in saved["seen"]]

    def _of(self, values: np.ndarray) -> np.ndarray:
        return values.imag if self.imaginary else values.real

    def probes(self, batch: FormBatch, rounding: float) -> Probes:
        """Return the batch as the tally takes it. ``rounding`` is the rounding error of an eigenvalue."""
        values = self._of(batch.rule.phi) - self.slope * batch.rule.squares
        return Probes(batch.vectors, batch.mass, batch.rule, values, batch.floor + abs(self.slope) * rounding)

    def at(self, values: Values) -> np.ndarray:
        """Return an interval for the sum of this part over the given values."""
        f, errors = evaluated(values, self.target)
        return self._of(f).sum() + errors.sum() * np.array([-1, 1])

    def enclosure(self, batches: Sequence[FormBatch]) -> np.ndarray:
        """Return an interval for the sum of the quadratic forms of the batches, with no slope subtracted."""
        ends = np.zeros(2)
        for batch in batches:
            (low,), (high,) = batch.rule.enclose(self._of(batch.rule.phi)[:, None])
            ends += batch.mass * np.array([low - batch.floor, high + batch.floor])
        return ends

    def ends(self, count: float | None = None) -> np.ndarray:
        """Return the interval for the whole sum, or what it would be after ``count`` probes."""
        assert self.tally is not None
        return self.known + self.tally.interval(count)

    def _nodes(self, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return for each Gauss node seen how many eigenvalues it stands for, its x, and the value there."""
        weights = np.concatenate([batch.mass * batch.rule.weights for batch in self.seen])
        x = np.concatenate([batch.rule.nodes.theta for batch in self.seen])
        values = np.concatenate([self._of(batch.rule.at_nodes) for batch in self.seen])
        return weights * dimension / weights.sum(), x, np.where(np.isfinite(values), values, 0)

    @np.errstate(all="ignore")
    def estimate(self, dimension: int) -> float:
        """Return the likely value of the whole sum, from the Gauss rules that were seen."""
        counts, x, values = self._nodes(dimension)
        return float(self.known.mean() + counts @ (values - self.slope * x))

    @np.errstate(all="ignore")
    def outlook(self, dimension: int, deflated: float, fitted: bool) -> Outlook:
        """Return the outlook if ``deflated`` more eigenvalues were deflated.

        The slope is found by least squares if it is to be ``fitted``, and is 0 otherwise.
        """
        counts, x, values = self._nodes(dimension)
        counts, slope = _without_outliers(counts, values, deflated), 0.0
        (middle, width), mean = spread(counts, x), spread(counts, values)[0]
        if fitted and width:
            slope = float((counts / counts.sum() * (x - middle) / width) @ (values - mean)) / width
        return Outlook(slope, *spread(counts, values - slope * x))


def _without_outliers(counts: np.ndarray, values: np.ndarray, how_many: float) -> np.ndarray:
    """Return the counts without the ``how_many`` eigenvalues whose values lie farthest from the median."""
    ascending = np.argsort(values)
    median = values[ascending][np.searchsorted(np.cumsum(counts[ascending]), counts.sum() / 2)]
    order, left = np.argsort(-np.abs(values - median)), np.empty(len(counts))
    left[order] = np.clip(np.cumsum(counts[order]) - how_many, TINY, counts[order].clip(TINY))
    return left


def joined(numbers: Sequence[float] | np.ndarray) -> complex:
    """Return the number with this real part, and with this imaginary part if a second number is given."""
    return complex(*numbers) if len(numbers) > 1 else float(numbers[0])


def middle(ends: Sequence[np.ndarray]) -> Sum:
    """Return the midpoint and the radius of a sum, from an interval for each of its one or two parts."""
    low, high = np.array(ends).T
    if not np.isfinite([low, high]).all():
        return Sum(0.0, math.inf)
    return Sum(joined(low / 2 + high / 2), math.hypot(*(high / 2 - low / 2)))
