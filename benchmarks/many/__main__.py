"""One trial: gmfdist with default options and a recipe, in turn. It prints their times as JSON."""

import json
import math
import sys
import time

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import gmfdist
from benchmarks import oracles
from benchmarks.choices.problems import anderson, laplacian, stored
from benchmarks.many import recipes
from benchmarks.problems import TOL
from gmfdist.functions import parse_function

SHIFT, STEP = 1e-4, 1e4
"""What is added to the Laplacian of a public mesh, and the integrator's time step."""
WORDS = "Partial fractions", "Chebyshev series", "found no other", "SVD of A", "diagonalized"


def race(ours, recipe, seconds=3.0):
    """Return both results and best times. They take turns until ``seconds`` have passed, at most 9 times."""
    best, found, began = [math.inf] * 2, [None] * 2, time.perf_counter()
    for _ in range(9):
        for i, run in enumerate((ours, recipe)):
            start, found[i] = time.perf_counter(), None
            found[i] = run()
            best[i] = min(best[i], time.perf_counter() - start)
        if time.perf_counter() - began > seconds:
            break
    return found, best


def error(y, exact):
    return float(np.max(np.linalg.norm(y - exact, axis=0) / np.linalg.norm(exact, axis=0)))


def method(result):
    assert result.converged, result.message
    used = [words.lower() for words in WORDS if words in " ".join(result.plan)]
    return f"{', '.join(used) or 'runs'}; {result.steps} steps"


def report(seconds, errors, result, note=""):
    ours = {"seconds": seconds[0], "error": errors[0], "note": method(result)}
    return {"ours": ours, "recipe": {"seconds": seconds[1], "error": errors[1], "note": note}}


def mesh_matrix(mesh):
    """Return a definite Laplacian and the ends of its spectrum."""
    if mesh[0].isdigit():
        least = 4 - 4 * math.cos(math.pi / (int(mesh.split("x")[0]) + 1))
        return laplacian(mesh), least, 8 - least
    edges = abs(stored(mesh)).sign()
    L = sp.csr_array(sp.diags(edges.sum(axis=1) + SHIFT) - edges)
    return L, SHIFT, 2 * L.diagonal().max()


