"""Rounding in the kernels, against exact arithmetic."""

import math
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from gmfdist.backends.gram import gram
from gmfdist.krylov import small_svd
from gmfdist.krylov.sampling import sample
from gmfdist.krylov.small_svd import svd
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.parallel.sums import inner, real_dot
from tests.launch import needs_petsc, python
from tests.oracle import ENGINES

LENGTHS = [33, 1000, 10**6 + 7]


def drift(computed, length, a, b):
    return float(max(abs(Fraction(v) / (length * Fraction(a) * Fraction(b)) - 1) for v in np.ravel(computed)))


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("value", [0.1, 0.7, 1 / 3])
def test_inner_products_do_not_drift(length, value):
    X, Y = np.full((3, length), value), np.full((2, length), 0.9)
    for computed in (real_dot(X[0], Y[0]), inner(X, Y[:1]), inner(X, Y), inner(np.asfortranarray(X), Y[:1])):
        assert drift(computed, length, value, 0.9) <= 1.5 * ROUNDING


@pytest.mark.parametrize("length", LENGTHS)
def test_a_formed_gram_matrix_does_not_drift(length):
    A = sp.csr_array(np.full((length, 2), 0.7))
    assert drift(gram(RowBlock(A, A.shape), 32).local.toarray(), length, 0.7, 0.7) <= ROUNDING


def test_the_small_svd_keeps_what_lapack_deflates():
    B = np.diag([0.999996339, 1.00000366e-3, 1.00000006e-6]) + np.diag([2.70598213e-3, 4.2528333e-8], 1)
    U, sigma, V = (part.astype(np.longdouble) for part in svd(B))
    assert np.abs(B @ V - U * sigma).max() < ROUNDING / 2


@pytest.mark.parametrize("seed", range(5))
def test_the_small_svd_resolves_a_tight_cluster(seed):
    rng = np.random.default_rng(seed)
    B = np.diag(1 + 1e-14 * rng.random(9)) + np.diag(1e-14 * rng.random(8), 1)
    U, sigma, V = (part.astype(np.longdouble) for part in svd(B))
    assert np.linalg.norm(B @ V - U * sigma, axis=0).max() < 1.5 * ROUNDING


@pytest.mark.parametrize("seed", range(3))
def test_the_small_svd_leaves_no_slight_couplings_that_add_up(seed):
    """A vector of a small σ leans a little on each of many large ones, and 1/z magnifies the sum."""
    rng = np.random.default_rng(seed)
    values = np.repeat([0.01, 0.2, 1, 1], 40) * (1 + 1e-3 * rng.random(160))
    left, right = np.linalg.qr(rng.standard_normal((2, 160, 160)))[0]
    B = np.linalg.qr(left * values @ right.T)[1]
    U, sigma, V = (part.astype(np.longdouble) for part in svd(B))
    assert np.linalg.norm(B @ V - U * sigma, axis=0)[:40].max() < ROUNDING / 2


@pytest.mark.parametrize("k", [30, 54, 90])
def test_the_small_svd_has_accurate_values(k):
    """Those of a bidiagonal matrix of ones are cosines."""
    exact = 2 * np.cos(np.arccos(np.longdouble(-1)) * np.arange(k, 0, -1) / (2 * k + 1))
    assert np.abs(svd(np.eye(k) + np.eye(k, k=1))[1] - exact).max() <= ROUNDING / 2 * exact[-1]


@pytest.mark.parametrize("polished", [False, True])
def test_a_bidiagonal_svd_that_fails_is_tried_backwards(monkeypatch, polished):
    """The failure is injected: a real one hangs on the last bits of thousands of entries."""
    divided, calls = small_svd._divided, []

    def fails_once(*entries):
        calls.append(entries)
        return divided(*entries) if len(calls) > 1 else None

    monkeypatch.setattr(small_svd, "_divided", fails_once)
    diagonal, above = np.split(np.random.default_rng(0).random(299), [150])
    B = np.diag(diagonal) + np.diag(above, 1)
    U, sigma, V = small_svd.bidiagonal_svd(diagonal, above, polished)
    assert len(calls) == 2 and not np.array_equal(calls[0][0], calls[1][0])
    assert np.abs(sigma - np.linalg.svd(B, compute_uv=False)[::-1]).max() < 1e-13
    assert np.abs(U * sigma @ V.T - B).max() < 1e-13


@pytest.mark.parametrize("shape", [np.cbrt, np.abs, lambda x: np.sqrt(np.maximum(x, 0))])
def test_the_sample_of_f_closes_in_on_a_kink_or_a_cusp(shape):
    for place in np.random.default_rng(1).uniform(0.05, 0.95, 20):
        found = sample(lambda z, place=place: shape(z - place), 1e-13, 1.0)
        assert not found.smooth
        assert np.abs(found.points - place).min() < 1e-11


@pytest.mark.parametrize("engine", ENGINES)
def test_a_star_of_a_million_nodes(engine):
    n = 10**6
    A = sp.csr_array((np.ones(n), np.zeros(n, int), np.append(0, np.arange(n + 1))), (n + 1, n + 1))
    ranking = gmfdist.network(A, "resolvent", tol=1e-10, engine=engine)
    assert ranking.converged
    assert ranking.sigma_max[0] <= math.sqrt(n) <= ranking.sigma_max[1]
    alpha = Fraction(ranking.alpha)
    exact = np.append(0, np.full(n, float(alpha / (1 - n * alpha**2))))
    assert np.linalg.norm(ranking.hub.values - exact) <= ranking.hub.bound


@needs_petsc
def test_a_factorization_that_would_only_sharpen_the_bound_may_fail():
    """Without room for delayed pivots, MUMPS still serves the named pole, but not a tiny one."""
    program = """
import numpy as np, gmfdist
sigma, b = np.array([4e-9, 0.4]), (np.arange(2400) % 2 == 0) * 1.0
V = np.repeat(np.eye(2), 1200, axis=0) / np.sqrt(1200)
result = gmfdist.apply((V * sigma).T, "tikhonov(1e-4)", b, form="direct", poles="-1e-8,inf", engine="petsc")
exact = sigma / (sigma**2 + 1e-8) * (b @ V)
assert np.linalg.norm(result.y - exact) / np.linalg.norm(exact) <= result.error_bound < 1e-5
"""
    done = python("-c", program, env={"PETSC_OPTIONS": "-gmf_mat_mumps_icntl_14 50"})
    assert done.returncode == 0, done.stderr


def test_the_callers_handling_of_floating_point_errors_changes_nothing():
    """In a fresh process, since what is computed once and kept would hide it."""
    program = """
import numpy as np, scipy.sparse as sp, gmfdist
A, b = sp.random(300, 200, 0.05, random_state=0), np.ones(200)
np.seterr(all="raise")
assert gmfdist.apply(A, "sqrt", b).converged
assert gmfdist.regularize(A.T, b, noise=0.5).converged
assert gmfdist.network(sp.random(200, 200, 0.05, random_state=0)).converged
assert len(gmfdist.MatrixFunction(A, "polar") @ b) == 300
assert set(np.geterr().values()) == {"raise"}
"""
    done = python("-W", "error::RuntimeWarning", "-c", program)
    assert done.returncode == 0, done.stderr
