"""Hashes of matrices and vectors that do not depend on how those are spread over the ranks.

Each entry is hashed with its place, and the hashes are added up. Two different matrices have the same sum
with a probability of 2⁻⁶⁴.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from gmfdist.parallel.columns import CHUNK
from gmfdist.parallel.comm import Comm
from gmfdist.parallel.line_sums import places, row_groups
from gmfdist.parallel.rowblock import RowBlock

_MIXER = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)
"""The shifts and the factors of the hash in Steele, Lea and Flood's generator SplitMix64."""


def mixed(words: np.ndarray) -> np.ndarray:
    """Hash 64-bit words in place, so that each bit of the result depends on all of theirs."""
    for shift, factor in _MIXER:
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words


def total(comm: Comm, own: int) -> int:
    """Return the sum of every rank's number, modulo 2⁶⁴. Collective."""
    halves = comm.sum(np.array(divmod(own % 2**64, 2**32), np.int64)).tolist()
    return int(halves[0] * 2**32 + halves[1]) % 2**64


def _of_entries(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> int:
    """Return the sum of the hashes of the entries that are not zero. The arrays are broadcast."""
    hashes = mixed(rows.astype(np.uint64) + np.uint64(1)) + columns.astype(np.uint64)
    for part in (values.real, values.imag) if np.iscomplexobj(values) else (values,):
        hashes = mixed(hashes) ^ (part + 0.0).view(np.uint64)  # Adding 0 turns −0 into 0.
    return int(mixed(hashes).sum(where=values != 0))


def _of_dense(first_row: int, local: np.ndarray) -> Iterator[int]:
    columns = np.arange(local.shape[1])
    for first in range(0, len(local), step := max(CHUNK // max(len(columns), 1), 1)):
        some = local[first : first + step]
        yield _of_entries(first_row + first + np.arange(len(some))[:, None], columns, some)


def of_vectors(comm: Comm, first_row: int, columns: np.ndarray) -> int:
    """Return the hash of some vectors, of which this rank has the rows from ``first_row`` on. Collective."""
    return total(comm, sum(_of_dense(first_row, columns)))


def of_matrix(A: RowBlock) -> int:
    """Return the hash of a matrix. It is the same whether that is sparse or dense. Collective."""
    if not sp.issparse(local := A.local):
        return of_vectors(A.comm, A.first_row, local)
    chunks = zip(row_groups(local), places(local), strict=True)
    return total(
        A.comm, sum(_of_entries(i + A.first_row, j, local.data[span]) for (_, span), (i, j) in chunks)
    )
