"""The projected problem: Ritz values and vectors, and how far they are from singular triplets."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gmfdist.parallel import Comm

NOISE = 10
"""The greatest size of a Ritz value of the null space, in multiples of the backward error."""


class CloseDefects(NamedTuple):
    """The defects of the first few Ritz vectors, from precise products, in the norm of (M + shift²)⁻¹.

    They include whatever rounding has done to these Ritz pairs, which then needs no model.
    """

    defects: np.ndarray
    shift: float
    errors: np.ndarray
    """The error in the measurement of each defect, in the plain norm."""


@dataclass(frozen=True)
class Projection:
    """The Ritz pairs of one start vector, and their residuals.

    With Ritz values σ_i² of M and Ritz vectors v_i, the unit start vector is Σ β_i v_i, and

        M v_i − σ_i² v_i = coupling_i · r + Σ_j defects_ji · z_j

    for a unit vector r and orthonormal z_j. In exact arithmetic there are no defects. If ``shift`` is
    τ > 0, r and the z_j are unit in the norm of (M + τ²)⁻¹ instead.
    """

    sigma: np.ndarray
    """The square roots σ_i of the Ritz values, ascending."""
    beta: np.ndarray
    coupling: np.ndarray
    right: np.ndarray
    """The coordinates of the v_i in the stored basis, as columns."""
    left: np.ndarray | None = None
    """The coordinates of the A v_i / σ_i in the basis P, if that is stored."""
    squared: bool = False
    """Whether rounding acts on M, and not merely on A."""
    defects: np.ndarray | None = None
    shift: float = 0.0
    inexactness: float = 0.0
    """The tolerance of iterative solves."""
    drift: float = 1.0
    """How many times more rounding to allow for than with an orthogonal basis."""
    dips: np.ndarray | float = 0.0
    """The Ritz values of M that are negative, where σ is 0; 0 for the others."""
    residual: np.ndarray | None = None
    """This rank's part of r, if M has no factor and solves can measure ``weighted`` and ``close``."""
    weighted: tuple[float, float] | None = None
    """A shift τ, and the size of r in the norm of (M + τ²)⁻¹."""
    close: CloseDefects | None = None
    """The precisely measured defects that take the place of the first columns of ``defects``."""

    @classmethod
    def of_eigenpairs(
        cls, theta: np.ndarray, beta: np.ndarray, coupling: np.ndarray, right: Any
    ) -> Projection:
        """Build a projection from ascending Ritz values of M.

        Rounding can make some of them negative, and so can an indefinite M.
        """
        sigma = np.sqrt(np.maximum(theta, 0))
        return cls(sigma, beta, coupling, right, squared=True, dips=np.minimum(theta, 0))

    @property
    def theta(self) -> np.ndarray:
        """The Ritz values of M."""
        return self.sigma**2 + self.dips

    def drifting(self) -> Projection:
        """Return the projection with more rounding allowed for, as a basis that loses orthogonality needs.

        The repeated Ritz values of such a basis were seen to cost 4 times more.
        """
        return replace(self, drift=max(10.0, len(self.sigma) ** 0.5))

    def noise(self, high: float, rounding: float) -> float:
        """Return the level up to which a Ritz value σ cannot be told from 0."""
        own = math.sqrt(NOISE * rounding) if self.squared else NOISE * rounding
        return high * max(own, min(10 * self.inexactness, 1e-7))

    def coefficients(self, weights: np.ndarray, power: int) -> np.ndarray:
        """Return the coordinates of Σ weights_i v_i in the stored basis.

        For power 1, if P is stored, they are instead those of A times that vector, in P. Several vectors may
        be given as columns.
        """
        if power and self.left is not None:
            return self.left @ (self.sigma * weights.T).T
        return self.right @ weights


def on_first_rank(comm: Comm, project: Callable[[], Projection]) -> Projection:
    """Compute a projection on rank 0, and share it with the other ranks.

    The k² entries of ``right`` stay on rank 0, so the other ranks get empty ``coefficients`` from it.
    """
    kept: list[Projection] = []

    def to_share() -> Projection:
        kept.append(project())
        return replace(kept[0], right=kept[0].right[:0])

    shared = comm.once(to_share)
    return kept[0] if kept else shared
