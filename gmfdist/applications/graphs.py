"""A graph as a matrix with the user's node ids."""

from __future__ import annotations

import os
import sys
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gmfdist.engines.matrix import MatrixFree
from gmfdist.errors import InputError
from gmfdist.evaluation.user_objects import adopt_matrix
from gmfdist.parallel.rowblock import RowBlock


class Graph(NamedTuple):
    matrix: RowBlock | MatrixFree
    sources: np.ndarray
    """The ids of this rank's rows."""
    targets: np.ndarray
    """The ids of this rank's columns."""


def numbered(matrix: RowBlock | MatrixFree, first: int = 0) -> Graph:
    """The graph whose ids count the rows and the columns from ``first``."""
    rows, columns = (first + np.arange(part.start, part.stop) for part in (matrix.rows, matrix.columns))
    return Graph(matrix, rows, columns)


def locate(graph: Graph, node: Any, axis: int) -> int:
    """The row (axis 0) or the column (axis 1) of a node. Text also finds an integer id. Collective."""
    A = graph.matrix
    ids, part = (graph.targets, A.columns) if axis else (graph.sources, A.rows)
    at = -1
    with suppress(TypeError, ValueError):
        key = int(node) if ids.dtype.kind in "iu" and isinstance(node, str) else node
        at = part.start + ids.tolist().index(key)
    if (at := max(A.comm.allgather(at))) < 0:
        mine = [name for name in ids.tolist() if str(name).casefold() == str(node).casefold()][:1]
        hint = "".join([f"; did you mean {name!r}?" for some in A.comm.allgather(mine) for name in some][:1])
        raise InputError(f"the graph has no node {node!r} that could be a {('source', 'target')[axis]}{hint}")
    return at


def _sides(graph: Any, bipartite: Any) -> tuple[list[Any], list[Any]]:
    if bipartite is True:
        marks = dict(graph.nodes(data="bipartite"))
        if not set(marks.values()) <= {0, 1}:
            raise InputError("bipartite=True needs a `bipartite` attribute of 0 or 1 on every node")
        bipartite = [node for node, mark in marks.items() if mark == 0]
    try:
        side = set(bipartite)
    except TypeError:
        raise InputError(f"bipartite must be True or the nodes of one side, not {bipartite!r}") from None
    if strangers := [node for node in side if node not in graph]:
        raise InputError(f"bipartite: the graph has no node {strangers[0]!r}")
    for u, v in graph.edges():
        if (u in side) == (v in side) or (graph.is_directed() and v in side):
            raise InputError(f"bipartite: the edge ({u!r}, {v!r}) does not lead from that side to the other")
    return [node for node in graph if node in side], [node for node in graph if node not in side]


def _from_networkx(graph: Any, bipartite: Any, weight: str | None) -> tuple[Any, list[Any], list[Any]]:
    import networkx

    rows, columns = (list(graph),) * 2 if bipartite is None else _sides(graph, bipartite)
    if not rows or not columns:
        raise InputError("the graph has no nodes" + " on one side" * (bipartite is not None))
    nodes = rows if bipartite is None else rows + columns
    try:
        A = networkx.to_scipy_sparse_array(graph, nodes, float, weight)
    except (TypeError, ValueError) as error:
        raise InputError(f"the edge attribute {weight!r} must hold real numbers: {error}") from None
    return A if bipartite is None else A[: len(rows), len(rows) :], rows, columns


def adopt_graph(graph: Any, engine: str, bipartite: Any, weight: str | None) -> tuple[Graph, str]:
    """A NetworkX graph or a matrix in our terms, and the engine that will work on it."""
    networkx = sys.modules.get("networkx")
    if networkx is None or not isinstance(graph, networkx.Graph):
        if isinstance(graph, str | os.PathLike):
            raise InputError(
                f"graph must be a matrix or a NetworkX graph; for a file: gmfdist network {graph}"
            )
        matrix, engine = adopt_matrix(graph, engine)
        return numbered(matrix), engine
    A, *sides = _from_networkx(graph, None if bipartite is False else bipartite, weight)
    matrix, engine = adopt_matrix(A, engine)
    return Graph(matrix, *(np.fromiter(side, object, len(side)) for side in sides)), engine
