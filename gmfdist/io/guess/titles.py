"""Where a table's rows begin: telling the titles and the header above them from a damaged first row."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gmfdist.io.guess import headers
from gmfdist.io.text.numbers import LIKE_A_NUMBER
from gmfdist.io.text.sample import SAMPLE_COLUMNS, TextSample, kind

MOST_TITLES = 10
"""The most lines above a header of edges. The header is looked for this far down, whatever they hold."""
_MOST_HEADINGS = 50  # the most lines of titles and headers above the first row
_MISSING = re.compile(r"|null|none|nil|missing|n\.a\.?|\?+|\.|--?", re.I)


class Line(NamedTuple):
    """One line of a table, split into cells."""

    cells: list[str]
    """The cells without the empty ones at the end, or the whole line as one cell if it is ``broken``."""
    places: int
    """The number of cells, including the empty ones at the end."""
    broken: bool = False
    """Whether the line's quotes fail to pair up."""


def _numbers_the_columns(cells: list[str], below: TextSample) -> bool:
    """Return whether a line holds the ids of the columns, beside a column of ids, as pandas writes them."""
    ids, names = below.column(0), cells[1:]
    if headers.names_ids(cells[0]):
        counted = any(headers.counts_columns(names, base) for base in (0, 1))
        if counted or set(ids) <= set(names):
            return True
    known = headers.names_ids(cells[0]) or headers.names_nodes(cells[0]) or cells[0].lower() == "source"
    if not (known and all(kind(name) == "i" for name in names) and len(set(names)) == len(names) > 1):
        return False
    if below.mostly(0, "t"):  # A word could be one more of these names, and its two numbers an edge.
        return below.distinct(0) and (not cells[0] or len(names) > 2 or headers.is_id_of_something(cells[0]))
    return bool(cells[0]) and below.mostly(0, "i") and below.distinct(0)


def _is_heading(cells: list[str], below: TextSample) -> bool:
    """Return whether a line above rows like those of ``below`` could be a title or a header."""
    kinds = "".join(map(kind, cells[:1000]))
    if below.mostly(0, "t") and len(cells) == below.width > 1 and headers.counts_columns(cells):
        return "i" not in map(kind, below.column(0))  # These are pandas' default column names.
    if all(below.mostly(column, "t") for column in range(min(below.width, SAMPLE_COLUMNS))):
        named = not kinds.strip("te") and headers.heads_names(cells, below.sample)
        return len(cells) == below.width and (named or _numbers_the_columns(cells, below))
    if cells[-1] == "0" and len(cells) == below.width and headers.heads_names(cells, below.sample):
        return True  # pandas heads the counts of a groupby so.
    if not kinds.strip("te"):
        dashes = len(cells) > 1 and set(cells) <= {"", "-"}  # In a line of units, a dash means none.
        return dashes or not all(
            _MISSING.fullmatch(cell) or (LIKE_A_NUMBER.match(cell) and not re.search(r"[^\W\d]{2}", cell))
            for cell in cells
        )
    if len(cells) != below.width:
        return kinds[0] == "t" and not LIKE_A_NUMBER.match(cells[0]) and not below.mostly(0, "t")
    words = [
        cell
        for k, cell in enumerate(cells[:SAMPLE_COLUMNS])
        if cell[:1].isalpha() and kinds[k] == "t" and not (_MISSING.fullmatch(cell) or below.mostly(k, "t"))
    ]
    vocabulary = 2 * len(set(words)) > len(cells[1:SAMPLE_COLUMNS]) > 2  # A few words may be numbers.
    return vocabulary or _numbers_the_columns(cells, below)


def _names_a_node(cells: list[str], rows: TextSample) -> bool:
    """Return whether the line starts with a name that the edges below it have too."""
    named = rows.width > 1 and rows.mostly(0, "t") and rows.mostly(1, "t")
    return named and not {*rows.column(0), *rows.column(1)}.isdisjoint(cells[:2])


