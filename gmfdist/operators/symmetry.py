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
from gmfdist.parallel.hashes import mixed, total
from gmfdist.parallel.line_sums import over_rows, places, row_groups
from gmfdist.parallel.norms import largest, norms, power_of_two
from gmfdist.parallel.rowblock import RowBlock

MOST_ASYMMETRY = 1e-12
"""The largest A − Aᴴ, relative to A, that rounding explains, even if long sums formed the entries."""
MOST_SINGLE_ASYMMETRY = 1e-5
"""The largest A − Aᴴ, relative to A, that rounding to single precision explains."""
_SAMPLE = 64
"""So many entries on each rank are first compared with their mirror images. This only tunes speed."""
_IRRATIONAL = np.sqrt([2.0, 3.0])
"""Two numbers whose multiples, modulo 1, make unrelated vectors that any rank can evaluate at any index."""


class HermitianPart(NamedTuple):
    """The Hermitian part of a matrix A, and how far A is from it."""

    block: RowBlock
    """(A + Aᴴ)/2, with both its rows and its columns split as the rows of A."""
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
    return over_rows(local, np.abs)


@np.errstate(all="ignore")
def _sample_is_skewed(A: RowBlock) -> bool:
    """Return whether a few entries of a sparse A are too unlike their mirror images on the same rank."""
    local, rows = A.local, A.rows
    at = np.linspace(0, local.nnz - 1, min(local.nnz, _SAMPLE)).astype(local.indptr.dtype)
    at = at[(rows.start <= local.indices[at]) & (local.indices[at] < rows.stop)]
    i, j = np.searchsorted(local.indptr, at, "right") - 1, local.indices[at] - rows.start
    gaps = local.data[at] - np.ravel(local[j, i + rows.start]).conj() if len(at) else np.zeros(1)
    most_norm = largest(A.comm, local.data) * math.sqrt(2 * A.comm.sum(local.nnz))
    return largest(A.comm, gaps) > MOST_ASYMMETRY * most_norm


def _scattered(step: float, at: np.ndarray) -> np.ndarray:
    multiples = step * (at + 1)
    return multiples - np.round(multiples)


@np.errstate(all="ignore")
def looks_hermitian(A: RowBlock) -> bool:
    """Return whether xᵀA y is the conjugate of yᵀA x, for one pair of vectors.

    The test takes two products, and no exchange of vector entries.
    """
    if A.shape[0] != A.shape[1] or (sp.issparse(A.local) and _sample_is_skewed(A)):
        return False
    local, ids = assembly.compressed(A.local) if sp.issparse(A.local) else (A.local, np.arange(A.shape[1]))
    rows, sums = np.arange(A.rows.start, A.rows.stop), []
    for left, right in (_IRRATIONAL, _IRRATIONAL[::-1]):
        terms = _scattered(left, rows) * (local @ _scattered(right, ids))
        sums.append([terms.sum(), np.abs(terms).sum()])
    (first, second), size = (totals := A.comm.sum(np.array(sums)))[:, 0], totals[:, 1].sum()
    return not abs(first - np.conj(second)) > MOST_ASYMMETRY * abs(size)


def _is_own_adjoint(A: RowBlock) -> bool:
    """Return whether each entry of a sparse A has an exact mirror image, without forming Aᴴ.

    The hashes of the entries above the diagonal must have the same sum as those of the entries below. By
    chance they have with a probability of 2⁻⁶⁴.
    """
    local, own = A.local, 0
    for (_, span), (rows, j) in zip(row_groups(local), places(local), strict=True):
        i, values = rows + A.first_row, local.data[span]
        side = np.sign(j - i)
        hashes = mixed(np.minimum(i, j).view(np.uint64)) + np.maximum(i, j).view(np.uint64)
        if np.iscomplexobj(values):
            own += int(np.count_nonzero(values.imag[side == 0]))
            hashes = mixed(hashes) ^ (side * values.imag + 0.0).view(np.uint64)  # Adding 0 turns −0 into 0.
        hashes = mixed(mixed(hashes) ^ (values.real + 0.0).view(np.uint64))
        own += int((hashes.view(np.int64) * side).sum())
    return not total(A.comm, own)


def hermitian_part(A: RowBlock) -> HermitianPart:
    """Return (A + Aᴴ)/2 and its distance from A, which must be square with finite entries."""
    comm, own = A.comm, A.local
    block = RowBlock(own, A.shape, A.first_row, comm, A.rows)
    if sp.issparse(own) and _is_own_adjoint(block):
        return HermitianPart(block, 0.0, 0.0)
    mirrored = assembly.adjoint(block).local
    if not sp.issparse(own) and not comm.max(not np.array_equal(own, mirrored)):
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
