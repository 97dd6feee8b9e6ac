"""Edges as Python programs hold them (tuples, NetworkX, igraph), as a sparse matrix with ids."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from gmfdist.errors import InputError, warn


class _Unsaid(str):
    """A default string that can be told, by identity, from the same word given by the user."""


USUAL_WEIGHT = _Unsaid("weight")


class Edges(NamedTuple):
    """A graph's whole matrix, with the ids of its rows (``sources``) and of its columns (``targets``)."""

    matrix: Any
    sources: np.ndarray
    targets: np.ndarray
    bipartite: bool
    weight: str | None
    """The attribute or the column that gave the weights, if any did."""
    notes: tuple[str, ...] = ()
    """Doubts about the reading, for the user. Empty ones do not count."""
    positional: bool = False
    """Whether the graph was given as a matrix, so that its nodes have positions as well as ids."""


def as_ids(nodes: Sequence[Any]) -> np.ndarray:
    """Return the nodes as a 1-D array of objects."""
    return np.fromiter(nodes, object, len(nodes))  # Unlike np.array, this leaves a tuple whole.


def warn_of_weight(weight: Any, known: Iterable[Any]) -> None:
    """Warn that no edge has the attribute ``weight``, if the user named one, and list the ``known`` ones."""
    if weight is not None and weight is not USUAL_WEIGHT:
        listed = ", ".join(map(repr, dict.fromkeys(known))) or "none"
        message = f"no edge has the attribute {weight!r}, so every weight is 1; the edges have: {listed}"
        warn(message)


def _attribute(attributes: Sequence[Mapping[Any, Any]], weight: Any) -> tuple[list[Any], str | None]:
    """Return each edge's weight, 1 if it has none, and the attribute's name if any edge has it."""
    if weight is not None and any(weight in each for each in attributes):
        return [each.get(weight, 1) for each in attributes], str(weight)
    warn_of_weight(weight, (name for each in attributes for name in each))
    return [1] * len(attributes), None


def _summed(i: Any, j: Any, weights: Any, shape: tuple[int, int], name: str | None) -> Any:
    """Return the CSR matrix of the edges (i, j), with the weights of repeated edges summed."""
    if 0 in shape:
        raise InputError("the graph has no nodes" + " on one side" * any(shape))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            values = np.array(weights, float).reshape(len(i))
    except (TypeError, ValueError, np.exceptions.ComplexWarning) as error:
        raise InputError(f"the edge attribute {name!r} must hold real numbers: {error}") from None
    return sp.coo_array((values, (np.array(i, np.int64), np.array(j, np.int64))), shape).tocsr()


def _one_side(bipartite: Any, nodes: Iterable[Any]) -> set[Any]:
    """Return the set of nodes that the user gave as one side, after checking that the graph has them."""
    try:
        side = set(bipartite)
    except TypeError:
        raise InputError(f"bipartite must be True or the nodes of one side, not {bipartite!r}") from None
    if strangers := side.difference(nodes):
        raise InputError(f"bipartite: the graph has no node {min(strangers, key=repr)!r}")
    return side


def _between(
    nodes: list[Any], pairs: list[Any], weights: list[Any], name: str | None, directed: bool, bipartite: Any
) -> Edges:
    """Build the matrix of a graph that lists its nodes as well as its edges.

    ``bipartite`` holds the nodes of one side, or is None or False.
    """
    side = None if bipartite is None or bipartite is False else _one_side(bipartite, nodes)
    rows, columns = (
        [node for node in nodes if side is None or (node in side) == own] for own in (True, False)
    )
    row_of, column_of = ({node: k for k, node in enumerate(some)} for some in (rows, columns))
    i, j, values = [], [], []
    for (u, v), value in zip(pairs, weights, strict=True):
        ways = [(u, v)] if directed or u == v else [(u, v), (v, u)]
        if not (ways := [(a, b) for a, b in ways if a in row_of and b in column_of]):
            raise InputError(f"bipartite: the edge ({u!r}, {v!r}) does not lead from that side to the other")
        for a, b in ways:
            i.append(row_of[a])
            j.append(column_of[b])
            values.append(value)
    matrix = _summed(i, j, values, (len(rows), len(columns)), name)
    return Edges(matrix, as_ids(rows), as_ids(columns), side is not None, name)


def _marked(marks: Mapping[Any, Any], attribute: str) -> list[Any]:
    """Return the nodes that are marked 0, after checking that every mark is 0 or 1."""
    if not set(marks.values()) <= {0, 1}:
        raise InputError(f"bipartite=True needs a `{attribute}` attribute of 0 or 1 on every node")
    return [node for node, mark in marks.items() if mark == 0]


