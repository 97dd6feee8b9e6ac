"""How a table is written (separator, decimal mark, title, header), judged from its first rows."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfdist.io.request import Request
from gmfdist.io.text.headers import edge_columns, heads_edges, names_ids
from gmfdist.io.text.lines import Text, lines_of, shown, with_line_feeds
from gmfdist.io.text.numbers import number
from gmfdist.io.text.sample import SAMPLE_ROWS, Sample, kind
from gmfdist.io.text.titles import MOST_TITLES, Line, first_row

_SAMPLE_BYTES = 1 << 18
_COMMENT = re.compile(r"[\s\ufeff]*(?:%|//|```|#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!))")
_NUMERIC = re.compile(r"[-+.,\d\seEdD]*")
_REMARK = re.compile(r"([-+.,;|\d\seE]*\d\s+)#.*")
_NETWORKX = re.compile(r"\{(?:'weight': ([^,{}]*))?\}\s*$")
_QUOTED = re.compile(r'"[^"]*"')
_COLONS = re.compile(r"[^\s,;|:]+(?:::[^\s,;|:]*)+")  # as in MovieLens; an IPv6 address has company


@dataclass(frozen=True)
class Layout(Sample):
    text: Text
    separator: str | None  # None: any run of blanks
    margin: int = 0  # empty columns on the left
    decimal_comma: bool = False
    body: int = 0  # the offset of the first row
    remarks: tuple[str, ...] = ()  # the comments and titles above the first row

    def split(self, line: str) -> list[str]:
        """All of a line's cells after the margin. Bad quotes raise a ``ValueError``."""
        line = _plain(line)
        spaced = self.separator is None or (self.separator == "\t" and _spaced_numbers(line))
        separator = " " if spaced else str(self.separator)
        if spaced:
            line = line.replace("\t", " ").strip()
        elif separator == "::":
            line, separator = line.replace(separator, "\t"), "\t"
        if '"' not in line:
            cells = [cell.strip() for cell in line.split(separator) if cell or not spaced]
        else:
            try:
                if not spaced and '" ' in line:  # Blanks after a closing quote are no part of the cell.
                    line = re.sub(r'("(?:[^"]|"")*") *', r"\1", line)
                reader = csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True)
                cells = [cell.strip() for cell in next(reader)]
            except csv.Error:
                raise ValueError(
                    "its quotes do not pair up, or a cell goes on in the next line; remove the line break"
                ) from None
        return cells if any(cells[: self.margin]) else cells[self.margin :]

    def cells(self, line: str) -> list[str]:
        """A line's cells, without empty ones beyond the table's width; none if all are empty."""
        cells = self.split(line)
        return _trimmed(cells, self.width if any(cells) else 0)

    def rows(self, offset: int, data: bytes, names: bool = False) -> Iterator[tuple[int, list[str]]]:
        """A chunk's rows with their offsets. ``names``: rows start with a name, perhaps a #tag."""
        for at, line in lines_of(offset, data):
            try:
                if _COMMENT.match(line):
                    if names and re.match(r"[#%][^\s#%]", line) and len(self.cells(line)) == self.width:
                        raise ValueError(
                            "a comment, or a row? Put a blank after the mark, or the name in quotes"
                        )
                elif cells := self.cells(line):
                    if len(cells) != self.width:
                        raise ValueError(
                            f"{len(cells)} cell{'s' * (len(cells) > 1)}, but other rows have {self.width}"
                        )
                    yield at, cells
            except ValueError as error:
                raise self.text.error(at, f"{shown(line)}: {error}") from None

    def value(self, at: int, cell: str) -> float | complex:
        try:
            if self.decimal_comma and "." in cell:
                raise ValueError(
                    "has a point, but the decimal mark here is a comma; remove thousands separators"
                )
            return number(cell.replace(",", ".") if self.decimal_comma else cell)
        except ValueError as error:
            raise self.text.error(at, f"the cell {shown(cell)} {error}") from None

    def name(self, at: int, cell: str) -> str:
        if not cell:
            raise self.text.error(at, "an id is empty")
        if not cell.isascii() and re.search("[\udc80-\udcff]", cell):
            raise self.text.error(
                at, f"the id {shown(cell)} is not in the UTF-8 encoding; save the file as UTF-8"
            )
        return cell

    def load(self, data: bytes, dtype: Any, names: bool = False) -> np.ndarray | None:
        """A chunk through NumPy's strict and fast parser; None if it needs ``rows``."""
        text = "\n" + with_line_feeds(data).decode(errors="surrogateescape")
        if "#" in text:
            text = re.sub(r"\n# .*", "", text)
        if (separator := self.separator) == "::":
            text, separator = text.replace(separator, "\t"), "\t"
        if separator:
            text = text.replace(separator + "\n", "\n")
        if '"' in text:
            edge = re.escape(separator or " ") + "\n"
            text = re.sub(rf'"(?<=[{edge}]")([-+.\w]+)"(?=[{edge}])', lambda match: match[1], text)
        if any(mark in text for mark in ('"', "#", "%", "}", "\n//", "`")):
            return None
        if not text.isascii() and (not names or re.search(r"[^\S \t\n]|[\ufeff\udc80-\udcff]", text)):
            return None
        if self.decimal_comma:
            if "." in text or (names and "," in text) or self.separator == ",":
                return None
            text = text.replace(",", ".")
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # NumPy 1 only warns as it cuts 1.5 to an integer.
            try:
                return np.loadtxt(io.StringIO(text), dtype, comments=None, delimiter=separator, ndmin=2)
            except (ValueError, OverflowError, Warning):
                return None


