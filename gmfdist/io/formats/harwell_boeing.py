"""Harwell-Boeing and Rutherford-Boeing: a matrix by columns, in Fortran's fields of fixed width."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.io.arrays import Compressed, from_compressed
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.io.text.lines import Text, shown
from gmfdist.io.text.numbers import number

_SYMMETRY = {"u": "general", "r": "general", "s": "symmetric", "h": "hermitian", "z": "skew-symmetric"}
_SIZES = re.compile(r"\s*([rcipq])([urshz])([ae])\s+(\d{1,20})\s+(\d{1,20})\s+(\d{1,20})(\s+\d+)?\s*", re.I)
# This matches a Fortran format such as (16I5), (3D22.16), (1P,4E20.12) or (1P3E25.16E3).
# Its groups are the scale, the count, the width and the decimals.
_EDIT = re.compile(
    r"\((?:([+-]?\d{1,2})p,?)?([1-9]\d{0,3})?\(?(?:i|e[sn]?|[dfg])([1-9]\d?)(?:\.(\d\d?))?(?:e\d)?\)"
)
_VALUE = re.compile(r"([+-]?(?:\d+(\.\d*)?|(\.\d+)))(?:(?:[ed]|(?=[+-]))([+-]?\d+))?", re.I | re.A)


@dataclass(frozen=True)
class _Cards:
    """A section of the file, as an array that parses the lines that a slice of it needs."""

    text: Text
    start: int  # the offset of the first section
    skip: int  # the number of lines between ``start`` and this section
    shape: tuple[int]
    dtype: np.dtype
    edit: re.Match[str]

    @property
    def _each_line(self) -> int:
        return int(self.edit[2] or 1)

    @property
    def _each_entry(self) -> int:
        return 2 if self.dtype.kind == "c" else 1

    @property
    def lines(self) -> int:
        return -(-self.shape[0] * self._each_entry // self._each_line)

    def _fields(self, line: str, count: int) -> list[str]:
        """Split a line into ``count`` fields, at its blanks or else by the format's width.

        Some writers ignore their own widths, and others leave no blank between fields.
        """
        if len(words := line.split()) == count:
            return words
        width = int(self.edit[3])
        fields = [line[at : at + width] for at in range(0, count * width, width)]
        if (
            len(fields[-1]) < width
            or any(len(field.split()) != 1 for field in fields)
            or len(words) > count + 1
        ):
            raise ValueError(f"truncated or damaged: expected {count} fields of {width} characters")
        return [field.strip() for field in fields]

    def _value(self, field: str) -> Any:
        if self.dtype.kind == "i":
            if not (field.isascii() and field.isdigit() and len(field) < 19):
                raise ValueError(f"{shown(field)} is not an index")
            return int(field)
        if match := _VALUE.fullmatch(field):
            # In Fortran the scale applies where there is no exponent, the decimals where there is no point.
            exponent = int(match[4]) if match[4] else -int(self.edit[1] or 0)
            implied = 0 if match[2] or match[3] or "i" in self.edit[0] else int(self.edit[4] or 0)
            field = f"{match[1]}e{exponent - implied}"
        try:
            if isinstance(value := number(field), complex):
                raise ValueError("is not a real number")
        except ValueError as error:
            raise ValueError(f"{shown(field)} {error}") from None
        return value

    def _values(self, first: int, stop: int) -> Iterator[Any]:
        """Yield the numbers on the section's lines from ``first`` up to ``stop``."""
        lines = islice(_filled_lines(self.text, self.start), self.skip + first, None)
        for card in range(first, stop):
            offset, line = next(lines, (None, ""))
            if offset is None:
                raise InputError(
                    f"{self.text.stream}: truncated: it ends before the entries that its header promises"
                )
            count = min(self._each_line, self.shape[0] * self._each_entry - card * self._each_line)
            try:
                yield from [self._value(field) for field in self._fields(line, count)]
            except ValueError as error:
                raise self.text.error(offset, str(error)) from None

    def __getitem__(self, span: slice) -> np.ndarray:
        start, stop = span.start * self._each_entry, span.stop * self._each_entry
        first, lead = divmod(start, self._each_line)
        values = self._values(first, -(-stop // self._each_line))
        found = np.fromiter(values, np.int64 if self.dtype.kind == "i" else float)
        return found[lead : lead + stop - start].view(self.dtype)


def _filled_lines(text: Text, start: int = 0) -> Iterator[tuple[int, str]]:
    return ((offset, line) for offset, line in text.lines(start) if line.strip())


def _stored(request: ReadRequest) -> Compressed:
    """Parse the header, and return the matrix as CSC arrays that are read when sliced."""
    text = Text(request.stream)
    head = list(islice(_filled_lines(text), 12))
    # The title may be blank. The counts of lines are often wrong, so only the last is used.
    at, sizes = next(
        ((k, found) for k, (_, line) in enumerate(head[:-1]) if k and (found := _SIZES.fullmatch(line))),
        (0, None),
    )
    if sizes is None:
        raise request.error("no Harwell-Boeing header: the third line should be like 'RUA 479 479 1910 0'")
    field, symmetry, layout = (letter.lower() for letter in sizes.groups()[:3])
    if layout == "e":
        raise text.error(head[at][0], "an elemental (unassembled) matrix; assemble it first")
    if field == "q":
        raise text.error(head[at][0], "only the pattern is here (type Q): the values are in another file")
    m, n, entries = map(int, sizes.groups()[3:6])
    if request.stream.plain and n + entries > request.stream.size:
        raise request.error(
            f"truncated: its header promises {n:,} columns and {entries:,} entries, more than it can hold"
        )
    edits = list(_EDIT.finditer(head[at + 1][1].lower().replace(" ", "")))
    types = [np.int64, np.int64, {"p": None, "c": complex}.get(field, float)][: 2 + (field != "p")]
    if len(edits) < len(types):
        raise text.error(head[at + 1][0], f"expected {len(types)} Fortran formats like (16I5) or (4E20.12)")
    counts = head[at - 1][1].split()
    right_sides = len(counts) > 4 and counts[4].strip("0") != ""  # Then a fifth line describes them.
    body = head[at + 2 + right_sides :]
    if not body:
        raise request.error("truncated: it ends with its header")
    sections: list[Any] = []
    for length, dtype, edit in zip((n + 1, entries, entries), types, edits, strict=False):
        skip = sum(section.lines for section in sections)
        sections.append(_Cards(text, body[0][0], skip, (length,), np.dtype(dtype), edit))
    pointers, indices, values = [*sections, None][:3]
    return Compressed(
        (m, n), pointers, indices, values, by_columns=True, base=1, symmetry=_SYMMETRY[symmetry]
    )


def read(request: ReadRequest) -> MatrixFile:
    """Read a Harwell-Boeing or Rutherford-Boeing file. Collective."""
    with request.local():
        stored = _stored(request)
        request.stream.size  # noqa: B018  (verifies a compressed file's checksum)
    return MatrixFile(from_compressed(request, stored), "hb")
