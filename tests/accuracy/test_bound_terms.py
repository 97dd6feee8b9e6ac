"""Each term of the error bound, against the true error of a small dense problem that has just that flaw.

The exact answers come from the SVD that A was built from. A term must cover the error, and may exceed it
only by the factor that the test names.
"""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg as la

from gmfdist.error.bound import error_bound
from gmfdist.krylov.projection import CloseDefects, Projection
from gmfdist.krylov.target import Start, Target
from gmfdist.parallel.floating import ROUNDING
from gmfdist.spectrum.region import Region

N, LOW, HIGH = 24, 0.2, 2.0
SIGMA = np.geomspace(LOW, HIGH, N)
FULL_RANK = Region(LOW, HIGH, None, 0.0, True, ROUNDING)
EXACT_START = Start(1.0, 0.0)
FLAW = 1e-7
"""The size of an injected error: far above rounding, and small enough to act linearly."""

U, V = (la.qr(np.random.default_rng(seed).standard_normal((N, N)))[0] for seed in (0, 1))
A = U * SIGMA @ V.T
M = A.T @ A
B = V @ np.full(N, N**-0.5)
"""A unit vector with the same part along every right singular vector."""


def polar(s):
    """Return a constant other than 1, so that a term that is left in the wrong unit fails."""
    return np.full_like(s, 100.0)


def pinv(s):
    return 100 / s


def target(f, power=1, order=1, low=LOW, **more):
    return Target("f", f, power, order, (low, HIGH), **more)


def with_least(value):
    return np.append(value, SIGMA[1:])


def finished(sigma, vectors, start, **more):
    """Return the projection of a run that takes these for singular values and right singular vectors."""
    return Projection(sigma, vectors.T @ start / la.norm(start), np.zeros(len(sigma)), vectors, **more)


def combined(bound, vectors):
    return bound.unit * vectors @ bound.weights


def assert_covers(bound, name, error, within):
    assert la.norm(error) <= bound.terms[name] <= within * la.norm(error)


def stopped_early(steps):
    """Return the Ritz pairs of a polynomial Krylov space, and the direction of their residuals."""
    Q = B[:, None]
    for _ in range(steps):
        Q = la.qr(np.column_stack([Q, M @ Q[:, -1]]), mode="economic")[0]
    Q, r = Q[:, :-1], Q[:, -1]
    theta, W = la.eigh(Q.T @ M @ Q)
    return Projection(np.sqrt(theta), B @ Q @ W, r @ M @ Q @ W, Q @ W), r


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("steps", [3, 12])
def test_krylov_residual_covers_a_run_that_stops_early(steps, weighted):
    projection, r = stopped_early(steps)
    if weighted:
        projection = replace(projection, weighted=(LOW, np.sqrt(r @ la.solve(M + LOW**2 * np.eye(N), r))))
    bound = error_bound(projection, target(pinv), FULL_RANK, EXACT_START, 0)
    error = A @ combined(bound, projection.right) - U * pinv(SIGMA) @ V.T @ B
    assert_covers(bound, "krylov_residual", error, within=1.5 if weighted else 4)


def leaking(image, computed, rounding, **more):
    """Return the bound and the error for a b that is taken for a null vector, though ‖A b‖ is ``image``."""
    sigma = with_least(0)
    leak = image / sigma[1]
    b = np.sqrt(1 - leak**2) * V[:, 0] + leak * V[:, 1]
    region = Region(LOW, HIGH, 1e-13, LOW / 2, True, rounding)
    projection = finished(np.array([computed]), b[:, None], b, **more)
    bound = error_bound(projection, target(polar), region, EXACT_START, 0)
    y = U * sigma @ V.T @ combined(bound, projection.right)
    return bound, y - U * (polar(sigma) * (sigma > 0)) @ V.T @ b


def test_null_space_leakage_covers_a_null_vector_that_has_not_converged():
    bound, error = leaking(image=FLAW, computed=FLAW, rounding=ROUNDING, inexactness=FLAW)
    assert_covers(bound, "null_space_leakage", error, within=1.2)


@pytest.mark.parametrize("computed", [0.0, FLAW * HIGH])
def test_null_space_rounding_covers_an_image_that_is_computed_too_small(computed):
    bound, error = leaking(image=computed + FLAW * HIGH / 2, computed=computed, rounding=FLAW)
    assert_covers(bound, "null_space_rounding", error, within=1.2)


