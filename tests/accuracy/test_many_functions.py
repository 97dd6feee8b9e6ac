"""Many functions from one basis, and the cheaper bounds and sums that they take."""

import types
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from gmfdist.error import cauchy
from gmfdist.krylov.recurrence import Combination
from gmfdist.krylov.sampling import sample
from gmfdist.krylov.second_pass import SecondPass
from gmfdist.krylov.storage import BasisStorage
from gmfdist.methods import stopping_check, vectors
from gmfdist.methods.polynomial import ShortRecurrence
from gmfdist.parallel.comm import SERIAL
from gmfdist.parallel.floating import EPS
from gmfdist.parallel.space import Space

PHIS = {
    "wave": lambda x: np.exp(-300j * x),
    "resolvent": lambda x: 1 / (0.4 + 0.003j - x),
    "jump": lambda x: 1.0 * (x > 0.3),
    "nearly constant": lambda x: 1 + 1e-9 * x,
}


@pytest.mark.parametrize("power", [0, 1])
@pytest.mark.parametrize("name", PHIS)
def test_the_cheap_bounds_enclose_the_divided_differences(name, power):
    rng, phi = np.random.default_rng(0), PHIS[name]
    sigma = np.sort(rng.random(200))
    s = np.concatenate([rng.random(300), sigma[::20] + 1e-9, np.geomspace(1e-30, 1e-3, 30)])
    s = s if power else np.append(s, -rng.random(20) / 10)
    points = cauchy.Points(s, phi(s * abs(s)), s**power)
    ritz = cauchy.Ritz(sigma, sigma**2, phi(sigma**2), rng.standard_normal(200) / 200)

    long_s, long_sigma = s.astype(np.longdouble)[:, None], sigma.astype(np.longdouble)
    gaps = np.where(long_s < 0, -(long_s**2 + long_sigma**2), (long_s - long_sigma) * (long_s + long_sigma))
    kernel = long_s**power * (points.phi.astype(np.clongdouble)[:, None] - ritz.phi) / gaps
    G, excess = cauchy.sums_from_above(points, ritz)
    assert (G - excess <= abs(kernel @ ritz.w)).all() and (abs(kernel @ ritz.w) <= G).all()
    assert np.median(excess) < 1e-9

    gains, excess = cauchy.gains_from_above(points, ritz)
    exact = (abs(kernel) - 8 * EPS * abs(long_s**power * ritz.phi / gaps)).max(axis=0).clip(0)
    assert (exact <= gains * (1 + 1e-12)).all() and (
        gains - excess <= exact * (1 + 1e-12) + EPS * gains
    ).all()


def test_points_that_crowd_on_a_ritz_value_do_not_hide_the_others():
    s, one = np.array([0.1, *[0.5] * 30, 0.9]), np.ones(1)
    points, ritz = cauchy.Points(s, 1.0 * (s > 0.7), s**0), cauchy.Ritz(one / 2, one / 4, 0 * one, one)
    assert cauchy.gains_from_above(points, ritz)[0] >= 1 / (0.81 - 0.25)
    assert not np.isfinite(cauchy.sums_from_above(points, ritz)[1][1:-1]).any()


@pytest.mark.parametrize("stored", [True, False])
@pytest.mark.parametrize("basis, weights", [(1, 1), (1, 1j), (1j, 1), (1j, 1j)])
def test_combinations_of_any_lengths_are_formed_together(basis, weights, stored):
    rng = np.random.default_rng(1)

    def random(unit, *shape):
        return rng.standard_normal(shape) + unit * rng.standard_normal(shape)

    Q = random(basis, 150, 2, 37)
    Q /= np.linalg.norm(Q, axis=2, keepdims=True)
    storage = BasisStorage(Space(SERIAL, 37, range(37)), 150 if stored else 0)
    for block in Q:
        storage.append(3 * block, np.full(2, 3.0))
    requests = [Combination(i % 2, 0, random(weights, k)) for i, k in enumerate(rng.integers(1, 151, 40))]
    replay = types.SimpleNamespace(block=3 * Q[0], lengths=np.full(2, 3.0))
    replay.step = lambda k: setattr(replay, "block", 3 * Q[k + 1])
    second_pass = partial(SecondPass(storage.space, None).sums, lambda saved: replay, None)
    for (j, _, c), y in zip(requests, storage.combine(requests, second_pass), strict=True):
        np.testing.assert_allclose(y, c @ Q[: len(c), j], atol=1e-13)


@pytest.mark.parametrize("at", [3e-8, 1e-5, 0.3])
def test_the_scan_finds_a_spike_wherever_the_origin_leaves_it_visible(at):
    def f(sigma):
        return 1.0 * (abs((1 + sigma**2) - (1 + at**2)) <= 0.006 * at**2)

    assert sample(f, 1e-30, 1.0, blur=EPS).values.max() == 1


@pytest.mark.parametrize("kind", ["times", "energies"])
def test_each_of_many_functions_is_accurate_and_bounded_about_once(kind, monkeypatch):
    rng, decisions, decide = np.random.default_rng(2), [], stopping_check.decide
    eigenvalues, b = rng.uniform(-4, 5, 6000), rng.standard_normal(6000)
    functions = {
        "times": [lambda z, t=t: np.exp(-1j * t * z) for t in rng.permutation(np.linspace(1, 70, 40))],
        "energies": [lambda z, E=E: 1 / (E + 0.2j - z) for E in np.linspace(-5, 6, 40)],
    }[kind]
    monkeypatch.setattr(stopping_check, "decide", lambda evidence: decisions.append(0) or decide(evidence))
    result = gmfdist.apply(
        sp.diags(eigenvalues).tocsr(), functions, b, eigen=True, poles="polynomial", tol=1e-8
    )
    for f, y, entry in zip(functions, result.y.T, result.results, strict=True):
        exact = f(eigenvalues) * b
        assert entry.converged and np.linalg.norm(y - exact) <= entry.error_bound * np.linalg.norm(exact)
    steps = [entry.steps for entry in result.results]
    assert len(decisions) < 3 * len(functions) and 3 * min(steps) < max(steps)


def test_a_steep_step_within_the_spectrum_is_not_compressed(monkeypatch):
    monkeypatch.setattr(vectors, "METHODS", [ShortRecurrence])
    rng = np.random.default_rng(3)
    eigenvalues, b = rng.uniform(-1, 1, 20_000), rng.standard_normal(20_000)
    A, exact = sp.diags(eigenvalues).tocsr(), b / (1 + np.exp(80 * eigenvalues))
    result = gmfdist.apply(A, "1/(1+exp(80*z))", b, eigen=True, poles="polynomial", tol=1e-8, memory="40MB")
    assert result.converged and np.linalg.norm(result.y - exact) <= 1e-8 * np.linalg.norm(exact)
    assert result.recurrence == "two-pass" and not any("compress" in line for line in result.plan)
