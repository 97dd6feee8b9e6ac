"""The ranks in groups, each of which holds a whole copy of a matrix or a vector, split over its own ranks."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from gmfdist.parallel.comm import Comm, even_share


def _common(first: range, second: range) -> slice:
    """Return the positions within ``first`` of the indices that ``second`` has too."""
    start = max(first.start, second.start)
    return slice(start - first.start, max(min(first.stop, second.stop), start) - first.start)


class Groups:
    """A split of a communicator into ``count`` groups of consecutive ranks, as equal in size as possible.

    Every method is collective over all ranks.
    """

    def __init__(self, comm: Comm, count: int) -> None:
        self.comm, self.members = comm, [even_share(comm.size, count, group) for group in range(count)]
        self.own = next(group for group, ranks in enumerate(self.members) if comm.rank in ranks)
        self.inner = Comm(comm.mpi.Split(self.own, comm.rank)) if count < comm.size else Comm()

    def _parts(self, group: int, length: int) -> dict[int, range]:
        """Return the share of ``range(length)`` that each rank of a group holds."""
        ranks = self.members[group]
        return {rank: even_share(length, len(ranks), rank - ranks.start) for rank in ranks}

    def hand_out(self, items: dict[int, Any], part: range, length: int) -> list[Any]:
        """Send ``items[g]`` to group g, which splits it evenly along its first axis.

        That axis has the given ``length``, and this rank starts with its ``part``. Return the pieces that
        make up this rank's share within its group, in order.
        """
        parcels: list[Any] = [None] * self.comm.size
        for group, item in items.items():
            for rank, wanted in self._parts(group, length).items():
                span = _common(part, wanted)
                if span.start < span.stop or rank == self.comm.rank:
                    parcels[rank] = item if span == slice(0, len(part)) else item[span]
        return [piece for piece in self.comm.alltoall(parcels) if piece is not None]

    def hand_back(self, note: Any, x: np.ndarray | None, fences: np.ndarray) -> list[tuple[Any, Any]]:
        """Spread each group's block x over all ranks, and return a pair (note, block) for each group.

        The note is that of the group's first rank. The block is this rank's part, or None if the group has no
        x. Rank r's part lies between ``fences[r]`` and ``fences[r + 1]``.
        """
        mine = self.inner.share(int(fences[-1]))
        parts = (range(start, stop) for start, stop in pairwise(fences.tolist()))
        pieces = (None if x is None else np.ascontiguousarray(x[:, _common(mine, part)]) for part in parts)
        arrived = self.comm.alltoall([(None if self.inner.rank else note, piece) for piece in pieces])
        found = []
        for ranks in self.members:
            notes, blocks = zip(*arrived[ranks.start : ranks.stop], strict=True)
            found.append(
                (notes[0], blocks[0] if len(blocks) == 1 or blocks[0] is None else np.hstack(blocks))
            )
        return found

    def close(self) -> None:
        if self.inner.mpi is not None:
            self.inner.mpi.Free()
            self.inner.mpi = None