def gaussian(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def warm_up(engine):
    gmfdist.apply(laplacian("40x40"), "z^-0.5", gaussian(1600, 8), eigen=True, engine=engine)


def inverse_root_oracle(L, low, high, B):
    return recipes.partial_fractions(L, recipes.zolotarev(low, high, TOL / 1000), "scipy")(B)


def inverse_root(mesh, engine, calls, vectors):
    L, low, high = mesh_matrix(mesh)
    blocks, fit = gaussian(calls, L.shape[0], vectors), recipes.zolotarev(low, high, TOL)
    warm_up(engine)

    def ours():
        with gmfdist.MatrixFunction(L, "z^-0.5", eigen=True, engine=engine) as F:
            for B in blocks:
                result = F.apply(B)
        return result

    def recipe():
        times = recipes.partial_fractions(L, fit, engine)
        for B in blocks:
            Y = times(B)
        return Y

    (result, Y), seconds = race(ours, recipe, 25)
    exact = inverse_root_oracle(L, low, high, blocks[-1][:, -2:])
    return report(seconds, [error(y[:, -2:], exact) for y in (result.y, Y)], result, f"{len(fit[1])} poles")


def inverse_root_on_ranks(mesh, vectors):
    from petsc4py import PETSc

    (L, low, high), comm = mesh_matrix(mesh), PETSc.COMM_WORLD.tompi4py()
    own = np.array_split(np.arange(L.shape[0]), comm.size)[comm.rank]
    sizes, rows, B = (len(own), L.shape[0]), L[own], gaussian(L.shape[0], vectors)
    A = PETSc.Mat().createAIJ((sizes, sizes), csr=(rows.indptr, rows.indices, rows.data))
    block = PETSc.Mat().createDense((sizes, (None, vectors)), array=np.asfortranarray(B[own]).T.ravel())
    block.assemble()
    best = math.inf
    for _ in range(2):
        comm.Barrier()
        began = time.perf_counter()
        result = gmfdist.apply(A, "z^-0.5", block, eigen=True)
        best = min(best, time.perf_counter() - began)
    y = np.vstack(comm.allgather(result.y.getDenseArray()[:, -2:]))
    missed = error(y, inverse_root_oracle(L, low, high, B[:, -2:]))
    return None if comm.rank else report([best] * 2, [missed] * 2, result)


def integrator(mesh):
    """Take exponential Euler steps for u' = −L u + g(u), with the same forcing for both."""
    L, low, high = mesh_matrix(mesh)
    forcing = gaussian(200, L.shape[0], 1)

    def phi(z):
        return -np.expm1(-STEP * z) / (STEP * z)

    fit = recipes.by_aaa(phi, low, high, TOL / 30)
    warm_up("scipy")

    def ours():
        with gmfdist.MatrixFunction(L, f"phi(1, -{STEP}*z)", eigen=True) as F:
            for g in forcing:
                result = F.apply(g)
        return result

    def recipe():
        times = recipes.partial_fractions(L, fit, "scipy")
        for g in forcing:
            y = times(g)
        return y

    (result, y), seconds = race(ours, recipe)
    exact = oracles.by_chebyshev(L, forcing[-1][:, 0] + 0j, lambda z: phi(z)[None]).real.reshape(-1, 1)
    return report(seconds, [error(each, exact) for each in (result.y, y)], result, f"{len(fit[1])} factors")


def schrodinger(side):
    H, steps = anderson(f"{side}x{side}"), 300
    start, M = np.exp(2j * np.pi * np.random.default_rng(0).random(side**2)), sp.csr_array(-0.05j * H)
    timed = min(steps, 10**7 // side**2)  # Each step of the recipe is like the last, so some stand for all.
    warm_up("scipy")

    def ours():
        with gmfdist.MatrixFunction(H, "exp(-0.05j*z)", eigen=True) as F:
            x = start
            for _ in range(steps - 1):
                x = F @ x
            return x, F.apply(x)

    def recipe():
        x = start
        for _ in range(timed):
            x = sla.expm_multiply(M, x)

    ((x, result), _), seconds = race(ours, recipe)
    missed = error(result.y, sla.expm_multiply(M, x))
    note = f"{timed} steps were timed" * (timed < steps)
    return report([seconds[0], seconds[1] * steps / timed], [missed, 0.0], result, note)


def threshold(file, rank, vectors):
    A = stored(file)
    B, sigma = gaussian(A.shape[1], vectors), np.sort(sla.svds(A, rank + 1, v0=gaussian(min(A.shape)))[1])
    t = float(sigma[:2].mean())

    def recipe():
        U, s, Vh = sla.svds(A, rank, v0=gaussian(min(A.shape)))
        return (U * (s - t)) @ (Vh @ B)

    (result, exact), seconds = race(lambda: gmfdist.apply(A, f"soft({t!r})", B), recipe)
    return report(seconds, [error(result.y, exact), 0.0], result)


def dense(shape, kappa, rank, f, vectors):
    left, right = (
        np.linalg.qr(np.random.default_rng(n).standard_normal((n + i, rank))[:n])[0]
        for i, n in enumerate(shape)
    )
    right, B, formula = right[::-1], gaussian(shape[1], vectors), parse_function(f)
    # A few values are tiny, as in most ill-conditioned data.
    sigma = kappa ** -(np.linspace(0, 1, rank) ** (20 if rank < min(shape) else 1))
    A = (left * sigma) @ right.T

    def recipe():
        U, s, Vh = la.svd(A, full_matrices=False)
        return (U[:, :rank] * formula(s[:rank])) @ (Vh[:rank] @ B)

    (result, y), seconds = race(lambda: gmfdist.apply(A, f, B), recipe)
    exact = (left * formula(sigma)) @ (right.T @ B)
    return report(seconds, [error(result.y, exact), error(y, exact)], result)


if __name__ == "__main__":
    trials = inverse_root, inverse_root_on_ranks, integrator, schrodinger, threshold, dense
    if found := {trial.__name__: trial for trial in trials}[sys.argv[1]](**json.loads(sys.argv[2])):
        print(json.dumps(found))
