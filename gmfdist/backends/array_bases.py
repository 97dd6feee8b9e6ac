"""Bases in NumPy arrays, for any communicator and scalar type."""

from __future__ import annotations

import numpy as np

from gmfdist.backends.protocols import Block
from gmfdist.parallel import Comm
from gmfdist.parallel.sums import inner, real_dot


class ArrayBases:
    """``protocols.Bases`` in NumPy arrays. Pages of the arrays that are never written take no memory."""

    _FIRST_CAPACITY = 64

    def __init__(self, comm: Comm, count: int, length: int, dtype: np.dtype) -> None:
        self.comm = comm
        self.size = 0
        self._stacks = [np.empty((0, length), dtype) for _ in range(count)]

    def vectors(self, j: int) -> Block:
        return self._stacks[j][: self.size]

    def append(self, w: Block) -> None:
        if self.size == len(self._stacks[0]):
            self._grow(max(self._FIRST_CAPACITY, self.size * 3 // 2))
        for stack, vector in zip(self._stacks, w, strict=True):
            stack[self.size] = vector
        self.size += 1

    def _grow(self, capacity: int) -> None:
        for j, old in enumerate(self._stacks):
            self._stacks[j] = np.empty((capacity, old.shape[1]), old.dtype)
            self._stacks[j][: self.size] = old

    def project(self, w: Block, last: int, measure: bool) -> tuple[np.ndarray, np.ndarray]:
        products = [
            inner(self.vectors(j)[self.size - last :], w[j : j + 1].conj())[:, 0] for j in range(len(w))
        ]
        squares = [real_dot(vector, vector) if measure else 0.0 for vector in w]
        sums = self.comm.sum(np.column_stack([products, squares]))
        return sums[:, :-1].conj(), sums[:, -1].real

    def add(self, w: Block, h: np.ndarray) -> None:
        for j, vector in enumerate(w):
            vector += h[j] @ self.vectors(j)[self.size - h.shape[1] :]

    def close(self) -> None:
        self._stacks = []
