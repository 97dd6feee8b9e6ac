"""NumPy's .npy. Only the header goes through NumPy: a pickle is never loaded."""

from __future__ import annotations

import io
import math

import numpy as np
from numpy.lib import format as npy

from gmfdist.io.arrays import RawArray, from_dense
from gmfdist.io.atomic import Output
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.io.streams import ByteStream


def stored_array(request: ReadRequest, stream: ByteStream) -> tuple[RawArray, bool]:
    """Return the array as it lies in the file, and whether that is its transpose (Fortran order)."""
    head = io.BytesIO(stream.head)
    parse = npy.read_array_header_1_0 if npy.read_magic(head) == (1, 0) else npy.read_array_header_2_0
    shape, fortran, dtype = parse(head)
    if min(shape, default=0) < 0:
        raise request.error(f"its header states the shape {shape}")
    return RawArray(stream, head.tell(), shape[::-1] if fortran else shape, dtype), fortran


def check(request: ReadRequest, array: RawArray) -> RawArray:
    """Return the array, after refusing pickled objects and data whose size differs from the header's."""
    if array.dtype.hasobject:
        raise request.error(
            "holds pickled Python objects, which are never loaded; save a numeric array "
            "(a sparse matrix with scipy.sparse.save_npz)"
        )
    promised, present = math.prod(array.shape) * array.dtype.itemsize, array.stream.size - array.offset
    if promised != present:
        cause = "truncated" if promised > present else "several arrays in one file, or damaged"
        raise request.error(
            f"{cause}: its header promises {promised:,} bytes of data, but {present:,} follow"
        )
    return array


def read(request: ReadRequest) -> MatrixFile:
    """Read a .npy file. Collective."""
    with request.local("NumPy"):
        array, transposed = stored_array(request, request.stream)
        check(request, array)
    return MatrixFile(from_dense(request, array, transposed), "npy")


def header(shape: tuple[int, ...], dtype: np.dtype) -> bytes:
    """Return the .npy header of a C-ordered array."""
    buffer = io.BytesIO()
    fields = {"descr": npy.dtype_to_descr(dtype), "fortran_order": False, "shape": tuple(map(int, shape))}
    npy.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


def write_dense(output: Output, local: np.ndarray, length: int) -> None:
    """Write the ranks' rows as one .npy array. Collective."""
    output.append_once(header((length, *local.shape[1:]), local.dtype))
    output.append([local])
