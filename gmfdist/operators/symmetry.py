"""Whether a stored matrix is Hermitian, and what its entries tell of its eigenvalues.

Every public function is collective unless it says otherwise.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel import assembly
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.norms import largest, norms, power_of_two
from gmfdist.parallel.partition import Move
from gmfdist.parallel.rowblock import RowBlock

MOST_ASYMMETRY = 1e-12
"""The largest A − Aᴴ, relative to A, that rounding explains, even if long sums formed the entries."""
MOST_SINGLE_ASYMMETRY = 1e-5
"""The largest A − Aᴴ, relative to A, that rounding to single precision explains."""
_IRRATIONAL = np.sqrt([2.0, 3.0])
"""Two numbers whose multiples, modulo 1, make unrelated vectors that any rank can evaluate at any index."""


class HermitianPart(NamedTuple):
    """The Hermitian part of a matrix A, and how far A is from it."""

    block: RowBlock
    """(A + Aᴴ)/2, with both its rows and its columns split as the columns of A."""
    distance: float
    """An upper bound on the 2-norm of A − (A + Aᴴ)/2."""
    asymmetry: float
    """‖A − Aᴴ‖ / ‖A‖, in Frobenius's norm."""


class Discs(NamedTuple):
    """Bounds on the extreme eigenvalues: low ≤ λmin ≤ least and greatest ≤ λmax ≤ high.

    ``low`` and ``high`` come from Gershgorin's discs. ``least`` and ``greatest`` are diagonal entries.
    """

    low: float
    least: float
    greatest: float
    high: float


def diagonal(A: RowBlock) -> np.ndarray:
    """Return the real part of the diagonal of A, on this rank's rows. Not collective."""
    return A.local.diagonal(A.first_row).real if A.rows else np.empty(0)


def _row_sums(local: Any) -> np.ndarray:
    """Return the sum of the moduli in each row, added in pairs."""
    if not sp.issparse(local):
        return np.abs(local, order="C").sum(axis=1)
    filled, sums = np.diff(local.indptr) > 0, np.zeros(local.shape[0])
    sums[filled] = np.add.reduceat(np.abs(local.data), local.indptr[:-1][filled])
    return sums


@np.errstate(all="ignore")
def looks_hermitian(A: RowBlock) -> bool:
    """Return whether xᵀA y is the conjugate of yᵀA x, for one pair of vectors.

    The test takes two products, and no exchange of vector entries.
    """
    if A.shape[0] != A.shape[1]:
        return False
    local, ids = assembly.compressed(A.local) if sp.issparse(A.local) else (A.local, np.arange(A.shape[1]))
    right, left = (np.outer(_IRRATIONAL, at + 1) for at in (ids, np.arange(A.rows.start, A.rows.stop)))
    right, left = right - np.round(right), left - np.round(left)
    terms = left * np.array([local @ right[1], local @ right[0]])
    first, second, size = A.comm.sum(np.append(terms.sum(axis=1), np.abs(terms).sum()))
    return not abs(first - np.conj(second)) > MOST_ASYMMETRY * abs(size)


def _rows_as_columns(A: RowBlock) -> Any:
    """Return the rows of A whose indices are those of this rank's columns."""
    if not A.comm.max(A.rows != A.columns):
        return A.local
    if sp.issparse(A.local):
        return assembly.deliver(A.comm, A.local, np.arange(A.rows.start, A.rows.stop), A.columns)
    return Move(A.comm, A.rows, np.arange(A.columns.start, A.columns.stop)).there(A.local)


def hermitian_part(A: RowBlock) -> HermitianPart:
    """Return (A + Aᴴ)/2 and its distance from A, which must be square with finite entries."""
    comm, own, mirrored = A.comm, _rows_as_columns(A), assembly.adjoint(A).local
    block = RowBlock(own, A.shape, A.columns.start, comm, A.columns)
    names = ("indptr", "indices", "data") if sp.issparse(own) else ()
    pairs = [(getattr(own, name), getattr(mirrored, name)) for name in names] or [(own, mirrored)]
    if not comm.max(not all(np.array_equal(*pair) for pair in pairs)):
        return HermitianPart(block, 0.0, 0.0)
    unit = power_of_two(largest(comm, assembly.entries(own)) or 1.0)
    skew = mirrored / unit / 2 - own / unit / 2
    size, whole = (
        float(norms(comm, assembly.entries(each).ravel("K")[None])[0]) for each in (skew, own / unit)
    )
    distance = min(size, float(comm.max(_row_sums(skew).max(initial=0))))
    return HermitianPart(
        replace(block, local=own / 2 + mirrored / 2), unit * distance, 2 * size / (whole or 1)
    )


def discs(A: RowBlock) -> Discs:
    """Return Gershgorin's bounds on the extreme eigenvalues of a Hermitian A."""
    centres, sums = diagonal(A), _row_sums(A.local)
    radii = sums - np.abs(centres) + ROUNDING * sums
    ends = radii - centres, -centres, centres, centres + radii
    low, least, greatest, high = map(float, A.comm.max([end.max(initial=-math.inf) for end in ends]))
    return Discs(-low, -least, greatest, high)


def plainly_indefinite(A: RowBlock) -> bool:
    """Return whether the diagonal of a Hermitian A has both signs, or a zero in a row that is not zero."""
    centres = diagonal(A)
    hollow = (centres == 0).any() and _row_sums(A.local)[centres == 0].any()
    negative, positive, hollow = A.comm.max([(centres < 0).any(), (centres > 0).any(), hollow])
    return bool(hollow or (negative and positive))


def off_diagonal_sign(A: RowBlock) -> int:
    """Return −1 or 1 if no entry off the diagonal has the other sign, as in a Laplacian, and otherwise 0."""
    if assembly.is_complex(A):
        return 0
    values, centres = assembly.entries(A.local), diagonal(A)
    some = [
        np.count_nonzero(side(values, 0)) > np.count_nonzero(side(centres, 0))
        for side in (np.less, np.greater)
    ]
    negative, positive = A.comm.max(some)
    return 0 if negative and positive else 1 if positive else -1
