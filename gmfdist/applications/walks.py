"""How alternating walks in a graph are weighted: sinh(αz), the resolvent αz/(1 − α²z²), or cosh(αz)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gmfdist.errors import InputError
from gmfdist.functions import Function, parse_function
from gmfdist.workspace.workspace import Workspace

FUNCTIONS = ("sinh", "resolvent", "cosh")
Alpha = float | Literal["auto"] | None
AUTO, _AUTO_RATIO = 3.0, 1.001
"""The α σmax of ``alpha="auto"``, and the ratio to which σmax is enclosed for it.

At that α, a ranking is about as far from the degrees as from HITS.
"""
_DAMPING = 0.85
"""The default α σmax of the resolvent."""
_LARGEST_EXPONENT = 690.0
"""The largest exponent that is left unscaled. exp overflows at 709.78."""


@dataclass(frozen=True)
class Weighting:
    """The function that weights the walks, with the α and the scale that were chosen for it."""

    f: Function
    """The function as it is applied, times exp(−log_scale). That of cosh takes z², and lacks the 1."""
    alpha: float
    log_scale: float
    sigma_max: tuple[float, float]
    """A lower and an upper bound on σmax."""
    note: str = ""


def cosh_less_one(x: np.ndarray, log_scale: float) -> np.ndarray:
    """Return (cosh x − 1) exp(−log_scale), without cancellation."""
    return np.exp(x - log_scale) * np.expm1(-x) ** 2 / 2


def _exponential(workspace: Workspace, function: str, given: Alpha) -> Weighting:
    top, high = workspace.gram.sigma_max(_AUTO_RATIO if given == "auto" else 1.1)
    alpha = (AUTO / top if top else 1.0) if given == "auto" else given or 1.0
    if alpha * (high - top) > 1:
        top, high = workspace.gram.sigma_max(1 + max(0.01 / (alpha * high), 1e-12))
    if alpha * top > 1e12:
        raise InputError(
            f"α σmax = {alpha * top:.3g}: rounding in σmax would swamp {function}(α σmax). Use --alpha "
            f"{1 / top:.1g}, which suits these weights, or --alpha auto, or --function resolvent"
        )
    times = f"{alpha:g}*" * (alpha != 1)
    name = f"sinh({times}z)" if function == "sinh" else f"cosh({times}sqrt(z))"
    # The norm of the scores is at most √nodes · sinh(α σmax), and their sum nodes times that.
    room = _LARGEST_EXPONENT - math.log(max(workspace.shape)) / (2 if function == "sinh" else 1)
    shift = 0.0 if alpha * high < room else float(round(alpha * top))

    def formula(z: np.ndarray) -> np.ndarray:
        if function == "cosh":
            return cosh_less_one(alpha * np.sqrt(z), shift)
        return -np.exp(alpha * z - shift) * np.expm1(-2 * alpha * z) / 2 if shift else np.sinh(alpha * z)

    note = (
        f"{function}(α σmax) is too large for floating point: all scores are multiplied by exp(-{shift:.0f})"
    )
    f = Function(f"exp(-{shift:.0f})*" * bool(shift) + name, formula)
    return Weighting(f, alpha, shift, (top, high), note * bool(shift))


def _resolvent(workspace: Workspace, alpha: float | None) -> Weighting:
    top, high = workspace.gram.sigma_max(1.1)
    note = ""
    if alpha is None or alpha * high >= 1:
        top, high = workspace.gram.sigma_max(1 + 1e-12)
    if alpha is None:
        # The scores change up to 6.2 times as fast as α does.
        ratio = 1 + max(workspace.options.tol / 100, 1e-12)
        if high > ratio * top:
            top, high = workspace.gram.sigma_max(ratio, by_counting=True)
        alpha = _DAMPING / top if top else 1.0
        if high > ratio * top:
            note = (
                f"σmax is known only to within {high / top - 1:.0e} relative, so α is that close to "
                f"{_DAMPING}/σmax; the bounds are for α = {alpha!r}"
            )
    elif alpha * high >= 1:
        raise InputError(f"the resolvent needs α < 1/σmax = {1 / top:.6g}, but α is {alpha:g}")
    return Weighting(parse_function(f"resolvent({float(alpha)!r})"), alpha, 0.0, (top, high), note)


def weighting(workspace: Workspace, function: str, alpha: Alpha) -> Weighting:
    """Choose α and the scale for the named function, and return its weighting. This is collective."""
    if function == "resolvent":
        return _resolvent(workspace, None if alpha == "auto" else alpha)
    return _exponential(workspace, function, alpha)
