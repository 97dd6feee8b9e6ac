"""What the σ of a run, the root of an eigenvalue of M, stands for in the user's terms."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

AxisName = Literal["sigma^2", "sigma", "eigenvalue"]
"""The name of the axis on which the poles lie, as the report gives it."""


@dataclass(frozen=True)
class Axis:
    """The map between the σ of a run and the values that the user speaks of.

    | name       | M                    | σ stands for                     |
    |------------|----------------------|----------------------------------|
    | sigma^2    | AᴴA / scale²         | the singular value scale·σ       |
    | sigma      | ±A / scale           | the singular value scale·σ²      |
    | eigenvalue | (A − origin) / scale | the eigenvalue origin + scale·σ² |

    In the last, a negative scale puts the origin above the spectrum.
    """

    scale: float = 1.0
    name: AxisName = "sigma^2"
    origin: float = 0.0

    @property
    def factored(self) -> bool:
        """Whether M is a Gram matrix, so that rounding acts on its factor and not on M itself."""
        return self.name == "sigma^2"

    @property
    def exponent(self) -> int:
        """The power of σ to which the user's values, and the matrix that rounding acts on, correspond."""
        return 1 if self.factored else 2

    @property
    def eigen(self) -> bool:
        """Whether the user's values are eigenvalues, and not singular values."""
        return self.name == "eigenvalue"

    @property
    def noun(self) -> str:
        """The word for one of the user's values, for messages."""
        return "eigenvalue" if self.eigen else "singular value"

    @property
    def one(self) -> str:
        """The ``noun`` with its indefinite article."""
        return "an eigenvalue" if self.eigen else "a singular value"

    def value(self, sigma: Any) -> Any:
        """Return the user's value for σ. A negative σ stands for the eigenvalue −σ² of M."""
        return self.scale * sigma if self.factored else self.origin + self.scale * sigma * abs(sigma)

    def at(self, values: Any) -> Any:
        """Return the signed σ of eigenvalues of A."""
        offsets = (values - self.origin) / self.scale
        return np.sign(offsets) * np.sqrt(np.abs(offsets))

    def argument(self, sigma: np.ndarray) -> np.ndarray:
        """Return the ``value`` of each σ, but exactly 0 for the σ that stands for 0.

        Rounding would miss that point, and f may be unlike anywhere else there.
        """
        return np.where(sigma == self.at(0.0), 0.0, self.value(sigma)) if self.origin else self.value(sigma)

    def values(self, low: float, high: float) -> tuple[float, float]:
        """Return the user's values at the ends of a range of σ, in ascending order."""
        first, last = sorted(float(self.value(end)) for end in (low, high))
        return first, last

    def sigma(self, value: float) -> float:
        """Return the σ of a user's value, or 0 for a value beyond the origin."""
        return value / self.scale if self.factored else max(float(self.at(value)), 0.0)

    def kappa(self, ratio: float) -> float:
        """Return the condition number of A − origin that a ratio of two σ stands for."""
        return ratio**self.exponent

    def pole(self, xi: complex) -> complex:
        """Return the pole ξ of M on the user's axis."""
        if cmath.isinf(xi):
            return math.inf
        xi = xi if xi.imag else float(xi.real)
        return xi * self.scale * self.scale if self.factored else self.origin + xi * self.scale

    def xi(self, pole: complex) -> complex:
        """Return the pole of M that the user's ``pole`` stands for."""
        if cmath.isinf(pole):
            return pole
        return pole / self.scale / self.scale if self.factored else (pole - self.origin) / self.scale
