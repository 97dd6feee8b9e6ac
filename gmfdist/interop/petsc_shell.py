"""A linear map on this rank's entries, as a PETSc shell matrix."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from gmfdist.backends.petsc.products import petsc_comm
from gmfdist.errors import InputError
from gmfdist.parallel import Comm

Map = Callable[[np.ndarray], np.ndarray]
_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"


@dataclass(frozen=True)
class _Context:
    """The Python context of a shell matrix, whose methods PETSc calls by name."""

    forward: Map
    adjoint: Map

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self.forward(x.array_r)

    def multHermitian(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self.adjoint(x.array_r)

    def multTranspose(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self.adjoint(x.array_r.conj()).conj()


def shell(forward: Map, adjoint: Map, rows: range, columns: range, dtype: np.dtype, comm: Comm) -> Any:
    """Return a PETSc shell matrix that applies ``forward``, and ``adjoint`` for its adjoint. Collective."""
    if dtype.kind == "c" and not _COMPLEX:
        raise InputError("f◇(A) is complex, and this PETSc's matrices are real")
    sizes = [(len(part), int(comm.sum(len(part)))) for part in (rows, columns)]
    mat = PETSc.Mat().createPython(sizes, _Context(forward, adjoint), comm=petsc_comm(comm))
    mat.setUp()
    mat.assemble()
    # PETSc 3.18 frees forgotten objects after the interpreter has gone, and a Python Mat then crashes the
    # program. One more reference keeps this one, which holds no vectors, from ever being freed.
    mat.incRef()
    return mat
