"""A Chebyshev series, for a smooth f of a Hermitian matrix whose spectrum is closely enclosed."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gmfdist.error.answer import Answer, relative
from gmfdist.error.approximant import safe_norm
from gmfdist.error.criterion import Outcome, goals
from gmfdist.krylov.chebyshev import Interval, Series, polynomials, series
from gmfdist.krylov.combinations import Sums
from gmfdist.krylov.target import Target
from gmfdist.methods.vector_task import VectorTask
from gmfdist.parallel.records import Record, VectorBlocks
from gmfdist.planning import rates
from gmfdist.planning.budget import OutOfTime
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import Forecast, Method
from gmfdist.result import Check, LowerEnd

# These only tune speed.
_MARGIN = 4e-3  # The interval is wider than the spectrum by this share at each end, which damps rounding.
_BELOW_THE_GUESS = 0.4  # The degree is chosen for this share of the ‖y‖ that the Ritz values suggest.
_HOPED_FOR = 3000  # Until the series is found, half the degree of the traits is hoped for, up to this.
_DEPTHS = 4, 64  # So many terms are summed at once, for one function and for many.


class ChebyshevSeries(Method):
    """One series for each function serves all vectors. The first Lanczos steps show how large y will be."""

    name = "terms of a Chebyshev series"
    remembered = "_interval", "_degrees", "_finished"

    def __init__(self, task: VectorTask) -> None:
        self.task, self.state = task, task.state
        self._series: dict[Target, Series] = {}
        self._interval: Interval | None = None
        self._norms: dict[tuple[Target, int], float] = {}
        """The ‖y‖ that a first sum has shown, for each target and vector whose guess was too high."""
        self._degrees: list[int] = []
        """One for each answer that is not met, once the series are known."""
        self._finished = not self._applies()
        self._sum_so_far: Callable[[], Record] | None = None
        """Gives the state of the sum that is under way."""
        self._resuming: Record | None = None

    def saved(self) -> Record:
        targets = self.task.targets
        return super().saved() | {
            "series": [self._series[target] for target in targets if self._series],
            "norms": [(targets.index(target), j, norm) for (target, j), norm in self._norms.items()],
            "sum": self._sum_so_far and self._sum_so_far(),
        }

    def restore(self, saved: Record) -> None:
        super().restore(saved)
        targets, self._resuming = self.task.targets, saved["sum"]
        self._series = dict(zip(targets, saved["series"], strict=False))
        self._norms = {(targets[i], j): norm for i, j, norm in saved["norms"]}
        self.under_way = bool(self._resuming)

    def _applies(self) -> bool:
        """Return whether the options allow a series, and f(M) b is wanted with no rank tolerance."""
        task, options, spectrum = self.task, self.state.options, self.state.spectrum
        free = options.recurrence == "auto" and not (task.poles_are_named or spectrum.given)
        enclosed = task.M.factor is None and task.M.explicit and spectrum.semidefinite
        return (
            free
            and enclosed
            and task.forms_vectors
            and all((spectrum.definite or not t.truncated) and not (t.skew or t.gaps) for t in task.targets)
        )

    @property
    def _unmet(self) -> list[Answer]:
        return [answer for answer in self.task.answers if not answer.met]

    def _cost(self, degree: float) -> float:
        return self.state.costs.series(degree, self.state.vectors)

    def forecast(self) -> Forecast | None:
        task = self.task
        if self._resuming:
            return Forecast(0.0, spent=0.0)
        if self._finished or task.measure is None or task.stagnated or not task.unmet():
            return None
        if not self._series:
            finding = rates.SERIES * len(task.targets)
            return Forecast(self._cost(min(task.traits.degree / 2, _HOPED_FOR)) + finding, tentative=True)
        return Forecast(self._cost(max(self._degrees)), reliable=True)

    def _goal(self, answer: Answer) -> float:
        """Return the error to aim at, from the norm of y as far as it is known."""
        assert self.task.measure is not None
        _, theta, beta, _ = self.task.measure
        if (norm := self._norms.get((answer.target, answer.column))) is None:
            f = answer.target.f(np.sqrt(np.maximum(theta, 0)))
            norm = _BELOW_THE_GUESS * safe_norm(np.nan_to_num(beta * f))
        return float(goals(norm, self.task.tol, answer.atol))

    def _choose_degrees(self) -> list[int]:
        """Return a degree for each answer that is not met, or none unless each has one. Not collective."""
        degrees = [self._series[each.target].degree(self._goal(each)) for each in self._unmet]
        most = self.state.options.max_steps or math.inf
        usable = [degree for degree in degrees if degree is not None and degree < most]
        return usable if len(usable) == len(degrees) else []

    def refine(self) -> None:
        state, spectrum, task = self.state, self.state.spectrum, self.task
        low, high = spectrum.bottom, spectrum.high**2
        room = math.inf if task.traits.degree < math.inf else max(low, 0) / 2  # f may be singular at 0.
        margin = min(_MARGIN * (high - low), room)
        interval = self._interval = Interval(low - margin, high + margin, margin)

        def find() -> list[Series]:
            allowed, found = dict[Target, float](), []
            for answer in task.answers:
                allowed[answer.target] = min(self._goal(answer), allowed.get(answer.target, math.inf))
            for target in task.targets:
                if (own := series(target, interval, allowed[target], spectrum.rounding * high)) is None:
                    return []
                found.append(own)
            return found

        with state.action("bound"):
            self._series = dict(zip(task.targets, state.comm.once(find), strict=False))
            self._degrees = state.comm.once(self._choose_degrees) if self._series else []
        self._finished = not self._degrees

    def _sum(self, answers: list[Answer], degrees: list[int]) -> tuple[list[np.ndarray], int]:
        """Return the sum for each answer, and the number of terms taken, which a time limit may cut."""
        assert self._interval is not None
        columns, done = sorted({answer.column for answer in answers}), 0
        start, by_degree = self.task.start[columns], sorted(range(len(answers)), key=lambda i: -degrees[i])
        own = [[i for i in by_degree if answers[i].column == j] for j in columns]
        sums = [
            Sums([self._series[answers[i].target].coefficients[: degrees[i] + 1] for i in some], start[0])
            for some in own
        ]
        depth = int(np.clip(2 * len(own[0]), *_DEPTHS))
        slowest = self._series[answers[by_degree[0]].target]
        space, last_two = self.task.M.space, []
        if saved := self._resuming:
            self._resuming, done, last_two = None, saved["done"], list(saved["last_two"].blocks(space))
            for each, vectors in zip(sums, saved["sums"], strict=True):
                each.restore(vectors, space)

        def so_far() -> Record:
            vectors = [each.saved(space) for each in sums]
            return {
                "degrees": degrees,
                "done": done,
                "sums": vectors,
                "last_two": VectorBlocks(space, last_two),
            }

        self._sum_so_far, terms = so_far, polynomials(self.task.M, start, self._interval, depth, last_two)
        with suppress(OutOfTime):  # The scheduler finds the time up, too.
            while done <= max(degrees):
                if done:
                    self.state.context.before_a_step((done, float(slowest.truncation[done])))
                slab = next(terms)
                for j, each in enumerate(sums):
                    each.add(done, slab[:, j])
                done, last_two = done + depth, list(slab[-2:])
        self._sum_so_far = None
        found = {
            i: y
            for some, each in zip(own, sums, strict=True)
            for i, y in zip(some, each.vectors(), strict=True)
        }
        return [found[i] for i in range(len(answers))], done

    def _deliver(self, answer: Answer, y: np.ndarray, degree: int) -> None:
        """Put the sum into the answer, unless that has a better iterate."""
        own = self._series[answer.target]
        norm = own.unit * float(self.task.M.space.norms(y[None])[0])
        main, floor = own.unit * float(own.truncation[degree]), own.unit * float(own.rounding[degree])
        met = main + floor <= goals(norm, self.task.tol, answer.atol)
        self._norms[answer.target, answer.column] = max(norm - main - floor, 0)
        if met or main + floor < answer.error:
            answer.deliver(y, norm, main, floor, Outcome.ACCEPT if met else Outcome.STEP_LIMIT, own.unit)
            answer.steps, answer.history = degree + 1, (Check(degree + 1, relative(main + floor, norm)),)
            answer.poles, answer.recurrence, answer.invariant = (math.inf,), "short", False
            answer.lower, answer.lower_end = 0.0, LowerEnd.NOT_NEEDED

    def advance(self, rival: Forecast | None) -> None:
        state, answers, again = self.state, self._unmet, bool(self._norms)
        # Other methods may have met some answers, and shown more of the others, since the forecast.
        if degrees := self._resuming["degrees"] if self._resuming else state.comm.once(self._choose_degrees):
            with state.action("steps", event("Chebyshev series")):
                vectors, done = self._sum(answers, degrees)
                for answer, y, degree in zip(answers, vectors, degrees, strict=True):
                    self._deliver(answer, y, min(degree, done - 1))
        self._degrees = [] if again or not degrees else state.comm.once(self._choose_degrees)
        self._finished = not self._degrees

    def stop(self) -> None:
        if self._resuming:  # No time was left to go on, but the sum so far is a result.
            self.advance(None)
