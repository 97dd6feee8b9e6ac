"""The definition of the exact answer, on matrices as people build them."""

import json
import re
import warnings
from functools import partial

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from gmfdist.cli import main
from tests.launch import gmfdist as command
from tests.launch import needs_petsc
from tests.oracle import ENGINES, assert_right, gaussian, quietly
from tests.realistic.cases import calls, judge
from tests.realistic.families import FAMILIES
from tests.realistic.vectors import CASES, assert_honest, by_eigenvalues, chain, laplacian


@pytest.fixture(autouse=True)
def _may_fall_short():
    warnings.simplefilter("ignore", gmfdist.ConvergenceWarning)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_case(case, engine):
    case(partial(quietly, engine=engine))


@pytest.mark.parametrize("first", [0, 1])
def test_a_slice_of_the_sweep(first):
    outcomes = []
    for seed in range(first, len(FAMILIES), 2):
        for call, outcome in calls(seed, 4, ["scipy"]):
            judge(call, outcome)
            outcomes.append(outcome)
    assert [(each.label, each.fault) for each in outcomes if each.fault] == []
    assert sum(each.state == "converged" for each in outcomes) > len(outcomes) / 2


@needs_petsc
def test_a_probe_that_shows_nothing_keeps_the_lowest_ritz_value_of_all_its_runs():
    """Poles find singular values of 1e-11 in this Markov generator, and later polynomial steps do not."""
    call, outcome = next(each for each in calls(276, 20) if "call 4:" in each[1].label)
    judge(call, outcome)
    assert (outcome.state, outcome.fault, outcome.excused) == ("converged", "", False)


def test_sums_allow_for_a_singular_value_that_the_gram_matrix_hides():
    A = 1e5 * sp.diags([1, 1.3], [0, 1], (100, 100))  # triangular, with κ = 1e12
    for f, exact in (("log(z)", 100 * np.log(1e5)), ("z<1e-3", 1)):
        found = gmfdist.trace(A, f)
        assert found.converged and abs(found.value - exact) <= found.error


@pytest.mark.parametrize("penalty", [1e12, 1e16, 1e30])
def test_sums_over_a_matrix_with_penalty_rows_are_honest(penalty):
    K, values = chain(40), np.append(np.linalg.eigvalsh(chain(38)), [penalty] * 2)
    K[0, 0] = K[-1, -1] = penalty
    for f, terms in (("z<1", values < 1), ("min(z,1)", np.minimum(values, 1)), ("1/(1+z)", 1 / (1 + values))):
        found = gmfdist.trace(K, f, eigen=True)
        assert abs(found.value - terms.sum()) <= found.error
        assert found.converged or "penalty rows" in found.result.message
    found = gmfdist.trace(K, "z>1")
    assert abs(found.value - np.sum(values > 1)) <= found.error


def test_a_threshold_within_rounding_of_zero_still_counts_the_rank():
    L = 1e3 * laplacian(50)
    assert gmfdist.trace(L, "z>1e-13").value == 49


def test_sums_and_diagonals_say_what_counted_as_zero():
    L = laplacian(30)
    assert "count as zero" in repr(gmfdist.trace(L, "log"))
    assert "count as zero" in repr(gmfdist.trace(L, "log", poles="polynomial"))
    assert "count as that point" in repr(gmfdist.diagonal(L, "z>0", eigen=True))
    assert not gmfdist.trace(L + np.eye(30), "log").result.notes
    assert "trace of expm(A)" in repr(gmfdist.trace(np.triu(L), "exp"))


@pytest.mark.parametrize("entries", [None, [0, 1]])
@pytest.mark.parametrize("options", [{}, {"poles": "polynomial"}])
def test_a_diagonal_is_complex_if_h_is_so_anywhere(entries, options):
    found = gmfdist.diagonal(np.array([[1.0, 2], [2, 1]]), np.emath.sqrt, entries, eigen=True, **options)
    assert found.converged and (np.abs(found.values - (3**0.5 + 1j) / 2) <= found.errors).all()


