"""Whether delimited text is an edge list, a matrix or vectors, and whether its rows have ids."""

from __future__ import annotations

import re
from dataclasses import replace

from gmfdist.io.guess import doubts
from gmfdist.io.guess.columns import edge_schema
from gmfdist.io.guess.edges import (
    Reading,
    as_graph,
    could_be_edges,
    ends,
    like_ids,
    named_ends,
    rather_a_matrix,
)
from gmfdist.io.guess.headers import counts_columns, is_id_of_something, names_ids, names_nodes, noun
from gmfdist.io.guess.layout import find_layout
from gmfdist.io.matching import count_known
from gmfdist.io.request import TableRequest
from gmfdist.io.schema import Schema
from gmfdist.io.text.layout import Layout
from gmfdist.io.text.lines import Text
from gmfdist.io.text.numbers import LIKE_A_NUMBER
from gmfdist.io.text.sample import kind

_GRAPH_WORDS = re.compile(r"\b(graph|edges?|edge ?list|fromnodeid)\b", re.I)
_GRAPH_EXTENSION = re.compile(r"\.(edges|edgelist|el|wel|ncol)(\.\w+)?$", re.I)
_DATE = re.compile(r"\d{4}-\d\d|\d\d?[./]\d\d?[./]\d{2,4}")  # matches the start of a date


def _of_any_matrix(layout: Layout) -> Reading | None:
    """Return how to read a table that need not hold a graph, or None if it could be edges or a matrix."""
    header, rows, width = layout.header, len(layout.sample), layout.width
    if named_ends(layout):
        return "edges"
    if width < 2 or (header and not header[0]) or not like_ids(layout, 0, 1):
        return "dense"
    ids = layout.column(0) + layout.column(1)
    if layout.mostly(1, "t"):
        spoilt = all(map(LIKE_A_NUMBER.match, layout.column(1)))  # These are numbers such as 5% or $5.
        return "edges" if width <= 3 and not spoilt else None
    if width > 3:
        return None if header and all(map(is_id_of_something, header[:2])) else "dense"
    recurring = width == 2 < rows and all(map(str.isdigit, ids)) and len(set(ids)) < len(ids)
    return "edges" if recurring else None


def _reading(request: TableRequest, layout: Layout) -> Reading | None:
    """Return whether to read a table as "edges" or as "dense", or refuse it as ambiguous.

    Return None for a table that is read as a matrix, though it could list edges.
    """
    if request.says_edges and request.format in ("dense", "labelled"):
        raise request.error(
            f"--source and --target are for edges, and cannot go with --format {request.format}"
        )
    if request.format == "decimal-comma" and not (request.vectors or request.says_edges):
        return "edges" if (as_graph(layout) == "edges" if request.graph else named_ends(layout)) else "dense"
    if request.says_edges or request.format is not None or request.vectors:
        return "edges" if request.says_edges else "dense"
    konect = any(re.match(r"%\s*(a?sym|bip) ", remark) for remark in layout.remarks)
    marked = konect or layout.separator == "::" or _GRAPH_EXTENSION.search(layout.text.stream.name)
    if marked and layout.width > 1 and like_ids(layout, *ends(layout)):
        return "edges"
    weighted = request.options.weight is not None
    graph = request.graph or weighted or any(map(_GRAPH_WORDS.search, layout.remarks))
    reading = as_graph(layout) if graph else _of_any_matrix(layout)
    if reading is None and not weighted and not (graph and rather_a_matrix(layout)):
        first = "the first two" if ends(layout) == (0, 1) else "two of them"
        raise request.error(
            f"{layout.width} columns, {first} like ids, could be an edge list or a dense matrix; "
            "give --format edges or --format dense (labelled, if the first column names the rows)"
        )
    return "edges" if reading is None and weighted else reading


def _has_decimal_commas(request: TableRequest, layout: Layout) -> bool:
    """Return whether a vector's lines like 1,5 are one number each. Refuse them if they are ambiguous."""
    rows = layout.sample
    if request.options.separator == ",":
        return False
    if layout.separator != "," or len(layout.header) == 2 or len(rows) == 1 != request.length:
        return False
    lines = [",".join(row) for row in rows]
    if max(map(len, rows)) != 2 or not all(
        re.fullmatch(r"[+-]?\d+(,\d+)?([eE][+-]?\d+)?", line) for line in lines
    ):
        return False
    if any(re.search(r"^-0,|,0\d(?!\d$)", line) for line in lines):  # No integer is written so.
        return True
    raise request.error(
        f"a line like {max(lines, key=lambda line: ',' in line)} could be two numbers, or one with a decimal "
        f"comma; give {request.flag} dense or {request.flag} decimal-comma (or labelled, for ids and values)"
    )


