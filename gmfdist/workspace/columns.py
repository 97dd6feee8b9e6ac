"""Turning the answers for unit vectors into the columns of y and their entries.

Everything here is collective unless it says otherwise.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from gmfdist.error.answer import Answer, relative
from gmfdist.errors import InputError
from gmfdist.functions import Function
from gmfdist.krylov.target import Target, Traits
from gmfdist.methods.vector_task import History
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.moves import SAME_ORDER, EntryMap
from gmfdist.parallel.norms import MODERATE, largest
from gmfdist.planning.budget import OutOfTime
from gmfdist.planning.context import Context
from gmfdist.planning.state import OperatorState
from gmfdist.reporting import advice
from gmfdist.reporting.jumps import on_a_jump
from gmfdist.reporting.notes import counted_as_zero
from gmfdist.result import Check, Entry, Reason
from gmfdist.workspace.gaps import with_gaps
from gmfdist.workspace.memo import Memo
from gmfdist.workspace.null_space import has_null_part, restore_tiny_values, rests_on_exact_zeros
from gmfdist.workspace.start_vectors import Solved, Wanted, solve_all, traits_of
from gmfdist.workspace.user_vectors import UserVectors
from gmfdist.workspace.whole_block import WholeBlock

T = TypeVar("T")
_SUBNORMAL = 1e-290
"""A vector with a larger norm loses nothing worth counting to underflow."""


class Request(NamedTuple):
    """What a ``Workspace`` is asked for."""

    functions: Sequence[Function]
    gram: Sequence[Function]
    b: np.ndarray
    tol: float
    atol: float
    adjoint: bool = False
    quadratic: bool = False
    """Whether bᴴy is wanted in place of y. ``functions`` then stand for V f(Σ) Vᴴ, or for f(A)."""
    at_null: complex = 0.0
    """The value that V f(Σ) Vᴴ takes on the null space."""
    weight: float = 1.0
    """The norm of a vector that y is to be multiplied by. ``atol`` has been divided by it."""
    method: Computation | None = None
    """A computation that takes the place of ``compute``, and needs no b.

    Its vectors are in the order of T.
    """
    may_factorize: bool = True
    """Whether the choice of a shift may rest on factorizations."""
    memo: Memo | None = None
    """What earlier requests with the same functions have worked out."""
    ahead: int = 0
    """How many vectors are known to follow in later requests with the same ``memo``."""

    def once(self, context: Context, name: Hashable, given: object, make: Callable[[], T]) -> T:
        """Return what ``make`` gives, or has given for an earlier request. See ``Memo.get``."""
        return self.memo.get(context, name, given, make) if self.memo else make()


class Orders(NamedTuple):
    """The maps that bring the entries of b and of y from the user's order into that of T.

    The y of a ``gram`` function is laid out as b is, so it takes the map for b.
    """

    b: EntryMap = SAME_ORDER
    y: EntryMap = SAME_ORDER


_IN_THE_ORDER_OF_T = Orders()


class Column(NamedTuple):
    """One function applied to one vector."""

    y: np.ndarray
    entry: Entry
    answer: Answer
    state: OperatorState
    note: str = ""
    """A note on what counted as zero, if that matters."""
    block: np.ndarray | None = None
    """An array with a row for each vector of the call, if y is one of those rows."""


Rows = list[list[Column]]
"""A row for each target, with a column for each vector."""
Computation = Callable[[OperatorState, Sequence[Target], Request], Rows]


def _wanted(
    state: OperatorState, targets: Sequence[Target], request: Request, transposed_form: bool
) -> Wanted:
    """Return the targets with what earlier requests have found out about them."""
    memo, context, axis = request.memo or Memo(), state.context, state.spectrum.axis

    def examine() -> tuple[list[Target], Traits]:
        with_its_gaps = [with_gaps(state, target, request.may_factorize) for target in targets]
        return with_its_gaps, traits_of(state, with_its_gaps, request.tol)

    if state.spectrum.top:
        memo.watch(targets)
    examined = partial(memo.get, context, ("examined", axis), tuple(targets), examine)
    history = memo.get(context, ("history", axis), tuple(targets), History)
    return Wanted(targets, examined, transposed_form, request.tol, history, request.ahead)


def compute(
    state: OperatorState,
    targets: Sequence[Target],
    request: Request,
    transposed_form: bool = False,
    orders: Orders = _IN_THE_ORDER_OF_T,
) -> Rows:
    """Compute the targets on the request's b. A quadratic form is a y of one entry on each rank."""
    if targets[0].quadratic != request.quadratic:
        targets = [replace(target, quadratic=request.quadratic) for target in targets]
    outputs = [orders.y if i < len(request.functions) else orders.b for i in range(len(targets))]
    if request.quadratic:  # A quadratic form is a number, with no entries to put in order.
        outputs = [SAME_ORDER] * len(targets)
    if request.method:
        with state.T.stopwatch("bound"):
            targets = [with_gaps(state, target, request.may_factorize) for target in targets]
        if state.M.space.weight is not None:
            raise InputError("traces, diagonals and previews need the Euclidean inner product")
        rows = request.method(state, targets, request._replace(method=None))
        return [[c._replace(y=outputs[i].outward(c.y)) for c in row] for i, row in enumerate(rows)]
    given = request.b.T.astype(np.result_type(request.b, state.T.dtype), copy=False)
    space = state.T.row_space if transposed_form else state.M.space
    b = UserVectors(space, given, request.atol, request.quadratic, orders.b)
    wanted = _wanted(state, targets, request, transposed_form)._replace(orders=outputs)
    solved, whole = solve_all(state, wanted, b)
    note_noise(state)
    done = []
    for i, order in enumerate(outputs):
        row = {j: _of_one_vector(state, vector, i, request, order) for j, vector in solved.items()}
        row |= _of_whole_block(state, whole[i], request.tol) if whole else {}
        done.append([row[j] for j in range(len(b))])
    return done