def from_networkx(graph: Any, bipartite: Any, weight: Any) -> Edges:
    """Convert a NetworkX graph. With ``bipartite=True``, the node attribute of that name gives the sides."""
    side = _marked(dict(graph.nodes(data="bipartite")), "bipartite") if bipartite is True else bipartite
    edges = list(graph.edges(data=True))
    weights, name = _attribute([edge[2] for edge in edges], weight)
    pairs = [edge[:2] for edge in edges]
    return _between(list(graph), pairs, weights, name, graph.is_directed(), side)


def from_igraph(graph: Any, bipartite: Any, weight: Any) -> Edges:
    """Convert an igraph graph. With ``bipartite=True``, the vertex attribute ``type`` gives the sides."""

    def column(attribute: str, default: Iterable[Any]) -> list[Any]:
        return list(graph.vs[attribute] if attribute in graph.vs.attributes() else default)

    nodes = column("name", range(graph.vcount()))
    if len(set(nodes)) < len(nodes) or None in nodes:
        raise InputError("the vertices' names must all differ; to go by their numbers, del graph.vs['name']")
    marks = dict(zip(nodes, column("type", [None] * len(nodes)), strict=True))
    side = _marked(marks, "type") if bipartite is True else bipartite
    attributes = [{key: it for key, it in edge.attributes().items() if it is not None} for edge in graph.es]
    weights, name = _attribute(attributes, weight)
    pairs = [(nodes[u], nodes[v]) for u, v in graph.get_edgelist()]
    return _between(nodes, pairs, weights, name, graph.is_directed(), side)


def _numbered(ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct ids, and each id's place among them.

    The order is the same as for a file: numbers by value, and names as they first appear.
    """
    if ids.dtype.kind in "iu":
        return np.unique(ids, return_inverse=True)
    try:
        nodes = list(dict.fromkeys(listed := ids.tolist()))
    except TypeError as error:
        raise InputError(f"a node must be a name or a number: {error}") from None
    if any(node is None or node != node for node in nodes):
        raise InputError("an edge has None or NaN for a node")
    if all(isinstance(node, numbers.Real) for node in nodes):
        nodes.sort()
    place = {node: k for k, node in enumerate(nodes)}
    return as_ids(nodes), np.fromiter(map(place.__getitem__, listed), np.int64, len(listed))


def from_columns(
    sources: np.ndarray, targets: np.ndarray, weights: Any, name: str | None, bipartite: Any
) -> Edges:
    """Build a graph from columns of sources, targets and weights. Its nodes are those that its edges have."""
    if apart := bipartite is not None and bipartite is not False:
        (rows, i), (columns, j) = _numbered(sources), _numbered(targets)
        if bipartite is not True and _one_side(bipartite, [*rows, *columns]) != set(rows):
            raise InputError("bipartite: the sources of the edges are one side; give bipartite=True")
    else:
        both = np.empty(2 * len(sources), sources.dtype if sources.dtype == targets.dtype else object)
        both[::2], both[1::2] = sources, targets
        rows, places = _numbered(both)
        columns, i, j = rows, places[::2], places[1::2]
    return Edges(_summed(i, j, weights, (len(rows), len(columns)), name), rows, columns, apart, name)


def lists_edges(items: Sequence[Any]) -> bool:
    """Return whether a list holds edges, rather than the rows of a matrix.

    It holds rows if the first two entries of its items are unlikely to be nodes.
    """
    if not items or not all(isinstance(item, tuple) for item in items):
        return False
    ends = [node for item in items for node in item[:2]]
    if not all(isinstance(node, numbers.Real) for node in ends):
        return True
    if not all(float(node).is_integer() for node in ends):
        return False
    width = len(items[0])
    adjacency = width > 2 and ((len(items) > 2 and set(ends) <= {0, 1}) or len(items) == width > 3)
    return not adjacency


def from_tuples(items: Sequence[tuple[Any, ...]], bipartite: Any, weight: Any) -> Edges:
    """Convert edges given as (source, target), with a weight or a mapping of attributes as any third item."""
    if (odd := next((item for item in items if len(item) not in (2, 3)), None)) is not None:
        raise InputError(
            f"an edge is (source, target) or (source, target, weight), not {str(odd)[:80]}; "
            "give a matrix as an array or a list of lists"
        )
    third: list[Any] = [item[2] if len(item) == 3 else {} for item in items]
    attributes = [each if isinstance(each, Mapping) else {weight: each} for each in third]
    weights, name = _attribute(attributes, weight)
    sources, targets = (as_ids([item[end] for item in items]) for end in (0, 1))
    return from_columns(sources, targets, weights, name, bipartite)
