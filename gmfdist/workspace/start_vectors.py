"""Computing the answers for unit vectors b in blocks, in the direct or the transposed form."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer
from gmfdist.error.criterion import Outcome
from gmfdist.krylov.target import Start, Target, Traits
from gmfdist.methods.dense import DenseDecomposition
from gmfdist.methods.linear_map import KeptMap
from gmfdist.methods.resuming import solve_resumably
from gmfdist.methods.sigma_max import enclose
from gmfdist.methods.spectral import SpectralMap
from gmfdist.methods.storage import block_size
from gmfdist.methods.task import USUAL_TOL
from gmfdist.methods.vector_task import History, VectorTask
from gmfdist.methods.vectors import solve_task
from gmfdist.operators.precise import vanishes
from gmfdist.parallel.moves import EntryMap
from gmfdist.parallel.norms import largest
from gmfdist.parallel.random_vectors import Stream
from gmfdist.parallel.records import VectorBlocks
from gmfdist.planning import rates
from gmfdist.planning.state import OperatorState
from gmfdist.result import LowerEnd
from gmfdist.spectrum.guarantees import START_ERROR
from gmfdist.workspace.user_vectors import StartVectors, UserVectors
from gmfdist.workspace.whole_block import WholeBlock, on_whole_block

_PINNED = 1 + 1e-12
"""Rounding keeps an enclosure of σmax from getting much narrower than this ratio."""
_CALLS_TO_COME = 2
"""A ``MatrixFunction`` is expected to get this many times as many more vectors as it has had to run."""
_MANY = 16
"""For so many vectors it pays to seek a map first, and to apply it to all at once. It only tunes speed."""


class Wanted(NamedTuple):
    """The functions to compute, and how."""

    targets: Sequence[Target]
    examined: Callable[[], tuple[Sequence[Target], Traits]]
    """Gives the targets as runs need them, and their traits. That takes a close look at each f."""
    transposed_form: bool
    tol: float
    history: History
    ahead: int = 0
    """How many vectors are known to follow in later calls."""
    orders: Sequence[EntryMap] = ()
    """For each target, the way from the user's order of y to that of T. Only many vectors need it."""


def traits_of(state: OperatorState, targets: Sequence[Target], tol: float) -> Traits:
    """Return the traits of the targets. Collective."""
    return state.comm.once(Traits.of, targets, tol or USUAL_TOL) if state.spectrum.top else Traits()


def _exactly_zero(state: OperatorState, given: Block, transposed_form: bool) -> bool:
    """Return whether a b whose product is all but 0 is shown to give exactly 0."""
    T = state.T
    if not largest(T.comm, given):
        return True
    return T.explicit and vanishes(T, given, adjoint=True) if transposed_form else state.M.annihilates(given)


def _keys(state: OperatorState, wanted: Wanted, b: StartVectors) -> Callable[[], list[object]]:
    """Return a function that gives what a checkpoint knows these vectors by, and hashes them only once.

    Unlike the start vectors, they are not rounded.
    """
    space = state.T.row_space if wanted.transposed_form else state.M.space
    return cache(lambda: [wanted.transposed_form, len(b.given), VectorBlocks(space, [b.given]).hash()])


def _without_runs(
    state: OperatorState, wanted: Wanted, b: StartVectors, key: Callable[[], object]
) -> list[Answer]:
    """Return answers that the map of earlier vectors has improved, or else a dense method if that costs less
    than any run would.
    """
    targets, given = wanted.targets, b.unit if wanted.transposed_form else None
    answers = [Answer(target, j, atol) for target in targets for j, atol in enumerate(b.atols.tolist())]
    if state.spectrum.top and not targets[0].quadratic:
        task = VectorTask(state, b.unit, wanted.tol, Traits(), answers, (), given, history=wanted.history)
        methods = [
            KeptMap(task) if wanted.history.map else DenseDecomposition(task, rates.LEAST_RUN * len(targets))
        ]
        if state.context.checkpoint.has_records or any(method.forecast() for method in methods):
            solve_resumably(task, methods, lambda: [task.key, key(), "without runs"])
    return answers


def _by_runs(
    state: OperatorState,
    wanted: Wanted,
    b: StartVectors,
    known: list[Answer],
    key: Callable[[], object],
    attempt: int,
) -> tuple[list[Answer], np.ndarray]:
    """Improve the ``known`` answers, which come target by target. Return them, and the norm of each A b."""
    M, T, transposed_form = state.M, state.T, wanted.transposed_form
    with T.stopwatch("bound"):  # f is sampled for the sake of the bound.
        targets, traits = wanted.examined()
    state.measure_noise()  # so that the next measurement is of this product alone
    if transposed_form:
        image, sizes = M.space.normalized(T.adjoint(b.unit))
    else:  # Only the norms are needed, so vectors that a checkpoint has finished take no product at all.
        space, image = T.row_space if M.factor else M.space, b.unit
        with state.piece(lambda: ["images", key()]) as piece:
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
    found = [Answer(target, j, 0.0, Outcome.ACCEPT, True) for target in targets for j in range(len(zero))]
    if not len(live := np.flatnonzero(np.logical_not(zero))):
        return found, sizes
    error = START_ERROR * state.spectrum.rounding * state.spectrum.high
    starts = [Start(float(sizes[j]), error, True) if transposed_form else Start(1.0, 0.0) for j in live]
    unit = b.unit[live] if any(zero) else b.unit
    block = image[live] if transposed_form else unit.copy()
    del image
    if transposed_form and not sizes[live].all():  # any direction will do for a start of length 0
        block[sizes[live] == 0] = M.random_unit_vector(Stream.ZERO_START)
    places = [i * len(zero) + j for i in range(len(targets)) for j in live.tolist()]
    answers = [
        replace(known[at], target=found[at].target, column=k % len(live)) for k, at in enumerate(places)
    ]
    given, history = unit if transposed_form else None, wanted.history
    task = VectorTask(state, block, wanted.tol, traits, answers, starts, given, history=history)
    history.runs += len(live)
    solve_task(task, lambda: [key(), live.tolist(), attempt])
    task.record_norms()
    for at, answer in zip(places, task.answers, strict=True):
        found[at] = answer
    return found, sizes