def _trimmed(cells: list[str], least: int) -> list[str]:
    """The list, shortened by the empty cells at its end, but to no fewer than ``least``."""
    while len(cells) > least and not cells[-1]:
        cells.pop()
    return cells


def _plain(line: str) -> str:
    """Without a remark after numbers, and with NetworkX's edge data as a weight."""
    if "#" in line and (match := _REMARK.fullmatch(line)):
        return match[1]
    return _NETWORKX.sub(lambda match: match[1] or "1", line) if "}" in line else line.lstrip("\ufeff")


def _spaced_numbers(line: str) -> bool:
    return " " in line and bool(_NUMERIC.fullmatch(line) and re.search(r"\d +[-+.\d]", line))


def _separator(line: str, commas: bool) -> str | None:
    """The separator that one line suggests. ``commas``: whether a comma can be one."""
    line = _QUOTED.sub("x", _plain(line)[:10000])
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
    """Of equally common ones the last, since titles come first."""
    return Counter(reversed(items)).most_common(1)[0][0]


def _first_lines(request: Request, text: Text) -> tuple[list[tuple[int, str]], list[tuple[int, str]]]:
    """The first lines that are not blank: the comments, and the others."""
    comments: list[tuple[int, str]] = []
    lines: list[tuple[int, str]] = []
    for offset, line in text.lines():
        if _COMMENT.match(line) or re.fullmatch(r'"?sep=.?"?\s*', line):
            comments = [*comments[-99:], (offset, line[:10000])]
        elif line.strip(',;| \t\xa0"\ufeff'):
            lines.append((offset, line))
            if len(lines) >= SAMPLE_ROWS or (len(lines) > 5 and offset - lines[0][0] > _SAMPLE_BYTES):
                break
    if not lines:
        raise request.error("holds no numbers: it is empty, or has only comments")
    return comments, lines


def _decimal_comma(request: Request, layout: Layout) -> bool:
    cells = [cell for row in layout.sample for cell in row[:1000] if kind(cell) == "f"]
    commas, points = ([cell for cell in cells if mark in cell] for mark in ",.")
    if request.format == "decimal-comma":
        return True
    marked = points if layout.separator == ";" and not commas else [] if layout.separator == ";" else commas
    if marked and all(re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
        fix = "decimal-comma" if commas else "dense or edges"
        if commas or request.format is None:
            raise request.error(
                f"{shown(marked[0])} could have a decimal mark or a thousands separator; "
                f"give {request.flag} {fix} for the first, or remove the separators"
            )
    return bool(commas) or (layout.separator == ";" and not points)


def _line(layout: Layout, line: str) -> Line:
    try:
        cells = layout.split(line)
    except ValueError:
        return Line([line], 1, broken=True)
    return Line(_trimmed(cells.copy(), 0) or [line], len(cells))


def _width(lines: list[Line]) -> int:
    """That of most rows; but under a header of edges, the last columns may be mostly empty."""
    width, places = (
        _commonest([len(line.cells) for line in lines]),
        _commonest([line.places for line in lines]),
    )
    headed = any(len(line.cells) == places and heads_edges(line.cells) for line in lines[: MOST_TITLES + 1])
    return int(places if headed else width)


def _header(layout: Layout, skipped: list[list[str]]) -> list[str]:
    """The names of the columns, from the cells of the lines above the rows, or from a comment there."""
    width, remarks = layout.width, layout.remarks
    headers = [row for row in skipped if len(row) == width]
    if not headers and skipped and layout.separator and len(skipped[-1]) > width:
        raise layout.text.error(
            layout.body, f"the header has {len(skipped[-1])} names, but this row has {width} cells"
        )
    if not headers and remarks and _COMMENT.match(remarks[-1]):  # as numpy.savetxt writes a header
        commented = _line(layout, remarks[-1].lstrip("#%/ \ufeff")).cells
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


def survey(request: Request, commas: bool = True) -> Layout:
    """The layout of a table. ``commas``: whether a comma can be the separator."""
    text = Text(request.stream, longest_line=1 << 28)
    comments, lines = _first_lines(request, text)
    layout = Layout(text, _commonest([_separator(line, commas) for _, line in lines]))
    split = [_line(layout, line) for _, line in lines]
    margin = min(next(k for k, cell in enumerate(line.cells) if cell) for line in split[len(split) // 2 :])
    layout = replace(layout, margin=margin)
    split = [_line(layout, line) for _, line in lines] if margin else split
    width = _width(split)
    first, rows = first_row(split, width), [line.cells for line in split]
    if first == len(rows) - 1 and edge_columns(rows[first]):
        raise request.error("holds a header, but no rows")
    body = lines[first][0]
    above = [line for offset, line in sorted(comments + lines[:first]) if offset < body]
    layout = replace(layout, width=width, body=body, remarks=tuple(above), sample=tuple(rows[first:]))
    layout = replace(layout, header=tuple(_header(layout, rows[:first])))
    return replace(layout, decimal_comma=_decimal_comma(request, layout))
