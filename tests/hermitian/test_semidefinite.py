"""f◇(A) b of a Hermitian A, without being told."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from tests.hermitian.support import banded, by_eigh, exactly, mesh, plan, with_eigenvalues
from tests.oracle import assert_right, by_svd, gaussian, quietly

GRID, B = mesh(25, 20), gaussian(500)


def test_it_takes_the_root_of_the_steps():
    grid, b, options = mesh(40, 40), gaussian(1600), {"recurrence": "compressed"}
    exact = exactly(grid, np.sqrt, b)
    itself, squared = (gmfdist.apply(grid.X, "sqrt", b, form=form, **options) for form in ("auto", "direct"))
    for result in (itself, squared):
        assert_right(result, exact)
    assert (itself.pole_axis, squared.pole_axis) == ("sigma", "sigma^2")
    assert itself.counts["products"] < squared.counts["products"] / 3
    assert "--eigen" not in plan(itself)


@pytest.mark.parametrize(
    ("A", "f", "options"),
    [
        (GRID.X, "sqrt", {"poles": "-0.01,inf"}),
        (GRID.X, "tikhonov(0.1)", {}),
        (aslinearoperator(GRID.X), "sqrt", {}),
        (GRID.X + sp.eye(500, k=7) * 1e-9, "sqrt", {}),
    ],
)
def test_the_gram_matrix_stays_where_it_was_asked_for_or_is_needed(A, f, options):
    result = gmfdist.apply(A, f, B, **options)
    assert result.converged and result.pole_axis == "sigma^2"


def test_functions_of_the_gram_matrix_share_the_run():
    grid = mesh(25, 20, free=True)
    result = gmfdist.apply(grid.X, "sin(5*z)", B, gram="cos(5*sqrt(z))")
    assert_right(result, exactly(grid, lambda z: np.sin(5 * z), B))
    assert_right(result.gram, exactly(grid, lambda z: np.cos(5 * z), B))
    assert result.pole_axis == result.gram.pole_axis == "sigma"


def test_a_matrix_that_is_hermitian_to_rounding_and_has_no_proof_of_its_sign():
    A, b = with_eigenvalues(np.r_[0, 0, np.geomspace(1e-4, 1, 60)], complex_=True), gaussian(62)
    assert (A != A.conj().T).any()
    result = gmfdist.apply(A, "pinv", b)
    assert_right(result, by_svd(A, "pinv", b))
    assert result.pole_axis == "sigma"


@pytest.mark.parametrize("options", [{}, {"certify": "never"}, {"interval": (4e-4, 1)}])
@pytest.mark.parametrize(("name", "f"), [("polar", np.sign), ("pinv", np.reciprocal)])
def test_the_bound_covers_a_negative_eigenvalue_that_b_hardly_touches(name, f, options):
    known = banded(np.r_[-5e-4, np.linspace(5e-4, 1, 1199)])
    b = known.V @ np.where(known.values < 0, 1e-4, 1.0)
    exact = exactly(known, f, b)
    for tol in (1e-3, 1e-8):
        result = quietly(known.X, name, b, tol=tol, **options)
        assert_right(result, exact, tol)
        assert np.linalg.norm(result.y - exact) <= result.results[0].absolute_bound
    assert "turned out to be indefinite" in plan(result)


def test_the_users_f_need_not_take_zero_or_negative_numbers():
    def strict(z):
        assert (z > 0).all()
        return np.log(z)

    A = np.array([[1.0, 3], [3, 1]])
    assert_right(gmfdist.apply(A, strict, B[:2]), by_svd(A, np.log, B[:2]))


def test_the_gram_matrix_is_tried_if_that_falls_short():
    """Each of its steps does the work of two on a polynomial in z²."""
    A, b = np.diag(np.linspace(0, 1, 200)), gaussian(200)
    result = gmfdist.apply(A, "z^15", b, max_steps=9)
    assert_right(result, by_eigh(A, lambda z: z**15, b))
    assert result.pole_axis == "sigma^2" and "fell short" in plan(result)
