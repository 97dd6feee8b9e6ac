"""The whole space at once, from a dense eigendecomposition of M. Its bound is that of a finished run."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from gmfdist.backends.protocols import Block
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.recurrence import Combination, Recurrence
from gmfdist.operators.operator import Operator


class Diagonalization(Recurrence):
    """A recurrence that is complete from the start, with the eigenvectors of M for its basis."""

    name = "full"

    def __init__(self, M: Operator, start: Block, theta: np.ndarray, vectors: Block) -> None:
        """``theta`` holds all the eigenvalues in ascending order, and ``vectors`` their eigenvectors."""
        super().__init__(M, start)
        self.size, self.sizes[:], self.exhausted[:] = M.order, M.order, True
        self._theta, self._vectors, self._beta = theta, vectors, M.space.inner(vectors, start).T

    def step(self, pole: complex, accuracy: float) -> None:
        raise AssertionError("the space is complete")

    def project(self, j: int) -> Projection:
        """Return all eigenpairs. LAPACK's error of a few dozen eps is allowed for as a long run's drift."""
        theta, identity = self._theta, sp.identity(self.size, format="csr")
        return Projection.of_eigenpairs(theta, self._beta[j], np.zeros(self.size), identity).drifting()

    def combine(self, requests: Sequence[Combination]) -> list[np.ndarray]:
        vectors = np.array([request.coefficients for request in requests]) @ self._vectors
        return self._finish(requests, list(vectors))
