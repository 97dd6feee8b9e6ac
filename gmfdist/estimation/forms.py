"""Sums of quadratic forms zᴴ f(M) z over blocks of vectors, as Gauss rules. Everything here is collective.

A block is one vector for I ⊗ M, so a single Lanczos recurrence and a single bound serve all of it. If that
takes more than a few hundred steps, the vectors go one by one to the methods of ``methods.vectors``, which
can use poles and find a lower end.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer
from gmfdist.error.bound import error_bound
from gmfdist.error.convergence import Convergence
from gmfdist.error.form_bound import enclosure
from gmfdist.error.quadrature import Rule, null_rule, rule
from gmfdist.errors import GmfdistError
from gmfdist.estimation.outliers import Outliers
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Start, Target
from gmfdist.methods.storage import block_size, most_polynomial_steps
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import TINY
from gmfdist.parallel.norms import norms
from gmfdist.parallel.records import Record, VectorBlocks, attributes, set_attributes
from gmfdist.planning import rates
from gmfdist.planning.context import Action
from gmfdist.planning.costs import USUAL_KAPPA
from gmfdist.planning.state import OperatorState
from gmfdist.result import Entry, LowerEnd
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.ritz import RitzValues
from gmfdist.workspace.columns import Request, Rows, compute

# These only tune speed, and were set on ``make bench-traces``. Costs are in seconds.
_ENTRIES = 1 << 17  # A block has about so many entries on a rank, so that it stays in the cache.
# These are the Lanczos steps of a first look, before the first check, of a usual run, and of a run at most.
_GLANCE, _FIRST_CHECK, _USUAL_STEPS, _MOST_STEPS = 5, 3, 10, 300
_STRIDE = 16  # The next check is put off by the steps so far divided by this.
CHECKS = 4e-3  # This is the cost of the checks on one vector in a run by the vector methods.
_FIRST_RUN = 0.03  # This is the extra cost of the first run by the vector methods.
# Such a run costs this many times its plan for poles, since it may add poles and an inertia count.
_MORE_POLES = 2


class FormBatch(NamedTuple):
    """The Gauss rule of one function for some vectors that were run together."""

    vectors: int
    mass: float
    """The sum of the squared norms of the vectors."""
    rule: Rule
    floor: float
    """The part of the error bound that more steps cannot reduce, for a vector of norm 1."""

    def saved(self) -> Record:
        """Return the fields, for a checkpoint."""
        return self._replace(rule=self.rule.summary())._asdict()


class _Stacked(Operator):
    """The operator I ⊗ M, for which a whole block is one vector."""

    def __init__(self, M: Operator, count: int, outliers: Outliers | None) -> None:
        super().__init__(M.T, replace(M.T.column_space, stacked=count))
        self._M, self._shape, self._outliers = M, (count, len(M.space.part)), outliers
        self.explicit = M.explicit

    def times(self, x: Block, out: Block | None = None, *, formed: bool = False) -> Block:
        formed &= self.T.counts["products"] >= rates.FORMING_STEPS
        room = None if out is None else out.reshape(self._shape)
        image = np.ascontiguousarray(self._M.times(block := x.reshape(self._shape), room, formed=formed))
        if self._outliers:
            image -= self._outliers.moved(self.comm, block)
        return image.reshape(x.shape)


def _review(
    projection: Projection, targets: Sequence[Target], spectrum: Spectrum, tol: float, atol: float
) -> tuple[float, list[tuple[Rule, float]]]:
    """Return the factor by which the bounds have yet to fall, and each target's rule and floor.

    The factor is infinite if the goal is out of reach. The list is empty until every target meets its goal.
    """
    regions = [spectrum.region(spectrum.lower, target) for target in targets]
    rules = [rule(projection, target, region) for target, region in zip(targets, regions, strict=True)]
    middles, radii = map(np.abs, zip(*map(enclosure, rules), strict=True))
    goals = np.maximum(np.maximum(tol * middles, atol), TINY)
    with np.errstate(all="ignore"):
        if not (distance := float(np.max(radii / goals))) <= 1:
            return distance if distance < math.inf else math.inf, []
    bounds = [
        error_bound(projection, *each, Start(1.0, 0.0), tol) for each in zip(targets, regions, strict=True)
    ]
    pairs = zip(targets, bounds, goals, strict=True)
    if any(not b.floor <= goal / 2 or (target.singular and b.null_part) for target, b, goal in pairs):
        return math.inf, []
    return distance, [(found, bound.floor) for found, bound in zip(rules, bounds, strict=True)]


def _stuck(convergence: Convergence) -> bool:
    """Return whether doubling the steps has failed to halve the bound.

    Even beside a singularity of f, the bound should fall as 1/steps².
    """
    step, left = convergence.seen[-1]
    before = [old for k, old in convergence.seen if _USUAL_STEPS <= k <= step / 2]
    return bool(before) and left > before[-1] - math.log(2)


class _TooExpensive(GmfdistError):
    """Ends a run before an action that would have brought it to this ``cost``."""

    def __init__(self, cost: float) -> None:
        super().__init__(cost)
        self.cost = cost


def _within(state: OperatorState, allowance: float) -> Callable[[Action], None]:
    """Return a guard that lets the work from now on cost no more than the allowance."""
    before = state.spent + state.spent_certifying

    def guard(action: Action) -> None:
        if (cost := state.spent + state.spent_certifying - before + action.cost) > allowance:
            raise _TooExpensive(cost)

    return guard


class Forms:
    """Computes the quadratic forms of some targets, and keeps what the runs show of their cost."""

    _SAVED = "pooled", "opening", "_most", "_depth", "_solving", "_usual"

    def __init__(self, state: OperatorState, targets: Sequence[Target], request: Request) -> None:
        self._functions = dict(zip(targets, request.functions, strict=True))
        self.state, self._request, options = state, request, state.options
        self.pooled = options.poles.kind in ("auto", "polynomial") and options.recurrence != "full"
        """Whether one recurrence is to take a whole block."""
        self._most, self._depth, self._solving, self._usual = _MOST_STEPS, 0, 0.0, _USUAL_STEPS
        self.outliers: Outliers | None = None
        """The eigenpairs that are taken out of M, if any. Every vector must then be orthogonal to them."""
        self.opening = 0.0
        """The cost of whatever has to be done before the next vector."""
        self.answers: dict[Target, Answer] = {}
        """For each target, the answer that assumes most about the lower end.

        It carries the most steps and all the poles of any run.
        """
        self.failures: dict[Target, Entry] = {}
        """For each target, the entry of the latest run that missed its tolerance, if any did."""
        self.notes: dict[Target, str] = {}
        """For each target, what a run has counted as zero."""

    def saved(self) -> Record:
        """Return what the runs so far have shown, without the outliers, for a checkpoint."""
        answers, each = self.answers, list(self._functions)
        return attributes(self, self._SAVED) | {
            "operator": self.state.saved(),
            "answers": [answers[target].saved() if target in answers else None for target in each],
            "failures": list(map(self.failures.get, each)),
            "notes": list(map(self.notes.get, each)),
        }

    def restore(self, saved: Record) -> None:
        """Undo ``saved``."""
        set_attributes(self, self._SAVED, saved)
        self.state.restore(saved["operator"])
        answers, self.failures, self.notes = (
            {target: each for target, each in zip(self._functions, saved[name], strict=True) if each}
            for name in ("answers", "failures", "notes")
        )
        self.answers = {target: Answer(target, 0, 0.0) for target in answers}
        for target, found in answers.items():
            self.answers[target].restore(found)

    @property
    def outdated(self) -> bool:
        """Whether a run has refuted the lower end that an earlier one took on trust."""
        trusting = [
            each for each in self.answers.values() if each.lower_end in (LowerEnd.GIVEN, LowerEnd.ASSUMED)
        ]
        return any(answer.lower > (self.state.spectrum.lower or 0) for answer in trusting)

    @property
    def cost(self) -> float:
        """The seconds that the quadratic form of one more vector would take."""
        steps = self._depth or self._usual
        return self.state.costs.stacked(steps) + (0 if self.pooled else steps * self._solving + CHECKS)

    @property
    def vector_cost(self) -> float:
        """The seconds that f(M) times one more vector would take."""
        return 2 * self.cost + CHECKS

    @property
    def at_once(self) -> int:
        """The number of vectors to put in a block."""
        return max(_ENTRIES // self.state.costs.local[1], 1) if self.pooled else block_size(self.state.costs)

    def sums(
        self, block: Block, targets: Sequence[Target], tol: float, atol: float, allowance: float = math.inf
    ) -> list[list[FormBatch]] | None:
        """Return for each target the batches that make up the forms of the block.

        ``atol`` is for a unit vector. None is returned if the work was given up, because it would exceed the
        ``allowance`` in seconds or a shared recurrence cannot do it. The costs have then been revised, and
        the call may be repeated.
        """
        block = block.astype(np.result_type(block, self.state.T.dtype), copy=False)
        if not self.pooled:
            try:
                with self.state.context.guarded(_within(self.state, allowance)):
                    return self._by_vector_methods(block, targets, tol, atol)
            except _TooExpensive as refused:
                self.opening = 2 * refused.cost  # That at least doubles the allowance of the next try.
                self.state.note("probe given up")
                return None
        costs = self.state.costs
        most = min(self._most, allowance / costs.stacked(len(block)), most_polynomial_steps(self.state))
        if found := self._together(block, targets, tol, atol, most):
            return found
        plan = costs.cheapest(USUAL_KAPPA, tol or atol or TINY, 1) if costs.factorizes else None
        self.pooled = False
        self.opening = _FIRST_RUN + (_MORE_POLES * plan.seconds if plan else costs.stacked(self._most))
        self._depth = 0 if plan else self._most
        return None

    def glance(self, block: Block, targets: Sequence[Target]) -> list[FormBatch]:
        """Return a rough batch for each target from a few Lanczos steps. It has no error bound."""
        T, spectrum = self.state.T, self.state.spectrum
        self._usual = _USUAL_STEPS if all(target.sample.smooth for target in targets) else _MOST_STEPS
        with self._lanczos(block) as (lanczos, _):
            self._step(lanczos, _GLANCE)
            projection = lanczos.project(0)
        spectrum.check_sign(float(projection.theta[0]))
        rules = T.comm.once(lambda: [rule(projection, each, spectrum.region(None, each)) for each in targets])
        return [FormBatch(len(block), 1.0, found, math.inf) for found in rules]

    @contextmanager
    def _lanczos(self, block: Block) -> Iterator[tuple[Lanczos, float]]:
        """Yield a Lanczos recurrence that takes the whole block as one vector, and the block's norm.

        The recurrence has the steps that the checkpoint has, and is closed afterwards.
        """
        state, T, start = self.state, self.state.T, block.reshape(1, -1)
        length, M = float(norms(T.comm, start)[0]), _Stacked(state.M, len(block), self.outliers)

        def key() -> object:
            outliers = self.outliers.values.tolist() if self.outliers else []
            return "stacked", len(block), VectorBlocks(T.column_space, [block]).hash(), outliers

        with state.piece(key) as piece:
            with T.stopwatch("steps"):
                lanczos = Lanczos(M, start / length, 0, state.costs.free_memory > 0, saved=piece.saved)
            with closing(lanczos):
                piece.watch(lanczos.saved)
                yield lanczos, length

    def _step(self, lanczos: Lanczos, steps: float) -> None:
        with self.state.T.stopwatch("steps"):
            while lanczos.size < steps and not lanczos.exhausted[0]:
                self.state.context.before_a_step()
                lanczos.step(math.inf, 0)

    def _project(self, lanczos: Lanczos) -> Projection | None:
        """Return the projection, or None if a Ritz value lies below a lower end that is not certified.

        The vector methods then decide whether that lower end is refuted.
        """
        state, projection = self.state, lanczos.project(0)
        state.measure_noise()
        state.spectrum.check_sign(float(projection.theta[0]))
        spectrum = state.spectrum = state.spectrum.reaching(float(projection.sigma[-1]))
        if projection.sigma[0] <= spectrum.threshold:
            state.spectrum = replace(spectrum, deficient=True)
        ritz = RitzValues().after(projection, spectrum, False)
        return None if ritz.below_lower_end(projection, spectrum) else projection

    def _together(
        self, block: Block, targets: Sequence[Target], tol: float, atol: float, most: float
    ) -> list[list[FormBatch]] | None:
        """Return the batches from one recurrence on the whole block, or None if that cannot meet the goal.

        It takes about ``most`` steps at most.
        """
        state, T = self.state, self.state.T
        due, convergence = self._depth or _FIRST_CHECK, Convergence()
        with self._lanczos(block) as (lanczos, length):
            while True:
                self._step(lanczos, min(due, most))
                with T.stopwatch("bound"):
                    if (projection := self._project(lanczos)) is None:
                        return None
                    distance, found = T.comm.once(_review, projection, targets, state.spectrum, tol, atol)
                convergence = convergence.after(k := lanczos.size, distance)
                if found:
                    break
                if distance == math.inf or k >= most or lanczos.exhausted[0] or _stuck(convergence):
                    return None
                due = convergence.next_check(k, max(k // 2, _FIRST_CHECK)) + k // _STRIDE
        self._depth, spectrum = k, state.spectrum
        state.note("stacked")
        for target in targets:
            answer = Answer(target, 0, atol, steps=k, recurrence="short", least=float(projection.sigma[0]))
            if spectrum.lower:
                answer.lower, answer.lower_end = spectrum.lower, spectrum.status
            self._keep(answer)
        return [[FormBatch(len(block), length**2, *each)] for each in found]

    def _keep(self, answer: Answer) -> None:
        """Merge the answer into the one that ``answers`` holds for its target."""
        old = self.answers.setdefault(answer.target, answer)
        weaker = max(old, answer, key=lambda each: (list(LowerEnd).index(each.lower_end), each.lower))
        poles = tuple(dict.fromkeys(old.poles + answer.poles))
        self.answers[answer.target] = replace(weaker, steps=max(old.steps, answer.steps), poles=poles)

    def _run(
        self, block: Block, targets: Sequence[Target], tol: float, atol: float, quadratic: bool = True
    ) -> Rows:
        functions = [self._functions[target] for target in targets]
        request = self._request._replace(
            functions=functions, b=block.T, tol=tol, atol=atol, quadratic=quadratic
        )
        with self.state.context.all_or_nothing():
            return compute(self.state, targets, request)

    def _by_vector_methods(
        self, block: Block, targets: Sequence[Target], tol: float, atol: float
    ) -> list[list[FormBatch]]:
        """Return a batch for each target and each vector, and revise the costs from these runs."""
        state, masses = self.state, norms(self.state.T.comm, block) ** 2
        rows = self._run(block, targets, tol, atol * masses.mean())
        batches: list[list[FormBatch]] = []
        for target, row in zip(targets, rows, strict=True):
            batches.append([])
            for column, mass in zip(row, masses.tolist(), strict=True):
                self._keep(replace(column.answer, target=target))
                bound = column.answer.bound
                own, floor = (bound.rule, bound.floor) if bound else (None, column.answer.error)
                batches[-1].append(FormBatch(1, mass, own or null_rule(target), floor))
                if column.note:
                    self.notes[target] = column.note
                if not column.entry.converged:
                    self.failures[target] = column.entry
        answers = [column.answer for row in rows for column in row]
        self._depth, self.opening = max(answer.steps for answer in answers), 0.0
        if state.solver and any(math.isfinite(abs(pole)) for answer in answers for pole in answer.poles):
            self._solving = state.solver.solve + state.costs.orthogonalisation(self._depth)
        # A lower end may be all that a shared recurrence lacked.
        elif self._most < 2 * self._depth or state.spectrum.lower:
            self.pooled = all(answer.met and answer.recurrence == "short" for answer in answers)
            self._most = max(self._most, 2 * self._depth)
        return batches

    def images(self, block: Block, target: Target, tol: float) -> Block:
        """Return the target's f(M) times each vector of the block, to the relative tolerance ``tol``."""
        (row,) = self._run(block, [target], tol, 0.0, quadratic=False)
        return np.array([column.y for column in row])
