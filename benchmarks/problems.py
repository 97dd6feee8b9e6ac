"""The problems of the speed benchmark, each with an answer that does not come from gmfdist."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla
from scipy import special

from gmfdist import io
from gmfdist.io import gallery
from gmfdist.parallel.random_vectors import gaussian
from gmfdist.parallel.rowblock import RowBlock

TOL = 1e-8
NOT_CONVERGED = "**not converged**"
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
    """From whole vectors, one a column. None if ``make bench-field`` has the check, or none is wanted."""
    transpose: bool = False
    lam: float = 0.0
    eigen: bool = False
    exponent: complex = 0.0
    """The c of exp(c A) b, if that is wanted."""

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


def _of_grid(comm, shape):
    """Its Laplacian GᵀG, and a way to h(GᵀG) b, which is Gᵀ times the function h(z²)/z of the gradient G."""
    known = gallery.problem(f"gallery:gradient:{shape}")
    G = known.block().local
    return _spread(comm, sp.csr_array(G.T @ G)), lambda h, b: G.T @ known.exact(lambda z: h(z * z) / z, b)


def _norm(A):
    return float(abs(sla.eigsh(A, 1, v0=gaussian(0, range(A.shape[0])), tol=1e-3)[0][0]))


def _by_chebyshev(A, c, b):
    """exp(c A) b from its series, whose coefficients are Bessel functions. A real c needs A ⪰ 0."""
    reach = abs(A).sum(axis=1).max()
    centre, radius = (0.0, reach) if c.imag else (reach / 2, reach / 2)
    terms = int(abs(c) * radius if c.imag else 9 * np.sqrt(abs(c) * radius)) + 100
    weights = 2 * special.ive(np.arange(terms), c * radius)  # whose scaling is exp(c · centre)
    previous, term = b, (A @ b - centre * b) / radius
    total = weights[0] / 2 * b + weights[1] * term
    for weight in weights[2:]:
        previous, term = term, 2 * (A @ term - centre * term) / radius - previous
        total += weight * term
    return total


def _exponential(A, c, exact):
    return Problem(A, [f"exp({c!r}*z)"], 1, exact, eigen=True, exponent=c)


def inverse_root(comm, shape):
    L, exact = _of_grid(comm, shape)
    return Problem(L, ["z^-0.5"], 1, partial(exact, lambda x: x**-0.5), eigen=True)


def heat(comm, shape, time):
    """Here and below, ``time`` is t‖A‖."""
    L, exact = _of_grid(comm, shape)
    c = -time / gallery.problem(f"gallery:gradient:{shape}").interval[1] ** 2
    return _exponential(L, float(c), partial(exact, lambda x: np.exp(c * x)))


def graph_heat(comm, file, time):
    W = sp.csr_array(io.read_matrix(str(Path(file)), comm).block.local)
    L = sp.csr_array(sp.diags(W.sum(axis=1)) - W)
    c = -time / _norm(L)
    return _exponential(_spread(comm, L), c, partial(_by_chebyshev, L, c))


def schrodinger(comm, shape, time):
    """Anderson's model: hopping on a grid, and a random potential."""
    L = _of_grid(comm, shape)[0].local
    H = sp.csr_array(L + sp.diags(np.random.default_rng(0).uniform(-1, 1, L.shape[0]) - L.diagonal()))
    c = -1j * time / _norm(H)
    return _exponential(_spread(comm, H), c, partial(_by_chebyshev, H, c))


def root(comm, file):
    block = io.read_matrix(str(Path(file)), comm).block

    def by_eigenvectors(b):
        values, V = np.linalg.eigh(block.local.toarray())
        return (V * np.sqrt(values)) @ (V.T @ b)

    return Problem(block, ["sqrt"], 1, by_eigenvectors, eigen=True)


def saved(comm, folder, functions, eigen):
    """A matrix and its answer, as interior.py has written them."""
    A, answer = _spread(comm, sp.csr_array(sp.load_npz(Path(folder, "A.npz")))), Path(folder, "exact.npy")
    return Problem(A, functions, 1, (lambda b: np.load(answer)) if answer.exists() else None, eigen=eigen)


_GENERALIZED = grid, shuffled, stored, sinh, tikhonov
KINDS = {
    kind.__name__: kind for kind in (*_GENERALIZED, inverse_root, heat, graph_heat, schrodinger, root, saved)
}
