"""A lower bound on the fill of a factor, from the core of a graph: its nodes with the most edges.

The factor of a network is mostly one dense block, and a symbolic analysis takes time in proportion to that
block. A part of a graph fills in no more than the whole. So a small core can show that a factorization is
hopeless, at a fraction of the cost. Functions are collective unless they say otherwise.
"""

from __future__ import annotations

from bisect import bisect_left
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from gmfdist.backends.protocols import Fill
from gmfdist.operators.operator import Operator
from gmfdist.parallel import SERIAL, Comm, assembly
from gmfdist.parallel.line_sums import places
from gmfdist.parallel.rowblock import RowBlock

# These only tune speed.
_SHARES = 1 / 16, 1 / 8, 1 / 4, 1 / 2  # The longest lines with these shares of the entries are tried in turn.
_LONGEST = 1 << 12  # Lines with more entries than this count as equally long.
_STEPS = 32  # A core's size is chosen from so many.


def _longest(comm: Comm, lengths: np.ndarray, part: range, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the longest rows or columns of all ranks, which have about this share of the entries.

    Return their indices in ascending order, and how far down the list by length each is, from 0 to 1.
    """
    classes = np.minimum(lengths, _LONGEST)
    entries = comm.sum(np.bincount(classes, lengths, _LONGEST + 1))
    beyond = entries.sum() - np.cumsum(entries)  # in longer lines
    least = int(np.argmax(beyond < share * entries.sum()))
    last = (share * entries.sum() - beyond[least]) / entries[least] * comm.max(part.stop)
    own = np.flatnonzero(classes >= least)
    own = own[(classes[own] > least) | (part.start + own < last)]
    ids, sizes = map(np.concatenate, zip(*comm.allgather((part.start + own, lengths[own])), strict=True))
    return ids, np.argsort(np.argsort(-sizes, kind="stable")) / max(len(ids), 1)


def _among(ids: np.ndarray, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return which indices are among the ascending ``ids``, and their places there. Not collective."""
    at = np.searchsorted(ids, indices).clip(max=len(ids) - 1)
    return (found := ids[at] == indices), at[found]


def _core(M: Operator, augmented: bool, share: float) -> Any:
    """Return on rank 0 the graph among the longest lines, with the nodes in order of their lengths."""
    T, comm = M.T, M.comm
    if augmented:
        A = T.turned() if T.flipped else T
        rows, row_keys = _longest(comm, A.row_lengths, A.rows, share)
        columns, keys = _longest(comm, A.column_lengths, A.columns, share)
        pattern, own, keys = A.places(), A.rows, np.append(row_keys, keys)
    else:
        local, own = M.sparse_part.local, M.sparse_part.rows
        rows, keys = _longest(comm, np.diff(local.indptr), own, share)
        columns, pattern = rows, places(local)
    picked, first = np.zeros(len(own), bool), own.start
    picked[rows[(first <= rows) & (rows < own.stop)] - first] = True
    edges = [np.empty((2, 0), np.intp)]
    for i, j in pattern if len(columns) else ():
        found, at = _among(columns, j[kept := picked[i]])
        edges.append(np.array([np.searchsorted(rows, i[kept][found] + first), at + len(rows) * augmented]))
    gathered: list[Any] = comm.alltoall([np.hstack(edges), *[None] * (comm.size - 1)])
    if comm.rank:
        return None
    ends = np.argsort(np.argsort(keys, kind="stable"))[np.hstack(gathered)]
    graph = sp.csr_array((np.ones(ends.shape[1]), tuple(ends)), (len(keys), len(keys)))
    return sp.csr_array(graph + graph.T)


def _most_block(graph: Any) -> float:
    """Return about the largest dense block that a factor of the graph could have. Not collective.

    It has no more rows than the graph has nodes, or independent cycles.
    """
    size, edges = graph.shape[0], (graph.nnz - np.count_nonzero(graph.diagonal())) / 2
    return min(size, edges - size + csgraph.connected_components(graph, directed=False)[0]) if size else 0


def _fill_up_to(M: Operator, graph: Any, order: int) -> Fill | None:
    """Analyse the first nodes of the graph, whose dense block may have about this order. Not collective."""
    sizes = np.linspace(0, graph.shape[0], _STEPS + 1).astype(int)[1:].tolist()
    size = sizes[bisect_left(sizes, True, key=lambda size: _most_block(graph[:size, :size]) >= order)]
    core = RowBlock(graph[:size, :size], (size, size))
    return M.T.backend.on(SERIAL).analyse(assembly.shifted(core, 1.0))


def least_fill(M: Operator, augmented: bool, order: int) -> Fill | None:
    """Return the fill of a core whose dense block has at most about this order.

    The graph is that of the ``augmented`` matrix, or else of M. Rank 0 holds the core. The result is None if
    the core would be much of the graph.
    """
    for share in _SHARES:
        graph = _core(M, augmented, share)
        if M.comm.once(_most_block, graph) >= order:
            return M.comm.once(_fill_up_to, M, graph, order)
    return None
