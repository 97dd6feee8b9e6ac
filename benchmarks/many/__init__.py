"""The rows of ``make bench`` for many vectors and many calls, beside recipes that are told the spectrum."""

import json
from pathlib import Path

from benchmarks.harness import Bench, launch, present
from benchmarks.problems import TOL

MESH = "field/shallow_water1.mat"
GRAPHS = "p2p-Gnutella08.txt", "wiki-Vote.txt.gz", "soc-Slashdot0902.txt.gz"


def _trial(name, ranks=1, **settings):
    """Return the times of gmfdist and of the recipe, which take turns in one fresh process."""
    found = json.loads(launch("benchmarks.many", ranks, name, json.dumps(settings)).stdout.splitlines()[-1])
    if not found["ours"]["error"] <= TOL:
        raise SystemExit(f"gmfdist is off by {found['ours']['error']:.1e} on {name}, with {settings}")
    return found


def _show(title, recipe, found):
    bench = Bench(title, "")
    bench.auto = found["ours"]
    bench.show("**gmfdist**", found["ours"])
    bench.show(recipe, found["recipe"])
    return bench


def _of(vectors):
    return f"{vectors} vectors" if vectors > 1 else "one vector"


def _meshes(data):
    yield "300²", "300x300"
    if present(data / MESH):
        yield f"`{Path(MESH).stem}`", str(data / MESH)


def blocks(data):
    for title, mesh in _meshes(data):
        found = _trial("inverse_root", mesh=mesh, engine="petsc", calls=1, vectors=128)
        bench = _show(f"L^(−1/2), {title}, 128 vectors", "partial fractions, CHOLMOD", found)
        bench.show("gmfdist on 2 ranks", _trial("inverse_root_on_ranks", 2, mesh=mesh, vectors=128)["ours"])
        found = _trial("inverse_root", mesh=mesh, engine="scipy", calls=1, vectors=128)
        _show("the same, SciPy backend", "partial fractions, `splu`", found)


def calls(data):
    for title, mesh in _meshes(data):
        found = _trial("inverse_root", mesh=mesh, engine="scipy", calls=200, vectors=1)
        _show(f"L^(−1/2), {title}, 200 calls", "cached `splu` factors", found)
        _show(f"φ₁, {title}, 200 steps", "cached `splu` factors", _trial("integrator", mesh=mesh))


def short_steps(data):
    for side in (32, 100, 316, 1000):
        _show(f"exp(−itH), {side}², 300 steps", "`expm_multiply`", _trial("schrodinger", side=side))


def low_rank(data):
    for file in filter(present, (data / "matrices" / name for name in GRAPHS)):
        for rank in (20, 100):
            for vectors in (1, 30, 1000):
                found = _trial("threshold", file=str(file), rank=rank, vectors=vectors)
                _show(f"`soft`, rank {rank}, `{file.name.split('.')[0]}`, {_of(vectors)}", "`svds`", found)


def dense(data):
    for shape, kappa, rank, f, vectors in (
        ((30, 20), 1e2, 20, "polar", 1),
        ((100, 100), 1e6, 100, "soft(0.01)", 100),
        ((100, 100), 1e2, 100, "pinv", 1000),
        ((300, 200), 1e5, 200, "pinv", 1),
        ((400, 400), 1e3, 400, "hard(0.11)", 1),
        ((768, 768), 1e3, 768, "polar", 768),
        ((1964, 1034), 1e7, 800, "polar", 1),
        ((1000, 1500), 1e5, 1000, "sqrt", 10),
        ((1000, 1000), 1e12, 1000, "z*sin(3000*z)", 1),
        ((3000, 3000), 1e5, 3000, "polar", 100),
        ((5000, 5000), 1e6, 5000, "pinv", 1),
    ):
        found = _trial("dense", shape=shape, kappa=kappa, rank=rank, f=f, vectors=vectors)
        _show(
            f"`{f}`, {shape[0]}×{shape[1]}, rank {rank}, κ = {kappa:.0e}, {_of(vectors)}",
            "dense SVD",
            found,
        )


MANY = blocks, calls, short_steps, low_rank, dense
