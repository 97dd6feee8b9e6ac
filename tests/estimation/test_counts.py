"""The trace of a step function is an exact count."""

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from tests.estimation.problems import STEPS, assert_counted, factors, hermitian, lattice
from tests.oracle import ENGINES


@pytest.mark.parametrize("complex_", [False, True])
def test_counts_inside_the_spectrum_need_no_pivoting(complex_):
    H, values = lattice(60, 66, complex_)
    found = gmfdist.trace(H, list(STEPS), eigen=True, engine="scipy")
    assert_counted(found, [f(values).sum() for f in STEPS.values()])


@pytest.mark.parametrize("engine", ENGINES)
def test_a_count_is_made_even_if_one_probe_would_do(engine):
    H, values = lattice(60, 66)
    assert_counted(gmfdist.trace(H, "z<3", eigen=True, tol=0.5, engine=engine), np.sum(values < 3))


@pytest.mark.parametrize(("origin", "jump"), [(0, -3.98), (1e6, 0.3)])
def test_a_jump_that_is_near_the_origin_beside_its_size(origin, jump):
    H, values = lattice(60, 66)
    found = gmfdist.trace(H + origin * sp.eye(len(values)), f"z>{origin + jump}", eigen=True)
    assert_counted(found, np.sum(values > jump))


@pytest.mark.parametrize("engine", ENGINES)
def test_an_eigenvalue_very_near_the_jump_is_placed(engine):
    values = np.append(np.linspace(-1, 1, 3998), [0.3 - 5e-12, 0.3 + 5e-12])
    found = gmfdist.trace(hermitian(values)[0], "z>0.3", eigen=True, engine=engine)
    assert_counted(found, np.sum(values > 0.3))


@pytest.mark.parametrize("engine", ENGINES)
def test_eigenvalues_on_the_jump_are_in_the_error(engine):
    H, values = lattice(60, 60)  # which has 60 eigenvalues at 0
    found = gmfdist.trace(H, "z<0", eigen=True, tol=0.1, engine=engine)
    assert (found.value, found.error, found.probes) == (np.sum(values < -1e-12) + 30, 30, 0)


@pytest.mark.parametrize(("jump", "least"), [(1e-9, 1e-3), (3e-6, 1e-6)])
def test_a_jump_among_tiny_singular_values(jump, least):
    sigma = np.append(np.zeros(5), np.geomspace(least, 1, 3995))
    assert_counted(gmfdist.trace(factors(sigma)[0], f"z>{jump}", engine="scipy"), np.sum(sigma > jump))


def test_a_count_that_needs_the_rank_of_an_ill_conditioned_matrix():
    sigma = np.append([1e-5, 2e-5], np.linspace(0.01, 1, 3998))
    assert_counted(gmfdist.trace(factors(sigma)[0], "z<0.5", engine="scipy"), np.sum(sigma < 0.5))
