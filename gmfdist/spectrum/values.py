"""Computed eigenvalues or singular values, and the range in which each may lie. Nothing is collective."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from gmfdist.krylov.target import Target
from gmfdist.spectrum.known import Spectrum

_WITHIN = np.linspace(-1, 1, 5)
"""f is evaluated at these offsets from a computed value, in multiples of that value's error."""


class Values(NamedTuple):
    """The computed eigenvalues or singular values of a matrix, with the range in which each may lie."""

    computed: np.ndarray
    """The eigenvalues or the singular values, in ascending order."""
    error: Any
    """The error of all values, or an array with that of each."""
    sigma: np.ndarray
    """A column of σ for each value: first the value itself, and then points that span its error.

    A negative σ stands for the eigenvalue −σ².
    """
    null: np.ndarray
    """Which entries of ``sigma`` lie within the rank tolerance."""
    threshold: float
    """The σ below which a value lies within the rank tolerance."""

    @classmethod
    def of_spectrum(cls, computed: np.ndarray, error: Any, spectrum: Spectrum, squared: bool) -> Values:
        """Return the record of these values, which are eigenvalues of M if ``squared``."""
        sigma = computed + error * np.append(0, _WITHIN)[:, None]
        sigma = sigma.clip(0) if spectrum.axis.factored else sigma
        sigma = np.sign(sigma) * np.sqrt(np.abs(sigma)) if squared else sigma
        threshold = spectrum.rank_tol * float(sigma[0].max(initial=spectrum.top))
        null = np.abs(sigma) < threshold
        # A value that is null as computed, and within its error of 0, counts as null over its whole range.
        # The eigenvalues of a Gram matrix are an exception, since the singular values can resolve more.
        if not (squared and spectrum.axis.factored):
            null[:, null[0] & (np.abs(computed) <= error)] = True
        return cls(computed, error, sigma, null, threshold)

    def with_exact_zeros(self, count: int) -> Values:
        """Return these values with ``count`` zeros in front, which a wide matrix has whatever its entries."""
        sigma, null = (np.pad(each, ((0, 0), (count, 0))) for each in (self.sigma, self.null))
        return self._replace(computed=np.pad(self.computed, (count, 0)), sigma=sigma, null=null)

    def outside_the_domain(self, target: Target) -> np.ndarray:
        """Return which values lie beyond the domain of the target's f, wherever they are in their range."""
        points = np.where(self.null & target.truncated, 0, self.sigma)
        (low, high), least, most = target.domain.sigma, points[1], points[-1]
        return (least > high) | ((least > 0) & (most < low))


def function_at(target: Target, sigma: np.ndarray, at_zero: complex) -> np.ndarray:
    """Return the target's f at an array of σ of either sign, and ``at_zero`` where σ is 0."""
    values = np.full(sigma.shape, at_zero)
    for these, formula in ((sigma > 0, target.f), (sigma < 0, target.as_written)):
        if these.any():
            values = values.astype(np.result_type(values, found := formula(sigma[these])))
            values[these] = found
    return values
