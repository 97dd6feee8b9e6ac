"""Let heat flow from one node of a graph, to three times at once.

python examples/graph_heat.py [--nodes 20000] [--plot heat.png]

The nodes are random points in three rooms, and neighbours are joined. With the Laplacian L, the heat at time
t is exp(−tL) u₀. One run serves all times.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.sparse.linalg import expm_multiply
from scipy.spatial import KDTree

import gmfdist

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--nodes", type=int, default=20_000, help="about how many")
parser.add_argument("--plot", metavar="FILE")
args = parser.parse_args()

points = np.random.default_rng(0).random((args.nodes, 2))
x, y = points.T
walls = ((abs(x - 0.35) < 0.03) & (y < 0.85)) | ((abs(x - 0.68) < 0.03) & (y > 0.15))
points = points[~walls]
n, tree = len(points), KDTree(points)
pairs = tree.query_pairs(2 / np.sqrt(args.nodes), output_type="ndarray").T
links = sp.csr_array((np.ones(pairs.shape[1]), pairs), shape=(n, n))
L = laplacian(links + links.T)

start = np.eye(1, n, tree.query([0.15, 0.2])[1])[0]
times = args.nodes * np.array([5e-4, 1e-2, 1e-1])
result = gmfdist.apply(L, [f"exp(-{t}*z)" for t in times], start, eigen=True)

first = expm_multiply(-times[0] * L, start)
print(result)
print(f"heat lost {abs(result.y.sum(axis=0) - 1).max():.1e}")
print(f"difference from expm_multiply {np.linalg.norm(result.y[:, 0] - first) / np.linalg.norm(first):.1e}")

if args.plot:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, t, heat in zip(figure.subplots(1, 3), times, result.y.T, strict=True):
        top = np.quantile(heat, 0.999)
        axes.scatter(*points.T, c=heat, s=8e4 / n, cmap="inferno", vmin=0, vmax=top, linewidths=0)
        axes.set(title=f"t = {t:g}", xticks=[], yticks=[], aspect="equal", xlim=(0, 1), ylim=(0, 1))
    figure.savefig(args.plot, dpi=75)
