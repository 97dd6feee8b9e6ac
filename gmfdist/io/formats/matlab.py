"""MATLAB's .mat. Version 7.3 is HDF5; SciPy reads the earlier ones, a variable at a time, on rank 0."""

from __future__ import annotations

import struct
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from gmfdist.io.arrays import from_library
from gmfdist.io.detect import HDF5_MAGIC
from gmfdist.io.request import MatrixFile, ReadRequest

_NAME = "MATLAB"
# These are the type codes of an array and of compressed data among version 5's tagged elements.
_ARRAY, _COMPRESSED = 14, 15
_ELEMENTS = {*range(1, 8), 9, *range(12, 19)}
_NOT_NUMERIC = ("char", "cell", "object", "function", "opaque", "unknown")


def _arrays(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Yield the numeric arrays in a variable with their names, which are ``name.field`` in a structure."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        for field in value.dtype.names if value.size == 1 else ():
            yield from _arrays(f"{name}.{field}", value.flat[0][field])
    elif hasattr(value, "dtype") and value.dtype.kind in "biufc":
        yield name, value


def _check_elements(request: ReadRequest, file: Any, at: int, stop: int, order: str) -> None:
    """Refuse a version 5 file unless its tagged elements nest and are of known types.

    Otherwise SciPy's reader can crash.
    """
    while at < stop:
        file.seek(at)
        kind, size = struct.unpack(order + "II", file.read(8))
        if kind >> 16:  # A small element has its size and its data inside the tag.
            kind, size = kind & 0xFFFF, 0
        if kind not in _ELEMENTS or at + 8 + size > stop:
            raise request.error(f"truncated or damaged {_NAME} file (at byte {at:,})")
        if kind == _ARRAY:
            _check_elements(request, file, at + 8, at + 8 + size, order)
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _load(request: ReadRequest, file: Any) -> Any:
    """Choose the wanted array among the file's variables, and load it with SciPy."""
    from scipy.io import loadmat, whosmat

    def variable(name: str) -> dict[str, Any]:
        with warnings.catch_warnings():
            # SciPy warns about the type that it gives to sparse matrices.
            warnings.simplefilter("ignore", DeprecationWarning)
            return dict(_arrays(name, loadmat(file, variable_names=[name])[name]))

    if order := {b"\0\1IM": "<", b"\1\0MI": ">"}.get(request.stream.head[124:128]):
        _check_elements(request, file, 128, file.seek(0, 2), order)
    shapes, loaded = {}, {}
    for name, shape, kind in whosmat(file):
        if kind == "struct":
            if request.name is None or name == "Problem" or request.name.startswith(name):
                fields = variable(name)
                loaded.update(fields)
                shapes.update({field: value.shape for field, value in fields.items()})
        elif kind not in _NOT_NUMERIC and not name.startswith("__"):
            shapes[name] = shape
    name = request.choose(shapes)
    if name in loaded:
        return loaded[name]
    if len(shapes[name]) == 2:
        request.check_size(shapes[name])
    return variable(name)[name]


def read(request: ReadRequest) -> MatrixFile:
    """Read a matrix or a vector from a MATLAB file of any version. Collective."""
    if request.stream.head[512:].startswith(HDF5_MAGIC) or request.stream.head.startswith(HDF5_MAGIC):
        from gmfdist.io.formats import hdf5

        return hdf5.read(request)
    matrix = None
    with request.local(_NAME):
        if request.comm.rank == 0:
            with request.stream.random_access() as file:
                matrix = _load(request, file)
    return MatrixFile(from_library(request, matrix, _NAME), "mat")
