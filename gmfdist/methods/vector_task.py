"""The task of computing functions of M on start vectors, and the keeping of each run's best iterates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, Protocol

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer, Stagnation, relative
from gmfdist.error.approximant import safe_norm
from gmfdist.error.convergence import Convergence
from gmfdist.error.criterion import COMPRESSION_SHARE, Decision, Outcome, goals, improvement
from gmfdist.krylov.compression import Pending
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import Combination, Pause
from gmfdist.krylov.target import Start, Target, Traits
from gmfdist.methods.run import Monitor, Review, Subspace
from gmfdist.methods.stopping_check import Iterate, StoppingCheck
from gmfdist.methods.task import Task
from gmfdist.parallel.floating import TINY
from gmfdist.parallel.records import Record, VectorBlocks
from gmfdist.parallel.space import Space
from gmfdist.planning.state import OperatorState
from gmfdist.result import Check, LowerEnd, Reason

_BELOW_THE_GUESS = 0.4
"""Errors are planned for this share of the ‖y‖ that the Ritz values suggest. This only tunes speed."""
_FEW_ABOVE = 0.3
"""There are outliers if fewer than this share of the Ritz values lie in the upper half. It tunes speed."""


class FixedMap(Protocol):
    """What a task needs of a ``linear_map.LinearMap``."""

    @property
    def holds(self) -> bool: ...

    def improve(self, task: VectorTask) -> None: ...


@dataclass
class History:
    """What the earlier vectors have shown of some targets. A ``MatrixFunction`` keeps it between calls."""

    map: FixedMap | None = None
    runs: int = 0
    """The vectors that have needed a run since the map was built, or since the beginning."""
    served: int = 0
    """The vectors that maps have served."""
    review: float | None = None
    """Once this many vectors are ``served``, the map is dropped and the method is chosen anew.

    It is None until a map is built. Only the first map can be dropped so, and after that it is infinite.
    """
    norms: dict[Target, float] = field(default_factory=dict)
    """For each target, the least ‖y‖ among the unit vectors of the latest run."""
    plans: dict[str, Any] = field(default_factory=dict)
    """What each method has worked out for a new map, so that it need not do so again for each block."""
    decomposed: set[str] = field(default_factory=set)
    """The dense decompositions that need not be tried again."""

    def begin_a_call(self) -> None:
        """Drop the map if it has served ``review`` vectors.

        They then count as ``runs``, so the next method is chosen for a correspondingly long series of calls.
        """
        if self.review is not None and self.served >= self.review:
            self.map, self.runs, self.review = None, self.runs + self.served, math.inf


class VectorTask(Task):
    """A method improves the ``answers``, of which there is one for each target and each start vector."""

    def __init__(
        self,
        state: OperatorState,
        start: Block,
        tol: float,
        traits: Traits,
        answers: list[Answer],
        starts: Sequence[Start],
        b: Block | None = None,
        turned: bool = False,
        history: History | None = None,
    ) -> None:
        """``starts`` describes each row of ``start``.

        In the transposed form, those are Tᴴ times the rows of b.
        """
        super().__init__(state, start, tol, traits, turned)
        self.answers, self.starts, self.b = answers, starts, b
        self.targets = list(dict.fromkeys(answer.target for answer in answers))
        self.forms_vectors = not traits.quadratic
        self.history = history or History()

    @property
    def is_plain(self) -> bool:
        """Whether vectors are wanted, from b or Tᴴ b, and the options leave the choice of a method open."""
        options, target = self.state.options, self.targets[0]
        from_b = not self.turned and (self.b is not None or target.order == target.power)
        return self.forms_vectors and from_b and options.recurrence == "auto" and not self.poles_are_named

    @property
    def is_sized(self) -> bool:
        """Whether any run has shown about how large y is."""
        return self.measure is not None or bool(self.history.norms)

    @property
    def has_outliers(self) -> bool:
        """Whether a few values seem to lie far above the rest, which Lanczos steps gain from."""
        half = self.state.spectrum.high**2 / 2
        return self.measure is not None and bool(np.mean(self.measure.theta > half) < _FEW_ABOVE)

    @property
    def checks(self) -> int:
        return (self.state.vectors if self.is_sized else 1) * len(self.targets)

    def expected_norm(self, answer: Answer) -> float:
        """Return a low guess of ‖y‖, for a task that ``is_sized``. This is not collective."""
        target, bound = answer.target, answer.bound
        if bound and bound.total < bound.norm / 2:
            return bound.norm - bound.total
        if target in self.history.norms or self.measure is None:
            return self.history.norms.get(target, 0.0)
        sigma = np.sqrt(np.maximum(self.measure.theta, target.span[0] ** 2))
        parts = self.starts[answer.column].length * self.measure.beta * sigma ** (target.power - target.order)
        return _BELOW_THE_GUESS * safe_norm(np.nan_to_num(parts * (target.f(sigma) + target.offset)))

    def record_norms(self) -> None:
        """Put into the history how large y has turned out."""
        found: dict[Target, float] = {}
        for answer in self.answers:
            if answer.met and answer.bound:
                found[answer.target] = min(answer.bound.norm, found.get(answer.target, math.inf))
        self.history.norms |= found

    def keep(self, built: FixedMap, review: float = math.inf) -> None:
        """Leave a map for the later vectors. Another may be better once it has served ``review`` of them."""
        history = self.history
        history.map, history.runs, history.plans = built, 0, {}
        history.review = review if history.review is None else math.inf

    @cached_property
    def degrees(self) -> dict[Target, float]:
        """The degree of a polynomial that serves each target, by which several are ranked. Collective."""
        targets, found = self.targets, [math.inf]
        if len(targets) > 1:
            found = self.state.comm.once(lambda: [target.degree(self.aim) or math.inf for target in targets])
        return dict(zip(targets, found, strict=True))

    def solved(self) -> bool:
        return all(answer.met for answer in self.answers)

    def unmet(self) -> list[int]:
        missed = [answer for answer in self.answers if not answer.met]
        attainable = any(answer.outcome != Outcome.UNATTAINABLE for answer in missed)
        return sorted({answer.column for answer in missed}) if attainable else []

    def monitor(self, subspace: Subspace, columns: Sequence[int]) -> Monitor:
        return _BestIterates(self, subspace, columns)

    @property
    def key(self) -> list[object]:
        """The tolerances and the form. Three digits do, since a checkpoint's answers are judged again."""
        tolerances = [f"{each:.3g}" for each in (self.tol, *(answer.atol for answer in self.answers))]
        return [tolerances, self.turned]

    @property
    def size(self) -> int:  # type: ignore[override]
        return sum(answer.vector.nbytes for answer in self.answers if answer.vector is not None)

    def _space(self, answer: Answer) -> Space:
        return self.M.T.row_space if answer.target.power else self.M.space

    def saved(self) -> Record:
        vectors = [
            None if a.vector is None else VectorBlocks(self._space(a), [a.vector[None]]) for a in self.answers
        ]
        return super().saved() | {
            "answers": [answer.saved() for answer in self.answers],
            "vectors": vectors,
        }

    def restore(self, saved: Record) -> None:
        for answer, found, vector in zip(self.answers, saved["answers"], saved["vectors"], strict=True):
            answer.restore(found)
            answer.vector = vector and vector.block(self._space(answer))[0]
        super().restore(saved)


