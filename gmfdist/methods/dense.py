"""The dense methods: a full eigendecomposition of M, or the SVD of T. They suit any f and many vectors."""

from __future__ import annotations

import math
from functools import cached_property, partial
from typing import Literal

from gmfdist.krylov.diagonal import Diagonalization
from gmfdist.methods.run import Run
from gmfdist.methods.spectral import SpectralMap
from gmfdist.methods.task import KrylovMethod, Task
from gmfdist.methods.vector_task import VectorTask
from gmfdist.planning import rates
from gmfdist.planning.costs import MOST_FOR_EXACTNESS
from gmfdist.planning.plan import Event, event
from gmfdist.planning.scheduler import LAST_RESORT, Forecast, Method
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.eigenpairs import Eigenpairs, all_eigenpairs, all_triplets

Decomposed = Literal["eigenpairs", "triplets"]
"""LAPACK finds the eigenpairs of M, or the triplets of its factor, which cost more and see the small σ."""
_CREDIT = 1.6
"""What runs have spent counts so many times. With their checks, they then take less than a decomposition."""


def dense_costs(state: OperatorState) -> dict[Decomposed, float]:
    """Return the cost of each decomposition that is allowed and fits in memory. This is not collective."""
    options, (costs, storing) = state.options, state.costs.once_stored()
    free = options.poles.kind == "auto" and options.solver != "iterative" and not options.max_steps
    if not free or state.T.backend.customised or state.M.space.weight is not None:
        return {}
    ways: dict[Decomposed, float] = {
        "eigenpairs": storing + costs.eigen,
        "triplets": storing + costs.triplets,
    }
    return {way: cost * (way not in state.eigenpairs) for way, cost in ways.items() if cost < math.inf}


def _reason(state: OperatorState, way: Decomposed) -> Event:
    if way == "triplets":
        return event("dense SVD", ranks=state.comm.size)
    return event("diagonalized", M=state.M.name, ranks=state.comm.size)


def decomposed(state: OperatorState, way: Decomposed, cost: float) -> Eigenpairs:
    """Return all eigenpairs, and put what they show into the spectrum. They are computed once. Collective."""
    if way not in state.eigenpairs:
        if not state.M.explicit:
            state.note("stored")
        with state.action("steps", _reason(state, way), cost, factorizes=True):
            stored = state.M.stored()
            _ = stored.T.block if stored.factor else stored.assembled
            state.measure_noise()  # Those entries have taken all the products with a matrix-free A.
            find = all_triplets if way == "triplets" else all_eigenpairs
            pairs = state.eigenpairs[way] = find(stored, state.spectrum)
        if not state.M.factor:
            state.spectrum.check_sign(float(pairs.theta[0]))
        state.spectrum = pairs.learned(state.spectrum)
    return state.eigenpairs[way]


class DenseDecomposition(Method):
    """One bound for each function serves all vectors. The SVD follows if the eigenpairs fall short."""

    name = "dense eigenvectors"

    def __init__(self, task: VectorTask, at_most: float = math.inf) -> None:
        """The method is offered only if it costs ``at_most`` so many seconds before the first vector."""
        self.task, self.state, self._at_most = task, task.state, at_most

    @cached_property
    def _costs(self) -> dict[Decomposed, float]:
        return dense_costs(self.state) if self.task.is_plain else {}

    def _next(self) -> Decomposed | None:
        """Return the cheapest way that may do. The SVD is taken at once where it costs next to nothing."""
        task = self.task
        ways = {way: cost for way, cost in self._costs.items() if way not in task.history.decomposed}
        if "triplets" in ways and "eigenpairs" in ways:
            blind = task.traits.degree == math.inf and not task.gram_is_accurate(task.kappa or 1)
            if blind or task.stagnated or ways["triplets"] <= ways["eigenpairs"] + rates.CHECK:
                del ways["eigenpairs"]
        return next(iter(ways), None)

    def forecast(self) -> Forecast | None:
        """What other methods have spent in this call is taken off, so that they never spend as much."""
        task, state = self.task, self.state
        # Once rounding has stopped a run of like accuracy, this can gain only at a feature of f.
        less_accurate = {"Lanczos", "rational"} if state.M.factor else set()
        outdone = task.traits.smooth and (task.rounding_in_the_way or task.stagnated - less_accurate)
        if outdone or not task.unmet() or (way := self._next()) is None:
            return None
        set_up, spent = self._costs[way], state.spent - state.call_began
        using = partial(state.costs.with_eigenpairs, state.M.order, len(task.targets))
        once, cost = set_up + using(0), set_up + using(state.vectors)
        # A product with a matrix-free A may cost anything. So it is stored only if runs would take as many.
        products = state.context.counts["products"] + 2 * (task.steps or 0) * state.vectors
        if (
            once > self._at_most
            or set_up > MOST_FOR_EXACTNESS + spent
            or (set_up and not state.M.explicit and products < rates.STORING * state.M.order)
        ):
            return None
        if state.options.certify == "never" and any(target.truncated for target in task.targets):
            return LAST_RESORT._replace(indivisible=set_up) if self._at_most == math.inf else None
        return Forecast(max(cost - _CREDIT * spent, 0), indivisible=set_up)

    def _gram_is_blind(self) -> bool:
        """Return whether f needs singular values that the Gram matrix loses, as its Cholesky factor shows."""
        task, state = self.task, self.state
        if not (self._costs.get("triplets") and state.M.explicit and any(t.truncated for t in task.targets)):
            return False
        with state.action("steps", factorizes=True):
            least = state.M.dense.least_eigenvalue()
        return not (least and task.gram_is_accurate(state.spectrum.high / math.sqrt(least)))

    def advance(self, rival: Forecast | None) -> None:
        task, state, way = self.task, self.state, self._next()
        assert way is not None
        task.history.decomposed |= {way, "eigenpairs"}
        if way == "eigenpairs" and self._gram_is_blind():
            return
        built = SpectralMap(
            state, task.targets, _reason(state, way), decomposed(state, way, self._costs[way])
        )
        if built.is_bounded:
            task.keep(built)
            built.improve(task)


class DenseEigenvectors(KrylovMethod):
    """The dense method for quadratic forms, whose bound is that of a Gauss rule with a node at each value."""

    name = "dense eigenvectors"
    remembered = (*KrylovMethod.remembered, "_finished")

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._finished = False

    def forecast_start(self) -> Forecast | None:
        task, state = self.task, self.state
        allowed = task.traits.quadratic and state.options.recurrence in ("auto", "full") and state.M.explicit
        if self._finished or not allowed or (task.stagnated and task.traits.smooth):
            return None  # After a run that rounding has stopped, every method that is left is more accurate.
        if (set_up := dense_costs(state).get("eigenpairs", math.inf)) > MOST_FOR_EXACTNESS:
            return None
        bounds = rates.DENSE_BOUND * state.M.order**2 * state.vectors * len(task.targets)
        accurate = not task.stagnated and (not task.traits.smooth or task.gram_is_accurate(task.kappa or 1))
        return Forecast(set_up + bounds if accurate else math.inf, indivisible=set_up)

    def start(self) -> Run:
        state = self.state
        pairs = decomposed(state, "eigenpairs", dense_costs(state)["eigenpairs"])
        build = partial(Diagonalization, state.M, theta=pairs.theta, vectors=pairs.vectors)
        return self.new_run(build, state.M.order, _reason(state, "eigenpairs"))

    def ended(self, run: Run, stagnated: bool) -> None:
        self._finished = True
        if stagnated:
            self.task.stagnated.add("dense")
