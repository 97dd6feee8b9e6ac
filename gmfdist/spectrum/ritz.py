"""The Ritz values of one start vector, from check to check."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from gmfdist.krylov.projection import Projection
from gmfdist.parallel.floating import TINY
from gmfdist.result import LowerEnd
from gmfdist.spectrum.known import Spectrum

# These only tune speed, and were set on the sweep and on grids.
_STEADY, _LAG_STEPS, _LAG_SHARE = 0.01, 5, 0.9  # a relative change, since 5 steps and a tenth of the run ago
_ISOLATED = 10  # times below the next Ritz value
_FIT_FROM, _FIT_TO = 1, 3  # Ritz values for the power law; the first may be the null space or an outlier
_EXPONENTS = 0.5, 4  # of that law: a grid of d dimensions has d
_LAST_COUNT, _LARGEST_DROP, _LEAST_DROP = (
    1.5,
    1e3,
    3,
)  # where it is followed to, and how far at most and least


@dataclass(frozen=True)
class RitzValues:
    """Tells a small σ, to which a Ritz value converges, from the null space, which it runs to."""

    sigma: np.ndarray = field(default_factory=lambda: np.empty(0))  # above the noise and the rank tolerance
    converged: bool = False  # whether the least of them has stopped falling
    falling: bool = False  # whether it has lately halved
    earlier: tuple[tuple[int, float], ...] = ()  # the step and the least, at each check

    def after(self, projection: Projection, spectrum: Spectrum, exhausted: bool) -> RitzValues:
        positive, step = projection.sigma > spectrum.zero_level(projection), len(projection.sigma)
        if not len(sigma := projection.sigma[positive]):
            return RitzValues(sigma, exhausted, self.falling, self.earlier)
        least = float(sigma[0])
        before = [value for k, value in self.earlier if k <= min(step - _LAG_STEPS, _LAG_SHARE * step)]
        steady = bool(before) and abs(before[-1] - least) <= _STEADY * least
        small_residual = not projection.shift and abs(projection.coupling[positive][0]) <= _STEADY * least**2
        converged = exhausted or steady or bool(small_residual and np.any(projection.coupling))
        return RitzValues(
            sigma, converged, not before or least < before[-1] / 2, (*self.earlier, (step, least))
        )

    @property
    def isolated(self) -> bool:
        return len(self.sigma) > 1 and bool(self.sigma[0] < self.sigma[1] / _ISOLATED)

    def below_lower_end(self, projection: Projection, spectrum: Spectrum) -> int:
        """How many lie below a lower end that was only given or assumed."""
        if spectrum.lower is None or spectrum.status == LowerEnd.CERTIFIED:
            return 0
        noise = projection.noise(spectrum.high, spectrum.rounding)
        return int(np.sum(np.hypot(self.sigma, noise) < spectrum.lower))

    def checked_against(self, projection: Projection, spectrum: Spectrum) -> Spectrum:
        """The spectrum without what these Ritz values refute."""
        spectrum = spectrum.reaching(float(projection.sigma[-1])) if projection.defects is None else spectrum
        # Between two Ritz values lies a singular value; a single one may be on its way to the null space.
        below = self.below_lower_end(projection, spectrum)
        return spectrum.refuted(float(self.sigma[0])) if below > 1 or (below and self.converged) else spectrum

    def extrapolate(self, weights: np.ndarray) -> float:
        """Guess σmin long before a Ritz value reaches it; 0 if there is no guess.

        For a random start vector, the weight n · β_i² is about the number of singular values that Ritz value
        i stands for. A power law through the first few is followed down to where one is left.
        """
        sigma, i, j = self.sigma, _FIT_FROM, _FIT_TO
        if len(sigma) <= j + 1:
            return float(min(sigma, default=0))
        counts = np.maximum(np.cumsum(weights) - weights / 2, TINY)
        exponent = math.log(counts[j] / counts[i]) / max(math.log(sigma[j] / sigma[i]), TINY)
        drop = max(counts[i] / _LAST_COUNT, 1.0) ** (1 / np.clip(exponent, *_EXPONENTS))
        return float(min(sigma[i] / min(drop, _LARGEST_DROP), max(sigma[0], sigma[i] / _LEAST_DROP)))
