"""A new method and a new operator, each written as docs/architecture.md describes."""

import math
from functools import partial

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import gmfdist
from gmfdist.krylov.axis import Axis
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.methods import vectors
from gmfdist.methods.task import KrylovMethod
from gmfdist.operators.hermitian import HermitianMatrix
from gmfdist.operators.operator import Operator
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import Forecast
from gmfdist.reporting.plan import SENTENCES
from gmfdist.spectrum.known import Spectrum
from gmfdist.workspace import workspace
from gmfdist.workspace.columns import compute
from gmfdist.workspace.formulation import Formulation, new_matrix, new_state
from gmfdist.workspace.targets import fitted, ordinary_target
from tests.oracle import assert_right, by_svd, gaussian, with_singular_values


class TwentySteps(KrylovMethod):
    """Claims to be free, and gives up after twenty Lanczos steps."""

    name, finished = "twenty steps", False

    def forecast_start(self):
        return None if self.finished else Forecast(0.0)

    def start(self):
        return self.new_run(partial(Lanczos, self.task.M, keep=20), 20, event("twenty steps"))

    def ended(self, run, stagnated):
        self.finished = True


@pytest.mark.parametrize(("f", "enough"), [("sinh", True), ("polar", False)])
def test_a_new_method_competes_and_the_others_take_over_if_it_falls_short(f, enough, monkeypatch):
    monkeypatch.setattr(vectors, "METHODS", [TwentySteps, *vectors.METHODS])
    monkeypatch.setitem(SENTENCES, "twenty steps", "Twenty steps were tried")
    A, b = with_singular_values(np.geomspace(0.01, 1, 200), (300, 200)), gaussian(200)
    result = gmfdist.apply(A, f, b)
    assert_right(result, by_svd(A, f, b))
    assert result.plan[0] == "Twenty steps were tried."
    assert (len(result.plan) == 1) == enough


ORDER = 200
STIFFNESS = sp.csr_array(sp.diags([-1.0, 2.2, -1.0], [-1, 0, 1], (ORDER, ORDER)))
MASS = np.random.default_rng(0).uniform(0.2, 5, ORDER)


class Pencil(Operator):
    """W⁻¹T for a diagonal W, which is self-adjoint in the inner product xᴴWy."""

    def __init__(self, T):
        super().__init__(T, T.column_space.weighted_by(lambda x: MASS * x))

    def times(self, x, out=None, *, formed=False):
        return np.ascontiguousarray(self.T.apply(x) / MASS)


class OnPencil(Formulation):
    def __init__(self, A, context):
        super().__init__(A, context)
        T = new_matrix(context, HermitianMatrix, A)
        self.dtype, self.nonzeros, self.rank_tol = T.dtype, T.nonzeros, 1e-7
        known = Spectrum.within(T.shape, 0.0, math.inf, self.rank_tol, axis=Axis(T.scale, "eigenvalue"))
        self.state = new_state(context, Pencil(T), known, None, ratio=1.1)

    def columns(self, request):
        spectrum = self.state.spectrum
        targets = [
            ordinary_target(spectrum, f, f(np.zeros(1))[0], truncated=False) for f in request.functions
        ]
        return compute(self.state, fitted(self.state, targets), request)

    def outermost(self):
        return self.state.spectrum.axis.value(self.state.spectrum.top)

    def close(self):
        self.state.close()
        self.state.T.close()


@pytest.mark.parametrize(
    "options", [{}, {"recurrence": "two-pass"}, {"recurrence": "compressed"}, {"recurrence": "full"}]
)
@pytest.mark.parametrize(("text", "f"), [("exp(-3*z)", lambda z: np.exp(-3 * z)), ("sqrt", np.sqrt)])
def test_a_new_operator_with_its_own_inner_product_gets_the_methods_and_the_bound(
    text, f, options, monkeypatch
):
    monkeypatch.setattr(workspace, "formulations_for", lambda A, context, gram_only: [OnPencil(A, context)])
    (values, V), b = la.eigh(STIFFNESS.toarray(), np.diag(MASS)), gaussian(ORDER)
    exact = V @ (f(values) * (V.T @ (MASS * b)))
    result = gmfdist.apply(STIFFNESS, text, b, eigen=True, **options)
    error, size = (np.linalg.norm(np.sqrt(MASS) * x) for x in (result.y - exact, exact))
    assert result.converged
    assert error / size <= result.error_bound <= 1e-8
