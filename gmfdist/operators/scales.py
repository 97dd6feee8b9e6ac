"""How large the rows and columns of a matrix are, and how many digits its entries have.

Rounding changes an entry in proportion to its own size. So a matrix with rows of very different lengths can
have singular values far below eps·σmax that are no accident of rounding. Every function is collective.
"""

from __future__ import annotations

import math

import numpy as np

from gmfdist.operators.matrix import Matrix, MatrixFree
from gmfdist.operators.operator import Operator
from gmfdist.parallel import assembly
from gmfdist.parallel.columns import chunks
from gmfdist.parallel.random_vectors import Stream, gaussian
from gmfdist.parallel.rowblock import RowBlock

_PROBES = 4
"""The number of random vectors whose images estimate the lengths of a matrix-free T's rows or columns.

They give the lengths to within a factor of about two.
"""
_SPARE_BITS = 8
"""If no entry uses this many last bits of the 24 in single precision, no entry has been rounded."""


def lengths(T: Matrix, of_rows: bool) -> np.ndarray:
    """Return the 2-norms of this rank's rows or columns of T. They are estimates if T is matrix-free."""
    if T.explicit:
        return np.sqrt(T.squared_norms(of_rows))
    times, part = (T.apply, T.columns) if of_rows else (T.adjoint, T.rows)
    images = times(np.array([gaussian(k, part, Stream.LENGTHS) for k in range(_PROBES)]))
    return np.sqrt(np.mean(np.abs(images) ** 2, axis=0))


def extreme_lengths(T: Matrix) -> tuple[float, float]:
    """Return the least and the greatest length of a row or a column of T that is not zero."""
    found = np.concatenate([lengths(T, True), lengths(T, False)])
    shortest, longest = T.comm.max([-found.min(initial=math.inf, where=found > 0), found.max(initial=0)])
    return min(-float(shortest), float(longest)), float(longest)


def meets_short_columns(M: Operator, b: np.ndarray, length: float) -> bool:
    """Return whether b has a part on a short column of T, or a longer column is coupled to a short one.

    A column is short if its norm is positive and at most ``length``.
    """
    T = M.T
    sizes = lengths(T, False)
    short = (sizes > 0) & (sizes <= length)
    if not T.comm.max(short.any()):
        return False
    image = M.times((short * gaussian(0, T.columns, Stream.LENGTHS))[None])[0]
    return bool(T.comm.max(b[short].any() or image[~short].any()))


def rounded_to_single(A: RowBlock | MatrixFree) -> bool:
    """Return whether A came in single precision and needed it all, unlike a matrix of small whole numbers."""
    if not (isinstance(A, RowBlock) and A.single):
        return False
    values = assembly.entries(A.local)
    parts = (values.real, values.imag) if np.iscomplexobj(values) else (values,)
    pieces = (part[chunk] for part in parts for chunk in chunks(len(part)))
    last_bits = (piece.astype(np.float32).view(np.uint32) & (2**_SPARE_BITS - 1) for piece in pieces)
    return bool(A.comm.max(any(bits.any() for bits in last_bits)))
