"""Reading columns of names quickly, through pyarrow. Importing this fails if that is not installed.

pyarrow's own conversions to and from NumPy are avoided: they import pandas, which takes half a second.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow
from pyarrow import compute, csv

from gmfdist.io.text.layout import Layout

# These are the byte values of the three characters.
_LINE_FEED, _QUOTE, _SPACE = b'\n" '
_RARE_SPACES = b"\t\v\f\x1c\x1d\x1e\x1f\xc2\xe1\xe2\xe3"
"""In UTF-8, all white space but the blank and the line endings starts with one of these bytes."""
_MOST_BLOCK = 2**31 - 1  # the largest block size, in bytes, that pyarrow's CSV reader takes


def dictionary_encoded(columns: Sequence[Any]) -> tuple[Any, list[np.ndarray]]:
    """Return the distinct texts of several Arrow arrays, and each array as indices into those texts.

    None of the arrays may be empty.
    """
    joined = pyarrow.chunked_array([column.cast(pyarrow.large_string()) for column in columns])
    encoded = joined.dictionary_encode().chunks  # The chunks share one dictionary.
    return encoded[-1].dictionary, [np.from_dlpack(chunk.indices) for chunk in encoded]


def taken(texts: Any, order: np.ndarray) -> list[str]:
    """Return the texts of an Arrow array at the indices ``order``."""
    buffer = pyarrow.py_buffer(order.astype(np.int64, copy=False))
    return texts.take(pyarrow.Array.from_buffers(pyarrow.int64(), len(order), [None, buffer])).to_pylist()


def _quotes_enclose_cells(text: np.ndarray, separator: int) -> bool:
    """Return whether each quote opens a cell, closes one, or is doubled within one.

    pyarrow would accept any other quote without an error.
    """
    quotes = np.flatnonzero(text == _QUOTE)
    outside = text.take(quotes[::2] - 1), text.take(quotes[1::2] + 1)  # The text ends with a line feed.
    return all(((side == separator) | (side == _LINE_FEED) | (side == _QUOTE)).all() for side in outside)


def _delimiter(layout: Layout, data: bytes) -> str | None:
    """Return the one character that separates the cells, or None if pyarrow would split them differently."""
    text = np.frombuffer(data, np.uint8)
    delimiter = layout.separator or ("\t" if b"\t" in data else " ")
    if len(delimiter.encode()) > 1:
        return None
    if layout.separator is None:
        blank = text <= ord(" ")
        if blank[0] or (blank[1:] & blank[:-1]).any() or (delimiter == "\t" and b" " in data):
            return None
    return delimiter if b'"' not in data or _quotes_enclose_cells(text, ord(delimiter)) else None


def _may_need_trimming(data: bytes, delimiter: int) -> bool:
    """Return whether a cell could start or end with white space."""
    if any(byte in data for byte in _RARE_SPACES if byte != delimiter):
        return True
    if (delimiter == _SPACE and b'"' not in data) or b" " not in data:
        return False
    text = np.frombuffer(data, np.uint8)
    space, border = text == _SPACE, (text == delimiter) | (text == _LINE_FEED) | (text == _QUOTE)
    return bool(space[0] or (space[1:] & border[:-1]).any() or (space[:-1] & border[1:]).any())


def _values(column: Any, kind: str, trim: bool) -> Any:
    """Return a column of names as an Arrow array, or a column of numbers as a NumPy array.

    Return None if a cell is invalid.
    """
    if kind == "real":
        values = np.from_dlpack(column)
        return values if np.isfinite(values).all() else None
    column = compute.utf8_trim_whitespace(column) if trim else column
    if kind == "name":
        return column if compute.min(compute.binary_length(column)).as_py() else None
    digits = compute.all(compute.ascii_is_decimal(column)).as_py()  # pyarrow would also take 0x1F.
    return np.from_dlpack(column.cast("int64")) if digits else None


def read_columns(layout: Layout, data: bytes, kinds: Mapping[int, str]) -> list[Any] | None:
    """Parse some columns of the output of ``layout.plain_rows``, or return None if it needs a slower parser.

    ``kinds`` maps the number of each wanted column to ``name``, ``integer`` or ``real``.
    """
    if (delimiter := _delimiter(layout, data)) is None:
        return None
    types = {str(k): "float64" if kind == "real" else "large_string" for k, kind in kinds.items()}
    names = list(map(str, range(layout.width)))
    trim = _may_need_trimming(data, ord(delimiter))
    try:
        table = csv.read_csv(
            pyarrow.BufferReader(data),
            csv.ReadOptions(use_threads=False, block_size=min(len(data), _MOST_BLOCK), column_names=names),
            csv.ParseOptions(delimiter=delimiter),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[],
                check_utf8=not data.isascii(),
                decimal_point="," if layout.decimal_comma else ".",
            ),
        )
        columns = [_values(table[str(k)].combine_chunks(), kind, trim) for k, kind in kinds.items()]
    except pyarrow.ArrowInvalid:
        return None
    # There are fewer rows than lines if a quoted cell spans two.
    whole = b'"' not in data or len(table) == np.count_nonzero(np.frombuffer(data, np.uint8) == _LINE_FEED)
    return columns if whole and all(column is not None for column in columns) else None
