"""Putting the stopping test to a run, and keeping the best iterates."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from gmfdist.error.answer import relative
from gmfdist.error.convergence import Convergence
from gmfdist.error.criterion import COMPRESSION_SHARE, Decision, Evidence, Outcome, decide, improvement
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import Combination
from gmfdist.krylov.small_svd import range_of
from gmfdist.krylov.target import Start
from gmfdist.planning.needs import Iterate, LowerEndNeed, Need, Review, Run, StoppingCheck
from gmfdist.planning.state import Workspace
from gmfdist.result import Check, LowerEnd

_MOST_REQUESTS = 3  # for a lower end, by one function at one check
_FEW, _UNMEASURED = 0.4, 0.1  # of the defects, which beats measuring all; of the goal, left to their bound
_MANY_BOUNDS = 400  # functions × steps, from which the others wait while the slowest is far off


def _project(work: Workspace, run: Run, j: int) -> Projection:
    projection = run.recurrence.project(j)
    work.measure_noise()
    work.spectrum.check_sign(float(projection.theta[0]))
    run.ritz[j] = run.ritz[j].after(projection, work.spectrum, bool(run.recurrence.exhausted[j]))
    return projection


def _conclude(run: Run, j: int, done: bool, review: Review | None) -> None:
    run.recurrence.broke_down[j] = False
    if done or run.final(j):
        run.waiting.remove(j)
    else:
        run.review = run.review or review


def check_probe(work: Workspace, run: Run, j: int) -> None:
    task = run.task
    assert task.probe is not None
    projection = _project(work, run, j)
    spectrum, ritz = work.spectrum, run.ritz[j]
    probe = task.probe.after(projection, ritz, spectrum)
    parts = work.T.comm.once(
        lambda: {edge: probe.component(projection, spectrum, edge) for edge in probe.edges}
    )
    # Once an edge is shown, the steps go on towards the next for as long as they gain on it.
    left = {edge: 0.0 if run.recurrence.exhausted[j] else part for edge, part in parts.items()}
    component = parts[probe.edges[bool(probe.shown)]]
    run.convergence = run.convergence.after(run.recurrence.size, component / probe.tol)
    stalled = run.convergence.stalled
    shown = max((edge for edge in left if probe.suffices(left[edge], stalled, ritz, spectrum)), default=0.0)
    done = shown == probe.edges[1] or bool(probe.shown and (stalled or run.final(j)))
    if shown and not (done or probe.shown):
        run.convergence = Convergence().after(run.recurrence.size, parts[probe.edges[1]] / probe.tol)
    task.probe = replace(probe, done=done or bool(shown and run.final(j)), shown=max(shown, probe.shown))
    least = ritz.extrapolate(projection, Start(1.0, 0.0), work.T.shape)
    _conclude(run, j, task.probe.done, Review(run.convergence, component, ritz.sigma, least))


def check(work: Workspace, run: Run, j: int) -> Need:
    projection = _project(work, run, j)
    work.spectrum = run.ritz[j].checked_against(projection, work.spectrum)
    iterates = [each for each in run.iterates[j] if each.answer.outcome == Outcome.GO_ON]
    iterates.sort(key=lambda each: -each.history[-1].bound if each.history else -math.inf)
    return StoppingCheck(run, j, projection, iterates, [] if run.recurrence.has_defects else [projection])


def _decision(work: Workspace, check: StoppingCheck, iterate: Iterate) -> Decision:
    """The best, if the defects were accounted for in several ways."""
    run, j, answer = check.run, check.j, iterate.answer
    share = 1 - COMPRESSION_SHARE * (run.recurrence.name == "compressed")
    tolerances = share * run.task.tol, share * answer.atol
    problem = answer.target, run.task.starts[answer.column], *tolerances, work.spectrum
    progress = run.ritz[j], iterate.convergence.stalled, run.final(j), bool(run.recurrence.exhausted[j])
    may = check.asked.count(iterate) < _MOST_REQUESTS, work.impatient
    cases = (Evidence(*problem, each, *progress, *may) for each in check.measured or [check.projection])
    return min((work.T.comm.once(decide, case) for case in cases), key=lambda decision: decision.badness)


def evaluate(work: Workspace, check: StoppingCheck) -> None:
    slowest = _decision(work, check, check.iterates[0])
    many = len(check.iterates) * len(check.projection.sigma) > _MANY_BOUNDS
    if many and slowest.outcome == Outcome.GO_ON and evaluate not in check.taken:
        del check.iterates[1:]
    check.decisions = [slowest, *(_decision(work, check, each) for each in check.iterates[1:])]


def bound_defects(work: Workspace, check: StoppingCheck) -> None:
    if bounded := check.run.recurrence.bound_defects(check.j, check.projection):
        check.measured, check.decisions = [bounded], []


def measure_defects(work: Workspace, check: StoppingCheck) -> None:
    if measured := check.run.recurrence.measure_defects(check.j, check.projection):
        check.measured, check.decisions = [measured], []


def weigh_defects(work: Workspace, check: StoppingCheck, pole: float) -> None:
    check.weighed.append(pole)
    if weighted := check.run.recurrence.measure_defects(check.j, check.projection, pole):
        check.measured, check.decisions = [*check.measured, weighted], []


def weigh_residual(work: Workspace, check: StoppingCheck, pole: float) -> None:
    if weighted := check.run.recurrence.weigh_residual(check.projection, pole):
        check.projection, check.decisions = weighted, []


def _directions(projection: Projection, decisions: list[Decision], first: int) -> np.ndarray | None:
    """The ``first`` Ritz vectors, and the combinations of the others that matter, if those are few."""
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


def measure_along(work: Workspace, check: StoppingCheck, first: int) -> None:
    directions = work.T.comm.once(_directions, check.measured[0], check.decisions, first)
    if directions is not None and (
        measured := check.run.recurrence.measure_defects_along(check.j, check.measured[0], directions)
    ):
        check.measured, check.decisions = [measured], []


def measure_closely(work: Workspace, check: StoppingCheck, pole: float, count: int) -> None:
    check.weighed.append(pole)
    precise = work.M.precise(work.spectrum.rounding * work.spectrum.high**2)
    assert precise is not None
    with precise as times:
        if close := check.run.recurrence.measure_defects_precisely(
            check.j, check.measured[0], pole, count, times
        ):
            check.measured, check.decisions = [check.measured[0], close], []


def ask_for_lower_end(work: Workspace, check: StoppingCheck, index: int) -> Need:
    iterate, predicted = check.iterates[index], check.decisions[index].predicted
    iterate.convergence, check.decisions = Convergence(), []  # the bounds so far rested on another lower end
    check.asked.append(iterate)
    need = LowerEndNeed(predicted.lower or work.spectrum.top / 2, in_vain=not predicted.passes)
    if work.costs.z_matrix and check.projection.residual is not None:
        (need.least_vector,) = check.run.recurrence.combine(
            [Combination(check.j, 0, check.projection.right[:, 0])]
        )
    return need


def record(work: Workspace, check: StoppingCheck) -> None:
    run, j, k = check.run, check.j, len(check.projection.sigma)
    going_on = []
    for iterate, decision in zip(check.iterates, check.decisions, strict=True):
        shown = decision.predicted.bound
        iterate.convergence = iterate.convergence.after(k, decision.distance)
        iterate.history += (Check(k, relative(shown.total, shown.norm)),)
        if check.measured:
            _keep(work, check, iterate, decision)
        if iterate.answer.outcome == Outcome.GO_ON:
            going_on.append((decision.distance, iterate))
    review = _review(work, check, max(going_on, key=lambda pair: pair[0])[1]) if going_on else None
    _conclude(run, j, all(each.answer.outcome != Outcome.GO_ON for each in run.iterates[j]), review)


def _keep(work: Workspace, check: StoppingCheck, iterate: Iterate, decision: Decision) -> None:
    answer, recurrence, lower = iterate.answer, check.run.recurrence, decision.proven.lower
    answer.outcome, answer.out_of_reach = decision.outcome, decision.out_of_reach
    answer.invariant = bool(recurrence.exhausted[check.j] or recurrence.broke_down[check.j])
    if bound := improvement(decision, answer.bound):
        iterate.coefficients = check.projection.coefficients(bound.weights, answer.target.power)
        answer.bound, answer.steps, answer.history = bound, len(check.projection.sigma), iterate.history
        answer.poles = tuple(dict.fromkeys(recurrence.poles[: answer.steps - 1]))
        answer.least = float(min(check.run.ritz[check.j].sigma, default=0))
        answer.lower = lower or work.spectrum.threshold * answer.target.truncated
        answer.lower_end = LowerEnd.NOT_NEEDED if lower is None else work.spectrum.status


def _review(work: Workspace, check: StoppingCheck, slowest: Iterate) -> Review:
    ritz, start = check.run.ritz[check.j], check.run.task.starts[slowest.answer.column]
    least = ritz.extrapolate(check.projection, start, work.T.shape)
    low = (work.spectrum.status == LowerEnd.CERTIFIED and work.spectrum.lower) or 0.0  # no pole goes below it
    low = max(low, work.spectrum.span()[0] * work.spectrum.definite)
    return Review(slowest.convergence, slowest.history[-1].bound, ritz.sigma.clip(low), max(least, low))
