"""LIBSVM and SVMlight: a line ``label index:value …`` is a row. As a vector, a file gives its labels."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from gmfdist.io.assemble import finish, sparse_block
from gmfdist.io.exchange import Batch, drain, in_file_order, place
from gmfdist.io.limits import Contents
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.io.text.lines import Text, shown
from gmfdist.io.text.numbers import REAL, number
from gmfdist.io.text.padding import Padding
from gmfdist.parallel.columns import index_type

_INDEX = r"[0-9]{1,15}"  # An index has at most 15 digits, so that a double holds it exactly.
_LABELS = re.compile(rf"(?:{REAL.pattern}(?:,{REAL.pattern})*)?")
_PAIRS = re.compile(rf"(?: qid:[0-9]+)?((?: {_INDEX}:{REAL.pattern})*)")
_PADDING = Padding(comment=b"#")
_AS_NUMBERS = str.maketrans(":dD", " ee")


def _fault(line: str) -> str:
    """Describe what is wrong with a line that is not a valid row."""
    words = [word for word in line.split() if not re.fullmatch(r"qid:[0-9]+", word)]
    for position, word in enumerate(words):
        index, colon, value = word.rpartition(":")
        if (position or colon) and not re.fullmatch(_INDEX, index):
            return f"expected index:value, not {shown(word)}"
        try:
            for cell in [value] if colon else value.split(","):
                number(cell)
        except ValueError as error:
            return f"the value in {shown(word)} {error}"
    return f"expected a label and index:value pairs, all real, not {shown(line)}"


def _rows(text: Text, offset: int, data: bytes) -> list[tuple[int, str, str]]:
    """Return the offset, the label and the index:value pairs of each row of a chunk."""
    rows = []
    for at, whole in _PADDING.lines(offset, data):
        if words := (line := whole.partition("#")[0]).split():
            label = "" if ":" in words[0] else words.pop(0)
            if not (_LABELS.fullmatch(label) and (pairs := _PAIRS.fullmatch(" ".join(["", *words])))):
                raise text.error(at, _fault(line))
            rows.append((at, label, pairs[1]))
    return rows


def _labels(text: Text, offset: int, data: bytes) -> np.ndarray:
    labels = []
    for at, label, _ in _rows(text, offset, data):
        if not label or "," in label:
            raise text.error(at, "a vector needs one label on each line")
        try:
            labels.append(number(label))
        except ValueError as error:
            raise text.error(at, f"the label {shown(label)} {error}") from None
    return np.array(labels, float).reshape(-1, 1)


def _entries(text: Text, offset: int, data: bytes) -> Batch:
    """Return the length of each row of a chunk, and the indices and values of all its rows."""
    rows = _rows(text, offset, data)
    lengths = np.array([pairs.count(":") for _, _, pairs in rows], np.int64)
    numbers = np.array(" ".join(pairs for _, _, pairs in rows).translate(_AS_NUMBERS).split(), float)
    indices, values = numbers[::2].astype(np.int64), numbers[1::2].copy()
    row = np.repeat(np.arange(len(rows)), lengths)
    if not (finite := np.isfinite(values)).all():
        at, _, pairs = rows[row[finite.argmin()]]
        raise text.error(at, _fault(pairs))
    for k in np.unique(row[1:][(np.diff(indices) <= 0) & (np.diff(row) == 0)]).tolist():
        at, _, pairs = rows[k]
        if len({int(pair.partition(":")[0]) for pair in pairs.split()}) < lengths[k]:
            raise text.error(at, "an index occurs twice in the row; is a line break missing?")
    return lengths, indices, values


def _read_labels(request: ReadRequest, text: Text) -> MatrixFile:
    comm = request.comm
    with request.local():
        parsed = [(at, _labels(text, at, data)) for at, data in text.share(0, comm.rank, comm.size)]
    pieces, length = in_file_order(parsed, comm)
    request.check_size((length, 1))
    part = comm.share(length)
    local = place(pieces, part, np.empty((len(part), 1)), comm)
    return MatrixFile(finish(request, local, (length, 1), part.start), "libsvm")


def read(request: ReadRequest) -> MatrixFile:
    """Read a LIBSVM file's features as a sparse matrix, or its labels if a vector is wanted. Collective."""
    comm, text = request.comm, Text(request.stream, longest_line=1 << 28)
    if request.vectors:
        return _read_labels(request, text)
    with request.local():
        parsed: list[Any] = []
        count = 0
        for offset, data in text.share(0, comm.rank, comm.size):
            parsed.append((offset, *_entries(text, offset, data)))
            request.limits.check_so_far(request.stream, count := count + len(parsed[-1][2]))
        # scikit-learn writes this comment.
        stated = re.search(rb"(?m)^# Column indices are zero-based", request.stream.head)
    starts, length = in_file_order([piece[:2] for piece in parsed], comm)
    mine = [end for _, _, indices, _ in parsed if len(indices) for end in (indices.min(), indices.max())]
    ends = [int(end) for theirs in comm.allgather(mine) for end in theirs]
    base = 0 if stated or 0 in ends else 1
    shape = length, max(ends, default=0) + 1 - base
    request.check_size(shape, Contents(int(comm.sum(count))))
    index = index_type(max(shape) + 1)
    batches: list[Batch] = [
        (
            np.repeat(np.arange(first, first + len(lengths), dtype=index), lengths),
            indices.astype(index) - base,
            values,
        )
        for (first, _), (_, lengths, indices, values) in zip(starts, drain(parsed), strict=True)
    ]
    return MatrixFile(sparse_block(request, batches, shape, float), "libsvm")
