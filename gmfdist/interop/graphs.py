"""A graph as a matrix with the user's node ids."""

from __future__ import annotations

import os
from collections.abc import Iterator, Set
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from gmfdist.errors import InputError, warn
from gmfdist.interop import graph_edges as edges
from gmfdist.interop.containers import is_instance, type_name
from gmfdist.interop.graph_frames import from_frame
from gmfdist.interop.user_objects import adopt_matrix
from gmfdist.io.lookalikes import note_on_lookalikes
from gmfdist.io.text.numbers import REAL
from gmfdist.operators.matrix import MatrixFree
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.rowblock import RowBlock

_VIEWS = "networkx.classes.reportviews"
_OTHER_TABLES = ("polars", "pyarrow")
"""The libraries whose tables are refused, since NumPy would make a matrix even of one that lists edges."""


class Graph(NamedTuple):
    """A graph's matrix, with the ids of its nodes."""

    matrix: RowBlock | MatrixFree
    sources: np.ndarray
    """The ids of this rank's rows."""
    targets: np.ndarray
    """The ids of this rank's columns."""
    bipartite: bool = False
    """Whether rows and columns are different nodes.

    If not, the sources are the targets, in the same order.
    """
    weight: str | None = None
    positional: bool = False
    """Whether a node whose label is a word can also be given by its position, counted from 0."""
    notes: tuple[str, ...] = ()
    """Doubts about the reading, for the result."""


def numbered(matrix: RowBlock | MatrixFree, first: int = 0, bipartite: bool = False) -> Graph:
    """Return the graph of a matrix, with ids that count its rows and its columns from ``first``."""
    rows, columns = (first + np.arange(part.start, part.stop) for part in (matrix.rows, matrix.columns))
    return Graph(matrix, rows, columns, bipartite or matrix.shape[0] != matrix.shape[1])


def find(ids: np.ndarray, part: range, node: Any, comm: Comm) -> int:
    """Return a node's global place among the ids, or −1. Text also finds an integer id. Collective."""
    at = -1
    with suppress(TypeError, ValueError):
        key = int(node) if ids.dtype.kind in "iu" and isinstance(node, str) else node
        at = part.start + ids.tolist().index(key)
    return max(comm.allgather(at))


def _position(node: Any, ids: np.ndarray, length: int, comm: Comm) -> int:
    """Return the node as a position, or −1 if it is none, or if some id is a number too. Collective."""
    numbers = comm.sum(sum(bool(REAL.fullmatch(str(own))) for own in ids.tolist()))
    return int(node) if str(node).isdecimal() and int(node) < length and not numbers else -1


def locate(graph: Graph, node: Any, axis: int) -> int:
    """Return the row (axis 0) or the column (axis 1) of a node, or refuse an unknown node. Collective."""
    A = graph.matrix
    ids, part = (graph.targets, A.columns) if axis else (graph.sources, A.rows)
    if (at := find(ids, part, node, A.comm)) < 0 and graph.positional:
        at = _position(node, ids, A.shape[axis], A.comm)
    if at < 0:
        mine = [name for name in ids.tolist() if str(name).casefold() == str(node).casefold()][:1]
        hint = "".join([f"; did you mean {name!r}?" for some in A.comm.allgather(mine) for name in some][:1])
        raise InputError(f"the graph has no node {node!r} that could be a {('source', 'target')[axis]}{hint}")
    return at


def _holds_names(rows: Any) -> bool:
    with suppress(IndexError, KeyError, TypeError):
        return isinstance(rows[0][0], str)
    return False


def _edges_of(graph: Any, bipartite: Any, weight: Any, ends: dict[str, Any]) -> edges.Edges | None:
    """Convert a frame, a library's graph or a list of edges. Return None for a matrix without labels."""
    if is_instance(graph, "pandas", "Series") and graph.index.nlevels == 2:
        graph = graph.to_frame("weight" if graph.name is None else graph.name)
    if is_instance(graph, "pandas", "DataFrame"):
        return from_frame(graph, bipartite, weight, ends)
    if ends:
        raise InputError(
            f"{next(iter(ends))} picks a column of a frame, but the graph is a {type_name(graph)}"
        )
    if is_instance(graph, "networkx", "Graph"):
        return edges.from_networkx(graph, bipartite, weight)
    if is_instance(graph, "igraph", "Graph"):
        return edges.from_igraph(graph, bipartite, weight)
    if isinstance(graph, list) and edges.lists_edges(graph):
        return edges.from_tuples(graph, bipartite, weight)
    if isinstance(graph, list | tuple | np.ndarray) and _holds_names(graph):
        raise InputError(
            "a list of lists or an array is a matrix, and must hold numbers; give edges as a list of tuples"
        )
    return None


def _lookalikes(found: edges.Edges) -> Iterator[str]:
    """Yield notes on nodes that print alike but were kept apart."""
    for ids in (found.sources, found.targets)[: 1 + found.bipartite]:
        if ids.dtype == object:
            names = [node for node in ids.tolist() if isinstance(node, str)]
            yield note_on_lookalikes(names, SERIAL)
            numbers = {str(node) for node in ids.tolist() if isinstance(node, int)} if names else set()
            if twins := numbers.intersection(names):
                yield f"the number {min(twins)} and the text {min(twins)!r} were kept apart, as two nodes"


def adopt_graph(
    graph: Any, engine: str, bipartite: Any, weight: Any, ends: dict[str, Any]
) -> tuple[Graph, str]:
    """Convert anything that ``network`` takes to a ``Graph``, and return it with the engine to use.

    ``ends`` holds the user's ``source`` and ``target``, as far as they were given. The graph's notes are also
    issued as warnings.
    """
    if isinstance(graph, str | os.PathLike):
        raise InputError(f"graph must be a matrix, a frame or a graph; for a file: gmfdist network {graph}")
    if is_instance(graph, _VIEWS, "OutMultiEdgeView"):
        graph = graph()  # Calling the view drops the keys, which would pass for weights.
    if isinstance(graph, Iterator | Set) or is_instance(graph, _VIEWS, "OutEdgeDataView"):
        graph = list(graph)
    if type_name(graph).partition(".")[0] in _OTHER_TABLES:
        raise InputError(
            f"graph cannot be a {type_name(graph)}: use .to_pandas(), or .to_numpy() for a matrix"
        )
    if (found := _edges_of(graph, bipartite, weight, ends)) is None:
        matrix, engine = adopt_matrix(graph, engine)
        return numbered(matrix, bipartite=bipartite is True), engine
    matrix, engine = adopt_matrix(found.matrix, engine)
    notes = tuple(filter(None, (*found.notes, *_lookalikes(found))))
    for note in notes:
        warn(note)
    return Graph(
        matrix, found.sources, found.targets, found.bipartite, found.weight, found.positional, notes
    ), engine
