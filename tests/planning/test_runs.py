"""What the planner chooses, and what a run says of the spectrum."""

import re
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from gmfdist.api import open_workspace
from gmfdist.functions import parse_function
from gmfdist.io import gallery
from gmfdist.parallel import SERIAL
from tests.oracle import ENGINES, assert_right, by_svd, error, gaussian, quietly, with_singular_values

ON_BOTH_AXES = pytest.mark.parametrize("form", ["auto", "direct"])
"""A positive diagonal matrix runs on itself, unless a form asks for its Gram matrix."""


def grid(arguments):
    problem = gallery.problem(f"gallery:gradient:{arguments}")
    return problem, problem.block(SERIAL).local, gaussian(problem.shape[1])


@pytest.mark.parametrize("engine", ENGINES)
def test_polynomial_for_small_kappa_and_entire_f_and_rational_otherwise(engine):
    problem, A, b = grid("16x16x16")
    result = gmfdist.apply(A, "polar", b, engine=engine)
    assert_right(result, problem.exact(np.ones_like, b))
    assert (result.factorizations, result.lower_end) == (0, "not-needed")

    problem, A, b = grid("2000x8:fixed,free")
    assert gmfdist.apply(A, "sinh", b, engine=engine).factorizations == 0
    result = gmfdist.apply(A, "polar", b, engine=engine)
    assert_right(result, problem.exact(np.ones_like, b))
    assert 0 < result.factorizations <= 8
    assert result.steps <= 80
    assert "rational poles are cheaper" in " ".join(result.plan)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("transpose", [False, True])
def test_a_null_space_in_a_large_matrix(engine, transpose):
    problem, A, _ = grid("900x8:free")
    b = gaussian(problem.shape[not transpose])
    result = gmfdist.apply(A, ["polar", "pinv"], b, engine=engine, transpose=transpose)
    for y, f in zip(result.y.T, (np.ones_like, np.reciprocal), strict=True):
        assert error(y, problem.exact(f, b, transpose)) <= 1e-8
    assert result.lower_end == "certified"
    assert result.interval[0] <= problem.interval[0] < problem.interval[1] <= result.interval[1]


@pytest.mark.usefixtures("by_runs")
def test_tikhonov_uses_its_own_pole():
    A, b = with_singular_values(np.geomspace(1e-6, 1, 150), (200, 150)), gaussian(200)
    result = gmfdist.apply(A, "tikhonov(1e-3)", b, transpose=True)
    assert_right(result, np.linalg.lstsq(np.vstack([A, 1e-3 * np.eye(150)]), np.pad(b, (0, 150)), None)[0])
    assert result.poles == pytest.approx([-1e-6])


def test_poles_are_added_for_a_spectrum_that_hides_from_the_first_estimate():
    sigma = np.concatenate([np.linspace(0.01, 1, 3000), np.geomspace(1e-6, 1e-4, 40)])
    result = gmfdist.apply(sp.diags(sigma), "polar", gaussian(len(sigma)), form="direct")
    assert_right(result, gaussian(len(sigma)))
    assert "poles were added" in " ".join(result.plan)


def test_a_wide_matrix_with_one_tiny_singular_value():
    """Rounding in A b alone would cost 1e-7 here."""
    sigma = np.append(np.linspace(0.25, 1, 63), 2.0**-20)
    H = sp.csr_array(
        np.kron(*[np.kron([[1, 1], [1, -1]], np.kron([[1, 1], [1, -1]], [[1, 1], [1, -1]]))] * 2) / 8
    )
    A = sp.hstack([H @ sp.diags(np.round(sigma * 2**20) / 2**20) @ H] * 4) / 2
    b = gaussian(256)
    exact = H @ (H @ b.reshape(4, 64).sum(axis=0) / 2 / (np.round(sigma * 2**20) / 2**20))
    assert_right(gmfdist.apply(A, "pinv", b, tol=2e-9), exact, 2e-9)


@pytest.mark.parametrize("hidden", [1e-4, 3e-7])
def test_a_probe_finds_a_singular_value_that_b_barely_touches(hidden):
    sigma, b = np.append(np.linspace(0.2, 1, 4000), hidden), gaussian(4001)
    b[-1] = 1e-9
    result = quietly(aslinearoperator(sp.diags(sigma)), "pinv", b, tol=1e-6)
    assert result.lower_end == "assumed"
    assert result.interval[0] <= hidden
    assert_right(result, b / sigma, 1e-6)


