"""From the planner's answers for unit vectors to the columns of y and their entries. Collective."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmfdist.error.answer import Answer, relative
from gmfdist.errors import InputError
from gmfdist.functions import Function
from gmfdist.krylov.blocks import inverse
from gmfdist.krylov.target import Target
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.norms import largest, normalized, norms
from gmfdist.planning.loop import Planner
from gmfdist.reporting.advice import causes, explain, infinite_on_null_space, noise_note, other_method
from gmfdist.reporting.notes import counted_as_zero
from gmfdist.result import Check, Entry, Reason
from gmfdist.workspace.null_space import has_null_part, restore_tiny_values, rests_on_exact_zeros
from gmfdist.workspace.start_vectors import StartVectors, Wanted, solve_all

_SUBNORMAL = 1e-290
"""A vector with a larger norm loses nothing worth counting to underflow."""


class Request(NamedTuple):
    """What ``Evaluator.evaluate`` was asked for."""

    functions: Sequence[Function]
    gram: Sequence[Function]
    b: np.ndarray
    tol: float
    atol: float
    adjoint: bool = False
    quadratic: bool = False
    """Whether bᴴy is wanted in place of y. ``functions`` then stand for V f(Σ) Vᴴ, or for f(A)."""
    at_null: complex = 0.0
    """What V f(Σ) Vᴴ does on the null space."""
    weight: float = 1.0
    """The norm of a vector that y is to be multiplied by. ``atol`` has been divided by it."""
    method: Method | None = None
    """Takes the place of ``compute``, and of b. Its y must be in the order of T if it is a vector."""

    def outward(self, done: list[list[Column]], way: Callable[[np.ndarray, bool], np.ndarray]) -> Rows:
        """With each vector taken that ``way``, which is told whether it is of a ``gram`` function."""
        if self.quadratic:
            return done
        return [
            [column._replace(y=way(column.y, i >= len(self.functions))) for column in row]
            for i, row in enumerate(done)
        ]


class Column(NamedTuple):
    y: np.ndarray
    entry: Entry
    answer: Answer
    planner: Planner
    note: str = ""
    """What counted as zero, if that matters."""


Rows = list[list[Column]]
"""For each target, for each vector."""
Method = Callable[[Planner, Sequence[Target], Request], Rows]


def compute(
    planner: Planner, targets: Sequence[Target], request: Request, transposed_form: bool = False
) -> Rows:
    """Both b and y are in the order of the planner's T. A quadratic form is a y of one entry on each rank."""
    if targets[0].quadratic != request.quadratic:
        targets = [replace(target, quadratic=request.quadratic) for target in targets]
    if request.method:
        return request.method(planner, targets, request._replace(method=None))
    T, functions = planner.T, [*request.functions, *request.gram]
    given = request.b.T.astype(np.result_type(request.b, T.dtype), copy=False)
    b, lengths = normalized(T.comm, given)
    with T.stopwatch("bound"):  # which is what f is sampled for
        wanted = Wanted.of(planner, targets, transposed_form, request.tol)
    atols = request.atol * inverse(lengths) * inverse(lengths) ** request.quadratic
    answers, images = solve_all(planner, wanted, StartVectors(b, given, atols))
    planner.note(noise_note(planner.spectrum, T.explicit))
    done: list[list[Column]] = [[] for _ in targets]
    for answer in answers:
        i, j = targets.index(answer.target), answer.column
        if lengths[j] and has_null_part(planner, answer, b[j]):
            raise infinite_on_null_space(answer.target, of_b=True)
        if rests_on_exact_zeros(planner, answer):
            restore_tiny_values(planner, answer, b[j], request.tol)
        if bound := answer.bound:
            lost = underflow(planner, functions[i], bound.norm, i >= len(request.functions))
            answer.bound = replace(bound, floor=bound.floor + lost)
        done[i].append(_conclude(planner, answer, float(images[j]), b[j], float(lengths[j]), request))
        answer.vector = None
    return done


def underflow(planner: Planner, f: Function, size: float, of_gram: bool = False) -> float:
    """The most that underflow takes from an answer of that size, for a b of norm 1. Not collective."""
    if size >= _SUBNORMAL:
        return 0.0
    spectrum = planner.spectrum
    points = spectrum.axis.value(np.geomspace(*spectrum.span(), 1000)) ** (1 + of_gram)
    lost = f.underflow(points)
    return _underflow(planner) + lost if size or lost else 0.0


def _underflow(planner: Planner) -> float:
    """The most that a vector loses if all its entries underflow."""
    return 2 * math.ulp(0) * math.sqrt(max(planner.T.shape))


def _vector(planner: Planner, answer: Answer, b: np.ndarray, length: float) -> tuple[np.ndarray, float]:
    """y, and its norm for the unit vector b."""
    target, T = answer.target, planner.T
    with np.errstate(over="ignore", invalid="ignore"):
        y = answer.formed(b, len(T.rows if target.power else T.columns))
        top = largest(T.comm, y)
        if not math.isfinite(top * length):
            raise InputError(f"y overflows for f = {target.name}: scale A or b down, or fold a factor into f")
        norm = top * float(norms(T.comm, y[None] / top)[0]) if top else 0.0
        y *= length
    return y, norm


def _form(answer: Answer, square: float) -> tuple[np.ndarray, float]:
    """The same for bᴴy, where ``square`` is bᴴb."""
    target = answer.target
    value = answer.bound.form if answer.bound else target.at_null + target.offset
    if not math.isfinite(float(abs(value)) * square):
        raise InputError(f"bᴴy overflows for f = {target.name}: scale A or b down, or fold a factor into f")
    return np.array([value * square]), float(abs(value))


def _conclude(
    planner: Planner, answer: Answer, image: float, b: np.ndarray, length: float, request: Request
) -> Column:
    """Scale the answer back, and judge it by the norm that y really has."""
    target, spectrum, T, tol, error = answer.target, planner.spectrum, planner.T, request.tol, answer.error
    if target.quadratic and length:
        length = max(length * length, math.ulp(0))
    y, norm = _form(answer, length) if target.quadratic else _vector(planner, answer, b, length)
    error += ROUNDING * norm * target.quadratic  # of bᴴb
    if not length:
        error = 0.0
    elif norm and norm * length <= _SUBNORMAL:
        error += _underflow(planner) / length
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
    if not converged:
        found = (
            [spectrum.violation] if spectrum.violation else T.comm.once(causes, answer, spectrum, T.explicit)
        )
        remedy = other_method(planner.options, answer.recurrence, T.explicit)
        entry = replace(entry, message=explain(entry, planner.options, tol, found, request.weight, remedy))
    allowed = max(tol * norm, request.atol / (length or 1))
    note = T.comm.once(counted_as_zero, answer, spectrum, allowed) if length else ""
    return Column(y, entry, answer, planner, note)
