"""The picture of a run. Needs matplotlib, which is imported only when used."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

Maker = Callable[[float, float], Any]
"""A function that makes an empty ``Figure`` of a width and a height."""
_MOST_CURVES, _MOST_TICKS = 10, 8


class Curve(NamedTuple):
    """The pairs (step, relative error bound) of one function on one vector."""

    function: str
    vector: int
    history: Sequence[tuple[int, float]]


class PoleChart(NamedTuple):
    """The poles of a run, and the spectrum to draw them against. The fields are those of a ``Result``."""

    poles: Sequence[complex]
    ritz_range: tuple[float, float]
    pole_axis: str
    eigen: bool


def for_the_user(width: float, height: float) -> Any:
    """Return an empty figure that ``pyplot.show`` shows, and a notebook shows once, as a cell's value."""
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from None
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return figure


def _bounds(axes: Any, curves: Sequence[Curve], tol: float) -> None:
    several = any(curve.vector for curve in curves)
    for curve in curves[:_MOST_CURVES]:
        points = [(step, bound) for step, bound in curve.history if 0 < bound < math.inf]
        steps, bounds = [step for step, _ in points], [bound for _, bound in points]
        label = curve.function[:40].replace("$", r"\$") + f", vector {curve.vector}" * several
        axes.plot(steps, bounds, marker="o", markersize=3, label=f" {label}")
    if tol:
        axes.axhline(tol, color="black", linestyle="--", linewidth=1, label=" tolerance")
    axes.set(xlabel="step", ylabel="relative error bound", yscale="log", title="Convergence")
    axes.set_xlim(left=0)
    axes.set_ylim(top=max(axes.get_ylim()[1], 1))
    axes.locator_params(axis="x", integer=True)
    axes.grid(alpha=0.3)
    axes.legend(fontsize="small")


def _poles_among_eigenvalues(axes: Any, chart: PoleChart) -> None:
    """Draw the poles and the range of the Ritz values on an axis that is logarithmic to both sides of 0."""
    finite = [complex(pole).real for pole in chart.poles if abs(pole) < math.inf]
    axes.plot(chart.ritz_range, [1, 1], linewidth=8, solid_capstyle="butt", marker="|", markersize=16)
    axes.plot(finite, [0] * len(finite), "x", color="tab:red", markersize=8)
    if finite and (sizes := [abs(z) for z in (*finite, *chart.ritz_range) if z]):
        axes.set_xscale("symlog", linthresh=10.0 ** math.floor(math.log10(min(sizes))))
        axes.xaxis.get_major_locator().set_params(numticks=_MOST_TICKS)
        axes.tick_params(axis="x", labelrotation=45)
    title = "Poles against the spectrum" + " (and poles at ∞)" * (len(finite) < len(chart.poles))
    axes.set(ylim=(-1, 2), xlabel="eigenvalue", title=title)
    axes.set_yticks([0, 1], ["poles", "Ritz values"])
    axes.grid(axis="x", alpha=0.3)


def _poles(axes: Any, chart: PoleChart) -> None:
    (low, high), squared = chart.ritz_range, chart.pole_axis == "sigma^2"
    roots = [math.sqrt(abs(pole)) if squared else abs(pole) for pole in chart.poles]
    finite = [root for root in roots if 0 < root < math.inf]
    if low > 0:
        axes.plot([low, high], [1, 1], linewidth=8, solid_capstyle="butt", marker="|", markersize=16)
    axes.plot(finite, [0] * len(finite), "x", color="tab:red", markersize=8)
    special = [name for name, root in (("0", 0), ("∞", math.inf)) if root in roots]
    title = "Poles against the spectrum" + (f" (and poles at {' and '.join(special)})" if special else "")
    if shown := finite + [low, high] * (low > 0):
        # The axis spans whole decades, since on a shorter one the minor ticks get labels, which overlap.
        least, most = math.log10(min(shown)) - 0.05, math.log10(max(shown)) + 0.05
        axes.set(xscale="log", xlim=(10.0 ** math.floor(least), 10.0 ** math.ceil(most)))
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.set(ylim=(-1, 2), xlabel="σ", title=title)
    axes.set_yticks([0, 1], ["poles, √|ξ|" if squared else "poles, |ξ|", "Ritz values"])
    axes.grid(axis="x", alpha=0.3)


def convergence(curves: Sequence[Curve], tol: float, chart: PoleChart, make: Maker) -> Any:
    """Return a figure of the error bounds against the step, and of the poles against the spectrum."""
    figure = make(11, 4)
    left, right = figure.subplots(1, 2)
    _bounds(left, curves, tol)
    (_poles_among_eigenvalues if chart.eigen else _poles)(right, chart)
    return figure
