"""Problems, and their answers by a dense SVD."""

import csv

import numpy as np
import scipy.sparse as sp

from tests.oracle import by_svd


def dense(A):
    return A.toarray() if sp.issparse(A) else np.asarray(A)


def gmf(A, f):
    """The matrix f◇(A)."""
    return by_svd(A, f, np.eye(A.shape[1]))


def of_gram(A, h):
    """The matrix h(AᴴA)."""
    _, s, Vh = np.linalg.svd(dense(A))
    s = np.where(s > 1e-13 * s[0], s, 0)
    return Vh.conj().T * h(np.pad(s, (0, len(Vh) - len(s))) ** 2) @ Vh


def digraph(m, n, seed=0, density=0.08):
    return sp.csr_array((np.random.default_rng(seed).random((m, n)) < density).astype(float))


def noisy_system(m, n, level=0.01, seed=0):
    """A smoothing A, the data, and the norm of the noise in them."""
    s, t = np.linspace(0, 1, m), np.linspace(0, 1, n)
    A = np.exp(-np.abs(s[:, None] - t) / 0.2) / n
    clean = A @ (np.sin(5 * t) + (t > 0.5))
    noise = np.random.default_rng(seed).standard_normal(m)
    noise *= level * np.linalg.norm(clean) / np.linalg.norm(noise)
    return A, clean + noise, np.linalg.norm(noise)


def filtered(A, d, lam, order=1):
    return (
        gmf(dense(A).conj().T, lambda s: s ** (2 * order - 1) / (s ** (2 * order) + lam ** (2 * order))) @ d
    )


def read_scores(path):
    """The CSV's columns by name."""
    with open(path, newline="") as file:
        rows = list(csv.DictReader(file))
    table = {name: [row[name] for row in rows] for name in rows[0]}
    for name in ("hub", "authority"):
        table[name] = np.array(table[name], float)
        table[f"{name}_resolved"] = np.array(
            [{"true": True, "false": False}[c] for c in table[f"{name}_resolved"]]
        )
    return table
