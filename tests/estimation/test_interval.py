"""The interval alone, on spectra whose Gauss rules are exact."""

import numpy as np
import pytest

from gmfdist.error.quadrature import Rule
from gmfdist.estimation.interval import Probes, Tally, best_lambda
from gmfdist.krylov.projection import Projection

RISK, TRIALS, LOOKS = 0.3, 60, 12
SPECTRA = {  # the values, and how many eigenvalues have each
    "flat": (np.linspace(0, 1, 5), np.full(5, 100)),
    "a spike": (np.array([0.0, 1000]), np.array([499, 1])),
    "a spike below": (np.array([-50.0, 3]), np.array([1, 9])),
}


def probe(values, multiplicities, rng):
    squares, k = rng.chisquare(multiplicities), len(values)
    nodes = Projection(np.arange(1.0, k + 1), np.sqrt(squares / squares.sum()), np.zeros(k), np.empty(0))
    places = np.concatenate([values] * 3 + [values[[0, -1]]])
    return Probes(
        1,
        squares.sum(),
        Rule(nodes, np.full(k, 0.1), np.array([0.5, 9]), np.ones(1, bool), places),
        places,
        0.0,
    )


@pytest.mark.parametrize("name", SPECTRA)
def test_it_holds_at_all_looks_at_once_and_narrows(name):
    values, multiplicities = SPECTRA[name]
    n, exact, rng = multiplicities.sum(), values @ multiplicities, np.random.default_rng(0)
    deviation = np.sqrt(multiplicities @ (values - exact / n) ** 2 / n)
    failures, widths = 0, []
    for _ in range(TRIALS):
        tally = Tally(n, 1, RISK, best_lambda(deviation, n, LOOKS, RISK), exact / n)
        ends = np.array(
            [tally.with_more([probe(values, multiplicities, rng)]).interval() for _ in range(LOOKS)]
        )
        failures += not (ends[:, 0] <= exact).all() or not (exact <= ends[:, 1]).all()
        widths.append(np.diff(ends[-1]) / 2)
    assert failures <= RISK * TRIALS
    assert np.median(widths) < 3.5 * deviation * np.sqrt(2 * n / LOOKS)


@pytest.mark.parametrize("floor", [1e-3, 1.0, 1e4])
def test_a_floor_of_any_size_may_move_every_eigenvalue(floor):
    (values, multiplicities), rng = SPECTRA["flat"], np.random.default_rng(0)
    n, seen = multiplicities.sum(), values @ multiplicities
    tally = Tally(n, 1, 1e-3, best_lambda(values.std(), n, LOOKS, 1e-3), seen / n)
    probes = [probe(values, multiplicities, rng)._replace(floor=floor) for _ in range(LOOKS)]
    low, high = tally.with_more(probes).interval()
    assert low <= seen - n * floor and seen + n * floor <= high < seen + 10 * n * max(floor, 0.01)
