"""The methods that serve many vectors: when the default takes them, and that their bounds hold."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gmfdist
from tests.accuracy.forcing import WORDS, after_other_vectors, by_runs, cases_for, favouring, used
from tests.accuracy.sweep import run_case
from tests.checkpoints.support import ever_longer, in_parts
from tests.launch import needs_petsc, python
from tests.many.support import Grid, assert_columns, soft, whole, with_outliers
from tests.oracle import ENGINES, assert_right, by_svd, gaussian, quietly, with_singular_values

GRID = Grid(40)
OUTLIERS = [1, 0.8, 0.8, 0.8, 0.55, 0.41]


@pytest.mark.parametrize("method", WORDS)
def test_a_slice_of_the_sweep(method):
    apply = gmfdist.apply if method == "dense" else after_other_vectors
    generate = partial(cases_for, method, engines=("scipy",))
    seeds = [seed for seed in range(24) if max(generate(seed).A.shape) < 400]
    with favouring(method):
        outcomes = [run_case(seed, apply, generate) for seed in seeds]
    assert [(o.fault, o.seed, o.label) for o in outcomes if o.fault] == []
    assert any(
        words in row for o in outcomes for row in o.rows for words in (WORDS[method][0][2:], *WORDS[method])
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_many_vectors_share_partial_fractions(engine):
    grid = Grid(70)
    B = gaussian(grid.order, 70)
    result = gmfdist.apply(grid.L, "z^-0.5", B, eigen=True, engine=engine)
    assert_columns(result, grid.exact(lambda z: z**-0.5, B))
    assert used("fractions", result) and result.lower_end == "certified"
    assert result.counts["solves"] < 15 * 70


@pytest.mark.parametrize("complex_b", [False, True])
def test_several_functions_share_complex_poles(complex_b):
    B = (1j if complex_b else 1) * gaussian(GRID.order, 3, seed=2) + 1  # Stiff steps keep the smooth part.
    functions = {"exp(-30*z)": lambda z: np.exp(-30 * z), "1j/(1+30*z)": lambda z: 1j / (1 + 30 * z)}
    with favouring("fractions"):
        result = gmfdist.apply(GRID.L, list(functions), B, eigen=True)
    assert_columns(result, np.hstack([GRID.exact(f, B) for f in functions.values()]))
    assert used("fractions", result) and any(np.imag(result.poles))


@pytest.mark.parametrize("method", ["series", "fractions"])
def test_a_vector_for_which_the_bound_is_too_coarse_gets_a_run(method):
    rough = GRID.exact(lambda z: 1.0 * (z > 0.5), gaussian(GRID.order))  # y is 1e-4 of the others.
    B = np.column_stack([gaussian(GRID.order, 2), rough])
    with favouring(method), gmfdist.MatrixFunction(GRID.L, "exp(-12*z)", eigen=True) as F:
        F @ B[:, :2], F @ B[:, :2]
        result = F.apply(B)
    assert_columns(result, GRID.exact(lambda z: np.exp(-12 * z), B))
    assert used(method, result) and result.results[2].steps != result.results[0].steps


def test_a_lower_end_that_is_given_wrongly_is_not_built_on():
    sigma, B = np.append(np.linspace(0.05, 1, 900), 1e-3), gaussian(901, 4)
    B[-1, :-1] = 0
    with (
        favouring("fractions"),
        gmfdist.MatrixFunction(sp.diags(sigma), "z^-0.5", eigen=True, interval=(0.05, 1)) as F,
    ):
        F @ B[:, :3], F @ B[:, :3]
        assert_columns(result := F.apply(B[:, 3]), B[:, 3] / np.sqrt(sigma))
    assert used("fractions", result)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(("shape", "complex_"), [((3000, 2500), False), ((2500, 3000), True)])
def test_a_threshold_takes_the_leading_triplets_with_every_copy_of_a_repeated_one(shape, complex_, engine):
    problem, B = with_outliers(shape, OUTLIERS, complex_), gaussian(shape[1], 20)
    result = gmfdist.apply(problem.A, "soft(0.3)", B, engine=engine)
    assert_columns(result, np.column_stack([problem.exact(soft, b) for b in B.T]))
    assert used("leading", result) and result.factorizations == 0


@pytest.mark.parametrize("sign", [1, -1])
def test_a_projector_at_either_end_of_the_spectrum(sign):
    values, B = sign * np.append([3, 2.5, 2.5], np.linspace(-1, 1, 3000)), gaussian(3003, 20)
    for f, kept in ((f"{sign}*z>2", sign * values > 2), (f"{sign}*z<2", sign * values < 2)):
        result = gmfdist.apply(sp.diags(values), f, B, eigen=True)
        assert_columns(result, kept[:, None] * B)
        assert used("leading", result)


def test_outliers_are_deflated_for_a_series_on_the_rest():
    problem, B = with_outliers((3000, 2500), OUTLIERS), gaussian(2500, 4)
    with favouring("leading"):
        result = gmfdist.apply(problem.A, "sin(150*z)", B, tol=1e-6)
    assert_columns(result, np.column_stack([problem.whole(lambda z: np.sin(150 * z), b) for b in B.T]))
    assert "a Chebyshev series served the others" in " ".join(result.plan)


def test_a_kink_at_which_f_falls_to_zero_is_no_pole():
    for t in np.linspace(20.2, 20.3, 8):
        result = gmfdist.apply(
            sp.diags(np.linspace(1, 100, 200)), f"soft({t})", np.ones(200), poles="polynomial"
        )
        assert "has no value" not in " ".join(result.plan)


@pytest.mark.parametrize("cusp", [0.0, 0.37])
def test_an_eigenvalue_on_a_cusp_is_within_the_bound_of_every_method(cusp):
    A, f = np.diag([-1.0, cusp, 1]), f"abs(z-{cusp})^0.01"
    for options in ({}, {"recurrence": "full"}, {"poles": "zolotarev:2"}):
        result = quietly(A, f, np.ones(3), eigen=True, tol=0.1, **options)
        assert (
            np.linalg.norm(result.y - np.abs(A.diagonal() - cusp) ** 0.01) <= result.results[0].absolute_bound
        )


@pytest.mark.parametrize("f", ["1-tanh(z)", lambda z: 1 - np.tanh(z)])
def test_the_dense_bound_covers_the_digits_that_a_formula_loses(f):
    values = np.linspace(14, 16, 5)
    result = quietly(np.diag(values), f, np.ones(5), eigen=True)
    missed = np.linalg.norm(result.y - 2 / (1 + np.exp(2 * values)))
    assert not result.converged and missed <= result.results[0].absolute_bound


@pytest.mark.parametrize("engine", ENGINES)
def test_all_unit_vectors_of_a_dense_matrix_take_one_decomposition(engine):
    A = gaussian(120, 90)
    with by_runs(0):
        result = gmfdist.apply(A, "polar", np.eye(90), engine=engine)
    assert_columns(result, by_svd(A, "polar", np.eye(90)))
    assert used("dense", result) and result.counts["products"] <= 200


@pytest.mark.parametrize("transpose", [False, True])
def test_a_small_ill_conditioned_matrix_of_deficient_rank_takes_the_svd(transpose):
    A = with_singular_values(1e6 ** -(np.linspace(0, 1, 150) ** 20), (380, 200))
    b = gaussian(A.shape[not transpose])
    with by_runs(0):
        result = gmfdist.apply(A, "polar", b, transpose=transpose)
    assert_right(result, by_svd(A.T if transpose else A, "polar", b))
    assert "The SVD of A" in " ".join(result.plan) and result.lower_end == "certified"


def test_a_matrix_free_operator_is_stored_only_if_runs_would_take_more_products():
    A = gaussian(200, 150) / 30
    assert not used("dense", gmfdist.apply(aslinearoperator(A), "sinh", gaussian(150)))
    with by_runs(0):
        result = gmfdist.apply(LinearOperator(A.shape, A.dot, A.T.dot), "polar", gaussian(150, 40))
    assert_columns(result, by_svd(A, "polar", gaussian(150, 40)))
    assert used("dense", result)


@pytest.mark.parametrize("method", WORDS)
def test_a_run_on_several_blocks_goes_on_from_its_checkpoint(method):
    values, B = np.append(np.linspace(0.01, 0.2, 297), [0.6, 0.8, 1]), gaussian(300, 34)
    text, f = ("soft(0.3)", soft) if method == "leading" else ("log(0.1+z)", lambda z: np.log(0.1 + z))
    with favouring(method):
        parts = in_parts([partial(gmfdist.apply, sp.diags(values), text, B, eigen=True)], ever_longer())
    assert_columns(parts[-1], f(values)[:, None] * B)
    assert any(used(method, part) for part in parts)


def test_the_diagonal_of_a_projector_comes_from_the_leading_triplets():
    problem = with_outliers((3000, 2500), OUTLIERS)
    for transpose, vectors in ((False, problem.V), (True, problem.U)):
        exact = (np.abs(vectors[:, problem.sigma > 0.3].toarray()) ** 2).sum(axis=1)
        found = gmfdist.diagonal(problem.A, "z>0.09", transpose=transpose, tol=1e-6, atol=1e-12)
        assert found.converged and found.probes == 0 and used("leading", found.result)
        assert (np.abs(found.values - exact) <= found.errors).all()


def test_the_whole_matrix_may_have_columns_of_zeros():
    problem = with_outliers((500, 600), OUTLIERS)
    with gmfdist.MatrixFunction(problem.A, "soft(0.3)") as F:
        assert np.abs(F.toarray() - whole(problem, soft)).max() < 1e-10
        assert np.abs(F.H.toarray() - whole(problem, soft).T).max() < 1e-10


@needs_petsc
def test_on_three_ranks():
    names = "methods", "whole_blocks", "users_objects", "thin_factors"
    done = python("-m", "mpi4py", "-m", "tests.many.on_ranks", *names, ranks=3, timeout=240)
    assert done.returncode == 0 and "passed" in done.stdout, done.stdout + done.stderr
