"""The dense method: a full eigendecomposition of M. It suits any f and many vectors, on few columns."""

from __future__ import annotations

from functools import partial

from gmfdist.krylov.diagonal import Diagonalization
from gmfdist.methods.run import Run
from gmfdist.methods.task import KrylovMethod, Task
from gmfdist.planning import rates
from gmfdist.planning.costs import MOST_FOR_EXACTNESS
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import Forecast


class DenseEigenvectors(KrylovMethod):
    """Its error bound is that of a Krylov run whose basis is complete."""

    name = "dense eigenvectors"
    remembered = (*KrylovMethod.remembered, "_finished")

    def __init__(self, task: Task) -> None:
        super().__init__(task)
        self._finished = False

    @property
    def _set_up(self) -> float:
        return 0.0 if self.state.diagonalized else self.state.costs.eigen

    def forecast_start(self) -> Forecast | None:
        task, options, costs = self.task, self.state.options, self.state.costs
        allowed = (
            options.recurrence in ("auto", "full") and options.poles.kind == "auto" and not options.max_steps
        )
        if self._finished or not allowed or task.turned or task.is_probe or costs.eigen > MOST_FOR_EXACTNESS:
            return None
        if task.stagnated and task.traits.smooth:  # Every other method that is left is more accurate.
            return None
        bounds = rates.DENSE_BOUND * costs.shape[1] ** 2 * self.state.vectors * len(task.targets)
        accurate = not task.stagnated and (not task.traits.smooth or task.gram_is_accurate(task.kappa or 1))
        return Forecast(self._set_up + bounds if accurate else float("inf"), indivisible=self._set_up)

    def start(self) -> Run:
        state = self.state
        reason = event("diagonalized", M=state.M.name, ranks=state.comm.size)
        with state.action("steps", reason, self._set_up, factorizes=True):
            basis, state.diagonalized = state.M.dense.eigenbasis(), True
        return self.new_run(partial(Diagonalization, state.M, basis=basis), state.M.order, reason)

    def ended(self, run: Run, stagnated: bool) -> None:
        self._finished = True
        if stagnated:
            self.task.stagnated.add("dense")
