"""The nodes of an edge list: collecting their ids as a rank reads its edges, and then numbering them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from gmfdist.io.exchange import drain
from gmfdist.io.numbering import number_integers, number_names
from gmfdist.parallel import Comm
from gmfdist.parallel.columns import index_type

_SPARSEST_TABLE = 8
"""The most slots per node in a lookup table of integer ids. Sparser ids are found by binary search."""


def _distinct(pieces: list[np.ndarray]) -> np.ndarray:
    """Return the distinct integers of these arrays in ascending order, without a copy of them all."""
    met, waiting = np.empty(0, np.int64), list[np.ndarray]()
    if not pieces:
        return met
    least, greatest = min(int(piece.min()) for piece in pieces), max(int(piece.max()) for piece in pieces)
    if greatest - least < sum(map(len, pieces)):
        seen = np.zeros(greatest - least + 1, bool)
        for piece in pieces:
            seen[piece.astype(np.int64) - least] = True
        return least + np.flatnonzero(seen)
    for piece in pieces:
        waiting.append(piece)
        if sum(map(len, waiting)) > len(met) or piece is pieces[-1]:
            met, waiting = np.unique(np.concatenate([met, *waiting])), []
    return met


class IntegerNodes:
    """Nodes with integer ids, on one side of the edges or on both. They are numbered in increasing order.

    Call ``add`` for each piece of a column, then ``number`` on all ranks, then ``columns``. ``padding`` is
    the number of digits with which the ids are written, if that is fixed.
    """

    named = False

    def __init__(self, padding: int = 0) -> None:
        self._padding = padding
        self._pieces: tuple[list[np.ndarray], list[np.ndarray]] = [], []

    def add(self, side: int, ids: Any, place: int) -> None:
        """Add sources (``side`` 0) or targets (1). Their ``place`` in the file does not matter."""
        ids = np.asarray(ids, np.int64)
        self._pieces[side].append(ids.astype(index_type(max(ids.max(initial=0), -(ids.min(initial=0) + 1)))))

    def number(self, comm: Comm) -> None:
        """Number the nodes. Collective.

        This sets ``ids`` to this rank's share of all the ids in order, and ``count`` to the number of nodes.
        """
        self._met = met = _distinct([piece for pieces in self._pieces for piece in pieces if len(piece)])
        numbers, self.ids = number_integers(met, comm)
        if self._padding:
            self.ids = np.array([f"{node:0{self._padding}}" for node in self.ids.tolist()], object)
        self.count = int(comm.sum(len(self.ids)))
        self._numbers: np.ndarray = numbers.astype(index_type(self.count))

    def columns(self, side: int) -> Iterator[np.ndarray]:
        """Yield the nodes' numbers for each piece of that side, and free the piece."""
        met, pieces = self._met, drain(self._pieces[side])
        if not len(met) or int(met[-1]) - int(met[0]) >= _SPARSEST_TABLE * len(met):
            return (self._numbers[np.searchsorted(met, piece)] for piece in pieces)
        table = np.zeros(met[-1] - met[0] + 1, self._numbers.dtype)
        table[met - met[0]] = self._numbers
        return (table[piece - met[:1]] for piece in pieces)


class NamedNodes:
    """Nodes with names, which are numbered in the order of their first appearance.

    The methods are called as those of ``IntegerNodes`` are. Until it is numbered, each name has an integer
    key on this rank. A list of names gets its keys at once. Arrow arrays wait until they take ``most_bytes``,
    because pyarrow finds the distinct names fastest in one call.
    """

    named = True

    def __init__(self, most_bytes: float) -> None:
        self._most_bytes = most_bytes
        self._keys: dict[str, int] = defaultdict(count().__next__)
        self._pieces: list[Any] = []  # each piece's keys, or its Arrow array while that waits
        self._origins: list[tuple[int, int]] = []  # each piece's side and place in the file
        self._waiting: list[int] = []
        self._waiting_bytes = 0

    def add(self, side: int, names: Any, place: int) -> None:
        """Add sources (``side`` 0) or targets (1), as a list or an Arrow array.

        Row k has the place ``place + 2 k`` in the file.
        """
        self._origins.append((side, place + side))
        if isinstance(names, list):
            self._pieces.append(self._keys_of(names))
            return
        self._waiting.append(len(self._pieces))
        self._pieces.append(names)
        self._waiting_bytes += names.nbytes
        if self._waiting_bytes > self._most_bytes:
            self._give_keys()

    def _keys_of(self, names: Any) -> np.ndarray:
        kind = index_type(len(self._keys) + len(names))
        return np.fromiter(map(self._keys.__getitem__, names), kind, len(names))

    def _encode_waiting(self) -> Any:
        """Return the distinct names of the waiting arrays, and replace each array by indices into them."""
        from gmfdist.io.arrow import dictionary_encoded

        names, indices = dictionary_encoded([self._pieces[at] for at in self._waiting])
        for at, piece in zip(self._waiting, indices, strict=True):
            self._pieces[at] = piece
        return names

    def _give_keys(self) -> None:
        """Replace each waiting Arrow array by the keys of its names."""
        if self._waiting:
            keys = self._keys_of(self._encode_waiting().to_pylist())
            for at in drain(self._waiting):
                self._pieces[at] = keys[self._pieces[at]]
        self._waiting_bytes = 0

    def _first_places(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the ``count`` keys in the order of their first places, and those places."""
        places = np.full(count, np.iinfo(np.int64).max)
        for keys, (_, first) in zip(self._pieces, self._origins, strict=True):
            np.minimum.at(places, keys, np.arange(first, first + 2 * len(keys), 2))
        order = np.argsort(places, kind="stable")
        return order, places[order]

    def number(self, comm: Comm) -> None:
        """Number the nodes, and set ``ids`` (this rank's share of the names) and ``count``. Collective."""
        if self._waiting and not self._keys:  # Arrow's indices can serve as the keys.
            from gmfdist.io.arrow import taken

            distinct = self._encode_waiting()
            order, places = self._first_places(len(distinct))
            names = np.fromiter(taken(distinct, order), object, len(order))
        else:
            self._give_keys()
            order, places = self._first_places(len(self._keys))
            names = np.fromiter(self._keys, object, len(order))[order]
        numbers, self.ids = number_names(names, places, comm)
        self.count = int(comm.sum(len(self.ids)))
        self._numbers: np.ndarray = np.empty(len(names), index_type(self.count))
        self._numbers[order] = numbers

    def columns(self, side: int) -> Iterator[np.ndarray]:
        """Yield the nodes' numbers for each piece of one side, and free the piece."""
        for at, (own, _) in enumerate(self._origins):
            if own == side:
                keys, self._pieces[at] = self._pieces[at], None
                yield self._numbers.take(keys)


Nodes = IntegerNodes | NamedNodes
