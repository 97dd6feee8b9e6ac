"""Row blocks from arrays that stay in their file until sliced, so that each rank reads its own share.

An array here is anything with ``shape``, ``dtype`` and slicing. The ``from_*`` functions are collective.
Their argument ``library`` names a format that a library parses, whose errors then mean a damaged file (see
``request.guarded``).
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

from gmfdist.io.assemble import finish, scalar_type, sparse_block, symmetric_block
from gmfdist.io.exchange import Batch, drain, place, resplit
from gmfdist.io.limits import Contents
from gmfdist.io.request import ReadRequest
from gmfdist.io.streams import ByteStream
from gmfdist.parallel.balance import balanced_part
from gmfdist.parallel.columns import CHUNK, index_type
from gmfdist.parallel.comm import start_of
from gmfdist.parallel.floating import is_single
from gmfdist.parallel.rowblock import RowBlock

_BATCHES = 4
"""A rank reads its entries in at most so many batches. In a compressed file, each costs a long seek."""


@dataclass(frozen=True)
class RawArray:
    """A C-ordered array at an offset of a stream, which is read when it is sliced.

    It takes the slices ``[a:b]`` and, if it is 2-D, ``[:, a:b]``.
    """

    stream: ByteStream
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: Any) -> np.ndarray:
        width = self.shape[1] if len(self.shape) > 1 else 1
        if isinstance(key, slice):
            start, stop, _ = key.indices(self.shape[0])
            out = np.empty((stop - start, *self.shape[1:]), self.dtype)
            runs = [(start * width, out.reshape(-1))]
        else:
            start, stop, _ = key[1].indices(width)
            if stop - start == width:
                return self[:]
            out = np.empty((self.shape[0], stop - start), self.dtype)
            runs = [(row * width + start, out[row]) for row in range(len(out))]
        with self.stream.open() as file:
            for first, run in runs:
                file.seek(self.offset + first * self.dtype.itemsize)
                for at in range(0, run.nbytes, 1 << 22):
                    piece = run.view(np.uint8)[at : at + (1 << 22)]
                    if file.readinto(piece) != len(piece):
                        raise EOFError("it ends before its data does")
        if out.dtype.isnative or out.dtype.names:
            return out
        return out.byteswap(inplace=True).view(out.dtype.newbyteorder())


def _is_pair(dtype: np.dtype) -> bool:
    """Return whether the type is a record of a real and an imaginary part."""
    return tuple(map(str.lower, dtype.names or ())) in (("real", "imag"), ("r", "i"), ("re", "im"))


def is_numeric(dtype: np.dtype) -> bool:
    """Return whether the type holds booleans or numbers, or records of a real and an imaginary part."""
    return dtype.kind in "biufc" or _is_pair(dtype)


def _scalar(request: ReadRequest, dtype: np.dtype) -> type:
    """Return the double-precision type for entries stored as ``dtype``, or refuse them as no numbers."""
    if not is_numeric(dtype):
        raise request.error(f"holds entries of type {dtype}, not numbers")
    return np.complex128 if _is_pair(dtype) else scalar_type(dtype)


def _numbers(values: np.ndarray) -> np.ndarray:
    """Convert stored values to real or complex doubles."""
    with np.errstate(over="ignore", invalid="ignore"):  # What is not finite is refused later.
        if values.dtype.names:
            real, imaginary = values.dtype.names
            return values[real] + 1j * values[imaginary].astype(float)
        return np.ascontiguousarray(values, scalar_type(values.dtype))


def _as_stored(block: RowBlock, dtype: np.dtype) -> RowBlock:
    """Return the block, marked with the precision that its entries have in the file."""
    return replace(block, single=is_single(dtype[0] if dtype.names else dtype))


def from_dense(
    request: ReadRequest, array: Any, transposed: bool = False, library: str | None = None
) -> RowBlock:
    """Read this rank's rows of a dense array. A 1-D array is a column.

    ``transposed`` says that the array holds the matrix's columns as its rows.
    """
    with request.local(library):
        if len(array.shape) not in (1, 2):
            raise request.error(f"the array has {len(array.shape)} dimensions; one or two are needed")
        m, n = (*array.shape, 1)[:2]
        if len(array.shape) == 1:
            transposed = False
        elif request.vectors and (n if transposed else m) == 1 != request.length:
            transposed = not transposed  # The vector was saved as a row.
        shape = (n, m) if transposed else (m, n)
        request.check_size(
            shape, Contents(m * n, np.dtype(_scalar(request, array.dtype)).itemsize, dense=True)
        )
        part = request.comm.share(shape[0])
        span = slice(part.start, part.stop)
        local = _numbers(array[:, span].T if transposed else array[span]).reshape(len(part), shape[1])
    return _as_stored(finish(request, local, shape, part.start), array.dtype)


def _indices(request: ReadRequest, stored: np.ndarray, limit: int, base: int = 0) -> np.ndarray:
    """Check that stored indices, which count from ``base``, are in range, and return them counted from 0."""
    if stored.dtype.kind not in "iu":
        raise request.error(f"its indices are of type {stored.dtype}, not integers")
    for index in (int(stored.min()), int(stored.max())) if len(stored) else ():
        if not base <= index < limit + base:
            raise request.error(f"the index {index} is out of range: {base} to {limit + base - 1}")
    indices = np.require(stored, index_type(limit + base), "W")
    return indices - base if base else indices


def _spans(part: range) -> list[slice]:
    """Cut this rank's entries into a few batches, so that each can be freed once it has been sorted."""
    count = min(len(part) // CHUNK + 1, _BATCHES)
    return [slice(a, b) for a, b in pairwise(part.start + len(part) * k // count for k in range(count + 1))]


def from_coordinates(
    request: ReadRequest, shape: tuple[int, int], i: Any, j: Any, values: Any, library: str | None = None
) -> RowBlock:
    """Read this rank's rows of a sparse matrix stored as row indices, column indices and values."""
    with request.local(library):
        if not (len(values.shape) == 1 and i.shape == j.shape == values.shape):
            raise request.error("its rows, columns and values differ in length")
        dtype = _scalar(request, values.dtype)
        request.check_size(shape, Contents(values.shape[0], np.dtype(dtype).itemsize))
        batches: list[Batch] = [
            (
                _indices(request, i[span], shape[0]),
                _indices(request, j[span], shape[1]),
                _numbers(values[span]),
            )
            for span in _spans(request.comm.share(values.shape[0]))
        ]
    return _as_stored(sparse_block(request, batches, shape, dtype), values.dtype)


@dataclass(frozen=True)
class Compressed:
    """A matrix stored by rows (CSR) or by columns (CSC)."""

    shape: tuple[int, int]
    pointers: Any
    indices: Any
    values: Any  # None if every entry is 1
    by_columns: bool = False
    base: int = 0  # the number from which pointers and indices count
    differenced: bool = False  # whether ``pointers`` holds each row's length instead of its start
    symmetry: str = "general"


def _lengths(request: ReadRequest, stored: Compressed, count: int) -> np.ndarray:
    """Return the length of each row or column in this rank's even share of all ``count`` of them."""
    part = request.comm.share(count)
    extra = 0 if stored.differenced else 1
    if stored.pointers.shape != (count + extra,) or stored.pointers.dtype.kind not in "iu":
        raise request.error(
            f"its size needs {count + extra} integer pointers, but it has {stored.pointers.shape}"
        )
    lengths = stored.pointers[part.start : part.stop + extra].astype(np.int64)
    if not stored.differenced:
        if part.start == 0 and lengths[0] != stored.base:
            raise request.error(f"its pointers start at {lengths[0]}, not at {stored.base}")
        lengths = np.diff(lengths)
    if ((lengths < 0) | (lengths > stored.indices.shape[0])).any():
        raise request.error("its row or column pointers are out of order or out of range")
    return lengths


def from_compressed(request: ReadRequest, stored: Compressed, library: str | None = None) -> RowBlock:
    """Read this rank's rows of a matrix stored in CSR or CSC form."""
    from scipy.sparse import csr_array

    comm, shape = request.comm, stored.shape
    major, minor = shape[::-1] if stored.by_columns else shape
    with request.local(library):
        if stored.values is None:
            stored = replace(stored, values=np.broadcast_to(1.0, stored.indices.shape))
        if len(stored.indices.shape) != 1 or stored.values.shape != stored.indices.shape:
            raise request.error("its indices and values differ in length")
        dtype = _scalar(request, stored.values.dtype)
        count = stored.indices.shape[0] * (1 if stored.symmetry == "general" else 2)
        request.check_size(shape, Contents(count, np.dtype(dtype).itemsize, by_rows=not stored.by_columns))
        lengths = _lengths(request, stored, major)
    part = balanced_part(comm, lengths)
    lengths = resplit(lengths, part, comm)
    first, total = start_of(lengths.sum(), comm)
    with request.local(library):
        if total != stored.indices.shape[0]:
            raise request.error(
                f"its pointers count {total:,} entries, but it has {stored.indices.shape[0]:,}"
            )
        own, pointers = range(first, first + int(lengths.sum())), np.append(0, np.cumsum(lengths))
        spans = _spans(own) if stored.by_columns else [slice(own.start, own.stop)]
        pieces = [
            (_indices(request, stored.indices[span], minor, stored.base), _numbers(stored.values[span]))
            for span in spans
        ]
    if stored.by_columns:
        columns = np.arange(part.start, part.stop, dtype=index_type(major))
        batches: list[Batch] = [
            (rows, np.repeat(columns, np.diff((first + pointers).clip(span.start, span.stop))), values)
            for span, (rows, values) in zip(spans, drain(pieces), strict=True)
        ]
        block = symmetric_block(request, batches, shape, dtype, stored.symmetry)
        return _as_stored(block, stored.values.dtype)
    indices, values = pieces.pop()
    pointers = pointers.astype(index_type(max(minor, len(values))))
    local = csr_array((np.require(values, requirements="W"), indices, pointers), shape=(len(part), minor))
    local.sum_duplicates()
    return _as_stored(finish(request, local, shape, part.start), stored.values.dtype)


def stated_shape(request: ReadRequest, stated: Any) -> tuple[int, int]:
    """Check the shape that a file states for a sparse matrix, and return it as a pair. Not collective."""
    sizes = np.ravel(stated)
    if sizes.dtype.kind not in "iu" or len(sizes) not in (1, 2):
        raise request.error(f"the sparse matrix needs a `shape` of two integers, but it has {stated}")
    return int(sizes[0]), int(sizes[1]) if len(sizes) == 2 else 1


def stored_by_columns(request: ReadRequest, shape: tuple[int, int], pointers: Any, stated: object) -> bool:
    """Return whether a sparse matrix is stored as CSC rather than CSR. Not collective.

    The file or the user may state it. Otherwise the number of pointers decides, unless the matrix is square.
    """
    if found := re.search("cs[rc]", f"{stated} {request.format}".lower()):
        return found[0] == "csc"
    if shape[0] == shape[1]:
        raise request.error(
            "the sparse matrix is square and has no `format` to tell rows from columns; "
            f"give {request.flag} csr or {request.flag} csc"
        )
    return pointers.shape == (shape[1] + 1,)


def from_library(request: ReadRequest, matrix: Any, library: str) -> RowBlock:
    """Distribute a dense or sparse matrix that a library has loaded whole on rank 0."""
    comm, found = request.comm, None
    batches: list[Batch] = []
    with request.local(library):
        if comm.rank == 0:
            dense = isinstance(matrix, np.ndarray)
            if matrix.ndim != 2:
                raise request.error(f"the array has {matrix.ndim} dimensions; two are needed")
            request.check_size(matrix.shape, Contents(matrix.size, dense=dense))
            found = matrix.shape, _scalar(request, matrix.dtype), dense, matrix.dtype
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)  # SciPy's conversions trust the indices.
                if (np.diff(matrix.indptr) < 0).any():
                    raise request.error("its row or column pointers are out of order")
            if not dense:
                entries = matrix.tocoo()
                batches.append((entries.row, entries.col, _numbers(entries.data)))
    shape, dtype, dense, stored = comm.broadcast(cast(tuple, found))
    if not dense:
        return _as_stored(sparse_block(request, batches, shape, dtype), stored)
    part = comm.share(shape[0])
    local = place([] if comm.rank else [(0, matrix)], part, np.empty((len(part), shape[1]), dtype), comm)
    return _as_stored(finish(request, local, shape, part.start), stored)
