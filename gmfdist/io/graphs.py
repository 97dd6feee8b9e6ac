"""Assembling the edges that each rank has read, in any format, into a matrix with its nodes' ids."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from gmfdist.io.assemble import sparse_block
from gmfdist.io.exchange import Batch, drain
from gmfdist.io.limits import Contents
from gmfdist.io.nodes import IntegerNodes, NamedNodes, Nodes
from gmfdist.io.request import MatrixFile, ReadRequest, TableRequest
from gmfdist.io.schema import Schema
from gmfdist.parallel.occupied import empty_columns
from gmfdist.parallel.rowblock import RowBlock

_SHARE_FOR_NAMES = 1 / 16
"""The fraction of a rank's memory that the names of one side may take before repeats are dropped."""


def note_on_shared_ids(A: RowBlock, schema: Schema, request: TableRequest) -> str:
    """Return a note if a source and a target became one node, though they may be of two kinds. Collective."""
    if schema.edges is None or not schema.perhaps_bipartite:
        return ""
    # Every node is a source or a target, so those that are both remain when the others are taken away.
    only_targets, only_sources = np.sum(np.diff(A.local.indptr) == 0), np.sum(empty_columns(A))
    if not (shared := A.shape[0] - int(A.comm.sum(only_targets + only_sources))):
        return ""
    source, target = schema.edges.name(schema.edges.source), schema.edges.name(schema.edges.target)
    two, one = (request.spelt("bipartite", apart) for apart in (True, False))
    return (
        f"{source!r} and {target!r} have {shared:,} id{'s' * (shared > 1)} in common, and each was taken for "
        f"one node. If those columns hold two kinds of nodes, give {two}; if they hold one, {one} says so"
    )


class EdgeList:
    """The edges that this rank has read so far."""

    def __init__(
        self, request: ReadRequest, schema: Schema, named: Sequence[bool], padding: Sequence[int] = (0, 0)
    ) -> None:
        """Start an empty edge list.

        ``named`` says whether the ids are names, and ``padding`` gives the digits of zero-padded integer ids,
        or 0. Each has one item for the sources and one for the targets.
        """
        self._request, self._schema = request, schema
        memory = request.limits.budget or request.limits.memory / request.comm.size
        self._weights: list[np.ndarray] = []
        self.count = 0

        def nodes(names: bool, digits: int) -> Nodes:
            return NamedNodes(_SHARE_FOR_NAMES * memory) if names else IntegerNodes(digits)

        self.nodes = (
            list(map(nodes, named, padding)) if schema.bipartite else [nodes(any(named), padding[0])] * 2
        )

    def add(self, place: int, sources: Any, targets: Any, weights: np.ndarray | None = None) -> None:
        """Add some edges. Their ``place`` must grow along the file, by at least 2 for each edge."""
        self.count += len(sources)
        self._request.limits.check_so_far(self._request.stream, self.count)
        for side, ids in enumerate((sources, targets)):
            self.nodes[side].add(side, ids, place)
        self._weights.append(np.broadcast_to(1.0, len(sources)) if weights is None else weights)

    def assemble(self, format: str) -> MatrixFile:
        """Number the nodes and sum the edges into a matrix. This uses up the edges. Collective."""
        request, comm, (sources, targets) = self._request, self._request.comm, self.nodes
        for nodes in dict.fromkeys(self.nodes):
            nodes.number(comm)
        shape = sources.count, targets.count
        request.check_size(shape, Contents(int(comm.sum(self.count))))
        dtype = complex if comm.sum(sum(map(np.iscomplexobj, self._weights))) else float
        batches: list[Batch] = list(
            zip(sources.columns(0), targets.columns(1), drain(self._weights), strict=True)
        )
        block = sparse_block(request, batches, shape, dtype)
        schema = self._schema
        found = MatrixFile(
            block, format, sources.ids, targets.ids, edges=schema.edges, bipartite=schema.bipartite
        )
        return found.with_notes(request.stream, [note_on_shared_ids(block, schema, request)])
