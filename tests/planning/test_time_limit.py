"""``time_limit``.

The clock is one that ticks whenever it is read, so no test depends on the machine's speed.
"""

import itertools
import json
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from gmfdist.cli import main
from gmfdist.io import gallery
from gmfdist.planning import budget
from tests import launch
from tests.oracle import error, gaussian, quietly

pytestmark = pytest.mark.filterwarnings("ignore::gmfdist.ConvergenceWarning")
LIMITS = [1, 3, 7, 15, 30, 60, 120, 250, 500, 1000]


@pytest.fixture(autouse=True)
def ticking(monkeypatch):
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=itertools.count().__next__))


def grid(shape):
    problem = gallery.problem(f"gallery:gradient:{shape}")
    return problem, problem.block().local


def assert_honest(results):
    """Each is converged or names the time limit, and both happen."""
    assert {result.converged for result in results} == {True, False}
    for result in (each for each in results if not each.converged):
        assert result.reason == "time-limit"
        assert "--time-limit" in result.message


CASES = {
    "polynomial": ("30x30", "polar", np.ones_like, {}),
    "two passes": ("30x30", "polar", np.ones_like, {"recurrence": "two-pass"}),
    "poles and counts": ("900x8:free", "pinv", np.reciprocal, {}),
    "named poles": ("900x8:fixed,free", "sqrt", np.sqrt, {"poles": "eds"}),
    "conjugate gradients": ("12x12x12", "tikhonov(0.01)", lambda z: z / (z * z + 1e-4), {}),
    "a probe": ("20x20", "pinv", np.reciprocal, {"certify": "never", "poles": "polynomial"}),
    "dense": ("25x25", "soft(1)", lambda z: np.maximum(z - 1, 0), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_wherever_a_run_is_stopped_its_bound_holds(name):
    shape, text, f, options = CASES[name]
    (problem, A), results = grid(shape), []
    b = gaussian(A.shape[1])
    for limit in LIMITS:
        results.append(result := quietly(A, text, b, time_limit=limit, **options))
        assert error(result.y, problem.exact(f, b)) <= result.error_bound
        if result.converged:
            break
    assert_honest(results)


def test_the_best_result_so_far_is_returned():
    problem, A = grid("40x40")
    b = gaussian(1600)
    result = quietly(A, "polar", b, time_limit=80, poles="polynomial")
    assert not result.converged
    assert error(result.y, problem.exact(np.ones_like, b)) <= result.error_bound < 0.1


def test_time_is_kept_for_a_second_pass():
    A, b = grid("100x100")[1], gaussian(10_000)
    once, twice = (
        quietly(A, "polar", b, time_limit=100, poles="polynomial", recurrence=r) for r in ("auto", "two-pass")
    )
    assert 0.4 * once.steps < twice.steps < 0.6 * once.steps


def test_no_time_is_kept_where_no_vector_is_formed():
    G, b = grid("100x100")[1], gaussian(10_000)
    form = gmfdist.bilinear(G.T @ G, "z^-0.5", b, b, eigen=True, poles="polynomial", time_limit=100)
    assert form.result.reason == "time-limit"
    assert form.result.steps > 70


@pytest.mark.parametrize("stop", ["time_limit", "max_steps"])
def test_a_ritz_value_on_its_way_to_the_null_space_is_no_reason_to_refuse_f(stop):
    sigma = np.append(0, np.linspace(1, 2, 3999))
    for limit in range(2, 20):
        result = quietly(aslinearoperator(sp.diags(sigma)), "sqrt(z-0.9)", gaussian(4000), **{stop: limit})
        assert error(result.y, np.sqrt((sigma - 0.9).clip(0)) * gaussian(4000)) <= result.error_bound


def test_no_assumption_replaces_a_proof_that_the_user_insists_on(monkeypatch):
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: 0.0))
    A, b, options = grid("40x40")[1], gaussian(1600), {"poles": "polynomial", "time_limit": 1e-3}
    assert gmfdist.apply(A, "pinv", b, **options).lower_end == "assumed"
    assert quietly(A, "pinv", b, certify="always", **options).reason == "time-limit"


def test_a_factorization_that_cannot_end_in_time_is_not_begun(monkeypatch):
    monkeypatch.setattr(budget, "time", SimpleNamespace(monotonic=lambda: 0.0))
    A, b = grid("2000x8:fixed,free")[1], gaussian(16_000)
    assert gmfdist.apply(A, "polar", b, max_steps=300).factorizations > 0
    result = quietly(A, "polar", b, max_steps=300, time_limit=1e-3)
    assert (result.factorizations, result.reason) == (0, "time-limit")


@pytest.mark.parametrize("wrap", [sp.csr_array, aslinearoperator])
def test_hermitian_functions_with_a_null_space_and_many_vectors(wrap):
    G = grid("12x12:free")[1]
    values, V = np.linalg.eigh((G.T @ G).toarray())
    B, results = G.T @ gaussian(G.shape[0], 40), []
    exact = (V[:, 1:] / np.sqrt(values[1:])) @ V[:, 1:].T @ B
    for limit in [*LIMITS, 1e5]:
        results.append(result := quietly(wrap(G.T @ G), "z^-0.5", B, eigen=True, time_limit=limit, tol=1e-6))
        assert all(
            error(y, x) <= e.error_bound for y, x, e in zip(result.y.T, exact.T, result.results, strict=True)
        )
        if result.converged:
            break
    assert_honest(results)


