"""Notes on a reading of delimited text that the first lines leave in doubt."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

from gmfdist.io.guess.edges import like_times
from gmfdist.io.guess.headers import counts_columns, edge_columns, names_ids, names_nodes
from gmfdist.io.request import TableRequest
from gmfdist.io.schema import EdgeColumns
from gmfdist.io.text.layout import OTHER_ENCODING, UNDECODED, Layout
from gmfdist.io.text.lines import shown
from gmfdist.io.text.numbers import certain_mark

# Up to this many edges may well all have different sources.
_FEW_EDGES = 10
_SPACED_THOUSANDS = re.compile(r"(?:^|\t)[1-9]\d{0,2}(?: \d{3})+(?:[.,]\d+)?(?:\t|$)")


def _comments_like_rows(layout: Layout) -> Iterator[str]:
    """Yield the comments above the first row that could be rows starting with a name such as #tag."""
    for line in layout.remarks if layout.mostly(0, "t") else ():
        with suppress(ValueError):  # Bad quotes make no row.
            if layout.could_be_a_row(line) and tuple(layout.cells(line.lstrip("#%"))) != layout.header:
                yield line


def of_layout(request: TableRequest, layout: Layout, left_out: list[str]) -> Iterator[str]:
    """Yield the doubts that any table can raise. ``left_out`` holds lines that could also be rows."""
    for line in left_out:
        yield f"the line {shown(line)} was left out, as a title or as units; if it is a row, complete it"
    if comment := next(_comments_like_rows(layout), None):
        yield f"lines like {shown(comment)} were left out, as comments; if they are rows, quote their names"
    if undecoded := [name for name in layout.header if UNDECODED.search(name)]:
        yield f"the name {shown(undecoded[0])} in its header is not in the UTF-8 encoding; {OTHER_ENCODING}"
    if layout.separator == "\t" and not layout.only_tabs:
        line = next(layout.text.lines(layout.body))[1]
        if _SPACED_THOUSANDS.search(line) and line.count("\t") + 1 < layout.width:
            yield f"the line {shown(line)} was split at its blanks too; if they part thousands, remove them"
    first = layout.sample[0]
    heads_ids = request.format == "labelled" and first[0] and (names_nodes(first[0]) or names_ids(first[0]))
    if (heads_ids or edge_columns(first)) and not (layout.header or request.options.header):
        yield "its first line was read as a row; if it is a header, give --header with its number"


def _like_an_index(layout: Layout) -> bool:
    """Return whether the first column looks like an index, even if the rows were shuffled or filtered."""
    return layout.counts_rows(0) or (
        len(layout.sample) > _FEW_EDGES and layout.mostly(0, "i") and layout.distinct(0)
    )


def of_edges(request: TableRequest, layout: Layout, columns: EdgeColumns) -> Iterator[str]:
    """Yield what the first rows say against this reading of an edge list."""
    options, weight = request.options, columns.weight
    if weight is not None and options.weight is None and not any(layout.header[weight:]):
        if like_times(layout, weight):
            yield f"column {weight + 1} was read as weights, but looks like times; --weight none omits it"
        elif (
            not options.names_ends and columns.source == 0 and layout.whole(weight) and _like_an_index(layout)
        ):
            yield (
                "its first column was read as the sources, but looks as if it counts the rows. If it is an "
                "index, give --source 2 --target 3"
            )
    if weight is None and options.weight is None and not layout.header and layout.width > 2:
        yield "it was read without weights; --weight gives the number of their column, or none"
    counted = len(layout.sample[0]) == layout.width and counts_columns(layout.sample[0])
    if layout.separator == "," and counted and not (layout.header or request.format or options.header):
        yield "its first line was read as an edge; if it is pandas' header 0,1, give --header 1"
    if (
        not (request.graph or request.format or options.names_ends)
        and min(columns.source, columns.target) > 1
    ):
        yield f"it was read as edges ({str(columns)!r}); for a matrix, give --format dense"


def of_commas(request: TableRequest, layout: Layout) -> str:
    """Return a note if the commas that split the rows could be thousands separators, or else "".

    One column of numbers like 1,250.25, without quotes, looks like two.
    """
    if layout.separator != "," or request.format or request.options.separator or len(layout.header) > 1:
        return ""
    lines = [",".join(row) for row in layout.sample]
    if layout.width < 2 or not all(certain_mark(line) == "." and "." in line for line in lines):
        return ""
    remedy = "put it in quotes" if request.vectors else "give --separator space"
    return f"a line like {shown(lines[0])} was split at its commas; if it is one number, {remedy}"
