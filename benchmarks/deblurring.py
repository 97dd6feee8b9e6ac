"""How near the rules for λ come to the best λ, in the deblurring example: ``make study-deblurring``.

The best λ comes from the SVD of the blur, a Kronecker square. Fails if the median error with a known
noise level is above 1.5 times the best.
"""

import argparse
import runpy
import sys
from pathlib import Path

import numpy as np

import gmfdist

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "deblur.py"))
SIZE, LEVELS, SEEDS = 64, (0.001, 0.01, 0.05), range(5)


def least_error(image, d):
    U, s, Vh = np.linalg.svd(EXAMPLE["blur_along_an_axis"](SIZE))
    sigma, data, truth = (
        np.outer(s, s),
        U.T @ d.reshape(SIZE, SIZE) @ U,
        Vh @ image.reshape(SIZE, SIZE) @ Vh.T,
    )
    return min(
        np.linalg.norm(sigma / (sigma**2 + lam**2) * data - truth) for lam in np.geomspace(1e-5, 1, 500)
    )


def trial(rule, level, seed):
    """The ratio of the errors, and whether the run converged."""
    A, image, d, noise = EXAMPLE["problem"](SIZE, level, seed)
    solution = gmfdist.regularize(A, d, rule=rule, noise=noise if rule == "discrepancy" else None)
    return np.linalg.norm(solution.x - image) / least_error(image, d), solution.converged


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rules", nargs="+", default=["discrepancy", "gcv"], help="also: lcurve")
    parser.add_argument("--levels", nargs="+", type=float, default=LEVELS)
    args = parser.parse_args()
    print("error / least error over λ: median (worst) of five seeds")
    missed = False
    for rule in args.rules:
        for level in args.levels:
            ratios, converged = zip(*(trial(rule, level, seed) for seed in SEEDS), strict=True)
            print(
                f"{rule:<12}{level:>5.1%} noise: {np.median(ratios):.2f} ({max(ratios):.2f}), "
                f"{sum(converged)} converged",
                flush=True,
            )
            missed |= rule == "discrepancy" and not (np.median(ratios) <= 1.5 and all(converged))
    sys.exit("the discrepancy principle is above 1.5, or did not converge" if missed else 0)
