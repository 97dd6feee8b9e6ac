"""How alternating walks in a graph are weighted: sinh(αz), or the resolvent αz/(1 − α²z²)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gmfdist.errors import InputError
from gmfdist.evaluation.general import GramEvaluator
from gmfdist.functions import Function, parse_function

FUNCTIONS = ("sinh", "resolvent")
_DAMPING = 0.85
_LARGEST_EXPONENT = 690.0  # exp overflows at 709.78


@dataclass(frozen=True)
class Weighting:
    f: Function
    """The function as it is applied, that is times exp(−log_scale)."""
    alpha: float
    log_scale: float
    sigma_max: tuple[float, float]
    """An enclosure."""
    note: str = ""


def _sinh(evaluator: GramEvaluator, alpha: float) -> Weighting:
    top, high = evaluator.sigma_max(1.1)
    if alpha * (high - top) > 1:
        top, high = evaluator.sigma_max(1 + max(0.01 / (alpha * high), 1e-12))
    if alpha * top > 1e12:
        raise InputError(
            f"α σmax = {alpha * top:.3g}: rounding in σmax would swamp sinh(α σmax). Use --alpha "
            f"{1 / top:.1g}, which suits these weights, or --function resolvent"
        )
    name = "sinh(z)" if alpha == 1 else f"sinh({alpha:g}*z)"
    # The norm of the scores is at most √nodes · sinh(α σmax).
    if alpha * high + math.log(max(evaluator.shape)) / 2 < _LARGEST_EXPONENT:
        return Weighting(Function(name, lambda z: np.sinh(alpha * z)), alpha, 0.0, (top, high))
    shift = float(round(alpha * top))
    scaled = Function(
        f"exp(-{shift:.0f})*{name}", lambda z: -np.exp(alpha * z - shift) * np.expm1(-2 * alpha * z) / 2
    )
    note = f"sinh(α σmax) is too large for floating point: all scores are multiplied by exp(-{shift:.0f})"
    return Weighting(scaled, alpha, shift, (top, high), note)


def _resolvent(evaluator: GramEvaluator, alpha: float | None) -> Weighting:
    top, high = evaluator.sigma_max(1.1)
    note = ""
    if alpha is None or alpha * high >= 1:
        top, high = evaluator.sigma_max(1 + 1e-12)
    if alpha is None:
        # The scores change up to 6.2 times as fast as α does.
        ratio = 1 + max(evaluator.options.tol / 100, 1e-12)
        if high > ratio * top:
            top, high = evaluator.sigma_max(ratio, by_counting=True)
        alpha = _DAMPING / top if top else 1.0
        if high > ratio * top:
            note = (
                f"σmax is known only to within {high / top - 1:.0e} relative, so α is that close to "
                f"{_DAMPING}/σmax; the bounds are for α = {alpha!r}"
            )
    elif alpha * high >= 1:
        raise InputError(f"the resolvent needs α < 1/σmax = {1 / top:.6g}, but α is {alpha:g}")
    return Weighting(parse_function(f"resolvent({float(alpha)!r})"), alpha, 0.0, (top, high), note)


def weighting(evaluator: GramEvaluator, function: str, alpha: float | None) -> Weighting:
    """Collective."""
    return _sinh(evaluator, alpha or 1.0) if function == "sinh" else _resolvent(evaluator, alpha)
