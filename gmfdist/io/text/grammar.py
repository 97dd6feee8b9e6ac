"""A fast proof that every line of a chunk is exactly so many integers followed by so many numbers.

SciPy's Matrix Market parser stops at the first character it does not expect and drops the rest of the line:
``1.5D+02`` and ``1,5`` are read as 1.5 and 1. It gets only chunks that pass this check.

A regular expression would take several times as long as the parser. Instead all lines are matched at once:
a class of characters is a big integer with one bit for each byte, and so is the set of cursors, one a line.
Adding the cursors to a class carries each of them to the end of its run of that class.
"""

from __future__ import annotations

import numpy as np

_PIECE = 1 << 18  # fits in the processor's cache


def _bits(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def _past(cursors: int, run: int) -> int:
    """Move each cursor past any characters of the class ``run``."""
    return ((cursors + run) | run) ^ run


def _maybe(cursors: int, one: int) -> int:
    """Move each cursor that is on a character of the class ``one`` past it."""
    return cursors + (cursors & one)


def _count(text: np.ndarray, integers: int, numbers: int) -> int | None:
    is_end = text == ord("\n")
    end, digit = _bits(is_end), _bits(text - ord("0") < 10)
    blank = _bits((text == ord(" ")) | (text == ord("\t")))
    if numbers:
        sign = _bits((text == ord("-")) | (text == ord("+")))
        point, exponent = _bits(text == ord(".")), _bits(text | 0x20 == ord("e"))
    # A cursor that meets anything unexpected is dropped, and then its line's end is never reached.
    at = _past((end << 1) | 1, blank)
    for field in range(integers + numbers):
        if field:
            at = _past(at & blank, blank)
        if field < integers:
            at = _past(at & digit, digit)
            continue
        at = _maybe(at, sign)
        at &= digit | (point & (digit >> 1))
        at = _past(_maybe(_past(at, digit), point), digit)
        scaled = at & exponent
        at = (at ^ scaled) | _past(_maybe(scaled << 1, sign) & digit, digit)
    return int(np.count_nonzero(is_end)) if _past(at, blank) & end == end else None


def count_if_regular(data: bytes, integers: int, numbers: int) -> int | None:
    """The number of lines (each ends with LF), or None if any is not of that form."""
    total = start = 0
    while start < len(data):
        stop = data.find(b"\n", start + _PIECE) + 1 or len(data)
        count = _count(np.frombuffer(data, np.uint8, stop - start, start), integers, numbers)
        if count is None:
            return None
        total, start = total + count, stop
    return total