def test_loss_of_orthogonality_covers_ritz_vectors_that_miss_the_start_vector():
    drift = 10
    skewed = V + 0.9 * drift * FLAW * np.outer(V[:, 0], V.T @ B)
    projection = finished(SIGMA, V, B, drift=drift)
    bound = error_bound(projection, target(pinv), FULL_RANK._replace(rounding=FLAW), EXACT_START, 0)
    error = U * pinv(SIGMA) @ V.T @ (skewed @ projection.beta - B)
    assert_covers(bound, "loss_of_orthogonality", error, within=1.2)


def test_sampling_error_covers_a_function_that_no_sample_resolves():
    noisy = target(lambda s: polar(s) + 1e-3 * np.sin(1e12 * s))
    bound = error_bound(finished(SIGMA, V, B), noisy, FULL_RANK, EXACT_START, 0)
    as_sampled = np.interp(SIGMA, noisy.sample.points, noisy.sample.values)
    assert_covers(bound, "sampling_error", U * (as_sampled - noisy.f(SIGMA)) @ V.T @ B, within=20)


def test_rank_truncation_covers_a_singular_value_below_the_rank_tolerance():
    level = 1e-6
    sigma, b = with_least(0.99 * level), 0.96 * V[:, 0] + 0.28 * V[:, -1]
    region = Region(level, HIGH, level, level, False, ROUNDING)
    root = target(lambda s: 100 * np.sqrt(s), low=level)
    bound = error_bound(finished(sigma, V, b), root, region, EXACT_START, 0.1)
    error = U * sigma @ V.T @ combined(bound, V) - U * (root.f(sigma) * (sigma > level)) @ V.T @ b
    assert_covers(bound, "rank_truncation", error, within=1.5)


def test_rank_truncation_counts_only_the_part_of_b_below_the_tolerance_in_the_transposed_form():
    level, share = 1e-6, 1e-3
    sigma, b = with_least(0.99 * level), share * U[:, 0] + np.sqrt(1 - share**2) * U[:, -1]
    c = V * sigma @ U.T @ b
    region, start = Region(level, HIGH, level, level, False, ROUNDING), Start(la.norm(c), 0.0, image=True)
    bound = error_bound(finished(sigma, V, c), target(polar, power=0, low=level), region, start, 0.1)
    error = combined(bound, V) - V * (polar(sigma) * (sigma > level)) @ U.T @ b
    assert_covers(bound, "rank_truncation", error, within=1.5)


def test_start_vector_error_covers_a_perturbed_start_vector():
    b = U @ V.T @ B
    c = A.T @ b + 0.9 * FLAW * V[:, 0]
    bound = error_bound(finished(SIGMA, V, c), target(pinv, power=0), FULL_RANK, Start(la.norm(c), FLAW), 0)
    assert_covers(bound, "start_vector_error", combined(bound, V) - V * pinv(SIGMA) @ U.T @ b, within=1.2)


def test_undecided_rank_covers_a_singular_value_within_the_enclosure_of_the_rank_tolerance():
    least, true_level, greatest = 1e-6, 1.08e-6, 1.1e-6
    sigma, region = with_least(1.05e-6), Region(least, HIGH, greatest, least, False, ROUNDING)
    bound = error_bound(finished(sigma, V, B), target(polar, low=least), region, EXACT_START, 0)
    error = U * sigma @ V.T @ combined(bound, V) - U * (polar(sigma) * (sigma > true_level)) @ V.T @ B
    assert_covers(bound, "undecided_rank", error, within=2.1)


@pytest.mark.parametrize("least", [0.9e-3, -1.9e-3])
def test_unresolved_values_covers_an_eigenvalue_that_is_taken_for_zero(least):
    def heat(s):
        return 100 * np.exp(-1e4 * s * np.abs(s))

    sigma, b, dip = with_least(least), V[:, 0], 2e-3 * (least < 0)
    region = Region(LOW, HIGH, 2e-3, LOW / 2, True, ROUNDING, unresolved=1e-3, dip=dip)
    h = target(heat, power=0, order=0, low=1e-30, at_null=100.0, truncated=False, depth=dip)
    bound = error_bound(finished(with_least(0), V, b, squared=True), h, region, EXACT_START, 0)
    assert_covers(bound, "unresolved_values", combined(bound, V) - V * heat(sigma) @ V.T @ b, within=1.5)


def test_skew_part_covers_a_matrix_that_is_not_quite_hermitian():
    b, S = V[:, 0], FLAW * (np.outer(V[:, 0], V[:, 1]) - np.outer(V[:, 1], V[:, 0]))
    h = target(polar, power=0, order=0, skew=la.norm(S, 2))
    bound = error_bound(finished(SIGMA, V, b, squared=True), h, FULL_RANK, EXACT_START, 0)
    left, sigma, right = la.svd(M + S)
    assert_covers(bound, "skew_part", combined(bound, V) - left * polar(sigma) @ right @ b, within=1.2)