def holds_units(line: Line, rows: TextSample) -> bool:
    """Return whether a line between a header and these rows could give their units.

    It has words where they have numbers, or one word for both ends, and names none of their nodes.
    """
    cells = line.cells[:SAMPLE_COLUMNS]
    if line.broken or any(kind(cell) not in "te" for cell in cells) or _names_a_node(cells, rows):
        return False
    units = [
        cell
        for k, cell in enumerate(cells)
        if cell == "-" or not _MISSING.fullmatch(cell)
        if rows.mostly(k, "ifc")
    ]
    alike = cells[0] in cells[1:2] and bool(cells[0])
    return (bool(units) or alike or headers.heads_edges(cells)) and _is_heading(line.cells, rows)


def _is_a_row(line: Line, header: Sequence[list[str]], headed: bool, rows: TextSample) -> bool:
    """Return whether a line that could be a heading shows that it is a damaged row.

    ``header`` holds the lines of the table's width above it, and ``headed`` says that one follows it.
    """
    cells = line.cells
    is_header = headers.edge_columns(cells) or (len(cells) > 2 and headers.WEIGHT.fullmatch(cells[2]))
    if len(cells) > 1 and not is_header and _names_a_node(cells, rows):
        return True
    if headed:
        return False
    doubtful = bool(header) and len(cells) > 1 and _could_be_a_row(line, header, headed, rows)
    return line.broken or (doubtful and not holds_units(line, rows))


def _could_be_a_row(line: Line, header: Sequence[list[str]], headed: bool, rows: TextSample) -> bool:
    """Return whether a line taken for a title or units could as well be a row that lacks its numbers."""
    cells = line.cells
    if any(map(headers.edge_columns, header)):
        return any(cells[:2])
    if headed:
        return False
    named = rows.mostly(0, "t") and bool(cells[0])
    if len(cells) != rows.width:
        edge = named and len(cells) == 2 and rows.mostly(1, "t") and not headers.edge_columns(cells)
        label = named and line.places == rows.width and len(cells[0].split()) == 1
        return bool(header) or edge or label
    if any(headers.heads_edges(row) or (named and headers.names_ids(row[0])) for row in header):
        return bool(cells[0])
    return named and bool(header) and not (headers.heads_edges(cells) or headers.names_ids(cells[0]))


def _header_of_edges(lines: Sequence[Line], table: TextSample) -> int:
    """Return the line that names the sources and targets, if only titles stand above it; otherwise 0."""
    for k, line in enumerate(lines[: MOST_TITLES + 1]):
        if len(line.cells) == table.width:
            if headers.edge_columns(line.cells):
                return k
            below = replace(table, sample=table.sample[k + 1 :])
            if kind(line.cells[0]) != "t" or _names_a_node(line.cells, below):
                break
    return 0


def first_row(lines: Sequence[Line], width: int) -> tuple[int, list[int]]:
    """Return how many of the lines are titles and headers, and which of those could also be damaged rows."""
    table = TextSample(width=width, sample=tuple(line.cells for line in lines))
    first = top = _header_of_edges(lines, table)
    while first < min(len(lines) - 1, _MOST_HEADINGS) and _is_heading(
        lines[first].cells, replace(table, sample=table.sample[first + 1 :])
    ):
        first += 1
    rows = replace(table, sample=table.sample[first:])
    doubtful = [k for k in range(top) if len(lines[k].cells) == width]
    for k in range(top, first):
        if re.search(r"\w", "".join(lines[k].cells)) or "-" in lines[k].cells:  # Skip a ruled line.
            header = [line.cells for line in lines[top:k] if len(line.cells) == width]
            headed = any(len(line.cells) == width for line in lines[k + 1 : first])
            if _is_a_row(lines[k], header, headed, rows):
                return k, doubtful
            if _could_be_a_row(lines[k], header, headed, rows):
                doubtful.append(k)
    return first, doubtful
