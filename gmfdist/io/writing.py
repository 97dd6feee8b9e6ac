"""Writing vectors, matrices and tables in the format that the file's extension names."""

from __future__ import annotations

import importlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gmfdist.errors import InputError
from gmfdist.io.atomic import PathLike, is_device, probe, shared_output
from gmfdist.io.limits import Contents, Limits
from gmfdist.io.request import MatrixFile
from gmfdist.io.text.cells import header_line, row_lines
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.comm import start_of
from gmfdist.parallel.rowblock import RowBlock

_SEPARATORS = {".csv": ",", ".txt": "\t", ".tsv": "\t"}
_MODULES = {".npy": "npy", ".mtx": "matrix_market", ".h5": "hdf5", ".hdf5": "hdf5", ".petsc": "petsc"}
_VECTOR_EXTENSIONS = (*_MODULES, *_SEPARATORS)
MATRIX_EXTENSIONS = (*_VECTOR_EXTENSIONS, ".npz")


def extension(path: PathLike, known: Sequence[str]) -> str:
    """Return the path's extension in lower case, or refuse it if it is not among the ``known`` ones."""
    suffix = Path(path).suffix.lower()
    if suffix not in known:
        raise InputError(f"cannot write {path}: its extension must name the format: {', '.join(known)}")
    return suffix


def _module(suffix: str) -> Any:
    return importlib.import_module(f"gmfdist.io.formats.{_MODULES.get(suffix, 'npz')}")


def check_writable(
    path: PathLike, comm: Comm = SERIAL, *, vectors: bool = False, matrix: bool = False
) -> None:
    """Refuse now a path that could not be written later.

    With ``vectors`` or ``matrix``, also check that its extension names a format for them.
    """
    if vectors or matrix or not comm.broadcast(is_device(path)):
        probe(path, comm)
    if vectors or matrix:
        extension(path, MATRIX_EXTENSIONS if matrix else _VECTOR_EXTENSIONS)


def write_vectors(
    path: PathLike,
    local: np.ndarray,
    part: range,
    length: int,
    comm: Comm = SERIAL,
    *,
    labels: np.ndarray | None = None,
    names: Sequence[str] | None = None,
) -> None:
    """Write a vector, or several as columns, of which this rank has the rows ``part``.

    In text, ``labels`` (this rank's) become a first column, and ``names`` head the others;
    one vector without labels is one number a line.
    """
    suffix = extension(path, _VECTOR_EXTENSIONS)
    first, total = start_of(len(local), comm)
    if total != length or part != range(first, first + len(local)):
        raise ValueError(f"the ranks' parts must cover range({length}) in order")
    local = np.asarray(local, complex if comm.sum(int(np.iscomplexobj(local))) else float)
    with shared_output(path, comm) as output:
        if suffix not in _SEPARATORS:
            _module(suffix).write_dense(output, local, length)
            return
        columns = list(local.T) if local.ndim == 2 else [local]
        if labels is not None or (names is not None and len(columns) > 1):
            heads = list(names or (["y"] if len(columns) == 1 else (f"y{k}" for k in range(len(columns)))))
            if labels is not None:
                heads, columns = ["node", *heads], [np.asarray(labels), *columns]
            output.append_once((b"" if suffix != ".txt" else b"# ") + header_line(heads, _SEPARATORS[suffix]))
        output.append(row_lines(columns, _SEPARATORS[suffix]))


def write_table(path: PathLike, columns: Mapping[str, np.ndarray], comm: Comm = SERIAL) -> None:
    """Write a CSV with a header, and each rank's rows in rank order. Booleans are ``true`` and ``false``."""
    with shared_output(path, comm) as output:
        output.append_once(header_line(list(columns), ","))
        output.append(row_lines([np.asarray(column) for column in columns.values()], ","))


def write_matrix(path: PathLike, matrix: MatrixFile) -> None:
    """Write a matrix, sparse if it is and the format can be. A dense single column is written as a vector."""
    from scipy.sparse import csr_array

    suffix, block = extension(path, MATRIX_EXTENSIONS), matrix.block
    local, comm = block.local, block.comm
    dense = isinstance(local, np.ndarray)
    if suffix == ".npy" or suffix in _SEPARATORS or (dense and suffix != ".npz"):
        if not dense:
            entries = Contents(block.shape[0] * block.shape[1], 8 if suffix == ".npy" else 16, dense=True)
            Limits.of(comm).check(f"{path} (a dense format)", block.shape, entries)
            local = local.toarray()
        if block.shape[1] == 1:
            local = local[:, 0]
        if suffix != ".petsc" or local.ndim == 1:  # In .petsc, columns would be Vecs and not a Mat.
            write_vectors(path, local, block.rows, block.shape[0], comm)
            return
    with shared_output(path, comm) as output:
        _module(suffix).write_sparse(output, RowBlock(csr_array(local), block.shape, block.first_row, comm))
