"""Computing the answers for unit vectors b in blocks, in the direct or the transposed form."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer
from gmfdist.error.criterion import Outcome
from gmfdist.krylov.target import Start, Target, Traits
from gmfdist.methods.sigma_max import enclose
from gmfdist.methods.storage import block_size
from gmfdist.methods.task import USUAL_TOL
from gmfdist.methods.vector_task import VectorTask
from gmfdist.methods.vectors import solve_task
from gmfdist.operators.precise import vanishes
from gmfdist.parallel.norms import largest
from gmfdist.parallel.random_vectors import Stream
from gmfdist.parallel.records import VectorBlocks
from gmfdist.planning.state import OperatorState
from gmfdist.result import LowerEnd
from gmfdist.spectrum.guarantees import START_ERROR

_PINNED = 1 + 1e-12
"""Rounding keeps an enclosure of σmax from getting much narrower than this ratio."""


class StartVectors(NamedTuple):
    """The vectors b, one a row."""

    unit: Block
    given: Block
    """The vectors before they were scaled to norm 1, which rounds."""
    atols: np.ndarray


class Wanted(NamedTuple):
    """The functions to compute, and how."""

    targets: Sequence[Target]
    traits: Traits
    transposed_form: bool
    tol: float

    @classmethod
    def of(cls, state: OperatorState, targets: Sequence[Target], transposed_form: bool, tol: float) -> Wanted:
        zero = not state.spectrum.top
        traits = Traits() if zero else state.T.comm.once(Traits.of, targets, tol or USUAL_TOL)
        return cls(targets, traits, transposed_form, tol)


def _exactly_zero(state: OperatorState, given: Block, transposed_form: bool) -> bool:
    """Return whether a b whose product is all but 0 is shown to give exactly 0."""
    T = state.T
    if not largest(T.comm, given):
        return True
    return T.explicit and vanishes(T, given, adjoint=True) if transposed_form else state.M.annihilates(given)


def _key(state: OperatorState, wanted: Wanted, b: StartVectors) -> list[object]:
    """Return what a checkpoint knows these vectors by. Unlike the start vectors, they are not rounded."""
    space = state.T.row_space if wanted.transposed_form else state.M.space
    return [wanted.transposed_form, len(b.given), VectorBlocks(space, [b.given]).hash()]


def _solve_block(
    state: OperatorState, wanted: Wanted, b: StartVectors, attempt: int
) -> tuple[list[Answer], np.ndarray]:
    M, T, (targets, traits, transposed_form, tol) = state.M, state.T, wanted
    state.measure_noise()  # so that the next measurement is of this product alone
    if transposed_form:
        image, sizes = M.space.normalized(T.adjoint(b.unit))
    else:  # Only the norms are needed, so vectors that a checkpoint has finished take no product at all.
        space, image = T.row_space if M.factor else M.space, b.unit
        with state.piece(lambda: ["images", _key(state, wanted, b)]) as piece:
            sizes = piece.remembered(lambda: space.normalized(M.image(b.unit))[1])
    sizes = sizes ** (1 / M.exponent)  # in the units of σ
    state.measure_noise()
    # Scaling b rounds it, so that the constant vector of a Laplacian need not give exactly 0.
    faint = 0.0 if M.factor else state.spectrum.noise * state.spectrum.high
    zero = [
        not state.spectrum.top
        or (size <= faint and _exactly_zero(state, b.given[j : j + 1], transposed_form))
        for j, size in enumerate(sizes)
    ]
    zeros = [Answer(t, int(j), 0.0, Outcome.ACCEPT, True) for j in np.flatnonzero(zero) for t in targets]
    if not len(live := np.flatnonzero(np.logical_not(zero))):
        return zeros, sizes
    error = START_ERROR * state.spectrum.rounding * state.spectrum.high
    starts = [Start(float(sizes[j]), error, True) if transposed_form else Start(1.0, 0.0) for j in live]
    unit = b.unit[live] if zeros else b.unit
    block = image[live] if transposed_form else unit.copy()
    del image
    if transposed_form and not sizes[live].all():  # any direction will do for a start of length 0
        block[sizes[live] == 0] = M.random_unit_vector(Stream.ZERO_START)
    answers = [Answer(target, j, atol) for target in targets for j, atol in enumerate(b.atols[live].tolist())]
    task = VectorTask(state, block, tol, traits, answers, starts, unit if transposed_form else None)
    solve_task(task, lambda: [_key(state, wanted, b), live.tolist(), attempt])
    answers = [replace(answer, column=int(live[answer.column])) for answer in task.answers]
    return sorted([*zeros, *answers], key=lambda answer: answer.column), sizes


def _outdated(state: OperatorState, answers: list[Answer]) -> bool:
    """Return whether the answers are to be computed again, since more is now known of the spectrum."""
    before = state.spectrum
    if not before.pinned and any(not a.met and a.bound and a.bound.undecided for a in answers):
        enclose(state, _PINNED, by_counts=True)
        spectrum = state.spectrum = replace(state.spectrum, pinned=not state.context.budget.expired)
        if spectrum.high - spectrum.top < (before.high - before.top) / 2:
            state.spectrum = spectrum if spectrum.status == LowerEnd.GIVEN else spectrum.without_lower()
            return True
    # A later vector may have shown a singular value below the lower end that an earlier one rests on.
    trusting = [a for a in answers if a.lower_end in (LowerEnd.GIVEN, LowerEnd.ASSUMED)]
    return any(answer.lower > (state.spectrum.lower or 0) for answer in trusting)


def solve_all(state: OperatorState, wanted: Wanted, b: StartVectors) -> tuple[list[Answer], np.ndarray]:
    """Return an answer for each vector and each target, and the norm of A b for each vector. Collective."""
    count, state.call_began = len(b.unit), state.spent
    at_once = max(1, block_size(state.costs) * state.T.dtype.itemsize // b.unit.itemsize)
    if count > 1:  # A run from a checkpoint must divide the vectors as the first did, whatever its ranks.
        with state.piece(lambda: ["block", _key(state, wanted, b)]) as piece:
            at_once = piece.remembered(lambda: at_once)
    attempts = itertools.count()
    while True:
        attempt = next(attempts)
        answers: list[Answer] = []
        images = np.empty(count)
        for rows in np.array_split(np.arange(count), math.ceil(count / at_once)):
            state.vectors, some = count - int(rows[0]), slice(rows[0], rows[-1] + 1)
            block = StartVectors(b.unit[some], b.given[some], b.atols[some])
            found, images[rows] = _solve_block(state, wanted, block, attempt)
            answers += [replace(answer, column=int(rows[answer.column])) for answer in found]
        if not _outdated(state, answers):
            return answers, images
        if state.context.budget.expired:  # No time is left to compute them again, and their bounds are void.
            for answer in answers:
                answer.withdraw_bound()
            return answers, images