def test_each_call_of_a_matrix_function_has_the_whole_limit():
    A = grid("20x20")[1]
    with gmfdist.MatrixFunction(A, "sinh", time_limit=60) as F:
        assert all(F.apply(b).converged for b in gaussian(400, 8).T)


def test_traces_and_diagonals():
    A, options, sums, diagonals = grid("24x24")[1], {"poles": "polynomial"}, [], []
    gram = (A.T @ A).toarray()
    for limit in (1, *range(8, 20, 2), 100, 1e6):
        sums.append(
            found := gmfdist.trace(A, "z^2/(1+z^2)", tol=4e-3, max_probes=500, time_limit=limit, **options)
        )
        assert abs(found.value - np.trace(np.linalg.solve(np.eye(576) + gram, gram))) <= found.error
        diagonals.append(found := gmfdist.diagonal(A, "1/(10+z)", tol=0.1, time_limit=limit, **options))
        assert (np.abs(found.values - np.diag(np.linalg.inv(10 * np.eye(576) + gram))) <= found.errors).all()
    for each in (sums, diagonals):
        assert_honest([found.result for found in each])
    assert any(np.isfinite(found.error) for found in sums if not found.converged)


@pytest.mark.parametrize("function", ["sinh", "resolvent", "cosh"])
def test_networks(function):
    A = sp.csr_array(sp.random(600, 600, 0.01, random_state=0) > 0, dtype=float)
    found = [gmfdist.network(A, function, "auto", time_limit=limit) for limit in (1, 10, 30, 100, 1e6)]
    assert_honest([each.result for each in found])


@pytest.mark.parametrize("how", [{"lam": 0.1}, {"noise": 20.0}, {}, {"rule": "lcurve"}])
def test_regularization(how):
    A = sp.csr_array(sp.vstack([sp.diags(np.geomspace(1e-3, 1, 800))] * 2))
    d, done = A @ (10 * gaussian(800)) + 0.5 * gaussian(1600)[::-1], False
    for limit in (1, 10, 30, 100, 300, 1e6):
        solution = gmfdist.regularize(A, d, time_limit=limit, **how)
        exact = A.T @ d / (2 * np.geomspace(1e-3, 1, 800) ** 2 + solution.lam**2)
        assert error(solution.x, exact) <= solution.result.error_bound
        assert (done := solution.converged) or solution.result.reason == "time-limit"
    assert done


@pytest.mark.parametrize(
    "words",
    [
        ["run", "--function", "polar", "--matrix"],
        ["trace", "--function", "z", "--tol", "1e-4", "--matrix"],
        ["diagonal", "--function", "sqrt", "--matrix"],
        ["regularize", "--vector", "random:1", "--matrix"],
        ["network", "--function", "resolvent"],
    ],
)
def test_every_command_writes_its_report_and_exits_with_3(words, tmp_path):
    report = tmp_path / "report.json"
    matrix = tmp_path / "A.npz"
    sp.save_npz(matrix, abs(grid("40x40")[1][:1600]))
    flags = ["--time-limit", "0.1m", "--engine", "scipy", "--report", str(report)]
    assert main([*words, str(matrix), *flags]) == 3
    assert "time-limit" in json.dumps(json.loads(report.read_text()))


@pytest.mark.parametrize("limit", [0, -1, "soon", "5 weeks", True, float("nan")])
def test_a_limit_that_is_no_duration_is_refused(limit):
    with pytest.raises(gmfdist.InputError, match="time_limit must be seconds"):
        gmfdist.apply(np.eye(2), "sqrt", np.ones(2), time_limit=limit)


ON_RANKS = """
import itertools, types, warnings
import numpy as np
from gmfdist.backends.startup import start
comm = start("petsc")[1]
from gmfdist.io import gallery
from gmfdist.planning import budget
from tests.core.on_ranks import spread_apply
from tests.oracle import error, gaussian

budget.time = types.SimpleNamespace(monotonic=itertools.count(step=1 + 2 * comm.rank).__next__)
warnings.simplefilter("ignore")
problem, reasons = gallery.problem("gallery:gradient:900x8:free"), set()
b = gaussian(problem.shape[1])
for limit in (10, 50, 150, 250, 1e6):
    result = spread_apply(problem.block().local, "pinv", b, time_limit=limit)
    assert error(result.y, problem.exact(np.reciprocal, b)) <= result.error_bound
    assert len(set(comm.allgather((result.steps, result.reason)))) == 1
    reasons.add(result.reason)
assert reasons == {"time-limit", "tolerance"}, reasons
"""


@launch.needs_petsc
def test_ranks_whose_clocks_differ_stop_together():
    done = launch.python("-m", "mpi4py", "-c", ON_RANKS, ranks=2, timeout=120)
    assert done.returncode == 0, done.stderr
