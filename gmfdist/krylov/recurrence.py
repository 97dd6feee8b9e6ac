"""The interface that all recurrences share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gmfdist.backends.protocols import Block, Precise
from gmfdist.krylov.projection import Projection
from gmfdist.operators.matrix import Matrix
from gmfdist.operators.operator import Operator
from gmfdist.parallel.records import Record, attributes, set_attributes

BREAKDOWN = 1e-10
"""The relative size of a new direction that suggests an invariant subspace, and so a check of the bound."""


Pause = Callable[[], None]
"""A function that is called wherever long work could be saved. It may stop the work by raising an error."""


class Combination(NamedTuple):
    """A request to form a vector from the basis of one start vector. See ``Projection.coefficients``."""

    column: int
    power: int
    coefficients: np.ndarray


class Recurrence(ABC):
    """A Krylov space of M for each unit vector of ``start``, all built in step. Every method is collective.

    A new recurrence has one basis vector. A space that runs out stops growing while the others go on.
    One that is built from what ``saved`` returned goes on from there, on any number of ranks.
    """

    name: str
    """The name in the report, as ``--recurrence`` spells it. It tells how the basis is kept."""
    has_defects = False
    """Whether a projection is only an estimate until ``measure_defects`` has measured its defects."""
    crowded = False
    """Whether the basis is to be compressed before the next step."""
    _SAVED = "size", "sizes", "exhausted", "broke_down", "poles"

    def __init__(self, M: Operator, start: Block, saved: Record | None = None) -> None:
        self.M, self.space, self.comm = M, M.space, M.comm
        self.size = 1
        self.sizes = np.ones(len(start), int)
        self.exhausted = np.zeros(len(start), bool)
        self.broke_down = np.zeros(len(start), bool)
        """Whether a step nearly found no new direction, for each vector. Whoever acts on it clears it."""
        self.poles: list[complex] = []
        if saved:
            set_attributes(self, Recurrence._SAVED, saved)

    def saved(self) -> Record | None:
        """Return the state of the recurrence between two steps, or None if it is not worth saving."""
        return None

    def _saved(self, **own: object) -> Record:
        """Return the state that all recurrences have, and the ``own`` one of a subclass."""
        return attributes(self, Recurrence._SAVED) | own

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
        """Add the pole to the space. ``accuracy`` is the tolerance of the shifted solve."""

    def look_ahead(self, poles: Sequence[complex], accuracy: float) -> None:  # noqa: B027  (most cannot)
        """Solve ahead for later poles, concurrently with the first of ``poles``, which is the next step's."""

    @abstractmethod
    def project(self, j: int) -> Projection: ...

    def bound_defects(self, j: int, projection: Projection) -> Projection | None:
        """Return the projection with a bound on its defects, or None if that would take products."""
        return None

    def measure_defects(self, j: int, projection: Projection, pole: float = 0.0) -> Projection | None:
        """Return the projection with its defects measured, in the norm of (M − pole)⁻¹ if pole < 0.

        The result is None if the solves for that norm failed or fell short.
        """
        return projection

    def weigh_residual(self, projection: Projection, pole: float) -> Projection | None:
        """Return the projection with its ``residual`` also measured in the norm of (M − pole)⁻¹, or None."""
        return None

    def measure_defects_along(
        self, j: int, projection: Projection, directions: np.ndarray
    ) -> Projection | None:
        """Return the projection with the combinations ``directions`` of its defects measured, or None.

        The projection must already have a bound on its defects.
        """
        return None

    def measure_defects_precisely(
        self, j: int, projection: Projection, pole: float, count: int, precise: Precise
    ) -> Projection | None:
        """Return the projection with its first ``count`` defects from ``precise`` products, or None."""
        return None

    @abstractmethod
    def combine(self, requests: Sequence[Combination]) -> list[np.ndarray]: ...

    def conclude(self, requests: Sequence[Combination], pause: Pause | None = None) -> list[np.ndarray]:
        """Form the requested vectors as ``combine`` does, for the last time. No step or vector may follow.

        A second pass calls ``pause`` now and then. If it is saved there, it goes on at the next call of this
        method, which must have the same requests.
        """
        return self.combine(requests)

    def losses(self, requests: Sequence[Combination]) -> list[float]:
        """Return bounds on what compression has cost the vectors that ``combine`` would form."""
        return [0.0] * len(requests)

    def forget(self) -> None:  # noqa: B027  (most cannot)
        """Stop storing the basis, if a second pass can stand in for it."""

    def close(self) -> None:  # noqa: B027  (most have nothing to free)
        pass

    def _finish(self, requests: Sequence[Combination], vectors: list[np.ndarray]) -> list[np.ndarray]:
        """Apply A to the combinations of Q that ask for it."""
        return [self.A.apply(v[None])[0] if r.power else v for r, v in zip(requests, vectors, strict=True)]
