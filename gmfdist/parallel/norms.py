"""Norms of distributed vectors. A block holds this rank's part of one vector in each row."""

from __future__ import annotations

import math

import numpy as np

from gmfdist.errors import InputError
from gmfdist.parallel.comm import Comm
from gmfdist.parallel.sums import dots

MODERATE = 1e-140
"""Between this and its reciprocal, the square of a number neither underflows nor overflows."""
_TILE = 256
"""So many entries of all vectors are transposed at a time, which keeps them in the cache."""


def norms(comm: Comm, x: np.ndarray) -> np.ndarray:
    """Return the 2-norm of each vector, in one reduction.

    The entries must be of moderate size, as they are inside a run.
    """
    return np.sqrt(dots(comm, (x, x))[0])


@np.errstate(all="ignore")
def plain_norms(comm: Comm, x: np.ndarray) -> np.ndarray:
    """Return the 2-norm of each vector, in one pass over a block that may be in any order in memory.

    The sums are not in pairs, so the last digits may be wrong. Only a ``MODERATE`` norm can be trusted.
    """
    parts = (x.real, x.imag) if x.dtype.kind == "c" else (x,)
    return np.sqrt(comm.sum(np.sum([np.einsum("ij,ij->i", part, part) for part in parts], axis=0)))


def largest(comm: Comm, values: np.ndarray) -> float:
    """Return the largest modulus on any rank, within a factor √2, or NaN if any value is NaN."""
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    return float(comm.max(np.max([[part.max(initial=0), -part.min(initial=0)] for part in parts])))


def power_of_two(size: float) -> float:
    """Return a power of two near ``size``. Dividing by it is exact."""
    return math.ldexp(1.0, max(math.frexp(size)[1] - 1, -1000))


def _rows_in_order(b: np.ndarray) -> np.ndarray:
    """Return a copy of the block in C order and double precision. A transposed one is copied in tiles."""
    found = np.empty(b.shape, np.result_type(b, float))
    step = b.shape[1] if b.flags.c_contiguous else _TILE
    for first in range(0, b.shape[1], step or 1):
        found[:, first : first + step] = b[:, first : first + step]
    return found


def refuse_not_finite(sizes: float | np.ndarray, name: str = "b") -> None:
    """Raise an error if any of these sizes of a user's vectors is NaN or infinite."""
    if not np.isfinite(sizes).all():
        culprit = "NaN" if np.isnan(sizes).any() else "inf"
        raise InputError(f"{name} holds {culprit}: every entry must be finite")


def normalized(comm: Comm, b: np.ndarray, name: str = "b") -> tuple[np.ndarray, np.ndarray]:
    """Return a copy of the block whose vectors have norm 1 or 0, and their former norms, without overflow."""
    b = _rows_in_order(b)
    parts = b.view(float)
    sizes = comm.max(np.maximum(parts.max(axis=1, initial=0), -parts.min(axis=1, initial=0)))
    refuse_not_finite(sizes, name)
    scales = np.array([power_of_two(size) for size in sizes.tolist()])
    parts /= scales[:, None]
    lengths = norms(comm, b)
    b /= np.where(lengths > 0, lengths, 1)[:, None]
    return b, lengths * scales
