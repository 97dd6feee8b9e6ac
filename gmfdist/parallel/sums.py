"""Sums whose rounding error does not grow with their length.

Added one after another, L like terms all round the same way, and the sum drifts by up to L/8 · eps. So no
more than ``CHAIN`` terms go into one accumulator, and the partial sums are added in pairs.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from gmfdist.parallel.comm import Comm
from gmfdist.parallel.floating import EPS, ROUNDING

DRIFT = EPS / 8
"""The relative error that each term of a plain sum can add."""
CHAIN = round(ROUNDING / DRIFT)
"""The longest plain sum that keeps within the rounding model."""
_MOST_PARTIAL_SUMS = 1 << 18
"""The most partial sums that are held at once, so that they stay in the cache."""
_SHORT = 1 << 13
"""Up to this length, a temporary costs less than cutting a vector into panels."""


def _in_pairs(parts: np.ndarray) -> np.ndarray:
    """Return the pairwise sum over the first axis, which NumPy would add in order. Overwrite ``parts``."""
    while len(parts) > 1:
        half = len(parts) // 2
        parts[:half] += parts[-half:]
        parts = parts[:-half]
    return parts[0]


@cache
def _dot_length(dtype: np.dtype) -> int:
    """Return the length of the longest dot product that this BLAS keeps within the rounding model.

    It can exceed CHAIN, because BLAS uses several accumulators.
    """
    terms = np.sqrt(np.arange(2, 66))[:, None, None]
    for length in (16 * CHAIN, 8 * CHAIN, 4 * CHAIN, 2 * CHAIN):
        sums = np.tile(terms, length).astype(dtype) @ np.ones((length, 1), dtype)
        if np.abs(sums / (length * terms) - 1).max() <= ROUNDING:
            return length
    return CHAIN


def _by_dots(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return X y, from BLAS dot products over short panels that are then added in pairs."""
    length = _dot_length(X.dtype)
    count, left = divmod(len(y), length)
    whole = count * length
    parts = np.empty((len(X), count + bool(left)), X.dtype)
    if count:
        panels = X[:, :whole].reshape(len(X), count, 1, length)
        np.matmul(panels, y[:whole].reshape(count, length, 1), out=parts[:, :count, None, None])
    if left:
        np.matmul(X[:, None, whole:], y[whole:, None], out=parts[:, count:, None])
    return parts.sum(axis=1)  # pairwise, along a contiguous axis


def inner(X: np.ndarray, Y: np.ndarray, chain: int = CHAIN) -> np.ndarray:
    """Return X Yᵀ on this rank, cutting each long sum into pieces of ``chain`` terms.

    A longer ``chain`` is faster for blocks, and less accurate in proportion.
    """
    length = X.shape[1]
    if length <= chain:
        return X @ Y.T
    if len(Y) == 1 and X.dtype == Y.dtype and X.strides[1] == Y.strides[1] == X.itemsize:
        return _by_dots(X, Y[0])[:, None]
    count = length // chain
    if count > 1 and count * len(X) * len(Y) > _MOST_PARTIAL_SUMS:
        cut = count // 2 * chain
        return inner(X[:, :cut], Y[:, :cut], chain) + inner(X[:, cut:], Y[:, cut:], chain)
    whole = count * chain
    left, right = (Z[:, :whole].reshape(len(Z), count, chain).transpose(1, 0, 2) for Z in (X, Y))
    return _in_pairs(left @ right.transpose(0, 2, 1)) + X[:, whole:] @ Y[:, whole:].T


def real_dot(x: np.ndarray, y: np.ndarray) -> float:
    """Return Re xᴴy on this rank, as accurately as ``inner`` but without its overhead, for inner loops."""
    if x.dtype != y.dtype:
        x, y = x.real, y.real
    elif x.dtype.kind == "c":
        x, y = np.ascontiguousarray(x).view(float), np.ascontiguousarray(y).view(float)
    if len(x) <= _SHORT:
        return float(np.add.reduce(x * y))  # pairwise
    x, y, length = np.ascontiguousarray(x), np.ascontiguousarray(y), _dot_length(x.dtype)
    whole = len(x) - len(x) % length
    panels = x[:whole].reshape(-1, 1, length) @ y[:whole].reshape(-1, length, 1)
    return float(np.add.reduce(panels, None) + x[whole:].dot(y[whole:]))


def dots(comm: Comm, *pairs: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return Re xᴴy for each pair of blocks (first axis) and each of their vectors (second axis).

    All of them take one reduction.
    """
    return comm.sum(np.array([[real_dot(x[j], y[j]) for j in range(len(x))] for x, y in pairs]))
