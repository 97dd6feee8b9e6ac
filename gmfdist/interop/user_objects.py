"""Converting the user's matrices and vectors into gmfdist's. Nothing of the user's is modified."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.startup import START_IT_FIRST, start_needs_others, start_petsc
from gmfdist.errors import InputError
from gmfdist.interop.containers import in_single_precision, is_instance, scalar_type, unwrapped
from gmfdist.interop.labels import aligned
from gmfdist.operators.matrix import MatrixFree
from gmfdist.parallel import SERIAL, Comm
from gmfdist.parallel.rowblock import RowBlock


def is_petsc(thing: Any, kind: str) -> bool:
    """Return whether ``thing`` is a PETSc object of the class named ``kind``, without starting PETSc.

    A user who has such an object has imported PETSc already.
    """
    return is_instance(thing, "petsc4py.PETSc", kind)


def _serial_matrix(A: Any) -> RowBlock | MatrixFree:
    """Convert a matrix or a linear operator that one process holds whole."""
    if hasattr(A, "matvec") and hasattr(A, "shape"):
        from scipy.sparse.linalg import aslinearoperator

        from gmfdist.backends.scipy.products import OperatorProduct

        operator = aslinearoperator(A)
        m, n = map(int, operator.shape)
        dtype = scalar_type(operator.dtype, "A")
        single = np.dtype(operator.dtype) in (np.float16, np.float32, np.complex64)
        return MatrixFree(OperatorProduct(operator, dtype), (m, n), range(m), range(n), dtype, SERIAL, single)
    local = unwrapped(A, "A")
    if local.ndim != 2:
        raise InputError(f"A must be a matrix, but its shape is {local.shape}")
    if sp.issparse(local):
        local = sp.csr_array(local)
        if not local.has_canonical_format:
            local = local.copy()
            local.sum_duplicates()
    return RowBlock(local, (int(local.shape[0]), int(local.shape[1])), single=in_single_precision(A))


def adopt_matrix(A: Any, engine: str, copy: bool = False) -> tuple[RowBlock | MatrixFree, str]:
    """Convert the user's A to a row block or a matrix-free operator, and return it with the engine to use."""
    if is_petsc(A, "Mat"):
        from gmfdist.interop.petsc_objects import from_mat

        matrix, engine = from_mat(A), "petsc" if engine == "auto" else engine
    else:
        matrix = A if isinstance(A, RowBlock) else _serial_matrix(A)
        if copy and isinstance(matrix, RowBlock):
            matrix = replace(matrix, local=matrix.local.copy())
        engine = engine if engine != "auto" else "scipy" if matrix.comm.size == 1 else "petsc"
    if engine == "scipy" and matrix.comm.size > 1:
        raise InputError(f"the scipy engine runs on one rank, and A lives on {matrix.comm.size}")
    if engine == "petsc" and matrix.comm.size == 1 and start_needs_others():
        warnings.warn(f"the scipy engine stands in for PETSc: {START_IT_FIRST}", RuntimeWarning, stacklevel=2)
        engine = "scipy"
    if engine == "petsc":
        start_petsc()
    return matrix, engine


def portable(A: RowBlock | MatrixFree, of_petsc: bool) -> Any:
    """Return a matrix of one rank in a form that pickle can send, and that ``adopt_matrix`` takes."""
    if isinstance(A, RowBlock):
        return RowBlock(A.local, A.shape, single=A.single)
    if of_petsc:
        raise InputError("a PETSc shell matrix cannot be pickled: send what it is made from, and f")
    return cast(Any, A.product).operator


def _columns_of(b: Any) -> np.ndarray:
    """Return this rank's rows of a dense PETSc Mat."""
    if "dense" not in b.getType():
        raise InputError(f"a Mat that holds vectors must be dense, but its type is {b.getType()}")
    if not b.isAssembled():
        raise InputError("the Mat that holds the vectors is not assembled: call assemble() first")
    rows, count = b.getLocalSize()[0], b.getSize()[1]
    return unwrapped(b.getDenseArray() if rows else np.empty((0, count)), "b")


def adopt_vectors(
    b: Any, part: range, shape: tuple[int, int], comm: Comm, name: str = "b", labels: Any = None
) -> tuple[np.ndarray, bool, tuple[str, ...]]:
    """Return this rank's rows of b as columns, whether b was a single vector, and notes for the result.

    ``shape`` is (len y, len b). ``labels`` are those of A that b goes with, if A is a frame.
    """
    notes: tuple[str, ...] = ()
    several = isinstance(b, list | tuple) and len(b) > 0 and is_petsc(b[0], "Vec")
    with comm.together():
        if several or is_petsc(b, "Vec"):
            vecs = b if several else [b]
            length = next((vec.getSize() for vec in vecs if vec.getSize() != shape[1]), shape[1])
            local = np.array([vec.array_r for vec in vecs if len(vec.array_r) == len(vecs[0].array_r)]).T
            single, whole = not several, local.shape[1] == len(vecs)
        elif is_petsc(b, "Mat"):
            local, length, single, whole = _columns_of(b), b.getSize()[0], False, True
        else:
            local = unwrapped(b, name)
            local, notes = aligned(local.toarray() if sp.issparse(local) else local, b, labels, name)
            if local.ndim not in (1, 2) or local.shape[1:] == (0,):
                raise InputError(
                    f"{name} must be a vector or a matrix of columns, but its shape is {local.shape}"
                )
            single, whole = local.ndim == 1, True
            length = len(local) if comm.size == 1 else shape[1]
        if length != shape[1]:
            hint = "; for f◇(Aᴴ) b use transpose=True (--transpose)" if length == shape[0] else ""
            raise InputError(f"{name} has {length} entries, but {shape[1]} are needed{hint}")
        if len(local) != len(part) or not whole:
            raise InputError(
                f"{name} is not split over the ranks as A needs it: create it with A.createVecs()"
            )
    local = local[:, None] if local.ndim == 1 else local
    kinds, widths = zip(*comm.allgather((local.dtype.kind, local.shape[1])), strict=True)
    if len(set(widths)) > 1:
        raise InputError(f"{name} has {min(widths)} columns on one rank and {max(widths)} on another")
    return local.astype(complex, copy=False) if "c" in kinds else local, single, notes
