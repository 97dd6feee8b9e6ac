"""PETSc's binary format, from a build with any index width and scalar type.

A file is a sequence of big-endian objects, and states neither the index width nor the scalar type. The class
id shows the index width. The objects' sizes must add up to the file's for one width of scalars, and the
values tell apart the two types of that width.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmfdist.io.arrays import Compressed, RawArray, from_compressed, from_dense
from gmfdist.io.atomic import Output
from gmfdist.io.limits import Contents
from gmfdist.io.request import MatrixFile, ReadRequest
from gmfdist.parallel.columns import index_type
from gmfdist.parallel.rowblock import RowBlock

# These are PETSc's class ids, with which each object in a file starts.
_VEC, _MAT, _INDEX_SET = 1211214, 1211216, 1211218
_CLASS_IDS = range(1211211, 1211300)
_DENSE = -1  # A dense Mat has this in place of its number of entries.
_QUADRUPLE = (
    "its scalars are in quadruple precision (float128), which is not read; save it from a double build"
)


@dataclass(frozen=True)
class _Object:
    """A Mat, a Vec or an index set in the file."""

    kind: int
    shape: tuple[int, ...]
    sparse: bool
    values: int  # the offset of the values in the file
    count: int  # the number of values


def _objects(file: Any, size: int, index: np.dtype, width: int) -> tuple[list[_Object], bool]:
    """List the file's objects, on the assumption that a scalar takes ``width`` bytes.

    Return those that end where another begins or the file ends, and whether they make up the whole file.
    """
    found: list[_Object] = []
    at = 0
    while at < size:
        file.seek(at)
        head = file.read(4 * index.itemsize).ljust(4 * index.itemsize, b"\xfe")
        kind, m, n, count = np.frombuffer(head, index).tolist()
        if kind == _MAT and min(m, n) >= 0 and count >= _DENSE:
            sparse = count != _DENSE
            start = at + index.itemsize * (4 + (m + count) * sparse)
            found.append(_Object(kind, (m, n), sparse, start, count if sparse else m * n))
        elif kind == _VEC and m >= 0:
            found.append(_Object(kind, (m,), False, at + 2 * index.itemsize, m))
        elif kind == _INDEX_SET and m >= 0:
            found.append(_Object(kind, (m,), False, at + (2 + m) * index.itemsize, 0))
        else:
            return found if kind in _CLASS_IDS else found[:-1], False
        at = found[-1].values + width * found[-1].count
    return (found, True) if at == size else (found[:-1], False)


def _halves_are_singles(sample: bytes) -> float:
    """Return the evidence, in bits, that every second 32-bit word is a single, and not the tail of a double.

    A double's tail is zero or noise. Read as singles, noise has exponents all over their range of 256.
    """
    pairs = np.frombuffer(sample[: len(sample) // 8 * 8], ">u4").reshape(-1, 2) & 0x7FFFFFFF
    if not pairs[:, 1].any() or (spread := np.ptp(pairs[pairs > 0] >> 23)) > 140:
        return -np.inf
    heads, tails = pairs[pairs[:, 1] % 2**29 > 0].T  # The other tails could be those of widened singles.
    if spread < 32 and ((heads % 2**12 == 0) & (tails % 2**16 == 0)).any():
        return np.inf  # Both halves are round, as in 4 − i.
    # Doubles that nearly agree have similar tails, and count once.
    return float(min(len(np.unique(heads)), len(np.unique(tails >> 16))) * np.log2(256 / (spread + 8)))


def _looks_quadruple(sample: bytes) -> bool:
    """Return whether 16-byte scalars look like quadruple-precision reals, rather than complex doubles.

    Read as two doubles, a quadruple of ordinary size is a number near 2 and then zero or noise.
    """
    heads, tails = np.abs(np.frombuffer(sample, ">f8").reshape(-1, 2).T)
    heads, tails = heads[heads != 0], tails[tails != 0]
    if not len(heads) or not 2**-7 < heads.min() <= heads.max() < 2**9:
        return False
    if len(tails):
        return bool(np.mean((tails > 1e-60) & (tails < 1e60)) < 0.5)
    return bool(
        1.25 <= heads.min() <= heads.max() < 4 and (heads % 0.25).any() and not (heads % 2**-36).any()
    )


def _scalar(request: ReadRequest, width: int, sample: bytes) -> np.dtype:
    """Return the type of scalars of ``width`` bytes, as the user gave it or as a sample of them shows."""
    asked = {"petsc-real": "f", "petsc-complex": "c"}.get(request.format or "")
    if width == 32 or (width, asked) == (16, "f"):
        raise request.error(_QUADRUPLE)
    if (width, asked) == (4, "c"):
        raise request.error("its size is that of real single-precision scalars, not of complex ones")
    if asked:
        return np.dtype(f">{asked}{width}")
    if width == 16 and _looks_quadruple(sample):
        raise request.error(f"{_QUADRUPLE} (if they are complex doubles, give {request.flag} petsc-complex)")
    if width == 4 and len(sample) > 4 and _halves_are_singles(sample) < 0:
        raise request.error(
            "truncated: it has half of its values "
            f"(if they are in single precision, give {request.flag} petsc-real)"
        )
    if width == 8 and (evidence := _halves_are_singles(sample)) > 9:
        if evidence < 20:
            raise request.error(
                "its scalars could be real doubles or complex singles; "
                f"give {request.flag} petsc-real or petsc-complex"
            )
        return np.dtype(">c8")
    return np.dtype({4: ">f4", 8: ">f8", 16: ">c16"}[width])


def _choose(request: ReadRequest, objects: list[_Object]) -> list[_Object]:
    """Return the objects to read.

    That is the one numbered in FILE:NAME, if any. Otherwise it is the first matrix, or the Vecs of a file
    that holds nothing else. If a vector is wanted, a Vec goes before a matrix.
    """
    objects = [item for item in objects if item.kind != _INDEX_SET]
    if request.name is not None or not objects:
        return [objects[int(request.choose({str(k): item.shape for k, item in enumerate(objects)}))]]
    matrices = [item for item in objects if item.kind == _MAT]
    vectors = [item for item in objects if item.kind == _VEC]
    if not matrices and len({item.shape for item in vectors}) == 1:
        return vectors
    if request.vectors and vectors:
        return [next((item for item in vectors if item.shape == (request.length,)), vectors[0])]
    return (matrices or vectors)[:1]


def _scan(request: ReadRequest) -> tuple[list[_Object], np.dtype, np.dtype]:
    """Return the objects to read, and the types of their indices and scalars."""
    size, index = request.stream.size, np.dtype(">i8" if request.stream.head.startswith(bytes(4)) else ">i4")
    with request.stream.open() as file:
        readings = {width: _objects(file, size, index, width) for width in (8, 16, 4, 32)}
        # After a Mat, files may have objects of other classes or types. Vecs alone must add up.
        widths = [width for width, (objects, whole) in readings.items() if objects and whole]
        widths += [width for width, (objects, _) in readings.items() if objects and objects[0].kind == _MAT]
        if not widths:
            raise request.error(
                "truncated, damaged or not a PETSc Mat or Vec: "
                f"the sizes in its headers do not add up to its {size:,} bytes"
            )
        width = widths[0]
        chosen = _choose(request, readings[width][0])
        # Sample all along the values, since their start alone may be all zeros, or all real.
        sample = b""
        for item in chosen[:16]:
            for first in range(0, item.count, max(256, item.count // 128 * 2)):
                file.seek(item.values + first * width)
                sample += file.read(min(256, item.count - first) * width)
    return chosen, index, _scalar(request, width, sample)


def read(request: ReadRequest) -> MatrixFile:
    """Read a Mat, or Vecs as columns, from a PETSc binary file. Collective."""
    with request.local():
        chosen, index, scalar = _scan(request)
    first, stream = chosen[0], request.stream
    if first.sparse:
        m, n = first.shape
        columns = first.values - index.itemsize * first.count
        stored = Compressed(
            (m, n),
            RawArray(stream, columns - index.itemsize * m, (m,), index),
            RawArray(stream, columns, (first.count,), index),
            RawArray(stream, first.values, (first.count,), scalar),
            differenced=True,
        )
        return MatrixFile(from_compressed(request, stored), "petsc")
    if len(chosen) > 1:
        request.check_size(
            (first.shape[0], len(chosen)), Contents(first.count * len(chosen), scalar.itemsize, dense=True)
        )
    blocks = [from_dense(request, RawArray(stream, item.values, item.shape, scalar)) for item in chosen]
    local = np.hstack([block.local for block in blocks]) if len(blocks) > 1 else blocks[0].local
    return MatrixFile(replace(blocks[0], local=local, shape=(blocks[0].shape[0], local.shape[1])), "petsc")


def _big_endian(values: Any, dtype: Any) -> np.ndarray:
    return np.asarray(values).astype(np.dtype(dtype).newbyteorder(">"))


def write_dense(output: Output, local: np.ndarray, length: int) -> None:
    """Write one Vec for each column. Collective."""
    for column in local.T if local.ndim == 2 else [local]:
        output.append_once(_big_endian([_VEC, length], index_type(length)))
        output.append([_big_endian(column, column.dtype)])


def write_sparse(output: Output, block: RowBlock) -> None:
    """Write a sparse matrix as a Mat. Collective."""
    local, entries = block.local, block.comm.sum(block.local.nnz)
    index = index_type(max(entries, *block.shape))
    output.append_once(_big_endian([_MAT, *block.shape, entries], index))
    output.append([_big_endian(np.diff(local.indptr), index)])
    output.append([_big_endian(local.indices, index)])
    output.append([_big_endian(local.data, local.dtype)])
