"""How a table is written (separator, decimal mark, header), and parsing its rows accordingly."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.io.text.lines import Text, shown, with_line_feeds
from gmfdist.io.text.numbers import GROUPED, certain_mark, number, ungrouped
from gmfdist.io.text.padding import Padding
from gmfdist.io.text.sample import TextSample

# This matches the start of a comment, but not a spreadsheet's error values such as #N/A.
COMMENT_MARK = r"%|//|```|#(?!N/A|DIV/0!|VALUE!|REF!|NAME\?|NUM!|NULL!)"
# These are the commonest starts of a comment. Trying them first halves the time of a match.
USUAL_COMMENT = "# |% "
COMMENT = re.compile(rf"[\s\ufeff]*(?:{COMMENT_MARK})")
UNDECODED = re.compile("[\udc80-\udcff]")
"""The pattern for the surrogates that stand for bytes which are not valid UTF-8."""
OTHER_ENCODING = "give --encoding, such as cp1252 for Windows in the West, or save the file as UTF-8"
_NUMERIC = re.compile(r"[-+.,\d\seEdD]*")
_REMARK = re.compile(r"([-+.,;|\d\seE]*\d\s+)#.*")
_NETWORKX = re.compile(r"\{(?:'weight': ([^,{}]*))?\}\s*$")


@cache
def _padding(separator: str | None, names: bool) -> Padding:
    """Return the matcher of the blank lines and comments in a table with this separator.

    ``names`` says that a row may start with a name such as #tag, so that a line like it is not skipped.
    """
    between = re.escape(separator) if separator else r"[ \t]"
    like_a_row = rf"(?![#%][^\s#%][^\r\n]*?{between})" * names
    blanks = separator if separator and separator.isascii() and separator != "::" else ""
    return Padding(f"{USUAL_COMMENT}|{like_a_row}(?:{COMMENT_MARK})".encode(), blanks.encode())


def _may_have_padding(data: bytes, separator: str | None) -> bool:
    """Return whether some line starts as a blank line or a comment does.

    This test is far faster than looking for such lines.
    """
    marks = b"#%/`" + (separator or " ").encode()[:1]
    text = np.frombuffer(data, np.uint8)
    suspect = text <= ord(" ")
    for mark in filter(data.__contains__, marks):
        suspect |= text == mark
    return bool(suspect[:1].any() or (suspect[1:] & (text[:-1] == ord("\n"))).any())


@dataclass(frozen=True)
class Layout(TextSample):
    """The way a text table is written, with its first rows and the methods that parse it."""

    text: Text
    separator: str | None  # None stands for any run of blanks.
    only_tabs: bool = False  # If false, blanks also separate the numbers of a tab-separated line.
    margin: int = 0  # the number of empty columns on the left
    decimal_comma: bool = False
    grouped: bool = False  # whether numbers are known to have thousands separators
    body: int = 0  # the offset of the first row
    remarks: tuple[str, ...] = ()  # the comments and titles above the first row
    first_row_hint: str = ""  # the advice that is added to an error in the first row

    def split(self, line: str) -> list[str]:
        """Return all of a line's cells after the margin. Bad quotes raise a ``ValueError``."""
        line = plain(line)
        spaced = self.separator is None or (
            self.separator == "\t" and not self.only_tabs and _spaced_numbers(line)
        )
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
        """Return a line's cells without the empty ones beyond the table's width, or [] if all are empty."""
        cells = self.split(line)
        return trimmed(cells, self.width if any(cells) else 0)

    def could_be_a_row(self, comment: str) -> bool:
        """Return whether a line that starts like a comment could be a row with a name such as #tag."""
        return bool(re.match(r"[#%][^\s#%]", comment)) and len(self.cells(comment)) == self.width

    def rows(self, offset: int, data: bytes, names: bool = False) -> Iterator[tuple[int, list[str]]]:
        """Yield the offset and the cells of each row of a chunk.

        ``names`` says that rows start with a name, which may look like a comment, as #tag does.
        """
        for at, line in _padding(self.separator, names).lines(offset, data):
            try:
                if COMMENT.match(line):
                    if names and self.could_be_a_row(line):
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
                raise self.error(at, f"{shown(line)}: {error}") from None

    def error(self, at: int, cause: str) -> InputError:
        """Return an error that names the line at this offset."""
        return self.text.error(at, cause + self.first_row_hint * (at == self.body))

    def value(self, at: int, cell: str) -> float | complex:
        """Return the number in a cell, or raise an error that names the line at the offset ``at``."""
        mark, other = ",." if self.decimal_comma else ".,"
        try:
            if GROUPED[mark].fullmatch(cell) and (self.grouped or certain_mark(cell)):
                return number(ungrouped(cell, mark))
            if self.decimal_comma and other in cell:
                raise ValueError(
                    "has a point, but the decimal mark here is a comma; remove thousands separators"
                )
            return number(cell.replace(mark, "."))
        except ValueError as error:
            raise self.error(at, f"the cell {shown(cell)} {error}") from None

    def name(self, at: int, cell: str) -> str:
        """Return a cell as an id, or refuse it if it is empty or is not valid UTF-8."""
        if not cell:
            raise self.error(at, "an id is empty")
        if not cell.isascii() and UNDECODED.search(cell):
            raise self.text.error(at, f"the id {shown(cell)} is not in the UTF-8 encoding; {OTHER_ENCODING}")
        return cell

    def plain_rows(self, data: bytes, names: bool = False) -> bytes | None:
        """Return a chunk's rows for a library's parser: without padding, and with LF for each line ending.

        Return None if they have something that only ``rows`` understands, such as a remark after a row.
        """
        data = with_line_feeds(data)
        if _may_have_padding(data, self.separator):
            data = _padding(self.separator, names).removed(data)
            if data[:1] in (b"#", b"%") or any(
                mark in data and b"\n" + mark in data for mark in (b"#", b"%")
            ):
                return None
        remark = b"#" in data and (b" #" in data or b"\t#" in data)
        marked = b"\xef" in data and "\ufeff".encode() in data
        return None if remark or marked or b"}" in data else data

    def load(self, rows: bytes, dtype: Any, names: bool = False) -> np.ndarray | None:
        """Parse the output of ``plain_rows`` with NumPy's strict and fast parser.

        Return None if it needs the slower method ``rows``.
        """
        text = "\n" + rows.decode(errors="surrogateescape")
        if (separator := self.separator) == "::":
            text, separator = text.replace(separator, "\t"), "\t"
        if separator:
            text = text.replace(separator + "\n", "\n")
        if '"' in text:
            edge = re.escape(separator or " ") + "\n"
            text = re.sub(rf'"(?<=[{edge}]")([-+.\w]+)"(?=[{edge}])', lambda match: match[1], text)
        if '"' in text:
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


def trimmed(cells: list[str], least: int) -> list[str]:
    """Remove the empty cells from the end of the list, keeping at least ``least`` cells, and return it."""
    while len(cells) > least and not cells[-1]:
        cells.pop()
    return cells


def plain(line: str) -> str:
    """Return the line without a comment after its numbers, and with NetworkX's edge data as a weight."""
    if "#" in line and (match := _REMARK.fullmatch(line)):
        return match[1]
    return _NETWORKX.sub(lambda match: match[1] or "1", line) if "}" in line else line.lstrip("\ufeff")


def _spaced_numbers(line: str) -> bool:
    """Return whether the line holds only numbers, some of which are separated by blanks."""
    return " " in line and bool(_NUMERIC.fullmatch(line) and re.search(r"\d +[-+.\d]", line))
