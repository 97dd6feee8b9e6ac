"""Predicting the fill of a Cholesky factorization from the matrix's graph, without factorizing."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from gmfdist.backends.protocols import Fill
from gmfdist.backends.symbolic import factor_lengths, fill_of, minimum_degree
from gmfdist.parallel.assembly import on_first_rank
from gmfdist.parallel.rowblock import RowBlock

# These only tune speed.
# The larger sample is 1/_SAMPLE_SHARE of the graph, and the smaller is 1/_SAMPLE_RATIO of the larger.
_SAMPLE_SHARE, _SAMPLE_RATIO = 16, 4
# The larger sample has between these numbers of nodes.
_LEAST_SAMPLE, _LARGEST_SAMPLE = 32, 8192
# A graph is gathered if it has at most this many entries, or if more than this fraction of its nodes have a
# neighbour on another rank.
_QUICKLY_GATHERED, _WIDE_BORDER = 3e6, 0.1
LOCAL = 0.1
"""A graph has small separators if they predict a factor below this fraction of a dense one."""


def dense_fill(size: float) -> Fill:
    """Return the entries and flops of a dense Cholesky factorization of this order."""
    return Fill(size * (size + 1) / 2, size**3 / 3)


def _pattern(matrix: Any) -> Any:
    return sp.csr_matrix((np.ones(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape)


def _largest_component(graph: Any) -> np.ndarray:
    """Return the nodes of the largest connected component, in breadth-first order."""
    order = csgraph.breadth_first_order(graph, int(graph.indices[0]), return_predecessors=False)
    if 2 * len(order) < graph.shape[0]:
        labels = csgraph.connected_components(graph, directed=False)[1]
        start = int(np.argmax(labels == np.bincount(labels).argmax()))
        order = csgraph.breadth_first_order(graph, start, return_predecessors=False)
    return order


def _widest_level(graph: Any) -> int:
    """Estimate the size of a separator of the graph's largest component.

    It is the widest level of a breadth-first search from a far node.
    """
    if not graph.nnz:
        return 0
    order = _largest_component(graph)
    order, parents = csgraph.breadth_first_order(graph, int(order[-1]))
    place = np.empty(graph.shape[0], np.int64)
    place[order] = np.arange(len(order))
    # The queue holds, at any moment, the nodes between one being visited and its parent: about a level.
    return int(np.max(np.arange(1, len(order)) - place[parents[order[1:]]], initial=1))


def _dissection(size: int, separator: float, entries: float) -> Fill:
    """Predict the fill of nested dissection on ``size`` nodes, if the parts split as the whole graph does.

    The constants were fitted to 2-D and 3-D grids.
    """
    exponent = max(0.5, math.log(max(separator, 1)) / math.log(max(size, 2)))
    parts = 2.0 ** np.arange(max(1, int(math.log2(max(size, 2)))))
    separators = np.minimum(separator, (size / parts) ** exponent)
    full = dense_fill(size)
    return Fill(
        min(entries / 2 + 2 * float(parts @ separators**2), full.entries),
        min(6 * float(parts @ separators**3), full.flops),
    )


def fill_by_separators(matrix: RowBlock, may_gather: bool = False) -> Fill:
    """Estimate the fill from the size of the graph's separators. Collective.

    The estimate is quick. It is close for meshes, and far too high for graphs with hubs.

    The ranks' blocks show the separators only roughly, and not at all in a bad order. So if rank 0
    ``may_gather`` the graph, it does, unless that is large and well ordered.
    """
    comm, local, rows = matrix.comm, matrix.local, matrix.rows
    if not sp.issparse(local):
        return dense_fill(matrix.shape[0])
    # This rank's part of the graph, without a copy of the entries: an edge that leaves it becomes a loop.
    indices = local.indices - local.indices.dtype.type(rows.start)
    leaving = np.flatnonzero((indices < 0) | (indices >= len(rows)))
    indices[leaving] = np.searchsorted(local.indptr, leaving, "right") - 1
    border, weights = len(np.unique(indices[leaving])), local.data.view(float)[: local.nnz]
    graph = sp.csr_matrix((weights, indices, local.indptr), shape=(len(rows), len(rows)))
    # A cut along the ranks' blocks shows only 1/size of a separator; their borders show one across them.
    n, (borders, entries) = matrix.shape[0], comm.sum(np.array([border, local.nnz], float))
    widest, across = comm.max(_widest_level(graph)), borders / max(1, 2 * (comm.size - 1))
    separator = borders / 2 if borders > n / 2 else max(widest, across)
    if may_gather and (entries <= _QUICKLY_GATHERED or borders > _WIDE_BORDER * n):
        whole = on_first_rank(matrix)
        separator = comm.once(lambda: _widest_level(_pattern(whole)))
    return _dissection(n, float(separator), float(entries))


def has_small_separators(matrix: Any) -> bool:
    """Return whether the separators of the graph predict a factor far smaller than a dense one."""
    n = matrix.shape[0]
    return _dissection(n, _widest_level(_pattern(matrix)), matrix.nnz).entries < LOCAL * dense_fill(n).entries


def _by_minimum_degree(graph: Any) -> Fill:
    return fill_of(factor_lengths(graph, minimum_degree(graph)))


def fill_by_samples(matrix: Any) -> Fill:
    """Estimate the fill by ordering two neighbourhoods of one node, and extrapolating from their fills.

    The estimate is within a factor of 2 for meshes and road networks, which have small separators. For other
    graphs it can be far too low.
    """
    graph, n = _pattern(matrix), matrix.shape[0]
    order = _largest_component(graph) if graph.nnz else np.empty(0, int)
    if (size := min(len(order) // _SAMPLE_SHARE, _LARGEST_SAMPLE)) < _LEAST_SAMPLE:
        return _by_minimum_degree(graph)
    samples = (np.sort(order[:count]) for count in (size // _SAMPLE_RATIO, size))
    fills = [np.array(_by_minimum_degree(graph[nodes][:, nodes])[:2]) for nodes in samples]
    exponents = np.maximum(np.log(fills[1] / fills[0]) / math.log(_SAMPLE_RATIO), 1)
    largest = np.minimum(fills[1] * (len(order) / size) ** exponents, dense_fill(len(order))[:2])
    return Fill(*(largest * n / len(order)).tolist())  # the other components are no worse
