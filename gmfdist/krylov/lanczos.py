"""Lanczos on M: the polynomial method in its cheapest form. It needs no factor of M.

    M Q = Q T + β_k q_{k+1} e_kᵀ,    y = Q φ(T) e₁, or A times that

The relation holds to rounding whether or not Q stays orthogonal, and the error bound needs no more
(Druskin, Greenbaum and Knizhnerman). Rounding acts on M, so the floor grows as κ².
A step takes one product with M and one reduction, or two if β is small. Four vectors are held, besides the
stored basis.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.krylov.blocks import divide, inverse, subtract
from gmfdist.krylov.compression import Pending, loss, needed, ritz_pairs, settled
from gmfdist.krylov.projection import Projection, on_first_rank
from gmfdist.krylov.recurrence import BREAKDOWN, Combination, Pause, Recurrence
from gmfdist.krylov.second_pass import SecondPass
from gmfdist.krylov.storage import BasisStorage
from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.records import Record, VectorBlocks
from gmfdist.parallel.space import Space

_CANCELLED = 1 / 16
"""The share of ‖w‖² below which β² has lost too many digits to the subtraction, and is measured instead."""
_LONGEST = 2.0**16
"""The length, or inverse length, at which a vector is scaled back to 1 to keep products from overflow."""
_GROWTH, _FULL = 2.5, 1.25
"""Two multiples of the number of vectors that a compression left.

