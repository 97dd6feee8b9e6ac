"""The choice of poles for jumps, kinks, steep steps and poles of f, and the advice when a run falls short."""

import re
from functools import partial

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from gmfdist.io import gallery
from gmfdist.krylov.target import Target
from tests.accuracy.interior import Gradient
from tests.hermitian.support import by_eigh, exactly, mesh, plan, with_eigenvalues
from tests.interior.cases import CASES, GRID, MU, B, by_gradient
from tests.launch import needs_petsc, python
from tests.oracle import ENGINES, assert_right, by_svd, error, gaussian, quietly, with_singular_values

PROJECTED = exactly(GRID, lambda z: 1.0 * (z < MU), B)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_case(case, engine):
    case(partial(quietly, engine=engine))


@needs_petsc
def test_on_three_ranks():
    done = python("-m", "mpi4py", "-m", "tests.interior.on_ranks", ranks=3, timeout=200)
    assert (done.returncode, done.stdout) == (0, "all checked\n"), done.stderr


def test_a_steep_step_near_the_end_of_the_spectrum_is_not_taken_for_a_decay():
    result = gmfdist.apply(GRID.X, "fermi(2e4, 0.1)", B, eigen=True)
    assert_right(result, exactly(GRID, lambda z: 1 / (1 + np.exp(2e4 * (z - 0.1))), B))
    assert "dies out" not in plan(result)


def test_a_rational_f_that_jumps_at_a_null_space_gets_a_pole_there_too():
    free = mesh(64, 51, free=True)
    result = gmfdist.apply(free.X, "1e-3/((z-0.6)^2+1e-6)", B)
    assert_right(result, exactly(free, lambda z: (z > 0) * 1e-3 / ((z - 0.6) ** 2 + 1e-6), B))
    assert result.counts["products"] < 3000


def test_a_kink_is_found_at_a_loose_tolerance():
    known = Gradient(GRID)
    result = gmfdist.apply(known.A, "min(max(z,0.3),0.5)", B, tol=1e-4)
    assert_right(result, by_gradient(known, lambda s: np.clip(s, 0.3, 0.5), B), 1e-4)
    assert result.steps < 200


def test_the_poles_make_do_with_little_memory():
    result = gmfdist.apply(GRID.X, f"z<{MU}", B, eigen=True, memory="40MB")
    assert_right(result, PROJECTED)


@needs_petsc
def test_listed_complex_poles_are_factorized_where_real_ones_would_get_multigrid():
    G = gallery.problem("gallery:gradient:24x24x24").block().local
    A, b, options = G.T @ G, gaussian(24**3), {"eigen": True, "engine": "petsc"}
    assert "iterative solves" in plan(gmfdist.apply(A, "1/(z+1)", b, poles=[-1], **options))
    result = gmfdist.apply(A, "1/(z-4-0.01j)", b, poles=[4 + 0.01j, 4 - 0.01j], time_limit=60, **options)
    assert "direct solves" in plan(result)
    assert error(A @ result.y - (4 + 0.01j) * result.y, b) < 1e-8


def test_a_narrow_peak_on_an_eigenvalue_is_not_refused_as_a_pole():
    A, b = with_eigenvalues(np.linspace(1, 7, 31)), gaussian(31)
    result = gmfdist.apply(A, "1/(4+1e-10j-z)", b, eigen=True, tol=1e-3)
    assert_right(result, by_eigh(A, lambda z: 1 / (4 + 1e-10j - z), b), 1e-3)


@pytest.mark.parametrize("shape", [(40, 30), (30, 40)])
def test_each_jump_with_a_singular_value_on_it_is_named(shape):
    A, b = with_singular_values(np.linspace(0.1, 3, 30), shape), gaussian(shape[1])
    result = quietly(A, "z*(z>1)*(z<2)", b)
    found = re.findall(r"jump of f at z = (\d), [^;]*; the nearest [a-z ]* (\S+) or", result.message)
    assert [jump for jump, _ in found] == ["1", "2"]
    low, high = (float(threshold) for _, threshold in found)
    result = gmfdist.apply(A, f"z*(z>{low})*(z<{high})", b)
    assert_right(result, by_svd(A, lambda z: z * (z > low) * (z < high), b))


@pytest.mark.parametrize(
    "forced", [{"poles": "polynomial"}, {"recurrence": "two-pass"}, {"solver": "iterative", "max_steps": 20}]
)
def test_the_advice_begins_with_the_option_that_kept_complex_poles_out(forced):
    options = {"eigen": True, "max_steps": 300}
    result = quietly(GRID.X, f"z<{MU}", B, **options | forced)
    name, value = re.search(r"; try --(\w+) (\w+)", result.message).groups()
    assert (name, value) == (next(iter(forced)), "auto")
    assert_right(gmfdist.apply(GRID.X, f"z<{MU}", B, **options | {name: value}), PROJECTED)


def test_a_matrix_free_operator_is_told_that_poles_need_its_entries():
    result = quietly(aslinearoperator(GRID.X), f"z<{MU}", B, eigen=True, max_steps=100)
    assert "try a stored A" in result.message
    assert "stored" not in quietly(aslinearoperator(GRID.X), "sqrt", B, eigen=True, max_steps=5).message


def test_rounding_beside_a_pole_does_not_swell_the_sample():
    target = Target("f", lambda s: 1 / (s - 0.7), 1, 1, (1e-3, 1.0), gaps=((0.7 - 1e-6, 0.7 + 1e-6),))
    points = target.sample.points
    assert len(points) < 1000
    assert np.abs(points - 0.7).min() == pytest.approx(1e-6)
