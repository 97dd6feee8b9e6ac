"""The scheduler: its rule on forecasts written by hand, and its choices on real problems."""

import logging
import math

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import gmfdist
from gmfdist.io import gallery
from gmfdist.krylov.target import Target
from gmfdist.methods import vectors
from gmfdist.methods.polynomial import ShortRecurrence
from gmfdist.methods.rational import ChosenPoles
from gmfdist.options import Options
from gmfdist.parallel import SERIAL
from gmfdist.planning.context import Context
from gmfdist.planning.scheduler import WAIT, Forecast, Method, most_promising, solve
from tests.oracle import ENGINES, assert_right, gaussian


class Worker(Method):
    """Needs ``cost`` seconds in all, which it spends ``stretch`` at a time, and forecasts ``claim``
    of them.
    """

    def __init__(self, name, cost, stretch=math.inf, claim=1.0, fails=False):
        self.name, self.cost, self.stretch, self.claim, self.fails = name, cost, stretch, claim, fails
        self.spent, self.closed = 0.0, False

    @property
    def succeeded(self):
        return self.spent >= self.cost and not self.fails

    def forecast(self):
        left = self.cost - self.spent
        return Forecast(self.claim * left, self.spent or None) if left > 0 else None

    def advance(self, rival):
        self.spent = min(self.spent + self.stretch, self.cost)

    def close(self):
        self.closed = True


class Steps(Worker):
    """Knows nothing until it has taken a first look."""

    def forecast(self):
        return super().forecast() if self.spent else Forecast(0.0)


def total(*methods):
    solve(methods, lambda: any(each.succeeded for each in methods), Context(Options(), SERIAL))
    assert all(each.closed for each in methods)
    return sum(each.spent for each in methods)


@pytest.mark.parametrize(
    ("forecasts", "chosen"),
    [
        ({"a": Forecast(2), "b": Forecast(1)}, "b"),
        ({"a": Forecast(math.inf), "b": Forecast(math.inf)}, "a"),
        ({"a": Forecast(math.inf), "b": Forecast(math.inf, spent=1)}, "b"),
        ({"steps": Forecast(10, spent=0.1), "factor": Forecast(8)}, "steps"),
        ({"steps": Forecast(10, spent=2), "factor": Forecast(8)}, "factor"),
        ({"steps": Forecast(10, spent=0.5), "factor": Forecast(8)}, "steps"),
        ({"steps": Forecast(10, spent=0.5), "factor": Forecast(8, reliable=True)}, "factor"),
        ({"steps": Forecast(7, spent=0.5), "factor": Forecast(8, reliable=True)}, "steps"),
        ({"steps": Forecast(100, spent=0.5), "factor": Forecast(8)}, "factor"),
        ({"steps": Forecast(math.inf, spent=0.1), "factor": Forecast(8)}, "steps"),
        ({"steps": Forecast(1, spent=100), "factor": Forecast(8)}, "steps"),
        ({"steps": Forecast(5, spent=100), "factor": Forecast(8)}, "factor"),
    ],
)
def test_the_rule(forecasts, chosen):
    assert most_promising(forecasts) == chosen


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.floats(0.01, 100))
def test_with_true_forecasts_the_wait_loses_at_most_its_share(factor):
    spent = total(Worker("factor", factor), Steps("steps", 1.0, stretch=1e-3))
    assert spent <= (1 + WAIT) * min(factor, 1.0) + 1e-3


def test_a_method_that_was_left_is_taken_up_again_when_its_rival_fails():
    steps, factor = Steps("steps", 10.0, stretch=0.1), Worker("factor", 1.0, fails=True)
    assert total(factor, steps) == pytest.approx(11.0)
    assert steps.succeeded


def test_the_scheduler_ends_when_no_method_is_left():
    assert total(Worker("a", 1.0, fails=True), Worker("b", 2.0, fails=True)) == 3.0


def laplacian(shape):
    G = gallery.problem(f"gallery:gradient:{shape}").block().local
    return sp.csr_array(G.T @ G)


def by_sines(f, side, b):
    """f of the Laplacian of a square grid, whose eigenvectors are products of sines."""
    k = np.arange(1, side + 1)
    S, line = (
        np.sqrt(2 / (side + 1)) * np.sin(np.outer(k, k) * np.pi / (side + 1)),
        2 - 2 * np.cos(k * np.pi / (side + 1)),
    )
    return (S @ (f(line[:, None] + line) * (S @ b.reshape(side, side) @ S)) @ S).ravel()


INTERIOR = {
    "1/(1+exp(20*(z-4)))": lambda z: 1 / (1 + np.exp(20 * (z - 4))),
    "exp(-((z-4)/0.05)^2)": lambda z: np.exp(-(((z - 4) / 0.05) ** 2)),
}


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("f", INTERIOR)
def test_a_smooth_f_that_is_hard_inside_the_spectrum_gets_no_poles_beyond_its_end(f, engine):
    b = gaussian(3600)
    result = gmfdist.apply(laplacian("60x60"), f, b, eigen=True, engine=engine)
    assert_right(result, by_sines(INTERIOR[f], 60, b))
    assert all(pole.imag or pole == math.inf for pole in result.poles)
    assert result.factorizations == sum(pole.imag > 0 for pole in result.poles)


@pytest.mark.parametrize("f", INTERIOR)
def test_polynomial_steps_are_taken_up_again_after_poles_that_were_overrated(f, monkeypatch):
    monkeypatch.setattr(Target, "rational_steps", lambda *_: 0.0)
    monkeypatch.setattr(vectors, "METHODS", [ChosenPoles, ShortRecurrence])
    b = gaussian(3600)
    result = gmfdist.apply(laplacian("60x60"), f, b, eigen=True)
    assert_right(result, by_sines(INTERIOR[f], 60, b))
    assert result.factorizations > 0
    assert result.poles == (math.inf,)
    assert result.counts["solves"] < 150


def test_poles_are_chosen_by_cost_for_an_f_that_jumps_only_below_the_spectrum():
    problem = gallery.problem("gallery:gradient:4000x2:fixed,free")
    b = gaussian(problem.shape[1])
    result = gmfdist.apply(problem.block().local, lambda z: (z > 1e-6) / z, b)
    assert_right(result, problem.exact(np.reciprocal, b))
    assert result.counts["products"] < 2000


def test_a_maintainer_can_watch_the_forecasts_and_the_events(caplog):
    with caplog.at_level(logging.DEBUG, "gmfdist"):
        result = gmfdist.apply(
            gallery.problem("gallery:gradient:2000x8").block().local, "polar", gaussian(16_000)
        )
    assert {record.name for record in caplog.records} == {
        "gmfdist.planning.scheduler",
        "gmfdist.planning.plan",
    }
    assert sum(record.levelno == logging.INFO for record in caplog.records) == len(result.plan)
