"""Finding how a text table is written (separator, decimal mark, title, header) from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import replace
from itertools import chain, islice, takewhile
from typing import Any

from gmfdist.io.guess.headers import edge_columns, heads_edges, names_ids
from gmfdist.io.guess.titles import MOST_TITLES, Line, first_row, holds_units
from gmfdist.io.request import TableRequest
from gmfdist.io.table_options import BLANKS
from gmfdist.io.text.layout import COMMENT, COMMENT_MARK, USUAL_COMMENT, Layout, plain, trimmed
from gmfdist.io.text.lines import Text, shown
from gmfdist.io.text.numbers import certain_mark
from gmfdist.io.text.padding import Padding
from gmfdist.io.text.sample import SAMPLE_ROWS, kind

_SAMPLE_BYTES = 1 << 18  # The sample of first lines ends after about this many bytes.
_VOTERS = 200  # So many lines choose the separator: enough to outnumber any titles.
_REMARK_BYTES = 1 << 16  # Comments are read up to this many bytes above the first row.
_QUOTED = re.compile(r'"[^"]*"')
# This matches cells separated by ::, as in MovieLens. A line with an IPv6 address has other separators too.
_COLONS = re.compile(r"[^\s,;|:]+(?:::[^\s,;|:]*)+")
_EXCEL_HINT = re.compile(r'"?sep=.?"?\s*')
_PADDING = Padding(f"{USUAL_COMMENT}|{COMMENT_MARK}".encode(), b',;|"')

Lines = list[tuple[int, str]]
"""Lines with their offsets."""


def _separator(line: str, commas: bool) -> str | None:
    """Return the separator that one line suggests, or None for blanks.

    ``commas`` says whether a comma can be a separator.
    """
    line = _QUOTED.sub("x", plain(line)[:10000])
    for separator in (";", "\t", "|"):
        if separator in (line.strip() if separator == "\t" else line) and not re.search(",\t", line):
            return separator
    if "::" in line and _COLONS.fullmatch(line.strip()):
        return "::"
    words = line.split()
    if not commas or "," not in line or (len(words) > 1 and all(kind(word) in "if" for word in words[:-1])):
        return None
    return ","


def _commonest(items: list[Any]) -> Any:
    """Return the commonest item. A tie goes to the last, since titles come first in a file."""
    return Counter(reversed(items)).most_common(1)[0][0]


def _is_filled(line: str) -> bool:
    """Return whether a line has content, and is neither a comment nor Excel's ``sep=`` hint."""
    return bool(line.strip(',;| \t\xa0"\ufeff')) and not (COMMENT.match(line) or _EXCEL_HINT.fullmatch(line))


def _first_lines(request: TableRequest, text: Text, start: int) -> Lines:
    """Return the first lines from ``start`` on that are neither blank nor comments."""
    lines: Lines = []
    for offset, line in text.lines(start, _PADDING):
        if _is_filled(line):
            lines.append((offset, line))
            if len(lines) >= SAMPLE_ROWS or (len(lines) > 5 and offset - lines[0][0] > _SAMPLE_BYTES):
                break
    if not lines:
        raise request.error(
            "holds a header, but no rows" if start else "holds no numbers: it is empty, or has only comments"
        )
    return lines


def _lines_above(text: Text, body: int) -> Lines:
    """Return the comments, titles and headers above the offset ``body``."""
    above = takewhile(lambda line: line[0] < body, text.lines(max(0, body - _REMARK_BYTES)))
    return [(offset, line) for offset, line in above if line.strip(',;| \t\xa0"\ufeff')]


def _uncommented(line: str) -> str:
    return line.lstrip("#%/ \ufeff") if COMMENT.match(line) else line


def _chosen_separator(request: TableRequest, lines: Lines, commas: bool) -> str | None:
    """Return the user's separator if the lines have it, or else the one they suggest. None means blanks.

    The user's separator serves both the matrix's file and the vector's, so the vector's may well lack it. A
    matrix's file that seems to have another separator is refused.
    """
    given = request.options.separator
    if given == BLANKS and (not request.vectors or len(lines[-1][1].split()) > 1):
        return None
    if given not in (None, BLANKS) and any(str(given) in line for _, line in lines):
        return given
    guessed: str | None = _commonest([_separator(line, commas) for _, line in lines[:_VOTERS]])
    if given is not None and not request.vectors:
        if guessed is not None or len(lines[-1][1].split()) > 1:
            raise request.error(f"the separator {given!r} is not in its rows, such as {shown(lines[-1][1])}")
        return given
    return guessed


