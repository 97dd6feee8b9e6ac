"""From a batch of unit vectors b to answers: the start vectors of the direct and the transposed form."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gmfdist.engines.matrix import random_unit_vector
from gmfdist.engines.metering import product_errors
from gmfdist.engines.precise import PreciseProducts, vanishes
from gmfdist.engines.protocols import Block, Resolvent
from gmfdist.krylov.error_bound import Start
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import EPS, ROUNDING
from gmfdist.parallel.norms import largest, normalized, norms
from gmfdist.planning.answer import Answer
from gmfdist.planning.attempts import Attempts
from gmfdist.planning.costs import Costs
from gmfdist.planning.courses import Polynomial
from gmfdist.planning.driver import drive
from gmfdist.planning.judge import Judge
from gmfdist.planning.planner import Planner
from gmfdist.result import LowerEnd, Reason

_START_ERROR = 1.5
"""In backward errors: one for the product Aᴴ b, and some for the scaling of b."""
_PINNED = 1 + 1e-12
"""An enclosure of σmax that rounding leaves little room to narrow."""


class Vectors(NamedTuple):
    """The vectors b, one a row."""

    unit: Block
    given: Block
    """Before they were scaled to norm 1, which rounds."""
    atols: np.ndarray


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


def _better(answers: list[Answer], again: list[Answer]) -> list[Answer]:
    return [
        replace(new, target=old.target, column=old.column) if new.error < old.error else old
        for old, new in zip(answers, again, strict=True)
    ]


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
        rounding = planner.spectrum.rounding * (tau + precise.gain * planner.spectrum.high)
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
    undamped = replace(target, formula=lambda s: target.f(s) * (1 + (s / tau) ** 2), domain=(0.0, math.inf))
    planner.note("Rounding in A b stood in the way, so the run began again from a damped start vector.")
    again = _judged(planner, [undamped], block, starts, tol, [answer.atol for answer in answers])
    return _better(answers, again)


def _retry_measured(planner: Planner, answers: list[Answer], b: Block, tol: float) -> list[Answer]:
    """The transposed form once more, if Tᴴ b itself is much more accurate than a user's worst products."""
    T, spectrum = planner.T, planner.spectrum
    bounds = [(answer.bound, answer.atol) for answer in answers if answer.bound]
    if not any(bound.floor - bound.from_start < max(tol * bound.norm, atol) for bound, atol in bounds):
        return answers
    charged, least = (_START_ERROR * rounding * spectrum.high for rounding in (spectrum.rounding, ROUNDING))
    image = T.adjoint(b)
    errors = least + product_errors(T.adjoint, b, image, T.rows, T.comm)
    block, lengths = normalized(T.comm, image)
    if not lengths.all() or (errors > charged / 2).all():
        return answers
    starts = [Start(float(length), float(error), True) for length, error in zip(lengths, errors, strict=True)]
    planner.note("A b was measured to be less noisy than other products, so the run began again from it.")
    again = _judged(planner, [answers[0].target], block, starts, tol, [answer.atol for answer in answers])
    return _better(answers, again)


def _retry_direct(planner: Planner, answers: list[Answer], b: Block, tol: float) -> list[Answer]:
    """The direct form, for answers of one target that rounding stopped in the transposed one.

    It must see off the null space of the larger Gram matrix, but its floor can be κ times lower. That matrix
    is too dear to factorize, so the steps are polynomial ones, unless those were found too slow already.
    """
    target, A = answers[0].target, planner.T.turned()
    attempts = Attempts(A, planner.options, Costs(A, planner.budget))
    direct = replace(target, power=1, wide=A.shape[0] < A.shape[1])
    atols = [answer.atol for answer in answers]
    judge = Judge(planner.spectrum, [direct], [Start(1.0, 0.0)] * len(b), tol, atols, planner.settle)
    slow = any(cmath.isfinite(pole) for answer in answers for pole in answer.poles)
    if not slow:
        short = attempts.polynomial(b, Polynomial(), two_sided=True)
        limit = (
            min(short.limit, *A.shape) if attempts.completes else short.limit
        )  # a full basis needs no more
        drive(replace(short, limit=limit), b, judge, planner.progress)
    if attempts.completes and judge.unmet() and not judge.hopeless():
        drive(attempts.complete(b), b, judge, planner.progress)
    if any(new.error < old.error for old, new in zip(answers, judge.answers, strict=True)):
        planner.note(
            "Rounding stopped the transposed form short of the tolerance: the direct form took over."
        )
    return _better(answers, judge.answers)


