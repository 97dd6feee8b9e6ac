"""Refusing sizes that the machine, the engine or the budget cannot hold, before memory is asked for."""

from __future__ import annotations

from bisect import bisect_left
from typing import NamedTuple

from gmfdist.errors import InputError
from gmfdist.parallel import Comm
from gmfdist.parallel.memory import BUFFERS, WORK_VECTORS, total_memory

_BYTES_A_LINE = 32
"""Each row and each column takes so many: its pointer, and the three vectors that any method needs."""
_INDEX = 4
_SORTING = 1.4
"""Sorting entries by rows takes so many times the memory of their values and their two indices."""
_MOST_RANKS = 1 << 20


class Contents(NamedTuple):
    """The entries of a matrix in a file, as far as they are known before they are read."""

    number: int = 0
    itemsize: int = 8
    dense: bool = False
    by_rows: bool = False
    """Whether a sparse matrix is stored row by row, so that it need not be sorted."""

    @property
    def nbytes(self) -> int:
        """The memory of the matrix itself."""
        return self.number * (self.itemsize + _INDEX * (not self.dense))

    def needed(self, shape: tuple[int, int], ranks: int) -> float:
        """Return the bytes that each of so many ranks needs to read the matrix, and for the leanest run."""
        share, size, lines = self.number / ranks, self.itemsize, sum(shape) / ranks
        # Empty rows and columns have no part in most vectors.
        vectors = max(WORK_VECTORS * size * min(lines, 2 * share), _BYTES_A_LINE * lines)
        if self.dense:
            return size * share + vectors
        sorting = 0 if self.by_rows else _SORTING * (size + 2 * _INDEX) * share
        used_columns = 3 * size * min(shape[1], share)
        return max(sorting, (size + 2 * _INDEX) * share + max(_INDEX * share, vectors)) + used_columns

    def advice(self, shape: tuple[int, int], budget: float, ranks: int) -> str:
        """Say what memory, or how many ranks with this ``budget``, the matrix needs."""
        needed = f"{-(-int(self.needed(shape, ranks)) // 10**6):,} MB"
        needed += f" on each of {ranks} ranks" * (ranks > 1)
        enough = bisect_left(range(1, _MOST_RANKS), True, key=lambda more: self.needed(shape, more) <= budget)
        if enough + 1 == _MOST_RANKS:
            return needed
        return f"{needed}, or {enough + 1:,} ranks with {int(budget) // 10**6:,} MB each"


class Limits(NamedTuple):
    """What there is to hold a matrix."""

    memory: int
    """The bytes of all ranks together."""
    ranks: int = 1
    budget: int | None = None
    """The bytes of a rank, if the user has set them."""
    max_size: int | None = None
    """The most rows or columns that the engine can index."""

    @classmethod
    def of(cls, comm: Comm, budget: int | None = None, max_size: int | None = None) -> Limits:
        """Return the limits of these ranks. Collective."""
        return cls(total_memory(comm), comm.size, budget, max_size)

    def check(self, what: object, shape: tuple[int, int], entries: Contents) -> None:
        """Refuse a matrix that is empty, too large to index, or too large for the memory or the budget.

        ``what`` names it in the message.
        """
        size = f"{shape[0]:,} × {shape[1]:,}"
        if min(shape) < 1:
            raise InputError(f"{what}: the size is {size}, but at least one row and one column are needed")
        if self.max_size is not None and max(shape) > self.max_size:
            raise InputError(
                f"{what}: the size {size} is beyond the index width of this PETSc build (at most "
                f"{self.max_size:,}); it needs one configured --with-64-bit-indices"
            )
        if (least := entries.nbytes + _BYTES_A_LINE * sum(shape)) > self.memory:
            raise InputError(
                f"{what}: a {size} matrix with these entries is too large: it needs at least "
                f"{least // 10**6:,} MB of memory, and there are {self.memory // 10**6:,} MB. "
                f"A run needs about {entries.advice(shape, self.memory / self.ranks, self.ranks)}"
            )
        if self.budget and entries.needed(shape, self.ranks) > max(self.budget, BUFFERS):
            raise InputError(
                f"{what}: a {size} matrix with {entries.number:,} entries does not fit in --memory "
                f"{self.budget / 1e6:g}MB. It needs {entries.advice(shape, self.budget, self.ranks)}"
            )

    def check_so_far(self, what: object, count: int) -> None:
        """Refuse a file without a header once this rank has read so many entries that they cannot fit."""
        room = min(max(self.budget or self.memory, BUFFERS), self.memory / self.ranks)
        if Contents(count).needed((0, 0), 1) > room:
            limit = "--memory" if room < self.memory / self.ranks else "the memory"
            raise InputError(
                f"{what}: too large: after {count:,} entries it needs more than {limit} of a rank, "
                f"{int(room) // 10**6:,} MB. A run needs about 30 bytes for each entry, over all ranks"
            )
