"""The records that a checkpoint holds: small data that all ranks share, and vectors that are spread."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gmfdist.parallel import hashes
from gmfdist.parallel.space import Space

Record = dict[str, Any]
"""Numbers, text, small arrays and ``VectorBlocks``, in lists, tuples and dictionaries.

Rank 0's small data are saved, and every rank gets them back. The ``VectorBlocks`` must be at the same
places on all ranks. The names are part of the checkpoint's format.
"""


@dataclass(frozen=True)
class VectorBlocks:
    """Blocks of vectors that are to be saved. They are not copied, so they must not change until then."""

    space: Space
    blocks: Iterable[np.ndarray]

    @property
    def part(self) -> range:
        """The entries of a vector that this rank has, in the user's order."""
        return self.space.part if self.space.layout is None else self.space.layout.part

    def in_users_order(self) -> Iterator[np.ndarray]:
        """Yield the ``part`` of each block, with a row for each vector. Collective."""
        space = self.space
        for block in self.blocks:
            rows = block.reshape(len(block) * space.stacked, len(space.part))
            yield np.ascontiguousarray(rows if space.layout is None else space.layout.outward(rows.T).T)

    def hash(self) -> list[int]:
        """Return a hash of each block, which is the same on any number of ranks. Collective."""
        return [hashes.of_vectors(self.space.comm, self.part.start, rows.T) for rows in self.in_users_order()]


class SavedVectors(NamedTuple):
    """What a record has in place of its ``VectorBlocks`` when it is read back."""

    read: Callable[[range], Iterator[np.ndarray]]
    """Yields these entries of each block, in the user's order. Collective."""

    def blocks(self, space: Space) -> Iterator[np.ndarray]:
        """Yield the blocks, spread over the ranks as the vectors of this space are. Collective."""
        for rows in self.read(VectorBlocks(space, ()).part):
            own = np.ascontiguousarray(rows if space.layout is None else space.layout.inward(rows.T).T)
            yield own.reshape(len(own) // space.stacked, space.stacked * len(space.part))

    def block(self, space: Space) -> np.ndarray:
        """Return the only block. Collective."""
        (only,) = self.blocks(space)
        return only


def attributes(holder: object, names: Iterable[str]) -> Record:
    """Return a record of these attributes, without the underscores that their names may begin with."""
    return {name.lstrip("_"): getattr(holder, name) for name in names}


def set_attributes(holder: object, names: Iterable[str], saved: Record) -> None:
    """Undo ``attributes``."""
    for name in names:
        setattr(holder, name, saved[name.lstrip("_")])
