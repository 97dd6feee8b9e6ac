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
from gmfdist.io.text.headers import edge_columns, heads_names, names_ids
from gmfdist.io.text.lines import Text, lines_of, shown, with_line_feeds
from gmfdist.io.text.numbers import COMPLEX, INTEGER, LIKE_A_NUMBER, NOT_FINITE, REAL, number

_SAMPLE_ROWS, _SAMPLE_BYTES = 1000, 1 << 18
_COMMENT = re.compile(r"[\s\ufeff]*(?:%|//|```|#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!))")
_NUMERIC = re.compile(r"[-+.,\d\seEdD]*")
_REMARK = re.compile(r"([-+.,;|\d\seE]*\d\s+)#.*")
_NETWORKX = re.compile(r"\{(?:'weight': ([^,{}]*))?\}\s*$")
_QUOTED = re.compile(r'"[^"]*"')
_WITH_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")


def kind(cell: str) -> str:
    """``i`` integer, ``f`` other real number, ``c`` complex, ``n`` not finite, ``e`` empty, ``t`` text."""
    for letter, form in (("i", INTEGER), ("f", REAL), ("f", _WITH_COMMA), ("c", COMPLEX), ("n", NOT_FINITE)):
        if form.fullmatch(cell):
            return letter
    return "t" if cell else "e"


@dataclass(frozen=True)
class Layout:
    text: Text
    separator: str | None  # None: any run of blanks
    margin: int = 0  # empty columns on the left
    width: int = 0
    decimal_comma: bool = False
    body: int = 0  # the offset of the first row
    header: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()  # the comments and titles above the first row
    sample: tuple[list[str], ...] = ()  # the first rows

    def kinds(self, column: int) -> str:
        return "".join(kind(row[column]) for row in self.sample if column < len(row))

    def whole(self, column: int) -> bool:
        """Whether the column has whole numbers only, however they are written."""
        cells = [row[column] for row in self.sample if column < len(row)]
        return all(
            kind(cell) in "if" and float(cell.replace(",", ".").lower().replace("d", "e")) % 1 == 0
            for cell in cells
        )

    def mostly(self, column: int, letters: str) -> bool:
        kinds = self.kinds(column)
        return 2 * sum(map(kinds.count, letters)) > len(kinds)

    def cells(self, line: str) -> list[str]:
        """A line's cells without the empty ones at its end. Bad quotes raise a ``ValueError``."""
        line = _plain(line)
        spaced = self.separator is None or (self.separator == "\t" and _spaced_numbers(line))
        separator = " " if spaced else str(self.separator)
        if spaced:
            line = line.replace("\t", " ").strip()
        if '"' not in line:
            cells = [cell.strip() for cell in line.split(separator) if cell or not spaced]
        else:
            try:
                if not spaced and '" ' in line:  # Blanks after a closing quote are no part of the cell.
                    line = re.sub(r'("(?:[^"]|"")*") *', r"\1", line)
                reader = csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True)
                cells = [cell.strip() for cell in next(reader)]
            except csv.Error:
                raise ValueError("its quotes do not pair up, or a cell goes on in the next line") from None
        while cells and not cells[-1]:
            cells.pop()
        return cells if any(cells[: self.margin]) else cells[self.margin :]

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
        if self.separator:
            text = text.replace(self.separator + "\n", "\n")
        if '"' in text:
            edge = re.escape(self.separator or " ") + "\n"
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
                return np.loadtxt(io.StringIO(text), dtype, comments=None, delimiter=self.separator, ndmin=2)
            except (ValueError, OverflowError, Warning):
                return None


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
            if len(lines) >= _SAMPLE_ROWS or (len(lines) > 5 and offset - lines[0][0] > _SAMPLE_BYTES):
                break
    if not lines:
        raise request.error("holds no numbers: it is empty, or has only comments")
    return comments, lines


def _is_heading(cells: list[str], below: Layout) -> bool:
    """Whether a line above rows like those of ``below`` is a title or a header, rather than a damaged row."""
    kinds = "".join(map(kind, cells[:1000]))
    if all(below.mostly(column, "t") for column in range(min(below.width, 3))):
        return len(cells) == below.width and not kinds.strip("te") and heads_names(cells, below.sample)
    if not kinds.strip("te"):
        return not all(
            LIKE_A_NUMBER.match(cell) and not re.search(r"[^\W\d]{2}", cell) for cell in cells if cell
        )
    if len(cells) != below.width:
        return kinds[0] == "t" and not LIKE_A_NUMBER.match(cells[0]) and not below.mostly(0, "t")
    # Numbered columns beside a column of ids, as pandas writes them.
    numbered = [[str(k + base) for k in range(len(cells) - 1)] for base in (0, 1)]
    ids = [row[0] for row in below.sample]
    return names_ids(cells[0]) and (cells[1:] in numbered or cells[1:][: len(ids)] == ids)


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


def survey(request: Request, commas: bool = True) -> Layout:
    """The layout of a table. ``commas``: whether a comma can be the separator."""
    text = Text(request.stream, longest_line=1 << 28)
    comments, lines = _first_lines(request, text)
    layout = Layout(text, _commonest([_separator(line, commas) for _, line in lines]))

    def cells(line: str) -> list[str]:
        try:
            return layout.cells(line) or [line]
        except ValueError:
            return [line]

    rows = [cells(line) for _, line in lines]
    margin = min(next(k for k, cell in enumerate(row) if cell) for row in rows[len(rows) // 2 :])
    layout = replace(layout, margin=margin)
    rows = [cells(line) for _, line in lines] if margin else rows
    width = _commonest([len(row) for row in rows])
    first = next(k for k, row in enumerate(rows) if len(row) == width)
    if first > 10 or not edge_columns(rows[first]):  # Above a header of edges, anything is a title.
        first = 0
    while first < min(len(rows) - 1, 50) and _is_heading(
        rows[first], replace(layout, width=width, sample=tuple(rows[first + 1 :]))
    ):
        first += 1
    body = lines[first][0]
    above = [line for offset, line in sorted(comments + lines[:first]) if offset < body]
    headers = [row for row in rows[:first] if len(row) == width]
    if first and layout.separator and len(rows[first - 1]) > width and not headers:
        raise text.error(body, f"the header has {len(rows[first - 1])} names, but this row has {width} cells")
    if first == len(rows) - 1 and edge_columns(rows[first]):
        raise request.error("holds a header, but no rows")
    if not headers and above and _COMMENT.match(above[-1]):  # as numpy.savetxt writes a header
        commented = cells(above[-1].lstrip("#%/ \ufeff"))
        if len(commented) == width and (
            edge_columns(commented) or (commented[0] and names_ids(commented[0]))
        ):
            headers = [commented]
    header = next(
        (row for row in headers if edge_columns(row) or names_ids(row[0])), headers[-1] if headers else []
    )
    layout = replace(
        layout, width=width, body=body, header=tuple(header), remarks=tuple(above), sample=tuple(rows[first:])
    )
    return replace(layout, decimal_comma=_decimal_comma(request, layout))
