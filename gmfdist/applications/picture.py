"""A picture of the choice of λ."""

from __future__ import annotations

from typing import Any

import numpy as np

from gmfdist.applications import rules
from gmfdist.applications.regularization import Solution
from gmfdist.reporting import plot

_RESIDUAL = "‖A x − d‖"


def _curve(axes: Any, x: np.ndarray, y: np.ndarray, logarithmic: bool = True) -> None:
    axes.plot(x, y, marker="o", markersize=3)
    # A logarithmic axis cannot show a path that is all zeros.
    axes.set_xscale("log" if (x > 0).any() else "linear")
    axes.set_yscale("log" if logarithmic and (y > 0).any() else "linear")
    axes.grid(alpha=0.3)


def save_choice(solution: Solution, file: str) -> None:
    """What the rule looked at, against λ, and the L-curve."""
    path = solution.path.decreasing()
    figure = plot.new_figure(10, 3.8)
    left, right = figure.subplots(1, 2)
    if solution.rule == "gcv":
        values, label, title = rules.gcv_values(path), f"{_RESIDUAL} / trace(I − φ)", "GCV"
    elif solution.rule == "lcurve":
        values, label, title = rules.curvatures(path), "curvature", "Corner of the L-curve"
    else:
        values, label, title = path.residual, _RESIDUAL, "Discrepancy" if solution.noise else "Residual"
    _curve(left, path.lam, values, logarithmic=solution.rule != "lcurve")
    left.set(xlabel="λ", ylabel=label, title=title)
    _curve(right, path.residual, path.norm)
    right.set(xlabel=_RESIDUAL, ylabel="‖x‖", title="L-curve")
    if solution.noise:
        left.axhline(solution.noise, color="black", linestyle="--", linewidth=1, label="noise")
    if solution.rule != "given":
        chosen = f"λ = {solution.lam:.3g}"
        left.axvline(solution.lam, color="tab:red", linewidth=1, label=chosen)
        norm = np.interp(np.log(solution.lam), np.log(path.lam[::-1]), path.norm[::-1])
        right.plot(solution.residual, norm, "o", color="tab:red", label=chosen)
        left.legend()
        right.legend()
    plot.save(figure, file)
