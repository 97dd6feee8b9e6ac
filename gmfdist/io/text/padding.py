"""Passing over blank lines and comments. A run of them costs one match, and no Python for each line."""

from __future__ import annotations

import re
from collections.abc import Iterator


class Padding:
    """The lines that a format ignores.

    Parameters
    ----------
    comment
        A regular expression for the start of a comment, which blanks may precede.
    blanks
        The characters of a blank line, besides spaces and tabs: the separators of an empty row.
    """

    def __init__(self, comment: bytes = b"(?!)", blanks: bytes = b"") -> None:
        # A line is matched with the line feed before it. A run has a limit, since the matcher keeps a record
        # of each repeat. A possessive group would not, but Python before 3.11.5 matches those wrongly.
        remark, blank = rb"(?:%b)[^\n]*+" % comment, rb"[ \t%b]++(?=\n)" % re.escape(blanks)
        line = rb"\n(?:%b|[ \t]++%b|\n*(?=\n)|%b)" % (remark, remark, blank)
        self._run = re.compile(line + rb"(?:%b){0,200}" % line)
        self._run_or_line = re.compile(self._run.pattern + rb"|\n([^\n]+)")

    def lines(self, offset: int, data: bytes) -> Iterator[tuple[int, str]]:
        """Yield a chunk's lines that are not padding, with their offsets.

        Bytes that are not UTF-8 become surrogates.
        """
        for match in self._run_or_line.finditer(b"\n" + data.replace(b"\r", b"\n")):
            if line := match[1]:
                yield offset + match.start(), line.decode(errors="surrogateescape")

    def removed(self, data: bytes) -> bytes:
        """Return a chunk without its padding. Its lines must end with LF."""
        return self._run.sub(b"", b"\n" + data)[1:]


BLANK_LINES = Padding()
