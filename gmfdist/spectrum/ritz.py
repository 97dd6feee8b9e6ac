"""The Ritz values of one start vector, from check to check."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Start
from gmfdist.parallel.floating import TINY
from gmfdist.result import LowerEnd
from gmfdist.spectrum.known import Spectrum

# These only tune speed, and were set on the sweep and on grids.
# The relative change within which a Ritz value is steady. It is compared with a check at least _LAG_STEPS
# steps ago, and within the first _LAG_SHARE of the run.
_STEADY, _LAG_STEPS, _LAG_SHARE = 0.01, 5, 0.9
_ISOLATED = 10  # the factor by which an isolated Ritz value lies below the next
# The indices of the Ritz values that fix the power law. The least may be the null space or an outlier.
_FIT_FROM, _FIT_TO = 1, 3
_EXPONENTS = 0.5, 4  # the range of the power law's exponent, which is d for a grid of d dimensions
_LAST_COUNT = 1.5  # the number of singular values that the power law leaves below the guess of σmin
# The range of the ratio of the second Ritz value to the guess. The least applies if the first is that low.
_LEAST_DROP, _LARGEST_DROP = 3, 1e3


@dataclass(frozen=True)
class RitzValues:
    """The Ritz values of a run, with the history of the least.

    The history tells a small σ, to which a Ritz value converges, from the null space, to which it keeps
    falling.
    """

    sigma: np.ndarray = field(default_factory=lambda: np.empty(0))  # above the noise and the rank tolerance
    converged: bool = False  # whether the least of them has stopped falling
    earlier: tuple[tuple[int, float], ...] = ()  # the step and the least Ritz value, at each check

    def after(self, projection: Projection, spectrum: Spectrum, exhausted: bool) -> RitzValues:
        """Return the Ritz values of a new projection, and judge whether the least has converged."""
        step = len(projection.sigma)
        if not len(sigma := projection.sigma[projection.sigma > spectrum.zero_level(projection)]):
            return RitzValues(sigma, exhausted, self.earlier)
        least = float(sigma[0])
        before = [value for k, value in self.earlier if k <= min(step - _LAG_STEPS, _LAG_SHARE * step)]
        steady = bool(before) and abs(before[-1] - least) <= _STEADY * least
        residual = abs(projection.coupling[-len(sigma)]) if np.any(projection.coupling) else math.inf
        converged = exhausted or steady or bool(not projection.shift and residual <= _STEADY * least**2)
        return RitzValues(sigma, converged, (*self.earlier, (step, least)))

    @property
    def isolated(self) -> bool:
        """Whether the least Ritz value lies far below the next."""
        return len(self.sigma) > 1 and bool(self.sigma[0] < self.sigma[1] / _ISOLATED)

    def below_lower_end(self, projection: Projection, spectrum: Spectrum) -> int:
        """Count the Ritz values below a lower end that was only given or assumed."""
        if spectrum.lower is None or spectrum.status == LowerEnd.CERTIFIED:
            return 0
        noise = projection.noise(spectrum.high, spectrum.rounding)
        return int(np.sum(np.hypot(self.sigma, noise) < spectrum.lower))

    def checked_against(self, projection: Projection, spectrum: Spectrum) -> Spectrum:
        """Return the spectrum without the claims that these Ritz values refute."""
        spectrum = spectrum.reaching(float(projection.sigma[-1])) if projection.defects is None else spectrum
        # Between two Ritz values lies a singular value; a single one may be on its way to the null space.
        below = self.below_lower_end(projection, spectrum)
        return spectrum.refuted(float(self.sigma[0])) if below > 1 or (below and self.converged) else spectrum

    def extrapolate(self, projection: Projection, start: Start, shape: tuple[int, int]) -> float:
        """Guess σmin long before a Ritz value reaches it; 0 if there is no guess.

        For a random start vector, the weight n · β_i² is about the number of singular values that Ritz value
        i stands for. A power law through the first few is followed down to where one is left.
        """
        sigma, i, j = self.sigma, _FIT_FROM, _FIT_TO
        if len(sigma) <= j + 1:
            return float(min(sigma, default=0))
        # A start vector Aᴴ b is b weighted by σ.
        beta = projection.beta[-len(sigma) :] * start.length / sigma ** bool(start.error)
        weights = shape[not start.error] * np.abs(beta) ** 2
        if self.isolated:  # It stands for the null space, or for values that polynomials deflate.
            weights[0] = 0
        counts = np.maximum(np.cumsum(weights) - weights / 2, TINY)
        exponent = math.log(counts[j] / counts[i]) / max(math.log(sigma[j] / sigma[i]), TINY)
        drop = max(counts[i] / _LAST_COUNT, 1.0) ** (1 / np.clip(exponent, *_EXPONENTS))
        return float(min(sigma[i] / min(drop, _LARGEST_DROP), max(sigma[0], sigma[i] / _LEAST_DROP)))


class RitzMeasure(NamedTuple):
    """What a projection shows of where the eigenvalues of M lie, and of how far its run has come.

    It serves to place poles. No bound rests on it.
    """

    order: int
    """The number of eigenvalues."""
    theta: np.ndarray
    beta: np.ndarray
    coupling: np.ndarray

    @classmethod
    def uniform(cls, order: int, high: float) -> RitzMeasure:
        """Return about what two steps show of eigenvalues that are spread evenly over [0, high²]."""
        return cls(
            order, high**2 * np.array([0.2, 0.8]), np.full(2, 0.5**0.5), high**2 * np.array([-0.2, 0.2])
        )

    def _ratios(self, z: np.ndarray) -> np.ndarray:
        gaps = z[:, None] - self.theta
        return self.coupling / np.where(gaps == 0, np.inf, gaps)

    def residuals(self, z: np.ndarray) -> np.ndarray:
        """Return the residual that the Krylov space leaves in (M − z)⁻¹ b, for each z."""
        return np.abs(self._ratios(z) @ self.beta)

    @np.errstate(all="ignore")
    def width_holding(self, count: float, x: np.ndarray) -> np.ndarray:
        """Guess the width of an interval around each x that holds ``count`` eigenvalues.

        The Christoffel function, midway between two Ritz values, is about the weight of b between them. It is
        tiny in a gap, and where the Ritz values have converged. A random b has a weight of about 1/n at each
        eigenvalue.
        """
        theta = self.theta
        if len(theta) < 2:
            return np.zeros(len(x))
        ratios = self._ratios((theta[1:] + theta[:-1]) / 2)
        held = self.order * np.abs(ratios @ self.beta) ** 2 / (1 + (np.abs(ratios) ** 2).sum(axis=1))
        widths = np.diff(theta) * count / np.maximum(np.nan_to_num(held), count)
        # One Ritz value may stray into a gap, and two may lie close together by chance.
        near = np.clip(np.searchsorted(theta, x)[:, None] + np.arange(-2, 1), 0, len(widths) - 1)
        return widths[near].max(axis=1)
