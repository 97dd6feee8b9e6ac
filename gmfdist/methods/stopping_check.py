"""One check of one start vector: evaluate its error bounds, and sharpen them for as long as that can help.

A rational run's bound is at first only an estimate, because the defects of its Ritz vectors are left out.
They are accounted for, in ever sharper and more expensive ways, once the estimate says that the run could
stop.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.linalg as la

from gmfdist.error.answer import Answer
from gmfdist.error.convergence import Convergence
from gmfdist.error.criterion import CLOSE_GAIN, COMPRESSION_SHARE, Decision, Evidence, Outcome, decide
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import Combination
from gmfdist.krylov.small_svd import range_of
from gmfdist.krylov.target import Start
from gmfdist.methods.run import Subspace
from gmfdist.methods.sigma_min import LowerEndRequest, find_lower_end
from gmfdist.parallel.records import Record, attributes, set_attributes
from gmfdist.planning.costs import NEGLIGIBLE
from gmfdist.planning.plan import event
from gmfdist.result import Check
from gmfdist.solvers.shifts import LEAST_GRAM_ROOT
from gmfdist.spectrum.guarantees import GRAM_SEES

# These only tune speed, and were set on the grids of ``make bench`` and on the sweep.
_MOST_REQUESTS = 3  # One function asks for a lower end at most so often in one check.
_MANY_BOUNDS = 400  # From so many functions times steps on, the others wait while the slowest is far off.
_IN_SIGHT = 1e6  # A bound within this multiple of the goal is worth a solve to sharpen.
_NEAR = 4  # A pole within this ratio of σmin is near enough to weigh the defects with.
_COARSE = 0.6  # Defects above this share of the goal are worth measuring in full.
_HIGH_FLOOR = 0.8  # A floor above this share of the goal is worth lowering with precise products,
_LEFT_AS_THEY_ARE = 0.05  # until the Ritz vectors that are left add this share.
_FEW = 0.4  # Measuring up to this share of the defects beats measuring all.
_UNMEASURED = 0.1  # This share of the goal is left to the bound on the others.


@dataclass(eq=False)
class Iterate:
    """An answer while a run works on it."""

    answer: Answer
    """A copy of the task's answer."""
    degree: float = math.inf
    """The degree of a polynomial that serves its function."""
    coefficients: np.ndarray | None = None
    """The best iterate in the basis, if this run has found a better one than the task had."""
    convergence: Convergence = field(default_factory=Convergence)
    history: tuple[Check, ...] = ()
    _SAVED = "coefficients", "convergence", "history"

    def saved(self) -> Record:
        """Return what the run has found, for a checkpoint."""
        return attributes(self, self._SAVED) | {"answer": self.answer.saved()}

    def restore(self, saved: Record) -> None:
        """Undo ``saved``."""
        set_attributes(self, self._SAVED, saved)
        self.answer.restore(saved["answer"])

    @property
    def slowness(self) -> tuple[float, float]:
        """A key by which the iterates that are likely to need more steps are greater."""
        return self.degree, self.history[-1].bound if self.history else math.inf


