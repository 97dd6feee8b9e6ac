"""Methods that enclose σmax: LAPACK, powers of a positive vector, Lanczos steps, and inertia counts."""

from __future__ import annotations

import math

import numpy as np

from gmfdist.planning import fill
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import Forecast, Method, solve
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum import counts, dense
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds
from gmfdist.spectrum.positive import power_step

ROUGHLY = 1.1
"""σmax is first enclosed within this ratio."""
CLOSELY = 1 + 1e-9
"""σmax is enclosed within this ratio if it matters on which side of it a pole or a threshold lies."""
MOST_STEPS = 600
"""Beyond so many Lanczos steps, inertia counts narrow an end of the spectrum faster."""
MOST_FOR_COUNTS = 30.0
"""Inertia counts for an end of the spectrum may take so many seconds."""
_BISECTION = 10
"""A bisection takes about so many factorizations."""
_SLOW = 0.75
"""Powers of a positive vector give way to Lanczos once a step leaves this share of the enclosure's width."""


class _Dense(Method):
    """For a tiny matrix, all the values cost less than the interpreter's share of a few Lanczos steps."""

    name = "all singular values"

    def __init__(self, state: OperatorState) -> None:
        self.state, self._helps = state, state.is_tiny

    def forecast(self) -> Forecast | None:
        return Forecast(0.0) if self._helps else None

    def advance(self, rival: Forecast | None) -> None:
        state, self._helps = self.state, False
        with state.action("setup"):
            state.spectrum = dense.with_top(state.spectrum, state.all_values)


class _PositivePowers(Method):
    """For a nonnegative T, such as a graph's, the power method encloses σmax roughly in a few steps."""

    name = "powers of a positive vector"

    def __init__(self, state: OperatorState) -> None:
        self.state = state
        self._vector: np.ndarray | None = None
        self._width, self._helps = math.inf, state.M.factor is not None and state.T.nonnegative

    def forecast(self) -> Forecast | None:
        return Forecast(0.0) if self._helps else None

    def advance(self, rival: Forecast | None) -> None:
        state = self.state
        with state.action("setup"):
            self._vector, top, high = power_step(state.M, self._vector)
        state.spectrum = state.spectrum.with_top(top, high)
        width = math.log(high / top) if top else math.inf
        self._width, self._helps = width, width < _SLOW * self._width


class _StepsToTheTop(Method):
    name = "Lanczos steps"

    def __init__(self, state: OperatorState) -> None:
        self.state = state

    def forecast(self) -> Forecast | None:
        lanczos = self.state.lanczos
        return None if lanczos.exhausted or lanczos.steps >= MOST_STEPS else Forecast(0.0)

    def advance(self, rival: Forecast | None) -> None:
        state = self.state
        with state.action("setup"):
            bounds = state.lanczos.narrow(EigenvalueBounds())
        state.spectrum = state.spectrum.with_top(
            *(math.sqrt(max(end, 0)) for end in (bounds.greatest, bounds.high))
        )


class _Bisection(Method):
    name = "inertia counts"

    def __init__(self, state: OperatorState, ratio: float) -> None:
        self.state, self._ratio, self._tried = state, ratio, False

    def forecast(self) -> Forecast | None:
        costs = self.state.costs
        if fill.can_learn_more(costs, in_doubt=False):
            return Forecast(math.inf, tentative=True)
        if self._tried or costs.sparse is None or costs.sparse.memory > costs.free_memory:
            return None
        cost = _BISECTION * costs.sparse.set_up
        return Forecast(cost, indivisible=cost) if cost <= MOST_FOR_COUNTS else None

    def refine(self) -> None:
        fill.learn(self.state)

    def advance(self, rival: Forecast | None) -> None:
        state, sparse, self._tried = self.state, self.state.costs.sparse, True
        assert sparse is not None
        with state.action("counts", event("bisected"), _BISECTION * sparse.set_up, factorizes=True):
            state.spectrum = counts.bisect(state.M, state.spectrum, self._ratio)


def enclose(state: OperatorState, ratio: float, by_counts: bool = False, timed: bool = True) -> None:
    """Bring the ends of σmax's enclosure within this ratio, as far as that can be done. Collective.

    ``by_counts`` says that this is worth factorizations. ``timed`` is as in ``solve``.
    """
    methods: list[Method] = [_Dense(state), *[_PositivePowers(state)] * (ratio >= ROUGHLY)]
    methods += [_StepsToTheTop(state), *[_Bisection(state, ratio)] * by_counts]

    def enclosed() -> bool:
        return state.spectrum.high <= ratio * state.spectrum.top

    if not enclosed():
        with state.bounding("σmax", f"{ratio - 1:.3g}", by_counts) as needed:
            solve(methods * needed, enclosed, state.context, timed, "to bound σmax")
