"""A Chebyshev series, for a smooth f on a closely enclosed spectrum. One series serves all vectors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.criterion import goals
from gmfdist.krylov.chebyshev import Interval, Series, polynomials, series
from gmfdist.krylov.combinations import Sums
from gmfdist.krylov.target import Target
from gmfdist.methods.linear_map import LinearMap, Products, known_region, planned_norms, relied_on
from gmfdist.methods.vector_task import VectorTask
from gmfdist.operators.operator import Operator
from gmfdist.parallel.records import Record, VectorBlocks
from gmfdist.planning import rates
from gmfdist.planning.budget import OutOfTime
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import Forecast, Method
from gmfdist.planning.state import OperatorState

# These only tune speed.
_MARGIN = 4e-3  # The interval is wider than the spectrum by this share at each end, which damps rounding.
_HALVES, _TAME = 0.5 ** np.arange(30), 4  # That margin is halved until f grows only so many times in it.
_HOPED_FOR = 3000  # Until the series is found, half the degree of the traits is hoped for, up to this.
_USUAL_POLES = 12  # Partial fractions are taken to need so many.
_DEPTHS = 4, 64  # At least and at most so many terms are summed at once: two for each function,
_SLAB_BYTES = 4e5  # or as many as fit into so many bytes.


class Expansion(NamedTuple):
    """A series for each target on one interval, and the degree at which each is cut."""

    interval: Interval
    series: Sequence[Series]
    degrees: Sequence[int]


def expansion(
    task: VectorTask, interval: Interval, error: float, most_nodes: float = math.inf
) -> Expansion | None:
    """Return series that should meet the task's tolerance, or None unless each target has one.

    The other arguments are as in ``series``. This is not collective.
    """
    spectrum, found, degrees = task.state.spectrum, [], []
    zone = spectrum.rank_tol * spectrum.high
    for target in task.targets:
        null = zone if target.truncated and interval.low <= zone**2 and not spectrum.definite else None
        for norm in dict.fromkeys(planned_norms(task, target)):
            allowed = float(goals(norm, task.aim, 0.0))
            own = series(target, interval, null, allowed, error, most_nodes)
            if own and (degree := own.degree(allowed)) is not None:
                break
        else:
            return None
        if degree >= (task.state.options.max_steps or math.inf):
            return None
        found.append(own)
        degrees.append(degree)
    return Expansion(interval, found, degrees)


class SeriesMap(LinearMap):
    """The sums of an expansion in an operator M, which is the state's or a deflated form of it."""

    def __init__(
        self, state: OperatorState, targets: Sequence[Target], M: Operator, terms: Expansion
    ) -> None:
        super().__init__(state, targets, event("Chebyshev series"))
        self._M, self.terms, self.steps = M, terms, max(terms.degrees) + 1
        self._order = sorted(range(len(targets)), key=lambda i: -terms.degrees[i])
        self.so_far: Callable[[], Record] | None = None
        """Gives the state of the sum that is under way, for a checkpoint."""
        self.resuming: Record | None = None

    def _sum(self, start: Block) -> tuple[list[list[np.ndarray]], int]:
        """Return each target's sum for each vector, and the number of terms, which a time limit may cut."""
        (interval, found, degrees), space, state = self.terms, self._M.space, self.state
        coefficients = [found[i].coefficients[: degrees[i] + 1] for i in self._order]
        sums = [Sums(coefficients, row) for row in start]
        fitting = int(_SLAB_BYTES / (len(start) * start.itemsize * space.dimension))
        depth, done, last_two = min(max(2 * len(found), fitting, _DEPTHS[0]), _DEPTHS[1]), 0, list[Block]()
        of_answers = [degree for degree in degrees for _ in start]
        saved, self.resuming = self.resuming, None
        if saved and saved["degrees"] == of_answers:
            done, last_two = saved["done"], list(saved["last_two"].blocks(space))
            for each, vectors in zip(sums, saved["sums"], strict=True):
                each.restore(vectors, space)

        def so_far() -> Record:
            vectors, blocks = [each.saved(space) for each in sums], VectorBlocks(space, last_two)
            return {"degrees": of_answers, "done": done, "sums": vectors, "last_two": blocks}

        self.so_far, count = so_far, max(degrees) + 1
        formed = state.costs.free_memory > 0 and count * state.vectors >= rates.FORMING_STEPS
        terms = polynomials(self._M, start, interval, depth, count - done, last_two, formed)
        with suppress(OutOfTime):  # The scheduler finds the time up, too.
            while done < count:
                if done:
                    state.context.before_a_step((done, float(found[self._order[0]].truncation[done])))
                slab = next(terms)
                for j, each in enumerate(sums):
                    each.add(done, slab[:, j])
                done, last_two = done + depth, list(slab[-2:])
        self.so_far = None
        by_target = dict(zip(self._order, zip(*(each.vectors() for each in sums), strict=True), strict=True))
        return [list(by_target[i]) for i in range(len(found))], min(done, count)

    def from_start(self, start: Block) -> list[Products]:
        """Return the products, given b or in the transposed form Tᴴ b."""
        T, count = self.state.T, len(start)
        sums, self.steps = self._sum(start)
        products = []
        for target, own, degree, rows in zip(
            self.targets, self.terms.series, self.terms.degrees, sums, strict=True
        ):
            y, last = rows[0][None] if count == 1 else np.array(rows), min(degree, self.steps - 1)
            y = T.apply(y) if target.power else y
            products.append(Products(y, own.unit, own.truncation[last], own.rounding[last], steps=last + 1))
        return products

    def times(self, b: Block) -> list[Products]:
        return self.from_start(self.start_vectors(b))


