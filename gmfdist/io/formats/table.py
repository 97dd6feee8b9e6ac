"""Delimited text: deciding between a dense table and an edge list, and refusing what could be either."""

from __future__ import annotations

import re
from dataclasses import replace

from gmfdist.io.edge_tables import Reading, as_graph, ends, like_ids, named_ends
from gmfdist.io.formats import dense_text, edges
from gmfdist.io.matching import count_known
from gmfdist.io.request import MatrixFile, Request
from gmfdist.io.text.headers import counts_columns, is_id_of_something, names_ids, names_nodes, noun
from gmfdist.io.text.layout import Layout, survey
from gmfdist.io.text.numbers import LIKE_A_NUMBER
from gmfdist.io.text.sample import kind

_GRAPH_WORDS = re.compile(r"\b(graph|edges?|edge ?list|fromnodeid)\b", re.I)
_GRAPH_EXTENSION = re.compile(r"\.(edges|edgelist|el|wel|ncol)(\.\w+)?$", re.I)
_DATE = re.compile(r"\d{4}-\d\d|\d\d?[./]\d\d?[./]\d{2,4}")  # as a start


def _of_any_matrix(layout: Layout) -> Reading | None:
    """The reading of a table that need not hold a graph."""
    header, rows, width = layout.header, len(layout.sample), layout.width
    if named_ends(layout):
        return "edges"
    if width < 2 or (header and not header[0]) or not like_ids(layout, 0, 1):
        return "dense"
    ids = layout.column(0) + layout.column(1)
    if layout.mostly(1, "t"):
        spoilt = all(map(LIKE_A_NUMBER.match, layout.column(1)))  # such as 5% or $5
        return "edges" if width <= 3 and not spoilt else None
    if width > 3:
        return None if header and all(map(is_id_of_something, header[:2])) else "dense"
    recurring = width == 2 < rows and all(map(str.isdigit, ids)) and len(set(ids)) < len(ids)
    return "edges" if recurring else None


def _is_edge_list(request: Request, layout: Layout) -> bool:
    if request.format is not None or request.vectors:
        return request.format in ("edges", "named-edges")
    konect = any(re.match(r"%\s*(a?sym|bip) ", remark) for remark in layout.remarks)
    marked = konect or layout.separator == "::" or _GRAPH_EXTENSION.search(request.stream.name)
    if marked and layout.width > 1 and like_ids(layout, *ends(layout)):
        return True
    graph = request.graph or request.weight is not None or any(map(_GRAPH_WORDS.search, layout.remarks))
    reading = as_graph(layout) if graph else _of_any_matrix(layout)
    if reading is None and request.weight is None:
        first = "the first two" if ends(layout) == (0, 1) else "two of them"
        raise request.error(
            f"{layout.width} columns, {first} like ids, could be an edge list or a dense matrix; "
            "give --format edges or --format dense (labelled, if the first column names the rows)"
        )
    return reading != "dense"


def _has_decimal_commas(request: Request, layout: Layout) -> bool:
    """Whether a vector's lines like 1,5 are one number each."""
    rows = layout.sample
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


def _headed_as_ids(request: Request, layout: Layout) -> bool:
    """Whether the header says that the first column names the rows."""
    name, *others = layout.header
    if names_ids(name):
        if not (name or others[0]):
            raise request.error("it starts with several columns of an index; keep one, or none")
        return not layout.mostly(0, "fc") or not name or layout.whole(0)
    if not (layout.whole(0) and layout.distinct(0)):
        return False
    if all(kind(other) == "i" for other in others):  # as a pivot table is headed
        return True
    return bool(request.graph and noun(name)) or (request.format is None and is_id_of_something(name))


def _check_ids(request: Request, layout: Layout) -> None:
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


def _has_ids(request: Request, layout: Layout) -> bool:
    """Whether the first column of a dense table names its rows."""
    if layout.width < 2 or request.format == "labelled":
        return layout.width > 1
    if layout.header and ((headed := _headed_as_ids(request, layout)) or names_ids(layout.header[0])):
        return headed
    if request.format is None:
        _check_ids(request, layout)
    if len(first := layout.column(0)) < 2 or not layout.mostly(0, "t") or layout.mostly(1, "t"):
        return False
    return all(map(_DATE.match, first)) or not all(map(LIKE_A_NUMBER.match, first))


def _doubt_of_first_row(request: Request, layout: Layout) -> str:
    """pandas heads unnamed columns with their numbers. Refuse a first row that is likely those."""
    rows, width = layout.sample, layout.width
    numbered = len(rows[0]) == width > 1 < len(rows) and counts_columns(rows[0])
    if not numbered or request.format is not None or layout.header or request.vectors:
        return ""
    if all(kind(cell) != "i" for cell in rows[1]) or (request.graph and len(rows) == width + 1):
        raise request.error(
            "its first row (0, 1, …) could be data or a header; "
            "give --format dense if it is data, or remove it"
        )
    return "its first row (0, 1, …) was read as data; if it is a header, remove it"


def _lists_the_nodes(request: Request, layout: Layout) -> bool:
    """Whether the numbers in the first column of a vector's file are the matrix's ids. Collective."""
    if request.labels is None or request.format is not None or layout.width < 2 or len(layout.sample) < 2:
        return False
    if not (layout.whole(0) and layout.distinct(0)) or (layout.counts_rows(0) and not layout.mostly(0, "i")):
        return False
    return 2 * count_known(layout.column(0), request.labels, request.comm) > len(layout.sample)


def read(request: Request) -> MatrixFile:
    with request.local():
        layout = survey(request, commas=request.format != "decimal-comma")
    nodes = _lists_the_nodes(request, layout)
    with request.local():
        if request.vectors and request.format is None and not nodes and _has_decimal_commas(request, layout):
            layout = survey(replace(request, format="decimal-comma"), commas=False)
        if not (is_edge_list := _is_edge_list(request, layout)):
            doubt = _doubt_of_first_row(request, layout)
            labelled = nodes or _has_ids(request, layout)
    if is_edge_list:
        return edges.read(request, layout)
    found = dense_text.read(request, layout, labelled)
    if nodes and not (layout.header and (names_ids(layout.header[0]) or names_nodes(layout.header[0]))):
        doubt = f"its first column was read as the ids of nodes; {request.flag} dense reads it as a vector"
    return replace(found, note=f"{request.stream}: {doubt}") if doubt else found
