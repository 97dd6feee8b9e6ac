"""The Chebyshev series: its bound, and what it must leave to other methods."""

import itertools

import numpy as np
import pytest

import gmfdist
from gmfdist.krylov.chebyshev import Interval, series
from gmfdist.krylov.target import Target
from gmfdist.planning.budget import Budget
from tests.accuracy.sweep import favouring_series
from tests.hermitian.support import exactly, plan
from tests.interior.cases import GRID, B
from tests.oracle import error, quietly


@pytest.fixture(autouse=True)
def _favoured():
    with favouring_series():
        yield


@pytest.mark.parametrize(
    "f", [lambda x: np.exp(-200j * x), lambda x: np.tanh(80 * (x - 0.4)), lambda x: 1e-200 / (x + 0.01)]
)
def test_every_partial_sum_is_within_its_bound(f):
    target, x = Target("f", lambda s: f(s * s), 0, 0, (1e-3, 1.0)), np.linspace(0, 1, 2001)
    found = series(target, Interval(0.0, 1.0, 0.0), None, 1e-9 * np.abs(f(x)).max(), 0.0)
    sums = np.cumsum(
        np.cos(np.outer(np.arccos(2 * x - 1), range(len(found.truncation)))) * found.coefficients, 1
    )
    errors = np.abs(sums - f(x)[:, None] / found.unit).max(axis=0)
    assert (errors <= found.truncation + found.rounding).all()
    assert found.truncation[-1] < 1e-9


def test_many_functions_share_the_terms():
    energies = np.linspace(0, 1, 12) + 0.02j
    result = gmfdist.apply(GRID.X, [f"1/({e.real}+0.02j-z)" for e in energies], B, eigen=True)
    assert result.converged
    for energy, y in zip(energies, result.y.T, strict=True):
        assert error(y, exactly(GRID, lambda z, e=energy: 1 / (e - z), B)) <= 1e-8
    assert "A Chebyshev series" in plan(result)
    assert result.counts["products"] < 2 * result.steps


def test_a_peak_between_the_nodes_is_not_missed():
    at = float(np.sort(GRID.values)[1000])

    def f(z):
        return np.cos(50 * z) + np.exp(-(((z - at) / 3e-5) ** 2))

    result = quietly(GRID.X, f, B, eigen=True)
    assert error(result.y, exactly(GRID, f, B)) <= result.error_bound


def test_a_vector_whose_answer_is_far_smaller_than_the_others_still_converges():
    faint = exactly(GRID, lambda z: 1e-3 + (z > 0.8), B)
    b = np.column_stack([B, faint])
    result = gmfdist.apply(GRID.X, "fermi(100, 0.3)", b, eigen=True)
    assert result.converged
    assert "A Chebyshev series" in plan(result)
    for y, column in zip(result.y.T, b.T, strict=True):
        assert error(y, exactly(GRID, lambda z: 1 / (1 + np.exp(100 * (z - 0.3))), column)) <= 1e-8


def test_the_time_limit_leaves_the_partial_sum_with_its_bound(monkeypatch):
    readings = itertools.count()
    monkeypatch.setattr(Budget, "elapsed", lambda _: next(readings))  # Each reading takes a second.
    result = quietly(GRID.X, "fermi(2000, 0.3)", B, eigen=True, poles="polynomial", time_limit=200)
    assert (result.reason, result.converged) == ("time-limit", False)
    assert "A Chebyshev series" in plan(result)
    exact = exactly(GRID, lambda z: 1 / (1 + np.exp(2000 * (z - 0.3))), B)
    assert error(result.y, exact) <= result.error_bound < 0.1
