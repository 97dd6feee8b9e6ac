"""Reading this rank's rows of the vectors that the user names, in the order that the matrix needs."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np

from gmfdist.errors import InputError
from gmfdist.io import sources
from gmfdist.io.exchange import place, resplit
from gmfdist.io.limits import Contents, Limits
from gmfdist.io.matching import Comparison, matched
from gmfdist.io.reading import read_file
from gmfdist.io.request import MatrixFile
from gmfdist.io.table_options import TableOptions
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.comm import start_of
from gmfdist.parallel.random_vectors import gaussian

# So many column names are compared between two files: the levels of an index that they might share, and one
# more.
_MOST_LEVELS = 4


class Vectors(NamedTuple):
    """This rank's rows of some vectors, and what their file says about them."""

    values: np.ndarray
    """The entries, with one vector in each column."""
    note: str = ""
    """A doubt about the reading, for the user."""
    named: bool = False
    """Whether the file has ids that do more than count its rows."""
    header: tuple[str, ...] = ()
    """The first few names of the file's columns of numbers."""


def check_unit(source: str, index: int, length: int) -> None:
    """Refuse a unit vector whose index is out of range."""
    if index >= length:
        raise InputError(f"{source}: the vector has {length} entries, so the index must be 0 to {length - 1}")


def _generate(source: str, kind: str, numbers: list[int], length: int, part: range, comm: Comm) -> np.ndarray:
    """Return the rows ``part`` of the vectors ``ones``, ``random:…`` or ``unit:…``."""
    if kind == "random":
        seed, count = (*numbers, 1)[:2]
        Limits.of(comm).check(source, (length, count), Contents(length * count, dense=True))
        return np.column_stack([gaussian(seed + k, part) for k in range(count)])
    if kind == "ones":
        return np.ones((len(part), 1))
    check_unit(source, numbers[0], length)
    return (np.arange(part.start, part.stop) == numbers[0]).astype(float)[:, None]


def check_length(source: str, shape: tuple[int, int], length: int, other: int | None, hint: str = "") -> None:
    """Refuse a file of this shape unless it holds vectors of this length.

    ``other`` is the matrix's other size, which is used for a hint.
    """
    m, n = shape
    if m == length or shape == (1, length):
        return
    entries = n if m == 1 else m
    if entries == other:
        hint = "; that is the matrix's other size: is --transpose missing, or one too many?"
    elif n == length:
        hint = "; several vectors must be columns, not rows"
    what = "the vector has" if min(m, n) == 1 else f"the {n} vectors have"
    raise InputError(f"{source}: wrong length: {what} {entries} entries, but {length} are needed{hint}")


