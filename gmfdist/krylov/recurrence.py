"""What all recurrences share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block, Precise
from gmfdist.krylov.projection import Projection
from gmfdist.operators.matrix import Matrix
from gmfdist.operators.operator import Operator

BREAKDOWN = 1e-10
"""A new direction this small, relatively, suggests an invariant subspace: the bound is worth a look."""


class Combination(NamedTuple):
    """A vector to form from the basis of one start vector: see ``Projection.coefficients``."""

    column: int
    power: int
    coefficients: np.ndarray


class Recurrence(ABC):
    """Builds a Krylov space of M for each unit vector of ``start``, in step. Every method is collective.

    A new recurrence has one basis vector. A space that runs out stops growing while the others go on.
    """

    name: str
    """For the report, as ``--recurrence`` spells it: it tells how the basis is kept, and not the class."""
    has_defects = False
    """Whether a projection is only an estimate until ``measure_defects`` has measured its defects."""
    crowded = False
    """Whether the basis is to be compressed before the next step."""

    def __init__(self, M: Operator, start: Block) -> None:
        self.M, self.space, self.comm = M, M.space, M.comm
        self.size = 1
        self.sizes = np.ones(len(start), int)
        self.exhausted = np.zeros(len(start), bool)
        self.broke_down = np.zeros(len(start), bool)
        """Set by a step that nearly found no new direction; whoever acts on it clears it."""
        self.poles: list[complex] = []

    @property
    def A(self) -> Matrix:
        if self.M.factor is None:
            raise TypeError(f"{type(self).__name__} needs a factor A of M = AᴴA here, and M has none")
        return self.M.factor

    def _grew(self, pole: complex) -> None:
        self.size += 1
        self.sizes[~self.exhausted] = self.size
        self.poles.append(pole)

    @abstractmethod
    def step(self, pole: complex, accuracy: float) -> None:
        """Add the pole; ``accuracy`` is for the shifted solve."""

    def look_ahead(self, poles: Sequence[complex], accuracy: float) -> None:  # noqa: B027  (most cannot)
        """The next step has the first of these poles. Solve for others beside it, for the steps to come."""

    @abstractmethod
    def project(self, j: int) -> Projection: ...

    def bound_defects(self, j: int, projection: Projection) -> Projection | None:
        """The projection with a bound on its defects, if there is one that costs no products."""
        return None

    def measure_defects(self, j: int, projection: Projection, pole: float = 0.0) -> Projection | None:
        """The projection with its defects measured, in the norm of (M − pole)⁻¹ if that is negative.

        None if the solves for that norm failed or fell short.
        """
        return projection

    def weigh_residual(self, projection: Projection, pole: float) -> Projection | None:
        """The projection with its ``residual`` measured in that norm too."""
        return None

    def measure_defects_along(
        self, j: int, projection: Projection, directions: np.ndarray
    ) -> Projection | None:
        """One that has a bound on its defects, with these combinations of them measured."""
        return None

    def measure_defects_precisely(
        self, j: int, projection: Projection, pole: float, count: int, precise: Precise
    ) -> Projection | None:
        """Or with the defects of its first ``count`` Ritz vectors, from ``precise`` products."""
        return None

    @abstractmethod
    def combine(self, requests: Sequence[Combination]) -> list[np.ndarray]: ...

    def conclude(self, requests: Sequence[Combination]) -> list[np.ndarray]:
        """The last ``combine``: no step or other vector may follow."""
        return self.combine(requests)

    def losses(self, requests: Sequence[Combination]) -> list[float]:
        """Bounds on what compression has cost the vectors that ``combine`` would form."""
        return [0.0] * len(requests)

    def forget(self) -> None:  # noqa: B027  (most cannot)
        """Stop storing the basis, if a second pass can stand in for it."""

    def close(self) -> None:  # noqa: B027  (most have nothing to free)
        pass

    def _finish(self, requests: Sequence[Combination], vectors: list[np.ndarray]) -> list[np.ndarray]:
        """Apply A to the combinations of Q that ask for it."""
        return [self.A.apply(v[None])[0] if r.power else v for r, v in zip(requests, vectors, strict=True)]
