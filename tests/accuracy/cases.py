"""Matrices whose SVD is known exactly, because no entry of U Σ Vᴴ is ever rounded.

U and V are products of permutations, powers of i and scaled Hadamard blocks, with entries on a grid of 2⁻⁴;
the singular values lie on a grid of 2⁻⁴⁴ and are at most 1. So every partial sum of U Σ Vᴴ fits in 53 bits.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

GRID = 2.0**-44
SPECTRA = ("log", "chebyshev", "clustered", "repeated", "low-outlier", "high-outlier")
LONG = np.longdouble

# name: (what the user writes, the same in extended precision)
FUNCTIONS = {
    "sqrt": ("sqrt", np.sqrt),
    "polar": ("polar", np.ones_like),
    "pinv": ("pinv", lambda z: 1 / z),
    "tikhonov": ("tikhonov(2^-13)", lambda z: z / (z * z + LONG(2) ** -26)),
    "sinh": ("sinh(30*z)", lambda z: np.sinh(30 * z)),
    "sin": ("sin(40*z)", lambda z: np.sin(40 * z)),
    "zlog": ("z*log(z/2)", lambda z: z * np.log(z / 2)),
    "soft": ("soft(0.3)", lambda z: np.maximum(z - LONG(0.3), 0)),
    "hard": ("hard(0.3)", lambda z: np.where(z > 0.3, z, 0)),
}
# The same for h(AᴴA). The last two need full column rank.
GRAM_FUNCTIONS = {
    "heat": ("exp(-50*z)", lambda z: np.exp(-50 * z)),
    "ridge": ("1/(z+2^-26)", lambda z: 1 / (z + LONG(2) ** -26)),
    "wave": ("cos(5*sqrt(z))", lambda z: np.cos(5 * np.sqrt(z))),
    "whiten": ("1/sqrt(z)", lambda z: 1 / np.sqrt(z)),
    "log": ("log(z/2)", lambda z: np.log(z / 2)),
}
REGULAR_AT_ZERO = "tikhonov", "sinh", "sin", "soft", "hard", "heat", "ridge", "wave"
"""Those that count every singular value, since their difference quotient is bounded at 0."""


def _layer(rng, n, orders, complex_):
    blocks = []
    while (left := n - sum(len(block) for block in blocks)) > 0:
        order = next(order for order in orders if order <= left)
        blocks.append(la.hadamard(order) / np.sqrt(order))
    phases = np.array([1, -1, 1j, -1j] if complex_ else [1.0, -1.0])
    layer = sp.csr_array(sp.block_diag(blocks) @ sp.diags(rng.choice(phases, n)))
    return layer[rng.permutation(n)]


def unitary(rng, n, complex_, sparse):
    """Sparse ones mix only 4 neighbours twice, so that A stays banded."""
    if not sparse:
        return _layer(rng, n, (64, 16, 4, 1), complex_) @ _layer(rng, n, (4, 1), complex_)
    phases = np.array([1, -1, 1j, -1j] if complex_ else [1.0, -1.0])
    blocks = sp.csr_array(sp.block_diag([la.hadamard(4) / 2] * (n // 4) + [np.eye(1)] * (n % 4)))
    return sp.csr_array(blocks @ sp.diags(rng.choice(phases, n))) @ blocks[np.roll(np.arange(n), 2)]


def on_grid(values, grid=GRID):
    return np.ceil(values / grid) * grid


def singular_values(rng, spectrum, rank, kappa):
    low, t = 1 / kappa, np.linspace(0, 1, rank)
    sigma = {
        "log": low**t,
        "chebyshev": low + (1 - low) * np.cos(np.pi * t / 2) ** 2,
        "clustered": low ** (np.round(3 * t) / 3) * (1 + 1e-3 * rng.uniform(-1, 1, rank)),
        "repeated": low ** (np.round(4 * t) / 4),
        "low-outlier": np.where(t < 1, max(low, 0.1) ** t, low),
        "high-outlier": np.where(t > 0, low * min(kappa, 10) ** (1 - t), 1),
    }[spectrum]
    return on_grid(np.clip(sigma, low, 1))


def extended(b):
    return b.astype(np.clongdouble if np.iscomplexobj(b) else LONG)


class Known:
    """A matrix ``A`` with its positive singular values ``sigma``.

    ``through(w, b, sides)`` is Σ w(σ_i) l_i r_iᴴ b in extended precision; ``sides``, as "UV", names l and r.
    """

    def _counted(self, f):
        threshold = max(self.shape) * np.finfo(float).eps * self.sigma.max()
        return lambda sigma: np.where(sigma > threshold, f(sigma), 0)

    @property
    def rank(self):
        return int(self._counted(np.ones_like)(self.sigma).sum())

    def exact(self, f, b):
        """Over the singular values above the default rank tolerance."""
        return self.through(self._counted(f), extended(b), "UV")

    def whole(self, f, b):
        """Over all of them."""
        return self.through(f, extended(b), "UV")

    def exact_gram(self, h, b, truncated=True):
        b = extended(b)
        counted = self._counted if truncated else lambda f: f
        y = self.through(counted(lambda sigma: h(sigma**2)), b, "VV")
        if (self.rank if truncated else len(self.sigma)) == self.shape[1]:
            return y
        return y + h(LONG(0)) * (b - self.through(counted(np.ones_like), b, "VV"))


@dataclass
class Problem(Known):
    U: sp.csr_array
    sigma: np.ndarray
    V: sp.csr_array

    @classmethod
    def make(cls, rng, shape, sigma, complex_=False, sparse=False):
        places = np.sort(rng.permutation(min(shape))[: len(sigma)])
        U, V = (unitary(rng, n, complex_, sparse)[:, places * n // min(shape)] for n in shape)
        return cls(U, rng.permutation(sigma), V)

    @property
    def shape(self):
        return self.U.shape[0], self.V.shape[0]

    @property
    def A(self):
        return sp.csr_array(self.U @ sp.diags(self.sigma) @ self.V.conj().T)

    def through(self, w, b, sides):
        left, right = (extended(getattr(self, side)) for side in sides)
        return left @ (w(self.sigma.astype(LONG)) * (right.conj().T @ b))


class Hub(Known):
    """Läuchli's [c 1ᵀ; μ I] with n columns, beside another problem. With μ = 0 it is a star."""

    def __init__(self, n, c, mu, beside):
        self.n, self.c, self.mu, self.beside = n, c, mu, beside
        self.top = np.sqrt(n * LONG(c) ** 2 + LONG(mu) ** 2)
        self.shape = n + 1 + beside.shape[0], n + beside.shape[1]
        self.sigma = np.concatenate([[self.top], np.full((n - 1) * bool(mu), mu), beside.sigma])

    @property
    def A(self):
        hub = sp.vstack([np.full((1, self.n), self.c), self.mu * sp.identity(self.n)])
        A = sp.csr_array(sp.block_diag([hub, self.beside.A]))
        A.eliminate_zeros()
        return A

    def through(self, w, b, sides):
        n, ones = self.n, np.ones(self.n, LONG)
        first = {"V": ones / np.sqrt(LONG(n))}
        first["U"] = np.append(self.c * np.sqrt(LONG(n)), self.mu * first["V"]) / self.top
        left, right = (first[side] for side in sides)
        own, other = np.split(b, [len(right)])
        y = left * (w(self.top) * (right * own).sum())
        if self.mu:  # The others are the vectors of n entries that add up to 0.
            y[-n:] += w(LONG(self.mu)) * (own[-n:] - own[-n:].sum() / n)
        return np.concatenate([y, self.beside.through(w, other, sides)])


