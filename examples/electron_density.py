"""Find the density of electrons on a disordered lattice.

python examples/electron_density.py [--size 100] [--beta 4] [--spacing 10] [--plot density.png]

H is Anderson's Hamiltonian: hopping between neighbours, in a smooth landscape with a random potential. The
density is the diagonal of Fermi's function of H, whose entries decay with the distance between two sites. So
one probing vector serves all the sites of a coarse grid. gmfdist's tolerance covers the products with those
vectors, but not what the sites of one grid add to each other. A lower temperature needs a wider spacing.
"""

import argparse

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

import gmfdist

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--size", type=int, default=100, help="sites a side")
parser.add_argument(
    "--beta", type=float, default=4, help="the inverse temperature, for a hopping energy of 1"
)
parser.add_argument("--spacing", type=int, default=10, help="between the sites of one probing vector")
parser.add_argument("--plot", metavar="FILE")
args = parser.parse_args()
n, beta, spacing, mu = args.size, args.beta, args.spacing, -1.5

row, column = np.indices((n, n)).reshape(2, -1)
x, y = column / n, row / n
wells = [(0.28, 0.3, 0.2), (0.72, 0.42, 0.14), (0.48, 0.76, 0.16)]
landscape = 2 - 4 * sum(np.exp(-((x - a) ** 2 + (y - b) ** 2) / radius**2) for a, b, radius in wells)
potential = landscape + np.random.default_rng(0).uniform(-1, 1, n * n)
chain = sp.diags_array([-1.0, -1.0], offsets=[-1, 1], shape=(n, n))
H = sp.csr_array(sp.kronsum(chain, chain) + sp.diags_array(potential))

colour = row % spacing * spacing + column % spacing
probes = 1.0 * (colour[:, None] == np.unique(colour))
result = gmfdist.apply(H, f"fermi({beta}, {mu})", probes, eigen=True, tol=1e-6)
density = (result.y * probes).sum(axis=1)

# The same decay lets a dense method on a patch give the density in that patch's middle.
distance = np.maximum(abs(row - int(0.3 * n)), abs(column - int(0.3 * n)))
patch = np.flatnonzero(distance <= 18)
energies, states = np.linalg.eigh(H[patch][:, patch].toarray())
difference = (density[patch] - states**2 @ expit(beta * (mu - energies)))[distance[patch] <= 8]

print(result)
print(f"{density.sum():.1f} electrons on {n * n} sites, from {probes.shape[1]} probing vectors")
print(f"largest difference from a dense method on {len(difference)} sites {abs(difference).max():.1e}")

if args.plot:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 3.5), layout="constrained")
    panels = {"potential": (potential, "cividis"), f"density, β = {beta:g} and μ = {mu}": (density, "magma")}
    for axes, (title, (values, colours)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        figure.colorbar(
            axes.imshow(values.reshape(n, n), cmap=colours, origin="lower", interpolation="nearest")
        )
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(args.plot, dpi=80)
