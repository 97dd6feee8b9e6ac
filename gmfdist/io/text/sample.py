"""A table's header and first rows, as text: what its reading is judged from."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gmfdist.io.text.numbers import COMPLEX, INTEGER, NOT_FINITE, REAL, certain_mark, ungrouped

SAMPLE_ROWS, SAMPLE_COLUMNS = 1000, 120
"""No more of a table is needed to judge it."""
_WITH_COMMA = r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?"
_KINDS = re.compile(
    f"(?P<c>{COMPLEX.pattern})|(?P<i>{INTEGER.pattern})|(?P<f>{REAL.pattern}|{_WITH_COMMA})"
    f"|(?P<n>(?i:{NOT_FINITE.pattern}))|(?P<e>)"
)


@lru_cache(maxsize=4 * SAMPLE_ROWS)  # The guesses ask about the same few columns again and again.
def kind(cell: str) -> str:
    """``i`` integer, ``f`` other real number, ``c`` complex, ``n`` not finite, ``e`` empty, ``t`` text."""
    if match := _KINDS.fullmatch(cell):
        return str(match.lastgroup)
    return "f" if cell[-1].isdigit() and certain_mark(cell) else "t"


def _real(cell: str) -> float:
    if kind(cell) not in "if":
        return np.nan
    mark = certain_mark(cell)
    return float(ungrouped(cell, mark) if mark else cell.replace(",", ".").lower().replace("d", "e"))


@dataclass(frozen=True, kw_only=True)
class TextSample:
    width: int = 0
    header: tuple[str, ...] = ()
    sample: tuple[list[str], ...] = ()  # the first rows

    @staticmethod
    def of_columns(header: Sequence[str], columns: Sequence[list[str]]) -> TextSample:
        rows = tuple(map(list, zip(*columns, strict=True)))
        return TextSample(width=len(header), header=tuple(header), sample=rows)

    def column(self, column: int) -> list[str]:
        return [row[column] for row in self.sample if column < len(row)]

    def reals(self, column: int) -> np.ndarray:
        """NaN for a cell that is missing, or no real number."""
        return np.array([_real(row[column]) if column < len(row) else np.nan for row in self.sample])

    def whole(self, column: int) -> bool:
        """Whether the column has whole numbers only, however they are written."""
        return all(_real(cell).is_integer() for cell in self.column(column))

    def mostly(self, column: int, letters: str) -> bool:
        kinds = "".join(map(kind, self.column(column)))
        return 2 * sum(map(kinds.count, letters)) > len(kinds)

    def distinct(self, column: int) -> bool:
        return len(set(cells := self.column(column))) == len(cells)

    def counts_rows(self, column: int) -> bool:
        """Whether the column is 0, 1, 2, … or 1, 2, 3, …, and long enough to tell."""
        values = self.reals(column)
        return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
