"""The whole spectrum of a matrix with few columns, by LAPACK, and f on it with bounds on the rounding.

Everything here is collective unless it says otherwise.
"""

from __future__ import annotations

import math
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np
import scipy.linalg as la

from gmfdist.errors import InputError
from gmfdist.krylov.domain import undefined
from gmfdist.krylov.sampling import Sample
from gmfdist.krylov.target import Target
from gmfdist.operators.matrix import BLOCK
from gmfdist.operators.operator import Operator
from gmfdist.operators.precise import PreciseProducts
from gmfdist.parallel.floating import ROUNDING, TINY
from gmfdist.parallel.norms import norms
from gmfdist.planning.state import OperatorState
from gmfdist.reporting.advice import infinite_on_null_space
from gmfdist.spectrum.dense import Eigenvalues
from gmfdist.spectrum.guarantees import ORTHOGONAL_ERROR
from gmfdist.spectrum.tall_qr import SingularValues
from gmfdist.spectrum.values import Values, function_at

Way = Literal["eigenvalues", "singular values"]
"""A dense method finds the eigenvalues of M, or the singular values of its factor.

The singular values cost more, but they resolve the smallest σ.
"""


def no_value(target: Target, sigma: float) -> InputError:
    """Return the error to raise when the target has no value at this σ. This is not collective."""
    if target.singular and not sigma:
        return infinite_on_null_space(target, of_b=False)
    point = np.array([sigma])
    return undefined(target.name, target.argument(point)[0], target.as_written(point)[0], target.axis.noun)


