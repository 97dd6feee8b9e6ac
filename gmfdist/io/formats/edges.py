"""Edge lists in text: a line ``i j [weight]`` adds its weight, 1 if it has none, to A[i, j]."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.io.graphs import EdgeList
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.io.schema import EdgeColumns, Schema
from gmfdist.io.text.layout import Layout
from gmfdist.io.text.lines import shown
from gmfdist.io.text.numbers import REAL

_DTYPES = {"name": "O", "integer": "i8", "real": "f8"}
_CHUNK = 1 << 20
"""The size of a chunk in bytes. Several passes over so few bytes stay in the processor's cache."""
_WORTH_PYARROW = 1 << 14
"""The fewest bytes in a chunk for pyarrow. Importing it takes far longer than NumPy needs for fewer."""

Kinds = dict[int, str]
"""A map from the columns of the sources, targets and any weights, in that order, to keys of ``_DTYPES``."""


def _padding(layout: Layout, columns: tuple[int, ...]) -> int:
    """Return the number of digits of ids that are filled up with zeros, such as 007; else 0."""
    cells = [cell for column in columns for cell in layout.column(column)]
    padded = len(set(map(len, cells))) == 1 and any(re.match(r"0\d+$", cell) for cell in cells)
    return len(cells[0]) if padded else 0


def _by_pyarrow(layout: Layout, rows: bytes, kinds: Kinds) -> list[Any] | None:
    """Parse a large chunk with names by pyarrow, or return None if that is unavailable or unsuitable."""
    if "name" not in kinds.values() or len(rows) < _WORTH_PYARROW:
        return None
    try:
        from gmfdist.io.arrow import read_columns
    except ImportError:
        return None
    return read_columns(layout, rows, kinds)


def _by_numpy(layout: Layout, rows: bytes, kinds: Kinds) -> list[Any] | None:
    """Parse a chunk's columns by NumPy, or return None if they need the line-by-line parser."""
    dtype = [(str(k), _DTYPES[kinds[k]] if k in kinds else "U1") for k in range(layout.width)]
    if (found := layout.load(rows, dtype, "name" in kinds.values())) is None:
        return None
    columns: list[Any] = []
    for k, kind in kinds.items():
        cells = found[str(k)].ravel()
        columns.append(list(map(str.strip, cells)) if kind == "name" else cells.copy())
        if not (all(columns[-1]) if kind == "name" else np.isfinite(columns[-1]).all()):
            return None
    return columns


def _integer(layout: Layout, at: int, cell: str) -> int:
    if re.fullmatch(r"[+-]?[0-9]{1,19}", cell) and abs(int(cell)) < 2**63:
        return int(cell)
    if REAL.fullmatch(cell) and (value := layout.value(at, cell).real) % 1 == 0 and abs(value) < 2**53:
        return int(value)
    raise layout.error(
        at,
        f"the id {shown(layout.name(at, cell))} is not a 64-bit integer as the others are; "
        "--format named-edges takes all ids as names",
    )


def _line_by_line(layout: Layout, offset: int, data: bytes, kinds: Kinds) -> list[Any]:
    """Parse a chunk's columns one line at a time. This takes every form, and names the line of any fault."""

    def weight(at: int, cell: str) -> float | complex:
        try:
            return layout.value(at, cell)
        except InputError as error:
            if layout.header or not layout.mostly(list(kinds)[2], "t"):
                raise
            raise InputError(
                f"{error}; without a header, the column after the ends is the weight. Give --source, "
                "--target or --weight, or add a header such as index,source,target; if names "
                "have blanks in them, separate the cells by commas"
            ) from None

    parsers = {"name": layout.name, "integer": lambda at, cell: _integer(layout, at, cell), "real": weight}
    columns: list[Any] = [[] for _ in kinds]
    for at, cells in layout.rows(offset, data, names="name" in kinds.values()):
        for column, (k, kind) in zip(columns, kinds.items(), strict=True):
            column.append(parsers[kind](at, cells[k]))
    return [*columns[:2], *map(np.array, columns[2:])]


