"""A ``MatrixFunction`` that is called often, copied, or given another function."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from gmfdist import InputError, MatrixFunction
from tests.accuracy.forcing import favouring, used
from tests.many.support import Grid, assert_columns
from tests.oracle import ENGINES, by_svd, error, gaussian

GRID = Grid(40)
A = gaussian(30, 20) + 1j * gaussian(30, 20, seed=2)


@pytest.mark.parametrize(
    ("text", "f", "method"),
    [("exp(-0.05j*z)", lambda z: np.exp(-0.05j * z), "series"), ("z^-0.5", lambda z: z**-0.5, "fractions")],
)
def test_it_becomes_one_linear_map_once_that_pays(text, f, method):
    grid = Grid(70)
    B = gaussian(grid.order, 30)
    with MatrixFunction(grid.L, text, eigen=True) as F:
        results = [F.apply(b) for b in B.T]
        combined = F @ (B[:, -1] - 3 * B[:, -2])
    assert not used(method, results[0]) and used(method, results[-2])
    for b, result in zip(B.T, results, strict=True):
        assert_columns(result, grid.exact(f, b))
    assert error(combined, results[-1].y - 3 * results[-2].y) < 1e-13


def test_each_call_states_what_its_bound_assumes():
    L = GRID.L @ GRID.L  # Gershgorin's discs do not show that it is semidefinite.
    with MatrixFunction(L, "sqrt(z)", eigen=True, certify="never", tol=1e-4) as F:
        plans = [" ".join(F.apply(gaussian(GRID.order, seed=seed)).plan) for seed in range(3)]
    assert all("is taken to have no eigenvalue beyond" in plan for plan in plans)


def test_zero_and_null_vectors_give_exactly_zero_after_the_map_is_built():
    difference = sp.diags([-1.0, 1], [0, 1], (700, 701)).tocsr()
    with favouring("series"), MatrixFunction(difference, "sinh(z)") as F:
        F @ gaussian(701), F @ gaussian(701)
        assert not (F @ np.zeros(701)).any() and not (F @ np.ones(701)).any()


@pytest.mark.parametrize("order", [20, 2000])
def test_a_python_function_that_reads_a_variable_may_change_between_calls(order):
    values, b, level = np.append(np.linspace(0.1, 1, order), [2, 3]), gaussian(order + 2), [1.9999]
    with MatrixFunction(sp.diags(values), lambda z: z * (z > level[0])) as F:
        for level[0] in (1.9999, 1.9999, 1.9999, 2.0001):
            assert error(F @ b, values * (values > level[0]) * b) < 1e-8


def test_other_functions_share_what_is_known_of_the_matrix():
    b = gaussian(GRID.order, 3)
    with favouring("fractions"), MatrixFunction(GRID.L, "z^-0.5", eigen=True) as F:
        G = F.with_function("exp(-100*z)")
        rounds = [(F.apply(b), G.apply(b)) for _ in range(6)]
        assert_columns(rounds[-1][0], GRID.exact(lambda z: z**-0.5, b))
        assert_columns(rounds[-1][1], GRID.exact(lambda z: np.exp(-100 * z), b))
        assert rounds[-1][1].factorizations == rounds[-2][0].factorizations  # Neither evicts the other's.
    with pytest.raises(InputError, match="closed"):
        G @ b


def test_another_function_of_an_adjoint_is_an_adjoint():
    with MatrixFunction(A, "sqrt") as F:
        assert (
            error(F.H.with_function("1j*z^2").toarray(), by_svd(A, lambda z: 1j * z**2, np.eye(20)).conj().T)
            < 1e-8
        )
        assert error(F.with_function(None, gram="z").toarray(), A.conj().T @ A) < 1e-8
        with pytest.raises(InputError, match="not None"):
            F.with_function(None)


def test_the_whole_matrix_must_fit_and_have_one_function():
    with (
        MatrixFunction(sp.identity(100_000), "sqrt", memory="1GB") as F,
        pytest.raises(InputError, match=r"74\.5 GiB"),
    ):
        F.toarray()
    with MatrixFunction(A, ["sqrt", "polar"]) as F, pytest.raises(InputError, match="one function"):
        F.toarray()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda F: pickle.loads(pickle.dumps(F))])
def test_a_copy_has_no_factorizations_and_outlives_the_original(duplicate, engine):
    b = gaussian(GRID.order)
    with MatrixFunction(GRID.L, "z^-0.5", eigen=True, poles="zolotarev:3", tol=1e-10, engine=engine) as F:
        first = F.apply(b)
        other = duplicate(F)
    with other:
        second = other.apply(b)
    assert_columns(second, GRID.exact(lambda z: z**-0.5, b))
    assert (second.factorizations, second.tol, second.engine) == (first.factorizations, 1e-10, engine)


def test_a_pickle_keeps_the_transpose_the_labels_and_a_matrix_free_operator():
    c = gaussian(30)
    with MatrixFunction(aslinearoperator(A), np.sqrt) as F, pickle.loads(pickle.dumps(F.T)) as other:
        assert error(other @ c, by_svd(A.T, "sqrt", c)) < 1e-8
    frame = pd.DataFrame([[2.0, 0], [0, 3]], ["x", "y"], ["a", "b"])
    with MatrixFunction(frame, "z") as F, pickle.loads(pickle.dumps(F)) as other:
        assert other.apply(pd.Series({"b": 1.0, "a": 0})).to_pandas().round(9).to_dict() == {"x": 0, "y": 3}


def test_a_closed_map_cannot_be_pickled():
    F = MatrixFunction(A, "sqrt")
    F.close()
    with pytest.raises(gmfdist.InputError, match="closed"):
        pickle.dumps(F)
