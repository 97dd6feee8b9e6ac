"""Delimited text: deciding between a dense table and an edge list, and refusing what could be either."""

from __future__ import annotations

import re
from dataclasses import replace

from gmfdist.io.formats import dense_text, edges
from gmfdist.io.request import MatrixFile, Request
from gmfdist.io.text.layout import Layout, edge_columns, kind, names_ids, survey
from gmfdist.io.text.numbers import LIKE_A_NUMBER

_GRAPH_WORDS = re.compile(r"\b(graph|edges?|edge ?list|fromnodeid|a?sym \w*weighted|bip \w*weighted)\b", re.I)
_GRAPH_EXTENSION = re.compile(r"\.(edges|edgelist|el|wel|ncol)(\.\w+)?$", re.I)


def _is_edge_list(request: Request, layout: Layout) -> bool:
    if request.format is not None:
        return request.format in ("edges", "named-edges")
    header, rows, width = list(layout.header), layout.sample, layout.width
    if request.vectors or width < 2:
        return False
    if edge_columns(header):
        return True
    if (header and not header[0]) or not all(layout.mostly(column, "it") for column in (0, 1)):
        return False
    if layout.mostly(1, "t") or _GRAPH_EXTENSION.search(request.stream.name):
        return True
    declared = any(map(_GRAPH_WORDS.search, layout.remarks))
    ids = [cell for row in rows for cell in row[:2]]
    if len(rows) == width and set(ids) <= {"0", "1"}:
        declared = False  # perhaps the graph's adjacency matrix
    elif request.graph and width <= 3:
        return True
    if width > 3:
        if not ((declared or request.graph) and width <= 5 and len(rows) != width):
            return False
    elif declared:
        return True
    elif width == 2 < len(rows) and all(map(str.isdigit, ids)) and len(set(ids)) < len(ids):
        return True  # pairs of natural numbers that recur
    if declared and any(re.match(r"%\s*(a?sym|bip)\b", remark) for remark in layout.remarks):  # KONECT
        return True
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
    if request.format == "labelled":
        return True
    if layout.width < 2:
        return False
    first = [row[0] for row in layout.sample]
    if layout.header and names_ids(layout.header[0]):
        return not layout.mostly(0, "fc") or not layout.header[0]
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
