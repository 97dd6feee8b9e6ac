"""Lanczos with compression, against the transforms of grids."""

import math
import tracemalloc

import numpy as np
import pytest

import gmfdist
from gmfdist.backends.scipy import ScipyBackend
from gmfdist.display.stopwatch import Stopwatch
from gmfdist.io import gallery
from gmfdist.krylov.compression import MOST_EXACT, Pending
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.krylov.recurrence import Combination
from gmfdist.krylov.target import Target
from gmfdist.operators.gram import GramOperator
from gmfdist.operators.matrix import Matrix
from tests.oracle import assert_right, by_svd, gaussian

FUNCTIONS = {
    "polar": np.ones_like,
    "pinv": np.reciprocal,
    "sinh": np.sinh,
    "exp(1j*z)": lambda z: np.exp(1j * z),
}


def grid(shape):
    known = gallery.problem(f"gallery:gradient:{shape}")
    return known, known.block().local


def assert_one_pass(result, vectors=1):
    assert result.recurrence == "compressed"
    assert result.counts["products"] < 2.4 * vectors * result.steps


@pytest.mark.parametrize("transpose", [False, True])
def test_several_functions_and_complex_vectors(transpose):
    known, A = grid("40x30")
    B = gaussian(A.shape[not transpose], 3) * np.exp(1j * np.arange(3))
    result = gmfdist.apply(A, list(FUNCTIONS), B, recurrence="compressed", transpose=transpose)
    for i, f in enumerate(FUNCTIONS.values()):
        exact = known.exact(f, B, transpose)
        y = result.y.reshape(len(exact), len(FUNCTIONS), 3)[:, i]
        assert (np.linalg.norm(y - exact, axis=0) <= 1e-8 * np.linalg.norm(exact, axis=0)).all()
    assert result.converged
    assert_one_pass(result, 3)


def test_gram_beside_f_with_a_null_space():
    known, A = grid("30x20:free")
    b = gaussian(A.shape[1])
    result = gmfdist.apply(A, "sqrt", b, gram="1/(z+1e-3)", recurrence="compressed")
    assert_right(result, known.exact(np.sqrt, b))
    assert_right(result.gram, np.linalg.solve((A.T @ A).toarray() + 1e-3 * np.eye(len(b)), b))
    assert_one_pass(result)


def test_a_run_too_long_for_all_its_ritz_vectors():
    known, A = grid("420x4:fixed,free")
    b = gaussian(A.shape[1])
    result = gmfdist.apply(A, "polar", b, recurrence="compressed")
    assert_right(result, known.exact(np.ones_like, b))
    assert_one_pass(result)
    assert result.steps > MOST_EXACT + 50


def test_a_function_that_does_not_compress_takes_a_second_pass():
    _, A = grid("20x15")
    b = gaussian(A.shape[1])
    result = gmfdist.apply(A, "sin(40*z)", b, recurrence="compressed")
    assert_right(result, by_svd(A, lambda s: np.sin(40 * s), b))
    assert result.recurrence == "two-pass"


def test_poles_are_refused():
    with pytest.raises(gmfdist.InputError, match="polynomial steps"):
        gmfdist.apply(np.eye(3), "sqrt", np.ones(3), recurrence="compressed", poles="eds")


@pytest.mark.parametrize("power", [0, 1])
def test_the_loss_bounds_what_a_rough_compression_costs(power):
    known, _ = grid("12x10")  # So many steps on so few columns leave Q far from orthogonal.
    M = GramOperator(Matrix(known.block(), ScipyBackend(), False, Stopwatch()))
    start = gaussian(120)[None] / np.linalg.norm(gaussian(120))
    whole, compressed = Lanczos(M, start, 200), Lanczos(M, start, 200, room=12)
    for _ in range(150):
        if compressed.crowded:
            compressed.compress([[Pending(Target("polar", np.ones_like, power, 1, (0, 3)), 1.0, 0.0)]], [])
        whole.step(math.inf, 0)
        compressed.step(math.inf, 0)
    projection = whole.project(0)
    requests = [Combination(0, power, projection.coefficients(projection.beta / projection.sigma, power))]
    lost = np.linalg.norm(compressed.combine(requests)[0] - whole.combine(requests)[0])
    assert 1e-9 < lost <= compressed.losses(requests)[0] < 100 * lost


def test_a_basis_that_does_not_fit_is_compressed_by_default():
    known, A = grid("40x40x40")
    b = gaussian(A.shape[1])
    tracemalloc.start()
    result = gmfdist.apply(A, "polar", b, memory="65MB")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_right(result, known.exact(np.ones_like, b))
    assert_one_pass(result)
    assert peak < 65e6 < result.steps * b.nbytes
