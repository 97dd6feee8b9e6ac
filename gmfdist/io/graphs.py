"""From the edges that each rank has read, in any format, to a matrix with its nodes' ids."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from gmfdist.io.assemble import index_type, sparse_block
from gmfdist.io.edge_tables import EdgeColumns, WeightError, edge_columns
from gmfdist.io.exchange import Batch, drain
from gmfdist.io.numbering import number_integers, number_names
from gmfdist.io.request import MatrixFile, Request
from gmfdist.io.text.sample import Sample
from gmfdist.parallel import Comm

_BYTES_AN_EDGE = 32


class Nodes:
    """The nodes on one side of the edges, or on both. Until they are numbered, each has a local key.

    An integer id is its own key. ``padding`` is the number of digits with which it is written, if fixed.
    """

    def __init__(self, named: bool, padding: int = 0) -> None:
        self.named, self.padding = named, padding
        self.places: dict[str, int] = {}
        self.keys: dict[str, int] = {}

    def keys_of(self, names: list[str], first: int) -> np.ndarray:
        """The keys of a column of names. Their places, from ``first``, leave room for the other column's."""
        for name, place in dict(
            zip(names[::-1], range(first + 2 * len(names) - 2, first - 1, -2), strict=True)
        ).items():
            self.keys.setdefault(name, len(self.keys))
            self.places[name] = min(place, self.places.get(name, place))
        return np.fromiter(map(self.keys.__getitem__, names), np.int64, len(names))

    def number(self, keys: list[np.ndarray], comm: Comm) -> None:
        """Number the nodes, of which this rank has met ``keys``. Collective."""
        self.met: np.ndarray = np.arange(len(self.keys))
        if self.named:
            numbers, self.ids = number_names(self.places, comm)
        else:
            self.met = np.unique(np.concatenate([self.met, *map(np.unique, keys)]))
            numbers, self.ids = number_integers(self.met, comm)
        if self.padding:
            self.ids = np.array([f"{node:0{self.padding}}" for node in self.ids.tolist()], object)
        self.count = int(comm.sum(len(self.ids)))
        self.numbers: np.ndarray = numbers.astype(index_type(self.count))
        self.table = None
        if len(self.met) and int(self.met[-1]) - int(self.met[0]) < 8 * len(
            self.met
        ):  # faster than searching
            self.table = np.zeros(self.met[-1] - self.met[0] + 1, self.numbers.dtype)
            self.table[self.met - self.met[0]] = self.numbers

    def numbered(self, keys: np.ndarray) -> np.ndarray:
        if self.table is not None:
            return self.table[keys - self.met[0]]
        return self.numbers[np.searchsorted(self.met, keys)]


def choose_columns(request: Request, table: Sample) -> tuple[EdgeColumns, bool]:
    """The columns to read, and whether sources and targets are different nodes."""
    try:
        columns = edge_columns(table, request.weight)
    except WeightError as error:
        command = "" if request.graph else " (of gmfdist convert or network)"
        raise request.error(
            f"{error}; give --weight NAME or --weight none{command}; for a matrix, --format dense"
        ) from None
    return columns, request.bipartite or (request.graph and columns.two_kinds)


def check_memory(request: Request, count: int) -> None:
    """Refuse so many edges on one rank."""
    if _BYTES_AN_EDGE * count > request.memory / request.comm.size:
        raise request.error(
            f"too large: its edges need more than the {request.memory // 10**6:,} MB of memory"
        )


def graph_file(
    request: Request, format: str, columns: EdgeColumns, nodes: Sequence[Nodes], parsed: list[Batch]
) -> MatrixFile:
    """Sum batches of (source's key, target's key, weight). Empties ``parsed``. Collective."""
    comm, (sources, targets) = request.comm, nodes
    if apart := sources is not targets:
        sources.number([batch[0] for batch in parsed], comm)
        targets.number([batch[1] for batch in parsed], comm)
    else:
        sources.number([keys for batch in parsed for keys in batch[:2]], comm)
    shape = sources.count, targets.count
    request.check_size(shape, 0)
    dtype = complex if comm.sum(sum(np.iscomplexobj(batch[2]) for batch in parsed)) else float
    batches: list[Batch] = [
        (sources.numbered(i), targets.numbered(j), weights) for i, j, weights in drain(parsed)
    ]
    block = sparse_block(request, batches, shape, dtype)
    return MatrixFile(block, format, sources.ids, targets.ids, edges=columns, bipartite=apart)
