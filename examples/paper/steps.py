"""Steps to a true relative error of 1e-10 on the problems of Figure 2, for each choice of poles.

Exits 1 if a count is more than 10% above its target, or if adaptive poles, which are given no interval,
need more than 1.3 times the steps of the better EDS.
"""

import argparse
import sys

import numpy as np
import scipy.sparse as sp
from problems import Problem, figure_2_function

import gmfdist

# poles: the targets for σ in [0.1, 10] and in [1, 10], from independent implementations of the methods
TARGETS = {
    "eds:cauchy": (25, 17),
    "eds:laplace": (39, 23),
    "zolotarev:4": (38, 22),
    "shift-invert": (89, 28),
    "extended": (95, 31),
    "polynomial": (None, 81),
    "adaptive": (None, None),
}


def count(A, b, y, poles, interval, most):
    d = gmfdist.decompose(A, b, most, poles, interval=None if poles == "adaptive" else interval)
    errors = (np.linalg.norm(d.approximation(figure_2_function, k) - y) for k in range(1, d.steps + 1))
    return next((k for k, error in enumerate(errors, 1) if error <= 1e-10 * np.linalg.norm(y)), np.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--diagonal", action="store_true", help="take U = V = I: the same in exact arithmetic"
    )
    diagonal, missed = parser.parse_args().diagonal, False
    print("| σ | poles | steps | target |\n|---|---|---|---|")
    for column, low in enumerate((0.1, 1)):
        sigma, steps = np.geomspace(low, 10, 2000), {}
        if diagonal:
            A, b = sp.diags_array(sigma), np.random.default_rng(3).standard_normal(len(sigma))
            y = figure_2_function(sigma) * b
        else:
            p = Problem(sigma)
            A, b, y = p.A, p.b, p.exact(figure_2_function)
        for poles, targets in TARGETS.items():
            target = targets[column]
            if poles == "adaptive":
                target = allowed = round(1.3 * min(steps["eds:cauchy"], steps["eds:laplace"]), 1)
            elif target is None:
                continue
            else:
                allowed = 1.1 * target
            steps[poles] = count(A, b, y, poles, (low, 10), int(min(allowed, 200)) + 5)
            missed |= steps[poles] > allowed
            print(f"| [{low}, 10] | `{poles}` | {steps[poles]} | {target} |", flush=True)
    sys.exit("a count missed its target" if missed else 0)


if __name__ == "__main__":
    main()
