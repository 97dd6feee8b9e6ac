"""The problem that Krylov methods compete for, and what those methods have in common."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import ClassVar

from gmfdist.backends.protocols import Block
from gmfdist.errors import InputError
from gmfdist.krylov.recurrence import Recurrence
from gmfdist.krylov.second_pass import NotRepeated
from gmfdist.krylov.target import Target, Traits
from gmfdist.methods.run import Monitor, Review, Run, Subspace
from gmfdist.operators.gram import GramOperator
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.records import Record, attributes, set_attributes
from gmfdist.planning import rates
from gmfdist.planning.budget import OutOfTime
from gmfdist.planning.plan import Event
from gmfdist.planning.scheduler import Forecast, Method
from gmfdist.planning.state import OperatorState
from gmfdist.poles.sequences import Polynomial
from gmfdist.spectrum.ritz import RitzMeasure

USUAL_TOL = 1e-10
"""Runs are planned for this tolerance if only an absolute one is given."""
FIRST_STEPS = 8
"""No forecast is trusted before so many steps."""
LOW_DEGREE = 100
"""If a polynomial of this degree serves f, poles cannot pay."""
_SPARE_BASES = 1.5
"""Growing an orthogonal basis and measuring its defects take room for so many more."""
_SQUARED_FLOOR = 20
"""Rounding that acts on M leaves a relative error of about this many times eps·κ²/√n."""


class Task(ABC):
    """Unit start vectors to run recurrences on, with what the runs so far have shown."""

    forms_vectors = False
    """Whether vectors are formed from the basis at the end, so that it is worth storing."""
    is_probe = False
    """Whether the runs seek σmin, and not a function of M."""
    targets: Sequence[Target] = ()
    size = 0
    """The bytes of the results on this rank."""
    _SHOWN: ClassVar = (
        *("kappa", "polynomial_kappa", "steps", "measure"),
        *("rounding_in_the_way", "too_slow_for_polynomials", "out_of_steps"),
    )

    def __init__(
        self, state: OperatorState, start: Block, tol: float, traits: Traits, turned: bool = False
    ) -> None:
        """If the task is ``turned``, its runs are on T Tᴴ in place of M, which is too large to factorize."""
        self.state, self.start, self.tol, self.traits, self.turned = state, start, tol, traits, turned
        self.M = GramOperator(state.T.turned(), formable=False) if turned else state.M
        self.kappa = state.spectrum.high / state.cyclic.low if state.cyclic and not turned else None
        """The ratio of the ends of σ, as far as any run has shown it."""
        self.polynomial_kappa = 0.0
        """The one that the last polynomial run showed."""
        self.steps: float | None = None
        """The polynomial steps that the task is forecast to take, once some have been taken."""
        self.steps_for_outliers = math.inf
        """The polynomial steps that should do if f is 0 on all but a few outlying values."""
        self.measure: RitzMeasure | None = None
        """What the latest check of any run has shown of the spectrum."""
        self.steps_for_features: Callable[[], float] = float
        """Forecasts the polynomial steps that features of f inside the spectrum take, once any are known."""
        self.stagnated: set[str] = set()
        """The kinds of recurrence that rounding has stopped short of the tolerance."""
        self.rounding_in_the_way = False
        """Whether one of those was as accurate as a recurrence can be."""
        self.too_slow_for_polynomials = False
        """Whether short polynomial recurrences are known to be hopeless."""
        self.out_of_steps = False
        """Whether no further Krylov method could do better within the step limit."""

    @property
    def aim(self) -> float:
        """The relative tolerance to plan for."""
        return self.tol or USUAL_TOL

    @property
    def poles_are_named(self) -> bool:
        """Whether the user has named the poles for this task."""
        return not (self.is_probe or self.turned) and self.state.options.poles.kind not in (
            "auto",
            "polynomial",
        )

    @property
    def f_is_easy(self) -> bool:
        """Whether a polynomial of low degree serves every function.

        The degree alone does not show that. It is judged at a few hundred points, which can miss a break near
        an end of the spectrum.
        """
        return self.traits.degree <= LOW_DEGREE and self.traits.smooth

    @property
    def may_take_poles(self) -> bool:
        """Whether the options and the operator allow poles of our own choice."""
        options, solvable = self.state.options, self.state.costs.explicit
        allowed = options.poles.kind != "polynomial" and options.recurrence != "compressed"
        return allowed and (solvable or options.solver == "iterative") and not self.turned

    @property
    def checks(self) -> int:
        """How many error bounds a run is forecast to end with. A first look counts those of one vector."""
        return 0

    @abstractmethod
    def solved(self) -> bool:
        """Return whether all that was asked for has been found."""

    @abstractmethod
    def unmet(self) -> list[int]:
        """Return the start vectors that a further run could help."""

    @abstractmethod
    def monitor(self, subspace: Subspace, columns: Sequence[int]) -> Monitor:
        """Return the judge of a new run on these start vectors."""

    def saved(self) -> Record:
        """Return what the runs that have ended have shown, for a checkpoint."""
        return attributes(self, self._SHOWN) | {"stagnated": sorted(self.stagnated)}

    def restore(self, saved: Record) -> None:
        """Undo ``saved``."""
        set_attributes(self, self._SHOWN, saved)
        self.stagnated = set(saved["stagnated"])

    def kappa_from(self, review: Review) -> float:
        """Return the ratio of the ends of σ that a review suggests."""
        return max(self.state.spectrum.high / (review.least or math.inf), 2)

    def gram_is_accurate(self, kappa: float) -> bool:
        """Return whether the tolerance is likely to survive rounding that acts on M itself, at this κ."""
        return _SQUARED_FLOOR * EPS * kappa**2 < self.aim * math.sqrt(self.M.order)

    def orthogonal_steps_that_fit(self, memory: float, two_sided: bool) -> float:
        """Return how many steps with full orthogonalisation fit into so many bytes."""
        rows, columns = self.state.costs.local
        return memory / (
            self.start.itemsize * (len(self.start) + _SPARE_BASES) * (columns + two_sided * rows)
        )


def no_basis_fits() -> InputError:
    """Return the error for a memory budget that leaves no room for an orthogonal basis."""
    return InputError("no basis fits in the memory budget: raise --memory, or use --recurrence two-pass")


class KrylovMethod(Method):
    """A method that makes runs of a recurrence.

    A subclass defines ``forecast_start``, ``start`` and ``ended``. A run that is left gives up its basis, so
    a method that is taken up again starts anew. Its forecast is then at least twice what it had cost, and a
    run keeps to its first forecast until it has spent that much. So methods that take turns go twice as far
    each time, and the repeated steps cost no more than the last run.

    A run from a checkpoint is also begun by ``start``, which then finds the saved method in ``resuming``.
    """

    remembered: tuple[str, ...] = "_promised", "_spent_before"

    def __init__(self, task: Task) -> None:
        self.task, self.state = task, task.state
        self.run: Run | None = None
        self._promised = 0.0
        """The cost of the steps that was forecast for the run when it began."""
        self._spent_before = 0.0
        """What the last run had cost when it was left."""
        self.resuming: Record | None = None

    @abstractmethod
    def forecast_start(self) -> Forecast | None:
        """Return the forecast for a new run, or None if that is not allowed or could not help."""

    @abstractmethod
    def start(self) -> Run:
        """Begin a run, by calling ``new_run``."""

    @abstractmethod
    def ended(self, run: Run, stagnated: bool) -> None:
        """Record that a run has gone as far as it can. ``stagnated`` says that rounding stopped it."""

    def forecast_rest(self, run: Run, review: Review) -> Forecast:
        """Return the forecast for the run under way. By default it is never left."""
        return Forecast(0.0, spent=0.0)

    def coming_set_up(self) -> float:
        """Return the cost of the set-ups that the run under way now plans beyond its first forecast."""
        return 0.0

    def learn(self, run: Run, review: Review) -> None:
        """Tell the task what a review has shown, for the forecasts of all methods."""

    def adapt(self, run: Run, review: Review, rival: Forecast | None) -> None:
        """Adjust the run before it goes on from a review."""

    def new_run(
        self,
        build: Callable[..., Recurrence],
        limit: int,
        reason: Event,
        poles: Polynomial | None = None,
        columns: Sequence[int] | None = None,
        accuracy: Callable[[float], float] = lambda bound: 0.0,
    ) -> Run:
        """Return a run of at most ``limit`` steps, on the recurrence that ``build`` makes from start vectors.

        By default its poles are infinite, and its ``columns`` are all the start vectors that need a run. If a
        saved run is to go on, ``build`` also gets its recurrence as the keyword ``saved``.
        """
        task, saved = self.task, self.resuming and self.resuming["run"]
        saved = saved if saved and saved["recurrence"]["size"] <= limit else None  # Memory may have shrunk.
        columns = saved["columns"] if saved else task.unmet() if columns is None else columns
        with self.state.action("steps", reason):
            start = task.start if len(columns) == len(task.start) else task.start[list(columns)]
            recurrence = build(start, saved=saved["recurrence"]) if saved else build(start)
        subspace = Subspace(self.state, recurrence, limit)
        run = Run(subspace, columns, task.monitor(subspace, columns), poles or Polynomial(), reason, accuracy)
        if saved:
            run.restore(saved, self.poles_still_suit())
        return run

    def poles_still_suit(self) -> bool:
        """Return whether the run that is ``resuming`` can keep to its sequence of poles."""
        return True

    def saved(self) -> Record:
        return super().saved() | {"run": self.run and self.run.saved()}

    def restore(self, saved: Record) -> None:
        """Begin the saved run at once, so that it has a result to give even if no time is left."""
        super().restore(saved)
        while (start := saved["run"] and self.forecast_start()) and start.tentative:
            self.refine()
        if start:
            self.resuming = saved
            self.run, self.under_way, self.resuming = self.start(), True, None

    def forecast(self) -> Forecast | None:
        """Add to the forecast of the steps the check that each vector needs at the end."""
        steps = self._forecast_steps()
        if steps is None or not steps.remaining or steps.tentative:
            return steps
        return steps._replace(remaining=steps.remaining + rates.CHECK * self.task.checks)

    def _forecast_steps(self) -> Forecast | None:
        if self.run is not None and self.run.review is None:  # It comes from a checkpoint, unchecked.
            return Forecast(0.0, spent=0.0)
        if self.run is not None and self.run.review is not None:
            rest = self.forecast_rest(self.run, self.run.review)
            unspent = self._promised - (rest.spent or 0.0)
            most = unspent + self.coming_set_up() if unspent > 0 else math.inf
            return rest._replace(remaining=min(rest.remaining, most))
        if self.task.out_of_steps or not self.task.unmet() or (start := self.forecast_start()) is None:
            return None
        return start._replace(remaining=max(start.remaining, start.indivisible + 2 * self._spent_before))

    def advance(self, rival: Forecast | None) -> None:
        if self.run is None and (promise := self._forecast_steps()):
            self._promised = promise.remaining - promise.indivisible
        run = self.run = self.run or self.start()
        if run.review is not None:
            self.adapt(run, run.review, rival)
        if run.waiting:
            run.advance()
        if run.waiting and run.review is not None:
            self.task.measure = run.subspace.measure
            self.learn(run, run.review)
        else:
            self._spent_before = 0.0
            if (stagnated := self._finish(run, cheaply=False)) is not None:
                self.ended(run, stagnated)

    def _finish(self, run: Run, cheaply: bool) -> bool | None:
        """Return what ``Monitor.finish`` does, or None if the run was in vain and must be made again."""
        stagnated = None
        try:
            with self.state.action("steps", run.reason):
                stagnated = run.monitor.finish(cheaply)
        except NotRepeated:
            self.state.note("not repeated")
        self.close()
        return stagnated

    def leave(self) -> None:
        if self.run is not None and self.run.review is not None:
            self._spent_before = self.forecast_rest(self.run, self.run.review).spent or 0.0
            self._finish(self.run, cheaply=True)

    def stop(self) -> None:
        if self.run is not None and self.state.context.wants_partial_results:
            self.run.check_for_the_last_time()
            with suppress(OutOfTime):  # With a checkpoint, a second pass is left to the next run.
                self._finish(self.run, cheaply=False)

    def close(self) -> None:
        if self.run is not None:
            self.run.recurrence.close()
        self.run = None
