"""Grow Turing's spots in Schnakenberg's reaction-diffusion model, by an exponential integrator.

python examples/reaction_diffusion.py [--size 128] [--steps 600] [--plot spots.png]

Each species follows u' = −D L u + g. An exponential Euler step adds h φ₁(−h D L) u', and is stable however
stiff the diffusion is. The two species have their own D, and share what is known of L.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.fft import dctn, idctn
from scipy.sparse.csgraph import laplacian
from scipy.special import exprel

import gmfdist

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--size", type=int, default=128)
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--plot", metavar="FILE")
args = parser.parse_args()

n, h, spacing, D = args.size, 0.2, 0.6, 20.0
path = laplacian(sp.diags([1.0, 1.0], [-1, 1], (n, n))) / spacing**2
L = sp.csr_array(sp.kronsum(path, path))  # Nothing flows through the edges.

u = 1 + 0.01 * np.random.default_rng(0).standard_normal(n * n)
v, frames = np.full(n * n, 0.9), {}
with gmfdist.MatrixFunction(L, f"phi(1, -{h}*z)", eigen=True) as slow:
    fast = slow.with_function(f"phi(1, -{h * D}*z)")
    for step in range(1, args.steps + 1):
        du, dv = 0.1 - u + u * u * v - L @ u, 0.9 - u * u * v - D * (L @ v)
        last = fast.apply(dv)
        u, v = u + h * (slow @ du), v + h * last.y
        if step in (args.steps // 10, args.steps // 4, args.steps):
            frames[step * h] = u.reshape(n, n)

# The cosine transform diagonalizes L on a square, which gives a check.
values = (2 * np.sin(np.pi * np.arange(n) / (2 * n)) / spacing) ** 2
exact = idctn(exprel(-h * D * (values[:, None] + values)) * dctn(dv.reshape(n, n))).ravel()
print(last)
print(last.plan[-1])
print(f"error of the last step {np.linalg.norm(last.y - exact) / np.linalg.norm(exact):.1e}")
print(f"u has spread over a range of {np.ptp(u):.2f}")

if args.plot:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    for axes, (t, frame) in zip(figure.subplots(1, 3), frames.items(), strict=True):
        axes.imshow(frame, cmap="magma")
        axes.set(title=f"t = {t:g}", xticks=[], yticks=[])
    figure.savefig(args.plot, dpi=75)
