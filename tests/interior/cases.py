"""Functions that are hard inside the spectrum. Each case takes an ``apply``, so that it runs on ranks too."""

import re

import numpy as np
import pytest

import gmfdist
from tests.accuracy.hermitian import Mesh
from tests.accuracy.interior import Gradient
from tests.hermitian.support import exactly, mesh, plan
from tests.oracle import assert_right, gaussian

CASES = []
GRID = mesh(64, 51)
"""Its eigenvalues lie in (0, 1). It is too large for the dense method to win."""
B = gaussian(64 * 51)


def case(function):
    CASES.append(function)
    return function


def between(values, near):
    """Return the middle of the widest gap among the ten values that follow ``near``."""
    some = np.sort(values[values > near].astype(float))[:10]
    return float((some[1:] + some[:-1])[np.diff(some).argmax()] / 2)


MU, NU = between(GRID.values, 0.3), between(GRID.values, 0.6)


def by_gradient(known, f, b):
    return known.whole(f, b).astype(np.result_type(known.A.dtype, b))


@case
def a_projector_gets_conjugate_poles_at_its_jump(apply):
    result = apply(GRID.X, f"z<{MU}", B, eigen=True)
    assert_right(result, exactly(GRID, lambda z: 1.0 * (z < MU), B))
    assert result.steps < 200
    nearest = min((pole for pole in result.poles if pole.imag), key=lambda pole: abs(pole.imag))
    assert abs(nearest - MU) < 0.01
    assert nearest.conjugate() in result.poles


@case
def a_callable_band_pass_gets_poles_at_both_edges(apply):
    def band(z):
        return 1.0 * (z > MU) * (z < NU)

    result = apply(GRID.X, band, B, eigen=True)
    assert_right(result, exactly(GRID, band, B))
    assert all(min(abs(pole - edge) for pole in result.poles) < 0.02 for edge in (MU, NU))


@case
def singular_values_of_a_complex_matrix_are_thresholded(apply):
    known = Gradient(Mesh((60, 47), True, np.resize([1, 1j, -1], 60 * 47)))
    t, b = between(known.sigma, 0.4), gaussian(60 * 47) + 1j * gaussian(60 * 47, seed=2)
    result = apply(known.A, f"soft({t})", b)
    assert_right(result, by_gradient(known, lambda s: np.maximum(s - t, 0), b))
    assert "closing in" in plan(result)


@case
def a_greens_function_is_one_factorization(apply):
    result = apply(GRID.X, "1/(0.3+1e-4j-z)", B, eigen=True)
    assert_right(result, exactly(GRID, lambda z: 1 / (0.3 + 1e-4j - z), B))
    assert result.factorizations == 1
    assert result.steps < 10


@case
def a_real_pole_between_eigenvalues_is_taken_once_counts_show_a_gap(apply):
    result = apply(GRID.X, f"1/(z-{MU})", B, eigen=True)
    assert_right(result, exactly(GRID, lambda z: 1 / (z - MU), B))
    assert result.steps < 15
    left, right = map(float, re.search(r"\[(\S+), (\S+)\], which holds no eigenvalue", plan(result)).groups())
    assert left < MU < right
    assert not ((left <= GRID.values) & (GRID.values <= right)).any()


@case
def a_pole_on_an_eigenvalue_is_refused(apply):
    with pytest.raises(gmfdist.InputError, match=r"has a pole at z = .* an eigenvalue of A"):
        apply(GRID.X, f"1/(z-{float(np.sort(GRID.values)[1000])})", B, eigen=True)


@case
def a_pole_that_only_comes_near_an_eigenvalue_is_not(apply):
    pole = float(np.sort(GRID.values)[1000]) + 1e-11
    result = apply(GRID.X, f"1/(z-{pole})", B, eigen=True, tol=1e-2)
    assert_right(result, exactly(GRID, lambda z: 1 / (z - pole), B), 1e-2)


@case
def an_eigenvalue_on_the_jump_is_named_with_thresholds_that_converge(apply):
    on = float(np.sort(GRID.values)[1000])
    result = apply(GRID.X, f"z<{on}", B, eigen=True, time_limit=100)
    assert (result.converged, result.reason) == (False, "stagnated")
    assert result.counts["products"] < 5000
    assert float(re.search(r"an eigenvalue lies .* jump of f at z = ([\d.]*\d)", result.message)[1]) == (
        pytest.approx(on, abs=1e-10)
    )
    below, above = map(float, re.search(r"can be resolved is (\S+) or ([\d.]*\d)", result.message).groups())
    assert on - 1e-4 < below < on < above < on + 1e-4
    assert_right(apply(GRID.X, f"z<{above}", B, eigen=True), exactly(GRID, lambda z: 1.0 * (z < above), B))


@case
def a_chebyshev_series_serves_several_vectors(apply):
    times, b = (100, 300), gaussian(len(B), 2)
    results = [apply(GRID.X, f"exp(-{t}j*z)", b, eigen=True) for t in times]
    for t, result in zip(times, results, strict=True):
        exact = [exactly(GRID, lambda z, t=t: np.exp(-1j * t * z), column) for column in b.T]
        assert_right(result, np.column_stack(exact))
        assert "A Chebyshev series" in plan(result)
        assert result.steps < 0.55 * t + 50
