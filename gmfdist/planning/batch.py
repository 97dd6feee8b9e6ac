"""From a batch of unit vectors b to answers: the start vectors of the direct and the transposed form."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace

import numpy as np

from gmfdist.engines.matrix import normalized
from gmfdist.engines.precise import PreciseProducts
from gmfdist.engines.protocols import Block, Resolvent
from gmfdist.krylov.blocks import EPS, ROUNDING, norms
from gmfdist.krylov.bound import Start
from gmfdist.krylov.target import Target
from gmfdist.planning.answer import Answer
from gmfdist.planning.judge import Judge
from gmfdist.planning.planner import Planner
from gmfdist.result import LowerEnd, Reason


def _judged(
    planner: Planner,
    targets: Sequence[Target],
    block: Block,
    starts: list[Start],
    tol: float,
    atols: list[float],
) -> list[Answer]:
    judge = Judge(planner.spectrum, targets, starts, tol, atols, planner.settle)
    planner.run(block, judge, targets)
    return judge.answers


def _damped_start(planner: Planner, resolvent: Resolvent, b: Block, tau: float) -> tuple[Block, np.ndarray]:
    """τ²(TᴴT + τ²)⁻¹ Tᴴ b to nearly full relative accuracy, and a bound on its error."""
    T = planner.T
    x = np.zeros((len(b), len(T.columns)), b.dtype)
    change = np.full(len(b), math.inf)
    with closing(PreciseProducts(T)) as precise:
        for _ in range(12):
            residual = precise.times(b - precise.times(x), adjoint=True) - tau**2 * x
            correction = resolvent.solve(-(tau**2), residual, 1e-3)
            x += correction
            previous, change = change, norms(T.comm, correction)
            if (change > previous / 2).all():
                break
        rounding = ROUNDING * (tau + precise.gain * planner.spectrum.high)
    return tau**2 * x, tau**2 * (2 * np.maximum(change, previous) + EPS * norms(T.comm, x)) + rounding


def _retry_damped(planner: Planner, answers: list[Answer], b: Block, tol: float) -> list[Answer]:
    """The transposed form once more, for answers of one target, from a start vector rich in small σ.

    In Tᴴ b the small singular vectors are κ times fainter than in b, so rounding costs eps·κ·‖b‖ over b's
    part along them. The damped start has no such loss, and f times 1 + σ²/τ² undoes the damping.
    """
    target, spectrum = answers[0].target, planner.spectrum
    points, values = target.sample.points, np.abs(target.sample.values)
    inside = points >= (spectrum.lower or min(answer.least for answer in answers))
    tau = float(points[inside][np.argmax(values[inside] * points[inside] ** (0.5 - target.order))])
    if not 1e-9 < tau / spectrum.high < 0.1 or planner.options.poles.kind == "polynomial":
        return answers
    direct = planner.solvers.affordable_direct()
    if direct is None or (resolvent := planner.solvers.open(direct, spectrum.high)).inexact:
        return answers
    tau = max(tau, resolvent.least_root)
    block, errors = _damped_start(planner, resolvent, b, tau)
    block, lengths = normalized(planner.T.comm, block)
    starts = [Start(float(length), float(error)) for length, error in zip(lengths, errors, strict=True)]
    undamped = replace(target, f=lambda s: target.f(s) * (1 + (s / tau) ** 2))
    planner.note("Rounding in A b stood in the way, so the run began again from a damped start vector.")
    again = _judged(planner, [undamped], block, starts, tol, [answer.atol for answer in answers])
    return [
        replace(new, target=target, column=old.column) if new.error < old.error else old
        for old, new in zip(answers, again, strict=True)
    ]


def _solve_batch(
    planner: Planner,
    targets: Sequence[Target],
    b: Block,
    transposed_form: bool,
    tol: float,
    atols: np.ndarray,
) -> tuple[list[Answer], np.ndarray]:
    T = planner.T
    image, sizes = normalized(T.comm, T.adjoint(b) if transposed_form else T.apply(b))
    zeros = [
        Answer(t, int(j), 0.0, reason=Reason.INVARIANT) for j in np.flatnonzero(sizes == 0) for t in targets
    ]
    if not len(live := np.flatnonzero(sizes)):
        return zeros, sizes
    error = ROUNDING / 2 * planner.spectrum.high
    starts = [Start(float(sizes[j]), error) if transposed_form else Start(1.0, 0.0) for j in live]
    block = (image if transposed_form else b)[live]
    del image
    found = _judged(planner, targets, block, starts, tol, atols[live].tolist())
    answers = {
        (answer.column, answer.target): replace(answer, column=int(live[answer.column])) for answer in found
    }
    for target in targets if transposed_form and planner.options.recurrence in ("auto", "full") else ():
        stuck = {
            key: answer
            for key, answer in answers.items()
            if key[1] is target
            and not target.offset
            and answer.reason == Reason.STAGNATED
            and answer.informative
        }
        if stuck:
            rows = b[[answer.column for answer in stuck.values()]]
            answers.update(zip(stuck, _retry_damped(planner, list(stuck.values()), rows, tol), strict=True))
    return sorted([*zeros, *answers.values()], key=lambda answer: answer.column), sizes


def solve_all(
    planner: Planner,
    targets: Sequence[Target],
    b: Block,
    transposed_form: bool,
    tol: float,
    atols: np.ndarray,
) -> tuple[list[Answer], np.ndarray]:
    """An answer for each row of b and each target, and the norm of A b for each row. Collective."""
    at_once = max(1, planner.costs.at_once * planner.T.dtype.itemsize // b.itemsize)
    spectrum = planner.spectrum
    while True:
        answers: list[Answer] = []
        images = np.empty(len(b))
        for rows in np.array_split(np.arange(len(b)), math.ceil(len(b) / at_once)):
            planner.waiting = len(b) - int(rows[0])
            found, images[rows] = _solve_batch(planner, targets, b[rows], transposed_form, tol, atols[rows])
            answers += [replace(answer, column=int(rows[answer.column])) for answer in found]
        # A later vector may have shown a singular value below the lower end that an earlier one rests on.
        trusting = [a for a in answers if a.met and a.lower_end in (LowerEnd.GIVEN, LowerEnd.ASSUMED)]
        if all(answer.lower <= (spectrum.lower or 0) for answer in trusting):
            return answers, images
