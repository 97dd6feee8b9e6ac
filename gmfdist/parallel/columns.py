"""The columns that this rank's rows use, and the exchange of vector entries with the ranks that own them.

Work on all the entries of a matrix goes in chunks, since a temporary of that length is as large as A.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from gmfdist.parallel.comm import Comm

# These only tune speed.
CHUNK = 1 << 18
"""So many entries of a matrix are worked on at once."""
_MOSTLY_USED = 0.75
"""If this share of a range of columns is used, the whole range is exchanged, which needs no list of them."""

Ids = range | np.ndarray
"""Global indices in ascending order."""


def index_type(largest: int) -> type[np.signedinteger]:
    """Return int32 if it can hold ``largest``, and int64 otherwise."""
    return np.int32 if largest < 2**31 else np.int64


def chunks(length: int, size: int = CHUNK) -> Iterator[slice]:
    """Yield the slices that cut ``range(length)`` into pieces of this size."""
    return (slice(at, min(at + size, length)) for at in range(0, length, size))


def looked_up(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Return ``table[indices]``, without the 64-bit copy of all the indices that NumPy would make."""
    found = np.empty(len(indices), table.dtype)
    for chunk in chunks(len(indices)):
        table.take(indices[chunk], out=found[chunk], mode="clip")
    return found


def as_array(ids: Ids) -> np.ndarray:
    return np.arange(ids.start, ids.stop) if isinstance(ids, range) else ids


def fences(comm: Comm, part: range) -> np.ndarray:
    """Return the index at which each rank's part starts, followed by the end of the last. Collective."""
    return np.array([0, *comm.allgather(part.stop)])


