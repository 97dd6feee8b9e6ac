"""One function of one run, in the single form that the recurrences and the bound understand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from gmfdist.krylov.sampling import Sample, sample


@dataclass(frozen=True, eq=False)
class Target:
    """A^power φ(AᴴA) · start + offset · b, with φ(σ²) = f(σ)/σ^order, and 0 on the null space.

    | wanted               | start | power | order |
    |----------------------|-------|-------|-------|
    | f◇(A) b              | b     | 1     | 1     |
    | f◇(Aᴴ) b             | Aᴴ b  | 0     | 1     |
    | h(AᴴA) b             | b     | 0     | 0     |
    | h(A Aᴴ) b            | Aᴴ b  | 1     | 2     |

    In the last two, f(σ) = h(σ²) − h(0) and the offset is h(0).
    """

    name: str
    f: Callable[[np.ndarray], np.ndarray]
    power: int
    order: int
    span: tuple[float, float]
    """From the least σ that counts to a bound on the greatest."""
    scale: float = 1.0
    """The user's σ is this times ours."""
    offset: complex = 0.0
    poles: tuple[complex, ...] = ()
    """Poles with which the Krylov approximation is exact."""

    @cached_property
    def sample(self) -> Sample:
        return sample(self.f, *self.span, scan=not self.poles)

    def degree(self, tol: float) -> int | None:
        """The degree of a polynomial within ``tol`` of φ from 0 up, if a moderate one is."""
        for count in (256, 8192):
            sigma = self.span[1] * np.cos(np.pi * (np.arange(count) + 0.5) / (2 * count))
            with np.errstate(all="ignore"):
                phi = self.f(sigma) / sigma**self.order
                if not np.isfinite(phi).all():
                    return None
                terms = np.abs(scipy.fft.dct(phi / (np.abs(phi).max() or 1))) / count
            degree = int(np.max(np.flatnonzero(terms > max(tol / 100, 1e-13)), initial=0))
            if degree < 0.7 * count:
                return degree + 1
        return None