@pytest.mark.parametrize("eigen", [False, True])
def test_the_advice_for_the_diagonal_of_a_pseudo_inverse_works(eigen):
    L = laplacian(50)
    with pytest.raises(gmfdist.InputError) as refusal:
        gmfdist.diagonal(L, "1/z", eigen=eigen)
    guard = re.search(r"multiply the function by (\S+)\. ", str(refusal.value))[1]
    found = gmfdist.diagonal(L, f"{guard}/z", eigen=eigen)
    exact = np.linalg.matrix_power(np.linalg.pinv(L, 1e-12), 1 if eigen else 2).diagonal()
    assert found.converged and np.allclose(found.values, exact, 1e-8)


def test_the_advised_atol_of_a_form_is_for_the_form():
    L, z = laplacian(20), 1e6 * gaussian(20)
    found = gmfdist.bilinear(L, "sqrt", z, np.full(20, 0.1))
    atol = float(re.search(r"--atol (\S+)", found.result.message)[1])
    assert gmfdist.bilinear(L, "sqrt", z, np.full(20, 0.1), atol=atol).converged


def test_the_tolerance_advised_for_a_diagonal_suits_every_entry():
    K = chain(13)
    K[0, 0] = K[-1, -1] = 1e10
    found = gmfdist.diagonal(K, "min(z/7,1)", eigen=True, tol=1e-8)
    (tol,) = re.findall(r"(?:--tol|about) ([\d.e-]*\d)", found.result.message)
    assert gmfdist.diagonal(K, "min(z/7,1)", eigen=True, tol=float(tol)).converged


def test_dense_methods_allow_for_rounding_and_underflow():
    found = gmfdist.diagonal(chain(400) - 0.1 * np.eye(400, k=-1) + 0.1 * np.eye(400, k=1), "z>0", tol=1e-8)
    assert found.converged and (np.abs(found.values - 1) <= found.errors).all()
    for f in ("exp(-760*z)", "1/(1+exp(760*z))"):
        A = np.diag([1.0, 2])
        assert gmfdist.trace(A, f, eigen=True).result.reason == "negligible"
        assert not gmfdist.diagonal(A, f, eigen=True).converged
        assert quietly(A, f, np.ones(2), eigen=True).reason == "negligible"


@pytest.mark.parametrize("form", ["auto", "direct"])
def test_the_diagonal_of_a_wide_matrix_has_its_null_space(form):
    A = np.array([[1.0, 1, 0], [0, 0, 1e-5]])
    for h, exact in (("z<=0", [0.5, 0.5, 0]), ("1/(z+1e-10)", 5e9 + np.array([0.25, 0.25, 0]))):
        found = gmfdist.diagonal(A, h, form=form, atol=1e-9)
        assert found.converged and (np.abs(found.values - exact) <= found.errors).all()


def test_a_kink_at_one_end_leaves_the_rank_tolerance_at_the_other():
    result = quietly(np.diag([1e-15, 0.5, 1]), "(z>0)*max(1-z,0)", np.ones(3), eigen=True)
    assert_right(result, np.array([0, 0.5, 0]))
    assert "count as that point" in repr(result)


def test_one_function_does_not_lend_its_rank_tolerance_to_another():
    A = np.diag([1, 1 + 2.4e-7, 1 + 1.2e-7]).astype(np.float32)
    result = quietly(A, ["z>1", "log"], np.ones(3), eigen=True, tol=1e-4)
    assert_right(result, np.column_stack([np.zeros(3), np.log(A.diagonal().astype(float))]), 1e-4)
    assert "count as that point" in repr(result)


def test_without_a_rank_tolerance_a_computed_zero_proves_nothing():
    W = np.array([[0, 0.8, 0.3], [0.8, 0, 0.8], [0.3, 0.8, 0]])
    L = np.diag(W.sum(axis=1)) - W  # Its least eigenvalue is 3.7e-17.
    result = quietly(L, "polar", np.ones(3) + np.eye(3)[0], rank_tol=0)
    assert (
        result.lower_end == "assumed"
        or np.linalg.norm(result.y - [2, 1, 1]) <= result.results[0].absolute_bound
    )
    found = gmfdist.trace(chain(3) - np.diag([1, 0, 1]), "polar", rank_tol=0)
    assert abs(found.value - 2) <= found.error


def test_the_scale_of_a_matrix_does_not_decide_whether_f_is_singular():
    k = 2.0**830
    assert gmfdist.trace(k * (chain(3) - np.diag([1, 0, 1])), f"1/(z+{k})").value * k == pytest.approx(0.75)


