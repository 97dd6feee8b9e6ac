"""Pictures of the choice of λ, and of a ranking."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gmfdist.applications import rules
from gmfdist.display import words
from gmfdist.display.figures import Maker

if TYPE_CHECKING:
    from gmfdist.applications.ranking import Ranking
    from gmfdist.applications.solutions import Solution

_MOST_ROWS = 4
_RESIDUAL = "‖A x − d‖"


def _curve(axes: Any, x: np.ndarray, y: np.ndarray, logarithmic: bool = True) -> None:
    axes.plot(x, y, marker="o", markersize=3)
    # A logarithmic axis cannot show a path that is all zeros.
    axes.set_xscale("log" if (x > 0).any() else "linear")
    axes.set_yscale("log" if logarithmic and (y > 0).any() else "linear")
    axes.tick_params(axis="x", which="minor", labelsize="x-small", labelrotation=45)
    axes.grid(alpha=0.3)


def _choice(solution: Solution, left: Any, right: Any) -> None:
    path = solution.path.decreasing()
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


def draw_choice(solution: Solution, make: Maker) -> Any:
    """What the rule looked at, against λ, and the L-curve: a row for each of the first right-hand sides."""
    shown = solution.each[:_MOST_ROWS] or (solution,)
    figure = make(10, 3.8 * len(shown))
    for k, (one, (left, right)) in enumerate(
        zip(shown, figure.subplots(len(shown), 2, squeeze=False), strict=True)
    ):
        _choice(one, left, right)
        if solution.each:
            left.set_title(f"{left.get_title()}, vector {k}")
    return figure


def draw_ranking(ranking: Ranking, top: int, make: Maker) -> Any:
    """Collective."""
    sides = {"hub": ranking.hub.top(top), "authority": ranking.authority.top(top)}
    figure = make(10, 1.2 + 0.25 * max(map(len, sides.values())))
    for axes, (name, places) in zip(figure.subplots(1, 2), sides.items(), strict=True):
        names = [words.clipped(place.node).replace("$", r"\$") for place in places]
        axes.barh(range(len(places)), [place.score * place.resolved for place in places])
        axes.set_yticks(range(len(places)), names)
        axes.invert_yaxis()
        axes.set(xlabel=f"{name} score" + f" × exp(−{ranking.log_scale:.0f})" * bool(ranking.log_scale))
        axes.grid(axis="x", alpha=0.3)
    figure.suptitle(f"{ranking.function}, α = {ranking.alpha:.3g}: {words.verdict(ranking.converged)}")
    return figure
