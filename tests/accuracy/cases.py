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
    return np.ceil(np.clip(sigma, low, 1) / GRID) * GRID


@dataclass
class Problem:
    U: sp.csr_array
    sigma: np.ndarray
    V: sp.csr_array

    @classmethod
    def make(cls, rng, shape, sigma, complex_=False, sparse=False):
        places = np.sort(rng.permutation(min(shape))[: len(sigma)])
        U, V = (unitary(rng, n, complex_, sparse)[:, places * n // min(shape)] for n in shape)
        return cls(U, rng.permutation(sigma), V)

    @property
    def A(self):
        return sp.csr_array(self.U @ sp.diags(self.sigma) @ self.V.conj().T)

    def exact(self, f, b):
        """In extended precision, over the singular values above the default rank tolerance."""
        kind = np.clongdouble if np.iscomplexobj(b) or self.U.dtype.kind == "c" else LONG
        counted = self.sigma > max(self.U.shape[0], self.V.shape[0]) * np.finfo(float).eps * self.sigma.max()
        weights = np.where(counted, f(self.sigma.astype(LONG)), 0) * (
            self.V.conj().T.astype(kind) @ b.astype(kind)
        )
        return self.U.astype(kind) @ weights


def relative_error(y, exact):
    error, norm = (float(np.sqrt(np.sum(np.abs(v) ** 2))) for v in (y - exact, exact))
    return error / norm if norm else np.inf if error else 0.0
