"""``factors``, in Python and as a command."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from gmfdist import ConvergenceWarning, InputError, factors
from gmfdist.cli import main
from tests.accuracy.forcing import used
from tests.many.support import soft, whole, with_outliers
from tests.oracle import ENGINES, with_singular_values

OUTLIERS = [1, 0.8, 0.8, 0.55, 0.41]


def assert_factors(found, exact):
    assert found.converged, found.result.message
    error = np.linalg.norm((found.U * found.values) @ found.Vh - exact, 2 if len(exact) < 200 else None)
    assert error <= (found.error_bound + 1e-14) * np.abs(found.values).max() <= 1e-8
    for vectors in (found.U, found.Vh.conj().T):
        assert np.allclose(vectors.conj().T @ vectors, np.eye(len(found.values)), 0, 1e-8)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("shape", "complex_"), [((1500, 1200), False), ((1200, 1500), True), ((40, 50), True)]
)
def test_a_threshold_finds_its_own_rank(shape, complex_, engine):
    problem = with_outliers(shape, OUTLIERS, complex_)
    found = factors(problem.A, "soft(0.3)", engine=engine)
    assert_factors(found, whole(problem, soft))
    assert found.singular_values == pytest.approx(OUTLIERS, abs=1e-12)
    assert used("leading", found.result) == (min(shape) > 1000)


@pytest.mark.parametrize("shape", [(1500, 1200), (50, 40)])
def test_a_rank_keeps_the_leading_triplets(shape):
    problem = with_outliers(shape, OUTLIERS)
    assert_factors(factors(aslinearoperator(problem.A), rank=3), whole(problem, np.abs, 3))
    assert_factors(factors(problem.A, "sqrt", rank=4, transpose=True), whole(problem, np.sqrt, 4).T)
    assert len(factors(problem.A, "soft(0.3)", rank=9).values) == 5
    with pytest.warns(ConvergenceWarning, match="another --rank"):
        assert not factors(problem.A, rank=2).converged


def test_empty_rows_a_huge_scale_and_a_rank_beyond_that_of_the_matrix():
    A = 1e100 * np.pad(with_singular_values([2.0, 1.0], (8, 6)), ((1, 2), (3, 0)))
    found = factors(sp.csr_array(A), rank=5)
    assert found.converged and found.singular_values == pytest.approx([2e100, 1e100])
    assert np.allclose((found.U * found.values) @ found.Vh / 1e100, A / 1e100, 0, 1e-13)


def test_small_singular_values_come_from_the_svd():
    found = factors(with_singular_values([1, 1e-3, 1e-6, 1e-9], (300, 200)), "z>1e-7", tol=1e-6)
    assert found.converged and found.singular_values == pytest.approx([1, 1e-3, 1e-6], rel=1e-8)


@pytest.mark.parametrize("A", [np.zeros((4, 3)), np.eye(4, 3)])
def test_nothing_above_the_threshold(A):
    found = factors(A, "soft(2)")
    assert found.converged and (found.U.shape, found.Vh.shape) == ((4, 0), (0, 3)) and "rank 0" in repr(found)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "need a rank"),
        ({"rank": 0}, "rank must be"),
        ({"rank": 1.5}, "rank must be"),
        ({"f": ["z", "sqrt"], "rank": 1}, "one name"),
        ({"rank": 1, "eigen": True}, "eigen does not apply"),
        ({"rank": 1, "poles": "eds"}, "poles does not apply"),
        ({"f": "sqrt(1.5-z)", "rank": 1}, "undefined"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        gmfdist.factors(np.diag([2.0, 1]), **arguments)


def test_the_command_writes_three_files(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    problem = with_outliers((30, 40), OUTLIERS)
    scipy.io.mmwrite("A.mtx", problem.A, precision=17)
    common = ["factors", "--matrix", "A.mtx", "--engine", "scipy"]
    assert (
        main([*common, "--function", "soft(0.3)", "--transpose", "--out", "low.npy", "--report", "r.json"])
        == 0
    )
    U, V, values = (np.load(f"low-{name}.npy") for name in ("U", "V", "values"))
    assert np.allclose((U * values[:, 0]) @ V.T, whole(problem, soft).T, 0, 1e-12)
    assert (
        json.loads((tmp_path / "r.json").read_text())["factors"]["singular_values"] == values[:, 1].tolist()
    )
    assert "rank 5" in capsys.readouterr().out
    assert main([*common, "--function", "soft(9)", "--out", "none.csv"]) == 0
    assert not np.loadtxt("none-U.csv").any()
    assert (main([*common, "--rank", "2"]), main(common)) == (3, 2)
