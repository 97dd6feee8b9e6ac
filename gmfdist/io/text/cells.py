"""Writing rows of cells, none of which a spreadsheet can take for a formula."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

import numpy as np

from gmfdist.io.text.numbers import INTEGER, LIKE_A_NUMBER, NOT_FINITE, spelled

# This matches where a formula could start. That includes the place after a semicolon or a tab, where a
# spreadsheet set for those separators starts a new cell.
_FORMULA = re.compile(r"(^|[;\t\r\n])(?=[\s\"]*[=+\-@＝＋－＠])")
_NEEDS_QUOTES = re.compile(r'[\s,;"|]|^[#%]|^$')


def defused(text: str) -> str:
    """Return the text with an apostrophe in front of whatever could start a formula."""
    return text if INTEGER.fullmatch(text) and text[0] != "+" else _FORMULA.sub(r"\1'", text)


def _cell(text: str) -> str:
    text = defused(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cells(column: np.ndarray) -> list[str]:
    if column.dtype.kind == "b":
        return ["true" if value else "false" for value in column.tolist()]
    if column.dtype.kind in "iufc":
        return spelled(column)
    return [_cell(str(value)) for value in column.tolist()]


def header_line(names: Sequence[str], separator: str) -> bytes:
    """Return a table's header as an encoded line.

    A name that starts like a number gets an apostrophe, as a formula does, or the header would be read as
    data.
    """
    marked = [
        "'" + name if LIKE_A_NUMBER.match(name) or NOT_FINITE.fullmatch(name) else name for name in names
    ]
    return (separator.join(map(_cell, marked)) + "\n").encode(errors="backslashreplace")


def row_lines(columns: Sequence[np.ndarray], separator: str) -> Iterator[bytes]:
    """Yield the rows of these columns as encoded lines, many lines at a time."""
    step = max(1, (1 << 17) // len(columns))
    for at in range(0, len(columns[0]), step):
        rows = zip(*(_cells(column[at : at + step]) for column in columns), strict=True)
        yield ("\n".join(map(separator.join, rows)) + "\n").encode(errors="backslashreplace")
