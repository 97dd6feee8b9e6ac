import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import gmfdist
from gmfdist import InputError
from tests.launch import python
from tests.oracle import ENGINES, assert_right, by_svd, error, gaussian, with_singular_values

A = with_singular_values(np.geomspace(1e-3, 1, 50), (70, 50))


def test_columns_come_for_each_function_and_each_vector():
    B = gaussian(50, 3) * [1, 0, 1e5]
    result = gmfdist.apply(A, ["sqrt", np.sinh], B)
    assert [(e.function, e.vector) for e in result.results] == [
        (f, j) for f in ("sqrt", "sinh") for j in range(3)
    ]
    assert result.converged
    assert result.error_bound == max(e.error_bound for e in result.results)
    exact = np.hstack([by_svd(A, f, B) for f in ("sqrt", "sinh")])
    assert (np.linalg.norm(result.y - exact, axis=0) <= 1e-8 * np.linalg.norm(exact, axis=0)).all()
    assert (
        gmfdist.apply(A, ["sqrt"], B[:, 0]).y.shape == gmfdist.apply(A, "sqrt", B[:, :1]).y.shape == (70, 1)
    )


@pytest.mark.parametrize("recurrence", ["auto", "full", "short", "two-pass"])
@pytest.mark.parametrize("poles", ["polynomial", "zolotarev:3"])
def test_vectors_whose_spaces_run_out_at_different_steps(recurrence, poles):
    D = sp.diags(np.linspace(0.5, 2, 40))
    B = np.column_stack([np.eye(40)[3], gaussian(40), np.eye(40)[:3].sum(axis=0)])
    result = gmfdist.apply(D, "sqrt", B, poles=poles, recurrence=recurrence)
    assert_right(result, np.sqrt(D.diagonal())[:, None] * B)


@pytest.mark.parametrize("engine", ENGINES)
def test_inputs_are_not_modified(engine):
    unsorted = sp.csr_matrix(([3.0, 1, 2, 4, 5], [2, 0, 0, 1, 2], [0, 3, 4, 5]), shape=(3, 3))
    tidy, b = sp.csr_array(A), gaussian(50)
    arrays = [unsorted.data, unsorted.indices, tidy.data, tidy.indices, b]
    before = [array.copy() for array in arrays]
    assert_right(gmfdist.apply(unsorted, "pinv", b[:3], engine=engine), by_svd(unsorted, "pinv", b[:3]))
    for array in arrays:
        array.flags.writeable = False
    assert_right(gmfdist.apply(tidy, "pinv", b, engine=engine), by_svd(A, "pinv", b))
    assert all(map(np.array_equal, arrays, before))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.usefixtures("by_runs")
def test_a_matrix_function_keeps_its_factorizations(engine):
    A = with_singular_values(np.geomspace(1e-3, 1, 300), (370, 300))
    with gmfdist.MatrixFunction(A, "sqrt", engine=engine) as F:
        first, second = (F.apply(gaussian(300, seed=seed)) for seed in (1, 2))
        assert 0 < first.factorizations == second.factorizations
        assert_right(second, by_svd(A, "sqrt", gaussian(300, seed=2)))
        assert error(F.H @ gaussian(370), by_svd(A.T, "sqrt", gaussian(370))) < 1e-8
    with pytest.raises(InputError, match="closed"):
        F @ gaussian(300)


def test_a_miss_warns_or_raises():
    with pytest.warns(gmfdist.ConvergenceWarning, match="max-steps") as caught:
        gmfdist.apply(A, "polar", gaussian(50), max_steps=4)
    assert caught[0].filename == __file__
    with (
        gmfdist.MatrixFunction(A, "polar", max_steps=4) as F,
        pytest.raises(gmfdist.ConvergenceError) as raised,
    ):
        F @ gaussian(50)
    assert raised.value.result.reason == "max-steps"


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("shape", [(10, 1), (1, 10), (1, 1), (40, 30), (30, 40)])
def test_matrix_free(shape, engine):
    M = with_singular_values(np.geomspace(1, 1e-3, min(*shape, 25)), shape, complex_=shape[0] == 40)
    result = gmfdist.apply(aslinearoperator(1e100 * M), "polar", gaussian(shape[1]), engine=engine)
    assert_right(result, by_svd(M, "polar", gaussian(shape[1])))
    assert result.nonzeros is None


def test_a_false_or_missing_adjoint_is_refused():
    C = with_singular_values(np.ones(5), (8, 5), complex_=True)
    for adjoint, cause in ((C.T.__matmul__, "not the adjoint"), (None, "rmatvec")):
        with pytest.raises(InputError, match=cause):
            gmfdist.apply(LinearOperator(C.shape, C.__matmul__, adjoint, dtype=complex), "sqrt", np.ones(5))


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((A, "sqrt", np.ones(70)), {}, "70 entries.*--transpose"),
        ((A, "sqrt", np.ones(7)), {}, "7 entries, but 50"),
        ((A, "sqrt", np.ones((50, 2, 2))), {}, "shape"),
        ((A[0], "sqrt", np.ones(50)), {}, "must be a matrix"),
        ((A[:0], "sqrt", np.ones(50)), {}, "empty"),
        (("A.mtx", "sqrt", np.ones(50)), {}, "numbers"),
        ((A, 3, np.ones(50)), {}, "callable"),
        ((A, [], np.ones(50)), {}, "empty"),
        ((A, "sqrt", np.ones(50)), {"tolerance": 1e-3}, "unknown option"),
        ((A, "sqrt", np.ones(50)), {"tol": -1}, "tol must be"),
        ((A, "sqrt", np.ones(50)), {"tol": 0}, "both be 0"),
        ((A, "sqrt", np.ones(50)), {"max_steps": 2.5}, "whole number"),
        ((A, "sqrt", np.ones(50)), {"interval": (2, 1)}, "LO ≤ HI"),
        ((A, "sqrt", np.ones(50)), {"memory": "lots"}, "2GB"),
        ((A, "sqrt", np.ones(50)), {"solver": "fast"}, "one of"),
        ((A, "sqrt", np.ones(50)), {"poles": "zolotarev"}, "zolotarev:L"),
        ((aslinearoperator(A), "sqrt", np.ones(50)), {"solver": "direct"}, "matrix-free"),
    ],
)
def test_bad_input(arguments, options, cause):
    with pytest.raises(InputError, match=cause):
        gmfdist.apply(*arguments, **options)


def test_a_numpy_matrix_never_starts_mpi():
    done = python(
        "-c",
        "import sys, gmfdist; gmfdist.apply([[1, 2], [3, 4]], 'pinv', [1, 1]);"
        "print([name for name in sys.modules if name.startswith(('mpi4py', 'petsc4py', 'distributed'))])",
    )
    assert done.stdout.strip() == "[]", done.stderr
