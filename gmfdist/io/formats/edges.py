"""Edge lists: a line ``i j [weight]`` adds its weight, 1 if it has none, to A[i, j]."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.io.edge_tables import EdgeColumns, like_times
from gmfdist.io.exchange import Batch
from gmfdist.io.graphs import Nodes, check_memory, choose_columns, graph_file
from gmfdist.io.request import MatrixFile, Request
from gmfdist.io.text.headers import counts_columns
from gmfdist.io.text.layout import Layout
from gmfdist.io.text.lines import shown
from gmfdist.io.text.numbers import REAL

_FEW_EDGES = 10  # So many may well all have different sources.


class _TextNodes(Nodes):
    def __init__(self, layout: Layout, columns: tuple[int, ...], named: bool) -> None:
        named = named or any(layout.mostly(column, "tn") for column in columns)
        cells = [cell for column in columns for cell in layout.column(column)]
        padded = len(set(map(len, cells))) == 1 and any(re.match(r"0\d+$", cell) for cell in cells)
        super().__init__(named, len(cells[0]) if padded and not named else 0)
        self.layout = layout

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
            f"the id {shown(self.layout.name(at, cell))} is not a 64-bit integer as the others are; "
            "--format named-edges takes all ids as names",
        )


def _parse_quickly(
    layout: Layout, offset: int, data: bytes, columns: tuple[Any, ...], nodes: list[_TextNodes]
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


def _weight(layout: Layout, at: int, cell: str) -> float | complex:
    try:
        return layout.value(at, cell)
    except InputError as error:
        if layout.header or not layout.mostly(2, "t"):
            raise
        raise InputError(
            f"{error}; without a header, the third column is the weight. Add one, such as source,target,kind "
            "or index,source,target; if names have blanks in them, separate the cells by commas"
        ) from None


def _parse(
    layout: Layout, offset: int, data: bytes, columns: tuple[Any, ...], nodes: list[_TextNodes]
) -> Batch:
    """The keys of a chunk's sources and targets, and its weights."""
    if (batch := _parse_quickly(layout, offset, data, columns, nodes)) is not None:
        return batch
    source, target, weight = columns
    named = nodes[0].named or nodes[1].named
    ends, values = [], []
    for at, cells in layout.rows(offset, data, names=named):
        ends.append((nodes[0].key(at, 0, cells[source]), nodes[1].key(at, 1, cells[target])))
        values.append(1.0 if weight is None else _weight(layout, at, cells[weight]))
    return *np.array(ends, np.int64).reshape(-1, 2).T, np.array(values)


def _check_count(request: Request, layout: Layout, count: int) -> None:
    """SNAP's files state their number of edges; some count an undirected edge twice."""
    stated = re.search(r"Nodes: \d+\s+Edges: (\d{1,19})", "\n".join(layout.remarks))
    if stated and request.format is None and count < int(stated[1]) != 2 * count:
        raise request.error(
            f"truncated: its header states {int(stated[1]):,} edges, but it has {count:,}; "
            "--format edges reads it as it is"
        )


def _doubts(request: Request, layout: Layout, columns: EdgeColumns) -> Iterator[str]:
    """What the first rows say against the reading."""
    if columns.weight is not None and request.weight is None and not any(layout.header[columns.weight :]):
        if like_times(layout, columns.weight):
            yield "its third column was read as weights, but looks like times; --weight none leaves it out"
        elif columns.source == 0 and layout.whole(columns.weight) and _like_an_index(layout):
            yield (
                "its first column was read as the sources, but looks as if it counts the rows. If it is an "
                "index, remove it, or add a header such as index,source,target"
            )
    counted = len(layout.sample[0]) == layout.width and counts_columns(layout.sample[0])
    if layout.separator == "," and not layout.header and counted and not request.format:
        yield "its first line was read as an edge; if it is pandas' header for unnamed columns, remove it"
    if not (request.graph or request.format) and min(columns.source, columns.target) > 1:
        yield f"it was read as edges ({str(columns)!r}); for a matrix, give --format dense"


def _like_an_index(layout: Layout) -> bool:
    """Even if the rows were shuffled or filtered."""
    return layout.counts_rows(0) or (
        len(layout.sample) > _FEW_EDGES and layout.mostly(0, "i") and layout.distinct(0)
    )


def _repeats_of_header(columns: EdgeColumns, nodes: list[_TextNodes], batches: list[Batch]) -> int:
    """On this rank, the edges that repeat the header."""
    names = columns.name(columns.source), columns.name(columns.target)
    i, j = (side.keys.get(name, -1) for side, name in zip(nodes, names, strict=True))
    return sum(int(np.sum((batch[0] == i) & (batch[1] == j))) for batch in batches) if min(i, j) >= 0 else 0


def _first_names_are_alone(found: MatrixFile) -> bool:
    """Whether nodes 0 and 1, which are the names of the first line, have no other edge. Collective."""
    block, local = found.block, found.block.local
    from_them = int(local.indptr[np.clip(2 - block.first_row, 0, len(block.rows))])
    ends = block.comm.sum(from_them + int(np.sum(local.indices < 2)))
    return bool(ends == 2) and block.shape[0] > 2


def read(request: Request, layout: Layout) -> MatrixFile:
    comm, named = request.comm, request.format == "named-edges"
    with request.local():
        if layout.width < 2:
            raise layout.text.error(layout.body, "an edge needs two ids on a line, but there is one")
        columns, apart = choose_columns(request, layout)
        ends = columns.source, columns.target
        nodes = (
            [_TextNodes(layout, (k,), named) for k in ends]
            if apart
            else [_TextNodes(layout, ends, named)] * 2
        )
        parsed, count = [], 0
        for offset, data in layout.text.share(layout.body, comm.rank, comm.size):
            parsed.append(_parse(layout, offset, data, (*ends, columns.weight), nodes))
            check_memory(request, count := count + len(parsed[-1][0]))
    _check_count(request, layout, comm.sum(count))
    doubts = list(_doubts(request, layout, columns))
    if layout.header and comm.sum(_repeats_of_header(columns, nodes, parsed)):
        doubts.append("its header stands among the rows again, and was read there as an edge")
    found = graph_file(request, "edges", columns, nodes, parsed)
    if nodes[0].named and not (layout.header or named or apart) and _first_names_are_alone(found):
        doubts.append(
            "its first line was read as an edge, but its names occur nowhere else. "
            "If it is a header, put '# ' in front of it"
        )
    return replace(found, note=f"{request.stream}: {'; '.join(doubts)}" if doubts else "")
