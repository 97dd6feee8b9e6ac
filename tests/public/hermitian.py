"""f(A) b on public symmetric matrices, against a dense eigensolver: ``make check-hermitian DATA=FOLDER``."""

import sys
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from gmfdist import io
from gmfdist.parallel import SERIAL
from tests.oracle import error, gaussian, quietly

TOL = 1e-8


def read(folder, name):
    return sp.csr_array(io.read_matrix(str(folder / "matrices" / name), SERIAL).block.local)


def laplacians(W):
    W = abs(W) + abs(W).T
    degrees = W.sum(axis=1)
    L, D = sp.diags(degrees) - W, sp.diags(np.maximum(degrees, 1) ** -0.5)
    return {"Laplacian": L, "normalized Laplacian": D @ L @ D}


def matrices(folder):
    erdos = read(folder, "Erdos971.mtx")
    yield from {name: read(folder, name) for name in ("bcsstk13.mtx.gz", "rdb200.petsc")}.items()
    yield "Erdos971", erdos
    for name, W in (("Erdos971", erdos), ("email-Eu-core", read(folder, "email-Eu-core.txt"))):
        yield from ((f"{name}, {kind}", L) for kind, L in laplacians(W).items())


def problems(values):
    """For each: f, whether it is the ordinary function, and the same on the eigenvalues."""
    norm, positive = float(np.abs(values).max()), np.where(values > 0, values, np.inf)
    yield f"exp(-{100 / norm!r}j*z)", True, np.exp(-100j / norm * values)
    yield f"exp({20 / norm!r}*z)", True, np.exp(20 / norm * values)
    yield f"log(z+{1.001 * norm!r})", True, np.log(values + 1.001 * norm)
    if values[0] >= 0:
        yield "sqrt", True, np.sqrt(values)
        yield f"exp(-{1e5 / norm!r}*z)", True, np.exp(-1e5 / norm * values)
        yield "sqrt", False, np.sqrt(values)
    if values[0] >= 0 and positive.min() > 1e-6 * norm:
        yield "z^-0.5", False, positive**-0.5


def main():
    failed = 0
    print("| matrix | order | converged | largest error |\n|---|---|---|---|")
    for name, A in matrices(Path(sys.argv[1])):
        (values, V), b = np.linalg.eigh(A.toarray()), gaussian(A.shape[0])
        values[np.abs(values) < 1e-14 * np.abs(values).max()] = 0
        runs = [
            (quietly(A, f, b, eigen=eigen, tol=TOL), V @ (at * (V.T @ b)))
            for f, eigen, at in problems(values)
        ]
        converged, worst = sum(run.converged for run, _ in runs), max(error(run.y, y) for run, y in runs)
        print(f"| {name} | {len(b)} | {converged} of {len(runs)} | {worst:.1e} |")
        failed += converged < len(runs) or not worst <= TOL
    sys.exit(f"{failed} failed" if failed else 0)


if __name__ == "__main__":
    main()