class ChebyshevSeries(Method):
    """It needs no set-up. An earlier vector or the first Lanczos steps show how large y will be."""

    name = "terms of a Chebyshev series"
    remembered = ("_finished",)

    def __init__(self, task: VectorTask) -> None:
        self.task, self.state, spectrum = task, task.state, task.state.spectrum
        suits = task.is_plain and spectrum.semidefinite and not any(t.skew or t.gaps for t in task.targets)
        self._finished, self._again = not suits, False
        self._map: SeriesMap | None = None

    def saved(self) -> Record:
        interval, found, degrees = self._map.terms if self._map else (None, [], [])
        under_way = self._map and self._map.so_far and self._map.so_far()
        return super().saved() | {
            "interval": interval,
            "series": found,
            "degrees": degrees,
            "sum": under_way,
        }

    def restore(self, saved: Record) -> None:
        super().restore(saved)
        if under_way := saved["sum"]:
            degrees = under_way["degrees"][:: len(under_way["sums"])]  # They are listed for each answer.
            if len(degrees) == len(saved["series"]):
                self._use(Expansion(saved["interval"], saved["series"], degrees)).resuming = under_way
                self.under_way = True

    def _use(self, terms: Expansion) -> SeriesMap:
        self._map = SeriesMap(self.state, self.task.targets, self.task.M, terms)
        self._map.lower = relied_on(self.state.spectrum, math.sqrt(max(terms.interval.low, 0)))
        return self._map

    def _interval(self) -> Interval | None:
        """Return the interval of the series, or None if f is singular on it."""
        task, spectrum = self.task, self.state.spectrum
        regions = [known_region(spectrum, target) for target in task.targets]
        above_zero = all(region.null is None and region.negative is None for region in regions)
        low = min(region.low for region in regions) ** 2 if above_zero else spectrum.bottom
        high, singular_at_zero = spectrum.high**2, task.M.factor or any(t.truncated for t in task.targets)
        if task.traits.degree == math.inf and singular_at_zero and not above_zero:
            return None
        room = math.inf if task.traits.degree < math.inf and not task.M.factor else max(low, 0) / 2
        margin = min(_MARGIN * (high - low), room)
        return Interval(low - margin, high + margin, margin) if low < high else None

    def _expansion(self, widest: Interval) -> Expansion | None:
        """Return the series, with a margin in which no f grows much. This is not collective."""
        spectrum, targets = self.state.spectrum, self.task.targets
        low, high, margins = widest.low + widest.margin, widest.high - widest.margin, widest.margin * _HALVES
        x = np.array([low - margins, high + margins])
        sizes = [np.abs(target.as_written(np.sign(x) * np.sqrt(np.abs(x)))).max(axis=0) for target in targets]
        inside = np.array([[np.abs(target.sample.values).max()] for target in targets])
        margin = float(margins[(sizes <= _TAME * inside).all(axis=0)].max(initial=0))
        interval = Interval(low - margin, high + margin, margin)
        return expansion(self.task, interval, spectrum.rounding * spectrum.high**2)

    def forecast(self) -> Forecast | None:
        task, state = self.task, self.state
        if self._map and self._map.resuming:
            return Forecast(0.0, spent=0.0)
        if self._finished or not task.is_sized or task.stagnated or not task.unmet() or state.spectrum.given:
            return None
        if self._map:
            return Forecast(
                state.costs.series(self._map.steps, state.vectors), reliable=not task.has_outliers
            )
        if self._interval() is None or self.name in task.history.plans:
            return None
        hoped_for = min(task.traits.degree / 2, task.steps or math.inf, _HOPED_FOR)
        finding = rates.SERIES * len(task.targets)
        return Forecast(state.costs.series(hoped_for, state.vectors) + finding, tentative=True)

    def refine(self) -> None:
        state, task, interval = self.state, self.task, self._interval()
        assert interval is not None
        with state.action("bound"):
            terms = state.comm.once(self._expansion, interval)
        self._finished = terms is None
        if terms is not None:
            self._use(terms)
        elif task.history.norms:  # The norms were no guess, so later vectors would fare no better.
            task.history.plans[self.name] = None

    def _until_fractions_pay(self, built: SeriesMap) -> float:
        """Return for about how many vectors partial fractions would cost half as much, with their set-up."""
        costs, counts = self.state.costs, [math.inf]
        for solver in (
            costs.solvers(last_resort=False) if self.task.may_take_poles and costs.factorizes else ()
        ):
            saving = costs.series(built.steps, 1) / 2 - costs.fractions(solver, _USUAL_POLES, 1)
            if not solver.iterative and saving > 0:
                counts.append((rates.FITTING + solver.turns(_USUAL_POLES) * solver.set_up) / saving)
        return min(counts)

    def advance(self, rival: Forecast | None) -> None:
        task, built = self.task, self._map
        assert built is not None
        built.improve(task)
        if not self.state.context.budget.resumable:  # Only this method saves a sum that is under way.
            task.keep(built, self._until_fractions_pay(built))
        # If y has turned out smaller than was guessed, a longer series is tried once.
        self._finished, self._again, self._map = self._again, True, None

    def stop(self) -> None:
        if self._map and self._map.resuming:  # No time was left to go on, but the sum so far is a result.
            self.advance(None)
