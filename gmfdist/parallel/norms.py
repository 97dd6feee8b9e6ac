"""Norms of distributed vectors. A block holds this rank's part of one vector in each row."""

from __future__ import annotations

import math

import numpy as np

from gmfdist.errors import InputError
from gmfdist.parallel.comm import SERIAL, Comm
from gmfdist.parallel.sums import dots


def norms(comm: Comm, x: np.ndarray) -> np.ndarray:
    """Return the 2-norm of each vector, in one reduction.

    The entries must be of moderate size, as they are inside a run.
    """
    return np.sqrt(dots(comm, (x, x))[0])


def largest(comm: Comm, values: np.ndarray) -> float:
    """Return the largest modulus on any rank, within a factor √2, or NaN if any value is NaN."""
    parts = (values.real, values.imag) if values.dtype.kind == "c" else (values,)
    return float(comm.max(np.max([[part.max(initial=0), -part.min(initial=0)] for part in parts])))


def power_of_two(size: float) -> float:
    """Return a power of two near ``size``. Dividing by it is exact."""
    return math.ldexp(1.0, max(math.frexp(size)[1] - 1, -1000))


def normalized(comm: Comm, b: np.ndarray, name: str = "b") -> tuple[np.ndarray, np.ndarray]:
    """Return a copy of the block whose vectors have norm 1 or 0, and their former norms, without overflow."""
    sizes = np.array(comm.max([largest(SERIAL, row) for row in b]))
    if not np.isfinite(sizes).all():
        culprit = "NaN" if np.isnan(sizes).any() else "inf"
        raise InputError(f"{name} holds {culprit}: every entry must be finite")
    scales = np.array([power_of_two(size) for size in sizes])
    b = np.divide(b, scales[:, None], order="C")
    lengths = norms(comm, b)
    b /= np.where(lengths > 0, lengths, 1)[:, None]
    return b, lengths * scales