def _parse(layout: Layout, offset: int, data: bytes, kinds: Kinds) -> list[Any]:
    """Return the columns of a chunk, from the fastest parser that can vouch for them."""
    if rows := layout.plain_rows(data, names="name" in kinds.values()):
        for parser in (_by_pyarrow, _by_numpy):
            if (columns := parser(layout, rows, kinds)) is not None:
                return columns
    return _line_by_line(layout, offset, b"" if rows == b"" else data, kinds)


def _check_count(request: ReadRequest, layout: Layout, count: int) -> None:
    """Refuse a file with fewer edges than its header states.

    SNAP's files state their number of edges, and some count an undirected edge twice.
    """
    stated = re.search(r"Nodes: \d+\s+Edges: (\d{1,19})", "\n".join(layout.remarks))
    if stated and request.format is None and count < int(stated[1]) != 2 * count:
        raise request.error(
            f"truncated: its header states {int(stated[1]):,} edges, but it has {count:,}; "
            "--format edges reads it as it is"
        )


def _edges_at(found: MatrixFile, row: int, column: int) -> tuple[int, int]:
    """Return how many entries A has in that row or that column, and how many in both. Collective."""
    block, local = found.block, found.block.local
    first, stop = local.indptr[np.clip(np.array([row, row + 1]) - block.first_row, 0, len(block.rows))]
    both = np.count_nonzero(local.indices[first:stop] == column)
    either = stop - first + np.count_nonzero(local.indices == column) - both
    return tuple(block.comm.sum(np.array([either, both])))


def _doubts_of_header(request: ReadRequest, found: MatrixFile, columns: EdgeColumns) -> Iterator[str]:
    """Yield what the edges between names say against the choice of a header. Collective."""
    if columns.header:
        source = found.find(columns.name(columns.source), axis=0)
        target = found.find(columns.name(columns.target), axis=1) if source >= 0 else -1
        if target >= 0 and _edges_at(found, source, target)[1]:
            yield "its header stands among the rows again, and was read there as an edge"
        elif not found.bipartite and _edges_at(found, 0, 0) == (1, 1) and found.block.shape[0] > 1:
            yield "its first row was read as a loop on a lone node; if it gives units, remove it"
    elif request.options.header is None and request.format != "named-edges" and max(found.block.shape) > 2:
        # Names are numbered as they first appear, so those of the first line come first.
        if found.bipartite:
            alone = _edges_at(found, 0, 0) == (1, 1)
        else:
            alone = _edges_at(found, 0, 1) == (1, 1) and not _edges_at(found, 1, 0)[0]
        if alone:
            yield (
                "its first line was read as an edge, but its names occur nowhere else. "
                "If it is a header, give --header with its line's number; if not, --header none"
            )


def read(request: ReadRequest, schema: Schema, layout: Layout, columns: EdgeColumns) -> MatrixFile:
    """Read an edge list in text as a sparse matrix with its nodes' ids. Collective."""
    comm, ends = request.comm, (columns.source, columns.target)
    with request.local():
        named = [request.format == "named-edges" or layout.mostly(k, "tn") for k in ends]
        padding = [_padding(layout, (k,) if schema.bipartite else ends) for k in ends]
        edges = EdgeList(request, schema, named, padding)
        kinds = {k: "name" if nodes.named else "integer" for k, nodes in zip(ends, edges.nodes, strict=True)}
        kinds |= {} if columns.weight is None else {columns.weight: "real"}
        for offset, data in layout.text.share(layout.body, comm.rank, comm.size, _CHUNK):
            edges.add(offset, *_parse(layout, offset, data, kinds))
    _check_count(request, layout, comm.sum(edges.count))
    found = edges.assemble("edges")
    if not all(nodes.named for nodes in edges.nodes):
        return found
    return found.with_notes(request.stream, _doubts_of_header(request, found, columns))
