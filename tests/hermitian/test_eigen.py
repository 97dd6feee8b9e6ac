"""The ordinary f(A) b, from Python."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gmfdist
from gmfdist import InputError
from tests.accuracy.hermitian import generate
from tests.accuracy.sweep import run_case
from tests.hermitian.cases import CASES
from tests.hermitian.support import banded, by_eigh, exactly, mesh, plan, with_eigenvalues
from tests.launch import needs_petsc, python
from tests.oracle import ENGINES, assert_right, error, gaussian, quietly

eigen = partial(quietly, eigen=True)
SMALL, B = with_eigenvalues(np.linspace(-1, 2, 30)), gaussian(30)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_case(case, engine):
    case(partial(quietly, engine=engine))


@needs_petsc
def test_on_three_ranks():
    done = python("-m", "mpi4py", "-m", "tests.hermitian.on_ranks", ranks=3, timeout=200)
    assert (done.returncode, done.stdout) == (0, "all checked\n"), done.stderr


@needs_petsc
def test_a_slice_of_the_sweep():
    outcomes = [run_case(seed, generate=generate, longest=3000) for seed in range(50, 75)]
    assert [(o.fault, o.seed, o.label) for o in outcomes if o.fault] == []
    assert sum(o.converged for o in outcomes) >= 15


def test_an_operator_needs_no_adjoint_and_must_be_hermitian():
    result = eigen(LinearOperator(SMALL.shape, SMALL.__matmul__, dtype=float), "exp(-3j*z)", B)
    assert_right(result, la.expm(-3j * SMALL) @ B)
    with pytest.raises(InputError, match=r"not Hermitian: .* differ by \d"):
        eigen(aslinearoperator(np.triu(SMALL)), "exp", B)


def test_the_lower_end_of_an_operator_is_assumed_and_says_so():
    grid, b = mesh(30, 20), gaussian(600)
    result = eigen(aslinearoperator(grid.X), "1/z", b)
    assert_right(result, exactly(grid, np.reciprocal, b))
    assert result.lower_end == "assumed" and "no eigenvalue outside [0.00" in repr(result)


def test_a_narrow_spectrum_far_from_zero_keeps_its_digits():
    A = 1e6 * np.eye(30) + np.diag(np.linspace(0, 1e-6, 30))
    assert_right(eigen(aslinearoperator(A), "z^-0.5", B, tol=1e-12), A.diagonal() ** -0.5 * B, 1e-12)


@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_extreme_scales(scale):
    A = SMALL + 1.5 * np.eye(30)
    assert_right(eigen(scale * A, "sqrt", B), by_eigh(A, np.sqrt, B) * scale**0.5)


def test_an_f_that_is_infinite_at_zero_needs_a_b_in_the_range():
    grid, b = mesh(12, 9, free=True), gaussian(108)
    with pytest.raises(InputError, match=r"z = 0, .*Without --eigen"):
        eigen(grid.X, "1/sqrt(z)", b)
    exact = exactly(grid, lambda z: np.where(z > 0, z**-0.5, 0), b)
    assert_right(eigen(grid.X, "1/sqrt(z)", b - b.mean()), exact)


def test_a_rank_tolerance_forgives_errors_in_a():
    known, b = banded(np.r_[np.linspace(-1e-7, 1e-7, 50), np.geomspace(1e-5, 1, 1150)]), gaussian(1200)
    with pytest.raises(InputError, match="--rank-tol"):
        eigen(known.X, "sqrt", b)
    result = eigen(known.X, "sqrt", b, rank_tol=1e-6)
    assert_right(result, exactly(known, lambda z: np.where(z > 1e-6, np.sqrt(z), 0), b))
    assert result.rank_tol == 1e-6


def test_both_ends_may_be_singular_points():
    """The adjacency matrix of a ring, halved: its eigenvalues are the cosines of 2πk/n."""
    A, b = sp.diags([0.5] * 4, [-59, -1, 1, 59], (60, 60)), gaussian(60)
    exact = np.fft.ifft(np.abs(2 * np.pi * np.fft.fftfreq(60)) * np.fft.fft(b)).real
    assert_right(eigen(A, "acos", b, tol=1e-6), exact, 1e-6)


def test_a_removable_singularity_is_passed_over():
    grid, b = mesh(12, 9, free=True), gaussian(108)
    for text, f in (("sin(z)/z", np.positive), ("sin(sqrt(z))/sqrt(z)", np.sqrt)):
        assert_right(eigen(grid.X, text, b), by_eigh(grid.X, lambda z, f=f: np.sinc(f(z) / np.pi), b))


@pytest.mark.parametrize("kind", [np.asarray, aslinearoperator])
def test_a_limit_at_zero_serves_inside_the_spectrum_too(kind):
    A = with_eigenvalues(np.arange(-10, 20) / 10)
    result = eigen(kind(A), "(1-exp(-z))/z", B)
    assert_right(result, la.expm(np.block([[-A, B[:, None]], [np.zeros((1, 31))]]))[:30, 30])
    assert "its limit, 1," in plan(result)


def test_a_formula_that_cancels_gives_no_false_limit():
    A, b = np.diag([0.0, 1, 4]), np.ones(3)
    assert_right(eigen(A, "(1-cos(sqrt(z)))/z", b), np.array([0.5, 1 - np.cos(1), (1 - np.cos(2)) / 4]))
    with pytest.raises(InputError, match="its formula does not show it"):
        eigen(A, lambda z: (1 - np.cos(np.sqrt(z))) / z, b)


@pytest.mark.parametrize("kind", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("first", [-10, -29, 0])
@pytest.mark.parametrize(
    ("text", "at"), [("abs(z)<1e-8", 0), ("exp(-1e12*z^2)", 0), ("abs(abs(z)-0.3)<1e-8", 0.3)]
)
def test_a_narrow_feature_is_seen_wherever_the_origin_lies(text, at, first, kind):
    A = with_eigenvalues(np.arange(first, first + 30) / 10)
    exact = by_eigh(A, lambda z: np.abs(np.abs(z) - at) < 0.01, B)
    assert_right(eigen(kind(A), text, B, tol=1e-4), exact, 1e-4)


@pytest.mark.parametrize("text", ["abs(z)>0", "abs(z)^0.01"])
def test_an_eigenvalue_at_a_point_where_f_is_unlike_its_neighbours_is_not_converged(text):
    result = eigen(np.diag([-1.0, 0, 1]), text, np.ones(3), tol=0.1)
    assert not result.converged and error(result.y, np.array([1.0, 0, 1])) <= result.error_bound


def test_rows_and_columns_must_have_their_labels_in_one_order():
    A = pd.DataFrame([[2.0, 1], [1, 2]], list("ab"), list("ab"))[["b", "a"]]
    b = pd.Series({"b": 0.0, "a": 1})
    with pytest.raises(InputError, match="another order"):
        eigen(A, "exp", b)
    assert_right(eigen(A.loc[:, A.index], "exp", b), la.expm(np.array([[2.0, 1], [1, 2]]))[0])


def test_long_heat_flow_takes_one_pole():
    grid, b = mesh(3000, 2, free=True), gaussian(6000)
    result = eigen(grid.X, "exp(-1e6*z)", b)
    assert_right(result, exactly(grid, lambda z: np.exp(-1e6 * z), b))
    assert (result.factorizations, result.lower_end, result.rank_tol) == (1, "not-needed", 0)
    assert result.steps < 30


@pytest.mark.parametrize("least", [0.0, -3e-5])
def test_a_count_finds_the_end_that_a_steep_f_needs(least):
    known, b = banded(np.r_[least, np.geomspace(1e-6, 1, 2999)]), gaussian(3000)
    result = eigen(known.X, "exp(-1e6*z)", b, tol=1e-6)
    assert_right(result, exactly(known, lambda z: np.exp(-1e6 * z), b), 1e-6)
    assert "counted" in plan(result) and least - 1e-5 < result.interval[0] <= least


def test_precise_products_get_below_the_model_of_rounding():
    """κ is 3e7, so 4 eps·κ is above the tolerance."""
    L = sp.diags([-1.0, 2, -1], [-1, 0, 1], (9000, 9000))
    modes = np.sin(np.pi * np.outer(np.arange(1, 9001), k := np.array([1, 2, 5, 4000])) / 9001)
    result = eigen(L, "z^-0.5", modes.sum(axis=1))
    assert_right(result, modes @ (0.5 / np.sin(np.pi * k / 18002)))
    assert "precise products" in plan(result)
    assert result.lower_end == "certified" and result.interval[0] <= 4 * np.sin(np.pi / 18002) ** 2


def test_a_positive_vector_shows_the_lower_end_of_a_laplacian():
    grid, b = mesh(400, 100), gaussian(40_000)
    result = eigen(grid.X, "z^-0.5", b, poles="-1e-4,-1e-2")
    assert_right(result, exactly(grid, lambda z: z**-0.5, b))
    assert (result.lower_end, result.factorizations) == ("certified", 2) and "positive vector" in plan(result)
    assert grid.values.min() / 4 < result.interval[0] <= grid.values.min()


def test_functions_share_a_basis_if_they_are_hard_at_the_same_end():
    grid, b = mesh(25, 20, free=True), gaussian(500)
    functions = {"sqrt": np.sqrt, "exp(-300*z)": lambda z: np.exp(-300 * z), "cos": np.cos}
    for more, origins in (({}, 1), ({"log(1-z)": lambda z: np.log(1 - z)}, 2)):
        result = eigen(grid.X, list(functions | more), b)
        for y, f in zip(result.y.T, (functions | more).values(), strict=True):
            assert error(y, exactly(grid, f, b)) <= 1e-8
        assert result.converged and plan(result).count("runs on A itself") == origins


@pytest.mark.parametrize("recurrence", ["full", "short", "two-pass"])
@pytest.mark.parametrize("poles", ["polynomial", "zolotarev:3", "adaptive", "-1.5,inf"])
def test_any_method(recurrence, poles):
    result = eigen(SMALL, "sqrt(z+1.1)", B, poles=poles, recurrence=recurrence, tol=1e-7)
    assert_right(result, by_eigh(SMALL, lambda z: np.sqrt(z + 1.1), B), 1e-7)


def test_an_interval_is_of_eigenvalues():
    known, b = banded(np.linspace(-0.5, 1, 1200)), gaussian(1200)
    A, exact = aslinearoperator(known.X), exactly(known, lambda z: 1 / (z + 0.51), b)
    result = eigen(A, "1/(z+0.51)", b, interval=(-0.5, 1))
    assert_right(result, exact)
    assert (result.lower_end, result.interval) == ("given", (-0.5, 1))
    for wrong in ((-0.3, 1), (-0.499, 1), (-0.5, 0.9)):
        result = eigen(A, "1/(z+0.51)", b, interval=wrong)
        assert result.reason == "interval-violated" and "eigenvalue" in result.message
        assert error(result.y, exact) <= 1e-8


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"poles": [0.5]}, "inside the spectrum"),
        ({"gram": "exp"}, "exclude each other"),
        ({"form": "transposed"}, "no transposed form"),
        ({"eigen": False, "interval": (-1, 2)}, "0 ≤ LO"),
        ({"eigen": "yes"}, "true or false"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        eigen(SMALL, "exp", B, **options)


def test_other_calls_refuse_it():
    for call in (
        partial(gmfdist.regularize, SMALL, B, 0.1),
        partial(gmfdist.network, np.abs(SMALL)),
        partial(gmfdist.decompose, SMALL, B, 3),
    ):
        with pytest.raises(InputError, match="eigen does not apply"):
            call(eigen=True)


def test_an_operator_keeps_its_factorizations_and_has_an_adjoint(monkeypatch):
    # With several threads the third call would change to partial fractions, which have poles of their own.
    monkeypatch.setattr("gmfdist.planning.rates.FRACTIONS", np.inf)
    grid, b = mesh(700, 2, free=True), gaussian(1400)
    exact = exactly(grid, lambda z: (1 + 2j) * np.sqrt(z), b)
    with gmfdist.MatrixFunction(grid.X, "(1+2j)*sqrt(z)", eigen=True) as F:
        assert (F.shape, F.dtype) == ((1400, 1400), complex)
        first = F.apply(b)
        assert_right(first, exact)
        assert error(F.H @ b, exact.conj()) <= 1e-8
        assert error(F.as_linear_operator().matvec(b), exact) <= 1e-8
        assert 0 < first.factorizations == F.apply(b).factorizations


def test_bilinear():
    z = gaussian(30, seed=2)
    form = gmfdist.bilinear(SMALL, "exp", z, B, eigen=True)
    assert form.converged and abs(form.value - z @ la.expm(SMALL) @ B) <= form.bound < 1e-6