def _with_separator(request: TableRequest, text: Text, lines: Lines, commas: bool) -> Layout:
    return Layout(
        text, _chosen_separator(request, lines, commas), only_tabs=request.options.separator == "\t"
    )


def _with_number_format(request: TableRequest, layout: Layout) -> Layout:
    """Return the layout with its decimal mark, and with whether its numbers have thousands separators."""
    cells = [cell for row in layout.sample for cell in row[:1000] if kind(cell) == "f"]
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if commas and (mark := next(filter(None, map(certain_mark, commas)), None)):
        return replace(layout, decimal_comma=mark == ",", grouped=True)
    if request.format == "decimal-comma":
        return replace(layout, decimal_comma=True)
    marked = points if layout.separator == ";" and not commas else [] if layout.separator == ";" else commas
    if marked and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
        fix = "decimal-comma" if commas else "dense or edges"
        if commas or request.format is None:
            raise request.error(
                f"{shown(marked[0])} could have a decimal mark or a thousands separator; "
                f"give {request.flag} {fix} for the first, or remove the separators"
            )
    return replace(layout, decimal_comma=bool(commas) or (layout.separator == ";" and not points))


def _line(layout: Layout, line: str) -> Line:
    """Split a line into cells, or mark it as broken if its quotes do not pair up."""
    try:
        cells = layout.split(line)
    except ValueError:
        return Line([line], 1, broken=True)
    return Line(trimmed(cells.copy(), 0) or [line], len(cells))


def _width(lines: list[Line]) -> int:
    """Return the table's width, which is that of most rows.

    Under a header of edges, the last columns count even if they are mostly empty.
    """
    width, places = (
        _commonest([len(line.cells) for line in lines]),
        _commonest([line.places for line in lines]),
    )
    headed = any(len(line.cells) == places and heads_edges(line.cells) for line in lines[: MOST_TITLES + 1])
    return int(places if headed else width)


def _header(layout: Layout, skipped: list[list[str]]) -> list[str]:
    """Return the names of the columns, from the lines above the rows or from a comment there."""
    width, remarks = layout.width, layout.remarks
    headers = [row for row in skipped if len(row) == width and "".join(row).strip("-")]
    # Unlike names, units repeat, and may be missing above a column of measurements.
    headers = [
        row for row in headers if len(set(row)) == width and (row[0] or not layout.mostly(0, "f"))
    ] or headers
    if not headers and skipped and layout.separator and len(skipped[-1]) > width:
        raise layout.text.error(
            layout.body, f"the header has {len(skipped[-1])} names, but this row has {width} cells"
        )
    if not headers and remarks and COMMENT.match(remarks[-1]):  # numpy.savetxt writes its header so.
        commented = _line(layout, _uncommented(remarks[-1])).cells
        if len(commented) == width and (
            edge_columns(commented) or (commented[0] and names_ids(commented[0]))
        ):
            headers = [commented]
    if not headers and skipped and heads_edges(short := skipped[-1]) and len(short) < width:
        quoted = next(layout.text.lines(layout.body))[1].startswith('"')
        if layout.mostly(0, "i") and (quoted or layout.mostly(1, "t")):  # R leaves its row numbers unheaded.
            short = [""] * (len(short) == width - 1) + short
        headers = [short + [""] * (width - len(short))]
    return next(
        (row for row in headers if edge_columns(row) or names_ids(row[0])), headers[-1] if headers else []
    )


def _unwrapped(layout: Layout, lines: Lines) -> Lines:
    """Join the lines of a header in which a quoted name goes on in the next line, as spreadsheets allow."""
    for first, (offset, joined) in enumerate(lines[:MOST_TITLES]):
        if _line(layout, joined).broken:
            for last in range(first + 1, min(first + MOST_TITLES, len(lines) - 1)):
                whole = _line(layout, joined := f"{joined} {lines[last][1]}")
                if not whole.broken and all(kind(cell) in "te" for cell in whole.cells):
                    return [*lines[:first], (offset, joined), *lines[last + 1 :]]
    return lines