def _finder(ids: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Return a function that finds the places of indices among the ascending ``ids``, which must hold them.

    A plain binary search would miss the cache at most of its steps. So the range of the ids is cut into
    about as many buckets as there are ids, and only one bucket is searched.
    """
    first, span = (int(ids[0]), int(ids[-1] - ids[0])) if len(ids) else (0, 0)
    shift = (span // max(len(ids), 1)).bit_length()
    starts = np.zeros((span >> shift) + 2, index_type(len(ids)))
    for chunk in chunks(len(ids)):
        np.add.at(starts[1:], (ids[chunk] - first) >> shift, starts.dtype.type(1))
    np.cumsum(starts, out=starts)

    def find(indices: np.ndarray) -> np.ndarray:
        buckets = (indices - first) >> shift
        low, high = starts.take(buckets), starts.take(buckets + 1) - 1
        undecided = np.flatnonzero(low < high)
        while len(undecided):
            left, right = low.take(undecided), high.take(undecided)
            middle = left + (right - left) // 2
            beyond = ids.take(middle) < indices.take(undecided)
            left, right = np.where(beyond, middle + 1, left), np.where(beyond, right, middle)
            low[undecided], high[undecided] = left, right
            undecided = undecided[left < right]
        return low

    return find


class UsedColumns(NamedTuple):
    """The columns in which a CSR array has entries, and perhaps a few more. Nothing here is collective.

    No array is longer than the matrix's entries, however wide the matrix is.
    """

    ids: Ids
    lengths: np.ndarray
    """The number of entries in each of those columns."""

    @classmethod
    def of(cls, local: Any) -> UsedColumns:
        indices = local.indices[: local.nnz]
        span = range(local.shape[1])
        if len(span) > local.nnz:
            span = range(int(indices.min()), int(indices.max()) + 1) if local.nnz else range(0)
        if len(span) > local.nnz:
            return cls(*np.unique(indices, return_counts=True))
        lengths = np.zeros(len(span), index_type(local.shape[0]))
        for chunk in chunks(local.nnz):
            np.add.at(lengths, indices[chunk] - span.start, lengths.dtype.type(1))
        if np.count_nonzero(lengths) >= _MOSTLY_USED * len(span):
            return cls(span, lengths)
        used = np.flatnonzero(lengths)
        return cls((used + span.start).astype(indices.dtype), lengths[used])

    def count_outside(self, part: range) -> int:
        """Return how many columns with entries lie outside this range."""
        first, last = (bisect_left(self.ids, end) for end in (part.start, part.stop))
        return int(np.count_nonzero(self.lengths[:first]) + np.count_nonzero(self.lengths[last:]))

    def lookup(self, values: np.ndarray | None = None) -> Callable[[np.ndarray], np.ndarray]:
        """Return a function from column indices to their places among the ``ids``, or to ``values`` there."""
        ids = self.ids
        first = int(ids[0]) if len(ids) else 0
        if values is None and isinstance(ids, range):
            return lambda indices: indices - first
        table = listed = np.arange(len(ids), dtype=index_type(len(ids))) if values is None else values
        if not isinstance(ids, range):
            if not len(ids) or ids[-1] - first > self.lengths.sum():
                place = _finder(ids)
                return lambda indices: listed.take(place(indices))
            table = np.empty(ids[-1] - first + 1, listed.dtype)
            table[ids - first] = listed
        return lambda indices: table.take(indices - first if first else indices, mode="clip")

    def renumbered(self, indices: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the column indices of a matrix, given a new number for each of the ``ids``."""
        new, number_of = np.empty(len(indices), numbers.dtype), self.lookup(numbers)
        for chunk in chunks(len(indices)):
            new[chunk] = number_of(indices[chunk])
        return new


class Halo:
    """Brings the ``wanted`` entries of distributed vectors to this rank, and sends sums back to their owners.

    This rank owns the entries ``part``. It talks only to the ranks that it shares entries with. A block has
    one vector in each row, and every method is collective.
    """

    def __init__(self, comm: Comm, part: range, wanted: Ids) -> None:
        self._comm, self._owned, self.size = comm, len(part), len(wanted)
        starts = fences(comm, part)
        if isinstance(wanted, range):
            cuts = np.clip(starts - wanted.start, 0, len(wanted))
        else:
            cuts = np.searchsorted(wanted, starts)
        spans = [slice(a, b) for a, b in pairwise(cuts.tolist())]
        self._from = {rank: span for rank, span in enumerate(spans) if span.start < span.stop}
        self._to: dict[int, slice | np.ndarray] = {}
        self._lengths: dict[int, int] = {}
        for rank, ids in enumerate(comm.alltoall([wanted[span] for span in spans])):
            if len(ids):
                whole = ids[-1] - ids[0] + 1 == len(ids)
                first = int(ids[0]) - part.start
                self._to[rank] = slice(first, first + len(ids)) if whole else np.subtract(ids, part.start)
                self._lengths[rank] = len(ids)

    def gather(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Return the wanted entries of a block. If ``out`` is given, they go to the start of its rows."""
        own, out = self._comm.rank, np.empty((len(x), self.size), x.dtype) if out is None else out
        if own in self._to:
            out[:, self._from[own]] = x[:, self._to[own]]
        self._comm.exchange(
            [(rank, row[ids]) for rank, ids in self._to.items() if rank != own for row in x],
            [(rank, row[span]) for rank, span in self._from.items() if rank != own for row in out],
        )
        return out

    def add_up(self, sums: np.ndarray) -> np.ndarray:
        """Given each rank's ``sums`` for its wanted entries, return the totals for this rank's own.

        They may share memory with the sums.
        """
        own = self._comm.rank
        parts = {
            rank: sums[:, self._from[own]] if rank == own else np.empty((len(sums), length), sums.dtype)
            for rank, length in self._lengths.items()
        }
        self._comm.exchange(
            [(rank, row[span]) for rank, span in self._from.items() if rank != own for row in sums],
            [(rank, row) for rank, part in parts.items() if rank != own for row in part],
        )
        if list(parts) == [own] and self._lengths[own] == self._owned:
            return parts[own]
        totals = np.zeros((len(sums), self._owned), sums.dtype)
        for rank, part in parts.items():
            for total, row in zip(totals, part, strict=True):
                total[self._to[rank]] += row
        return totals
