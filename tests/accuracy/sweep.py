"""The accuracy sweep: `python -m tests.accuracy.sweep [--cases N]` prints the table of docs/accuracy.md."""

import argparse
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context

import numpy as np
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from tests.accuracy.cases import FUNCTIONS, GRID, SPECTRA, Problem, relative_error, singular_values

PROMISED = ("sqrt", "polar", "pinv", "tikhonov")
VARIANTS = {
    "default": {},
    "direct": {"solver": "direct", "poles": "zolotarev:6"},
    "iterative": {"solver": "iterative", "poles": "zolotarev:4", "max_steps": 60},
    "matrix-free": {},
    "short": {"recurrence": "short", "poles": "eds", "max_steps": 80},
    "two-pass": {"recurrence": "two-pass", "max_steps": 1000},
}


@dataclass
class Outcome:
    seed: int
    label: str
    variant: str
    tol: float
    error: float
    bound: float
    converged: bool
    assumed: bool
    promised: bool
    """Whether default options must converge here."""
    hidden: bool
    """Whether a positive singular value lies below 1e-7·σmax."""
    seconds: float

    @property
    def wrong(self):
        return self.converged and not self.error <= self.tol

    @property
    def fault(self):
        if self.assumed and self.hidden:
            return None
        if self.wrong:
            return "WRONG"
        if self.error > self.bound:
            return "BOUND BELOW ERROR"
        return "NOT CONVERGED" if self.promised and not self.converged else None


def generate(seed, engines=("scipy", "petsc")):
    rng = np.random.default_rng([2024, seed])

    def pick(choices, p=None):
        return choices[rng.choice(len(choices), p=p)]

    variant = pick(list(VARIANTS), [0.55, 0.1, 0.1, 0.13, 0.06, 0.06])
    name = pick(list(FUNCTIONS), [0.17, 0.2, 0.22, 0.13, 0.06, 0.06, 0.06, 0.05, 0.05])
    # Large ones are past the size at which all singular values are simply computed.
    large = variant in ("default", "direct") and name not in ("soft", "hard") and rng.random() < 0.15
    small = int(
        rng.integers(*((700, 1300) if large else pick([(1, 8), (8, 60), (60, 220)], [0.1, 0.35, 0.55])))
    )
    if large and rng.random() < 0.15:
        small *= 8  # and past the size at which P is stored
    other = small + int(rng.integers(1, small + 2))
    shape = pick([(other, small), (small, small), (small, other)])
    rank = pick([small, small, max(small - 1, 1), max(3 * small // 4, 1)])
    spectrum, kappa = pick(SPECTRA), 10.0 ** pick([0, 1, 2, 3, 4, 4, 5, 6, 6, 8, 10])
    sigma = singular_values(rng, spectrum, rank, kappa)
    if tiny := (2 < rank < small and rng.random() < 0.25):
        sigma[len(sigma) // 2] = np.ceil(10.0 ** -pick([5, 6, 7, 8, 10, 11]) / GRID) * GRID
    complex_ = rng.random() < 0.3
    problem = Problem.make(rng, shape, sigma, complex_, sparse=large)
    b = rng.standard_normal(shape[1]) + (1j * rng.standard_normal(shape[1]) if rng.random() < 0.2 else 0)
    options = {"tol": 10.0 ** -pick([4, 6, 8, 8, 8, 10, 12]), "engine": pick(engines), **VARIANTS[variant]}
    A = problem.A if large or rng.random() < 0.5 else problem.A.toarray()
    label = (
        f"{shape[0]}×{shape[1]} rank {rank} {spectrum} κ={sigma.max() / sigma.min():.0e}{' tiny' * tiny}"
        f"{' complex' * complex_} {name} {variant} {options['engine']}"
    )
    return problem, aslinearoperator(A) if variant == "matrix-free" else A, name, b, options, variant, label


def run_case(seed, engines=("scipy", "petsc")):
    problem, A, name, b, options, variant, label = generate(seed, engines)
    began = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)
        try:
            result = gmfdist.apply(A, FUNCTIONS[name][0], b, **options)
        except Exception as error:
            error.add_note(f"seed {seed}: {label}")
            raise
    kappa = problem.sigma.max() / problem.sigma.min()
    promised = variant == "default" and name in PROMISED and options["tol"] >= 1e-8
    return Outcome(
        seed,
        f"{label}: {result.reason} after {result.steps} steps, {result.lower_end}",
        variant,
        options["tol"],
        relative_error(result.y, problem.exact(FUNCTIONS[name][1], b)),
        result.error_bound,
        result.converged,
        result.lower_end == "assumed",
        promised and kappa <= (1e6 if len(problem.sigma) == min(A.shape) else 1e4),
        kappa > 1e7,
        time.perf_counter() - began,
    )


def table(outcomes):
    print("| options | cases | converged | of those, assumed | wrong | bound ÷ error: least, median, 90% |")
    print("|---|---|---|---|---|---|")
    for variant in [*VARIANTS, "all"]:
        rows = [o for o in outcomes if variant in (o.variant, "all")]
        good = [o for o in rows if o.converged]
        ratios = [o.bound / o.error for o in good if o.error and not o.wrong] or [np.nan]
        spread = ", ".join(f"{q:.3g}" for q in np.quantile(ratios, [0, 0.5, 0.9]))
        print(
            f"| {variant} | {len(rows)} | {len(good)} | {sum(o.assumed for o in good)} | "
            f"{sum(o.wrong for o in good)} | {spread} |"
        )
    promised = [o for o in outcomes if o.promised]
    print(f"\n{sum(o.converged for o in promised)} of the {len(promised)} cases that must converge did.")
    above = [o.bound / o.error for o in outcomes if o.converged and o.error > o.tol / 1000]
    missed = [o for o in outcomes if o.error > o.bound]
    print(f"The bound was below the error in {len(missed)} cases, converged or not.")
    print(f"Where the error is above tol/1000, the median of bound ÷ error is {np.median(above):.2g}.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=2400)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--slow", type=float, default=np.inf, help="also list cases that take more seconds")
    args = parser.parse_args()
    outcomes = []
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        for o in pool.map(run_case, range(args.first, args.first + args.cases), chunksize=4):
            outcomes.append(o)
            if o.fault or o.wrong or o.seconds > args.slow:
                print(
                    f"{o.fault or 'note'} seed {o.seed}: {o.label}; tol {o.tol:.0e}, error {o.error:.1e}, "
                    f"bound {o.bound:.1e}, {o.seconds:.1f} s",
                    flush=True,
                )
    table(outcomes)
    return int(any(o.fault for o in outcomes))


if __name__ == "__main__":
    sys.exit(main())
