"""The methods that compete for diagonal entries: dense or leading eigenpairs, unit vectors, and probes.

Everything here is collective, except ``unmet``.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from gmfdist.estimation.entries import Entries
from gmfdist.estimation.goal import AT_ONCE, TOL, Goal
from gmfdist.estimation.leading import Plateau, diagonal_from, plateaus, unknown_diagonal
from gmfdist.krylov.target import Target
from gmfdist.methods.leading_search import COUNTING_STEPS, PairSearch, learn_the_density
from gmfdist.parallel.floating import TINY
from gmfdist.planning.costs import MOST_FOR_EXACTNESS
from gmfdist.planning.scheduler import Forecast, Method, solve
from gmfdist.planning.state import OperatorState

# These only tune speed.
_FIRST_PROBES = 16  # The first round takes so many probes.
_FEW = 48  # Up to so many entries are left to unit vectors, without any probes.
_DEFLATE_BELOW = 1 / 8  # This share of the vectors that are still needed may go into deflation.
_GROWTH = 3  # A round takes at most this many times the vectors so far.
_MORE = 2.0 ** np.arange(0, 40, 0.25)  # These multiples of the probes so far are considered.
_SMALL_ENTRY = 0.1  # The runs aim at this quantile of the errors that are allowed.


def unmet(known: Entries, goal: Goal) -> np.ndarray:
    """Return which of this rank's entries miss the goal, and can still be improved."""
    return (known.errors > goal.allowed(np.abs(known.values))) & ~known.final


class DenseDiagonal(Method):
    """The method that finds all entries at once, from the eigenvectors or the singular vectors."""

    name = "dense eigenvectors"

    def __init__(self, known: Entries, most_vectors: float = math.inf) -> None:
        """Offer the method only if it is very cheap, or costs no more than runs on ``most_vectors``."""
        self._known, self._most_vectors = known, most_vectors

    def forecast(self) -> Forecast | None:
        known = self._known
        most = max(AT_ONCE, min(self._most_vectors * known.vector_cost, MOST_FOR_EXACTNESS))
        return Forecast(known.dense_cost, indivisible=known.dense_cost) if known.dense_cost <= most else None

    def advance(self, rival: Forecast | None) -> None:
        self._known.by_dense_method()


class _LeadingDiagonal(Method):
    """The method that finds all entries from a few eigenpairs, if h is constant on all the others."""

    name = "leading eigenpairs"

    def __init__(self, known: Entries) -> None:
        self._known, (self._state, target) = known, known.operator
        state, options = self._state, self._state.options
        named = options.max_steps or options.interval
        free = options.poles.kind == options.recurrence == "auto" and not named
        found = known.comm.once(plateaus, target, state.spectrum) if free and state.spectrum.top else []
        self._searches = {each: PairSearch(state, each.side) for each in found if len(target.sample.breaks)}

    def _best(self) -> tuple[float, Plateau]:
        costs = [
            0.0 if own.covers(each.cut) else own.cost(own.count_beyond(each.cut))
            for each, own in self._searches.items()
        ]
        return min(costs), list(self._searches)[int(np.argmin(costs))]

    def forecast(self) -> Forecast | None:
        if not self._searches:
            return None
        if self._state.density is None:
            return Forecast(self._state.costs.stacked(COUNTING_STEPS), tentative=True)
        cost = self._known.comm.once(self._best)[0]
        return Forecast(cost, indivisible=cost) if cost < math.inf else None

    def refine(self) -> None:
        learn_the_density(self._state)

    def advance(self, rival: Forecast | None) -> None:
        plateau = self._known.comm.once(self._best)[1]
        search = self._searches[plateau]

        def find(state: OperatorState, target: Target) -> tuple[np.ndarray, np.ndarray]:
            if not search.covers(plateau.cut):
                search.advance(plateau.cut)
            if search.pairs is None or not search.covers(plateau.cut):
                return unknown_diagonal(state, target)
            self._searches = {}
            state.context.plan.add(search.reason(terms=False))
            return diagonal_from(state, search.pairs, target, plateau.value)

        self._known.learn_from(find)