The next compression is due at the first. With a capacity below the second, two passes are faster.
"""


def _project(alpha: np.ndarray, beta: np.ndarray) -> Projection:
    theta, V = ritz_pairs(alpha, beta[:-1])
    return Projection.of_eigenpairs(theta, V[0].copy(), beta[-1] * V[-1], V).drifting()


class _Scaled(NamedTuple):
    """Basis vectors, held as the rows of ``block`` over ``lengths`` so that few steps rescale them."""

    block: Block
    lengths: np.ndarray


def _saved(space: Space, *vectors: _Scaled) -> Record:
    return {
        "blocks": VectorBlocks(space, [q.block for q in vectors]),
        "lengths": [q.lengths for q in vectors],
    }


def _restored(space: Space, saved: Record) -> list[_Scaled]:
    return list(map(_Scaled, saved["blocks"].blocks(space), saved["lengths"]))


class _LanczosReplay:
    """The steps of a run once more, from its coefficients."""

    def __init__(self, run: Lanczos, saved: Record | None) -> None:
        first = _Scaled(run._start, np.ones(len(run._start)))
        self._run, (self._previous, self._q) = run, _restored(run.space, saved) if saved else (first, first)
        self.block, self.lengths = self._q

    def step(self, k: int) -> None:
        run, previous, q = self._run, self._previous, self._q
        self._previous, self._q = q, run._next(k, previous, q, run._spare(previous, q, run._previous, run._q))
        self.block, self.lengths = self._q

    def saved(self) -> Record:
        return _saved(self._run.space, self._previous, self._q)


class Lanczos(Recurrence):
    def __init__(
        self,
        M: Operator,
        start: Block,
        keep: int,
        formed: bool = True,
        room: float = math.inf,
        saved: Record | None = None,
    ) -> None:
        """Start a run that stores up to ``keep`` vectors, and is ``crowded`` once it has ``room`` of them."""
        super().__init__(M, start, saved)
        self.alpha: list[np.ndarray] = []
        self.beta: list[np.ndarray] = []
        self._start, self._formed, self._room, self._due = start, formed, room, room
        self._storage = BasisStorage(self.space, keep)
        self._spares: list[Block] = []
        self._previous = self._q = _Scaled(start, np.ones(len(start)))
        self._again = SecondPass(self.space, saved)
        if saved:
            self._restore(saved)
        else:
            self._advance()

    def saved(self) -> Record:
        first = _Scaled(self._start, np.ones(len(self._start)))
        return self._saved(
            alpha=np.array(self.alpha),
            beta=np.array(self.beta),
            vectors=_saved(self.space, first, self._previous, self._q),
            basis=self._storage.saved(),
            compress_at=self._due,
            second_pass=self._again.saved(),
        )

    def _restore(self, saved: Record) -> None:
        self.alpha, self.beta = list(saved["alpha"]), list(saved["beta"])
        (self._start, _), self._previous, self._q = _restored(self.space, saved["vectors"])
        self._storage.restore(saved["basis"])
        if self._storage.compressions:
            self._due = min(max(self._room, saved["compress_at"]), self._storage.capacity)

    @property
    def name(self) -> str:  # type: ignore[override]
        return (
            "two-pass"
            if not self._storage.stored
            else "compressed"
            if self._storage.compressions
            else "short"
        )

    @property
    def crowded(self) -> bool:  # type: ignore[override]
        return self._storage.stored and self._storage.held >= self._due

    def _spare(self, *in_use: _Scaled) -> Block:
        """Return a work block that shares no memory with the vectors in use."""
        free = [
            block for block in self._spares if not any(np.may_share_memory(block, q.block) for q in in_use)
        ]
        if not free:
            self._spares.append(np.empty_like(self._start))
        return free[0] if free else self._spares[-1]

    def _next(self, k: int, previous: _Scaled, q: _Scaled, out: Block) -> _Scaled:
        """Form β_k q_{k+1} = M q_k − β_{k−1} q_{k−1} − α_k q_k. The first pass also finds α_k and β_k."""
        w = self.M.times(q.block, out, formed=self._formed)
        if k:
            subtract(w, self.beta[k - 1] * q.lengths * inverse(previous.lengths), previous.block)
        if k < len(self.alpha):
            subtract(w, self.alpha[k], q.block)
        else:
            self._orthogonalize(w, q)
        lengths = self.beta[k] * q.lengths
        if self.M.explicit and 1 / _LONGEST < min(lengths.tolist()) <= max(lengths.tolist()) < _LONGEST:
            return _Scaled(w, lengths)
        return _Scaled(divide(w, lengths), np.sign(lengths))

    def _orthogonalize(self, w: Block, q: _Scaled) -> None:
        rest = None
        if self.comm.size == 1:  # There is no reduction to save.
            alpha = self.space.dots((q.block, w))[0] * inverse(q.lengths**2)
        else:  # ‖q‖ is measured too, or its rounding error would grow from step to step.
            along, whole, square = self.space.dots((q.block, w), (w, w), (q.block, q.block))
            alpha = along * inverse(square)
            rest = whole - alpha * along if (alpha * along <= (1 - _CANCELLED) * whole).all() else None
        subtract(w, alpha, q.block)
        self.alpha.append(alpha)
        self.beta.append((self.space.norms(w) if rest is None else np.sqrt(rest)) * inverse(q.lengths))

    def _advance(self) -> None:
        previous, q = self._previous, self._q
        self._storage.append(*q)
        out = self._storage.place(q.block)
        out = self._spare(previous, q) if out is None else out
        self._previous, self._q = q, self._next(len(self.alpha), previous, q, out)
        self.broke_down |= self.beta[-1] <= BREAKDOWN * np.abs(self.alpha[-1])
        self.exhausted |= self.beta[-1] <= EPS * np.abs(self.alpha[-1])

    def step(self, pole: complex, accuracy: float) -> None:
        self._grew(pole)
        self._advance()

    def _entries(self, j: int, k: int) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.alpha)[:k, j], np.array(self.beta)[:k, j]

    def project(self, j: int) -> Projection:
        return on_first_rank(self.comm, lambda: _project(*self._entries(j, self.sizes[j])))

    def compress(
        self, pending: Sequence[Sequence[Pending]], known: Sequence[tuple[Combination, float]]
    ) -> None:
        """Compress each basis to what its ``pending`` functions and its ``known`` requests may need.

        Each known request comes with the error that it may suffer.
        """

        def wanted(j: int) -> np.ndarray:
            entries = self._entries(j, self.sizes[j])
            parts = [np.zeros((1, 1)), *([needed(*entries, pending[j])] if pending[j] else [])]
            parts += [settled(*entries, request, error) for request, error in known if request.column == j]
            return np.hstack([np.pad(part, ((0, self.size - len(part)), (0, 0))) for part in parts])

        self._previous = self._apart(self._previous)
        self._q = self._apart(self._q)
        storage = self._storage
        storage.compress(wanted)
        self._due = min(max(self._room, _GROWTH * storage.held), storage.capacity)
        if storage.capacity < _FULL * storage.held:
            storage.forget()

    def _apart(self, q: _Scaled) -> _Scaled:
        """Return a copy of q that lies outside the basis storage."""
        (block := self._spare(self._previous, self._q))[:] = q.block
        return q._replace(block=block)

    def losses(self, requests: Sequence[Combination]) -> list[float]:
        if self.name != "compressed":
            return super().losses(requests)
        storage, terms = self._storage, self._storage.compressions * self._due
        return self.comm.once(
            lambda: [loss(*self._entries(r.column, self.size), r, storage.lost(r), terms) for r in requests]
        )

    def _combinations(self, requests: Sequence[Combination], pause: Pause | None) -> list[np.ndarray]:
        return self._storage.combine(
            requests, partial(self._again.sums, partial(_LanczosReplay, self), pause)
        )

    def combine(self, requests: Sequence[Combination]) -> list[np.ndarray]:
        return self._finish(requests, self._combinations(requests, None))

    def conclude(self, requests: Sequence[Combination], pause: Pause | None = None) -> list[np.ndarray]:
        """Form the last vectors, and free the basis first so that the products with A can use its memory."""
        vectors = self._combinations(requests, pause)
        self.close()
        return self._finish(requests, vectors)

    def forget(self) -> None:
        self._storage.forget()

    def close(self) -> None:
        self._previous = self._q = _Scaled(self._start, np.ones(len(self._start)))
        self._spares.clear()
        self._storage.close()
