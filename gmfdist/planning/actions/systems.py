"""Solving the linear system of a Tikhonov filter by iterative refinement."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import relative
from gmfdist.error.bound import Bound
from gmfdist.error.criterion import Outcome, goals
from gmfdist.error.refinement import MINOR, outcomes
from gmfdist.errors import SolverError
from gmfdist.krylov.conjugate_gradients import ConjugateGradients
from gmfdist.krylov.target import Target
from gmfdist.operators.precise import PreciseProducts
from gmfdist.parallel.floating import EPS, TINY
from gmfdist.parallel.norms import norms
from gmfdist.planning.needs import Need, SystemNeed, Task
from gmfdist.planning.state import Workspace
from gmfdist.result import Check
from gmfdist.solvers.damped import DampedIterate, DampedSystem

# These only tune speed.
_AIM = 0.35  # of the goal, which leaves room for the floor
_ITERATED = 1e-7  # the accuracy asked of an iterative solver, so that two rounds may do


def begin(work: Workspace, task: Task, target: Target) -> Need:
    task.systems.add(target)
    answers = [answer for answer in task.answers if answer.target is target]
    lengths = np.array([[start.length] for start in task.starts])
    b, image = (task.start, None) if task.b is None else (task.b, lengths * task.start)
    system = DampedSystem(work.T, target.damping, b, image, work.spectrum.rounding * work.spectrum.high)
    atols = target.axis.scale * np.array([answer.atol for answer in answers])
    return SystemNeed(answers, system, task.tol, atols)


def iterate(work: Workspace, need: SystemNeed, until: int, last: bool, formed: bool) -> None:
    """Until that step, or until the residual that the recurrence carries is small enough to be measured."""
    system, high = need.system, work.spectrum.high
    cg = need.gradients = need.gradients or ConjugateGradients(work.T.comm, -need.pole, system.r)
    times, first = partial(work.M.rough_times, formed=formed), need.steps
    if work.progress is not None:
        work.progress(need.steps, need.history[-1].bound if need.history else 1.0)
    while need.steps < until and (need.steps == first or (cg.residuals > need.enough).any()):
        cg.step(times)
        need.steps += 1
    size = system.size(cg.x)
    aim = _AIM * goals(size, need.tol, need.atols) / system.gain
    # Below its own rounding, the residual that is carried no longer stands for the true one.
    need.enough = np.maximum(aim, EPS * high**2 * norms(work.T.comm, cg.x))
    need.history += (
        Check(need.steps, max(map(relative, (system.gain * cg.residuals).tolist(), size.tolist()))),
    )
    need.distances.append(math.log(max(np.max(cg.residuals / np.maximum(aim, TINY)), 1)))
    need.remaining = _remaining(need, high / system.lam)
    if last or (cg.residuals <= need.enough).all():
        _correct(work, need, cg.x)


def _remaining(need: SystemNeed, kappa: float) -> float:
    """The steps at the rate of their later half, or at Chebyshev's if that is faster."""
    steps = [check.step for check in need.history[-len(need.distances) :]]
    best, half = np.minimum.accumulate(need.distances), int(np.searchsorted(steps, steps[-1] / 2))
    rate = (best[half] - best[-1]) / max(steps[-1] - steps[half], 1)
    return float(best[-1] / max(rate, 2 / kappa))


def factorize(work: Workspace, need: SystemNeed) -> None:
    """Or build a preconditioner. If that fails, conjugate gradients go on."""
    assert work.shifts is not None
    try:
        work.shifts.prepare(need.pole, copies=len(need.answers))
    except SolverError:
        need.refused = True


def solve(work: Workspace, need: SystemNeed) -> None:
    assert work.shifts is not None
    try:
        dx = work.shifts.solve(need.pole, need.system.r, _ITERATED if work.shifts.inexact else 1.0)
    except SolverError:  # Some libraries show a failed factorization only now.
        need.refused = True
        return
    if not need.solved:
        need.steps, need.history, need.solved = 0, (), True
    need.steps += 1
    _correct(work, need, dx)


def _correct(work: Workspace, need: SystemNeed, dx: Block) -> None:
    system, previous = need.system, need.estimate
    need.gradients, need.distances, need.enough = None, [], np.zeros(len(dx))

    def judged(estimate: DampedIterate, before: DampedIterate | None) -> list[Outcome]:
        goal = goals(estimate.norm, need.tol, need.atols)
        return outcomes(estimate.main, estimate.floor, goal, before and before.main)

    if previous is not None and set(judged(estimate := system.after(dx), None)) == {Outcome.ACCEPT}:
        need.estimate, need.outcomes = estimate, [Outcome.ACCEPT] * len(dx)
        return
    system.correct(dx)
    estimate = system.measure(need.precise)
    if need.precise is None and (estimate.floor > MINOR * goals(estimate.norm, need.tol, need.atols)).any():
        need.precise = PreciseProducts(work.T)
        estimate = system.measure(need.precise)
    found = judged(estimate, previous)
    need.estimate, need.outcomes = estimate, [] if Outcome.GO_ON in found else found


def finish(work: Workspace, need: SystemNeed) -> None:
    """Hand over the answers."""
    assert need.estimate is not None
    y, norm, main, floor = need.estimate
    scale = need.answers[0].target.axis.scale
    for j, answer in enumerate(need.answers):
        sizes = (np.array([main[j], floor[j], norm[j]]) / scale).tolist()
        answer.bound = Bound(sizes[0], sizes[1], 0, sizes[2], np.empty(0), 1 / scale)
        answer.vector = y[j]
        answer.outcome = need.outcomes[j] if need.outcomes else Outcome.STEP_LIMIT
        answer.steps, answer.history = need.steps, need.history
        answer.poles, answer.recurrence = (need.pole if need.solved else math.inf,), "short"
