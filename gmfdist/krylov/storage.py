"""The basis of a short recurrence: stored, compressed, or computed a second time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import islice
from operator import iadd

import numpy as np
from scipy.linalg import blas

from gmfdist.backends.protocols import Block
from gmfdist.errors import SolverError
from gmfdist.krylov.blocks import inverse
from gmfdist.krylov.recurrence import Combination
from gmfdist.krylov.small_svd import range_of
from gmfdist.parallel.memory import LONG_BYTES, give_back
from gmfdist.parallel.space import Space

_SLAB, _REPLAYED = 64, 32
"""The number of blocks in one array of the storage, and the most that a second pass holds at once.

The pages of such an array take no memory until they are written.
"""
_PANEL = 8192
"""The number of entries of each vector that a compression recombines at once."""
_FEW = 8
"""For so few combinations, a temporary costs less than the copy of a slab that SciPy's BLAS may make."""


class Sums:
    """Combinations of one basis, which are added up in place as its slabs pass.

    The coefficients must come with the longest first, so that a slab is spent only on those that reach it.
    Over a real basis, the real and imaginary parts of a combination are summed as two real vectors.
    """

    def __init__(self, coefficients: Sequence[np.ndarray], like: np.ndarray) -> None:
        self._split = like.dtype.kind != "c" and any(map(np.iscomplexobj, coefficients))
        rows = [part for c in coefficients for part in (c.real, c.imag)] if self._split else coefficients
        self._ends = np.array([len(row) for row in rows])
        self._table = np.zeros((len(rows), self._ends[0]), like.dtype)
        for into, row in zip(self._table, rows, strict=True):
            into[: len(row)] = row
        self._sums = np.zeros((len(rows), len(like)), like.dtype)

    def add(self, first: int, vectors: Block) -> None:
        """Add the terms of the basis vectors from number ``first`` on."""
        table = self._table[self._ends > first, first : first + len(vectors)]
        if not (sums := self._sums[: len(table)]).size:
            return
        vectors = vectors[: table.shape[1]]
        if len(sums) <= _FEW:
            sums += table @ vectors
        else:
            blas.get_blas_funcs("gemm", (sums,))(1, vectors.T, table.T, 1, sums.T, overwrite_c=True)

    def vectors(self) -> list[np.ndarray]:
        """Return the combinations. A complex one takes the memory of its two parts."""
        if not self._split:
            return list(self._sums)
        pairs = self._sums.reshape(len(self._sums) // 2, 2, self._sums.shape[1])
        for pair in pairs:
            pair.reshape(-1, 2)[:] = pair.copy().T
        return [pair.ravel().view(complex) for pair in pairs]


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

    def _second_pass(self, replay: Iterator[Block], steps: int, depth: int) -> Iterator[np.ndarray]:
        """Yield the replayed basis ``depth`` blocks at a time, and check that it repeated the first pass."""
        slab = None
        for step, block in enumerate(islice(replay, steps)):
            if slab is None:
                slab = np.zeros((depth, *block.shape), block.dtype)
            slab[step % depth] = block
            if step % depth == depth - 1 or step == steps - 1:
                yield slab
        # With the first pass's coefficients, any difference in rounding grows from step to step.
        lengths = self.space.norms(block) * (inverse(self._lengths[steps - 1]) if self._lengths else 1)
        if not ((np.abs(lengths - 1) < 0.01) | (lengths == 0)).all():
            raise SolverError(
                "the second pass did not repeat the first: products with A must give the same digits "
                "every time. Use --recurrence full, or a larger --memory"
            )

    def combine(
        self, requests: Sequence[Combination], replay: Iterator[Block] | None = None
    ) -> list[np.ndarray]:
        """Form the requested combinations of the basis, with the coefficients that rank 0 has.

        ``replay`` yields the blocks again, and runs only if they are no longer stored.
        """
        compressed = self.stored and self.compressions
        found = self.comm.once(
            lambda: [self._coordinates(j, c[:, None])[:, 0] if compressed else c for j, _, c in requests]
        )
        steps = max(map(len, found))
        if self._lengths:
            scales = inverse(np.array(self._lengths[:steps]))
            found = [c * scales[: len(c), r.column] for c, r in zip(found, requests, strict=True)]
        rows: dict[int, list[int]] = {}
        for i in sorted(range(len(found)), key=lambda i: -len(found[i])):
            rows.setdefault(requests[i].column, []).append(i)
        slabs: Iterable[np.ndarray] = self._slabs
        if not self.stored:
            assert replay is not None
            slabs = self._second_pass(replay, steps, min(_REPLAYED, 4 + 2 * len(requests) // len(rows)))
        sums: dict[int, Sums] = {}
        done = 0
        for slab in slabs:
            sums = sums or {j: Sums([found[i] for i in own], slab[0, j]) for j, own in rows.items()}
            for j, each in sums.items():
                each.add(done, slab[:, j])
            done += len(slab)
        vectors = {i: y for j, own in rows.items() for i, y in zip(own, sums[j].vectors(), strict=True)}
        return [vectors[i] for i in range(len(requests))]
