"""Pictures of the choice of λ, and of a ranking."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmfdist.applications import rules
from gmfdist.applications.filters import Path
from gmfdist.applications.scores import Place
from gmfdist.display import words
from gmfdist.display.figures import Maker

_RESIDUAL = "‖A x − d‖"


def _curve(axes: Any, x: np.ndarray, y: np.ndarray, logarithmic: bool = True) -> None:
    axes.plot(x, y, marker="o", markersize=3)
    # A logarithmic axis cannot show a path that is all zeros.
    axes.set_xscale("log" if (x > 0).any() else "linear")
    axes.set_yscale("log" if logarithmic and (y > 0).any() else "linear")
    axes.tick_params(axis="x", which="minor", labelsize="x-small", labelrotation=45)
    axes.grid(alpha=0.3)


def draw_rule(
    left: Any, right: Any, path: Path, rule: str, noise: float | None, lam: Any, residual: Any
) -> None:
    """Draw what the rule looked at against λ on the left axes, and the L-curve on the right ones."""
    path = path.decreasing()
    if rule == "gcv":
        values, label, title = rules.gcv_values(path), f"{_RESIDUAL} / trace(I − φ)", "GCV"
    elif rule == "lcurve":
        values, label, title = rules.curvatures(path), "curvature", "Corner of the L-curve"
    else:
        values, label, title = path.residual, _RESIDUAL, "Discrepancy" if noise else "Residual"
    _curve(left, path.lam, values, logarithmic=rule != "lcurve")
    left.set(xlabel="λ", ylabel=label, title=title)
    _curve(right, path.residual, path.norm)
    right.set(xlabel=_RESIDUAL, ylabel="‖x‖", title="L-curve")
    if noise:
        left.axhline(noise, color="black", linestyle="--", linewidth=1, label="noise")
    if rule != "given":
        chosen = f"λ = {lam:.3g}"
        left.axvline(lam, color="tab:red", linewidth=1, label=chosen)
        norm = np.interp(np.log(lam), np.log(path.lam[::-1]), path.norm[::-1])
        right.plot(residual, norm, "o", color="tab:red", label=chosen)
        left.legend()
        right.legend()


def draw_ranking(sides: Mapping[str, Sequence[Place]], title: str, log_scale: float, make: Maker) -> Any:
    """Return a figure with a bar chart of the best nodes for each side."""
    figure = make(10, 1.2 + 0.25 * max(map(len, sides.values())))
    for axes, (name, places) in zip(figure.subplots(1, 2), sides.items(), strict=True):
        names = [words.clipped(place.node).replace("$", r"\$") for place in places]
        axes.barh(range(len(places)), [place.score * place.resolved for place in places])
        axes.set_yticks(range(len(places)), names)
        axes.invert_yaxis()
        axes.set(xlabel=f"{name} score" + f" × exp(−{log_scale:.0f})" * bool(log_scale))
        axes.grid(axis="x", alpha=0.3)
    figure.suptitle(title)
    return figure
