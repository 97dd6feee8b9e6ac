"""What the paper proves, as checks that run on any engine. As a program, it runs them all on PETSc."""

import functools
import itertools
import math

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.linalg import hessenberg

from gmfdist import InputError, bounds
from tests.paper.problems import Setting, problem

SIGMA = np.geomspace(0.2, 10, 60)
SQUARE, TALL, WIDE = problem(60, 60, SIGMA), problem(75, 60, SIGMA), problem(60, 75, SIGMA)
COMPLEX, DEFICIENT = problem(65, 60, SIGMA, complex_data=True), problem(75, 70, SIGMA)
MIXED = [0, 0, -1, math.inf, math.inf, -30, 0, math.inf, 250, 1e-3]
EXTREME = [-1e14, -1, -1e-14, -0.1]
PAIRS = [-1 + 2j, -1 - 2j, -0.1, math.inf]
NAMED = ["polynomial", "shift-invert", "extended", "eds", "eds:laplace", "zolotarev:3", "adaptive"]
RECURRENCES = ("full", "short")
CLAIMS = []


def claim(check):
    CLAIMS.append(check)
    return check


def orthogonality(basis):
    return norm(basis.conj().T @ basis - np.eye(basis.shape[1]), 2)


@functools.cache
def decompositions(on):
    """Each kind of pole and of matrix on every engine, and their combinations on the quick one."""
    cases = [
        *itertools.product([TALL], ["polynomial", MIXED], RECURRENCES),
        (TALL, PAIRS, "full"),
        (WIDE, "eds", "short"),
        (DEFICIENT, "zolotarev:3", "full"),
        (COMPLEX, "adaptive", "short"),
    ]
    if on.engine == "scipy":
        cases += itertools.product([TALL], [*NAMED[1:], EXTREME], RECURRENCES)
        cases += itertools.product([WIDE, DEFICIENT], ["polynomial", "shift-invert"], RECURRENCES)
        cases += [(COMPLEX, PAIRS, "full"), *itertools.product([COMPLEX], ["polynomial", MIXED], RECURRENCES)]
    return [(p, poles, kind, on.decompose(p.A, p.b, 11, poles, kind)) for p, poles, kind in cases]


@claim
def the_decomposition_holds_and_is_quasiseparable(on):
    for p, poles, recurrence, d in decompositions(on):
        case = p.A.shape, poles, recurrence
        assert (d.steps, len(d.poles), d.Q.dtype) == (11, 10, p.A.dtype), case
        assert norm(p.A @ d.Q - d.P @ d.B, 2) < 1e-13, case
        assert norm(d.norm * d.Q[:, 0] - p.b) < 1e-13, case
        assert max(orthogonality(d.P), orthogonality(d.Q)) < (1e-14 if recurrence == "full" else 1e-7), case
        assert not np.tril(d.B, -1).any(), case
        # Halfway through a pair of real vectors, the space is not yet a rational Krylov space.
        for i in range(2, 10):
            if p is COMPLEX or complex(d.poles[i - 2]).imag <= 0:
                assert np.linalg.svd(d.B[:i, i:], compute_uv=False)[1] < 1e-10, (case, i)


@claim
def short_and_full_agree_while_orthogonality_lasts(on):
    choices = [*NAMED, MIXED] if on.engine == "scipy" else ["extended"]
    for p, poles in [*((SQUARE, poles) for poles in choices), (COMPLEX, "zolotarev:3")]:
        full, short = (on.decompose(p.A, p.b, 20, poles, recurrence) for recurrence in RECURRENCES)
        lasting = [k for k in range(1, 21) if orthogonality(short.P[:, :k]) < 1e-9]
        k = lasting[-1]
        assert k >= 8, poles
        np.testing.assert_allclose(short.poles[: k - 1], full.poles[: k - 1])
        assert norm(abs(short.B[:k, :k]) - abs(full.B[:k, :k])) < 1e-8, poles
        for k in lasting:
            assert norm(short.approximation("sqrt", k) - full.approximation("sqrt", k)) < 1e-8, poles


@claim
def algorithm_1_with_infinite_poles_is_the_bidiagonalization(on):
    d = on.decompose(TALL.A, TALL.b, 10, [math.inf], "short")
    assert norm(np.triu(d.B, 2)) < 1e-12
    # Householder's reduction of the Gram matrix, from b, gives BᵀB up to signs.
    Z = np.linalg.qr(TALL.b[:, None], mode="complete")[0]
    tridiagonal = hessenberg(Z.T @ TALL.A.T @ TALL.A @ Z)[:10, :10]
    for B in (d.B, on.decompose(TALL.A, TALL.b, 10, "polynomial", "short").B):
        assert norm(abs(B.T @ B) - abs(tridiagonal)) < 1e-10


