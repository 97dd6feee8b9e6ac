"""A table's header and first rows as text, from which gmfdist guesses how to read the table."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gmfdist.io.text.numbers import COMPLEX, INTEGER, NOT_FINITE, REAL, certain_mark, ungrouped

SAMPLE_ROWS, SAMPLE_COLUMNS = 1000, 120
"""The numbers of rows and of columns that are enough to guess how to read a table."""
_WITH_COMMA = r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?"
_KINDS = re.compile(
    f"(?P<c>{COMPLEX.pattern})|(?P<i>{INTEGER.pattern})|(?P<f>{REAL.pattern}|{_WITH_COMMA})"
    f"|(?P<n>(?i:{NOT_FINITE.pattern}))|(?P<e>)"
)


@lru_cache(maxsize=4 * SAMPLE_ROWS)  # The guesses ask about the same few columns again and again.
def kind(cell: str) -> str:
    """Return a letter for the kind of a cell.

    The letters are ``i`` for an integer, ``f`` for another real number, ``c`` for complex, ``n`` for not
    finite, ``e`` for empty and ``t`` for text.
    """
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
    """The header and the first rows of a table, with every cell as text."""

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
        """Return a column's values, with NaN for a cell that is missing or is no real number."""
        return np.array([_real(row[column]) if column < len(row) else np.nan for row in self.sample])

    def whole(self, column: int) -> bool:
        """Return whether the column has whole numbers only, however they are written."""
        return all(_real(cell).is_integer() for cell in self.column(column))

    def mostly(self, column: int, letters: str) -> bool:
        """Return whether more than half of a column's cells have a ``kind`` that is among the ``letters``."""
        kinds = "".join(map(kind, self.column(column)))
        return 2 * sum(map(kinds.count, letters)) > len(kinds)

    def distinct(self, column: int) -> bool:
        """Return whether the cells of a column all differ."""
        return len(set(cells := self.column(column))) == len(cells)

    def counts_rows(self, column: int) -> bool:
        """Return whether the column is 0, 1, 2, … or 1, 2, 3, …, and long enough to tell."""
        values = self.reals(column)
        return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())