def test_a_true_interval_is_given_and_a_false_one_is_reported():
    for shape in ((60, 40), (60, 50), (40, 60)):
        A, b = with_singular_values(np.geomspace(0.01, 1, 40), shape), gaussian(shape[1])
        result = gmfdist.apply(A, "pinv", b, interval=(0.01, 1))
        assert_right(result, by_svd(A, "pinv", b))
        assert (result.lower_end, result.interval) == ("given", (0.01, 1))
        for interval in ((0.011, 1), (0.2, 1), (0.01, 0.9)):
            for poles in ("auto", "eds"):
                result = quietly(A, "pinv", b, interval=interval, poles=poles)
                assert (result.converged, result.reason) == (False, "interval-violated")
                assert error(result.y, by_svd(A, "pinv", b)) < 1e-6


def test_the_rank_tolerance_is_relative_to_the_largest_singular_value():
    sigma = 7 * np.concatenate([np.geomspace(1e-2, 1, 30), np.geomspace(1e-7, 1e-5, 10)])
    for shape in ((60, 45), (45, 60)):
        A, b = with_singular_values(sigma, shape), gaussian(shape[1])
        for rank_tol in (1e-3, 0.1):
            assert_right(gmfdist.apply(A, "pinv", b, rank_tol=rank_tol), by_svd(A, "pinv", b, rank_tol))


def test_an_unreachable_tolerance_stops_early_and_names_a_reachable_one():
    problem, A, b = grid("40x30")
    result = quietly(A, "polar", b, tol=1e-17)
    assert (result.converged, result.reason) == (False, "stagnated")
    assert error(result.y, problem.exact(np.ones_like, b)) <= result.error_bound < 1e-11
    assert result.steps < 400
    reachable = float(result.message.split("reachable tolerance is about ")[1])
    assert gmfdist.apply(A, "polar", b, tol=reachable).converged


@pytest.mark.parametrize(
    ("text", "f"),
    [
        ("sin(200*z)", lambda z: np.sin(200 * z)),
        ("cos(30*z)", lambda z: np.cos(30 * z)),
        ("soft(0.3)", lambda z: np.maximum(z - 0.3, 0)),
        ("hard(0.3)", lambda z: z * (z > 0.3)),
        ("exp(-((z-0.5)/0.003)^2)", lambda z: np.exp(-(((z - 0.5) / 0.003) ** 2))),
    ],
)
@ON_BOTH_AXES
def test_hard_functions_converge_or_say_what_was_reached(text, f, form):
    sigma = np.linspace(0.011, 1, 150)
    assert_right(gmfdist.apply(sp.diags(sigma), text, gaussian(150), form=form), f(sigma) * gaussian(150))
    sigma = np.linspace(0.011, 1, 5000)
    result = quietly(sp.diags(sigma), text, gaussian(5000), max_steps=300, form=form)
    assert error(result.y, f(sigma) * gaussian(5000)) <= result.error_bound
    assert result.converged or not text.startswith(("sin", "cos"))
    assert result.error_bound < 0.1 or not text.startswith("soft")


def test_poles_come_to_the_rescue_of_a_function_that_jumps_below_the_spectrum():
    problem, A, b = grid("4000x2:fixed,free")
    result = gmfdist.apply(A, lambda z: (z > 1e-5) / z, b, max_steps=1000)
    assert_right(result, problem.exact(np.reciprocal, b))


def test_a_jump_at_a_singular_value_is_not_called_converged():
    A = with_singular_values(np.array([0.1, 0.3, 1]), (4, 3))
    assert not quietly(A, "hard(0.3)", gaussian(3)).converged


def test_a_function_that_vanishes_on_the_spectrum():
    result = gmfdist.apply(gaussian(20, 10), "soft(100)", gaussian(10))
    assert result.converged
    assert not result.y.any()


