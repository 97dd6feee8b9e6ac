"""Text as people save it (any Unicode encoding, any line ending), in pieces that end with a line."""

from __future__ import annotations

import codecs
import os
import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from gmfdist.errors import InputError
from gmfdist.io.streams import ByteStream
from gmfdist.io.text.padding import BLANK_LINES, Padding
from gmfdist.parallel import SERIAL

CHUNK = 1 << 23  # the most bytes of text that are read at a time
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_ENDING = re.compile(rb"\r{0,2}\n|\r")  # CR CR LF comes of converting a file twice.
_LINE = re.compile(rb"([^\r\n]*)(?:" + _ENDING.pattern + b")")


def encoding_of(head: bytes, given: str | None = None) -> tuple[str, int]:
    """Return a text's encoding, and the length of its byte-order mark, which outranks the one ``given``."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding, len(mark)
    if given is not None:
        return given, 0
    even, odd = head[:400:2], head[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 0 not in low:
            return encoding, 0
    return "utf-8", 0


def read_text(path: str | os.PathLike[str]) -> str:
    """Read a small text file, with ``\\n`` for every line ending.

    The encoding is the one that the file's first bytes show, and UTF-8 otherwise.
    """
    with SERIAL.together():
        data = Path(path).read_bytes()
    encoding, mark = encoding_of(data)
    try:
        return _ENDING.sub(b"\n", data[mark:].decode(encoding).encode()).decode().lstrip("\ufeff")
    except UnicodeDecodeError as error:
        line = data[mark : mark + error.start].decode(encoding).count("\n") + 1
        raise InputError(
            f"{path}, line {line}: not valid {encoding.upper()} text; save it as UTF-8"
        ) from None


def with_line_feeds(data: bytes) -> bytes:
    """Return the chunk with LF for every line ending."""
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data


@dataclass(frozen=True)
class Text:
    """A stream seen as UTF-8. Offsets count its bytes from after the byte-order mark."""

    stream: ByteStream
    longest_line: int = 1 << 20

    def _blocks(self, start: int, size: int) -> Iterator[bytes]:
        """Yield the text from the offset ``start`` on as UTF-8, reading ``size`` bytes at a time."""
        encoding, mark = encoding_of(self.stream.head, self.stream.encoding)
        with self.stream.open() as file:
            if encoding == "utf-8":
                file.seek(mark + start)
                yield from iter(lambda: file.read(size), b"")
                return
            file.seek(mark)
            try:
                for text in codecs.iterdecode(iter(lambda: file.read(size), b""), encoding):
                    block = text.encode()
                    if start < len(block):
                        yield block[start:]
                    start = max(0, start - len(block))
            except UnicodeError:
                hint = "; is --encoding right?" * (encoding == self.stream.encoding)
                cause = f"truncated or damaged {encoding.upper()} text{hint}"
                raise InputError(f"{self.stream}: {cause}") from None

    def _chunks(self, start: int, size: int) -> Any:
        """Yield (offset, whole lines) from ``start`` on. The last line gets an ending if it lacks one."""
        held: list[Any] = []
        for block in self._blocks(start, size):
            # A CR at the very end may be the first half of a line ending.
            cut = block.rfind(b"\n") + 1 or block.rstrip(b"\r").rfind(b"\r") + 1
            if not cut and block.endswith(b"\r" * 3):
                cut = len(block) - 2
            if cut:
                data = b"".join([*held, memoryview(block)[:cut]])
                yield start, data
                start, held = start + len(data), []
            held.append(block[cut:])
            if sum(map(len, held)) > self.longest_line:
                raise self.error(start, f"a line of more than {self.longest_line:,} bytes")
        if rest := b"".join(held).rstrip(b"\x1a"):  # DOS's end-of-file mark
            yield start, rest + b"\n"

    def lines(self, start: int = 0, padding: Padding = BLANK_LINES) -> Iterator[tuple[int, str]]:
        """Yield the lines from ``start`` on that are no padding, with their offsets."""
        for offset, data in self._chunks(start, 1 << 16):
            yield from padding.lines(offset, data)

    def line(self, number: int) -> tuple[int, str] | None:
        """Return the line with this number, counted from 1, and its offset. None if the text is shorter."""
        every = ((offset, line) for offset, data in self._chunks(0, 1 << 16) for line in _LINE.finditer(data))
        for offset, line in islice(every, number - 1, None):
            return offset + line.start(), line[1].decode(errors="surrogateescape")
        return None

    def _line_start(self, offset: int) -> int:
        """Return the first offset beyond ``offset`` that follows a CR or LF, or else one past the end."""
        for block in self._blocks(offset, 1 << 12):
            if ending := re.search(rb"[\r\n]", block):
                return offset + ending.end()
            offset += len(block)
        return offset + 1

    def share(
        self, start: int, rank: int, ranks: int, size: int | None = None
    ) -> Iterator[tuple[int, bytes]]:
        """Yield one rank's chunks of the lines from ``start`` on, with their offsets.

        In a plain UTF-8 file, each rank reads one range of bytes. Every rank streams any other file whole,
        and the ranks take its chunks in turn.
        """
        encoding, mark = encoding_of(self.stream.head, self.stream.encoding)
        size = min(size or CHUNK, CHUNK)
        if ranks == 1 or not self.stream.plain or encoding != "utf-8":
            yield from islice(self._chunks(start, max(1, size // min(ranks, 8))), rank, None, ranks)
            return
        length = max(0, self.stream.size - mark - start)
        first = self._line_start(start + length * rank // ranks) if rank else start
        stop = self._line_start(start + length * (rank + 1) // ranks)
        with closing(self._chunks(first, min(size, max(1 << 12, length // ranks // 32)))) as chunks:
            for offset, data in chunks if first < stop else ():
                yield offset, data[: stop - offset]
                if offset + len(data) >= stop:
                    return

    def error(self, offset: int, cause: str) -> InputError:
        """Return an error that names the line at ``offset``. Lines are counted only when this is called."""
        line, last = 1, b""
        for block in self._blocks(0, CHUNK):
            data = last + block[:offset]
            whole = data.rstrip(b"\r") if offset > len(block) else data
            last, offset = data[len(whole) :], offset - len(block)
            line += whole.count(b"\n") + whole.count(b"\r") - whole.count(b"\r\n") - whole.count(b"\r\r\n")
            if offset <= 0:
                break
        return InputError(f"{self.stream}, line {line}: {cause}")


def shown(text: str) -> str:
    """Return a piece of a file, quoted and shortened for a message."""
    return repr(text.strip()[:60]) + ("…" if len(text.strip()) > 60 else "")