@claim
def algorithm_1_survives_a_vanishing_superdiagonal(on):
    """The paper's step divides by β, which vanishes with the distance of the space from an invariant one."""
    sigma = np.arange(1.0, 9)
    for poles, small in itertools.product(([math.inf], [-1, math.inf, 0]), (1e-9, 0)):
        b = np.where(sigma < 4, 1, small)
        d = on.decompose(np.diag(sigma), b, 12, poles, "short")
        assert norm(sigma[:, None] * d.Q - d.P @ d.B) < 1e-13
        assert d.steps >= 8 if small else d.steps == 3
        # A small β costs orthogonality, and Algorithm 1 accuracy, in proportion; the error bound knows.
        beta, y = abs(d.B[2, 3]) if small else 1, np.sqrt(sigma) * b
        assert not small or beta < 1e-4
        assert norm(d.approximation("sqrt") - y) < 1e-13 / beta
        result = on.apply(np.diag(sigma), "sqrt", b, poles=poles, recurrence="short", tol=1e-11)
        assert norm(result.y - y) <= result.error_bound * norm(y) < 1e-6


@claim
def rational_functions_are_reproduced_exactly(on):
    for p, poles, recurrence, d in decompositions(on):

        def f(z, poles=d.poles[:6]):
            x = z * z
            factors = [(x + j) / (1 if np.isinf(pole) else x - pole) for j, pole in enumerate(poles, 1)]
            return z * np.prod(factors, axis=0).real

        case = p.A.shape, poles, recurrence
        assert p.error(d.approximation(f, 7), f) < 1e-10, case
        assert p.error(d.approximation(f, 5), f) > 1e-9, case


@claim
def the_a_priori_bounds_lie_above_the_error(on):
    for scale in (1, 1e3, 1e-3):
        p, k = problem(70, 70, scale * np.geomspace(1, 10, 70)), np.arange(1, 32, 3)
        runs = {
            poles: on.decompose(p.A, p.b, 31, poles, interval=p.interval)
            for poles in ("polynomial", "shift-invert", "zolotarev:3")
        }
        for f in (lambda z: np.sqrt(z) * np.log1p(np.sqrt(z)), lambda z: z / (1 + z)):
            cases = [
                ("polynomial", bounds.polynomial(f, k, p.interval, norm(p.b))),
                ("shift-invert", bounds.shift_invert(f, k, p.interval, norm(p.A @ p.b))),
                *((name, bounds.rational(f, k, p.interval, norm(p.b), d.poles)) for name, d in runs.items()),
            ]
            size = norm(p.exact(f))
            for poles, bound in cases:
                errors = np.array([size * p.error(runs[poles].approximation(f, j), f) for j in k])
                assert np.all(errors <= bound + 1e-13 * size), (scale, poles)
                assert bound[-1] < 1e-2 * bound[0] < math.inf, (scale, poles)


@claim
def the_named_poles_have_their_known_values(on):
    p = problem(20, 20, np.linspace(1, 10, 20))
    for poles, values in {
        "eds:laplace": [-33.58886821, -6.01749564, -1.27599841, -63.43171021],
        "eds:cauchy": [-58.18888174, -4.95455598, -0.21501930, -217.55525612],
        "zolotarev:4:laplace": [-77.29275619, -20.92522715, -4.77892064, -1.29378230],
        "shift-invert": [-10] * 4,
    }.items():
        np.testing.assert_allclose(
            on.decompose(p.A, p.b, 5, poles, interval=(1, 10)).poles, values, atol=1e-8
        )
    p = problem(20, 20, np.geomspace(1e-6, 1, 20))
    np.testing.assert_allclose(
        on.decompose(p.A, p.b, 5, "zolotarev:4:laplace", interval=(1e-6, 1)).poles,
        [-5.3145379511e-2, -3.7606030918e-5, -2.6591479494e-8, -1.8816311205e-11],
        rtol=1e-9,
    )