@pytest.mark.parametrize("options", [{"recurrence": "two-pass", "poles": "polynomial"}, {"memory": "25MB"}])
def test_memory_does_not_grow_with_the_steps(options):
    problem, A, b = grid("32x32x32")
    tracemalloc.start()
    result = gmfdist.apply(A, "polar", b, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_right(result, problem.exact(np.ones_like, b))
    assert result.recurrence == "two-pass"
    assert peak < 25e6 < result.steps * b.nbytes


def test_a_factorization_that_cannot_fit_is_not_started():
    _, A, b = grid("24x24x24")
    with pytest.raises(gmfdist.InputError, match="memory budget"):
        gmfdist.apply(A, "polar", b, poles="-1", solver="direct", memory="20MB")
    assert gmfdist.apply(A, "polar", b, poles="-1", memory="40MB").solver == "iterative"


@pytest.mark.parametrize("background", [0, 1])
@ON_BOTH_AXES
def test_a_narrow_feature_of_f_is_not_overlooked(background, form):
    def f(z):
        return background * z + ((z > 0.50001) & (z < 0.50007))

    sigma, b = np.linspace(0.01, 1, 40_000), gaussian(40_000)
    assert 0 < np.sum(f(sigma) != background * sigma) < 4
    result = quietly(sp.diags(sigma), f, b, max_steps=60, form=form)
    assert not result.converged


def test_an_assumed_lower_end_is_no_higher_than_the_probe_has_shown():
    """The jump lies just below the first Ritz values, and just above a singular value."""
    sigma, b = np.append(1, np.linspace(1.0003, 1.2, 3000)), gaussian(3001)
    result = quietly(aslinearoperator(sp.diags(sigma)), "z>1.0001", b, tol=1e-12)
    assert error(result.y, (sigma > 1) * b) <= result.error_bound
    assert result.interval[0] <= 1


def test_a_later_vector_that_refutes_the_assumed_lower_end_reopens_the_earlier():
    sigma, B = np.append(np.linspace(0.2, 1, 3000), 1e-9), gaussian(3001, 40)
    B[-1, :-1] = 1e-13
    result = quietly(aslinearoperator(sp.diags(sigma)), "pinv", B, tol=1e-6)
    for y, b, entry in zip(result.y.T, B.T, result.results, strict=True):
        assert error(y, b / sigma) <= entry.error_bound


@ON_BOTH_AXES
def test_a_later_vector_that_refutes_the_interval_marks_them_all(form):
    sigma, B = np.append(np.linspace(0.2, 1, 3000), 1e-3), gaussian(3001, 40)
    B[-1, :-1] = 0
    result = quietly(sp.diags(sigma), "pinv", B, interval=(0.2, 1), form=form)
    assert {entry.reason for entry in result.results} == {"interval-violated"}
    assert error(result.y, B / sigma[:, None]) < 1e-8


@pytest.mark.parametrize("engine", ENGINES)
def test_a_tikhonov_pole_below_rounding_is_not_used(engine):
    problem, A, b = grid("900x8:free")
    exact = problem.exact(lambda z: z / (z**2 + 1e-18), b)
    assert_right(gmfdist.apply(A, "tikhonov(1e-9)", b, engine=engine), exact)


def test_a_matrix_function_is_not_fooled_by_a_change_of_its_matrix():
    problem, A, b = grid("30x30")
    with gmfdist.MatrixFunction(A, "polar") as F:
        F @ b
        A.data *= 2
        assert error(F @ b, problem.exact(np.ones_like, b)) < 1e-8


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("f", "options"),
    [("pinv", {}), ("pinv", {"transpose": True}), ("polar", {"poles": "eds"}), ("sqrt", {"memory": "4MB"})],
)
def test_the_plan_accounts_for_every_factorization_and_the_actions_for_every_second(engine, f, options):
    problem, A, _ = grid("900x8:free")
    b = gaussian(problem.shape[not options.get("transpose")])
    result = quietly(A, f, b, engine=engine, **options)
    assert sum(map(int, re.findall(r"\((\d+) factorization", " ".join(result.plan)))) == result.factorizations
    seconds = result.seconds_by_action
    assert list(seconds) == ["steps", "setup", "solves", "counts", "bound"]
    assert sum(seconds.values()) == pytest.approx(result.seconds)
    assert (seconds["solves"] > 0) == (result.counts["solves"] > 0)
    assert (seconds["counts"] > 0) == (result.lower_end != "not-needed" or "poles" in options)


@pytest.mark.parametrize(("f", "options"), [("pinv", {}), ("polar", {"max_steps": 1})])
@pytest.mark.parametrize("shape", ["40x40", "2000x8:fixed,free"])
def test_a_preview_factorizes_nothing(shape, f, options):
    with open_workspace(grid(shape)[1], options, gram_only=True) as workspace:
        plan = workspace.preview(parse_function(f))[0]
        assert workspace.gram.state.T.counts["factorizations"] == workspace.gram.state.T.counts["solves"] == 0
    poles = "The poles of f itself" if f == "pinv" else "Zolotarev"
    assert any(poles in sentence or "not done here" in sentence for sentence in plan)
