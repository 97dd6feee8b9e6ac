"""The methods that compete for the leading singular triplets, and the error of f◇(A) as they give it.

Everything here is collective unless it says otherwise.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.criterion import goals
from gmfdist.error.perturbation import sensitivity
from gmfdist.errors import InputError
from gmfdist.estimation.dense import no_value
from gmfdist.estimation.leading import plateaus
from gmfdist.krylov.target import Target
from gmfdist.methods.dense import Decomposed, decomposed, dense_costs
from gmfdist.methods.leading_search import COUNTING_STEPS, PairSearch, learn_the_density
from gmfdist.planning.costs import PATIENCE
from gmfdist.planning.scheduler import WAIT, Forecast, Method, solve
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.eigenpairs import Eigenpairs


class Truncation(NamedTuple):
    """The triplets at which f is not 0, in descending order, and the error of their sum in the 2-norm."""

    left: Block
    right: Block
    sigma: np.ndarray
    values: np.ndarray
    error: float
    searched: bool = True
    """Whether it was shown that no triplet is missing."""
    tied: bool = False
    """Whether a value may lie on either side of a jump."""

    @property
    def norm(self) -> float:
        return float(np.abs(self.values).max(initial=0))


class _Problem:
    """The triplets above a threshold of f, but no more than ``rank`` of them."""

    def __init__(
        self, state: OperatorState, target: Target, rank: int | None, tol: float, atol: float
    ) -> None:
        self.state, self.rank, self._goal = state, rank, (tol, atol)
        # In the transposed form the bound is the norm of the error, which is what is wanted here.
        self._target, T = replace(target, power=0), state.T
        flat = state.comm.once(plateaus, target, state.spectrum) if state.spectrum.top else []
        self.threshold = flat[0].cut if flat else 0.0
        """The eigenvalue of M up to which f is 0."""
        if rank is None and state.spectrum.top and not flat:
            raise InputError(f"f = {target.name} is not 0 below a threshold, so its factors need a rank")
        left, right = (np.empty((0, len(part)), T.dtype) for part in (T.rows, T.columns))
        vanishes = self.threshold >= state.spectrum.high**2 or not state.spectrum.top
        self.best = Truncation(left, right, np.empty(0), np.empty(0), 0.0 if vanishes else math.inf, vanishes)

    def solved(self) -> bool:
        return self.best.error <= goals(self.best.norm, *self._goal)

    def cut(self, pairs: Eigenpairs | None) -> float:
        """Return the eigenvalue of M above which the pairs count, as far as these show it. Not collective."""
        if pairs is None or self.rank is None or len(pairs.theta) <= self.rank:
            return self.threshold
        return max(float(pairs.theta[-self.rank - 1 :][:2].mean()), self.threshold)

    def consider(self, pairs: Eigenpairs) -> None:
        """Keep the truncation that these pairs give, if it is the best so far. None may be missing."""
        state, least = self.state, math.sqrt(self.cut(pairs))
        target = (
            self._target.times(lambda sigma: sigma > least) if least**2 > self.threshold else self._target
        )
        sigma, around = pairs.values.sigma[0], pairs.values.sigma[1:]
        lost = pairs.values.outside_the_domain(self._target) & (sigma > max(least, pairs.values.threshold))
        if len(outside := state.comm.broadcast(sigma[lost])):
            raise no_value(self._target, float(outside[-1]))
        if (own := state.comm.once(sensitivity, pairs, target)) is None:
            return
        values = own.unit * own.phi * sigma
        # A value that cannot be told from 0 has no left vector. Leaving it out adds its f to the error.
        unresolved = pairs.values.null[0] | (around[0] <= 0)
        kept = np.flatnonzero((values != 0) & ~unresolved)[::-1]
        error = own.unit * own.constant + float(np.abs(values[unresolved]).max(initial=0))
        if error < self.best.error:
            right = np.ascontiguousarray(pairs.vectors[kept])
            with state.action("steps"):
                if pairs.images is not None:
                    images = pairs.images[kept]
                else:
                    images = state.T.apply(right) if len(kept) else self.best.left[:0]
            far_off = error > math.sqrt(pairs.departure) * float(np.abs(values).max())
            tied = far_off and not unresolved[sigma > least].any()
            self.best = Truncation(
                images / sigma[kept, None], right, sigma[kept], values[kept], error, True, tied
            )


class _ByLapack(Method):
    name = "dense singular vectors"

    def __init__(self, problem: _Problem, way: Decomposed) -> None:
        self._problem, self._way = problem, way
        self._cost = dense_costs(problem.state).get(way)

    def forecast(self) -> Forecast | None:
        state = self._problem.state
        if self._cost is None or "triplets" in state.eigenpairs:
            return None
        # After a search that has left only rounding, a dense method must not take far longer than that did.
        if self._problem.best.searched and (
            self._way != "triplets" or self._cost > max(PATIENCE, state.spent / WAIT)
        ):
            return None
        return Forecast(self._cost, indivisible=self._cost)

    def advance(self, rival: Forecast | None) -> None:
        cost, self._cost = self._cost, None
        assert cost is not None
        self._problem.consider(decomposed(self._problem.state, self._way, cost))


class _BySearch(Method):
    name = "leading singular triplets"

    def __init__(self, problem: _Problem) -> None:
        self._problem, self._search = problem, PairSearch(problem.state, 1)

    def _count(self) -> float:
        problem = self._problem
        return min(self._search.count_beyond(problem.threshold), (problem.rank or math.inf) + 1)

    def forecast(self) -> Forecast | None:
        problem, state = self._problem, self._problem.state
        if problem.best.searched or self._search.failed:
            return None
        if state.density is None:
            return Forecast(
                state.costs.stacked(COUNTING_STEPS) + state.costs.leading(1, 1)[1], tentative=True
            )
        cost = state.comm.once(lambda: self._search.cost(self._count()))
        return Forecast(cost, indivisible=cost) if cost < math.inf else None

    def refine(self) -> None:
        learn_the_density(self._problem.state)

    def advance(self, rival: Forecast | None) -> None:
        problem, search = self._problem, self._search
        search.seek(problem.state.comm.once(self._count))
        search.check(cut := problem.cut(search.pairs))
        if search.pairs and search.covers(cut):
            problem.state.context.plan.add(search.reason(terms=False))
            problem.consider(search.pairs)
            search.failed = True  # More pairs would not help.


def leading_triplets(
    state: OperatorState, target: Target, rank: int | None, tol: float, atol: float
) -> Truncation:
    """Return the best truncation that any method finds. The state's operator must have a factor."""
    problem = _Problem(state, target, rank, tol, atol)
    methods = _ByLapack(problem, "eigenpairs"), _ByLapack(problem, "triplets"), _BySearch(problem)
    solve(methods, problem.solved, state.context)
    return problem.best
