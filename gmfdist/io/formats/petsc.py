"""PETSc's binary format, from a build with any index width and scalar type. Big-endian throughout.

A file is a sequence of objects, and states neither. The class id shows the index width, the sizes must add
up to the file's for one width of scalars, and the values tell apart the two types of that width.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gmfdist.io.arrays import Compressed, RawArray, from_compressed, from_dense
from gmfdist.io.assemble import index_type
from gmfdist.io.atomic import Output
from gmfdist.io.request import MatrixFile, Request
from gmfdist.rowblock import RowBlock

_VEC, _MAT, _INDEX_SET = 1211214, 1211216, 1211218
_DENSE = -1  # in place of a Mat's number of entries
_QUADRUPLE = (
    "its scalars are in quadruple precision (float128), which is not read; save it from a double build"
)


@dataclass(frozen=True)
class _Object:
    kind: int
    shape: tuple[int, ...]
    sparse: bool
    values: int  # their offset
    count: int  # of values


def _objects(file: Any, size: int, index: np.dtype, width: int) -> list[_Object] | None:
    """The file's objects if its scalars take ``width`` bytes; None if the sizes do not add up."""
    found, at = [], 0
    while at < size:
        file.seek(at)
        kind, m, n, count = np.frombuffer(
            file.read(4 * index.itemsize).ljust(4 * index.itemsize, b"\xfe"), index
        ).tolist()
        if kind == _MAT and min(m, n) >= 0 and count >= _DENSE:
            sparse = count != _DENSE
            start = at + index.itemsize * (4 + (m + count) * sparse)
            found.append(_Object(kind, (m, n), sparse, start, count if sparse else m * n))
        elif kind == _VEC and m >= 0:
            found.append(_Object(kind, (m,), False, at + 2 * index.itemsize, m))
        elif kind == _INDEX_SET and m >= 0:
            found.append(_Object(kind, (m,), False, at + (2 + m) * index.itemsize, 0))
        else:
            return None
        at = found[-1].values + width * found[-1].count
    return found if at == size else None


def _near(small: np.ndarray, large: np.ndarray, bits: int) -> np.ndarray:
    """Which of ``small`` are within a factor 2**bits of the magnitudes in ``large``."""
    with np.errstate(all="ignore"):
        exponents, others = (np.log2(np.abs(x).astype(float)) for x in (small, large[large != 0]))
    others = others if len(others) else np.zeros(1)
    return (exponents >= others.min() - bits) & (exponents <= others.max() + bits)


def _halves_are_singles(sample: bytes) -> float:
    """Evidence, in bits, that every second 32-bit word is a single, and not the tail of a double.

    A double's tail is zero or noise, and noise seldom reads as a single of the size of the heads.
    """
    words = np.frombuffer(sample[: len(sample) // 8 * 8], ">u4")
    tails = np.unique(words[1::2] & 0x7FFFFFFF).astype(np.uint32)
    tails = tails[tails > 0]
    near = _near(tails.view(np.float32), words[::2].astype(np.uint32).view(np.float32), 24)
    if not len(tails) or near.mean() < 0.8:
        return -np.inf
    tails = tails[near & (tails % 2**29 > 0)]  # Those others are the tails of singles widened to doubles.
    return float(np.sum(np.where(tails % 2**16 == 0, 18, 1.5)))


def _looks_quadruple(sample: bytes) -> bool:
    """Read as two doubles, a quadruple of ordinary size is a number near 2 and then zero or noise."""
    heads, tails = np.frombuffer(sample, ">f8").reshape(-1, 2).T
    sizes = np.abs(heads[heads != 0])
    if not len(sizes) or sizes.min() < 2**-7 or sizes.max() > 2**9:
        return False
    if tails.any():
        return bool(_near(tails[tails != 0], heads, 200).mean() < 0.5) and bool(sizes.max() < 64)
    return bool(sizes.min() >= 1.5 and sizes.max() < 3 and (sizes % 0.5).any())


def _scalar(request: Request, width: int, sample: bytes) -> np.dtype:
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
            f"truncated: it has half of its values (if they are in single precision, give {request.flag} petsc-real)"
        )
    if width == 8 and (evidence := _halves_are_singles(sample)) > 4:
        if evidence < 16:
            raise request.error(
                "its scalars could be real doubles or complex singles; "
                f"give {request.flag} petsc-real or petsc-complex"
            )
        return np.dtype(">c8")
    return np.dtype({4: ">f4", 8: ">f8", 16: ">c16"}[width])


def _choose(request: Request, objects: list[_Object]) -> list[_Object]:
    """The one numbered in FILE:NAME; else the first matrix, or the Vecs of a file that holds nothing else."""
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


def _survey(request: Request) -> tuple[list[_Object], np.dtype, np.dtype]:
    """The objects to read, and the types of their indices and scalars."""
    size, index = request.stream.size, np.dtype(">i8" if request.stream.head.startswith(bytes(4)) else ">i4")
    with request.stream.open() as file:
        for width in (8, 16, 4, 32):
            if objects := _objects(file, size, index, width):
                chosen = _choose(request, objects)
                # A sample from all along the values: their start alone may be all zeros, or all real.
                sample, count = b"", chosen[0].count
                for first in range(0, count, max(256, count // 128 * 2)):
                    file.seek(chosen[0].values + first * width)
                    sample += file.read(min(256, count - first) * width)
                return chosen, index, _scalar(request, width, sample)
    raise request.error(
        f"truncated, damaged or not a PETSc Mat or Vec: the sizes in its headers do not add up to its {size:,} bytes"
    )


def read(request: Request) -> MatrixFile:
    with request.local():
        chosen, index, scalar = _survey(request)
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
    blocks = [from_dense(request, RawArray(stream, item.values, item.shape, scalar)) for item in chosen]
    local = np.hstack([block.local for block in blocks]) if len(blocks) > 1 else blocks[0].local
    return MatrixFile(
        RowBlock(local, (blocks[0].shape[0], local.shape[1]), blocks[0].first_row, request.comm), "petsc"
    )


def _big_endian(values: Any, dtype: Any) -> np.ndarray:
    return np.asarray(values).astype(np.dtype(dtype).newbyteorder(">"))


def write_dense(output: Output, local: np.ndarray, length: int) -> None:
    """One Vec for each column."""
    for column in local.T if local.ndim == 2 else [local]:
        output.append_once(_big_endian([_VEC, length], index_type(length)))
        output.append([_big_endian(column, column.dtype)])


def write_sparse(output: Output, block: RowBlock) -> None:
    local, entries = block.local, block.comm.sum(block.local.nnz)
    index = index_type(max(entries, *block.shape))
    output.append_once(_big_endian([_MAT, *block.shape, entries], index))
    output.append([_big_endian(np.diff(local.indptr), index)])
    output.append([_big_endian(local.indices, index)])
    output.append([_big_endian(local.data, local.dtype)])
