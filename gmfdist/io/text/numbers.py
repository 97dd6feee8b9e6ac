"""What counts as a number in a text file, and how one is written."""

from __future__ import annotations

import math
import re

import numpy as np

_UNSIGNED = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?"
INTEGER = re.compile(r"[+-]?[0-9]+")
REAL = re.compile(rf"[+-]?{_UNSIGNED}")
COMPLEX = re.compile(rf"(?P<open>\()?(?:[+-]?{_UNSIGNED} ?[+-] ?|[+-]?){_UNSIGNED}[ij](?(open)\))")
NOT_FINITE = re.compile(r"[+-]?(?:nan|inf|infinity)|n/?a|#(?:n/a|div/0!|value!|ref!|name\?|num!|null!)", re.I)
TRUTH = re.compile(r"true|false", re.I)
LIKE_A_NUMBER = re.compile(r"\s*[(\[$]*[+\-−]?[.,]?\d")  # matches the start of a cell
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}(?:[{0}'’\xa0\u202f][0-9]{{3}})+(?:{1}[0-9]*)?"
GROUPED = {".": re.compile(_GROUPED.format(",", r"\.")), ",": re.compile(_GROUPED.format(".", ","))}
"""The pattern of a number with thousands separators, for each decimal mark."""
_EXPONENTS = str.maketrans("dDi", "eej", " ")


def number(cell: str) -> float | complex:
    """Return the finite value of a cell, or raise a ``ValueError`` whose text completes "the cell …"."""
    value: float | complex
    if REAL.fullmatch(cell):
        value = float(cell.translate(_EXPONENTS))
    elif COMPLEX.fullmatch(cell):
        value = complex(cell.translate(_EXPONENTS))
    elif NOT_FINITE.fullmatch(cell):
        raise ValueError("is NaN, infinite or missing; every entry must be finite")
    elif TRUTH.fullmatch(cell):
        raise ValueError("is not a number; write 1 and 0 (in pandas, save frame.astype(float))")
    elif LIKE_A_NUMBER.match(cell):
        raise ValueError("is not a number; write it plainly, without units or thousands separators")
    else:
        raise ValueError(
            "is not a number"
            if cell
            else "is empty; every entry must be given, a 0 too (in pandas: fillna(0))"
        )
    if math.isinf(value.real) or math.isinf(value.imag):
        raise ValueError("is infinite in double precision; every entry must be finite")
    return value


def certain_mark(cell: str) -> str | None:
    """Return the decimal mark of a number with thousands separators, if it can have no other reading.

    1,250 and 1.250 could be decimals, and 192.168.100.200 an address.
    """
    if GROUPED["."].fullmatch(cell) and not re.fullmatch(r"[+-]?\d+,\d+", cell):
        return "."
    return "," if GROUPED[","].fullmatch(cell) and "," in cell else None


def ungrouped(cell: str, mark: str) -> str:
    """Return a number with thousands separators and that decimal ``mark`` as Python writes it."""
    return re.sub(rf"[^-+0-9{mark}]", "", cell).replace(",", ".")


def spelled(values: np.ndarray) -> list[str]:
    """Return the shortest texts that read back as these values. Complex ones are as NumPy writes them."""
    if values.dtype.kind == "c":
        return [f"({value.real!r}{value.imag:+}j)" for value in values.tolist()]
    return list(map(repr, values.tolist()))
