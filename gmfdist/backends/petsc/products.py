"""PETSc matrices from row blocks, and their products with blocks of NumPy vectors.

An assembled matrix is always real: a complex one goes in as its real form, whatever PETSc's scalar type.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from gmfdist.backends.protocols import Block
from gmfdist.errors import InputError
from gmfdist.parallel import Comm, assembly
from gmfdist.parallel.rowblock import RowBlock

NATIVE = np.dtype(PETSc.ScalarType) == np.float64
"""Whether PETSc can work in NumPy's real arrays without a copy."""


def petsc_comm(comm: Comm) -> Any:
    return PETSc.COMM_SELF if comm.mpi is None else comm.mpi


def _split(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, columns: range) -> tuple[Any, Any]:
    """Split CSR arrays into the rank's own columns and the others, which is how PETSc stores them.

    PETSc itself would do this row by row, and slowly.
    """
    own = (indices >= columns.start) & (indices < columns.stop)
    others = ~own
    counted = np.zeros(len(own) + 1, indptr.dtype)
    np.cumsum(others, dtype=indptr.dtype, out=counted[1:])
    before = counted[indptr]
    return (indptr - before, indices[own] - columns.start, data[own]), (before, indices[others], data[others])


def dense_mat(local: np.ndarray, sizes: Any, comm: Comm) -> Any:
    """Return a new dense Mat of PETSc's ``sizes``, which holds the rows ``local`` here. Collective."""
    mat = PETSc.Mat().createDense(sizes, comm=petsc_comm(comm))
    mat.setUp()
    if local.size:
        mat.getDenseArray()[...] = local
    mat.assemble()
    return mat


def to_mat(matrix: RowBlock, sparse: bool = False) -> Any:
    """Return the matrix as a real PETSc Mat. Dense rows give a dense Mat, unless ``sparse`` is set."""
    if assembly.is_complex(matrix):
        matrix = assembly.real_form(matrix)
    local, comm = matrix.local, matrix.comm
    if max(*matrix.shape, comm.max(assembly.entries(local).size)) > np.iinfo(PETSc.IntType).max:
        raise InputError("the matrix is too large for this PETSc's 32-bit indices: use a 64-bit build")
    sizes = (len(matrix.rows), matrix.shape[0]), (len(matrix.columns), matrix.shape[1])
    if not sparse and not sp.issparse(local):
        return dense_mat(local, sizes, comm)
    local = sp.csr_array(local)
    index = PETSc.IntType
    csr = local.indptr.astype(index, copy=False), local.indices.astype(index, copy=False), local.data
    if comm.size == 1 and NATIVE and local.nnz and all(array.flags.writeable for array in csr):
        return PETSc.Mat().createAIJWithArrays(sizes, csr, comm=petsc_comm(comm))
    if comm.size > 1 and NATIVE and not comm.max(local.nnz < 10_000 or not local.has_canonical_format):
        return PETSc.Mat().createAIJWithArrays(sizes, _split(*csr, matrix.columns), comm=petsc_comm(comm))
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=petsc_comm(comm))


def through(routine: Callable[[Any, Any], None], source: Any, target: Any, x: Block, y: Block) -> Block:
    """Run ``routine(source, target)`` with the two Vecs standing for each row of x and of y in turn."""
    for row, result in zip(np.ascontiguousarray(x), y, strict=True):
        if NATIVE and source.getLocalSize() and target.getLocalSize() and row.flags.writeable:
            source.placeArray(row)
            target.placeArray(result)
            try:
                routine(source, target)
            finally:
                source.resetArray()
                target.resetArray()
        else:
            source.array[:] = row
            routine(source, target)
            result[:] = target.array if y.dtype.kind == "c" else target.array.real
    return y


def _stand_ins(mat: Any) -> list[Any]:
    """Return a right and a left Vec for ``through``.

    Unlike PETSc's own, their storage is not zeroed, since ``through`` seldom writes to it.
    """
    comm = mat.getComm()
    return [PETSc.Vec().createWithArray(np.empty(size[0]), size, comm=comm) for size in mat.getSizes()[::-1]]


class MatProduct:
    """A ``protocols.Product`` with a PETSc Mat.

    ``owned`` is false for the user's own Mat, which has PETSc's scalar type and is not destroyed here.
    """

    def __init__(self, mat: Any, owned: bool) -> None:
        self._mat, self._owned = mat, owned
        self._right, self._left = _stand_ins(mat) if owned and NATIVE else mat.createVecs()

    @classmethod
    def assemble(cls, matrix: RowBlock) -> MatProduct:
        return cls(to_mat(matrix), owned=True)

    def _times(self, routine: Any, source: Any, target: Any, x: Block, out: Block | None) -> Block:
        scalars = np.dtype(float) if self._owned else x.dtype
        y = np.empty((len(x), target.getLocalSize()), scalars) if out is None else out.view(scalars)
        return through(routine, source, target, np.ascontiguousarray(x).view(scalars), y).view(x.dtype)

    def _by_any(self, routines: list[Any], source: Any, target: Any, x: Block, missing: str) -> Block:
        """Multiply with the first of the ``routines`` that the user's Mat supports."""
        for routine in routines:
            try:
                return self._times(routine, source, target, x, None)
            except PETSc.Error as error:
                if error.ierr != 56:  # PETSC_ERR_SUP
                    raise
        raise InputError(f"A needs both its product and the adjoint one: give the shell matrix a {missing}")

    def apply(self, x: Block, out: Block | None = None) -> Block:
        if self._owned:
            return self._times(self._mat.mult, self._right, self._left, x, out)
        return self._by_any([self._mat.mult], self._right, self._left, x, "mult")

    def adjoint(self, x: Block) -> Block:
        if self._owned:
            return self._times(self._mat.multTranspose, self._left, self._right, x, None)
        routines = [self._mat.multTranspose] * NATIVE + [self._mat.multHermitian]
        return self._by_any(routines, self._left, self._right, x, "multTranspose")

    def close(self) -> None:
        for thing in (self._right, self._left, *([self._mat] if self._owned else [])):
            thing.destroy()
