"""Measuring the residuals of Ritz vectors, so that inexact solves and lost orthogonality enter the bound."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import blas

from gmfdist.backends.protocols import Block, Precise, Solve
from gmfdist.krylov.blocks import inverse
from gmfdist.krylov.projection import CloseDefects, Projection
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.space import Space


def _split(gram: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the coupling and defects of residuals c_i r + F_i, from the Gram matrix of (F_1, …, F_k, r)."""
    gram = (gram + gram.conj().T) / 2
    length = np.sqrt(max(gram[-1, -1].real, 0))
    along = gram[-1, :-1] / (length or 1)
    sizes = np.sqrt(np.abs(np.diag(gram)[:-1]))
    rest = (gram[:-1, :-1] - np.outer(along.conj(), along)) * np.outer(inverse(sizes), inverse(sizes))
    values, vectors = np.linalg.eigh(rest)
    return length * c + along, np.sqrt(np.abs(values))[:, None] * vectors.conj().T * sizes


def measure_defects(
    space: Space,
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
    for v, theta in zip(F, projection.theta, strict=False):
        image = gram(v[None])[0]
        v *= -theta
        v += image
    # The large part goes first: a Gram matrix would lose whatever is 1e-8 times smaller.
    if projection.residual is None:
        lengths = space.norms(F[:k])
        F[k] = F[np.argmax(lengths)] * inverse(lengths)[np.argmax(lengths)]
    else:
        F[k] = projection.residual
    c = space.inner(F[:k], F[k:])[:, 0].conj()
    axpy = blas.get_blas_funcs("axpy", (F,))
    for v, factor in zip(F, c if F.size else (), strict=False):
        axpy(F[k], v, a=-factor)
    if weigh is None:
        products = F.conj() @ space.weighted(F).T
    else:
        products = np.hstack([F.conj() @ space.weighted(weigh(F[i : i + 16])).T for i in range(0, k + 1, 16)])
    coupling, defects = space.comm.once(_split, space.comm.sum(products), c)
    return replace(projection, coupling=coupling, defects=defects)


def measure_defects_along(
    space: Space, projection: Projection, basis: Block, W: np.ndarray, gram: Solve
) -> Projection:
    """Measure only the combinations of the defects that the orthonormal columns of W give.

    The other combinations keep their bound. The two parts need not be orthogonal, but
    (a + b)² ≤ 4/3 a² + 4 b².
    """
    assert projection.defects is not None and projection.residual is not None
    count, right = W.shape[1], projection.right
    parts = np.vstack([(right @ W).T, (right @ (projection.theta[:, None] * W)).T]) @ basis
    F = parts[count:]
    for row, v, c in zip(F, parts, projection.coupling @ W, strict=False):
        row += c * projection.residual
        row -= gram(v[None])[0]
    measured = _factor(space, F.conj() @ space.weighted(F).T) @ W.conj().T
    others = projection.defects - projection.defects @ W @ W.conj().T
    return replace(projection, defects=np.vstack([math.sqrt(4 / 3) * measured, 2 * others]))


def _factor(space: Space, products: np.ndarray) -> np.ndarray:
    """Return defects with a given Gram matrix, of which ``products`` is this rank's part."""
    return space.comm.once(_split, np.pad(space.comm.sum(products), (0, 1)), np.zeros(len(products)))[1]


def measure_defects_precisely(
    space: Space,
    projection: Projection,
    basis: Block,
    count: int,
    precise: Precise,
    weigh: Solve,
    shift: float,
) -> Projection:
    """Measure the defects of the first ``count`` Ritz vectors anew. ``weigh`` applies (M + shift²)⁻¹.

    Without a factor of M, the model of rounding costs eps·κ(M) on these few, and on no others.
    """
    assert projection.defects is not None and projection.residual is not None
    theta, coupling = projection.theta[:count], projection.coupling[:count]
    vectors = projection.right[:, :count].T @ basis
    F, errors = precise(vectors)
    for image, v, value, c in zip(F, vectors, theta, coupling, strict=True):
        image -= value * v + c * projection.residual
    close = _factor(space, F.conj() @ space.weighted(weigh(F)).T)
    errors = errors + ROUNDING * (np.abs(theta) + np.abs(coupling))
    others = projection.defects * (np.arange(len(basis)) >= count)
    return replace(projection, defects=others, close=CloseDefects(close, shift, errors))


def weigh_residual(space: Space, projection: Projection, weigh: Solve, shift: float) -> Projection:
    """Measure the residual r in the norm of (M + shift²)⁻¹, which ``weigh`` applies.

    Little of r lies where φ is steep, but the plain norm has to assume that all of it does.
    """
    assert projection.residual is not None
    r = projection.residual[None]
    return replace(projection, weighted=(shift, math.sqrt(abs(space.dots((r, weigh(r)))[0, 0]))))