def _widest_miss(sample: Sample, low: np.ndarray, high: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each value the most by which the sample differs from it between ``low`` and ``high``."""
    first, after = np.searchsorted(sample.points, low), np.searchsorted(sample.points, high, "right")
    misses = np.zeros(len(values))
    for i in np.flatnonzero(first < after):
        misses[i] = np.nanmax(np.abs(sample.values[first[i] : after[i]] - values[i]), initial=0)
    return misses


@np.errstate(all="ignore")
def evaluated(values: Values, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Return the target's f at each value, and a bound on each error. This is not collective."""
    points = np.where(values.null & target.truncated, 0, values.sigma)
    at_zero = math.nan if target.singular else target.at_null
    found, least, most = function_at(target, points, at_zero), points[1], points[-1]
    f, near = found[0], found[1:]
    if (lost := ~np.isfinite(near).any(axis=0) | values.outside_the_domain(target)).any():
        raise no_value(target, float(points[0, lost][-1]))
    # An error may span many decades, or a feature of f, which those few points do not show.
    misses = [np.abs(near - f).max(axis=0), _widest_miss(target.sample, least, most, f)]
    misses.append(np.where((least < 0) & (most > 0), np.abs(at_zero - f), 0))
    if (least < 0).any() and target.depth > target.span[0]:
        misses.append(_widest_miss(target.mirrored_sample, -most, -least, f))
    errors = np.maximum.reduce(misses) + ROUNDING * np.abs(f)
    return np.where(np.isfinite(f), f, 0), np.where(np.isnan(errors), math.inf, errors)


@np.errstate(all="ignore")
def _through_vectors(values: Values, f: np.ndarray, left: bool) -> np.ndarray:
    """Return for each value the most that the error in its vector adds, given ``f`` at all values.

    The error of a ``left`` singular vector can also point out of the range of T. This is not collective.
    """
    apart = (np.maximum(np.abs(values.computed - x), values.error) for x in values.computed)
    slopes = np.array([np.max(np.abs(f - own) / gaps) for own, gaps in zip(f, apart, strict=True)])
    return values.error * (slopes + left * np.abs(f) / np.maximum(values.computed, values.error))


@np.errstate(all="ignore")
def _beside_left_vectors(values: Values, sizes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Bound the error in each diagonal entry that is of second order in the errors of the left vectors.

    A left singular vector is computed as T v / ‖T v‖. If its singular value is lost in rounding, the true one
    may be large at entries where the computed one is 0. ``sizes`` bounds |f| at each singular value, and
    ``rows`` has the squared length of each row of T. This is not collective.
    """
    strays = sizes * (values.error / np.maximum(values.computed, values.error)) ** 2
    by_length = np.max(strays / np.maximum(values.sigma[1], 0) ** 2, where=strays > 0, initial=0)
    return np.where(rows > 0, np.minimum(strays.max(), rows * by_length), 0)


class DenseSpectrum:
    """The dense methods for one operator. A matrix-free operator is first stored as a dense matrix."""

    def __init__(self, state: OperatorState) -> None:
        self.state = state

    def costs(self) -> dict[Way, float]:
        """Return the cost of each dense method, without the vectors. This is not collective.

        No method is listed if the options ask for particular poles, a recurrence or an iterative solver.
        """
        options, (costs, storing) = self.state.options, self.state.costs.once_stored()
        if not (options.poles.kind == options.recurrence == "auto" and options.solver != "iterative"):
            return {}
        ways: dict[Way, float] = {"eigenvalues": storing + costs.eigenvalues}
        if costs.has_factor:
            ways["singular values"] = storing + max(costs.svd, costs.eigenvalues)
        return ways

    @cached_property
    def _stored(self) -> Operator:
        M = self.state.M
        if not M.explicit:
            self.state.note("stored")
        return M.stored()

    @cached_property
    def _svd(self) -> SingularValues:
        own = self.state.all_values
        return (
            own
            if self.state.T.explicit and isinstance(own, SingularValues)
            else SingularValues(self._stored.T)
        )

    def _values(self, way: Way, computed: np.ndarray) -> Values:
        """Return the computed values with their error, and record in the state whether any is null."""
        state, M, T = self.state, self._stored, self._stored.T
        state.measure_noise()
        spectrum, squared = state.spectrum, way == "eigenvalues"
        noise = spectrum.rounding * (1 if state.T.explicit else math.sqrt(T.shape[1]))
        drift = Eigenvalues(M).drift if squared else self._svd.drift
        error = (ORTHOGONAL_ERROR + drift + noise) * float(np.abs(computed).max())
        if not M.factor:
            spectrum.check_sign(float(computed[0]))
        if squared:
            state.note("dense eigenvalues", M=M.name, whole=T.comm.size > 1)
        else:
            state.note("dense singular values", whole=T.comm.size > 1)
        values = Values.of_spectrum(computed, error, spectrum, squared)
        state.spectrum = replace(spectrum, deficient=bool(values.null[:, -min(T.shape) :].any()))
        return values.with_exact_zeros(T.shape[1] - len(computed))

    def values(self, way: Way) -> Values:
        """Compute all eigenvalues or all singular values, without their vectors."""
        return self._values(
            way, Eigenvalues(self._stored).signed if way == "eigenvalues" else self._svd.values
        )

    def _decomposed(self, way: Way) -> tuple[np.ndarray, np.ndarray]:
        """Return the values in ascending order, and their right vectors as rows.

        For a wide matrix, the vectors of the null space come first.
        """
        M, T = self._stored, self._stored.T
        if way == "eigenvalues":
            gram = M.dense
            values, V = T.comm.once(lambda: la.eigh(gram.shifted(0.0), overwrite_a=True, driver="evd"))
            return values, V.T
        R = self._svd.triangle()
        _, values, Vh = T.comm.once(lambda: la.svd(R))
        return values[::-1], Vh[::-1].conj()

    def with_tiny_measured(self, values: Values) -> Values:
        """Narrow the errors of the singular values that LAPACK cannot tell from 0.

        The k least singular values are at most the norm of T times any k orthonormal vectors. Their own
        singular vectors are used, after one step of refinement with precise products.
        """
        T, count = self.state.T, int((values.computed <= values.error).sum())
        if not (T.explicit and 0 < count < len(values.computed) and T.shape[0] >= T.shape[1]):
            return values
        computed, vectors = self._decomposed("singular values")
        tiny, others = np.split(vectors[:, T.columns.start : T.columns.stop], [count])
        squares = np.zeros(2)
        with closing(PreciseProducts(T)) as precise:
            for first in range(0, count, BLOCK):
                block = np.ascontiguousarray(tiny[first : first + BLOCK])
                images, rounding = precise.with_errors(block, False, values.error)
                step = T.comm.sum(T.adjoint(images) @ others.conj().T) / computed[count:] ** 2 @ others
                moved, left = norms(T.comm, step), norms(T.comm, images - T.apply(step))
                squares += np.square([moved, left + rounding + values.error * moved]).sum(axis=1)
        moved, image = np.sqrt(squares)
        sigma = values.sigma.copy()
        sigma[:, :count] = sigma[:, :count].clip(max=2 * image if moved < 1 / 4 else math.inf)
        self.state.note("tiny values narrowed")
        return values._replace(sigma=sigma)

    def diagonal(self, way: Way, target: Target) -> tuple[np.ndarray, np.ndarray]:
        """Return this rank's part of the diagonal of f(M), and a bound on the error of each entry.

        If the target has ``power`` 1, the diagonal is that of the same function of T Tᴴ.
        """
        T, (computed, vectors), left = self.state.T, self._decomposed(way), bool(target.power)
        values = self._values(way, computed)
        f, errors = T.comm.once(evaluated, values, target)
        errors += ROUNDING * math.sqrt(len(f)) * np.abs(f)  # The vectors are orthonormal only to rounding.
        turning = T.comm.once(_through_vectors, values, f, left)
        unit = float(turning.max()) or 1.0
        sums = np.zeros((len(T.rows if left else T.columns), 3), f.dtype)
        rows, sizes = np.zeros(len(sums)), np.abs(f) + errors
        with np.errstate(all="ignore"):
            weights = np.column_stack([f, errors, (turning / unit) ** 2])
            for first in range(0, len(f), BLOCK):
                some = slice(first, first + BLOCK)
                block = np.ascontiguousarray(vectors[some, T.columns.start : T.columns.stop])
                squares = np.abs(T.apply(block) if left else block) ** 2
                if left:  # The null space has no left vectors, and f is 0 there.
                    rows += squares.sum(axis=0)
                    squares /= np.maximum(T.comm.sum(squares.sum(axis=1)), TINY)[:, None]
                sums += squares.T @ weights[some]
            errors = sums[:, 1].real + unit * np.sqrt(sums[:, 2].real) + ROUNDING * abs(target.offset)
            errors += _beside_left_vectors(values, sizes, rows)
        return sums[:, 0] + target.offset, np.where(np.isnan(errors), math.inf, errors)