@claim
def the_transposed_form_serves_wide_matrices(on):
    for recurrence in RECURRENCES:
        d = on.decompose(WIDE.A, WIDE.b, 40, "zolotarev:4", recurrence, form="auto")
        assert d.transposed
        assert norm(WIDE.A.T @ d.Q - d.P @ d.B, 2) < 1e-12
        assert WIDE.error(d.approximation("polar"), np.ones_like) < 1e-11
    # The paper's own recipe: w = f◇(Aᵀ) A b, and then a least-squares problem.
    w = on.decompose(WIDE.A.T, WIDE.A @ WIDE.b, 6, d.poles).approximation("sqrt")
    assert norm(d.approximation("sqrt", 6) - np.linalg.lstsq(WIDE.A.T, w, rcond=None)[0]) < 1e-10


@claim
def a_space_that_runs_out_ends_the_decomposition(on):
    three, singular = problem(14, 12, [1, 2, 5] * 4), problem(14, 12, [1, 2, 5] * 3)
    for poles, recurrence in itertools.product(("polynomial", "eds", "adaptive"), RECURRENCES):
        for p, form, f, steps in (
            (three, "direct", np.sqrt, 3),
            (singular, "direct", np.sinh, 4),
            (singular, "transposed", np.sqrt, 3),
            (problem(3, 1, [2]), "direct", np.sqrt, 1),
        ):
            d = on.decompose(p.A, p.b, 9, poles, recurrence, form=form)
            # The first adaptive pole is so near 0 that rounding along a null space can hide the breakdown.
            hidden = poles == "adaptive" and p is singular and form == "direct"
            assert d.steps >= steps if hidden else d.steps == steps, (poles, recurrence)
            assert norm((p.A.T if d.transposed else p.A) @ d.Q - d.P @ d.B) < 1e-13, (poles, recurrence)
            assert p.error(d.approximation(f), f) < 1e-11, (poles, recurrence)
    for A, b, steps in ((three.A, 0 * three.b, 0), (0 * three.A, three.b, 1)):
        d = on.decompose(A, b, 5)
        assert d.steps == steps
        assert d.approximation("pinv").tolist() == [0] * 14


@claim
def every_method_meets_the_tolerance(on):
    cases = [(TALL, MIXED, "short"), (WIDE, "zolotarev:3", "two-pass"), (COMPLEX, PAIRS, "auto")]
    if on.engine == "scipy":
        cases += itertools.product([TALL], [*NAMED, EXTREME], (*RECURRENCES, "two-pass"))
        cases += [(WIDE, "extended", "short"), (DEFICIENT, "eds", "short"), (TALL, PAIRS, "full")]
    for p, poles, recurrence in cases:
        result = on.apply(p.A, "sqrt", p.b, poles=poles, recurrence=recurrence, tol=1e-7)
        assert result.converged, (poles, recurrence, result.message)
        assert p.error(result.y, np.sqrt) <= result.error_bound <= 1e-7, (poles, recurrence)
        assert recurrence in (result.recurrence, "auto")


@claim
def the_stall_of_the_short_recurrence_is_reported(on):
    p = problem(80, 80, np.geomspace(1e-6, 1, 80))
    full, short = (
        on.apply(p.A, "sqrt", p.b, poles="zolotarev:8", recurrence=r, tol=1e-7) for r in RECURRENCES
    )
    assert full.converged
    assert (short.converged, short.reason) == (False, "stagnated")
    assert p.error(short.y, np.sqrt) <= short.error_bound
    assert "--recurrence full" in short.message


@claim
def impossible_poles_are_refused(on):
    for p, options, message in [
        (TALL, {"poles": [-1, 4.5]}, "4.5 lies inside the spectrum"),
        (TALL, {"poles": [SIGMA[0] ** 2]}, "inside the spectrum"),
        (TALL, {"poles": [SIGMA[-1] ** 2]}, "inside the spectrum"),
        (DEFICIENT, {"poles": "extended"}, "zero pole needs a nonsingular Gram matrix"),
        (WIDE, {"poles": [-1, 0], "form": "direct"}, "zero pole needs a nonsingular Gram matrix"),
        (TALL, {"poles": PAIRS, "recurrence": "short"}, "complex poles need the full recurrence"),
    ]:
        with pytest.raises(InputError, match=message):
            on.apply(p.A, "sqrt", p.b, **options)
        with pytest.raises(InputError, match=message):
            on.decompose(p.A, p.b, 5, **options)


if __name__ == "__main__":
    from gmfdist.backends.startup import start_petsc

    on = Setting("petsc", start_petsc())
    for check in CLAIMS:
        check(on)
        if on.comm.rank == 0:
            print(check.__name__, flush=True)
