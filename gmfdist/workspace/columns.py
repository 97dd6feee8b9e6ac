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
from gmfdist.krylov.blocks import inverse
from gmfdist.krylov.target import Target, Traits
from gmfdist.methods.vector_task import History
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.norms import largest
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
from gmfdist.workspace.start_vectors import StartVectors, Wanted, solve_all, traits_of

T = TypeVar("T")
_SUBNORMAL = 1e-290
"""A vector with a larger norm loses nothing worth counting to underflow."""
_MODERATE = 1e-140
"""Between this and its reciprocal, the square of a number neither underflows nor overflows."""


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

    def outward(self, done: list[list[Column]], way: Callable[[np.ndarray, bool], np.ndarray]) -> Rows:
        """Return the columns with each y mapped by ``way``.

        The second argument of ``way`` says whether y belongs to a ``gram`` function.
        """
        if self.quadratic:
            return done
        return [
            [column._replace(y=way(column.y, i >= len(self.functions))) for column in row]
            for i, row in enumerate(done)
        ]


class Column(NamedTuple):
    """One function applied to one vector."""

    y: np.ndarray
    entry: Entry
    answer: Answer
    state: OperatorState
    note: str = ""
    """A note on what counted as zero, if that matters."""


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
    state: OperatorState, targets: Sequence[Target], request: Request, transposed_form: bool = False
) -> Rows:
    """Compute the targets on the request's b, which like y is in the order of T.

    A quadratic form is a y of one entry on each rank.
    """
    if targets[0].quadratic != request.quadratic:
        targets = [replace(target, quadratic=request.quadratic) for target in targets]
    if request.method:
        with state.T.stopwatch("bound"):
            targets = [with_gaps(state, target, request.may_factorize) for target in targets]
        if state.M.space.weight is not None:
            raise InputError("traces, diagonals and previews need the Euclidean inner product")
        return request.method(state, targets, request._replace(method=None))
    T, functions = state.T, [*request.functions, *request.gram]
    given = request.b.T.astype(np.result_type(request.b, T.dtype), copy=False)
    b, lengths = (T.row_space if transposed_form else state.M.space).normalized(given)
    wanted = _wanted(state, targets, request, transposed_form)
    atols = request.atol * inverse(lengths) * inverse(lengths) ** request.quadratic
    rows, images = solve_all(state, wanted, StartVectors(b, given, atols))
    note_noise(state)
    done: list[list[Column]] = [[] for _ in targets]
    for i, answer in ((i, answer) for i, row in enumerate(rows) for answer in row):
        j = answer.column
        try:
            if lengths[j] and has_null_part(state, answer, b[j]):
                raise advice.infinite_on_null_space(answer.target, of_b=True)
            if rests_on_exact_zeros(state, answer):
                restore_tiny_values(state, answer, b[j], request.tol)
        except OutOfTime:  # The bound does not cover the null space without those runs.
            answer.withdraw_bound()
        bound = answer.bound
        if bound and (lost := underflow(state, functions[i], bound.norm, i >= len(request.functions))):
            answer.bound = replace(bound, floor=bound.floor + lost)
        done[i].append(_conclude(state, answer, float(images[j]), b[j], float(lengths[j]), request))
        answer.vector = None
    return done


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
        if min(sizes) > _MODERATE and max(sizes) < 1 / _MODERATE:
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
