"""What a user must know of the question that was answered. These sentences go into summaries and reprs."""

from __future__ import annotations

import math

from gmfdist.display.words import TAKEN_AS_EXACT
from gmfdist.error.answer import Answer
from gmfdist.spectrum.known import Spectrum


def _matters(answer: Answer, spectrum: Spectrum, allowed: float) -> bool:
    target, bound = answer.target, answer.bound
    if target.singular:
        return bool(answer.left_out)
    if not (answer.saw_zeros(spectrum) or answer.may_hide_zeros(spectrum)):
        return False
    share = 1.0
    # A run from b itself shows how much of b lies there, as far as f jumps.
    if bound and target.order == target.power and target.jump > bound.total:
        share = min(bound.null_part + bound.total / target.jump, 1)
    return target.change_up_to(spectrum.threshold) * share > allowed


def counted_as_zero(answer: Answer, spectrum: Spectrum, allowed: float) -> str:
    """Say what counted as zero, if that may have changed the answer by more than ``allowed``.

    ``allowed`` is for a unit vector, or for one term of a sum. This is not collective.
    """
    axis = spectrum.axis
    reach = f"{abs(axis.scale) * spectrum.threshold**axis.exponent:.1e}"
    if answer.exact_zeros:
        return (
            f"Singular values up to {reach} are within rounding of 0, {TAKEN_AS_EXACT}. "
            "If they are not, f is steep enough there for y to be outside its bound."
        )
    counts = answer.target.truncated and spectrum.threshold and not spectrum.definite
    if not (counts and _matters(answer, spectrum, allowed)):
        return ""
    if axis.eigen:
        which = f"Eigenvalues within {reach} of {axis.origin:.6g} count as that point, where f is singular"
    else:
        which = f"Singular values up to {reach} count as zero, which matters for this f"
    # The size is rounded up to a power of ten, so that many vectors give few sentences.
    size = 10.0 ** math.ceil(math.log10(answer.left_out or 1))
    left_out = f" The part of b along them, at most {size:.0e}·‖b‖, was left out." * bool(answer.left_out)
    return f"{which}; --rank-tol sets that level.{left_out}"
