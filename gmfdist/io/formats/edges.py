"""Edge lists: a line ``i j [weight]`` adds its weight, 1 if it has none, to A[i, j]."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from gmfdist.io.assemble import index_type, sparse_block
from gmfdist.io.exchange import Batch, drain
from gmfdist.io.numbering import number_integers, number_names
from gmfdist.io.request import MatrixFile, Request
from gmfdist.io.text.headers import NO_WEIGHT, WEIGHT, edge_columns
from gmfdist.io.text.layout import Layout
from gmfdist.io.text.lines import shown
from gmfdist.io.text.numbers import REAL
from gmfdist.parallel import Comm


class _Nodes:
    """The nodes on one side of the edges, or on both. Until they are numbered, each has a local key."""

    def __init__(self, layout: Layout, columns: tuple[int, ...], named: bool) -> None:
        self.layout = layout
        self.named = named or any(layout.mostly(column, "tn") for column in columns)
        self.places: dict[str, int] = {}
        self.keys: dict[str, int] = {}
        cells = [row[column] for row in layout.sample for column in columns if column < len(row)]
        padded = len(set(map(len, cells))) == 1 and any(re.match(r"0\d+$", cell) for cell in cells)
        self.padding = len(cells[0]) if padded and not self.named else 0

    def key(self, at: int, side: int, cell: str) -> int:
        if self.named:
            if cell not in self.keys:
                self.keys[self.layout.name(at, cell)] = len(self.keys)
                self.places[cell] = at + side
            return self.keys[cell]
        if re.fullmatch(r"[+-]?[0-9]{1,19}", cell) and abs(int(cell)) < 2**63:
            return int(cell)
        if (
            REAL.fullmatch(cell)
            and (value := self.layout.value(at, cell).real) % 1 == 0
            and abs(value) < 2**53
        ):
            return int(value)
        raise self.layout.text.error(
            at,
            f"the id {shown(cell)} is not a 64-bit integer as the others are; "
            "--format named-edges takes all ids as names",
        )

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


def _columns(request: Request, layout: Layout) -> tuple[int, int, int | None]:
    """Where the sources, the targets and the weights are."""
    if layout.width < 2:
        raise layout.text.error(layout.body, "an edge needs two ids on a line, but there is one")
    header = list(layout.header)
    source, target = edge_columns(header) or (0, 1)
    others = [k for k in range(layout.width) if k not in (source, target)]
    if not header:
        return source, target, others[0] if others else None
    named = [k for k in others if WEIGHT.search(header[k])]
    numeric = [
        k for k in others if header[k] and not NO_WEIGHT.search(header[k]) and not layout.mostly(k, "t")
    ]
    if len(weights := named or numeric) > 1:
        weights = [k for k in weights if header[k].lower() == "weight"]
        if len(weights) != 1:
            raise request.error(
                f"several of its columns could be the weights ({', '.join(header)}); name one `weight`"
            )
    return source, target, weights[0] if weights else None


def _parse_quickly(
    layout: Layout, offset: int, data: bytes, columns: tuple[Any, ...], nodes: list[_Nodes]
) -> Batch | None:
    *ends, weight = columns
    types = {weight: "f8", **{k: "O" if side.named else "i8" for k, side in zip(ends, nodes, strict=True)}}
    named = "O" in types.values()
    found = layout.load(data, [(str(k), types.get(k, "U1")) for k in range(layout.width)], named)
    if found is None:
        return None
    weights = np.broadcast_to(1.0, len(found)) if weight is None else found[str(weight)][:, 0].copy()
    cells = [found[str(k)][:, 0] for k in ends]
    names = {side: list(map(str.strip, cells[side])) for side in (0, 1) if nodes[side].named}
    if not np.isfinite(weights).all() or not all(map(all, names.values())):
        return None
    keys = [some.copy() for some in cells]
    for side, some in names.items():
        keys[side] = nodes[side].keys_of(some, offset + side)
    return keys[0], keys[1], weights


def _parse(layout: Layout, offset: int, data: bytes, columns: tuple[Any, ...], nodes: list[_Nodes]) -> Batch:
    """The keys of a chunk's sources and targets, and its weights."""
    if (batch := _parse_quickly(layout, offset, data, columns, nodes)) is not None:
        return batch
    source, target, weight = columns
    named = nodes[0].named or nodes[1].named
    ends, values = [], []
    for at, cells in layout.rows(offset, data, names=named):
        ends.append((nodes[0].key(at, 0, cells[source]), nodes[1].key(at, 1, cells[target])))
        values.append(1.0 if weight is None else layout.value(at, cells[weight]))
    return *np.array(ends, np.int64).reshape(-1, 2).T, np.array(values)


def _check_count(request: Request, layout: Layout, count: int) -> None:
    """SNAP's files state their number of edges; some count an undirected edge twice."""
    stated = re.search(r"Nodes: \d+\s+Edges: (\d{1,19})", "\n".join(layout.remarks))
    if stated and request.format is None and count < int(stated[1]) != 2 * count:
        raise request.error(
            f"truncated: its header states {int(stated[1]):,} edges, but it has {count:,}; "
            "--format edges reads it as it is"
        )


def read(request: Request, layout: Layout) -> MatrixFile:
    comm, named = request.comm, request.format == "named-edges"
    with request.local():
        columns = _columns(request, layout)
        if request.bipartite:
            nodes = [_Nodes(layout, (column,), named) for column in columns[:2]]
        else:
            nodes = [_Nodes(layout, columns[:2], named)] * 2
        parsed, count = [], 0
        for offset, data in layout.text.share(layout.body, comm.rank, comm.size):
            parsed.append(_parse(layout, offset, data, columns, nodes))
            if 32 * (count := count + len(parsed[-1][0])) > request.memory / comm.size:
                raise request.error(
                    f"too large: its edges need more than the {request.memory // 10**6:,} MB of memory"
                )
    _check_count(request, layout, comm.sum(count))
    sources, targets = nodes
    if request.bipartite:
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
    note = ""
    doubtful = sources.named and not (layout.header or named or request.bipartite) and sources.count > 2
    # Names are numbered as they first appear, so those of the first line are 0 and 1.
    if doubtful and comm.sum(sum(int(np.sum(ends < 2)) for batch in batches for ends in batch[:2])) == 2:
        note = (
            f"{request.stream}: its first line was read as an edge, but its names occur nowhere else. "
            "If it is a header, put '# ' in front of it"
        )
    return MatrixFile(sparse_block(request, batches, shape, dtype), "edges", sources.ids, targets.ids, note)
