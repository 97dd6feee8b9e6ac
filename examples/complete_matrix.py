"""Fill in a matrix of low rank from a few of its entries, by the Soft-Impute iteration.

python examples/complete_matrix.py [--size 600] [--seen 0.08] [--plot completion.png]

Each step thresholds the singular values of Z + (X − Z on the known entries). That is a sparse matrix plus one
of low rank, so it is kept as an operator, and `factors` returns the next Z as thin factors.
The iteration is that of Mazumder, Hastie and Tibshirani (2010).
"""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--size", type=int, default=600)
parser.add_argument("--seen", type=float, default=0.08, help="the share of the entries that are known")
parser.add_argument("--steps", type=int, default=150)
parser.add_argument("--plot", metavar="FILE")
args = parser.parse_args()

n, x = args.size, np.linspace(0, 1, args.size)
X = np.sin(9 * (x[:, None] + x**2)) + np.outer(np.sign(np.sin(14 * x)), np.cos(5 * x))  # of rank 3
rows, columns = np.nonzero(np.random.default_rng(0).random((n, n)) < args.seen)

left, right = np.zeros((n, 1)), np.zeros((1, n))
for threshold in np.geomspace(0.3, 0.01, args.steps) * args.seen * n:
    misfit = X[rows, columns] - np.einsum("ik,ki->i", left[rows], right[:, columns])
    sparse = aslinearoperator(sp.csr_array((misfit, (rows, columns)), (n, n)))
    filled = sparse + aslinearoperator(left) @ aslinearoperator(right)
    found = gmfdist.factors(filled, f"soft({threshold:.4g})")
    left, right = found.U * found.values, found.Vh

print(found)
print(f"relative error of the whole matrix {np.linalg.norm(left @ right - X) / np.linalg.norm(X):.3f}")

if args.plot:
    from matplotlib.figure import Figure

    known = np.full((n, n), np.nan)
    known[rows, columns] = X[rows, columns]
    panels = {"the matrix": X, f"the {args.seen:.0%} that are known": known, "completed": left @ right}
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        axes.imshow(values, cmap="RdBu", vmin=-2, vmax=2, interpolation="nearest")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(args.plot, dpi=75)
