"""Other start vectors for the transposed form. ``stuck`` are answers of one f that rounding stopped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gmfdist.error.answer import Answer
from gmfdist.krylov.target import Start, Target, Traits
from gmfdist.operators.noise import product_errors
from gmfdist.operators.precise import damped_image
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.norms import normalized
from gmfdist.planning.needs import Need, Stage, Task
from gmfdist.planning.state import Workspace
from gmfdist.spectrum.guarantees import START_ERROR
from gmfdist.spectrum.known import Spectrum


def _vectors(task: Task, way: Callable[..., Any], stuck: list[Answer]) -> np.ndarray:
    assert task.b is not None
    task.restarts.add((way, stuck[0].target))
    return task.b[[answer.column for answer in stuck]]


def _again(
    work: Workspace, task: Task, stuck: list[Answer], target: Target, block: np.ndarray, starts: list[Start]
) -> Task:
    answers = [Answer(target, j, answer.atol) for j, answer in enumerate(stuck)]
    traits = work.T.comm.once(Traits.of, [target], task.aim)
    task.restart = Task(block, task.tol, traits, answers, starts, restarted=True), stuck
    return task.restart[0]


def damping(stuck: list[Answer], spectrum: Spectrum) -> float:
    """The τ for ``damped``: where f magnifies the rounding of Tᴴ b most."""
    points, values = stuck[0].target.sample.points, np.abs(stuck[0].target.sample.values)
    inside = points >= (spectrum.lower or min(answer.least for answer in stuck))
    return float(points[inside][np.argmax(values[inside] / np.sqrt(points[inside]))])


def damped(work: Workspace, task: Task, stuck: list[Answer], tau: float) -> Need:
    """In Tᴴ b the small singular vectors are κ times fainter than in b, so rounding costs eps·κ·‖b‖ over b's
    part along them. τ²(TᴴT + τ²)⁻¹ Tᴴ b has no such loss, and f times 1 + σ²/τ² undoes the damping.
    """
    assert work.shifts is not None
    target, spectrum, b = stuck[0].target, work.spectrum, _vectors(task, damped, stuck)
    block, errors = damped_image(work.T, work.shifts, b, tau, spectrum.high, spectrum.rounding)
    block, lengths = normalized(work.T.comm, block)
    undamped = target.times(lambda s: 1 + (s / tau) ** 2)
    return _again(work, task, stuck, undamped, block, list(map(Start, lengths.tolist(), errors.tolist())))


def measured(work: Workspace, task: Task, stuck: list[Answer]) -> Need | None:
    """From Tᴴ b again, if that turns out much more accurate than a user's worst products."""
    T, spectrum, b = work.T, work.spectrum, _vectors(task, measured, stuck)
    allowed, least = (START_ERROR * rounding * spectrum.high for rounding in (spectrum.rounding, ROUNDING))
    image = T.adjoint(b)
    errors = least + product_errors(T.adjoint, b, image, T.rows, T.comm)
    block, lengths = normalized(T.comm, image)
    if not lengths.all() or (errors > allowed / 2).all():
        return None
    starts = [Start(float(length), float(error), True) for length, error in zip(lengths, errors, strict=True)]
    return _again(work, task, stuck, stuck[0].target, block, starts)


def direct(work: Workspace, task: Task, stuck: list[Answer], after: Stage) -> Need:
    """It must see off the null space of the larger Gram matrix, but its floor can be κ times lower."""
    target = replace(stuck[0].target, power=1, wide=work.T.shape[1] < work.T.shape[0])
    again = _again(work, task, stuck, target, _vectors(task, direct, stuck), [Start(1.0, 0.0)] * len(stuck))
    again.turned, again.stage = True, after
    return again


def take_over(work: Workspace, task: Task) -> None:
    """The better answers of a restart."""
    assert task.restart is not None
    again, stuck = task.restart
    for old, new in zip(stuck, again.answers, strict=True):
        if new.error < old.error:
            task.answers[task.answers.index(old)] = replace(new, target=old.target, column=old.column)
    task.restart = None
