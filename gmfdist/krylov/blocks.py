"""Operations on blocks of distributed vectors (one vector a row), with as few reductions as can be."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas

from gmfdist.backends.protocols import Bases, Block
from gmfdist.parallel.space import Space


def subtract(w: Block, factors: np.ndarray, x: Block) -> None:
    """Subtract factors[j] · x[j] from each row w[j], in place and without a temporary."""
    if w.shape[1]:
        w, x = w.view(float), x.view(float)
        for j, factor in enumerate(factors.tolist()):  # Iterating over an array costs more than a short axpy.
            blas.daxpy(x[j], w[j], a=-factor)


def inverse(values: np.ndarray) -> np.ndarray:
    """Return 1/values, with 0 for 0, so that a vector that has run out stays zero."""
    if np.count_nonzero(values) == values.size:  # For a few values, this is several times as fast.
        return 1 / values
    return np.divide(1, values, out=np.zeros_like(values), where=values != 0)


def divide(w: Block, lengths: np.ndarray) -> Block:
    """Divide each row of w by its length in place, and return w. A length of 0 gives a zero row."""
    for j, length in enumerate(lengths.tolist()):
        row = w[j]
        row *= 1 / length if length else 0.0
    return w


def _projections(
    space: Space, bases: Bases, w: Block, last: int, measure: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Do ``bases.project`` in the inner product of the space."""
    if space.weight is None:
        return bases.project(w, last, measure)
    return bases.project(space.weight(w), last, False)[0], space.dots((w, w))[0]


def orthonormalize(space: Space, bases: Bases, w: Block, recent: int | None = None) -> np.ndarray:
    """Append w to the bases by classical Gram-Schmidt, twice; return its coefficients in them.

    The first pass need only remove most of w, and may keep to the ``recent`` vectors that hold it.
    Rounding noise that is left after a breakdown serves as a new direction if it can be made
    orthogonal, and otherwise a zero vector is appended.
    """
    h = np.zeros((len(w), bases.size), w.dtype)
    for attempt in range(4 if recent is None else 5):
        last = bases.size if attempt or recent is None else min(recent, bases.size)
        correction, squares = _projections(space, bases, w, last, measure=attempt > 0)
        bases.add(w, -correction)
        h[:, bases.size - last :] += correction
        if attempt:
            removed = np.linalg.norm(correction, axis=1)
            length = np.sqrt(np.maximum(squares - removed**2, 0))  # which cancels little if w is clean
            if (clean := removed <= 0.5 * length).all():
                break
    length = np.where(clean & (length > 1e-30 * np.linalg.norm(h, axis=1)), length, 0)
    bases.append(divide(w, length))
    return np.column_stack([h, length])
