"""Maps of distributed vectors from one layout to another, and back.

The vectors are the columns of an array, which is split over the ranks along its first axis. Every method is
collective.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from gmfdist.parallel.columns import fences
from gmfdist.parallel.comm import Comm


class Move(Protocol):
    def there(self, x: np.ndarray) -> np.ndarray:
        """Return this rank's part in the new layout. It may be x itself."""

    def back(self, y: np.ndarray) -> np.ndarray:
        """Undo ``there``."""


class EntryMap(NamedTuple):
    """The way from the user's order of entries, of which this rank has a consecutive ``part``, to another."""

    part: range
    moves: Sequence[Move]

    @property
    def leaves_out(self) -> bool:
        """Whether some entries do not reach the other order. This is not collective."""
        return any(isinstance(move, Selection) for move in self.moves)

    def inward(self, x: np.ndarray) -> np.ndarray:
        """Map vectors from the user's order to the other."""
        for move in self.moves:
            x = move.there(x)
        return x

    def outward(self, y: np.ndarray) -> np.ndarray:
        """Undo ``inward``, with zeros for the entries that were left out."""
        for move in reversed(self.moves):
            y = move.back(y)
        return y


SAME_ORDER = EntryMap(range(0), ())
"""The map that moves nothing."""


class Selection:
    """Keeps the entries of a mask. The others come back as zeros."""

    def __init__(self, kept: np.ndarray) -> None:
        self._kept = kept

    def there(self, x: np.ndarray) -> np.ndarray:
        return x[self._kept]

    def back(self, y: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(self._kept), *y.shape[1:]), y.dtype)
        whole[self._kept] = y
        return whole


class Resplit:
    """Keeps the order of the entries, and gives this rank the part ``new`` in place of ``old``."""

    def __init__(self, comm: Comm, old: range, new: range) -> None:
        self._comm, self._fences = comm, (fences(comm, old), fences(comm, new))
        self._same = np.array_equal(*self._fences)

    def _moved(self, x: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        if self._same:
            return x
        cuts = np.clip(new - old[self._comm.rank], 0, len(x)).tolist()
        parts = self._comm.alltoall([x[a:b] if a < b else None for a, b in pairwise(cuts)])
        return np.concatenate([x[:0], *(part for part in parts if part is not None)])

    def there(self, x: np.ndarray) -> np.ndarray:
        return self._moved(x, *self._fences)

    def back(self, y: np.ndarray) -> np.ndarray:
        return self._moved(y, *self._fences[::-1])


class Permutation:
    """Gives this rank the entries ``wanted``, in that order, in place of its consecutive ``part``."""

    def __init__(self, comm: Comm, part: range, wanted: np.ndarray) -> None:
        self._comm, self._length = comm, len(part)
        owners = np.searchsorted(fences(comm, part), wanted, "right") - 1
        self._order = np.argsort(owners.astype(np.min_scalar_type(comm.size)), kind="stable")  # by radix
        self._cuts = np.searchsorted(owners[self._order], np.arange(1, comm.size))
        self._asked = [ids - part.start for ids in comm.alltoall(np.split(wanted[self._order], self._cuts))]

    def there(self, x: np.ndarray) -> np.ndarray:
        moved = np.empty((len(self._order), *x.shape[1:]), x.dtype)
        moved[self._order] = np.concatenate(self._comm.alltoall([x[ids] for ids in self._asked]))
        return moved

    def back(self, y: np.ndarray) -> np.ndarray:
        moved = np.empty((self._length, *y.shape[1:]), y.dtype)
        parts = self._comm.alltoall(np.split(y[self._order], self._cuts))
        for ids, some in zip(self._asked, parts, strict=True):
            moved[ids] = some
        return moved
