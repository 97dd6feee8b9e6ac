"""A table's header and first rows, as text: what its reading is judged from."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gmfdist.io.text.numbers import COMPLEX, INTEGER, NOT_FINITE, REAL

SAMPLE_ROWS, SAMPLE_COLUMNS = 1000, 120
"""No more of a table is needed to judge it."""
_WITH_COMMA = re.compile(r"[+-]?\d*,\d+(?:[eE][+-]?\d+)?")


def kind(cell: str) -> str:
    """``i`` integer, ``f`` other real number, ``c`` complex, ``n`` not finite, ``e`` empty, ``t`` text."""
    for letter, form in (("i", INTEGER), ("f", REAL), ("f", _WITH_COMMA), ("c", COMPLEX), ("n", NOT_FINITE)):
        if form.fullmatch(cell):
            return letter
    return "t" if cell else "e"


def _real(cell: str) -> float:
    return float(cell.replace(",", ".").lower().replace("d", "e")) if kind(cell) in "if" else np.nan


@dataclass(frozen=True, kw_only=True)
class Sample:
    width: int = 0
    header: tuple[str, ...] = ()
    sample: tuple[list[str], ...] = ()  # the first rows

    @staticmethod
    def of_columns(header: Sequence[str], columns: Sequence[list[str]]) -> Sample:
        rows = tuple(map(list, zip(*columns, strict=True)))
        return Sample(width=len(header), header=tuple(header), sample=rows)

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
