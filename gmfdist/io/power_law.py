"""A random directed graph with power-law degrees, of which each rank builds its own rows."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from gmfdist.io.limits import Contents
from gmfdist.parallel import SERIAL, Comm, assembly
from gmfdist.parallel.columns import index_type
from gmfdist.parallel.rowblock import RowBlock

MOST_NODES = 2**31 - 1
"""With more nodes, the product of two node numbers could overflow."""
_STREAM = 1010
_ROWS = 1 << 13
"""So many rows share a random generator. Changing this changes the graphs."""
_GOLDEN = (math.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class PowerLaw:
    """The adjacency matrix of a graph in the model of Chung and Lu, which is the same on any number of ranks.

    About ``degree`` edges a node are drawn, and repeated ones count once. The share of the nodes with k
    edges falls as k to the power −``exponent``, both in and out. The hubs are spread evenly over the
    numbering, so nothing in it helps a cache or a partition.
    """

    nodes: int
    degree: float = 16.0
    exponent: float = 2.67
    seed: int = 0

    @property
    def shape(self) -> tuple[int, int]:
        return self.nodes, self.nodes

    @property
    def entries(self) -> Contents:
        return Contents(int(self.degree * self.nodes), by_rows=True)

    @property
    def _power(self) -> float:
        """An end of an edge is node number n uᵖ in the order of popularity, for a uniform u and this p."""
        return (self.exponent - 1) / (self.exponent - 2)

    def _stride(self, share: float) -> int:
        """Return a number near this share of the nodes whose multiples reach every node."""
        return next(
            k for k in range(int(share * self.nodes), 2 * self.nodes + 1) if math.gcd(k, self.nodes) == 1
        )

    def _lengths(self, first: int) -> tuple[np.ndarray, np.random.Generator]:
        """Draw the numbers of edges of a group of rows, and return them with that group's generator."""
        n, rng = self.nodes, np.random.default_rng([self.seed, _STREAM, first // _ROWS])
        places = np.arange(first, min(first + _ROWS, n), dtype=np.int64) * self._stride(_GOLDEN**2) % n
        shares = ((places + 1) / n) ** (1 / self._power) - (places / n) ** (1 / self._power)
        return rng.poisson(self.degree * n * shares), rng

    def _edges(self, first: int) -> np.ndarray:
        """Return the edges of a group of rows in ascending order, each as n · (row − first) + column."""
        n, (lengths, rng) = self.nodes, self._lengths(first)
        places = (n * rng.random(lengths.sum()) ** self._power).astype(np.int64)
        keys = (places * self._stride(_GOLDEN) + n // 2) % n + np.repeat(n * np.arange(len(lengths)), lengths)
        keys.sort()
        return keys[np.diff(keys, prepend=-1) > 0]

    def block(self, comm: Comm = SERIAL) -> RowBlock:
        """Build this rank's rows of the sparse matrix."""
        n, part = self.nodes, comm.share(self.nodes)
        firsts = range(part.start - part.start % _ROWS, part.stop, _ROWS) if part else ()
        columns = np.empty(sum(int(self._lengths(first)[0].sum()) for first in firsts), index_type(n))
        ends, count = [np.zeros(1, np.int64)], 0
        for first in firsts:
            keys, own = self._edges(first), range(max(first, part.start), min(first + _ROWS, part.stop))
            cuts = np.searchsorted(keys, n * np.arange(own.start - first, own.stop - first + 1))
            ends.append(count + cuts[1:] - cuts[0])
            columns[count : ends[-1][-1]] = keys[cuts[0] : cuts[-1]] % n
            count = int(ends[-1][-1])
        local = assembly.csr(np.ones(count), columns[:count], np.concatenate(ends), n)
        return RowBlock(local, self.shape, part.start, comm)