def _of_one_vector(state: OperatorState, vector: Solved, i: int, request: Request, order: EntryMap) -> Column:
    """Return the column for the function at place i, after the checks that its bound may still need."""
    answer, f = vector.answers[i], [*request.functions, *request.gram][i]
    try:
        if vector.length and has_null_part(state, answer, vector.unit):
            raise advice.infinite_on_null_space(answer.target, of_b=True)
        if rests_on_exact_zeros(state, answer):
            restore_tiny_values(state, answer, vector.unit, request.tol)
    except OutOfTime:  # The bound does not cover the null space without those runs.
        answer.withdraw_bound()
    bound = answer.bound
    if bound and (lost := underflow(state, f, bound.norm, i >= len(request.functions))):
        answer.bound = replace(bound, floor=bound.floor + lost)
    column = _conclude(state, answer, vector.image, vector.unit, vector.length, request)
    answer.vector = None
    return column._replace(y=order.outward(column.y))


def _of_whole_block(state: OperatorState, block: WholeBlock, tol: float) -> dict[int, Column]:
    """Return the columns that the block has served, by their places."""
    answer, spectrum, columns = block.worst, state.spectrum, {}
    assert answer.bound is not None
    note = state.comm.once(counted_as_zero, answer, spectrum, max(tol * answer.bound.norm, answer.atol))
    name, reason, steps = answer.target.name, answer.reason, answer.steps
    poles = tuple(map(spectrum.axis.pole, answer.poles))
    for j, error, norm in zip(block.places, block.errors.tolist(), block.norms.tolist(), strict=True):
        ratio = relative(error, norm)
        entry = Entry(
            name, j, True, reason, steps, ratio, error, poles, answer.lower_end, (Check(steps, ratio),)
        )
        columns[j] = Column(block.y[j], entry, answer, state, note, block.y)
    return columns


def note_noise(state: OperatorState) -> None:
    """Put the noise of a matrix-free A into the plan, if it is more than rounding."""
    if advice.is_noisy(state.spectrum, state.T.explicit):
        state.note("noise", noise=state.spectrum.in_products)


def underflow(state: OperatorState, f: Function, size: float, of_gram: bool = False) -> float:
    """Return the most that underflow takes from an answer of that size, for a b of norm 1. Not collective."""
    if size >= _SUBNORMAL:
        return 0.0
    spectrum = state.spectrum
    points = spectrum.axis.value(np.geomspace(*spectrum.span(), 1000)) ** (1 + of_gram)
    lost = f.underflow(points)
    return _underflow(state) + lost if size or lost else 0.0


def _underflow(state: OperatorState) -> float:
    """Return the most that a vector loses if all its entries underflow."""
    return 2 * math.ulp(0) * math.sqrt(max(state.T.shape))


