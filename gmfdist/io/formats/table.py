"""Delimited text: deciding between a dense table and an edge list, and refusing what could be either."""

from __future__ import annotations

import re
from dataclasses import replace

from gmfdist.io.formats import dense_text, edges
from gmfdist.io.request import MatrixFile, Request
from gmfdist.io.text.headers import edge_columns, names_ids
from gmfdist.io.text.layout import Layout, kind, survey
from gmfdist.io.text.numbers import LIKE_A_NUMBER

_GRAPH_WORDS = re.compile(r"\b(graph|edges?|edge ?list|fromnodeid)\b", re.I)
_GRAPH_EXTENSION = re.compile(r"\.(edges|edgelist|el|wel|ncol)(\.\w+)?$", re.I)


def _like_edges(layout: Layout) -> bool:
    """Whether the first two columns could be ids. Written as 1.0 they must recur, in a tall table."""
    if layout.width < 2 or (layout.header and not layout.header[0]):
        return False
    if layout.mostly(0, "it") and layout.mostly(1, "it"):
        return True
    ids = [cell for row in layout.sample for cell in row[:2]]
    natural = layout.whole(0) and layout.whole(1) and not any(cell.startswith("-") for cell in ids)
    return natural and len(layout.sample) > layout.width and len(set(ids)) < len(ids)


def _is_edge_list(request: Request, layout: Layout) -> bool:
    if request.format is not None or request.vectors:
        return request.format in ("edges", "named-edges")
    if edge_columns(layout.header):
        return True
    if not _like_edges(layout):
        return False
    konect = any(re.match(r"%\s*(a?sym|bip) ", remark) for remark in layout.remarks)
    if konect or _GRAPH_EXTENSION.search(request.stream.name):
        return True
    rows, width = len(layout.sample), layout.width
    ids = [cell for row in layout.sample for cell in row[:2]]
    graph = request.graph or any(map(_GRAPH_WORDS.search, layout.remarks))
    if layout.mostly(1, "t"):
        spoilt = all(LIKE_A_NUMBER.match(cell) for cell in ids[1::2])  # such as 5% or $5
        if graph or (width <= 3 and not spoilt):
            return True
    elif width > 3 and not (graph and width <= 5 and rows != width):
        return False
    adjacency = rows == width and set(ids) <= {"0", "1"}
    if graph and width <= 3 and not adjacency:
        return True
    if width == 2 < rows and all(map(str.isdigit, ids)) and len(set(ids)) < len(ids):
        return True  # pairs of natural numbers that recur
    raise request.error(
        f"{width} columns, the first two like ids, could be an edge list or a dense matrix; "
        "give --format edges or --format dense"
    )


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
        f"comma; give {request.flag} dense or {request.flag} decimal-comma"
    )


def _has_ids(request: Request, layout: Layout) -> bool:
    """Whether the first column of a dense table names its rows."""
    if layout.width < 2 or request.format == "labelled":
        return layout.width > 1
    first = [row[0] for row in layout.sample]
    if layout.header and names_ids(layout.header[0]):
        return not layout.mostly(0, "fc") or not layout.header[0] or layout.whole(0)
    if request.format is None and (late := [name for name in layout.header if name and names_ids(name)]):
        raise request.error(
            f"its column {late[0]!r} seems to hold ids; move it to the front, or give {request.flag} dense"
        )
    if layout.mostly(0, "t") and not layout.mostly(1, "t"):
        return len(first) > 1 and not all(LIKE_A_NUMBER.match(cell) for cell in first)
    counts = len(first) > 2 and first in ([str(k + base) for k in range(len(first))] for base in (0, 1))
    one_short = layout.remarks and not layout.header and len(layout.remarks[-1].split()) == layout.width - 1
    if request.format is None and counts and (request.vectors or one_short) and layout.mostly(1, "fc"):
        raise request.error(
            f"its first column counts the rows, and could be data or ids; "
            f"give {request.flag} dense or {request.flag} labelled"
        )
    return False


def _check_first_row(request: Request, layout: Layout) -> None:
    """pandas heads unnamed columns with their numbers."""
    rows = layout.sample
    if request.format is None and not layout.header and layout.width > 1 and len(rows) > 1:
        numbered = rows[0] == [str(k) for k in range(layout.width)]
        if numbered and not request.vectors and all(kind(cell) != "i" for cell in rows[1]):
            raise request.error(
                "its first row (0, 1, …) could be data or a header; "
                "give --format dense if it is data, or remove it"
            )


def read(request: Request) -> MatrixFile:
    with request.local():
        layout = survey(request, commas=request.format != "decimal-comma")
        if request.vectors and request.format is None and _has_decimal_commas(request, layout):
            layout = survey(replace(request, format="decimal-comma"), commas=False)
        if not (is_edge_list := _is_edge_list(request, layout)):
            _check_first_row(request, layout)
            labelled = _has_ids(request, layout)
    return edges.read(request, layout) if is_edge_list else dense_text.read(request, layout, labelled)
