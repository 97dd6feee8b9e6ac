"""Matrix Market: https://math.nist.gov/MatrixMarket/formats.html"""

from __future__ import annotations

import inspect
import io
import os
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.io

from gmfdist.errors import InputError
from gmfdist.io.assemble import dense_block, mirror, symmetric_block
from gmfdist.io.atomic import Output
from gmfdist.io.exchange import Batch, drain, in_file_order
from gmfdist.io.limits import Contents
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.io.text.grammar import count_if_regular
from gmfdist.io.text.lines import Text, shown, with_line_feeds
from gmfdist.io.text.numbers import number, spelled
from gmfdist.io.text.padding import Padding
from gmfdist.parallel import Comm
from gmfdist.parallel.columns import index_type
from gmfdist.parallel.rowblock import RowBlock

_BANNER = (
    ("matrix", "vector"),
    ("coordinate", "array"),
    ("real", "double", "integer", "unsigned-integer", "complex", "pattern"),
    ("general", "symmetric", "skew-symmetric", "hermitian"),
)
_INDEX = re.compile(r"\+?[0-9]{1,30}")
_PADDING = Padding(comment=b"%")
_HEADER_PADDING = Padding(comment=b"%(?!%*(?i:matrixmarket))")
_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_THREADS = min(4, os.cpu_count() or 1)
_AS_ARRAY = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.mmread).parameters else {}


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, int]
    entries: int
    indices: int  # indices on each line: 0 in an array, 1 in a sparse vector, 2 in a sparse matrix
    numbers: int  # numbers on each line: 0 for a pattern, 1 for real, 2 for complex
    integers: bool
    symmetry: str
    body: int  # the offset at which the size line ends and the entries follow

    @property
    def dtype(self) -> type:
        return np.complex128 if self.numbers == 2 else np.float64


