"""Measuring the residuals of Ritz vectors, so that inexact solves and lost orthogonality enter the bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gmfdist.engines.protocols import Block
from gmfdist.krylov.blocks import inverse
from gmfdist.krylov.projection import Projection
from gmfdist.parallel import Comm
from gmfdist.parallel.norms import norms
from gmfdist.parallel.sums import inner


def _split(gram: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coupling and defects of the residuals c_i r + F_i, from the Gram matrix of (F_1, …, F_k, r)."""
    gram = (gram + gram.conj().T) / 2
    length = np.sqrt(max(gram[-1, -1].real, 0))
    along = gram[-1, :-1] / (length or 1)
    sizes = np.sqrt(np.abs(np.diag(gram)[:-1]))
    rest = (gram[:-1, :-1] - np.outer(along.conj(), along)) * np.outer(inverse(sizes), inverse(sizes))
    values, vectors = np.linalg.eigh(rest)
    return length * c + along, np.sqrt(np.abs(values))[:, None] * vectors.conj().T * sizes


def audit(
    comm: Comm,
    projection: Projection,
    basis: Block,
    gram: Callable[[Block], Block],
    weigh: Callable[[Block], Block] | None = None,
) -> Projection:
    """Form M v_i − σ_i² v_i and split it into a part of rank one and the rest.

    ``weigh`` applies (M + τ²)⁻¹. In that norm, noise along large singular vectors counts for little, as
    it does in y; the plain norm has to assume that it lies along the smallest.
    """
    k = len(basis)
    F = np.empty((k + 1, basis.shape[1]), basis.dtype)
    np.matmul(projection.right.T, basis, out=F[:k])
    for v, sigma in zip(F, projection.sigma, strict=False):
        v[:] = gram(v[None])[0] - sigma**2 * v
    # The large part goes first: a Gram matrix would lose whatever is 1e-8 times smaller.
    lengths = norms(comm, F[:k])
    F[k] = F[np.argmax(lengths)] * inverse(lengths)[np.argmax(lengths)]
    c = comm.sum(inner(F[:k], F[k:].conj())[:, 0])
    for v, factor in zip(F, c, strict=False):
        v -= factor * F[k]
    if weigh is None:
        products = F.conj() @ F.T
    else:
        products = np.hstack([F.conj() @ weigh(F[i : i + 16]).T for i in range(0, k + 1, 16)])
    coupling, defects = comm.once(_split, comm.sum(products), c)
    return replace(projection, coupling=coupling, defects=defects)
