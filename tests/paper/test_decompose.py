import numpy as np
import pytest
import scipy.sparse as sp
from numpy.linalg import norm
from scipy.sparse.linalg import aslinearoperator

from gmfdist import InputError, apply, decompose
from tests.paper.problems import problem

P = problem(40, 30, np.geomspace(0.5, 5, 30))


@pytest.mark.parametrize("recurrence", ["full", "short"])
@pytest.mark.parametrize("form", ["direct", "transposed"])
@pytest.mark.parametrize("scale", [1e-150, 1e150])
def test_b_and_the_poles_are_in_the_users_scale(scale, form, recurrence):
    plain, d = (decompose(s * P.A, P.b, 20, "eds", recurrence, form=form) for s in (1, scale))
    assert norm((P.A.T if d.transposed else P.A) @ d.Q - d.P @ (d.B / scale)) < 1e-13
    np.testing.assert_allclose(np.array(d.poles) / scale**2, plain.poles, rtol=0.5)
    assert P.error(d.approximation("polar"), np.ones_like) < 1e-11


@pytest.mark.parametrize(("kind", "solver"), [(sp.coo_array, "iterative"), (aslinearoperator, "auto")])
@pytest.mark.parametrize("recurrence", ["full", "short"])
def test_iterative_solves_and_a_complex_vector(kind, solver, recurrence):
    b = P.b + 1j * P.b[::-1]
    d = decompose(kind(P.A), b, 20, "eds", recurrence, solver=solver)
    assert norm(d.approximation("sqrt") - P.U @ (np.sqrt(P.sigma) * (P.V.T @ b))) < 1e-10


def test_a_conjugate_pair_reproduces_its_function_in_real_arithmetic():
    d = decompose(P.A, P.b, 3, "2+3i,2-3i")
    assert (d.poles, d.Q.dtype) == ((2 + 3j, 2 - 3j), float)
    assert P.error(d.approximation("z/((z^2-2)^2+9)"), lambda z: z / ((z * z - 2) ** 2 + 9)) < 1e-13
    assert decompose(P.A, P.b, 2, "2+3i,2-3i").B.shape == (2, 2)


def test_the_short_recurrence_serves_vectors_that_run_out_at_different_steps_and_both_bases():
    b = np.column_stack([P.V[:, 0], P.b, P.V[:, :2].sum(axis=1)])
    result = apply(P.A, "sqrt", b, gram="exp(-z)", poles="eds", recurrence="short")
    assert result.converged
    assert norm(result.y - (P.U * np.sqrt(P.sigma)) @ P.V.T @ b) < 1e-7
    assert norm(result.gram.y - (P.V * np.exp(-(P.sigma**2))) @ P.V.T @ b) < 1e-7


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 0}, "steps must be"),
        ({"steps": 2.5}, "steps must be"),
        ({"recurrence": "two-pass"}, "'full' or 'short'"),
        ({"tol": 1e-3}, "no tol"),
        ({"pole": "eds"}, "did you mean 'poles'"),
        ({"b": np.ones((30, 2))}, "one vector"),
        ({"b": np.ones(40)}, "transpose"),
        ({"b": np.full(30, np.nan)}, "NaN"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        decompose(**{"A": P.A, "b": P.b, "steps": 3} | change)


def test_bad_approximations():
    d = decompose(P.A, P.b, 6)
    with pytest.raises(InputError, match="has 6 steps"):
        d.approximation("sqrt", 7)
    with pytest.raises(InputError, match=r"log\(z-2\) is undefined"):
        d.approximation("log(z-2)")


def test_transpose_decomposes_the_adjoint():
    d = decompose(P.A.T, P.b, 20, transpose=True)
    assert not d.transposed
    assert P.error(d.approximation("sqrt"), np.sqrt) < 1e-11