def _split(layout: Layout, lines: Lines) -> tuple[Layout, list[Line]]:
    """Return the layout with its margin and its width, and the cells of the lines."""
    split = [_line(layout, line) for _, line in lines]
    margin = min(next(k for k, cell in enumerate(line.cells) if cell) for line in split[len(split) // 2 :])
    layout = replace(layout, margin=margin)
    split = [_line(layout, line) for _, line in lines] if margin else split
    return replace(layout, width=_width(split)), split


def _from_row(layout: Layout, lines: Lines, split: list[Line], first: int) -> Layout:
    """Return the layout of a table whose rows begin with ``lines[first]``."""
    body = lines[first][0]
    remarks = tuple(line[:10000] for _, line in _lines_above(layout.text, body))
    return replace(layout, body=body, remarks=remarks, sample=tuple(line.cells for line in split[first:]))


def _under_header(
    request: TableRequest, text: Text, header: tuple[int, str], commas: bool
) -> tuple[Layout, Lines]:
    """Return the layout of a table whose header is known, and a line of units, if one was left out."""
    offset, line = header
    lines = _first_lines(request, text, offset + len(line.encode(errors="surrogateescape")))
    layout, split = _split(_with_separator(request, text, [header, *lines], commas), lines)
    names = _line(layout, _uncommented(line))
    width = layout.width
    if width < len(names.cells) <= _commonest([row.places for row in split]):
        width = len(names.cells)  # The last columns are mostly empty.
    # R leaves the column of its row names unheaded.
    cells = [""] * (names.places == width - 1) + names.cells
    if names.broken or len(cells) > width or names.places < width - 1:
        raise text.error(
            offset, f"the header {shown(line)} has {len(names.cells)} names, but the rows have {width} cells"
        )
    layout = replace(layout, width=width, header=tuple(cells + [""] * (width - len(cells))))
    units = int(
        len(split) > 1
        and holds_units(split[0], replace(layout, sample=tuple(row.cells for row in split[1:])))
    )
    return _from_row(layout, lines, split, units), lines[:units]


def _guessed(request: TableRequest, text: Text, commas: bool) -> tuple[Layout, Lines]:
    """Return the layout of a table whose header is unknown, or known to be absent.

    Also return the lines that were left out though they could be rows.
    """
    lines = _first_lines(request, text, 0)
    layout = _with_separator(request, text, lines, commas)
    layout, split = _split(layout, lines := _unwrapped(layout, lines))
    if request.options.header == "none":
        return _from_row(layout, lines, split, 0), []
    first, doubtful = first_row(split, layout.width)
    if first == len(split) - 1 and edge_columns(split[first].cells):
        raise request.error("holds a header, but no rows")
    layout = _from_row(layout, lines, split, first)
    header = _header(layout, [line.cells for k, line in enumerate(split[:first]) if k not in doubtful])
    return replace(layout, header=tuple(header)), [lines[k] for k in doubtful]


def _line_with_columns(request: TableRequest, layout: Layout) -> tuple[int, str] | None:
    """Return the first line that has the names which the user gave for columns, if the header lacks them."""
    no_names = {"none", *(str(k + 1) for k in range(layout.width))}
    names = {name.casefold() for name in request.options.columns.values()} - no_names
    if request.options.header is not None or names <= {name.casefold() for name in layout.header}:
        return None
    below = islice(layout.text.lines(layout.body), 0 if layout.header else MOST_TITLES)
    for offset, line in chain(_lines_above(layout.text, layout.body), below):
        cells = _line(layout, _uncommented(line)).cells
        if len(cells) >= layout.width - 1 and names & {cell.casefold() for cell in cells}:
            return offset, line
    return None


def find_layout(request: TableRequest, text: Text, commas: bool = True) -> tuple[Layout, list[str]]:
    """Return the layout of a table, and the lines that it leaves out though they could be rows.

    ``commas`` says whether a comma can separate cells.
    """
    if isinstance(number := request.options.header, int):
        if (header := text.line(number)) is None or not header[1].strip():
            raise request.error(f"--header {number}: that line is {'blank' if header else 'beyond its end'}")
    else:
        layout, left_out = _guessed(request, text, commas)
        header = _line_with_columns(request, layout)
    if header is not None:
        layout, left_out = _under_header(request, text, header, commas)
    if not layout.header:
        remedy = "put '# ' before it" if request.vectors else "give --header with the header's line"
        layout = replace(layout, first_row_hint=f"; if this line is a title or a header, {remedy}")
    return _with_number_format(request, layout), [line for _, line in left_out]
