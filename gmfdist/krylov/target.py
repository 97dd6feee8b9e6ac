"""One function of one run, in the single form that the recurrences and the bound understand."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from gmfdist.krylov.sampling import Sample, sample


@dataclass(frozen=True, eq=False)
class Target:
    """A^power φ(M) · start + offset · b, with φ(σ²) = f(σ)/σ^order, and ``at_null`` on the null space.

    | wanted               | start | power | order |
    |----------------------|-------|-------|-------|
    | f◇(A) b              | b     | 1     | 1     |
    | f◇(Aᴴ) b             | Aᴴ b  | 0     | 1     |
    | h(AᴴA) b             | b     | 0     | 0     |
    | h(A Aᴴ) b            | Aᴴ b  | 1     | 2     |

    In the third, f(σ) = h(σ²) and ``at_null`` is h(0). In the last, f(σ) = h(σ²) − h(0),
    and the offset is h(0). The third needs no factor A, so it is also h(M) b for any Hermitian M.
    """

    name: str
    formula: Callable[[np.ndarray], np.ndarray]
    power: int
    order: int
    span: tuple[float, float]
    """From the least σ that counts to a bound on the greatest."""
    scale: float = 1.0
    """The user's σ is this times ours."""
    offset: complex = 0.0
    poles: tuple[complex, ...] = ()
    """Poles with which the Krylov approximation is exact."""
    damping: float = 0.0
    """λ, if f(σ) is σ/(σ² + λ²) over ``scale``."""

    at_null: complex = 0.0
    singular: bool = False
    """Whether h(0) is not finite, so that b must have no part in the null space."""
    truncated: bool = True
    """False if singular values below the rank tolerance may count with their f(σ), rather than as zero."""
    wide: bool = False
    """Whether it is for the adjoint of a tall matrix, which has a null space whatever its rank."""
    domain: tuple[float, float] = (0.0, math.inf)
    """Where the formula is defined."""

    def f(self, sigma: np.ndarray) -> np.ndarray:
        """The formula, continued by a constant beyond its domain. A singular value there is an error."""
        return self.formula(np.clip(sigma, *self.domain))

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


class Traits(NamedTuple):
    """What the functions of a run have in common."""

    degree: float = math.inf
    """A polynomial of this degree serves them all, however small the singular values are."""
    smooth: bool = True
    """Negative poles do nothing for kinks and oscillation."""
    poles: tuple[complex, ...] = ()
    """These reproduce them all."""
    some_entire: bool = False
    """Whether a polynomial serves any one of them."""

    @classmethod
    def of(cls, targets: Sequence[Target], tol: float) -> Traits:
        poles = dict.fromkeys(pole for target in targets for pole in target.poles)
        degrees = [target.degree(tol) or math.inf for target in targets]
        return cls(
            max(degrees),
            all(target.sample.smooth for target in targets),
            tuple(poles) if all(target.poles for target in targets) else (),
            min(degrees) < math.inf,
        )
