"""Partitioning a graph in parallel, by the partitioner that this PETSc has."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from gmfdist.backends.petsc.products import to_mat
from gmfdist.parallel.rowblock import RowBlock

PARTITIONERS = "parmetis", "ptscotch"
"""The packages that work in parallel."""


def owners(graph: RowBlock, package: str) -> np.ndarray:
    """Return the new rank for each of this rank's nodes of a symmetric graph. Collective."""
    mat = to_mat(graph)
    partitioning, found = PETSc.MatPartitioning().create(mat.getComm()), PETSc.IS()
    try:
        partitioning.setAdjacency(mat)
        partitioning.setType(package)
        partitioning.apply(found)
        return found.getIndices().copy()
    finally:
        for thing in (found, partitioning, mat):
            thing.destroy()
