"""The problems of the speed benchmark, each with an answer that does not come from gmfdist."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from gmfdist import io
from gmfdist.io import gallery
from gmfdist.parallel.random_vectors import gaussian
from gmfdist.parallel.rowblock import RowBlock

TOL = 1e-8
FUNCTIONS = {
    "polar": np.ones_like,
    "sqrt": np.sqrt,
    "pinv": np.reciprocal,
    "sinh": np.sinh,
    "tanh": np.tanh,
    "log": np.log,
    "log(1+z)": np.log1p,
    "exp(-z)": lambda z: np.exp(-z),
    "sin(3*z)": lambda z: np.sin(3 * z),
    "z/(1+z)": lambda z: z / (1 + z),
    "sqrt(z)*log(1+sqrt(z))": lambda z: np.sqrt(z) * np.log1p(np.sqrt(z)),
    **{f"z^{p}": lambda z, p=p: z**p for p in (-0.5, -0.25, 0.25, 0.75, 1.5)},
    **{f"tikhonov({t})": lambda z, t=t: z / (z**2 + t**2) for t in (0.001, 0.01, 0.1, 1)},
}


@dataclass
class Problem:
    A: RowBlock
    functions: list[str]
    vectors: int
    exact: Callable[[np.ndarray], np.ndarray] | None
    """From whole vectors, one a column. None if ``make bench-field`` has the check."""
    transpose: bool = False
    lam: float = 0.0

    def b(self, whole=False):
        length, part = (self.A.shape[0], self.A.rows) if self.transpose else (self.A.shape[1], self.A.columns)
        return np.column_stack([gaussian(j, range(length) if whole else part) for j in range(self.vectors)])


def grid(comm, shape, functions=("polar",), vectors=1):
    known = gallery.problem(f"gallery:gradient:{shape}")

    def exact(b):
        return np.hstack([known.exact(FUNCTIONS[name], b) for name in functions])

    return Problem(known.block(comm), list(functions), vectors, exact)


def _spread(comm, A):
    rows = comm.share(A.shape[0])
    return RowBlock(A[rows.start : rows.stop].sorted_indices(), A.shape, rows.start, comm)


def shuffled(comm, shape):
    """A grid with its rows and its columns in random order."""
    known = gallery.problem(f"gallery:gradient:{shape}")
    rows, columns = map(np.random.default_rng(0).permutation, known.shape)

    def exact(b):
        return known.exact(np.ones_like, b[np.argsort(columns)])[rows]

    return Problem(_spread(comm, known.block().local[rows][:, columns]), ["polar"], 1, exact)


def stored(comm, file):
    return Problem(_spread(comm, sp.csr_array(sp.load_npz(file))), ["polar"], 1, None)


def sinh(comm, file):
    block = io.read_matrix(str(Path(file)), comm).block
    A = block.local

    def power_series(b):
        total = term = A @ b
        k = 0
        while np.abs(term).max() > 1e-17 * np.abs(total).max():
            k += 1
            term = A @ (A.T @ term) / (2 * k * (2 * k + 1))
            total = total + term
        return total

    return Problem(block, ["sinh"], 1, power_series)


def tikhonov(comm, file):
    block = io.read_matrix(str(Path(file)), comm).block
    A = sp.csr_array(block.local)
    lam = float(1e-4 * sla.svds(A, 1, v0=np.ones(min(A.shape)))[1][0])

    def by_factorization(d):
        """On the smaller Gram matrix, refined with residuals in extended precision."""
        wide = A.shape[0] < A.shape[1]
        T = A.T if wide else A
        gram = sp.csc_matrix(T.T @ T + lam**2 * sp.identity(T.shape[1]))
        lu = sla.splu(gram, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        T, x = T.astype(np.longdouble), np.zeros((T.shape[1], 1), np.longdouble)
        for _ in range(4):
            residual = (d - T.T @ (T @ x) if wide else T.T @ (d - T @ x)) - lam**2 * x
            x += lu.solve(residual.astype(float))
        return (T @ x if wide else x).astype(float)

    return Problem(block, [f"tikhonov({lam!r})"], 1, by_factorization, transpose=True, lam=lam)


KINDS = {kind.__name__: kind for kind in (grid, shuffled, stored, sinh, tikhonov)}
