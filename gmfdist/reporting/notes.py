"""What a user must know of the question that was answered. These sentences go into summaries and reprs."""

from __future__ import annotations

from gmfdist.display.words import TAKEN_AS_EXACT
from gmfdist.parallel.floating import TINY
from gmfdist.spectrum.known import Spectrum
from gmfdist.stopping.answer import Answer


def zone(spectrum: Spectrum) -> float:
    """Return the distance from the origin up to which the rank tolerance reaches, in the user's units."""
    return abs(spectrum.axis.scale) * spectrum.threshold ** (1 if spectrum.axis.factored else 2)


def counted_as_zero(answer: Answer, spectrum: Spectrum, allowed: float) -> str:
    """Say what counted as zero, if that may have changed the answer by more than ``allowed``.

    ``allowed`` is for a unit vector, or for one term of a sum. This is not collective.
    """
    target, axis, bound = answer.target, spectrum.axis, answer.bound
    if answer.exact_zeros:
        return (
            f"Singular values up to {zone(spectrum):.1e} are within rounding of 0, {TAKEN_AS_EXACT}. "
            "If they are not, f is steep enough there for y to be outside its bound."
        )
    if not (target.truncated and spectrum.threshold) or spectrum.definite:
        return ""
    if not (answer.saw_zeros(spectrum) or (answer.may_hide_zeros(spectrum) and not target.singular)):
        return ""
    share = 1.0
    if bound and target.order == target.power:  # A run from b itself shows how much of b lies there.
        share = min(bound.null_part + bound.total / max(target.jump, TINY), 1)
    if not target.singular and not target.change_up_to(spectrum.threshold) * share > allowed:
        return ""
    left_out = " So b's part along them, which is within rounding of 0, was left out." * target.singular
    if axis.eigen:
        which = f"Eigenvalues within {zone(spectrum):.1e} of {axis.origin:.6g} count as that point"
        return f"{which}, where f is singular; --rank-tol sets that distance.{left_out}"
    which = f"Singular values up to {zone(spectrum):.1e} count as zero"
    return f"{which}, which matters for this f; --rank-tol sets that level.{left_out}"