def _retry(planner: Planner, answers: list[Answer], b: Block, tol: float) -> list[Answer]:
    """Other starts for the answers that rounding stopped in the transposed form."""
    options = planner.options
    retries = [
        *[_retry_damped] * (options.recurrence in ("auto", "full")),
        *[_retry_measured] * (not planner.T.explicit),
        *[_retry_direct] * (options.form == "auto"),
    ]
    found = {(answer.column, answer.target): answer for answer in answers}
    for retry, target in product(retries, dict.fromkeys(answer.target for answer in answers)):
        stuck = {
            key: answer
            for key, answer in found.items()
            if key[1] is target
            and target.order == 1
            and answer.reason == Reason.STAGNATED
            and (answer.informative or retry is not _retry_damped)
        }
        if stuck:
            rows = b[[answer.column for answer in stuck.values()]]
            found.update(zip(stuck, retry(planner, list(stuck.values()), rows, tol), strict=True))
    return list(found.values())


def _exactly_zero(planner: Planner, given: Block, transposed_form: bool) -> bool:
    """For a b whose product came out as 0. Of a user's products, we cannot know how they round."""
    T = planner.T
    if not planner.spectrum.top or not largest(T.comm, given):
        return True
    return T.explicit and vanishes(T, given, transposed_form)


def _solve_batch(
    planner: Planner, targets: Sequence[Target], b: Vectors, transposed_form: bool, tol: float
) -> tuple[list[Answer], np.ndarray]:
    T, spectrum = planner.T, planner.spectrum
    spectrum.measure()  # so that the next measurement is of this product alone
    image, sizes = normalized(T.comm, T.adjoint(b.unit) if transposed_form else T.apply(b.unit))
    spectrum.measure()
    zero = [
        not size and _exactly_zero(planner, b.given[j : j + 1], transposed_form)
        for j, size in enumerate(sizes)
    ]
    zeros = [Answer(t, int(j), 0.0, reason=Reason.INVARIANT) for j in np.flatnonzero(zero) for t in targets]
    if not len(live := np.flatnonzero(np.logical_not(zero))):
        return zeros, sizes
    error = _START_ERROR * spectrum.rounding * spectrum.high
    starts = [Start(float(sizes[j]), error, True) if transposed_form else Start(1.0, 0.0) for j in live]
    block = (image if transposed_form else b.unit)[live]
    del image
    if transposed_form and not sizes[live].all():  # any direction will do for a start of length 0
        block[sizes[live] == 0] = random_unit_vector(T, stream=8)
    found = _judged(planner, targets, block, starts, tol, b.atols[live].tolist())
    answers = [replace(answer, column=int(live[answer.column])) for answer in found]
    if transposed_form:
        answers = _retry(planner, answers, b.unit, tol)
    return sorted([*zeros, *answers], key=lambda answer: answer.column), sizes


def _reconsider(planner: Planner, answers: list[Answer]) -> bool:
    """Whether the answers are to be computed again, since the run has taught something about the spectrum."""
    spectrum = planner.spectrum
    if not spectrum.pinned and any(not a.met and a.bound and a.bound.undecided for a in answers):
        width, spectrum.pinned = spectrum.high - spectrum.top, True
        planner.enclose_top(_PINNED)
        if spectrum.high - spectrum.top < width / 2:
            if spectrum.status != LowerEnd.GIVEN:
                spectrum.forget_lower()
            return True
    # A later vector may have shown a singular value below the lower end that an earlier one rests on.
    trusting = [a for a in answers if a.met and a.lower_end in (LowerEnd.GIVEN, LowerEnd.ASSUMED)]
    return any(answer.lower > (spectrum.lower or 0) for answer in trusting)


def solve_all(
    planner: Planner, targets: Sequence[Target], b: Vectors, transposed_form: bool, tol: float
) -> tuple[list[Answer], np.ndarray]:
    """An answer for each vector and each target, and the norm of A b for each vector. Collective."""
    count = len(b.unit)
    at_once = max(1, planner.costs.at_once * planner.T.dtype.itemsize // b.unit.itemsize)
    while True:
        answers: list[Answer] = []
        images = np.empty(count)
        for rows in np.array_split(np.arange(count), math.ceil(count / at_once)):
            planner.waiting, some = count - int(rows[0]), slice(rows[0], rows[-1] + 1)
            batch = Vectors(b.unit[some], b.given[some], b.atols[some])
            found, images[rows] = _solve_batch(planner, targets, batch, transposed_form, tol)
            answers += [replace(answer, column=int(rows[answer.column])) for answer in found]
        if not _reconsider(planner, answers):
            return answers, images