def _keep(projection: Projection, iterates: Sequence[Iterate]) -> None:
    """Give the iterates the coefficients that their bounds are for, with one product for all of a kind."""
    kinds: dict[tuple[int, np.dtype], dict[Iterate, np.ndarray]] = {}
    for each in iterates:
        assert each.answer.bound is not None
        weights = each.answer.bound.weights
        kinds.setdefault((each.answer.target.power, weights.dtype), {})[each] = weights
    for (power, _), alike in kinds.items():
        columns = projection.coefficients(np.column_stack(list(alike.values())), power)
        for each, column in zip(alike, columns.T, strict=True):
            each.coefficients = column.copy()


def _pace(slowest: Iterate, before: Convergence) -> Convergence:
    """Return the convergence of the slowest iterate, given that of the slowest at the last check.

    One that waited then has no recent rate of its own, so it continues the other's history.
    """
    waited = before.seen and all(check.step != before.seen[-1][0] for check in slowest.history)
    return Convergence((*before.seen, slowest.convergence.seen[-1])) if waited else slowest.convergence


class _BestIterates(Monitor):
    """Keeps the coefficients of the best iterate for each answer, and forms their vectors at the end."""

    def __init__(self, task: VectorTask, subspace: Subspace, columns: Sequence[int]) -> None:
        self._task, self._subspace, self._recurrence, self._columns = (
            task,
            subspace,
            subspace.recurrence,
            columns,
        )
        self.forms_vectors = task.forms_vectors
        unmet = [replace(a, outcome=Outcome.GO_ON, steps_needed=0.0) for a in task.answers if not a.met]
        degrees = task.degrees
        self._iterates = [[Iterate(a, degrees[a.target]) for a in unmet if a.column == j] for j in columns]
        self._paces = [Convergence() for _ in columns]  # of the slowest function at each check

    def saved(self) -> Record:
        iterates = [[each.saved() for each in some] for some in self._iterates]
        return {"iterates": iterates, "paces": self._paces}

    def restore(self, saved: Record) -> None:
        self._paces = saved["paces"]
        for iterate, own in zip(chain(*self._iterates), chain(*saved["iterates"]), strict=True):
            iterate.restore(own)

    def _going_on(self, j: int) -> list[Iterate]:
        return [each for each in self._iterates[j] if each.answer.outcome == Outcome.GO_ON]

    def check(self, j: int) -> Review | None:
        task, state, start = self._task, self._task.state, self._task.starts[self._columns[j]]
        check = StoppingCheck(self._subspace, j, self._going_on(j), start, task.tol)
        check.run()
        with state.action("bound"):
            pairs = zip(check.iterates, check.decisions, strict=True)
            _keep(check.projection, [it for it, decision in pairs if self._record(j, check, it, decision)])
        pairs = zip(check.iterates, check.decisions, strict=True)
        if not (distances := {it: d.distance for it, d in pairs if it.answer.outcome == Outcome.GO_ON}):
            return self.check(j) if self._going_on(j) else None  # Some functions had waited for the slowest.
        slowest, ritz, spectrum = (
            max(distances, key=distances.__getitem__),
            self._subspace.ritz[j],
            state.spectrum,
        )
        least = ritz.extrapolate(check.projection, start, state.T.shape)
        # No pole goes below what is known to be the end of the spectrum.
        low = (spectrum.status == LowerEnd.CERTIFIED and spectrum.lower) or 0.0
        low = max(low, spectrum.span()[0] * spectrum.definite)
        pace = self._paces[j] = _pace(slowest, self._paces[j])
        worst_at = check.decisions[check.iterates.index(slowest)].predicted.bound.worst_at
        return Review(pace, slowest.history[-1].bound, ritz.sigma.clip(low), max(least, low), worst_at)

    def _record(self, j: int, check: StoppingCheck, iterate: Iterate, decision: Decision) -> bool:
        """Add the check to the iterate's history, and return whether its bound is proven and the best."""
        answer, recurrence, spectrum = iterate.answer, self._recurrence, self._task.state.spectrum
        step, shown, lower = len(check.projection.sigma), decision.predicted.bound, decision.proven.lower
        iterate.convergence = iterate.convergence.after(step, decision.distance)
        iterate.history += (Check(step, relative(shown.total, shown.norm)),)
        if not check.measured:
            return False
        answer.outcome, answer.out_of_reach = decision.outcome, decision.out_of_reach
        answer.invariant = bool(recurrence.exhausted[j] or recurrence.broke_down[j])
        if answer.reason == Reason.STAGNATED and (ritz := self._subspace.measure):
            length = self._task.starts[answer.column].length
            answer.stagnation = Stagnation(answer.target, ritz._replace(beta=length * ritz.beta), shown.floor)
        if bound := improvement(decision, answer.bound):
            answer.bound, answer.steps, answer.history = bound, step, iterate.history
            answer.poles = tuple(dict.fromkeys(recurrence.poles[: step - 1]))
            answer.least = float(min(self._subspace.ritz[j].sigma, default=0))
            answer.lower = lower or spectrum.threshold * answer.target.truncated
            answer.lower_end = LowerEnd.NOT_NEEDED if lower is None else spectrum.status
        return bound is not None

    def expect(self, steps: float) -> None:
        for iterates in self._iterates:
            for iterate in iterates:
                iterate.answer.steps_needed = steps

    def _improved(self) -> list[tuple[Answer, Combination, float]]:
        """Return each answer that this run improved, the combination for its vector, and the error
        to spare.
        """
        found = []
        for j, iterates in enumerate(self._iterates):
            for answer, coefficients in ((each.answer, each.coefficients) for each in iterates):
                if coefficients is not None and (bound := answer.bound):
                    goal = goals(bound.norm, self._task.tol, answer.atol)
                    spare = (
                        goal - bound.total if answer.met else COMPRESSION_SHARE * min(bound.total, bound.norm)
                    )
                    found.append(
                        (answer, Combination(j, answer.target.power, coefficients), spare / bound.unit)
                    )
        return found

    def compress(self) -> None:
        task = self._task
        assert isinstance(self._recurrence, Lanczos)

        def allowed(answer: Answer) -> Pending:
            tol, atol = task.tol, answer.atol / max(task.starts[answer.column].length, TINY)
            return Pending(
                answer.target, COMPRESSION_SHARE * tol, COMPRESSION_SHARE * atol, task.traits.some_entire
            )

        pending = [[allowed(each.answer) for each in self._going_on(j)] for j in range(len(self._iterates))]
        self._recurrence.compress(
            pending, [(combination, spare) for _, combination, spare in self._improved()]
        )

    def _form_vectors(self, pause: Pause | None) -> None:
        recurrence, improved = self._recurrence, self._improved()
        if self._task.traits.quadratic:
            for answer, _, _ in improved:  # Its steps are taken once, though no basis is kept.
                answer.recurrence = "short" if recurrence.name == "two-pass" else recurrence.name
        elif improved:
            answers, combinations, spares = zip(*improved, strict=True)
            losses = recurrence.losses(combinations)
            if not all(loss <= spare or not loss for loss, spare in zip(losses, spares, strict=True)):
                recurrence.forget()  # Compression has lost too much, so a second pass is made.
                losses = [0.0] * len(losses)
            vectors = recurrence.conclude(combinations, pause)
            for answer, vector, loss in zip(answers, vectors, losses, strict=True):
                answer.vector, answer.recurrence = vector, recurrence.name
                answer.bound = replace(answer.bound, floor=answer.bound.floor + loss * answer.bound.unit)

    def finish(self, cheaply: bool) -> bool:
        task = self._task
        stagnated = all(
            i.answer.met or i.answer.reason == Reason.STAGNATED for some in self._iterates for i in some
        )
        if cheaply and self._recurrence.name == "two-pass" and task.forms_vectors:
            self._iterates = [[each for each in some if each.answer.met] for some in self._iterates]
        context = task.state.context
        # Without a checkpoint, a second pass that was stopped would leave nothing.
        self._form_vectors(context.before_a_step if context.budget.resumable and not cheaply else None)
        # If rounding is in the way, that stays the reason unless this run has done better.
        new = {
            (each.answer.target, each.answer.column): each.answer
            for some in self._iterates
            for each in some
            if each.coefficients is not None or not task.rounding_in_the_way or stagnated
        }
        task.answers = [new.get((answer.target, answer.column), answer) for answer in task.answers]
        return stagnated
