"""The exact fill of a Cholesky factor in a given order, in time nearly linear in the matrix's entries.

Row i of the factor is the part of the elimination tree between i and the entries of row i of the matrix. So
a column is as long as the number of such parts that hold it (Gilbert, Ng and Peyton, 1994).
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from gmfdist.backends.protocols import Fill


def _lower(matrix: Any, order: np.ndarray) -> Any:
    """Return the strict lower triangle of the reordered graph. An edge's weight is its later node."""
    place, n = np.empty(len(order), matrix.indices.dtype), len(order)
    place[order] = np.arange(n)
    rows, columns = np.repeat(place, np.diff(matrix.indptr)), place[matrix.indices]
    below = np.flatnonzero(columns < rows)
    starts = np.searchsorted(below, matrix.indptr).astype(place.dtype)
    # Unlike an array, a matrix narrows its indices, as the graph routines of older SciPy need.
    return sp.csr_matrix((rows[below].astype(float), columns[below], starts), shape=(n, n))[order]


def _tree(lower: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each node's parent in the elimination tree, its place in a postorder, and its subtree's size.

    A lightest spanning forest joins the same nodes at the same time as the graph does, with far fewer edges.
    """
    n, forest = lower.shape[0], csgraph.minimum_spanning_tree(lower).tocoo()
    root, parent, sizes, first = list(range(n + 1)), [n] * n, [1] * n, [0] * (n + 1)
    for node, child in zip(forest.row.tolist(), forest.col.tolist(), strict=True):
        while (above := root[child]) != child:
            root[child], child = node, above
        root[child] = parent[child] = node
        first[child] = sizes[node] - 1
        sizes[node] += sizes[child]
    done = 0
    for node in reversed(range(n)):
        if parent[node] == n:
            first[node], done = done, done + sizes[node]
        else:
            first[node] += first[parent[node]]
    return np.array(parent), np.add(first[:n], sizes) - 1, np.array(sizes)


def _largest_between(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the maximum of each ``values[start:stop]``, from two windows whose length is a power of 2."""
    found, levels = np.empty(len(starts), values.dtype), np.frexp(stops - starts)[1] - 1
    for level in range(levels.max(initial=-1) + 1):
        these, width = np.flatnonzero(levels == level), 1 << level
        found[these] = np.maximum(values[starts[these]], values[stops[these] - width])
        values = np.maximum(values[:-width], values[width:])
    return found


def factor_lengths(matrix: Any, order: np.ndarray) -> np.ndarray:
    """Return the number of entries in each column of the Cholesky factor, for this order of elimination.

    The matrix must be in CSR form, with a symmetric pattern.
    """
    n, lower = len(order), _lower(matrix, order)
    parent, place, sizes = _tree(lower)
    parents, first = np.empty(n, int), np.empty(n, int)
    parents[place], first[place] = np.append(place, n)[parent], place - sizes + 1
    rows = sp.csr_array((lower.data, place[lower.indices].astype(lower.indptr.dtype), lower.indptr), (n, n))
    rows.sort_indices()
    # A row's part gains a path at each entry, up to where that meets the path of the entry before it.
    nodes, occupied = rows.indices, np.flatnonzero(np.diff(rows.indptr))
    follows = np.ones(len(nodes), bool)
    follows[rows.indptr[occupied]] = False
    branches = np.flatnonzero(follows[1:] & (nodes[:-1] < first[nodes[1:]]))
    begins = np.concatenate([nodes[~follows], nodes[branches + 1]])
    ends = np.concatenate([place[occupied], _largest_between(parents, nodes[branches], nodes[branches + 1])])
    sums = np.append(0, np.cumsum(np.bincount(begins, minlength=n) - np.bincount(ends, minlength=n)))
    return (1.0 + sums[1:] - sums[first])[place]


def fill_of(lengths: np.ndarray) -> Fill:
    """Return the entries and flops of a factor whose columns have these lengths."""
    return Fill(float(lengths.sum()), float(lengths @ lengths))


def minimum_degree(matrix: Any) -> np.ndarray:
    """Return SuperLU's minimum degree order.

    SciPy gives it only with a factorization, so this runs an incomplete one that drops every entry.
    """
    n, rows = matrix.shape[0], np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    below = np.flatnonzero(matrix.indices < rows)
    half = np.ones(len(below)), matrix.indices[below], np.searchsorted(below, matrix.indptr)
    dominant, symmetric = sp.csc_matrix(half, (n, n)) + n * sp.eye(n, format="csc"), {"SymmetricMode": True}
    return np.argsort(spilu(dominant, n, 1, "basic", "MMD_AT_PLUS_A", 0, 1, 1, symmetric).perm_c)
