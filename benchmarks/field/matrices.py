"""The matrices of the field benchmark: public files, and generated ones of the kinds that those lack."""

from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.spatial import Delaunay, cKDTree

from gmfdist import io
from gmfdist.parallel import SERIAL

LEAST_SIDE = 3000
HELD_OUT = (
    *("4elt_gradient", "add32", "airfoil_gradient", "austen_terms", "copter2_adjacency"),
    *("fortunes_bigrams", "insteval_design", "movielens", "uscounties", "wrld_1deg"),
    *("terms-medium", "ratings-wide", "mesh-2d-small", "poses-3d-large"),
)
"""No constant was set on these. docs/field.md says where the public ones are from."""


def incidence(first, second, nodes):
    edges = np.arange(len(first))
    places = np.tile(edges, 2), np.concatenate([first, second])
    return sp.csr_array((np.repeat([1.0, -1.0], len(edges)), places), shape=(len(edges), nodes))


def _heavy_tailed(rng, shape, entries, exponents):
    """Counts whose row and column frequencies follow Zipf's law."""
    weights = [rng.permutation((3.0 + np.arange(n)) ** -p) for n, p in zip(shape, exponents, strict=True)]
    places = tuple(rng.choice(len(w), entries, p=w / w.sum()) for w in weights)
    return sp.csr_array((np.ones(entries), places), shape=shape)


def terms(documents, words, entries, seed):
    """Documents × words, three of which are other documents joined."""
    A = _heavy_tailed(np.random.default_rng(seed), (documents - 3, words), entries, (0.3, 1.05))
    return sp.csr_array(sp.vstack([A, A[[0, 1, 2]] + A[[3, 4, 5]]]))


def ratings(users, items, entries, seed):
    """Rare items that one user alone has rated are dependent columns."""
    rng = np.random.default_rng(seed)
    A = _heavy_tailed(rng, (users, items), entries, (0.7, 1.2))
    A.data = rng.integers(1, 6, A.nnz).astype(float)
    return A


def mesh(points, dimensions, seed):
    """Difference quotients along the edges of a Delaunay mesh, in no particular order."""
    at = np.random.default_rng(seed).random((points, dimensions))
    starts, ends = Delaunay(at).vertex_neighbor_vertices
    first = np.repeat(np.arange(points), np.diff(starts))
    first, second = first[first < ends], ends[first < ends]
    lengths = np.linalg.norm(at[first] - at[second], axis=1)
    return sp.csr_array(sp.diags(1 / lengths) @ incidence(first, second, points))


def poses(count, dimensions, seed):
    """The Jacobian of a random walk's odometry and loop closures, with the first pose fixed."""
    rng = np.random.default_rng(seed)
    at = np.cumsum(rng.standard_normal((count, dimensions)), axis=0)
    near = cKDTree(at).query_pairs(1.0, output_type="ndarray")
    near = near[np.lexsort(near.T)][rng.permutation(len(near))[: count // 2]]
    first, second = np.vstack([np.column_stack([np.arange(count - 1), np.arange(1, count)]), near]).T
    size = 3 * (dimensions - 1)
    turns = np.linalg.qr(rng.standard_normal((count, size, size)))[0]
    halves = [
        sp.bsr_array((sign * turns[end], end, np.arange(len(end) + 1)), shape=(size * len(end), size * count))
        for sign, end in ((1, first), (-1, second))
    ]
    weights = sp.diags(rng.uniform(1, 30, size * len(first)))
    return sp.csr_array(weights @ (halves[0] + halves[1]))[:, size:]


GENERATED = {
    "terms-small": partial(terms, 2000, 5000, 200_000, 1),
    "terms-large": partial(terms, 3200, 20_000, 400_000, 2),
    "ratings-small": partial(ratings, 4000, 1500, 100_000, 3),
    "ratings-large": partial(ratings, 6000, 3000, 300_000, 4),
    "mesh-2d": partial(mesh, 50_000, 2, 5),
    "mesh-3d": partial(mesh, 15_000, 3, 6),
    "poses-2d": partial(poses, 10_000, 2, 7),
    "poses-3d": partial(poses, 4000, 3, 8),
    "terms-medium": partial(terms, 4200, 9000, 250_000, 9),
    "ratings-wide": partial(ratings, 2400, 12_000, 150_000, 10),
    "mesh-2d-small": partial(mesh, 18_000, 2, 11),
    "poses-3d-large": partial(poses, 9000, 3, 12),
}


def _read(path):
    return sp.csr_array(io.read_matrix(str(path), SERIAL).block.local)


def _roads(path):
    edges = sp.triu(_read(path), 1).tocoo()
    return incidence(edges.row, edges.col, edges.shape[0])


def catalogue(data):
    """For each name, a function that gives the matrix."""
    paths = [path for folder in ("field", "matrices") for path in sorted((data / folder).glob("*"))]
    known = (".mat", ".mtx", ".txt")
    found = {
        path.name.split(".")[0]: partial(_read, path)
        for path in paths
        if set(path.suffixes) & set(known) and "_rhs" not in path.name
    }
    if "usroads" in found:
        found["usroads-incidence"] = partial(_roads, *found["usroads"].args)
    return found | GENERATED
