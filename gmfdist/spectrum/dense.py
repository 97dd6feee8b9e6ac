"""Both ends and the rank at once, from all the singular values of a matrix with few columns."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from gmfdist.operators.operator import Operator
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.sums import DRIFT
from gmfdist.result import LowerEnd
from gmfdist.spectrum.eigenvalue_bounds import EigenvalueBounds
from gmfdist.spectrum.guarantees import ORTHOGONAL_ERROR
from gmfdist.spectrum.known import Estimate, Spectrum
from gmfdist.spectrum.tall_qr import SingularValues


class Eigenvalues:
    """All eigenvalues of an operator.

    They are computed when they are first asked for, which is collective.
    """

    def __init__(self, M: Operator) -> None:
        self.M = M
        self.drift = 2 * DRIFT * M.order  # the error of LAPACK's plain sums, relative to ‖M‖

    @cached_property
    def signed(self) -> np.ndarray:
        """The eigenvalues, in ascending order."""
        return self.M.dense.eigenvalues()

    @property
    def values(self) -> np.ndarray:
        """The σ in ascending order: the roots of the eigenvalues, with 0 for a negative one."""
        return np.sqrt(np.maximum(self.signed, 0))


def all_values(M: Operator) -> SingularValues | Eigenvalues:
    """Return the most accurate dense method for every σ of M."""
    return SingularValues(M.factor) if M.factor else Eigenvalues(M)


def all_eigenvalues(known: EigenvalueBounds, M: Operator) -> EigenvalueBounds:
    """Return the bounds with all eigenvalues of M, which may be indefinite. Collective."""
    dense = Eigenvalues(M)
    values = dense.signed
    error = (ORTHOGONAL_ERROR + dense.drift) * float(np.abs(values).max()) + M.entry_error
    least, greatest = float(values[0]), float(values[-1])
    known = known.narrowed(least - error, least + error, greatest - error, greatest + error)
    return replace(known, seen=values, error=error, level=-math.inf)


def _lowest(dense: SingularValues | Eigenvalues) -> float:
    return float(dense.signed[0]) if isinstance(dense, Eigenvalues) else 0.0


def estimate(spectrum: Spectrum, dense: SingularValues | Eigenvalues) -> Estimate:
    """Return the least positive σ, and whether M is singular. Collective."""
    spectrum.check_sign(_lowest(dense))
    positive = dense.values[dense.values > spectrum.threshold]
    return Estimate(float(min(positive, default=spectrum.top)), len(positive) < spectrum.shape[1])


def _error(spectrum: Spectrum, dense: SingularValues | Eigenvalues) -> float:
    return ORTHOGONAL_ERROR + dense.drift + spectrum.rounding


def with_top(spectrum: Spectrum, dense: SingularValues | Eigenvalues) -> Spectrum:
    """Return the spectrum with σmax enclosed to within rounding. Collective."""
    top, error = dense.values[-1], _error(spectrum, dense)
    return spectrum.with_top(top * (1 - error), top * (1 + error))


def certify(spectrum: Spectrum, dense: SingularValues | Eigenvalues) -> Spectrum:
    """Return the spectrum with both of its ends, and with whether the rank is full. Collective."""
    error, spectrum = _error(spectrum, dense), with_top(spectrum, dense)
    least, singular = estimate(spectrum, dense)
    deficient = np.count_nonzero(dense.values > spectrum.threshold) < min(spectrum.shape)
    spectrum = replace(spectrum, deficient=bool(deficient))
    signed = math.sqrt(max(-_lowest(dense), 0)) <= spectrum.threshold
    # Under a rank tolerance that is below rounding, a computed zero shows nothing.
    blind = deficient and spectrum.rank_tol < spectrum.resolution(EPS)
    status = LowerEnd.ASSUMED if blind else LowerEnd.CERTIFIED
    return spectrum.with_final_lower(spectrum.lowered(least, error), status, not singular, signed)
