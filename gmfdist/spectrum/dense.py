"""Both ends and the rank at once, from all the singular values of a matrix with few columns."""

from __future__ import annotations

from gmfdist.engines.tall_qr import SingularValues
from gmfdist.result import LowerEnd
from gmfdist.spectrum.guarantees import ORTHOGONAL_ERROR
from gmfdist.spectrum.known import Estimate, Spectrum


def estimate(spectrum: Spectrum, dense: SingularValues) -> Estimate:
    positive = dense.values[dense.values > spectrum.threshold]
    return Estimate(float(positive[0]), len(positive) < spectrum.shape[1])


def certify(spectrum: Spectrum, dense: SingularValues) -> Spectrum:
    top = dense.values[-1]
    error = top * (ORTHOGONAL_ERROR + dense.drift)
    spectrum = spectrum.with_top(top - error, top + error)
    least, singular = estimate(spectrum, dense)
    return spectrum.with_final_lower(max(least - error, least / 2), LowerEnd.CERTIFIED, not singular)
