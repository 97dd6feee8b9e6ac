"""Projections, spectra and states written down by hand. There is no matrix behind them."""

import numpy as np

from gmfdist.error.criterion import Evidence
from gmfdist.krylov.projection import Projection
from gmfdist.krylov.target import Start, Target
from gmfdist.spectrum.known import Spectrum
from gmfdist.spectrum.ritz import RitzValues

UNKNOWN = Spectrum.within((2000, 1000), top=1.0, high=1.01, rank_tol=1e-13)
"""Of which only the upper end is known."""


def target(formula):
    return Target("f", formula, power=1, order=1, span=UNKNOWN.span())


SINH, PINV = target(np.sinh), target(np.reciprocal)


def projection(residual, least=0.1, squared=False):
    """Ten Ritz pairs, each with a tenth of the start vector and the same residual."""
    sigma, beta = np.geomspace(least, 1, 10), np.full(10, 0.1**0.5)
    return Projection(sigma, beta, np.full(10, residual), np.eye(10), squared=squared)


def evidence(f, projection, spectrum=UNKNOWN, tol=1e-8, **progress):
    ritz = RitzValues(projection.sigma, converged=True)
    return Evidence(f, Start(1.0, 0.0), tol, 0.0, spectrum, projection, ritz, **progress)


class Stepped:
    """What a choice may ask of a recurrence on one vector."""

    crowded = False

    def __init__(self, size, has_defects=False):
        self.size, self.has_defects, self.poles = size, has_defects, [np.inf] * (size - 1)
        self.exhausted, self.broke_down = [False], [False]