@pytest.mark.parametrize("size", [0, 1e-170])
def test_the_form_of_a_vanishing_vector_is_bounded(size):
    found = gmfdist.bilinear(np.diag([1.0, 2, 3]), "1+z", *[np.full(3, size)] * 2, eigen=True)
    assert found.value == 0 and (found.bound > 0) == (size > 0)


def test_a_tiny_residual_of_a_graded_matrix_keeps_its_coupling():
    units = np.geomspace(1, 1e-6, 10)
    A = np.outer(units, units) * chain(10)
    for seed in range(12):
        b = A @ gaussian(10, seed=seed)
        assert_honest(quietly(A, "abs", b, eigen=True, tol=1e-5, poles="zolotarev:4"), A @ b)


@pytest.mark.usefixtures("by_runs")
def test_thousands_of_periods_are_resolved():
    sigma = np.linspace(0.01, 2, 100)
    assert_right(quietly(sp.diags(sigma), "sin(6000*z)", np.ones(100)), np.sin(6000 * sigma))
    result = quietly(sp.diags(sigma - 1), "exp(-4500j*z)", np.ones(100), eigen=True)
    assert_right(result, np.exp(-4500j * (sigma - 1)))
    assert "oscillates too fast" in quietly(sp.diags(sigma[::10]), "sin(1e7*z)", np.ones(10)).message


@pytest.mark.parametrize(
    "bump", ["1e-4*(abs(z-0.623)<3e-4)", "1e-6*(abs(z-0.623)<1e-4)", "1e-5*exp(-((z-0.623)/5e-4)^2)"]
)
@pytest.mark.parametrize("eigen", [False, True])
def test_a_low_narrow_feature_on_a_curve_is_seen(bump, eigen):
    x = np.append(np.linspace(0.01, 1, 40), 0.623)
    height = (
        float(bump[:4])
        * np.exp(-(((x - 0.623) / 5e-4) ** 2) * ("exp" in bump))
        * (abs(x - 0.623) < 3e-4 + ("exp" in bump))
    )
    result = quietly(sp.diags(x), f"exp(-5*z)*(1+{bump})", np.ones(41), eigen=eigen, tol=1e-10)
    assert_right(result, np.exp(-5 * x) * (1 + height), 1e-10)


def test_a_matrix_free_exponential_says_that_it_is_not_expm():
    assert "not expm" in repr(quietly(aslinearoperator(np.triu(chain(20))), "exp(-z)", gaussian(20)))
    assert not quietly(aslinearoperator(chain(20)), "exp(-z)", gaussian(20)).notes


@pytest.mark.parametrize(
    "container", [np.asarray, sp.coo_matrix, pd.DataFrame, lambda A: A.astype(np.complex64)]
)
def test_single_precision_is_noticed_in_any_container(container):
    assert gmfdist.trace(container(laplacian(40, np.float32)), "polar").value == 39
    assert gmfdist.trace(laplacian(40, np.float32).astype(float), "polar").value == 40


def _save_in_hdf5(path, A):
    with h5py.File(path, "w") as file:
        file["A"] = A


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("A.npy", np.save),
        ("A.npz", lambda path, A: sp.save_npz(path, sp.csr_array(A))),
        ("A.npz", lambda path, A: sp.save_npz(path, sp.csc_array(A))),
        ("A.npz", lambda path, A: sp.save_npz(path, sp.coo_array(A))),
        ("A.mat", lambda path, A: scipy.io.savemat(path, {"A": A})),
        ("A.h5", _save_in_hdf5),
    ],
)
def test_single_precision_is_noticed_in_a_file_and_the_summary_says_so(tmp_path, capsys, name, save):
    save(tmp_path / name, laplacian(40, np.float32))
    words = [
        "--matrix",
        tmp_path / name,
        "--function",
        "polar",
        "--engine",
        "scipy",
        "--report",
        tmp_path / "r.json",
    ]
    assert main(["trace", *map(str, words)]) == 0
    report = json.loads((tmp_path / "r.json").read_text())
    assert report["trace"]["values"] == [39]
    assert "count as zero" in report["notes"][0] and report["notes"][0] in capsys.readouterr().out


