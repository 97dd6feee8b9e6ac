"""NumPy's .npz: a sparse matrix of ``scipy.sparse.save_npz``, or named dense arrays."""

from __future__ import annotations

import zipfile
from collections import deque
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gmfdist.io.arrays import (
    Compressed,
    RawArray,
    from_compressed,
    from_coordinates,
    from_dense,
    from_library,
    is_numeric,
    stated_shape,
    stored_by_columns,
)
from gmfdist.io.assemble import csr_share
from gmfdist.io.atomic import Output
from gmfdist.io.formats import npy
from gmfdist.io.limits import Contents
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.parallel import Comm
from gmfdist.parallel.rowblock import RowBlock

_NAME = "NumPy"


def _small(request: ReadRequest, array: RawArray) -> np.ndarray:
    """Read the whole of a sparse matrix's ``format`` or ``shape``, and refuse one that is too large."""
    if np.prod(array.shape) * array.dtype.itemsize > 64:
        raise request.error("its `format` or `shape` is not that of a SciPy sparse matrix")
    return replace(array, shape=(int(np.prod(array.shape)),))[:]


def _sparse(request: ReadRequest, arrays: dict[str, RawArray]) -> RowBlock:
    """Read this rank's rows of a sparse matrix from its arrays. Collective.

    Without the usual arrays of CSR, CSC or COO, SciPy loads the whole matrix on rank 0.
    """
    with request.local(_NAME):
        for array in arrays.values():
            npy.check(request, array)
        if missing := {"data", "shape"} - arrays.keys():
            raise request.error(f"the sparse matrix lacks its `{min(missing)}`")
        shape = stated_shape(request, _small(request, arrays["shape"]))
        if "format" in arrays:
            kind = _small(request, arrays["format"]).astype(str)[0]
        elif "indptr" in arrays:
            kind = "csc" if stored_by_columns(request, shape, arrays["indptr"], None) else "csr"
        else:
            kind = "coo"
        request.check_size(shape, Contents(int(np.prod(arrays["data"].shape)), by_rows=kind == "csr"))
        needed = {"csr": ("indptr", "indices"), "csc": ("indptr", "indices"), "coo": ("row", "col")}
        parts = [arrays[name] for name in needed.get(kind, ()) if name in arrays]
    if len(parts) != 2:
        from scipy.sparse import load_npz

        matrix = None
        with request.local(_NAME), request.stream.open() as file:
            if request.comm.rank == 0:
                matrix = load_npz(file)
        return from_library(request, matrix, _NAME)
    if kind == "coo":
        return from_coordinates(request, shape, parts[0], parts[1], arrays["data"], _NAME)
    return from_compressed(
        request, Compressed(shape, parts[0], parts[1], arrays["data"], kind == "csc"), _NAME
    )


def read(request: ReadRequest) -> MatrixFile:
    """Read a sparse matrix, or one dense array, from a .npz file. Collective."""
    with request.local(_NAME), request.stream.open() as file, zipfile.ZipFile(file) as archive:
        stored = {
            member.filename.removesuffix(".npy"): npy.stored_array(
                request, replace(request.stream, member=member)
            )
            for member in archive.infolist()
        }
    marks = [{"format", "shape"}, {"indices"}, {"indptr"}, {"row", "col", "data"}]
    if request.name is None and any(mark <= stored.keys() for mark in marks):
        return MatrixFile(_sparse(request, {name: array for name, (array, _) in stored.items()}), "npz")
    with request.local(_NAME):
        shapes = {
            name: array.shape[::-1] if transposed else array.shape
            for name, (array, transposed) in stored.items()
            if array.dtype.hasobject or (array.shape and is_numeric(array.dtype))
        }
        array, transposed = stored[request.choose(shapes)]
        npy.check(request, array)
    return MatrixFile(from_dense(request, array, transposed, _NAME), "npz")


def _on_first_rank(local: np.ndarray, comm: Comm) -> Iterator[bytes | memoryview]:
    """Yield on rank 0, a piece at a time, a .npy file of the ranks' arrays joined. Collective."""
    yield npy.header((int(comm.sum(len(local))),), local.dtype)
    yield from comm.funnel([local])


def write_sparse(output: Output, block: RowBlock) -> None:
    """Write a sparse matrix as ``scipy.sparse.save_npz`` does. Collective.

    A zip file has checksums, so the bytes go through ``zipfile`` and not ``output.append``.
    """
    small = {"format": np.array(b"csr"), "shape": np.array(block.shape), "_is_array": np.array(True)}
    members: dict[str, Iterator[bytes | memoryview]] = {
        **{name: iter([npy.header(a.shape, a.dtype), a.tobytes()]) for name, a in small.items()},
        **{name: _on_first_rank(array, block.comm) for name, array in csr_share(block).items()},
    }
    failure = None
    try:
        if block.comm.rank == 0:
            with open(output.descriptor, "wb", closefd=False) as file, zipfile.ZipFile(file, "w") as archive:
                for name, pieces in members.items():
                    with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                        member.writelines(pieces)
    except OSError as error:
        failure = error
    # The other ranks send their pieces here. After a failure, rank 0 receives the rest here.
    for pieces in members.values():
        deque(pieces, maxlen=0)
    with output.local():
        if failure is not None:
            raise failure
