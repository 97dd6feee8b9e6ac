"""The basis of a short recurrence: stored, compressed, or computed a second time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import product
from operator import iadd

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.krylov.blocks import inverse
from gmfdist.krylov.combinations import Sums
from gmfdist.krylov.recurrence import Combination
from gmfdist.krylov.second_pass import Coefficients
from gmfdist.krylov.small_svd import range_of
from gmfdist.parallel.memory import LONG_BYTES, give_back
from gmfdist.parallel.records import Record, VectorBlocks
from gmfdist.parallel.space import Space

_SLAB = 64
"""The number of blocks in one array of the storage. Its pages take no memory until they are written."""
_PANEL = 8192
"""The number of entries of each vector that a compression recombines at once."""


class BasisStorage:
    """The storage for up to ``capacity`` blocks of a basis. If one more is appended, it drops them all.

    After ``compress``, the first blocks are Q W, for the basis Q until then and a small orthonormal W.
    """

    def __init__(self, space: Space, capacity: int) -> None:
        self.space, self.comm, self.capacity = space, space.comm, capacity
        self.size = self.held = self.compressions = 0
        self._slabs: list[np.ndarray] = []
        self._lengths: list[np.ndarray] = []  # of the vectors held, or of all if none are stored
        self._all_lengths: list[np.ndarray] = []
        self._W: dict[int, np.ndarray] = {}  # the matrix W of each basis, on rank 0

    @property
    def stored(self) -> bool:
        return self.held <= self.capacity

    def forget(self) -> None:
        """Drop the stored blocks and store no more, so that ``combine`` needs a second pass."""
        self.capacity, self._lengths = -1, list(self._all_lengths)
        self._slabs.clear()

    def close(self) -> None:
        large = any(slab[0].nbytes > LONG_BYTES for slab in self._slabs)
        self._slabs.clear()
        if large:
            give_back()

    def place(self, like: Block) -> Block | None:
        """Return where the next block will be held, or None if it will not be.

        A block that is formed in that place need not be copied.
        """
        if self.held >= self.capacity:
            return None
        slab, row = divmod(self.held, _SLAB)
        if slab == len(self._slabs):
            depth = min(_SLAB, self.capacity - _SLAB * len(self._slabs))
            self._slabs.append(np.empty((depth, *like.shape), like.dtype))
        return self._slabs[slab][row]

    def append(self, block: Block, lengths: np.ndarray | None = None) -> None:
        """Append the next basis vectors, which are the rows of ``block`` divided by their ``lengths``."""
        if (place := self.place(block)) is None and self.capacity >= 0:
            self.forget()
        elif place is not None and not np.may_share_memory(place, block):
            place[:] = block
        for each in (self._lengths, self._all_lengths):
            each.append(np.ones(len(block)) if lengths is None else lengths)
        self.size, self.held = self.size + 1, self.held + 1

    def vectors(self, j: int) -> Block:
        """Return a copy of the stored basis j, whose vectors must have come with length 1."""
        return np.concatenate([slab[: self.held - _SLAB * i, j] for i, slab in enumerate(self._slabs)])

    def _coordinates(self, j: int, coefficients: np.ndarray) -> np.ndarray:
        """Return the coordinates of Q · coefficients in the vectors held, as nearly as they allow.

        Only rank 0 can call this.
        """
        W = self._W.get(j, np.empty((0, 0)))
        C = np.pad(coefficients, ((0, self.size - len(coefficients)), (0, 0)))
        return np.vstack([W.T @ C[: len(W)], C[len(W) :]])

    def _coefficients(self, j: int, coordinates: np.ndarray) -> np.ndarray:
        """Return the coefficients in the basis Q of vectors with these coordinates in the vectors held."""
        W = self._W.get(j, np.empty((0, 0)))
        return np.vstack([W @ coordinates[: W.shape[1]], coordinates[W.shape[1] :]])

    def lost(self, request: Combination) -> np.ndarray:
        """Return, as a column, the part of a request's coefficients that ``combine`` would leave out.

        Only rank 0 can call this.
        """
        j, c = request.column, np.pad(request.coefficients, (0, self.size - len(request.coefficients)))
        return c[:, None] - self._coefficients(j, self._coordinates(j, c[:, None]))

    def _rotations(self, needed: Callable[[int], np.ndarray]) -> np.ndarray:
        """Return for each basis the orthonormal combinations of the vectors held to keep, and update W."""
        found = [range_of(self._coordinates(j, needed(j))) for j in range(len(self._lengths[0]))]
        rank = max(1, *(np.count_nonzero(sizes > 1) for _, sizes in found))
        rotations = np.array([np.pad(U, ((0, 0), (0, rank)))[:, :rank] for U, _ in found])
        self._W = {j: self._coefficients(j, U) for j, U in enumerate(rotations)}
        return rotations

    def compress(self, needed: Callable[[int], np.ndarray]) -> None:
        """Compress each basis j in place, to what matters of Q times the columns of ``needed(j)``.

        Only rank 0 calls ``needed``.
        """
        rotations = self.comm.once(self._rotations, needed) * inverse(np.array(self._lengths)).T[:, :, None]
        for j, U in enumerate(rotations):
            slabs = [slab[:, j].view(float) for slab in self._slabs]
            before, after = (list(zip(range(0, count, _SLAB), slabs, strict=False)) for count in U.shape)
            for at in range(0, slabs[0].shape[1], _PANEL):
                panel = slice(at, at + _PANEL)
                new = reduce(iadd, (U[i : i + _SLAB].T @ slab[: len(U) - i, panel] for i, slab in before))
                for i, slab in after:
                    slab[: len(new) - i, panel] = new[i : i + _SLAB]
        self.held, self.compressions = rotations.shape[2], self.compressions + 1
        self._lengths = [np.ones(len(rotations))] * self.held

    def combine(
        self,
        requests: Sequence[Combination],
        second_pass: Callable[[Coefficients], dict[int, Sums]] | None = None,
    ) -> list[np.ndarray]:
        """Form the requested combinations of the basis, with the coefficients that rank 0 has.

        The ``second_pass`` runs only if the blocks are no longer stored.
        """
        compressed = self.stored and self.compressions
        found = self.comm.once(
            lambda: [self._coordinates(j, c[:, None])[:, 0] if compressed else c for j, _, c in requests]
        )
        if self._lengths:
            scales = inverse(np.array(self._lengths[: max(map(len, found))]))
            found = [c * scales[: len(c), r.column] for c, r in zip(found, requests, strict=True)]
        rows: dict[int, list[int]] = {}
        for i in sorted(range(len(found)), key=lambda i: -len(found[i])):
            rows.setdefault(requests[i].column, []).append(i)
        coefficients = {j: [found[i] for i in own] for j, own in rows.items()}
        if self.stored:
            sums = {j: Sums(own, self._slabs[0][0, j]) for j, own in coefficients.items()}
            for (number, slab), (j, each) in product(enumerate(self._slabs), sums.items()):
                each.add(_SLAB * number, slab[:, j])
        else:
            assert second_pass is not None
            sums = second_pass(coefficients)
        vectors = {i: y for j, own in rows.items() for i, y in zip(own, sums[j].vectors(), strict=True)}
        return [vectors[i] for i in range(len(requests))]

    def saved(self) -> Record:
        """Return the basis as it is held, for a checkpoint."""
        blocks = [block for slab in self._slabs for block in slab][: self.held]
        return {
            "blocks": VectorBlocks(self.space, blocks) if self.stored else None,
            "lengths": np.array(self._lengths),
            "all_lengths": np.array(self._all_lengths),
            "compressions": self.compressions,
            "W": list(self._W.values()),
        }

    def restore(self, saved: Record) -> None:
        """Fill the empty storage with a saved basis. One that does not fit is left to a second pass."""
        fits = saved["blocks"] is not None and len(saved["lengths"]) <= self.capacity
        for block in saved["blocks"].blocks(self.space) if fits else ():
            self.append(block)
        self._lengths, self._all_lengths = list(saved["lengths"]), list(saved["all_lengths"])
        self.size, self.held = len(self._all_lengths), len(self._lengths)
        self.compressions, self._W = saved["compressions"], dict(enumerate(saved["W"]))
        if not fits:
            self.forget()
