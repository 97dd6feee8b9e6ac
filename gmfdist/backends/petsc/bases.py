"""A basis in a SLEPc BV."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from gmfdist.backends.array_bases import ArrayBases
from gmfdist.backends.petsc.products import petsc_comm
from gmfdist.backends.protocols import Block
from gmfdist.parallel import Comm


class SlepcBasis(ArrayBases):
    """A single basis in a SLEPc BV, which owns the storage and combines the vectors.

    The inner products are those of ``ArrayBases``, since the BV's own would drift.
    """

    _FIRST_CAPACITY = 40

    def __init__(self, comm: Comm, length: int) -> None:
        super().__init__(comm, 1, length, np.dtype(PETSc.ScalarType))
        self._vec = PETSc.Vec().create(petsc_comm(comm))
        self._vec.setSizes((length, PETSc.DECIDE))
        self._vec.setUp()
        self._bv = None

    def _grow(self, capacity: int) -> None:
        old, vectors = self._bv, self.vectors(0)
        bv = SLEPc.BV().create(self._vec.getComm())
        bv.setSizesFromVec(self._vec, capacity)
        bv.setType("mat")
        mat = bv.getMat()
        self._stacks[0] = (
            mat.getDenseArray().T if vectors.shape[1] else np.empty((capacity, 0), vectors.dtype)
        )
        bv.restoreMat(mat)
        self._stacks[0][: self.size] = vectors
        self._bv = bv
        if old is not None:
            old.destroy()

    def add(self, w: Block, h: np.ndarray) -> None:
        if self._bv is not None:
            self._bv.setActiveColumns(self.size - h.shape[1], self.size)
            self._bv.multVec(1.0, 0.0, self._vec, h[0])
            w[0] += self._vec.array_r

    def close(self) -> None:
        super().close()
        for thing in (self._bv, self._vec):
            if thing is not None:
                thing.destroy()
