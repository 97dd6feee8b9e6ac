"""The recurrences and the bound on a Hermitian operator that has no factor: the ordinary f(H) b."""

import itertools
import math

import numpy as np
import pytest
import scipy.linalg as la

from gmfdist.backends.array_bases import ArrayBases
from gmfdist.error.bound import error_bound
from gmfdist.krylov.bidiagonal import Bidiagonal
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.krylov.rational import RationalGolubKahan
from gmfdist.krylov.rational_lanczos import TwoPassRational
from gmfdist.krylov.recurrence import Combination
from gmfdist.krylov.short import ShortGolubKahan
from gmfdist.krylov.target import Start, Target
from gmfdist.parallel import SERIAL
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.space import Space
from gmfdist.spectrum.region import Region

ORDER, LEAST, GREATEST = 120, -3.0, 5.0


class Dense:
    """H − LEAST·I, and its resolvent."""

    comm, order, space, factor = SERIAL, ORDER, Space(SERIAL, ORDER, range(ORDER)), None
    high, inexact, stable, reached, least_root = math.sqrt(GREATEST - LEAST), False, True, True, 0.0
    explicit = True

    def __init__(self, H):
        self.M = H - LEAST * np.eye(ORDER)

    def times(self, x, out=None, *, formed=False):
        return x @ self.M.T

    def bases(self, count, length, dtype):
        return ArrayBases(SERIAL, count, length, dtype)

    def solve(self, pole, x, accuracy, repeatable=False):
        return np.ascontiguousarray(la.solve(self.M - pole * np.eye(ORDER), x.T).T)

    def solve_each(self, blocks, accuracy):
        return {pole: self.solve(pole, x, accuracy) for pole, x in blocks.items()}


def indefinite():
    rng = np.random.default_rng(0)
    real, imaginary = rng.standard_normal((2, ORDER, ORDER + 1))
    Z = real + 1j * imaginary
    V = la.qr(Z[:, 1:])[0]
    return (V * np.linspace(LEAST + 0.01, GREATEST, ORDER)) @ V.conj().T, Z[:, 0] / la.norm(Z[:, 0])


RECURRENCES = {
    "lanczos": (lambda M, b: Lanczos(M, b, keep=100), [math.inf]),
    "two-pass lanczos": (lambda M, b: Lanczos(M, b, keep=0), [math.inf]),
    "one-sided": (lambda M, b: RationalGolubKahan(M, b, M, two_sided=False), [-4.0, math.inf]),
    "two-pass rational": (lambda M, b: TwoPassRational(M, b, M, 0.0), [-4.0, math.inf]),
}


@pytest.mark.parametrize("time", [1, 1j])
@pytest.mark.parametrize("name", RECURRENCES)
def test_the_exponential_of_an_indefinite_matrix_is_within_its_bound(name, time):
    (H, b), (build, poles) = indefinite(), RECURRENCES[name]
    M, exact = Dense(H), la.expm(-time * H) @ b
    span = 1e-30, M.high
    target = Target("exp", lambda s: np.exp(-time * (s**2 + LEAST)), power=0, order=0, span=span)
    recurrence, bounds = build(M, b[None]), []
    for pole in itertools.islice(itertools.cycle(poles), 30):
        recurrence.step(pole, 1e-14)
        projection = recurrence.measure_defects(0, recurrence.project(0))
        bound = error_bound(projection, target, Region(*span, None, 0.0, False, ROUNDING), Start(1, 0), 0)
        (y,) = recurrence.combine([Combination(0, 0, projection.coefficients(bound.weights, 0))])
        assert la.norm(bound.unit * y - exact) <= bound.total
        bounds.append(bound.total)
    assert min(bounds) <= 1e-9 * la.norm(exact)


@pytest.mark.parametrize(
    "build",
    [
        lambda M, b: Bidiagonal(M, b, keep=1),
        lambda M, b: RationalGolubKahan(M, b, M),
        lambda M, b: ShortGolubKahan(M, b, M, 0.0, {0}),
    ],
)
def test_a_two_sided_recurrence_says_that_it_needs_a_factor(build):
    H, b = indefinite()
    with pytest.raises(TypeError, match="needs a factor"):
        build(Dense(H), b[None])
