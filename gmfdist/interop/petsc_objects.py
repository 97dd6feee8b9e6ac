"""The user's own PETSc matrices and vectors."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from gmfdist.backends.petsc.products import MatProduct, dense_mat, petsc_comm
from gmfdist.errors import InputError
from gmfdist.operators.matrix import MatrixFree
from gmfdist.parallel import Comm
from gmfdist.parallel.floating import is_single
from gmfdist.parallel.rowblock import RowBlock


def from_mat(mat: Any) -> RowBlock | MatrixFree:
    """Return a copy of this rank's rows of a Mat that stores entries, or else its products. Collective."""
    if not mat.handle or not mat.isAssembled():
        raise InputError("A is not assembled: call A.assemble() first")
    comm, kind = Comm(mat.getComm().tompi4py()), mat.getType()
    shape, scalars = mat.getSize(), np.result_type(PETSc.ScalarType, float)
    rows, columns = range(*mat.getOwnershipRange()), range(*mat.getOwnershipRangeColumn())
    if "dense" in kind:
        local = np.array(mat.getDenseArray(), scalars) if rows else np.empty((0, shape[1]), scalars)
    elif "aij" in kind and not kind.endswith(("maij", "kaij")):
        plain = mat if "baij" not in kind else mat.convert("aij", PETSc.Mat())
        indptr, indices, data = plain.getValuesCSR()
        local = sp.csr_array((data.astype(scalars, copy=False), indices, indptr), shape=(len(rows), shape[1]))
        if plain is not mat:
            plain.destroy()
    else:
        return MatrixFree(MatProduct(mat, owned=False), shape, rows, columns, scalars, comm)
    return RowBlock(local, shape, rows.start, comm, columns, is_single(np.dtype(PETSc.ScalarType)))


def _refuse_complex(local: np.ndarray) -> None:
    if local.dtype.kind == "c" and np.dtype(PETSc.ScalarType).kind != "c":
        raise InputError("y is complex, and this PETSc's vectors are real: apply f's two parts separately")


def to_vec(local: np.ndarray, comm: Comm, like: Any = None) -> Any:
    """Return a new Vec that holds ``local`` on this rank. Collective.

    If the Vec ``like`` has the same layout, the new one is its duplicate, and so keeps its DM.
    """
    _refuse_complex(local)
    if like is not None and not comm.max(like.getLocalSize() != len(local)):
        vec = like.duplicate()
    else:
        vec = PETSc.Vec().create(petsc_comm(comm))
        vec.setSizes((len(local), PETSc.DECIDE))
        vec.setUp()
    vec.array[:] = local
    return vec


def to_dense_mat(local: np.ndarray, comm: Comm) -> Any:
    """Return a new dense Mat that holds the rows ``local`` on this rank. Collective."""
    _refuse_complex(local)
    return dense_mat(local, ((len(local), PETSc.DECIDE), (PETSc.DECIDE, local.shape[1])), comm)