def _as_columns(source: str, found: MatrixFile, length: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Return this rank's even share of the vectors as dense columns, and the entries' ids, if any."""
    local, (m, n), comm = found.block.local, found.block.shape, found.block.comm
    if not isinstance(local, np.ndarray):
        Limits.of(comm).check(source, (m, n), Contents(m * n, local.dtype.itemsize, dense=True))
        local = local.toarray()
    if m != 1 or length == 1 or n == 1:
        return resplit(local, comm.share(m), comm), found.row_labels(comm.share(m))
    part = comm.share(n)
    column = place([(0, local.T)] if len(local) else [], part, np.empty((len(part), 1), local.dtype), comm)
    return column, found.column_labels(part)


def _integer_order(ids: np.ndarray, comm: Comm) -> tuple[bool, bool] | None:
    """Return whether the ids increase and whether they count the rows, or None unless they are integers."""
    if comm.sum(sum(not re.fullmatch(r"-?[0-9]{1,18}", str(own)) for own in ids.tolist())):
        return None
    numbers = ids.astype(np.int64)
    earlier = np.concatenate([numbers[:0], *comm.allgather(numbers[-1:])[: comm.rank]])
    places = start_of(len(ids), comm)[0] + np.arange(len(ids))
    faults = [np.diff(np.append(earlier, numbers)) <= 0, numbers != places, numbers != places + 1]
    falls, *uncounted = comm.sum(np.array([int(fault.any()) for fault in faults]))
    return not falls, not all(uncounted)


def _hint(found: MatrixFile, length: int) -> str:
    """Return a hint for a file that is one entry too long or too short, or "".

    A first entry that is no number passes for a header, and a header that is a number passes for an entry.
    """
    if found.format == "dense" and found.block.shape[0] == length + 1 and not found.only_headed:
        return "; if its first line is a header, such as the 0 of pandas, remove it"
    header = found.column_labels(range(1)) if found.block.shape[0] == length - 1 else None
    return "" if header is None else f"; its line with {header[0]!r} was taken for a header"


def _first_names(found: MatrixFile) -> tuple[str, ...]:
    """Return the first few names of a table's columns of numbers. Collective."""
    if found.format not in ("dense", "labelled") or found.column_ids is None:
        return ()
    return tuple(resplit(found.column_ids, range(min(found.block.shape[1], _MOST_LEVELS)), found.block.comm))


def load_vectors(
    source: str,
    length: int,
    part: range,
    comm: Comm = SERIAL,
    format: str | None = None,
    *,
    other_length: int | None = None,
    labels: np.ndarray | None = None,
    only_headed: bool = False,
    options: TableOptions | None = None,
) -> Vectors:
    """Read the rows ``part`` of the vectors in ``source``.

    ``other_length`` is the matrix's other size, for a hint. ``labels`` are the matrix's ids for ``part``: if
    the file has ids too, its entries are matched by them. See ``MatrixFile.only_headed``.
    """
    source = str(source)
    with comm.together():
        generated = sources.generated_vector(source)
        if sources.is_gallery(source):
            raise InputError(
                f"{source}: the gallery has matrices; a vector is a file, ones, random:SEED or unit:I"
            )
    if generated is not None:
        return Vectors(_generate(source, *generated, length, part, comm))
    found = read_file(source, comm, format, options or TableOptions(), length=length, labels=labels)
    if found.row_ids is None and found.column_ids is None:
        check_length(source, found.block.shape, length, other_length, _hint(found, length))
    values, ids = _as_columns(source, found, length)
    order = None if ids is None else _integer_order(ids, comm)
    named = ids is not None and not (order and order[1])
    outcome = None if ids is None or labels is None else matched(ids, values, labels, comm)
    if isinstance(outcome, np.ndarray):
        return Vectors(outcome, found.note, named, _first_names(found))
    if not (isinstance(outcome, Comparison) and outcome.shared):
        check_length(source, found.block.shape, length, other_length, _hint(found, length))
    # Beside a matrix with ids, a row's header is no more than words unless it has some of them.
    if outcome is not None and (outcome.shared or not (only_headed or found.only_headed)):
        way_out = (
            found.note.removeprefix(f"{source}: ") or "without ids, a vector is taken in the file's order"
        )
        raise InputError(f"{source}: its ids are not those of the matrix: {outcome.fault} ({way_out})")
    if order and not order[0]:
        raise InputError(
            f"{source}: its ids do not increase, and the matrix has none to match. Save the matrix with its "
            "ids too, or this file without them and in the matrix's order"
        )
    lacking = "the matrix has none" if outcome is None else "the matrix has none of them"
    note = f"{source}: its ids were ignored, since {lacking}: the entries are taken in the file's order"
    return Vectors(resplit(values, part, comm), note * named or found.note, named, _first_names(found))


def read_vectors(source: str, length: int, part: range, *arguments: Any, **how: Any) -> np.ndarray:
    """Read vectors as ``load_vectors`` does, and return only their values."""
    return load_vectors(source, length, part, *arguments, **how).values


def _check_shared_index(source: str, matrix: MatrixFile, vectors: Vectors) -> None:
    """Refuse two tables that start with the same column: it was read as data, but is likely an index."""
    A, b, comm = matrix.block.local, vectors.values, matrix.block.comm
    same = [ours == theirs for ours, theirs in zip(vectors.header, _first_names(matrix), strict=False)]
    first = b[:, 0].real
    like_ids = np.array_equal(A[:, 0], first) and not (first % 1).any() and len(set(first)) == len(first)
    repeated = not comm.sum(int(not like_ids)) and 1 < b.shape[1] != A.shape[1] and matrix.block.shape[0] > 2
    if repeated or (same and same[0] and not all(same)):
        way = (
            "give --format labelled --vector-format labelled"
            if matrix.row_ids is None
            else "keep one such column"
        )
        raise InputError(
            f"{source} and the matrix start with the same column of numbers. If it holds ids, {way}; "
            "if it is data, give --vector-format dense"
        )


def _options_for_vectors(matrix: MatrixFile) -> TableOptions:
    """Return the table options for a vector's file, which shares the matrix's separator and encoding.

    The option ``header`` applies to the vector's file only if the matrix is not a text table.
    """
    given, is_table = matrix.options, matrix.format in ("dense", "labelled", "edges")
    return TableOptions(
        separator=given.separator, header=None if is_table else given.header, encoding=given.encoding
    )


def vectors_for(matrix: MatrixFile, source: str, format: str | None, rows: bool) -> Vectors:
    """Read vectors with an entry for each row of the matrix or, if ``rows`` is false, for each column."""
    A = matrix.block
    length, other = A.shape if rows else A.shape[::-1]
    part, labels = (A.rows, matrix.own_row_labels) if rows else (A.columns, matrix.own_column_labels)
    found = load_vectors(
        source,
        length,
        part,
        A.comm,
        format,
        other_length=other,
        labels=labels,
        only_headed=matrix.only_headed,
        options=_options_for_vectors(matrix),
    )
    if rows and format is None and matrix.format in ("dense", "labelled"):
        _check_shared_index(source, matrix, found)
    return found


def result_labels(matrix: MatrixFile, given: Vectors, rows: bool) -> np.ndarray | None:
    """Return the ids to write beside a result, or None.

    A matrix that has only a header gives none, unless the user's vector has ids too.
    """
    if matrix.only_headed and not given.named:
        return None
    return matrix.own_row_labels if rows else matrix.own_column_labels