def _headed_as_ids(request: TableRequest, layout: Layout) -> bool:
    """Return whether the header says that the first column names the rows."""
    name, *others = layout.header
    if names_ids(name):
        if not (name or others[0]):
            raise request.error("it starts with several columns of an index; keep one, or none")
        return not layout.mostly(0, "fc") or not name or layout.whole(0)
    if not (layout.whole(0) and layout.distinct(0)):
        return False
    if all(kind(other) == "i" for other in others):  # A pivot table is headed so.
        return True
    return bool(request.graph and noun(name)) or (request.format is None and is_id_of_something(name))


def _check_ids(request: TableRequest, layout: Layout) -> None:
    """Refuse a table in which a column of data could be ids."""
    rows = len(layout.sample)
    for name in layout.header:
        if name and (names_ids(name) or (request.vectors and rows > 1 and is_id_of_something(name))):
            raise request.error(
                f"its column {name!r} seems to hold ids; move it to the front, or give {request.flag} dense"
            )
    one_short = layout.remarks and not layout.header and len(layout.remarks[-1].split()) == layout.width - 1
    doubtful = request.graph or ((request.vectors or one_short) and layout.mostly(1, "fc"))
    if doubtful and layout.counts_rows(0) and layout.mostly(0, "i"):
        raise request.error(
            f"its first column counts the rows, and could be data or ids; "
            f"give {request.flag} dense or {request.flag} labelled"
        )


def _has_ids(request: TableRequest, layout: Layout) -> bool:
    """Return whether the first column of a dense table names its rows."""
    if layout.width < 2 or request.format == "labelled":
        return layout.width > 1
    if layout.header and ((headed := _headed_as_ids(request, layout)) or names_ids(layout.header[0])):
        return headed
    if request.format is None:
        _check_ids(request, layout)
    if len(first := layout.column(0)) < 2 or not layout.mostly(0, "t") or layout.mostly(1, "t"):
        return False
    return all(map(_DATE.match, first)) or not all(map(LIKE_A_NUMBER.match, first))


def _doubt_of_first_row(request: TableRequest, layout: Layout) -> str:
    """Return a note if the first row is 0, 1, 2, …, which is how pandas heads unnamed columns.

    Refuse the table if that row is likely such a header.
    """
    rows, width = layout.sample, layout.width
    numbered = len(rows[0]) == width > 1 < len(rows) and counts_columns(rows[0])
    if not numbered or request.format or request.options.header or layout.header or request.vectors:
        return ""
    if all(kind(cell) != "i" for cell in rows[1]) or (request.graph and len(rows) == width + 1):
        raise request.error(
            "its first row (0, 1, …) could be data or a header; give --header none or --header 1"
        )
    return "its first row (0, 1, …) was read as data; if it is a header, give --header 1"


def _lists_the_nodes(request: TableRequest, layout: Layout) -> bool:
    """Return whether the numbers in the first column of a vector's file are the matrix's ids. Collective."""
    if request.labels is None or request.format is not None or layout.width < 2 or len(layout.sample) < 2:
        return False
    if not (layout.whole(0) and layout.distinct(0)) or (layout.counts_rows(0) and not layout.mostly(0, "i")):
        return False
    return 2 * count_known(layout.column(0), request.labels, request.comm) > len(layout.sample)


def _matrix_schema(request: TableRequest, layout: Layout, lists_nodes: bool) -> Schema:
    notes = [_doubt_of_first_row(request, layout), doubts.of_commas(request, layout)]
    if lists_nodes and not (layout.header and (names_ids(layout.header[0]) or names_nodes(layout.header[0]))):
        notes.append(
            f"its first column was read as the ids of nodes; {request.flag} dense reads it as a vector"
        )
    return Schema(labelled=lists_nodes or _has_ids(request, layout), notes=tuple(notes))


def schema_of_text(text: Text, request: TableRequest) -> Schema:
    """Return the schema of delimited text.

    The call is collective, since a vector's first column is compared with the ids of the matrix.
    """
    with request.local():
        layout, left_out = find_layout(request, text, commas=request.format != "decimal-comma")
    lists_nodes = _lists_the_nodes(request, layout)
    with request.local():
        if (
            request.vectors
            and request.format is None
            and not lists_nodes
            and _has_decimal_commas(request, layout)
        ):
            layout, left_out = find_layout(replace(request, format="decimal-comma"), text, commas=False)
        notes = list(doubts.of_layout(request, layout, left_out))
        if (reading := _reading(request, layout)) == "edges":
            schema = edge_schema(layout, request)
            assert schema.edges is not None
            notes += doubts.of_edges(request, layout, schema.edges)
        else:
            schema = _matrix_schema(request, layout, lists_nodes)
            notes += [could_be_edges(request)] * (reading is None)
    return replace(schema, layout=layout, notes=tuple(filter(None, (*notes, *schema.notes))))
