"""Functions of the Gram matrix, bilinear forms, and f◇(A) inside SciPy's solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg as sla

import gmfdist
from tests.applications.support import gmf, of_gram
from tests.oracle import ENGINES, with_singular_values
from tests.oracle import error as distance

SHAPES = {
    "tall": (50, 30, 30),
    "wide": (30, 50, 30),
    "deficient": (40, 40, 25),
    "wide deficient": (30, 50, 20),
}
OF_EIGENVALUES = {
    "cos(3*sqrt(z))": lambda x: np.cos(3 * np.sqrt(x)),
    "cosh(sqrt(z))": lambda x: np.cosh(np.sqrt(x)),
    "1/(z+0.01)": lambda x: 1 / (x + 0.01),
    "sqrt": np.sqrt,
}


def matrix(kind, complex_=False):
    m, n, rank = SHAPES[kind]
    return with_singular_values(np.geomspace(0.05, 2, rank), (m, n), complex_=complex_)


def vectors(*shape):
    return np.random.default_rng(7).standard_normal(shape)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("kind", SHAPES)
def test_gram_functions_beside_y(kind, engine):
    A = matrix(kind, complex_="deficient" in kind)
    b = vectors(A.shape[1])
    result = gmfdist.apply(sp.csr_array(A), "sin", b, gram=list(OF_EIGENVALUES), engine=engine)
    assert result.converged and distance(result.y, gmf(A, np.sin) @ b) <= 1e-8
    for y, entry, h in zip(result.gram.y.T, result.gram.results, OF_EIGENVALUES.values(), strict=True):
        assert distance(y, of_gram(A, h) @ b) <= entry.error_bound + 1e-13 <= 1.01e-8


@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize(
    "options", [{"transpose": True}, {"poles": "shift-invert"}, {"recurrence": "two-pass"}]
)
def test_a_gram_function_alone(kind, options):
    A = matrix(kind)
    B = A.T if "transpose" in options else A
    b = vectors(B.shape[1], 2)
    y = gmfdist.apply(A, None, b, gram="exp(-z)", **options).y
    assert distance(y, of_gram(B, lambda x: np.exp(-x)) @ b) <= 1e-8


@pytest.mark.parametrize("A", [np.diag([2.0, 1, 0]), np.eye(2, 3), np.zeros((3, 3))])
def test_the_null_space_gets_h_of_zero(A):
    assert gmfdist.apply(A, None, [0, 0, 2], gram="3+z").y == pytest.approx([0, 0, 6])
    with pytest.raises(gmfdist.InputError, match="finite at 0"):
        gmfdist.apply(A, None, [1, 1, 1], gram="1/z")


@pytest.mark.parametrize("engine", ENGINES)
def test_bilinear_forms_lie_within_their_bounds(engine):
    A = with_singular_values(np.geomspace(0.1, 2, 120), (150, 120), complex_=True)
    z, b = vectors(150, 3) + 1j * vectors(3, 150).T, vectors(120, 2)
    exact = np.hstack([z.conj().T @ gmf(A, f) @ b for f in (np.sqrt, np.sinh)])
    form = gmfdist.bilinear(A, ["sqrt", "sinh"], z, b, tol=0, atol=1e-4, engine=engine)
    assert form.converged and form.value.shape == (3, 4)
    assert (np.abs(form.value - exact) <= form.bound).all() and form.bound.max() <= 1.001e-4
    single = gmfdist.bilinear(A, "sqrt", z[:, 0], b[:, 0], engine=engine)
    assert np.ndim(single.value) == 0 and abs(single.value - exact[0, 0]) <= single.bound <= 1e-5


@pytest.mark.parametrize(("z", "message"), [([1, 1], "z has 2 entries"), ([1, 1, np.inf], "z holds inf")])
def test_a_bad_z(z, message):
    with pytest.raises(gmfdist.InputError, match=message):
        gmfdist.bilinear(np.eye(3, 2), "sqrt", z, [1, 1])


@pytest.mark.parametrize("view", [sla.aslinearoperator, gmfdist.MatrixFunction.as_linear_operator])
@pytest.mark.parametrize("kind", ["tall", "wide deficient"])
def test_linear_operator_and_its_adjoint(view, kind):
    A = matrix(kind, complex_=True)
    exact, (m, n) = gmf(A, lambda z: z * np.exp(1j * z)), A.shape
    with gmfdist.MatrixFunction(A, "z*exp(1j*z)") as F:
        L = view(F)
        assert (L.shape, L.dtype) == (A.shape, complex)
        for operator, known in ((L, exact), (L.H, exact.conj().T), (L.T, exact.T)):
            for columns in ((), (1,), (2,)):
                x = vectors(known.shape[1], *columns)
                y = operator @ x
                assert y.shape == (known @ x).shape and distance(y, known @ x) <= 1e-8
    assert (m, n) == L.shape
    with pytest.raises(gmfdist.InputError, match="closed"):
        L @ np.ones(n)


def test_scipys_solvers_take_it_as_it_is():
    A = with_singular_values(np.linspace(1, 2, 12), (30, 12))
    d, b = vectors(30), vectors(12)
    with gmfdist.MatrixFunction(A, "sqrt", tol=1e-11) as F:
        x = sla.lsqr(F, d, atol=1e-10, btol=1e-10)[0]
        assert distance(x, np.linalg.pinv(gmf(A, np.sqrt)) @ d) <= 1e-8
        assert sla.svds(F, 1, tol=1e-8, v0=b)[1] == pytest.approx(np.sqrt(2))
        # The residual is all but orthogonal to the range: a solver may ask for this product.
        residual = d - A @ np.linalg.lstsq(A, d, rcond=None)[0]
        assert np.linalg.norm(F.rmatvec(residual)) <= 1e-11 * np.linalg.norm(residual)
        with pytest.raises(gmfdist.ConvergenceError):
            F.H @ residual
    with gmfdist.MatrixFunction(A, None, gram="1+sqrt(z)", tol=1e-11) as F:
        exact = np.linalg.solve(of_gram(A, lambda x: 1 + np.sqrt(x)), b)
        for solver in (sla.cg, sla.gmres, sla.bicg):
            assert distance(solver(F, b, rtol=1e-10)[0], exact) <= 1e-8


def test_an_operator_refuses_what_it_cannot_stand_for():
    A = sp.diags_array(np.geomspace(1e-3, 1, 60))
    with gmfdist.MatrixFunction(A, "sqrt", max_steps=3) as F, pytest.raises(gmfdist.ConvergenceError):
        F.matvec(np.ones(60))
    with (
        gmfdist.MatrixFunction(A, ["sin", "cos"]) as F,
        pytest.raises(gmfdist.InputError, match="one function"),
    ):
        F.as_linear_operator()