@pytest.mark.parametrize(
    ("f", "direction"),
    [
        pytest.param(pinv, np.outer(U[:, 0], V[:, 0]), id="moved singular value"),
        pytest.param(polar, np.outer(U[:, 1], V[:, 0]) - np.outer(U[:, 0], V[:, 1]), id="turned vectors"),
    ],
)
def test_rounding_in_a_covers_a_perturbation_of_a(f, direction):
    left, sigma, right = la.svd(A + 0.9 * FLAW * HIGH * direction)
    left, sigma, right, b = left[:, ::-1], sigma[::-1], right[::-1].T, V[:, 0]
    region = FULL_RANK._replace(rounding=FLAW)
    bound = error_bound(finished(sigma, right, b), target(f), region, EXACT_START, 0)
    error = combined(bound, left * sigma) - U * f(SIGMA) @ V.T @ b
    assert_covers(bound, "rounding_in_a", error, within=1.3)
    assert bound.terms["rounding_in_m"] == 0


@pytest.mark.parametrize("drift", [1, 10])
def test_rounding_in_m_covers_a_perturbation_of_m(drift):
    b = V[:, 0]
    theta, vectors = la.eigh(M + 0.9 * drift * FLAW * HIGH**2 * np.outer(b, b))
    projection = finished(np.sqrt(theta), vectors, b, squared=True, drift=drift)
    bound = error_bound(projection, target(pinv), FULL_RANK._replace(rounding=FLAW), EXACT_START, 0)
    error = A @ combined(bound, vectors) - U * pinv(SIGMA) @ V.T @ b
    assert_covers(bound, "rounding_in_m", error, within=1.2)
    assert bound.terms["rounding_in_a"] == 0


@pytest.mark.parametrize(("shift", "precise"), [(0.0, False), (LOW, False), (LOW, True)])
def test_residual_defects_covers_ritz_vectors_with_unrelated_residuals(shift, precise):
    turn = np.zeros((N, N))
    turn[0, 1], turn[2, 3] = FLAW, FLAW
    vectors = V @ la.expm(turn - turn.T)
    weight = V / np.hypot(SIGMA, shift) if shift else V
    defects = weight.T @ (M @ vectors - vectors * SIGMA**2)
    if precise:
        projection = finished(SIGMA, vectors, B, close=CloseDefects(defects[:, :4], shift, np.zeros(4)))
    else:
        projection = finished(SIGMA, vectors, B, defects=defects, shift=shift)
    bound = error_bound(projection, target(pinv), FULL_RANK, EXACT_START, 0)
    error = A @ combined(bound, vectors) - U * pinv(SIGMA) @ V.T @ B
    assert_covers(bound, "residual_defects", error, within=1.5)


@pytest.mark.parametrize("cusp", [np.cbrt, lambda x: np.sqrt(abs(x))])
def test_defects_at_cusps_covers_a_measured_ritz_value_beside_a_cusp(cusp):
    miss, b = 1e-13, V[:, 0]
    sigma, at = with_least(1.1 * LOW + miss), 1.1 * LOW
    close = CloseDefects(np.array([[sigma[0] ** 2 - at**2]]), 0.0, np.zeros(1))
    projection = finished(sigma, V, b, squared=True, close=close)
    steep, smooth = (
        error_bound(projection, target(f, power=0, order=0), FULL_RANK, EXACT_START, 0)
        for f in (lambda s: 100 * cusp(s - at), pinv)
    )
    assert_covers(steep, "defects_at_cusps", combined(steep, V), within=3)  # The exact answer is 0.
    assert smooth.terms["defects_at_cusps"] < smooth.terms["residual_defects"] / 10


def test_forming_y_covers_eigenvectors_that_are_orthogonal_only_to_rounding():
    theta, vectors = np.linalg.eigh(M)
    projection = finished(np.sqrt(theta), vectors, B, squared=True)
    bound = error_bound(projection, target(polar, power=0, order=0), FULL_RANK, EXACT_START, 0)
    assert_covers(bound, "forming_y", combined(bound, vectors) - 100 * B, within=30)


def test_main_and_floor_are_the_sums_of_their_terms():
    projection = replace(stopped_early(12)[0], defects=1e-15 * np.eye(12))
    bound = error_bound(projection, target(pinv, skew=1e-15), FULL_RANK, Start(1.0, 1e-15), 0)
    floor = dict(bound.terms)
    main = floor.pop("krylov_residual") + floor.pop("null_space_leakage")
    assert (bound.main, bound.floor) == pytest.approx((main, sum(floor.values())), rel=1e-14, abs=0)