def _vector(state: OperatorState, answer: Answer, b: np.ndarray, length: float) -> tuple[np.ndarray, float]:
    """Return y, and its norm for the unit vector b."""
    target, T, bound = answer.target, state.T, answer.bound
    if bound and bound.measured and answer.vector is not None and not target.offset:
        sizes = bound.unit * length, bound.norm * length, bound.norm / bound.unit
        if min(sizes) > MODERATE and max(sizes) < 1 / MODERATE:
            return sizes[0] * answer.vector, bound.norm
    with np.errstate(over="ignore", invalid="ignore"):
        y = answer.formed(b, len(T.rows if target.power else T.columns))
        top = largest(T.comm, y)
        if not math.isfinite(top * length):
            raise InputError(f"y overflows for f = {target.name}: scale A or b down, or fold a factor into f")
        norm = (
            top * float((T.row_space if target.power else state.M.space).norms(y[None] / top)[0])
            if top
            else 0.0
        )
        y *= length
    return y, norm


def _form(answer: Answer, square: float) -> tuple[np.ndarray, float]:
    """Return bᴴy, and its size for a unit vector. ``square`` is bᴴb."""
    target = answer.target
    value = answer.bound.form if answer.bound else target.at_null + target.offset
    if not math.isfinite(float(abs(value)) * square):
        raise InputError(f"bᴴy overflows for f = {target.name}: scale A or b down, or fold a factor into f")
    return np.array([value * square]), float(abs(value))


def _message(state: OperatorState, answer: Answer, entry: Entry, request: Request) -> str:
    """Return why the answer missed its tolerance, and what to try. This is not collective."""
    spectrum, options, explicit = state.spectrum, state.options, state.T.explicit
    found = [spectrum.violation] if spectrum.violation else advice.causes(answer, spectrum, explicit)
    if entry.reason == Reason.MAX_STEPS:
        solvers = state.costs.paired_solvers
        fit = not solvers or any(map(state.costs.capacity, solvers))
        remedies = advice.more_steps(answer.target, options, explicit, fit)
    else:
        remedies = advice.other_method(options, answer.recurrence, explicit)
    return advice.explain(entry, request.tol, found, request.weight, remedies)


def _conclude(
    state: OperatorState, answer: Answer, image: float, b: np.ndarray, length: float, request: Request
) -> Column:
    """Scale the answer back, and judge it by the norm that y really has."""
    target, spectrum, T, tol, error = answer.target, state.spectrum, state.T, request.tol, answer.error
    if target.quadratic and length:
        length = max(length * length, math.ulp(0))
    y, norm = _form(answer, length) if target.quadratic else _vector(state, answer, b, length)
    error += ROUNDING * norm * target.quadratic  # This is the rounding of bᴴb.
    if not length:
        error = 0.0
    elif norm and norm * length <= _SUBNORMAL:
        error += _underflow(state) / length
    ratio = relative(error, norm)
    converged = not spectrum.violation and (
        ratio <= tol or (request.atol > 0 and error * length <= request.atol)
    )
    reason = answer.reason
    zero_level = max(spectrum.noise, spectrum.rank_tol * target.truncated) * spectrum.high
    in_null_space = image <= zero_level and not spectrum.definite
    if spectrum.violation:
        reason = Reason.INTERVAL_VIOLATED
    elif converged:
        reason = reason if answer.met else Reason.TOLERANCE
    elif (in_null_space and not (target.at_null or target.offset)) or (
        reason != Reason.MAX_STEPS and norm == 0
    ):
        reason = Reason.NEGLIGIBLE
    elif answer.met:
        reason = Reason.STAGNATED
    history = (*(check for check in answer.history if check.step < answer.steps), Check(answer.steps, ratio))
    entry = Entry(
        target.name,
        answer.column,
        converged,
        reason,
        answer.steps,
        ratio,
        error * length,
        tuple(map(spectrum.axis.pole, answer.poles)),
        answer.lower_end,
        history,
    )
    allowed = max(tol * norm, request.atol / (length or 1))
    if not converged:
        answer.on_a_jump = T.comm.once(on_a_jump, answer, spectrum, allowed)
        entry = replace(entry, message=T.comm.once(_message, state, answer, entry, request))
    note = T.comm.once(counted_as_zero, answer, spectrum, allowed) if length else ""
    return Column(y, entry, answer, state, note)
