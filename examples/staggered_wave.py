"""Advance a wave on a staggered grid to time t in one step, with no limit on the step's length.

python examples/staggered_wave.py [--size 100] [--time 0.6] [--plot wave.png]

The pressure p lives in the cells of a box and the velocity v on their faces; G is the gradient. From rest,
p' = Gᵀ v and v' = −G p have the solution p(t) = cos(t √(GᵀG)) p₀ and v(t) = −sin◇(t G) p₀.
One basis gives both.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.fft import dctn, idctn

import gmfdist

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--size", type=int, default=100, help="cells a side")
parser.add_argument("--time", type=float, default=0.6)
parser.add_argument("--plot", metavar="FILE")
args = parser.parse_args()
n, t = args.size, args.time

D = n * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))  # no flow through the walls
G = sp.vstack([sp.kron(D, sp.eye_array(n)), sp.kron(sp.eye_array(n), D)])
y, x = (np.mgrid[:n, :n] + 0.5) / n
p0 = np.exp(-((x - 0.35) ** 2 + (y - 0.4) ** 2) / 0.002)

result = gmfdist.apply(G, lambda z: -np.sin(t * z), p0.ravel(), gram=lambda z: np.cos(t * np.sqrt(z)))
v, p = result.y, result.gram.y.reshape(n, n)

# In a box, the cosine transform gives the answer too.
frequencies = 2 * n * np.sin(np.pi * np.arange(n) / (2 * n))
exact = idctn(np.cos(t * np.hypot.outer(frequencies, frequencies)) * dctn(p0))
print(f"{result.gram.steps} Krylov steps, pressure error bound {result.gram.error_bound:.1e}")
print(f"pressure error {np.linalg.norm(p - exact) / np.linalg.norm(exact):.1e}")
print(f"energy drift {abs((np.sum(p**2) + v @ v) / np.sum(p0**2) - 1):.1e}")

if args.plot:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    fields = {
        "pressure at 0": p0,
        f"pressure at {t:g}": p,
        f"x-velocity at {t:g}": v[n * (n - 1) :].reshape(n, -1),
    }
    for axes, (title, field) in zip(figure.subplots(1, 3), fields.items(), strict=True):
        axes.imshow(field, cmap="RdBu_r", vmin=-abs(field).max(), vmax=abs(field).max(), origin="lower")
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(args.plot, dpi=90)
