"""Leading eigenpairs or singular triplets, for an f that is 0 or smooth on the rest of the spectrum.

Where f is negligible there, the pairs are the whole answer. Otherwise they are deflated, and a Chebyshev
series on the rest has a lower degree than one on the whole spectrum would.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.criterion import goals
from gmfdist.krylov.chebyshev import Interval
from gmfdist.krylov.target import Target
from gmfdist.methods.chebyshev import Expansion, SeriesMap, expansion
from gmfdist.methods.leading_search import COUNTING_STEPS, PairSearch, learn_the_density
from gmfdist.methods.linear_map import Products, planned_norms
from gmfdist.methods.spectral import SpectralMap, combined
from gmfdist.methods.vector_task import VectorTask
from gmfdist.planning import rates
from gmfdist.planning.scheduler import Forecast, Method
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.eigenpairs import inner_products

# These only tune speed.
_BESIDE = 1e-9  # The rest of the spectrum ends this share short of a break of f.
_SHARES = 0.4 ** np.arange(1, 7)  # Outliers are sought above each of these shares of the greatest eigenvalue.
_MOST_NODES = 2048  # The series on the rest is sought with up to so many nodes.
_DEFLATING = 100  # Deflation makes the error of a product about this many times larger.
_LANCZOS_STEPS = 1 / 8, 3, 30  # A polynomial in the number of outliers: the steps that find them all.
_NEGLIGIBLE = 0.25  # f is negligible on the rest if it stays below this share of the error that is allowed.


def _breaks(targets: Sequence[Target], side: int) -> list[float]:
    """Return the eigenvalue of M just short of the break that is farthest from one side, if there is one."""
    points = np.concatenate([t.sample.points[t.sample.breaks + (side < 0)] for t in targets]) ** 2
    return [float(side * np.min(side * points) * (1 - side * _BESIDE))] if len(points) else []


def _greatest(terms: Expansion) -> list[float]:
    """Return a bound on each |f| over the interval, in multiples of the unit of its series."""
    # The first coefficient is a mean of values, and so at most the unit.
    return [bool(each.coefficients.any()) + each.truncation[0] for each in terms.series]


class LeadingMap(SpectralMap):
    """The pairs, and for the rest of the spectrum a series in the deflated operator or else 0."""

    def __init__(
        self,
        state: OperatorState,
        targets: Sequence[Target],
        search: PairSearch,
        terms: Expansion,
        negligible: bool,
    ) -> None:
        assert search.pairs is not None
        super().__init__(state, targets, search.reason(terms=not negligible), search.pairs)
        self._terms, deflated = terms, search.deflated(terms.interval.centre)
        self._series = None if negligible else SeriesMap(state, targets, deflated, terms)
        self.only_pairs = negligible

    def scaled(self, beta: np.ndarray) -> list[Products]:
        """Without a series, all of f on the rest of the spectrum goes into the error."""
        found = zip(super().scaled(beta), self._terms.series, _greatest(self._terms), strict=True)
        return [own._replace(main=self.only_pairs * rest.unit * size / own.unit) for own, rest, size in found]

    def times(self, b: Block) -> list[Products]:
        state, vectors = self.state, self.pairs.vectors
        if self._series is None:
            return super().times(b)
        start = self.start_vectors(b)
        beta = inner_products(state.comm, start, vectors)
        others = self._series.from_start(np.ascontiguousarray(start - combined(beta, vectors)))
        return list(map(self._added, self.on_pairs(beta), others, self.targets, _greatest(self._terms)))

    def _added(self, own: Products, other: Products, target: Target, greatest: float) -> Products:
        """Return the sum of the products with the pairs (``own``) and with the series (``other``).

        The pairs are orthonormal only to rounding, so a little of their part reaches the series. The bound
        allows for that at the ``greatest`` |f| on the interval of the series.
        """
        unit = max(own.unit, other.unit)
        reach = (self.state.spectrum.high / math.sqrt(self._terms.interval.high)) ** target.order
        first, second = own.unit / unit, other.unit / unit
        floor = first * own.floor + second * (other.floor + self.pairs.departure * greatest) * reach
        y = first * own.y + second * other.y
        return Products(y, unit, second * other.main, floor, null_part=own.null_part)


class _Split(NamedTuple):
    """A point beyond which the pairs are computed, and the series for the rest."""

    side: int
    cut: float
    terms: Expansion
    negligible: bool


class LeadingPairs(Method):
    """The method that computes the eigenpairs at one end of the spectrum, and builds a ``LeadingMap``.

    Each ``advance`` runs the eigensolver once, so the scheduler can leave the method if too many are needed.
    """

    name = "leading eigenpairs"
    remembered = ("_finished",)

    def __init__(self, task: VectorTask) -> None:
        self.task, self.state, state = task, task.state, task.state
        free = task.is_plain and state.options.poles.kind == "auto" and not state.options.max_steps
        possible = state.M.space.weight is None and state.spectrum.semidefinite and not state.spectrum.given
        self._finished = not (free and possible) or any(target.gaps for target in task.targets)
        self._searches = {side: PairSearch(state, side) for side in (1, -1)}

    def _cuts(self) -> list[tuple[int, float]]:
        """Return the sides and the points that are worth examining. This is not collective."""
        task, spectrum = self.task, self.state.spectrum
        # A Gram matrix hides its small singular values from the eigensolver.
        sides = [1] if task.M.factor else [1, -1]
        cuts = [(side, cut) for side in sides for cut in _breaks(task.targets, side)]
        # For one vector, Lanczos steps get past the outliers sooner than an eigensolver does.
        if task.has_outliers and self.state.vectors > 1 and task.traits.degree < math.inf:
            cuts += [(1, share * spectrum.high**2) for share in _SHARES.tolist()]
        return [(side, cut) for side, cut in cuts if max(spectrum.bottom, 0) < cut < spectrum.high**2]

    def _split(self, side: int, cut: float, error: float) -> _Split | None:
        """Return the split at a point, or None unless a series serves the rest. This is not collective."""
        task, spectrum = self.task, self.state.spectrum
        interval = Interval(spectrum.bottom, cut, 0.0) if side > 0 else Interval(cut, spectrum.high**2, 0.0)
        if (terms := expansion(task, interval, error, _MOST_NODES)) is None:
            return None
        allowed = (goals(planned_norms(task, target)[0], task.aim, 0.0) for target in task.targets)
        sizes = zip(terms.series, _greatest(terms), allowed, strict=True)
        negligible = all(own.unit * size <= _NEGLIGIBLE * most for own, size, most in sizes)
        return _Split(side, cut, terms, negligible)

    def _cost(self, split: _Split) -> tuple[float, float]:
        """Return the seconds in all, and those of the next round of the search."""
        search, costs, vectors = self._searches[split.side], self.state.costs, self.state.vectors
        count, terms = search.count_beyond(split.cut), 0 if split.negligible else max(split.terms.degrees) + 1
        seeking = 0.0 if search.covers(split.cut) else search.cost(count)
        using = costs.with_eigenpairs(math.ceil(count), len(self.task.targets), vectors * (1 + terms))
        return seeking + rates.LEADING * (using + costs.series(terms, vectors)), seeking

    def _best(self) -> _Split | None:
        """Return the cheapest split that is within reach, if there is one. This is not collective."""
        best = min(self.task.history.plans[self.name], key=self._cost, default=None)
        return best if best and self._cost(best)[0] < math.inf else None

    def forecast(self) -> Forecast | None:
        task, state = self.task, self.state
        if self._finished or not (task.is_sized and task.unmet()) or task.rounding_in_the_way:
            return None
        if self.name in task.history.plans:
            best = state.comm.once(lambda: (split := self._best()) and self._cost(split))
            return best and Forecast(best[0], indivisible=best[1])
        if not (cuts := len(self._cuts())):
            return None
        looking = rates.SERIES * cuts * len(task.targets)
        looking += state.costs.stacked(COUNTING_STEPS) * (state.density is None)
        hope = rates.LEADING * looking + state.costs.leading(1, 1)[1] * (not state.eigenpairs)
        return Forecast(hope, tentative=True) if hope < math.inf else None

    def refine(self) -> None:
        task, state = self.task, self.state
        error = _DEFLATING * state.spectrum.rounding * state.spectrum.high**2
        with state.action("bound"):
            splits = state.comm.once(
                lambda: list(filter(None, (self._split(*cut, error) for cut in self._cuts())))
            )
        if splits:
            learn_the_density(state)
        task.history.plans[self.name] = splits
        if task.has_outliers and (whole := [split for split in splits if split.negligible]):
            count = state.comm.once(min, (self._searches[s.side].count_beyond(s.cut) for s in whole))
            task.steps_for_outliers = float(np.polyval(_LANCZOS_STEPS, count))
            task.steps = task.steps and min(task.steps, task.steps_for_outliers)

    def advance(self, rival: Forecast | None) -> None:
        task, state = self.task, self.state
        split = state.comm.once(self._best)
        assert split is not None
        search = self._searches[split.side]
        if not search.covers(split.cut):
            search.advance(split.cut)
            return
        assert search.pairs is not None
        self._finished, task.history.plans[self.name] = True, []
        error = 3 * float(search.pairs.values.error.max()) + search.pairs.departure * state.spectrum.high**2
        if found := split if split.negligible else state.comm.once(self._split, split.side, split.cut, error):
            built = LeadingMap(state, task.targets, search, found.terms, found.negligible)
            if built.is_bounded:
                built.improve(task)
                task.keep(built)