class Repeated(Known):
    """Each row measured ``times`` times, in turn or all over again, and scaled by a power of two."""

    def __init__(self, once, times, in_turn):
        m, n = once.shape
        self.once, self.times, self.shape = once, times, (m * times, n)
        self.rows = np.repeat(np.arange(m), times) if in_turn else np.tile(np.arange(m), times)
        self.unit = 2.0 ** -np.ceil(np.log2(times) / 2)
        self.stretch = self.unit * np.sqrt(LONG(times))
        self.sigma = self.stretch * once.sigma

    @property
    def A(self):
        return (self.unit * self.once.A)[self.rows]

    def through(self, w, b, sides):
        root = np.sqrt(LONG(self.times))
        if sides[1] == "U":
            b = b[np.argsort(self.rows, kind="stable")].reshape(-1, self.times).sum(axis=1) / root
        y = self.once.through(lambda sigma: w(self.stretch * sigma), b, sides)
        return y[self.rows] / root if sides[0] == "U" else y


class Adjoint(Known):
    def __init__(self, other):
        self.other, self.shape, self.sigma = other, other.shape[::-1], other.sigma

    @property
    def A(self):
        return sp.csr_array(self.other.A.conj().T)

    def through(self, w, b, sides):
        return self.other.through(w, b, sides.translate(str.maketrans("UV", "VU")))


def relative_error(y, exact):
    error, norm = (float(np.sqrt(np.sum(np.abs(v) ** 2))) for v in (y - exact, exact))
    return error / norm if norm else np.inf if error else 0.0