class _UnitVectors(Method):
    """The method that finds each pending entry as the quadratic form of its unit vector."""

    name = "unit vectors"

    def __init__(self, known: Entries, goal: Goal, pending: Callable[[], np.ndarray], most: float) -> None:
        self._known, self._goal, self._pending, self._most = known, goal, pending, most

    def forecast(self) -> Forecast | None:
        known, count = self._known, self._known.how_many(self._pending())
        return None if known.out_of_steps or count > self._most - known.vectors else known.forecast(count)

    def advance(self, rival: Forecast | None) -> None:
        known, goal = self._known, self._goal
        indices = np.concatenate(known.comm.allgather(known.part.start + np.flatnonzero(self._pending())))
        known.by_unit_vectors(indices, goal.tol, goal.atol)


class _Probes(Method):
    """The method that takes rounds of probes and deflation. It leaves a few entries to unit vectors."""

    name = "random probes"

    def __init__(self, known: Entries, goal: Goal) -> None:
        self._known, self._goal = known, goal

    @property
    def _left(self) -> int:
        return self._goal.most_probes - self._known.vectors

    def outlook(self) -> tuple[int, float]:
        """Return the best number of further probes, and the number of vectors that are needed in all.

        The second number adds a unit vector for each entry that those probes would leave short of the goal.
        """
        known, goal, pending = self._known, self._goal, unmet(self._known, self._goal)
        if not known.count:
            return 0, min(known.how_many(pending), _FEW)
        with np.errstate(over="ignore"):
            times = (
                known.errors[pending] / np.maximum(goal.allowed(np.abs(known.values[pending])), TINY)
            ) ** 2
        left = known.comm.sum(len(times) - np.searchsorted(np.sort(times), _MORE, "right"))
        probes = np.ceil(known.count * (_MORE - 1))
        best = int(np.argmin(probes + left))
        return int(probes[best]), float(probes[best] + left[best])

    def _should_deflate(self, vectors: float) -> bool:
        known = self._known
        return known.may_deflate and _GROWTH * known.count < min(
            _DEFLATE_BELOW * vectors - known.vectors, self._left
        )

    def forecast(self) -> Forecast | None:
        known, left, (probes, vectors) = self._known, self._left, self.outlook()
        if known.count:
            helps = self._should_deflate(vectors) or (probes and vectors <= left)
        else:
            helps = known.how_many(unmet(known, self._goal)) > min(_FEW, left) > 0
        return (
            known.forecast(min(vectors, self._goal.most_probes)) if helps and not known.out_of_steps else None
        )

    def _wanted(self) -> float:
        """Return the absolute error to aim at, which is a low quantile of those that the entries allow."""
        known = self._known
        allowed = self._goal.allowed(np.abs(known.values[unmet(known, self._goal)]))
        return -float(known.comm.max(-np.quantile(allowed, _SMALL_ENTRY) if len(allowed) else -math.inf))

    def advance(self, rival: Forecast | None) -> None:
        known, count, (probes, vectors) = self._known, self._known.count, self.outlook()
        if not count:
            known.sample(min(_FIRST_PROBES, self._left), self._goal.tol or TOL)
        elif self._should_deflate(vectors):
            known.deflate(self._wanted())
            known.sample(2 * count, self._wanted())
        else:
            known.sample(min(max(probes, _FIRST_PROBES), _GROWTH * known.vectors, self._left), self._wanted())


def all_entries(known: Entries, goal: Goal) -> float:
    """Improve all entries until they meet the goal, or no method is left.

    Return the number of vectors that the goal would need if that is too many, and otherwise 0.
    """

    def pending() -> np.ndarray:
        return unmet(known, goal)

    probes = _Probes(known, goal)
    methods = (
        DenseDiagonal(known, goal.most_probes),
        _LeadingDiagonal(known),
        probes,
        _UnitVectors(known, goal, pending, goal.most_probes),
    )
    with known.resumable():
        solve(methods, lambda: not known.how_many(pending()), known.workspace.context)
    if not known.how_many(pending()) or known.out_of_steps:
        return 0.0
    return min(known.vectors + probes.outlook()[1], known.order + _FIRST_PROBES)


def chosen_entries(known: Entries, goal: Goal, chosen: np.ndarray) -> None:
    """Improve the entries with these indices, by methods that do not sample."""
    wanted = np.isin(np.arange(known.part.start, known.part.stop), chosen)

    def pending() -> np.ndarray:
        return wanted & unmet(known, goal)

    methods = (
        DenseDiagonal(known, len(chosen)),
        _LeadingDiagonal(known),
        _UnitVectors(known, goal, pending, math.inf),
    )
    with known.resumable():
        solve(methods, lambda: not known.how_many(pending()), known.workspace.context)