class StoppingCheck:
    """After ``run``, there is one of the ``decisions`` for each of the ``iterates``. Collective."""

    def __init__(
        self, subspace: Subspace, j: int, iterates: Sequence[Iterate], start: Start, tol: float
    ) -> None:
        self._subspace, self._j, self._start, self._tol = subspace, j, start, tol
        state, self._recurrence = subspace.state, subspace.recurrence
        with state.action("bound"):
            self.projection = subspace.project(j)
        self._state, self._ritz = state, subspace.ritz[j]
        state.spectrum = self._ritz.checked_against(self.projection, state.spectrum)
        self.iterates = sorted(iterates, key=lambda each: each.slowness, reverse=True)
        self.measured: list[Projection] = [] if self._recurrence.has_defects else [self.projection]
        """The projection with its defects accounted for, in one way or in several.

        Only then is a bound proven.
        """
        self.decisions: list[Decision] = []
        self._tried: set[str] = set()
        self._weights: list[float] = []  # the poles in whose norms the defects were measured
        self._asked: list[Iterate] = []  # for a lower end, once for each time

    def run(self) -> None:
        self._settle_the_null_space()
        while True:
            if not self.decisions:
                with self._state.action("bound"):
                    self._decide()
            if not (self._weigh_the_residual() or self._sharpen_the_defects() or self._ask_for_a_lower_end()):
                return

    def _first_time(self, what: str) -> bool:
        first = what not in self._tried
        self._tried.add(what)
        return first

    def _settle_the_null_space(self) -> None:
        """Compute all singular values if that is cheaper than chasing with poles what may be null."""
        state, spectrum = self._state, self._state.spectrum
        doubtful = (
            spectrum.lower is None and min(self._ritz.sigma, default=math.inf) < GRAM_SEES * spectrum.high
        )
        if doubtful and state.costs.svd <= NEGLIGIBLE and state.options.certify != "never":
            find_lower_end(LowerEndRequest(state, spectrum.top / 2, "null space"))

    def _decision(self, iterate: Iterate) -> Decision:
        """Return the best decision that any way of accounting for the defects gives."""
        state, answer, j = self._state, iterate.answer, self._j
        share = 1 - COMPRESSION_SHARE * (self._recurrence.name == "compressed")
        problem = answer.target, self._start, share * self._tol, share * answer.atol, state.spectrum
        exhausted = bool(self._recurrence.exhausted[j])
        progress = self._ritz, iterate.convergence.stalled, self._subspace.final(j), exhausted
        may = (
            self._asked.count(iterate) < _MOST_REQUESTS and not state.context.budget.expired,
            state.impatient,
        )
        cases = (Evidence(*problem, each, *progress, *may) for each in self.measured or [self.projection])
        return min((state.comm.once(decide, case) for case in cases), key=lambda decision: decision.badness)

    def _decide(self) -> None:
        """Decide on the iterates, but let most of many wait while the slowest needs more steps.

        The quickest are then tried in turn until one needs more steps too, since a bound costs less and has a
        lower floor at an early step. So each function is bounded about once.
        """
        slowest, *others = self.iterates
        found = {slowest: self._decision(slowest)}
        many = len(self.iterates) * len(self.projection.sigma) > _MANY_BOUNDS
        if self._first_time("decide") and many and found[slowest].outcome == Outcome.GO_ON:
            for iterate in reversed(others) if self.measured else ():
                found[iterate] = self._decision(iterate)
                if found[iterate].outcome == Outcome.GO_ON:
                    break
        else:
            found |= {iterate: self._decision(iterate) for iterate in others}
        self.iterates, self.decisions = list(found), list(found.values())

    def _use(self, *measured: Projection | None) -> bool:
        """Decide again with these projections, unless a measurement has failed. Return True in any case."""
        if None not in measured:
            self.measured, self.decisions = [each for each in measured if each], []
        return True

    def _weigh_the_residual(self) -> bool:
        """Spend one solve with the lowest pole on a sharper estimate, once the goal is in sight."""
        poles = [pole for pole in self._state.real_poles() if pole]
        in_sight = any(1 < decision.distance < _IN_SIGHT for decision in self.decisions)
        possible = poles and not self.measured and self.projection.residual is not None
        if not (possible and in_sight and self._first_time("residual")):
            return False
        with self._state.action("bound"):
            if weighted := self._recurrence.weigh_residual(self.projection, poles[-1]):
                self.projection, self.decisions = weighted, []
        return True

    def _defects_matter(self) -> bool:
        if self.measured:
            stopped = self._state.context.budget.expired  # Such a run spends nothing on minor defects.
            return self._recurrence.has_defects and any(
                each.needs_sharper_defects and not (stopped and each.has_minor_defects)
                for each in self.decisions
            )
        pairs = zip(self.iterates, self.decisions, strict=True)
        marginal = not self._subspace.final(self._j) and any(each.marginal for each in self.decisions)
        return not marginal and all(
            decision.needs_defects(iterate.convergence) for iterate, decision in pairs
        )

    def _sharpen_the_defects(self) -> bool:
        """Take the next way to account for the defects, and return whether there was one."""
        if not self._defects_matter():
            return False
        if self._first_time("bound"):
            with self._state.action("bound"):
                return self._use(self._recurrence.bound_defects(self._j, self.projection))
        if self.projection.residual is not None and self.measured:
            return self._sharpen_a_few()
        if "measure" not in self._tried:
            return self._measure_all()
        if self.projection.squared or (pole := self._pole_to_weigh_with()) is None:
            return False
        with self._state.action("bound", event("weighed"), self._state.set_up_cost(pole), factorizes=True):
            self._weights.append(pole)
            return self._use(*self.measured, self._recurrence.measure_defects(self._j, self.projection, pole))

    def _measure_all(self) -> bool:
        self._tried |= {"measure", "along"}
        with self._state.action("bound"):
            return self._use(self._recurrence.measure_defects(self._j, self.projection))

    def _sharpen_a_few(self) -> bool:
        """Measure the few Ritz vectors whose defects and rounding f magnifies most. M has no factor here."""
        state, recurrence, j, bounded = self._state, self._recurrence, self._j, self.measured[0]
        precise = state.M.precise(state.spectrum.rounding * state.spectrum.high**2)
        count = self._exposed() if precise and not self._weights else 0
        if self._first_time("along"):
            with state.action("bound"):
                along = state.comm.once(_directions, bounded, self.decisions, count)
                return along is None or self._use(recurrence.measure_defects_along(j, bounded, along))
        coarse = any(each.predicted.bound.defects > _COARSE * each.predicted.goal for each in self.decisions)
        if coarse and "measure" not in self._tried and not self._weights:
            return self._measure_all()
        if not (count and precise) or (pole := self._pole_to_weigh_with()) is None:
            return False
        with (
            state.action("bound", event("measured precisely"), state.set_up_cost(pole), True),
            precise as times,
        ):
            self._weights.append(pole)
            return self._use(bounded, recurrence.measure_defects_precisely(j, bounded, pole, count, times))

    def _exposed(self) -> int:
        """Return how many of the first Ritz vectors keep the goal out of reach, if measuring could help."""
        count = 0
        for bound, goal, _ in (decision.predicted for decision in self.decisions if not decision.succeeds):
            if (
                bound.exposure is not None
                and _HIGH_FLOOR * goal < bound.floor
                and bound.noise < CLOSE_GAIN * goal
            ):
                tails = np.sqrt(np.cumsum(bound.exposure[::-1] ** 2))
                count = max(count, 1, int(np.sum(tails > _LEFT_AS_THEY_ARE * goal)))
        return count

    def _pole_to_weigh_with(self) -> float | None:
        """Return a pole near σmin.

        Before a new one is set up, a lower one is tried if its solves cost less.
        """
        state, ritz, weights = self._state, self._ritz, self._weights
        if state.solver is None or state.shifts is None or state.context.budget.expired:
            return None
        # A pole that needs pivots costs too much for a Ritz value that may be on its way to the null space.
        unsettled = state.spectrum.lower is None and ritz.isolated and not ritz.converged
        passing = unsettled and ritz.sigma[0] < LEAST_GRAM_ROOT * state.spectrum.high
        least = max(
            min(ritz.sigma[int(passing) :], default=0), state.spectrum.lower or 0, state.shifts.least_root
        )
        own = -float(least**2)
        lower = [pole for pole in state.real_poles() if own * _NEAR**2 <= pole < 0]
        if not weights and (near := [pole for pole in lower if pole <= own / _NEAR**2]):
            return near[-1]
        if not weights and lower and len(ritz.sigma) * state.solver.solve < state.set_up_cost(own):
            return lower[0]
        return None if any(pole <= own / _NEAR**2 for pole in weights) or len(weights) > 1 else own

    def _ask_for_a_lower_end(self) -> bool:
        """Seek the lower end that a decision hangs on, and return whether one did."""
        state, pairs = self._state, zip(self.iterates, self.decisions, strict=True)
        asking = [
            (it, decision.predicted) for it, decision in pairs if decision.outcome == Outcome.NEEDS_LOWER_END
        ]
        if not (asking and self.measured):
            return False
        iterate, predicted = asking[0]
        iterate.convergence, self.decisions = (
            Convergence(),
            [],
        )  # The bounds so far rested on another lower end.
        self._asked.append(iterate)
        request = LowerEndRequest(
            state, predicted.lower or state.spectrum.top / 2, in_vain=not predicted.passes
        )
        if state.costs.z_matrix and self.projection.residual is not None:
            (request.least_vector,) = self._recurrence.combine(
                [Combination(self._j, 0, self.projection.right[:, 0])]
            )
        find_lower_end(request)
        return True


def _directions(projection: Projection, decisions: list[Decision], first: int) -> np.ndarray | None:
    """Return the ``first`` Ritz vectors and the combinations of the others that matter, if those are few."""
    assert projection.defects is not None
    bounds, k = [decision.predicted for decision in decisions], len(projection.sigma)
    rows = [
        bound.sensitivity[:, first:] / goal
        for bound, goal, _ in bounds
        if bound.sensitivity is not None and goal
    ]
    if len(rows) < len(bounds) or first > _FEW * k:
        return None
    W, weights = range_of(np.vstack(rows).T)
    W = W[:, weights * np.linalg.norm(projection.defects, 2) > _UNMEASURED]
    return la.block_diag(np.eye(first), W) if 0 < first + W.shape[1] <= _FEW * k else None
