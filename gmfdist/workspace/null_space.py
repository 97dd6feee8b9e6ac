"""What a run has left in the null space, where the answer hangs on it. Everything here is collective.

A lower end shows a gap between the rank tolerance and the other singular values, and the run treats all
below the gap as zero. That is not enough for an f that is infinite at 0, nor for one that needs no rank
tolerance. Both cases are settled by further runs, for the projector on those singular vectors.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.error.answer import Answer
from gmfdist.error.criterion import Outcome
from gmfdist.krylov.target import Target, Traits
from gmfdist.methods.vector_task import History
from gmfdist.operators.precise import PreciseProducts
from gmfdist.operators.scales import extreme_lengths, meets_short_columns
from gmfdist.parallel.floating import EPS, ROUNDING, TINY
from gmfdist.parallel.norms import norms
from gmfdist.planning.state import OperatorState
from gmfdist.result import LowerEnd
from gmfdist.workspace.start_vectors import Wanted, solve_all
from gmfdist.workspace.user_vectors import UserVectors

_NO_NULL_PART, _MOST_NULL_PART = 1e-12, 1e-4
"""The part of b in the null space that is always put down to rounding, and the most that ever is."""
_IN_ENTRIES, _SHARP_ENOUGH = 100 * EPS, 1e-6
"""Relative to A's shortest row, these are what rounding in the entries may make of a zero singular value, and
the largest error of a measurement that may be taken to have found no more than that.
"""
_ROUGHLY = 0.25  # A part whose size alone matters is computed to this relative error.


def _projected(state: OperatorState, x: Block, of_rows: bool, tol: float, atol: float) -> tuple[Block, float]:
    """Return the part of a block of one vector in the null space of M, or of Tᴴ, and a bound on its error."""
    spectrum, space = state.spectrum, state.T.row_space if of_rows else state.M.space
    depth = math.sqrt(max(-spectrum.bottom, 0))
    projector = Target("null space", np.zeros_like, 0, 0, spectrum.span(), spectrum.axis, depth=depth)
    if of_rows:
        projector = replace(projector, formula=lambda s: -np.ones_like(s), power=1, order=2, offset=1.0)
    else:
        projector = replace(projector, at_null=1.0)
    wanted = Wanted([projector], lambda: ([projector], Traits()), of_rows, tol, History())
    atol = min(atol, float(space.normalized(x)[1][0]))
    (answer,), unit, size, _ = solve_all(state, wanted, UserVectors(space, x, atol))[0][0]
    if not answer.met:
        state.context.between_steps()
    return size * answer.formed(unit, len(unit))[None], size * min(answer.error, 1 / EPS)


def has_null_part(state: OperatorState, answer: Answer, b: np.ndarray) -> bool:
    """Return whether the unit vector b has a part where the target is infinite, beyond rounding.

    A smaller part is left out of y, and the answer records a bound on it.
    """
    spectrum, T = state.spectrum, state.T
    # Without a null space, a Ritz value near 0 is a tiny singular value that the recurrence has lost.
    if not answer.target.singular or spectrum.surely_full_rank:
        return False
    if answer.bound is None:  # Either M b is exactly 0, or there was no time for a run.
        return answer.met
    if not (answer.saw_zeros(spectrum) or T.comm.once(answer.may_hide_zeros, spectrum)):
        if not (spectrum.definite or spectrum.lower or spectrum.deficient is False):
            state.note("no null part", f=answer.target.name)
        return False
    zone, power = spectrum.rank_tol * spectrum.high, state.M.exponent
    # Between blocks in very different units, a part as faint as rounding is a real one.
    if not spectrum.axis.origin and meets_short_columns(state.M, b, zone**power):
        return True
    # A change of A within the rank tolerance turns the null space by up to this angle.
    forgiven = _NO_NULL_PART + min(
        (zone / max(answer.lower, answer.least / 2, TINY)) ** power, _MOST_NULL_PART
    )
    if answer.bound.null_part and not answer.met:
        state.context.between_steps()  # A run that was stopped may have taken a tiny value for 0.
    if answer.bound.null_part > _ROUGHLY or not answer.met:
        return answer.bound.null_part > max(forgiven, state.options.tol)
    part, error = _projected(state, b[None], False, _ROUGHLY, forgiven)
    size = float(norms(T.comm, part)[0])
    if answer.saw_zeros(spectrum) or error > forgiven:
        answer.left_out = max(min(size + error, 1), EPS)
    return bool(size - error > forgiven)


def _tiny_image(
    state: OperatorState, b: np.ndarray, of_rows: bool, accuracy: float
) -> tuple[np.ndarray, float]:
    """Return T, or Tᴴ, times the part of b along the singular values below the gap, and its error.

    That part is found only roughly. Its image is taken precisely, and then projected too, which removes
    whatever the first projection had left above the gap. So the two errors multiply.
    """
    T, spectrum = state.T, state.spectrum
    zone, noise = spectrum.rank_tol * spectrum.high, spectrum.rounding * spectrum.high
    with closing(PreciseProducts(T)) as precise:
        accuracy = max(accuracy, precise.gain * noise) / 2
        first = min(math.sqrt(accuracy / spectrum.high), accuracy / zone / 2)
        part, part_error = _projected(state, b[None], of_rows, first, first)
        image, (rounding,) = precise.with_errors(part, of_rows, noise)
    (tiny,), error = _projected(state, image, not of_rows, first, accuracy / 2)
    return tiny, float(error + rounding + zone * part_error)


def rests_on_exact_zeros(state: OperatorState, answer: Answer) -> bool:
    """Return whether a run left out singular values below the gap, though f counts them unless they are 0."""
    shown = answer.lower_end in (LowerEnd.CERTIFIED, LowerEnd.ASSUMED) and bool(state.spectrum.deficient)
    return shown and answer.target.order == 1 and not answer.target.truncated


def restore_tiny_values(state: OperatorState, answer: Answer, b: np.ndarray, tol: float) -> None:
    """Account for the singular values below the gap, which the run has treated as zero.

    They go into the bound, or else into y, or else the answer states that they are taken for exactly 0.
    """
    T, spectrum, target, bound = state.T, state.spectrum, answer.target, answer.bound
    assert bound is not None and answer.vector is not None
    points = np.geomspace(target.span[0], max(spectrum.rank_tol * spectrum.high, target.span[0]), 200)
    values, goal = target.f(points), max(tol / (1 + tol) * bound.norm, answer.atol)
    error, slopes = float(np.abs(values).max()), values / points
    spare = (goal - bound.total) / 2 if answer.met else bound.total
    if error > spare and not T.explicit:
        answer.exact_zeros = True
        return
    if error > spare:
        state.note("tiny values measured")
        tiny, doubt = _tiny_image(state, b, not target.power, spare / float(np.abs(slopes).max()))
        size = float(norms(T.comm, tiny[None])[0])
        measured = float(abs(slopes[0]) * doubt + np.abs(slopes - slopes[0]).max() * (size + doubt))
        shortest = extreme_lengths(T)[0]
        unseen = size <= doubt + min(_IN_ENTRIES * shortest, ROUNDING * spectrum.high)
        if measured > spare and unseen and doubt <= _SHARP_ENOUGH * shortest:
            answer.exact_zeros, answer.lower_end = True, LowerEnd.ASSUMED
            return
        if measured < error:
            answer.vector, error = answer.vector + slopes[0] / bound.unit * tiny, measured
    answer.bound = replace(bound, floor=bound.floor + error, below_gap=error)
    if answer.met and error > spare:
        answer.outcome = Outcome.FLOOR_REACHED
