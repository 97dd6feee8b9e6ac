"""Estimating the least positive singular value from a random vector, where no inertia count is affordable.

A run goes on until that vector provably has next to nothing below its least Ritz value.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from gmfdist.krylov.projection import Projection
from gmfdist.result import LowerEnd
from gmfdist.spectrum.guarantees import PROBE_REACH, PROBE_SAMPLES, PROBE_SEES, PROBE_STALL
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.ritz import RitzValues

# The share of what a probe may miss below which Ritz vectors are taken for strays. It only tunes speed, since
# their part is still counted.
_SLIGHT = 0.1


@dataclass(frozen=True)
class Probe:
    """The state of a run from a random unit vector that looks for a lower end."""

    tol: float  # the most that the vector may have along a singular vector below the lower end
    fraction: float  # the lower end that will do, as a fraction of `least`
    least: float  # the least positive Ritz value
    singular: bool = False
    done: bool = False
    strays: int = 0  # Ritz values above the noise and below `least`, which rounding drew from the null space
    wanted: float = 0.0  # a lower end that is worth more steps, if it is above that fraction of `least`
    shown: float = 0.0  # the greatest lower end that the probe has shown so far

    @property
    def edges(self) -> tuple[float, float]:
        """The lower end that will do, and the one to aim at."""
        enough = self.fraction * self.least
        return enough, max(enough, min(self.wanted, PROBE_REACH * self.least))

    def after(self, projection: Projection, ritz: RitzValues, spectrum: Spectrum) -> Probe:
        """Return the probe updated with the Ritz values of a new projection."""
        null = len(projection.sigma) - len(ritz.sigma)
        magnified = np.maximum(spectrum.axis.factored * ritz.sigma / (PROBE_SEES * spectrum.high), 1)
        parts = np.sqrt(np.cumsum(np.abs(magnified * projection.beta[null:]) ** 2))[:-1]
        strays = int(np.sum(parts <= _SLIGHT * self.tol))
        least = float(min(ritz.sigma[strays:], default=spectrum.top))
        return replace(self, least=least, singular=self.singular or null + strays > 0, strays=strays)

    def component(self, projection: Projection, spectrum: Spectrum, edge: float) -> float:
        """Bound the probe vector's part along any singular vector whose value lies below ``edge``."""
        sigma, beta, zero = projection.sigma, projection.beta, spectrum.zero_level(projection)
        null = sigma <= zero
        stray = ~null & (sigma < self.least)
        s = np.geomspace(min(max(PROBE_SEES * spectrum.high, 2 * zero), edge / 2), edge, PROBE_SAMPLES)
        x, depth = s**2, math.sqrt(max(-spectrum.bottom, 0))
        if depth > s[0]:
            x = np.append(x, -(np.geomspace(s[0], depth, PROBE_SAMPLES) ** 2))
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = beta * projection.coupling / (x[:, None] - projection.theta)
        # Without a factor, the image of a Ritz vector is not known to more digits than its residual.
        images, s = (sigma * beta, s) if spectrum.axis.factored else (beta, np.ones(len(x)))
        # A Ritz vector of the null space has little along it if its residual is small, or if its image is.
        by_residual, by_image = (
            np.abs(terms[:, ~these].sum(axis=1)) + np.linalg.norm(images[these]) / s
            for these in (stray, stray | null)
        )
        return float(np.max(np.fmin(by_residual, by_image)))

    def suffices(self, component: float, stalled: bool, ritz: RitzValues, spectrum: Spectrum) -> bool:
        """Return whether the bound ``component`` and the Ritz values suffice to assume a lower end."""
        small = component <= self.tol * (PROBE_STALL if stalled else 1)
        # A Ritz value that is on its way to the null space would leave a lower end far too low.
        lone = RitzValues(ritz.sigma[self.strays :]).isolated
        seen = self.least > PROBE_SEES * spectrum.high and (stalled or not lone)
        return small and ((ritz.converged and not self.strays) or seen)

    def assume(self, spectrum: Spectrum) -> Spectrum:
        """Return the spectrum with the lower end that the probe found, marked as assumed."""
        lower = min(self.shown, self.edges[1]) or min(self.least / 2, PROBE_SEES * spectrum.high)
        # What was taken for the null space may be singular values that are lost in the products' noise.
        noise = spectrum.noise
        lost = noise * spectrum.high if self.singular and noise > max(PROBE_SEES, spectrum.rank_tol) else 0.0
        lower, full_rank = max(lower, spectrum.span()[0]), bool(self.shown) and not self.singular
        known = spectrum.with_final_lower(lower, LowerEnd.ASSUMED, full_rank, bool(self.shown))
        return replace(known, unresolved=lost, deficient=not full_rank)
