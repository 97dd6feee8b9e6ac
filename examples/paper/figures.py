"""Figures 1 to 4 of Casulli and Simunec, "Computation of generalized matrix functions with rational Krylov
methods". Prints what it measures, and writes figure1.png to figure4.png.

    python examples/paper/figures.py --out docs/figures
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.linalg import norm
from problems import Problem, chebyshev_points, figure_2_function, steps_to

from gmfdist import bounds

PAPER_POLES = "eds:laplace"


def plot(axes, errors, label, steps=None, **style):
    axes.semilogy(np.arange(1, len(errors) + 1) if steps is None else steps, errors, label=label, **style)


def rate(steps, values):
    """The factor a step, by a least-squares fit to the logarithms."""
    return np.exp(np.polyfit(steps, np.log(values), 1)[0])


def figure_1(left, right, n):
    """Polynomial Golub-Kahan against bound (6.10)."""
    p = Problem(chebyshev_points(0.1, 10, n))
    d = p.decompose(n // 2, "polynomial", "short")
    k = np.unique(np.linspace(1, d.steps, 26).astype(int))
    late = k >= k[-1] / 2
    slow = {"√z log z": lambda z: np.sqrt(z) * np.log(z), "z^(−1/4)": lambda z: z**-0.25, "√z": np.sqrt}
    for name, f in slow.items():
        errors = p.errors(d, f, k)
        bound = bounds.polynomial(f, k, p.interval, norm(p.b)) / norm(p.exact(f))
        plot(left, errors, name, k)
        yield f"{name}: {rate(k[late], errors[late]):.4f} a step; bound/error ≥ {min(bound / errors):.1e}"
    plot(left, bound, "bound (6.10) for √z", k, color="C2", linestyle="--")
    plot(left, (9.9 / 10.1) ** k, "its rate, without the constant", k, color="black", linestyle=":")
    yield f"rate of (6.10): {9.9 / 10.1:.4f} a step"
    for f in (np.sinh, np.sin):
        plot(right, errors := p.errors(d, f, range(1, 21)), f"{f.__name__} z", marker=".")
        yield f"{f.__name__}: 1e-13 at step {steps_to(1e-13, errors)}"
    left.set_title("(a) Branch point at 0")
    right.set_title("(b) Entire functions")


def figure_2(left, right, n):
    """Three pole choices against bounds (6.13) and (6.21)."""
    f = figure_2_function
    for axes, panel, low, steps in ((left, "a", 0.1, 60), (right, "b", 1, 40)):
        p = Problem(np.geomspace(low, 10, n))
        k, size = np.arange(1, steps + 1), norm(p.exact(f))
        runs = {poles: p.decompose(steps, poles) for poles in (PAPER_POLES, "shift-invert", "extended")}
        errors = {poles: p.errors(d, f) for poles, d in runs.items()}
        above = {
            PAPER_POLES: ("6.13", bounds.rational(f, k, p.interval, norm(p.b), runs[PAPER_POLES].poles)),
            "shift-invert": ("6.21", bounds.shift_invert(f, k, p.interval, norm(p.A @ p.b))),
        }
        for i, (poles, error) in enumerate(errors.items()):
            plot(axes, error, poles, color=f"C{i}")
            live = (error > 1e-12) & (k > steps // 4)
            yield f"({panel}) {poles}: {rate(k[live], error[live]):.3f} a step"
            if poles in above:
                name, bound = above[poles][0], above[poles][1] / size
                plot(axes, bound, f"bound ({name})", color=f"C{i}", linestyle="--")
                ratios = (bound / error)[error > 1e-12]
                yield (
                    f"({panel}) bound ({name}): {rate(k[live], bound[live]):.3f} a step; "
                    f"bound/error from {ratios.min():.2g} to {ratios.max():.2g}"
                )
        axes.set_title(f"({panel}) σ in [{low}, 10]")


def figure_3(left, right, n):
    """A wide matrix, directly and through its transpose."""
    p = Problem(chebyshev_points(0.01, 10, n // 2), columns=3 * n // 4)
    direct, transposed = (p.decompose(115, PAPER_POLES, form=form) for form in ("direct", "transposed"))
    runs = {
        "direct, as in the paper": (replace(direct, rank_tol=0), "-"),
        "transposed": (transposed, "-"),
        "direct, with the rank tolerance": (direct, ":"),
    }
    for axes, name, f in ((left, "(a) √z", np.sqrt), (right, "(b) z log z", lambda z: z * np.log(z))):
        for label, (d, line) in runs.items():
            plot(axes, errors := p.errors(d, f), label, linestyle=line)
            yield f"{name}, {label}: ends at {errors[-1]:.1e}; 1e-12 at step {steps_to(1e-12, errors)}"
        axes.set_title(name)


def figure_4(left, right, n):
    """The short recurrence against full orthogonalisation."""
    p = Problem(np.geomspace(0.1, 100, n))
    short, full = (p.decompose(80, PAPER_POLES, recurrence) for recurrence in ("short", "full"))
    k = range(1, short.steps + 1)
    for name, basis in (("P", short.P), ("Q", short.Q)):
        loss = np.array([norm(np.eye(j) - basis[:, :j].T @ basis[:, :j], 2) for j in k])
        plot(left, np.maximum(loss, 1e-16), f"‖I − {name}ᵀ{name}‖₂")
        yield f"{name}: the loss of orthogonality ends at {loss[-1]:.1e}"
    for name, d, line in (("short recurrence", short, "-"), ("full orthogonalisation", full, "--")):
        plot(right, errors := p.errors(d, np.sqrt), name, linestyle=line)
        yield f"{name}: 1e-10 at step {steps_to(1e-10, errors)}; ends at {errors[-1]:.1e}"
    gaps = [norm(short.approximation("sqrt", j) - full.approximation("sqrt", j)) for j in k]
    plot(right, gaps := np.maximum(gaps / norm(p.exact(np.sqrt)), 1e-16), "their difference")
    half = steps_to(-gaps.max() / 2, -gaps)
    yield f"their difference: at most {gaps.max():.1e}; half of that at step {half}"
    left.set(title="(a) Loss of orthogonality, short recurrence", ylabel="")
    right.set_title("(b) √z")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the pictures")
    parser.add_argument(
        "--size", type=int, default=2000, help="the order of A (default 2000, as in the paper)"
    )
    arguments = parser.parse_args()
    if arguments.size < 100:
        parser.error("--size must be at least 100")
    arguments.out.mkdir(parents=True, exist_ok=True)
    for number, draw in enumerate((figure_1, figure_2, figure_3, figure_4), 1):
        figure = Figure(figsize=(10, 3.8), layout="constrained")
        panels = figure.subplots(1, 2, subplot_kw={"xlabel": "step", "ylabel": "relative error"})
        for finding in draw(*panels, arguments.size):
            print(f"Figure {number}: {finding}", flush=True)
        for axes in panels:
            axes.locator_params(axis="x", integer=True)
            axes.grid(alpha=0.3)
            axes.legend(fontsize="small")
        figure.savefig(arguments.out / f"figure{number}.png", dpi=90)


if __name__ == "__main__":
    main()
