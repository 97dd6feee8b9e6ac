"""Structure, linear systems, dense factors and certifying, on one rank."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from gmfdist.api import open_workspace
from gmfdist.backends.dense import DenseGram
from gmfdist.backends.fill import fill_by_samples
from gmfdist.io import gallery
from gmfdist.parallel import SERIAL
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.structure import with_rough_fill
from tests.accuracy.cases import relative_error
from tests.accuracy.sweep import run_case
from tests.launch import needs_petsc
from tests.oracle import ENGINES, assert_right, by_svd, error, gaussian, quietly
from tests.planning.field_cases import CASES, TIKHONOV, exact_tikhonov, heavy_tailed, known, padded


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", CASES)
def test_case(case, engine):
    case(partial(quietly, engine=engine))


def test_the_adjoint_and_the_applications_see_the_whole_matrix():
    A = padded(gaussian(20, 30), 40, 10)
    with gmfdist.MatrixFunction(A, "pinv") as F:
        assert error(F.H @ gaussian(60), by_svd(A.T, "pinv", gaussian(60))) < 1e-8
    solution = gmfdist.regularize(A, gaussian(60), lam=0.5)
    exact = np.linalg.solve((A.T @ A).toarray() + 0.25 * np.eye(40), A.T @ gaussian(60))
    assert error(solution.x, exact) < 1e-8
    assert solution.path.residual[0] == pytest.approx(np.linalg.norm(A @ exact - gaussian(60)))
    assert gmfdist.decompose(A, gaussian(40), 5, poles="polynomial").Q.shape == (40, 5)


@pytest.mark.parametrize("scale", [2.0**-200, 2.0**200])
def test_tikhonov_on_a_scaled_matrix(scale):
    problem, b = known((1000, 1200), 900, 1e4), gaussian(1200)
    result = gmfdist.apply(scale * problem.A, f"tikhonov({scale * 2.0**-13!r})", b)
    assert relative_error(scale * result.y, problem.exact(exact_tikhonov, b)) <= result.error_bound <= 1e-8


def test_tikhonov_keeps_its_factor_for_the_next_vector():
    problem, B = known((1200, 1000), 1000, 1e5), gaussian(1000, 2)
    with gmfdist.MatrixFunction(problem.A, TIKHONOV) as F:
        results = [F.apply(b) for b in B.T]
    assert [result.factorizations for result in results] == [1, 1]
    assert results[1].counts["products"] < 20
    assert relative_error(results[1].y, problem.exact(exact_tikhonov, B[:, 1])) <= 1e-8


def test_tikhonov_where_a_factor_does_not_pay_or_fit():
    grid = gallery.problem("gallery:gradient:20x20x20")
    A, b = grid.block(SERIAL).local, gaussian(8000)
    exact = grid.exact(lambda z: z / (z * z + 1e-6), b)
    for options in ({}, {"memory": "5MB"}):
        assert_right(result := gmfdist.apply(A, "tikhonov(1e-3)", b, **options), exact)
        assert result.factorizations == 0
    result = quietly(A, "tikhonov(1e-3)", b, memory="5MB", max_steps=70)
    assert (result.reason, result.steps, result.factorizations) == ("max-steps", 70, 0)
    assert error(result.y, exact) <= result.error_bound < 0.1


@needs_petsc
@pytest.mark.parametrize("seed", [241, 253, 1673])
def test_restarts_of_a_filter_and_matrices_of_nothing_but_full_rows(seed):
    assert not run_case(seed).fault


@needs_petsc
def test_a_probe_keeps_what_it_has_shown_when_another_method_takes_over():
    outcome = run_case(815)
    assert outcome.converged
    assert not outcome.fault


@needs_petsc
def test_tiny_singular_values_that_a_recurrence_loses_are_not_called_a_null_space():
    outcome = run_case(6626)
    assert not outcome.fault
    assert "certified" in outcome.label


@needs_petsc
@pytest.mark.parametrize("least", [1e-6, 2e-6, 4e-6])
def test_a_search_by_counts_that_steps_far_below_the_least_singular_value_comes_back(least):
    sigma, b = np.r_[least, np.resize([0.14, 0.5, 1.0], 5000)], np.r_[0.0, gaussian(5000)]
    result = gmfdist.apply(sp.diags(sigma), "pinv", b, tol=1e-8, engine="petsc", form="direct")
    assert_right(result, b / sigma)
    assert result.lower_end == "certified"
    assert result.interval[0] <= least


def test_a_dear_run_gives_up_once_its_tolerance_is_lost():
    sigma, b = np.geomspace(1e-13, 1, 100_000), gaussian(100_000)
    result = quietly(sp.diags(sigma), "pinv", b, tol=1e-10, rank_tol=0, form="direct")
    assert result.reason == "stagnated"
    assert "cut short" in result.message
    assert error(result.y, b / sigma) <= result.error_bound


def test_a_dear_run_gives_up_once_it_lacks_the_steps():
    sigma, b = np.linspace(1e-6, 1, 30_000), gaussian(30_000)
    result = quietly(sp.linalg.aslinearoperator(sp.diags(sigma)), "polar", b, memory="160MB")
    assert result.reason == "max-steps"
    assert "cut short" in result.message
    assert result.steps < 1500
    assert error(result.y, b) < 0.1


@needs_petsc
def test_pivots_that_wait_for_a_hub_are_counted():
    for weight, delayed in ((1.0, 0), (1e-3, 800)):
        A = sp.csr_array(sp.vstack([np.ones((1, 800)), weight * sp.identity(800)]))
        with open_workspace(A, {"engine": "petsc"}, gram_only=True) as workspace:
            costs = with_rough_fill(workspace.gram.state.M, workspace.gram.state.costs)
            assert costs.overshadowed == delayed * workspace.gram.state.T.backend.counts_inertia


@pytest.mark.parametrize("complex_", [False, True])
def test_the_dense_count(complex_):
    A = heavy_tailed(complex_)
    values, gram = np.linalg.svd(A.toarray(), compute_uv=False) ** 2, DenseGram(RowBlock(A, A.shape))
    M, x = (A.conj().T @ A).toarray(), gaussian(1, 650).astype(A.dtype)
    for above in (1, 300, 600):
        shift = (values[above - 1] + values[above]) / 2

        def solves(solve, shift=shift):
            return error(solve(x)[0], np.linalg.solve(M - shift * np.eye(650), x[0])) < 1e-4

        assert gram.negatives(-shift, solves) == 650 - above
    assert gram.negatives(-shift, lambda solve: False) is None


@pytest.mark.parametrize("shape", ["150x150", "24x24x24"])
def test_samples_predict_the_fill_of_a_mesh(shape):
    A = gallery.problem(f"gallery:gradient:{shape}").block(SERIAL).local
    M = sp.csc_matrix(A.T @ A)
    lower = sp.linalg.splu(M, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True}).L
    assert 0.5 < fill_by_samples(sp.csr_array(M)).entries / lower.nnz < 2