def _header(text: Text) -> _Header:
    """Parse the banner and the size line."""
    lines = ((offset, line) for offset, line in text.lines(0, _HEADER_PADDING) if line.strip())
    offset, line = next(lines, (0, ""))
    words = line.lower().split()
    if len(words) < 4 or words[0].lstrip("\ufeff%") != "matrixmarket":
        raise text.error(
            offset,
            f"expected a banner like '%%MatrixMarket matrix coordinate real general', not {shown(line)}",
        )
    kind, layout, field, symmetry = words = [*words, "general"][1:5]
    for word, known in zip(words, _BANNER, strict=True):
        if word not in known:
            raise text.error(offset, f"the banner has {shown(word)} where one of {', '.join(known)} belongs")
    if (layout, field) == ("array", "pattern"):
        raise text.error(offset, "an array cannot be a pattern")
    offset, line = next(((o, s) for o, s in lines if not s.lstrip().startswith("%")), (offset, ""))
    names = ["rows", "columns"][: 1 + (kind == "matrix")] + ["entries"] * (layout == "coordinate")
    words = line.partition("%")[0].split()
    if len(words) != len(names) or not all(map(_INDEX.fullmatch, words)):
        found = f"not {shown(line)}" if line else "but the file ends"
        raise text.error(offset, f"expected the size line ({', '.join(names)}), {found}")
    size = dict(zip(names, map(int, words), strict=True))
    m, n = size["rows"], size.get("columns", 1)
    if symmetry != "general" and m != n:
        raise text.error(offset, f"a {symmetry} matrix must be square, but the size is {m} × {n}")
    stored = {"general": m * n, "skew-symmetric": m * (m - 1) // 2}.get(symmetry, m * (m + 1) // 2)
    return _Header(
        shape=(m, n),
        entries=size.get("entries", stored),
        indices=len(names) - 1 if layout == "coordinate" else 0,
        numbers={"pattern": 0, "complex": 2}.get(field, 1),
        integers="integer" in field,
        symmetry=symmetry,
        body=offset + len(line.encode(errors="surrogateescape")),
    )


def _by_scipy(source: Any, header: _Header) -> Batch | None:
    """Parse entries with SciPy, or return None if something is wrong, which the slow parser then names."""
    try:
        found = scipy.io.mmread(source, **_AS_ARRAY)
    except (ValueError, OverflowError, OSError, TypeError):
        return None
    batch = (found.row, found.col, found.data) if header.indices else (found.ravel(),)
    return batch if np.isfinite(batch[-1]).all() else None


def _parse_quickly(data: bytes, header: _Header) -> Batch | None:
    """Parse a chunk with SciPy if it is regular and has nothing to refuse, or else return None.

    Plus signs are removed first, since SciPy takes no leading +.
    """
    data = with_line_feeds(data).lstrip(b"\n")
    if (count := count_if_regular(data, header.indices, header.numbers)) is None:
        data = _PADDING.removed(data).translate(_EXPONENTS)
        count = count_if_regular(data, header.indices, header.numbers)
    if not count or header.indices == 1:
        return None
    field = ("pattern", "real", "complex")[header.numbers]
    layout, size = ("coordinate", (*header.shape, count)) if header.indices else ("array", (count, 1))
    banner = f"%%MatrixMarket matrix {layout} {field} general\n{' '.join(map(str, size))}\n"
    return _by_scipy(
        io.BytesIO(banner.encode() + (data.replace(b"+", b"") if b"+" in data else data)), header
    )


def _entry(words: list[str], header: _Header) -> tuple[Any, ...]:
    """Return the row, the column (both from 0) and the value on one line, or raise a ``ValueError``."""
    if len(words) != header.indices + header.numbers:
        raise ValueError(
            f"the banner means {header.indices + header.numbers} fields a line, not {len(words)}"
        )
    for word, limit, name in zip(words[: header.indices], header.shape, ("row", "column"), strict=False):
        if not _INDEX.fullmatch(word) or not 1 <= int(word) <= limit:
            raise ValueError(f"the {name} index is out of range: it must be an integer from 1 to {limit}")
    try:
        # Fortran drops the letter from an exponent of three digits.
        parts = [number(re.sub(r"(\.\d*)([+-]\d{3})$", r"\1e\2", word)) for word in words[header.indices :]]
        if any(isinstance(part, complex) for part in parts):
            raise ValueError("is not a real number")
    except ValueError as error:
        raise ValueError(f"the value {error}") from None
    value = complex(*parts) if len(parts) == 2 else parts[0] if parts else 1.0
    i, j = [*(int(word) - 1 for word in words[: header.indices]), 0, 0][:2]
    return i, j, value


def _parse(text: Text, offset: int, data: bytes, header: _Header) -> Batch:
    """Return a chunk's (rows, columns, values), or only (values,) in the array format."""
    if (batch := _parse_quickly(data, header)) is not None:
        return batch
    entries = []
    for at, line in _PADDING.lines(offset, data):
        if words := line.partition("%")[0].split():
            try:
                entries.append(_entry(words, header))
            except ValueError as error:
                raise text.error(at, f"{shown(line)}: {error}") from None
    index = index_type(max(header.shape))
    table = np.array(entries, [("i", index), ("j", index), ("value", header.dtype)])
    return (table["i"], table["j"], table["value"]) if header.indices else (table["value"],)


def _positioned(pieces: list[tuple[int, np.ndarray]], header: _Header) -> Iterator[Batch]:
    """Yield the values of the array format as batches of (row, column, value).

    An array lists its values column by column, and only those of the lower triangle if it has a symmetry.
    """
    m, n = header.shape
    if header.symmetry == "general":
        for first, values in drain(pieces):
            yield *np.divmod(np.arange(first, first + len(values)), m)[::-1], values
        return
    tops = np.arange(n) + (header.symmetry == "skew-symmetric")
    starts = np.append(0, np.cumsum(m - tops))
    for first, values in drain(pieces):
        at = np.arange(first, first + len(values))
        j = np.searchsorted(starts, at, "right") - 1
        batch = (at - starts[j] + tops[j], j, values)
        yield from (batch, mirror(batch, header.symmetry))


def _share(text: Text, header: _Header, comm: Comm) -> Iterator[tuple[int, Batch]]:
    """Yield this rank's entries, chunk by chunk. Only a lone rank lets SciPy use a thread for each core."""
    with ExitStack() as stack:
        if comm.size > 1:
            from threadpoolctl import threadpool_limits

            scipy.io.mminfo(io.BytesIO(_banner("array", 0.0, 1, 1)))  # loads the library to be limited
            stack.enter_context(threadpool_limits(1, "scipy"))
        count = 0
        for offset, data in text.share(header.body, comm.rank, comm.size):
            batch = _parse(text, offset, data, header)
            if (count := count + len(batch[0])) > header.entries:
                raise InputError(
                    f"{text.stream}: its header promises {header.entries:,} entries, but it has more"
                )
            yield offset, batch


def _parse_whole(text: Text, header: _Header) -> Batch | None:
    """Parse a plain, regular file in one call to SciPy, or return None.

    This is for a lone rank, where SciPy reads a file faster from its path than in chunks. It takes more
    memory, since the entries come in one batch.
    """
    if not (
        text.stream.plain and header.indices == 2 and header.symmetry == "general" and not header.integers
    ):
        return None

    def regular(thread: int) -> bool:
        chunks = text.share(header.body, thread, _THREADS, 1 << 20)
        return all(count_if_regular(data.lstrip(b"\n"), 2, header.numbers) is not None for _, data in chunks)

    with ThreadPoolExecutor(_THREADS) as pool:
        if not all(pool.map(regular, range(_THREADS))):
            return None
    with text.stream.open() as file:
        file.seek(-1, os.SEEK_END)
        if file.read() != b"\n":  # SciPy can crash on an unfinished line.
            return None
    return _by_scipy(text.stream.path, header)


def read(request: ReadRequest) -> MatrixFile:
    """Read a Matrix Market file. Collective."""
    text, comm = Text(request.stream), request.comm
    with request.local():
        header = _header(text)
        claim = f"its header promises {header.entries:,} entries"
        least = 2 * (header.indices + header.numbers) * header.entries
        if request.stream.plain and least > request.stream.size:
            raise request.error(f"truncated: {claim}, more than its {request.stream.size:,} bytes can hold")
        count = header.entries * (1 if header.symmetry == "general" else 2)
        request.check_size(header.shape, Contents(count, np.dtype(header.dtype).itemsize, not header.indices))
        whole = _parse_whole(text, header) if comm.size == 1 and not request.limits.budget else None
        parsed = list(_share(text, header, comm)) if whole is None else [(0, whole)]
        del whole
    if (count := comm.sum(sum(len(batch[0]) for _, batch in parsed))) != header.entries:
        raise request.error(f"{'truncated: ' * int(count < header.entries)}{claim}, but it has {count:,}")
    if header.indices:
        batches = [batch for _, batch in drain(parsed)]
        return MatrixFile(
            symmetric_block(request, batches, header.shape, header.dtype, header.symmetry), "mtx"
        )
    pieces, _ = in_file_order([(offset, batch[0]) for offset, batch in drain(parsed)], comm)
    return MatrixFile(dense_block(request, _positioned(pieces, header), header.shape, header.dtype), "mtx")


def _lines(*columns: np.ndarray) -> Iterator[bytes]:
    if np.iscomplexobj(columns[-1]):
        columns = (*columns[:-1], columns[-1].real, columns[-1].imag)
    for at in range(0, len(columns[0]), 1 << 16):
        rows = zip(*(spelled(column[at : at + (1 << 16)]) for column in columns), strict=True)
        yield ("\n".join(map(" ".join, rows)) + "\n").encode()


def _banner(layout: str, local: Any, *size: int) -> bytes:
    field = "complex" if np.iscomplexobj(local) else "real"
    return f"%%MatrixMarket matrix {layout} {field} general\n{' '.join(map(str, size))}\n".encode()


def write_dense(output: Output, local: np.ndarray, length: int) -> None:
    """Write the ranks' rows in the array format. Collective."""
    columns = local.T if local.ndim == 2 else [local]
    output.append_once(_banner("array", local, length, len(columns)))
    for column in columns:
        output.append(_lines(column))


def write_sparse(output: Output, block: RowBlock) -> None:
    """Write a sparse matrix in the coordinate format. Collective."""
    entries = block.local.tocoo()
    output.append_once(_banner("coordinate", entries.data, *block.shape, block.comm.sum(entries.nnz)))
    output.append(_lines(entries.row + np.int64(block.first_row) + 1, entries.col + 1, entries.data))
