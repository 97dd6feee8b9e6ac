"""Sample a Matérn random field from its sparse precision matrix.

python examples/matern_field.py [--size 200] [--range 0.15] [--plot matern.png]

On a grid, K = κ² − Δ is sparse, and K^(−(ν+1)/2) times white noise is a Matérn field of smoothness ν. For
ν = 1 the precision matrix Q = K² is sparse too, and a sample is Q^(−1/2) w. For any other ν it is dense, but
the power of K is as easy to apply.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.fft import dctn, idctn

import gmfdist

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--size", type=int, default=200, help="cells a side")
parser.add_argument("--range", type=float, default=0.15, help="at which correlation has faded, for ν = 1")
parser.add_argument("--plot", metavar="FILE")
args = parser.parse_args()
n, kappa = args.size, np.sqrt(8) / args.range

D = n * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
K = kappa**2 * sp.eye_array(n * n) + sp.kronsum(D.T @ D, D.T @ D)
noise = np.random.default_rng(0).standard_normal(n * n)

sample = gmfdist.apply(K @ K, "1/sqrt(z)", noise, eigen=True, tol=1e-6)
others = gmfdist.apply(K, ["z^-0.65", "z^-1.75"], noise, eigen=True, tol=1e-6)
fields = {1: sample.y, 0.3: others.y[:, 0], 2.5: others.y[:, 1]}

# On a square, the cosine transform gives the answer too.
chain = (2 * n * np.sin(np.pi * np.arange(n) / (2 * n))) ** 2
spectrum, modes = kappa**2 + np.add.outer(chain, chain), dctn(noise.reshape(n, n))
exact = {nu: idctn(spectrum ** (-(nu + 1) / 2) * modes).ravel() for nu in fields}
print(sample)
print(
    f"largest error {max(np.linalg.norm(fields[nu] - x) / np.linalg.norm(x) for nu, x in exact.items()):.1e}"
)

if args.plot:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, nu in zip(figure.subplots(1, 3), sorted(fields), strict=True):
        field = fields[nu].reshape(n, n) / fields[nu].std()
        axes.imshow(field, cmap="RdBu_r", vmin=-3.5, vmax=3.5, origin="lower")
        axes.set(title=f"ν = {nu}" + ", from its precision matrix" * (nu == 1), xticks=[], yticks=[])
    figure.savefig(args.plot, dpi=75)
