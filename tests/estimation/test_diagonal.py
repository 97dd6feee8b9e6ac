import numpy as np
import pandas as pd
import pytest
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from tests.applications.support import of_gram
from tests.estimation.problems import assert_holds, diagonal_of, factors, hermitian, says
from tests.oracle import ENGINES, gaussian, with_singular_values


@pytest.mark.parametrize("wrap", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("shape", [(40, 25), (25, 40)])
def test_all_entries_of_a_small_matrix(shape, transpose, wrap):
    A = with_singular_values(np.geomspace(1e-2, 2, 20), shape, complex_=True)
    for text, h in (("z>0", lambda x: 1.0 * (x > 0)), ("1/(z+0.1)", lambda x: 1 / (x + 0.1))):
        found = gmfdist.diagonal(wrap(A), text, transpose=transpose, tol=1e-8)
        assert found.converged and found.confidence == 1 and found.values.dtype == float
        np.testing.assert_allclose(
            found.values, np.diag(of_gram(A.conj().T if transpose else A, h)).real, 1e-8
        )


@pytest.mark.parametrize("engine", ENGINES)
def test_chosen_entries_have_bounds(engine):
    A, _, V = factors(sigma := np.geomspace(1e-3, 1, 3000), 3200)
    found = gmfdist.diagonal(A, "1/z", [2999, 4, 4], tol=1e-8, engine=engine)
    assert_holds(found, diagonal_of(V, sigma**-2)[[2999, 4, 4]], 1e-8)
    assert (found.confidence, found.probes) == (1, 0) and found.to_pandas().index.tolist() == [2999, 4, 4]


def test_all_entries_by_sampling():
    A, V = hermitian(values := np.linspace(-0.1, 0.1, 5000), complex_=True)
    found = gmfdist.diagonal(A, "exp(1j*z)", eigen=True, tol=0.1)
    assert_holds(found, diagonal_of(V, np.exp(1j * values)), 0.1)
    assert 0 < found.probes < 200 and found.confidence == 0.99 and "99% confidence" in repr(found)


def test_a_matrix_of_low_rank_is_deflated():
    U = np.linalg.qr(gaussian(4000, 3))[0]
    A = aslinearoperator(U * [5.0, 4, 3]) @ aslinearoperator(U.T)
    found = gmfdist.diagonal(A, "cosh(sqrt(z))", tol=1e-6)
    assert_holds(found, 1 + U**2 @ (np.cosh([5, 4, 3]) - 1), 1e-6)
    assert found.probes < 100 and not says(found, "stored")


def test_too_few_probes_are_said_to_be():
    A, _, V = factors(sigma := np.linspace(1, 3, 3000))
    with pytest.warns(gmfdist.ConvergenceWarning, match="vectors would be needed"):
        found = gmfdist.diagonal(A, "sqrt", max_probes=20, solver="iterative")
    assert not found.converged and (np.abs(found.values - diagonal_of(V, sigma)) <= found.errors).all()


def test_the_entries_of_a_frame_are_its_labels():
    X = pd.DataFrame(gaussian(6, 2), list("abcdef"), ["p", "q"])
    leverage = pd.Series(np.sum(np.linalg.qr(X)[0] ** 2, axis=1), X.index)
    table = gmfdist.diagonal(X, "z>0", ["e", "a"], transpose=True, tol=1e-9).to_pandas()
    pd.testing.assert_series_equal(table.value, leverage[["e", "a"]], check_names=False)
    assert gmfdist.diagonal(X, "z").to_pandas().index.tolist() == ["p", "q"]


@pytest.mark.parametrize(
    ("h", "entries", "keywords", "message"),
    [
        (["z", "z"], None, {}, "one name"),
        ("z", [2], {}, "no entry 2"),
        ("z", [-1], {}, "no entry -1"),
        ("z", [0.5], {}, "whole numbers"),
        ("z", [], {}, "one or more"),
        ("1/z", None, {"transpose": True}, "finite at 0"),
    ],
)
def test_bad_input(h, entries, keywords, message):
    with pytest.raises(gmfdist.InputError, match=message):
        gmfdist.diagonal(gaussian(3, 2), h, entries, **keywords)


def test_left_vectors_that_the_gram_matrix_hides_are_within_the_bound():
    """Beside one huge singular value, AᴴA mixes the vectors of the others, and A magnifies the largest."""
    sigma, left = np.array([2.0, 100.0, 300.0, 1e12]), np.eye(40, 4)
    left[3:, 3] = 37**-0.5
    A = (left * sigma) @ np.linalg.qr(gaussian(4, 4))[0]
    found = gmfdist.diagonal(A, "1/(1+z)", transpose=True, atol=20.0)
    exact = 1 - left**2 @ (sigma**2 / (1 + sigma**2))
    assert (np.abs(found.values - exact) <= found.errors + 1e-3).all()  # Forming A has rounded by 1e-4.
