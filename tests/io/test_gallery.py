import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gmfdist.errors import InputError
from gmfdist.io.gallery import problem
from tests.io.support import load, refused

GRIDS = ["7", "6:free", "5x4", "5x4:fixed,free", "3x4x2:free", "2x3x4:free,fixed,free", "1x4:free"]
DENSE = ["9x5:0.1,2", "4x7:1,3:chebyshev:2", "6x6:1e-3,1:linear", "1x3:1,2"]


@pytest.mark.parametrize("name", [f"gradient:{g}" for g in GRIDS] + [f"dense:{d}" for d in DENSE])
def test_exact_answers_are_the_svds(name):
    found, a = problem(f"gallery:{name}"), load(f"gallery:{name}")
    u, sigma, vt = np.linalg.svd(a, full_matrices=False)
    kept = sigma > 1e-12
    f_of_a = u[:, kept] * np.log1p(1 / sigma[kept]) @ vt[kept]
    rng = np.random.default_rng(0)
    b, d = rng.standard_normal(a.shape[1]), rng.standard_normal((a.shape[0], 2)) + 1j
    assert found.shape == a.shape
    assert_allclose(found.interval, sigma[kept][[-1, 0]], rtol=1e-12)
    assert_allclose(found.exact(lambda z: np.log1p(1 / z), b), f_of_a @ b, atol=1e-11)
    assert_allclose(found.exact(lambda z: np.log1p(1 / z), d, transpose=True), f_of_a.T @ d, atol=1e-11)


def test_the_gradient_is_a_stack_of_kronecker_products():
    fixed, free = np.eye(301, 300) - np.eye(301, 300, -1), np.eye(3, 4, 1) - np.eye(3, 4)
    expected = np.vstack([np.kron(fixed, np.eye(4)), np.kron(np.eye(300), free)])
    assert_array_equal(load("gallery:gradient:300x4:fixed,free"), expected)


def test_a_large_gradient_acts_as_its_exact_answer_says():
    found, b = problem("gallery:gradient:50x40x30:fixed,free,fixed"), np.random.default_rng(0).random(60000)
    assert_allclose(found.block().local @ b, found.exact(lambda z: z, b), atol=1e-12)
    low, high = problem("gallery:gradient:4000x64:fixed,free").interval
    assert round(high / low) == 3602


@pytest.mark.parametrize(
    "spacing, expected",
    [
        ("", [16, 8, 4, 2, 1]),
        (":linear:5", [16, 12.25, 8.5, 4.75, 1]),
        (":chebyshev", 8.5 + 7.5 * np.cos(np.arange(5) * np.pi / 4)),
    ],
)
def test_prescribed_singular_values(spacing, expected):
    assert_allclose(np.linalg.svd(load(f"gallery:dense:8x5:1,16{spacing}"))[1], expected)


@pytest.mark.parametrize(
    "name",
    [
        "",
        "grad:3",
        "gradient:2x2x2x2",
        "gradient:3:fixed,free",
        "gradient:1:free",
        "dense:3x3:2,1",
        "dense:3:1,2",
        "dense:2x2:0,1",
    ],
)
def test_bad_names(name):
    with pytest.raises(InputError, match=r"expected|gallery has"):
        problem(f"gallery:{name}")


def test_sizes_beyond_the_machine():
    refused("gallery:gradient:99999x99999x99999", "too large")
