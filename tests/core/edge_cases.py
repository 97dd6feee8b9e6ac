"""Small inputs that break Krylov codes. Each case takes an ``apply``, so that it runs on any ranks."""

import numpy as np
import pytest
import scipy.sparse as sp

from gmfdist import InputError
from tests.oracle import assert_right, by_svd, error, gaussian, with_singular_values

CASES = []


def case(function):
    CASES.append(function)
    return function


@case
def breakdown_at_the_first_step_is_success(apply):
    for A, b in ((np.eye(3), np.array([1.0, -2, 3])), (sp.identity(2), np.array([1.0, 0]))):
        for f, at_one in (("sqrt", 1), ("pinv", 1), ("sinh", np.sinh(1))):
            result = apply(A, f, b)
            assert_right(result, at_one * b, 1e-12)
            assert result.reason == "invariant"


@case
def an_exactly_zero_product_gives_zero(apply):
    A = sp.csr_array([[1.0, 1, 0], [2, 2, 0], [0, 0, 0], [1, 1, 0]])
    for matrix, b in (
        (A, np.zeros(3)),
        (0 * A, np.ones(3)),
        (A, np.array([1.0, -1, 5])),
        (A.T, np.eye(4)[2]),
    ):
        result = apply(matrix, "pinv", b)
        assert result.converged
        assert np.array_equal(result.y, np.zeros(matrix.shape[0]))


@case
def a_computed_null_vector_is_negligible(apply):
    for shape in ((30, 20), (20, 30)):
        A = with_singular_values(np.linspace(0.1, 1, 15), shape)
        b = np.linalg.svd(A)[2][-1]
        for f in ("polar", "pinv", "sinh"):
            result = apply(A, f, b)
            assert (result.converged, result.reason) == (False, "negligible")
            assert np.linalg.norm(result.y) < 1e-12
            assert apply(A, f, b, atol=1e-10).converged


@case
def a_tiny_singular_value_beside_a_null_space_is_not_missed(apply):
    A = with_singular_values(np.append(np.geomspace(0.01, 1, 149), 1e-10), (200, 200))
    for f in ("polar", "pinv"):
        result = apply(A, f, gaussian(200))
        assert not result.converged
        assert error(result.y, by_svd(A, f, gaussian(200))) < min(result.error_bound, 1e-3)


@case
def a_zero_singular_value_is_skipped(apply):
    assert_right(apply(sp.diags([2.0, 1, 0]), "pinv", np.ones(3)), np.array([0.5, 1, 0]))


@case
def one_row_one_column_and_fewer_rows_than_ranks(apply):
    for shape in ((10, 1), (1, 10), (1, 1), (3, 2), (2, 3)):
        A, b = gaussian(*shape), gaussian(shape[1], seed=2)
        for matrix, poles in ((A, "auto"), (sp.csr_array(A), "auto"), (sp.csr_array(A), "zolotarev:2")):
            assert_right(apply(matrix, "pinv", b, poles=poles), by_svd(A, "pinv", b))
        assert_right(apply(sp.csr_array(A), "sqrt", b, poles="-1", solver="iterative"), by_svd(A, "sqrt", b))


@case
def every_number_type_is_computed_in_double(apply):
    for kind in (bool, np.int8, np.uint64, np.float32):
        A, b = np.abs(3 * gaussian(9, 6)).astype(int).astype(kind), np.arange(6).astype(kind)
        for matrix in (A, sp.coo_array(A)):
            result = apply(matrix, "sqrt", b)
            assert result.y.dtype == np.float64
            assert_right(result, by_svd(A.astype(float), "sqrt", b.astype(float)))


@case
def no_imaginary_part_is_dropped(apply):
    for shape in ((40, 25), (25, 40)):
        real, complex_ = (with_singular_values(np.geomspace(1e-3, 1, 22), shape, complex_=c) for c in (0, 1))
        b = gaussian(shape[1]) + 1j * gaussian(shape[1], seed=2)
        for A, vector in ((real, b), (complex_, b), (complex_, b.real)):
            for matrix in (A, sp.csr_array(A)):
                assert_right(apply(matrix, "polar", vector), by_svd(A, "polar", vector))
        c = gaussian(shape[0])
        assert_right(apply(complex_, "sqrt", c, transpose=True), by_svd(complex_.conj().T, "sqrt", c))
        assert_right(apply(real, "exp(2j*z)", b.real), by_svd(real, lambda z: np.exp(2j * z), b.real))


@case
def a_graded_diagonal(apply):
    assert_right(apply(sp.diags(np.geomspace(1e-3, 1, 60)), "polar", np.ones(60)), np.ones(60))


@case
def extreme_scales_change_nothing(apply):
    A, b = with_singular_values(np.geomspace(1e-3, 1, 20), (30, 24)), gaussian(24)
    for scale in (1e150, 1e-150, 1e290, 1e-290):
        assert_right(apply(scale * A, "polar", b), by_svd(A, "polar", b))
        assert error(apply(sp.csr_array(scale * A), "pinv", b).y * scale, by_svd(A, "pinv", b)) < 1e-8
        assert error(apply(A, "sqrt", scale * b).y / scale, by_svd(A, "sqrt", b)) < 1e-8


@case
def overflow_is_an_error_and_near_overflow_is_not(apply):
    with pytest.raises(InputError, match=r"sinh overflows.*800.*Scale A"):
        apply(np.array([[800.0]]), "sinh", np.ones(1))
    A, b = with_singular_values(np.linspace(1, 700, 30), (30, 30)), gaussian(30)
    result = apply(A, "sinh", b)
    assert result.converged
    assert error(result.y / 1e300, by_svd(A, lambda z: np.sinh(z) / 1e300, b)) < 1e-8


@case
def f_must_be_defined_on_the_spectrum_and_only_there(apply):
    with pytest.raises(InputError, match=r"log\(z-1\) is undefined at z = 0\.\d"):
        apply(sp.diags([0.5, 2, 3]), "log(z-1)", np.ones(3))
    for shape in ((30, 20), (30, 25)):
        A, b = with_singular_values(np.linspace(1.2, 3, 20), shape), gaussian(shape[1])
        assert_right(apply(A, "log(z-1)", b), by_svd(A, lambda z: np.log(z - 1), b))
        assert_right(apply(A, "sqrt(3.01-z)", b), by_svd(A, lambda z: np.sqrt(3.01 - z), b))


@case
def nan_and_inf_are_named(apply):
    for bad, name in ((np.nan, "NaN"), (-np.inf, "inf")):
        with pytest.raises(InputError, match=f"A holds {name}"):
            apply(sp.diags([1, 2, bad]), "sqrt", np.ones(3))
        with pytest.raises(InputError, match=f"b holds {name}"):
            apply(np.eye(3), "sqrt", np.array([1, 2, bad]))


@case
def too_few_steps_give_the_best_iterate(apply):
    A, b = with_singular_values(np.geomspace(1e-4, 1, 80), (90, 80)), gaussian(80)
    result = apply(A, "sqrt", b, max_steps=3)
    assert (result.converged, result.reason) == (False, "max-steps")
    assert result.steps <= 3
    assert error(result.y, by_svd(A, "sqrt", b)) < min(result.error_bound, 0.5)


@case
def an_empty_row_and_an_empty_column(apply):
    A = sp.random(60, 45, 0.1, random_state=3).tolil()
    A[7], A[:, 11] = 0, 0
    for options in ({}, {"poles": "zolotarev:4"}, {"poles": "zolotarev:4", "solver": "iterative"}):
        assert_right(apply(A, "polar", gaussian(45), **options), by_svd(A, "polar", gaussian(45)))