@needs_petsc
@pytest.mark.parametrize(
    "options",
    [
        "--solver direct -- -gmf_mat_cholmod_dbound 3",
        "--solver direct -- -gmf_pc_type jacobi",
        "--solver iterative -- -gmf_ksp_type preonly",
        "--solver direct -- -gmf_ksp_error_if_not_converged 0",
    ],
)
def test_a_solver_that_options_have_changed_is_not_trusted(tmp_path, options):
    A, b = sp.kronsum(chain(25), chain(25), "csr"), gaussian(625)
    sp.save_npz(tmp_path / "A.npz", A)
    np.save(tmp_path / "b.npy", b)
    words = "run --matrix A.npz --vector b.npy --eigen --function sqrt --poles zolotarev:4"
    done = command(
        *f"{words} --tol 1e-4 --max-steps 60 --out y.npy --report - {options}".split(), cwd=tmp_path
    )
    (entry,) = json.loads(done.stdout)["results"]
    miss = np.linalg.norm(np.load(tmp_path / "y.npy") - by_eigenvalues(A.toarray(), np.sqrt, b))
    assert miss <= (entry["absolute_bound"] or np.inf)
    assert entry["converged"] or "not_converged" not in options


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("unit", [1, 1j])
@pytest.mark.parametrize("tiny", [0, 2.0**-52])
def test_a_dense_sum_tells_a_zero_singular_value_from_a_tiny_one(engine, unit, tiny):
    A = unit * np.array([[1, 1, 0], [1, 1 + tiny, 0], [0, 0, 3]])
    sigma = np.array([tiny / 2, 2, 3])
    found = gmfdist.trace(A, "tikhonov(1e-6)", tol=1e-8, engine=engine)
    exact = (sigma / (sigma**2 + 1e-12)).sum()
    assert abs(found.value - exact) <= found.error < 1e-3
    assert found.converged == (not tiny)


def test_a_note_says_so_if_f_lives_only_below_the_rank_tolerance():
    A = np.diag([1e-18, *np.linspace(1, 2, 30)])
    result = gmfdist.apply(aslinearoperator(A), "z<1e-17", np.ones(31))
    assert result.converged and not result.y.any() and "count as zero" in repr(result)


@needs_petsc
def test_a_full_space_leaves_no_residual_to_spoil_the_bound():
    call, outcome = list(calls(80, 2))[1]  # the diagonal of an inverse, with a contrast of 1e9
    judge(call, outcome)
    assert (outcome.state, outcome.fault) == ("converged", "")


@pytest.mark.parametrize(
    ("f", "exact", "options"),
    [
        ("(z/1e-40)/(1+(z/1e-40)^2)", lambda x: x / (1 + x * x), {}),
        ("(z/1e-40)/(1+(z/1e-40)^2)", lambda x: x / (1 + x * x), {"eigen": True}),
        ("tanh(z/1e-40)", np.tanh, {}),
    ],
)
def test_a_function_that_lives_forty_decades_below_the_norm_is_not_overlooked(f, exact, options):
    sigma = np.append(1e-40 * np.linspace(1, 2, 300), np.linspace(1, 2, 300))
    A, y = sp.diags(sigma), exact(sigma / 1e-40)
    assert_honest(quietly(A, f, np.ones(600), poles="polynomial", **options), y)
    found = gmfdist.trace(A, f, poles="polynomial", atol=1e-3, max_probes=16, **options)
    assert abs(found.value - y.sum()) <= found.error


def test_a_gram_function_is_judged_at_the_scale_of_the_shortest_row():
    result = quietly(np.diag([1e-45, 1.0]), None, np.ones(2), gram="exp(-z/1e-90)")
    assert result.rank_tol == 0
    assert_honest(result, np.array([np.exp(-1), 0]))


def test_the_bound_covers_what_an_overflow_in_the_formula_loses():
    result = quietly(np.diag([1.0, 2]), "1/(1+exp(720*z))", np.ones(2), eigen=True, atol=1e-300)
    assert result.converged and result.results[0].absolute_bound >= np.exp(-720)


def test_a_dense_sum_of_an_operator_with_a_null_space_is_honest():
    found = gmfdist.trace(aslinearoperator(np.ones((4, 4))), "tikhonov(1e-4)", tol=1e-10)
    assert abs(found.value - 4 / (16 + 1e-8)) <= found.error
