"""Every kind of run goes on from its checkpoint, to the right answer and with little work repeated."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gmfdist
from gmfdist.functions import parse_function
from gmfdist.io import gallery
from gmfdist.planning import checkpoint
from tests import launch
from tests.accuracy.sweep import favouring_series
from tests.checkpoints.support import ever_longer, in_parts, stopping_at, total, whole_and_in_four
from tests.oracle import assert_right, by_svd, error, gaussian, with_singular_values

GRID = gallery.problem("gallery:gradient:75x75")
A = GRID.block().local
B = gaussian(A.shape[1], 40)
SMALL = gallery.problem("gallery:gradient:12x13").block().local
KNOWN = {"interval": GRID.interval}
POLYNOMIAL = {"poles": "polynomial", **KNOWN}


def assert_within_bounds(results, exact):
    assert [result.reason == "interrupted" for result in results] == [True] * (len(results) - 1) + [False]
    for result in results:
        assert error(result.y, exact) <= result.error_bound
    assert_right(results[-1], exact)
    assert "The work went on from the checkpoint." in results[-1].plan


RUNS = {
    "Lanczos": ("short", POLYNOMIAL),
    "compressed": ("compressed", {"recurrence": "compressed", **KNOWN}),
    "two passes": ("two-pass", {"recurrence": "two-pass", **POLYNOMIAL}),
    "Golub-Kahan": ("short", {"recurrence": "short", **POLYNOMIAL}),
    "orthogonal": ("full", {"recurrence": "full", **POLYNOMIAL}),
    "transposed form": ("short", {"form": "transposed", **POLYNOMIAL}),
    "a probe": ("short", {"poles": "polynomial", "certify": "never"}),
    "poles": ("full", {"poles": "shift-invert", **KNOWN}),
    "short rational": ("short", {"poles": "shift-invert", "recurrence": "short", **KNOWN}),
    "two rational passes": ("two-pass", {"poles": "shift-invert", "recurrence": "two-pass", **KNOWN}),
}


@pytest.mark.parametrize("kind", RUNS)
def test_a_run_that_is_stopped_three_times_repeats_little(kind):
    recurrence, options = RUNS[kind]
    whole, parts = whole_and_in_four([partial(gmfdist.apply, A, "polar", B[:, 0], **options)])
    assert (len(parts), parts[-1].recurrence) == (4, recurrence)
    assert_within_bounds(parts, GRID.exact(parse_function("polar"), B[:, 0]))
    assert total(parts) <= 1.2 * total([whole])
    assert total(parts, "solves") == total([whole], "solves")


@pytest.mark.parametrize("memory", [None, "3MB"])
def test_blocks_of_vectors_and_several_functions(memory):
    functions = ["sqrt", "sinh", "exp(1j*z)"]
    b = B[:, :3] if memory else B[: SMALL.shape[1]]
    matrix = A if memory else SMALL
    call = partial(gmfdist.apply, matrix, functions, b, poles="polynomial", memory=memory)
    whole, parts = whole_and_in_four([call])
    exact = [
        GRID.exact(f, column) if memory else by_svd(SMALL.toarray(), f, column)
        for f in map(parse_function, functions)
        for column in b.T
    ]
    assert len(parts) == 4
    assert parts[-1].converged
    assert max(map(error, parts[-1].y.T, exact)) <= 1e-8
    assert total(parts) <= 1.2 * total([whole])


def test_conjugate_gradients():
    f, cube, b = "tikhonov(0.03)", gallery.problem("gallery:gradient:30x30x30"), gaussian(27_000)
    whole, parts = whole_and_in_four([partial(gmfdist.apply, cube.block().local, f, b)])
    assert "conjugate gradients" in " ".join(parts[1].plan)
    assert_within_bounds(parts, cube.exact(parse_function(f), b))
    assert total(parts) <= 1.2 * total([whole])


def test_a_chebyshev_series():
    values = np.linspace(-1, 2, 3000)
    with favouring_series():
        call = partial(gmfdist.apply, sp.diags(values), "exp(-300j*z)", B[:3000, :2], eigen=True)
        whole, parts = whole_and_in_four([call])
    assert "Chebyshev series" in " ".join(parts[-1].plan)
    assert_within_bounds(parts, np.exp(-300j * values)[:, None] * B[:3000, :2])
    assert total(parts) <= 1.2 * total([whole])


@pytest.mark.parametrize("kind", ["complex", "matrix-free", "empty lines", "singular"])
def test_other_matrices_stopped_again_and_again(kind):
    sigma = np.geomspace(1e-2, 1, 100 if kind == "singular" else 150)
    dense = with_singular_values(sigma, (200, 150), complex_=kind == "complex")
    if kind == "empty lines":
        dense[::7] = dense[:, ::9] = 0
    matrix = aslinearoperator(dense) if kind == "matrix-free" else sp.csr_array(dense)
    call = partial(gmfdist.apply, matrix, "polar", B[:150, 0], poles="polynomial")
    assert_within_bounds(in_parts([call], ever_longer()), by_svd(dense, "polar", B[:150, 0]))


def test_the_noise_of_products_before_a_stop_stays_in_the_bound():
    """Only the products of the first steps are noisy, so no look after the stop could show that."""
    steps = [0]

    def product(x):
        return SMALL @ x + 1e-6 * gaussian(SMALL.shape[0]) * (steps[-1] == 1)

    def progress(step, bound):
        steps.append(step)

    operator = LinearOperator(SMALL.shape, product, SMALL.T.dot, dtype=float)
    parts = in_parts(
        [partial(gmfdist.apply, operator, "sinh", B[:156, 0], tol=1e-12, progress=progress, max_steps=20)],
        [4],
    )
    assert 1e-12 < error(parts[-1].y, by_svd(SMALL.toarray(), "sinh", B[:156, 0])) <= parts[-1].error_bound


@pytest.mark.parametrize("f", ["sqrt", "sign(z-1)"])
def test_a_semidefinite_matrix_whose_bounds_reach_a_little_below_zero(f):
    path = sp.diags([-1.0, 1.0], [0, 1], (199, 200))
    values, V = np.linalg.eigh((laplacian := (path.T @ path) / 3).toarray())
    call = partial(gmfdist.apply, laplacian, f, B[:200, 0], eigen=True, poles="polynomial", tol=1e-6)
    result = in_parts([call], ever_longer())[-1]
    assert_right(result, V @ (parse_function(f)(np.append(0, values[1:])) * (V.T @ B[:200, 0])), 1e-6)


@pytest.mark.usefixtures("by_runs")
def test_a_stopped_run_does_not_refuse_a_tiny_singular_value_as_a_null_space():
    sigma = np.array([1e-10, 0.16, 0.25, 0.4, 0.63, 1])
    for point in range(10, 18):
        with stopping_at(point):
            result = gmfdist.apply(np.diag(sigma), None, b := gaussian(6), gram="1/sqrt(z)", tol=1e-10)
        assert result.reason == "interrupted"
        assert error(result.y, b / sigma) <= result.error_bound


def test_less_memory_turns_a_stored_basis_into_two_passes():
    calls = [partial(gmfdist.apply, A, "polar", B[:, 0], memory=size, **POLYNOMIAL) for size in (None, "1MB")]
    parts = in_parts(calls, [150])
    assert [part.recurrence for part in parts] == ["short", "two-pass"]
    assert_within_bounds(parts, GRID.exact(parse_function("polar"), B[:, 0]))


def test_no_time_at_all_still_gives_the_best_result_so_far():
    first, second, _ = in_parts([partial(gmfdist.apply, A, "polar", B[:, 0], **POLYNOMIAL)], [150, 0])
    assert second.error_bound == pytest.approx(first.error_bound)
    assert second.error_bound < 1e-2
    assert ["go on from the checkpoint" in each.message for each in (first, second)] == [True, False]


def test_a_finished_computation_is_not_repeated(tmp_path):
    first, second = (gmfdist.apply(A, "sqrt", B[:, 0], checkpoint=tmp_path, **POLYNOMIAL) for _ in range(2))
    assert np.array_equal(first.y, second.y)
    assert (second.converged, second.steps, second.counts["products"]) == (True, first.steps, 0)


def test_the_same_object_goes_on_after_its_time_limit(tmp_path):
    with gmfdist.MatrixFunction(A, "polar", checkpoint=tmp_path, **POLYNOMIAL) as F:
        with stopping_at(150):
            first = F.apply(B[:, 0])
        second = F.apply(B[:, 0])
    assert_within_bounds([first, second], GRID.exact(parse_function("polar"), B[:, 0]))
    assert total([first, second]) <= 2 * second.steps + 30


def test_a_save_at_every_step_changes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint.Checkpoint, "wait_after", lambda self, seconds: None)
    saving, plain = (
        gmfdist.apply(SMALL, "sqrt", B[:156, 0], poles="polynomial", checkpoint=each)
        for each in (tmp_path, None)
    )
    assert np.array_equal(saving.y, plain.y)
    assert len(list(tmp_path.glob("record-*"))) <= 5


CUBE = gallery.problem("gallery:gradient:20x20x20").block().local
CUBE_SIGMA = np.sqrt(sum(np.ix_(*[4 * np.sin(np.pi * np.arange(1, 21) / 42) ** 2] * 3))).ravel()
STEEP = np.concatenate([np.geomspace(3, 300, 12), np.linspace(0.5, 1, 20_000)])
TRACES = {
    "a control variate": (CUBE, CUBE_SIGMA, "z", {"tol": 5e-4}),
    "outliers": (sp.diags(STEEP), STEEP, "z", {"tol": 5e-4}),
    "a sketch": (sp.diags(STEEP), STEEP, "z^3", {"tol": 1e-5, "poles": "polynomial", "recurrence": "full"}),
    "poles": (CUBE, CUBE_SIGMA, "1/z", {"tol": 3e-3, "poles": "-1", "interval": (0.2, 3.5)}),
}


@pytest.mark.parametrize("kind", TRACES)
def test_a_sampled_trace_takes_the_probes_that_it_would_have_taken(kind):
    matrix, sigma, f, options = TRACES[kind]
    whole, parts = whole_and_in_four([partial(gmfdist.trace, matrix, f, certify="never", **options)])
    exact = parse_function(f)(sigma).sum()
    assert (len(parts), parts[-1].converged) == (4, True)
    assert all(abs(part.value - exact) <= part.error for part in parts)
    assert 0 < parts[-1].probes <= whole.probes
    assert total(parts) <= 1.2 * total([whole])


def test_a_sampled_diagonal():
    values = np.linspace(1, 2, 6000)
    matrix = sp.diags([values, np.full(5999, 0.05)], [0, 1])
    call = partial(gmfdist.diagonal, matrix, "z", tol=0.04, certify="never")
    whole, parts = whole_and_in_four([call])
    exact = (matrix.T @ matrix).diagonal()
    assert (len(parts), parts[-1].converged, parts[-1].probes > 0) == (4, True, True)
    assert all((np.abs(part.values - exact) <= part.errors).all() for part in parts)
    assert total(parts) <= 1.5 * total([whole])


def test_a_search_for_lambda_ends_where_it_would_have():
    d = SMALL @ B[:156, 0] + 0.1 * B[: SMALL.shape[0], 1]
    call = partial(gmfdist.regularize, SMALL, d, noise=0.1 * len(d) ** 0.5, poles="polynomial")
    whole, parts = whole_and_in_four([call])
    lam, dense = parts[-1].lam, SMALL.toarray()
    assert len(parts) > 2
    assert lam == pytest.approx(whole.lam)
    assert error(parts[-1].x, np.linalg.solve(dense.T @ dense + lam**2 * np.eye(156), dense.T @ d)) <= 1e-8


def test_a_ranking():
    graph = gallery.problem("gallery:powerlaw:600").block().local
    parts = in_parts([partial(gmfdist.network, graph, alpha=0.1)], ever_longer())
    assert len(parts) > 2
    exact = by_svd(graph.toarray(), lambda z: np.sinh(0.1 * z), np.ones(600))
    assert error(np.exp(parts[-1].log_scale) * parts[-1].hub.values, exact) <= 1e-8


@launch.needs_petsc
def test_on_other_numbers_of_ranks():
    launch.checks("tests.checkpoints.on_ranks", 3, "vectors", "second_passes", "traces")