class Solved(NamedTuple):
    """One vector with an answer for each target."""

    answers: list[Answer]
    unit: np.ndarray
    length: float
    image: float
    """The norm of A times the unit vector. It is infinite if the vector met its tolerance without a run."""


class _Blocks:
    """Takes the vectors of one call block by block. Collective."""

    def __init__(self, state: OperatorState, wanted: Wanted, b: UserVectors) -> None:
        self._state, self._wanted, self._b = state, wanted, b
        self._likely = max(wanted.ahead, _CALLS_TO_COME * wanted.history.runs)
        self._at_once = max(1, block_size(state.costs) * state.T.dtype.itemsize // b.given.itemsize)
        if len(b) > 1:  # A run from a checkpoint must divide the vectors as the first did.
            with state.piece(lambda: ["block", len(b), _keys(state, wanted, b.take([0]))()]) as piece:
                self._at_once = piece.remembered(lambda: self._at_once)

    def _size(self, left: int) -> int:
        """Return how many vectors to take next, so that the blocks that are left come out about equal.

        The first of many goes alone. If it leads to a map, the others need no run at all.
        """
        wanted = self._wanted
        if left == len(self._b) > _MANY and not (wanted.history.map or wanted.targets[0].quadratic):
            return 1
        return math.ceil(left / math.ceil(left / self._at_once))

    def _all_at_once(self, todo: list[int]) -> list[WholeBlock] | None:
        """Return what ``on_whole_block`` does, or None if it is not worth trying now.

        A checkpoint holds only what was computed in the usual blocks.
        """
        wanted, kept = self._wanted, self._wanted.history.map
        if not isinstance(kept, SpectralMap) or len(todo) < _MANY or self._state.context.budget.resumable:
            return None
        return on_whole_block(kept, self._b, todo, wanted.tol, wanted.targets, wanted.orders)

    def _solve(self, b: StartVectors, later: int, attempt: int, images: np.ndarray) -> list[Answer]:
        """Return the answers for one block, and put into ``images`` the norms of A b that its runs took."""
        state, wanted, count = self._state, self._wanted, len(b.unit)
        key, state.vectors = _keys(state, wanted, b), count + later + self._likely
        answers = _without_runs(state, wanted, b, key)
        missed = sorted({answer.column for answer in answers if not answer.met})
        for first in range(0, len(missed), self._at_once):
            some = missed[first : first + self._at_once]
            own = b if len(some) == count else StartVectors(*(each[some] for each in b))
            state.vectors = len(missed) - first + later * len(missed) // count + self._likely
            places = [i * count + j for i in range(len(wanted.targets)) for j in some]
            known, own_key = [answers[at] for at in places], key if own is b else _keys(state, wanted, own)
            found, images[some] = _by_runs(state, wanted, own, known, own_key, attempt)
            for at, answer in zip(places, found, strict=True):
                answers[at] = answer
        return answers

    def solve(self, attempt: int) -> tuple[dict[int, Solved], list[WholeBlock]]:
        """Return what ``solve_all`` does."""
        todo, solved, whole = list(range(len(self._b))), dict[int, Solved](), None
        while todo:
            if whole is None and (whole := self._all_at_once(todo)):
                todo = sorted(set(todo).difference(whole[0].places))
                continue
            size = self._size(len(todo))
            places, todo, images = todo[:size], todo[size:], np.full(size, math.inf)
            block = self._b.take(places)
            found = self._solve(block, len(todo), attempt, images)
            for at, answer in enumerate(found):
                answer.column = places[at % size]
            answers = (found[j::size] for j in range(size))
            vectors = map(Solved, answers, block.unit, block.lengths.tolist(), images.tolist())
            solved |= zip(places, vectors, strict=True)
        return solved, whole or []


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


def solve_all(
    state: OperatorState, wanted: Wanted, b: UserVectors
) -> tuple[dict[int, Solved], list[WholeBlock]]:
    """Return the vectors that were solved one by one, by their places. Collective.

    If that is not all of them, a block for each target holds the others.
    """
    wanted.history.begin_a_call()
    blocks, attempts, state.call_began = _Blocks(state, wanted, b), itertools.count(), state.spent
    while True:
        solved, whole = blocks.solve(next(attempts))
        if not _outdated(state, answers := [answer for each in solved.values() for answer in each.answers]):
            return solved, whole
        if state.context.budget.expired:  # No time is left to compute them again, and their bounds are void.
            for answer in answers:
                answer.withdraw_bound()
            return solved, whole
