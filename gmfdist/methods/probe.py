"""A probe: a run on a random vector that shows how far down the singular values reach, but proves nothing."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from gmfdist.error.convergence import Convergence
from gmfdist.krylov.target import Start, Traits
from gmfdist.methods.polynomial import OrthogonalBasis, ShortRecurrence
from gmfdist.methods.rational import ChosenPoles
from gmfdist.methods.resuming import solve_resumably
from gmfdist.methods.run import Monitor, Review, Subspace
from gmfdist.methods.task import Task
from gmfdist.parallel.random_vectors import Stream
from gmfdist.parallel.records import Record
from gmfdist.planning.state import OperatorState
from gmfdist.spectrum.probe import Probe


class _ProbeTask(Task):
    is_probe = True

    def __init__(self, state: OperatorState, probe: Probe) -> None:
        super().__init__(state, state.M.random_unit_vector(Stream.PROBE), probe.tol, Traits())
        self.probe = probe
        self._earlier: list[Probe] = []

    @property
    def best(self) -> Probe:
        """The state of the probe to report, after one or more runs by different methods.

        That is the latest state if it has shown a lower end. Otherwise it is the one with the lowest Ritz
        value, because a later run may miss small singular values that an earlier one found.
        """
        if self.probe.shown:
            return self.probe
        return min([self.probe, *self._earlier], key=lambda each: each.least)

    def saved(self) -> Record:
        return super().saved() | {"probe": self.probe, "earlier": self._earlier}

    def restore(self, saved: Record) -> None:
        self.probe, self._earlier = saved["probe"], saved["earlier"]
        super().restore(saved)

    def solved(self) -> bool:
        return self.probe.done

    def unmet(self) -> list[int]:
        return [] if self.probe.done else [0]

    def monitor(self, subspace: Subspace, columns: Sequence[int]) -> Monitor:
        self._earlier.append(self.probe)
        return _ProbeMonitor(self, subspace)


class _ProbeMonitor(Monitor):
    def __init__(self, task: _ProbeTask, subspace: Subspace) -> None:
        self._task, self._subspace, self._convergence = task, subspace, Convergence()

    def saved(self) -> Record:
        return {"convergence": self._convergence}

    def restore(self, saved: Record) -> None:
        self._convergence = saved["convergence"]

    def check(self, j: int) -> Review | None:
        with self._task.state.action("bound"):
            return self._check(j)

    def _check(self, j: int) -> Review | None:
        task, subspace, state = self._task, self._subspace, self._task.state
        projection, step, final = subspace.project(j), subspace.recurrence.size, subspace.final(j)
        spectrum, ritz = state.spectrum, subspace.ritz[j]
        probe = task.probe.after(projection, ritz, spectrum)
        if probe.least < probe.shown and not ritz.converged:
            # No singular value lies below what was shown, so this Ritz value is on its way to the null space.
            task.probe = replace(task.probe, done=final)
            self._convergence = self._convergence.after(step, math.inf)
            return None if final else Review(self._convergence, math.inf, ritz.sigma[1:], task.probe.least)
        parts = state.comm.once(
            lambda: {edge: probe.component(projection, spectrum, edge) for edge in probe.edges}
        )
        # Once an edge is shown, the steps go on towards the next for as long as they gain on it.
        left = {edge: 0.0 if subspace.recurrence.exhausted[j] else part for edge, part in parts.items()}
        component = parts[probe.edges[bool(probe.shown)]]
        self._convergence = self._convergence.after(step, component / probe.tol)
        stalled = self._convergence.stalled
        shown = max(
            (edge for edge in left if probe.suffices(left[edge], stalled, ritz, spectrum)), default=0.0
        )
        done = shown == probe.edges[1] or bool(probe.shown and (stalled or final))
        if shown and not (done or probe.shown):
            self._convergence = Convergence().after(step, parts[probe.edges[1]] / probe.tol)
        task.probe = replace(probe, done=done or bool(shown and final), shown=max(shown, probe.shown))
        if task.probe.done:
            return None
        least = ritz.extrapolate(projection, Start(1.0, 0.0), state.T.shape)
        return Review(self._convergence, component, ritz.sigma, least)


def run_probe(state: OperatorState, miss: float, fraction: float, wanted: float = 0.0) -> Probe:
    """Run until a random vector is shown to have next to nothing below a ``fraction`` of the least Ritz
    value.

    A singular value below that is overlooked with the probability ``miss``. A lower end that is ``wanted`` is
    worth more steps. Collective.
    """
    task = _ProbeTask(
        state, Probe(miss / math.sqrt(state.M.order), fraction, state.spectrum.top, wanted=wanted)
    )
    with state.context.plan.in_role("probe"):
        methods = ChosenPoles(task), OrthogonalBasis(task), ShortRecurrence(task)
        solve_resumably(task, methods, lambda: ["probe", miss, fraction])
    return task.best
