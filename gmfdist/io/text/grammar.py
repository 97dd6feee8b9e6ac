"""A fast proof that every line of a chunk is exactly so many integers followed by so many numbers.

SciPy's Matrix Market parser stops at the first character it does not expect and drops the rest of the line:
``1.5D+02`` and ``1,5`` are read as 1.5 and 1. It gets only chunks that pass this check.

A regular expression would take several times as long as the parser. Instead all lines are matched at once:
a class of characters is a long integer with one bit for each byte, and so is the set of cursors, one a line.
Adding the cursors to a class carries each of them to the end of its run of that class.
"""

from __future__ import annotations

import numpy as np

_SECTION = 1 << 20  # the number of bytes matched at a time, which fit in the processor's cache
_CLASSES = (b"\n", b" \t", b"-+", b".", b"eE")


def _classify(data: bytes, start: int, stop: int) -> tuple[np.ndarray, int]:
    """Return the bit masks of the digits and of each of ``_CLASSES``, and the number of lines.

    Each mask is a row of 64-bit words.
    """
    text = np.frombuffer(data, np.uint8, stop - start, start)
    bits = np.zeros((1 + len(_CLASSES), len(text) // 64 * 8 + 8), np.uint8)
    present = [
        (row, c) for row, some in enumerate(_CLASSES, 1) for c in some if data.find(c, start, stop) >= 0
    ]
    scratch, lines = np.empty(len(text), np.uint8), 0
    mask, span = scratch.view(bool), slice((len(text) + 7) // 8)
    np.subtract(text, ord("0"), out=scratch)
    bits[0, span] = np.packbits(scratch < 10, bitorder="little")
    for row, character in present:
        bits[row, span] |= np.packbits(np.equal(text, character, out=mask), bitorder="little")
        if row == 1:
            lines = int(np.count_nonzero(mask))
    return bits.view("<u8"), lines


def _add(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Add two long integers that are stored as 64-bit words.

    A carry goes one word only, so a run of over 64 characters may lose its cursor and fail the check.
    """
    total = a + b
    total[1:] += (total < a)[:-1]
    return total


def _past(cursors: np.ndarray, run: np.ndarray) -> np.ndarray:
    """Move each cursor past any characters of the class ``run``."""
    return _add(cursors, run) & ~run


def _step(cursors: np.ndarray) -> np.ndarray:
    """Move each cursor forward by one character."""
    return _add(cursors, cursors)


def _maybe(cursors: np.ndarray, one: np.ndarray) -> np.ndarray:
    """Move each cursor that is on a character of the class ``one`` past it."""
    return _add(cursors, cursors & one)


def _matches(bits: np.ndarray, integers: int, numbers: int) -> bool:
    """Return whether every line holds so many integers followed by so many numbers.

    A cursor that meets anything unexpected is dropped, and then its line's end is never reached.
    """
    digit, end, blank, sign, point, exponent = bits
    at = _step(end)
    at[:1] |= 1
    at = _past(at, blank)
    for field in range(integers + numbers):
        if field:
            at = _past(at & blank, blank)
        if field < integers:
            at = _past(at & digit, digit)
            continue
        at = _maybe(at, sign)
        whole = _maybe(_past(at & digit, digit), point)
        at = _past(whole | (_step(at & point) & digit), digit)
        scaled = at & exponent
        at = (at ^ scaled) | _past(_maybe(_step(scaled), sign) & digit, digit)
    return np.array_equal(_past(at, blank) & end, end)


def count_if_regular(data: bytes, integers: int, numbers: int) -> int | None:
    """Return the number of lines, or None unless each is so many integers followed by so many numbers.

    Every line must end with LF.
    """
    total = start = 0
    while start < len(data):
        stop = data.find(b"\n", start + _SECTION) + 1 or len(data)
        bits, lines = _classify(data, start, stop)
        if not _matches(bits, integers, numbers):
            return None
        total, start = total + lines, stop
    return total
