"""The basis of a short recurrence: stored while it fits, and otherwise computed a second time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from gmfdist.engines.protocols import Block
from gmfdist.errors import SolverError
from gmfdist.krylov.recurrence import Request
from gmfdist.parallel import Comm
from gmfdist.parallel.norms import norms

_SLAB = 32


class Trail:
    """Keeps up to ``capacity`` blocks; one more, and it keeps none."""

    def __init__(self, comm: Comm, capacity: int) -> None:
        self.comm, self.capacity = comm, capacity
        self.size = 0
        self._slabs: list[np.ndarray] = []

    @property
    def stored(self) -> bool:
        return self.size <= self.capacity

    def forget(self) -> None:
        self.capacity = 0
        self._slabs.clear()

    def append(self, block: Block) -> None:
        self.size += 1
        if not self.stored:
            self._slabs.clear()
            return
        if (place := (self.size - 1) % _SLAB) == 0:
            self._slabs.append(np.empty((len(block), _SLAB, block.shape[1]), block.dtype))
        self._slabs[-1][:, place] = block

    def vectors(self, j: int) -> Block:
        """A copy of the stored basis j."""
        return np.concatenate([slab[j] for slab in self._slabs])[: self.size]

    def _second_pass(self, replay: Iterator[Block], steps: int, depth: int) -> Iterator[np.ndarray]:
        slab = None
        for step, block in enumerate(islice(replay, steps)):
            if slab is None:
                slab = np.zeros((len(block), depth, block.shape[1]), block.dtype)
            slab[:, step % depth] = block
            if step % depth == depth - 1 or step == steps - 1:
                yield slab
        # With the first pass's coefficients, any difference in rounding grows from step to step.
        lengths = norms(self.comm, block)
        if not ((np.abs(lengths - 1) < 0.01) | (lengths == 0)).all():
            raise SolverError(
                "the second pass did not repeat the first: products with A must give the same digits "
                "every time. Use --recurrence full, or a larger --memory"
            )

    def combine(self, requests: Sequence[Request], replay: Iterator[Block] | None = None) -> list[np.ndarray]:
        """The combinations asked for; ``replay`` yields the blocks again and runs only if they are gone."""
        steps = max(len(request.coefficients) for request in requests)
        table = np.array([np.pad(r.coefficients, (0, steps - len(r.coefficients))) for r in requests])
        rows = {r.column: [i for i, s in enumerate(requests) if s.column == r.column] for r in requests}
        slabs: Iterable[np.ndarray] = self._slabs
        if not self.stored:
            assert replay is not None
            slabs = self._second_pass(replay, steps, min(_SLAB, 4 + 2 * len(requests) // len(rows)))
        sums: dict[int, np.ndarray] = {}
        done = 0
        for slab in slabs:
            if (depth := min(slab.shape[1], steps - done)) <= 0:
                break
            for j, wanted in rows.items():
                part = table[wanted, done : done + depth] @ slab[j, :depth]
                if j in sums:
                    sums[j] += part
                else:
                    sums[j] = part
            done += depth
        return [sums[r.column][rows[r.column].index(i)] for i, r in enumerate(requests)]
