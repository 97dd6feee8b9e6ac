"""A new method and a new operator, each written as docs/architecture.md describes."""

from functools import partial

import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp

import gmfdist
from gmfdist.error.criterion import Outcome
from gmfdist.krylov.lanczos import Lanczos
from gmfdist.methods import vectors
from gmfdist.methods.task import KrylovMethod
from gmfdist.operators.operator import Operator
from gmfdist.planning.plan import event
from gmfdist.planning.scheduler import Forecast, Method
from gmfdist.reporting.plan import SENTENCES
from gmfdist.workspace import workspace
from gmfdist.workspace.eigen import OnHermitianMatrix
from tests.oracle import assert_right, by_svd, gaussian, quietly, with_singular_values

ORDER = 200
STIFFNESS = sp.csr_array(sp.diags([-1.0, 2.2, -1.0], [-1, 0, 1], (ORDER, ORDER)))
MASS = np.random.default_rng(0).uniform(0.2, 5, ORDER)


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
@pytest.mark.usefixtures("by_runs")
def test_a_new_method_competes_and_the_others_take_over_if_it_falls_short(f, enough, monkeypatch):
    monkeypatch.setattr(vectors, "METHODS", [TwentySteps, *vectors.METHODS])
    monkeypatch.setitem(SENTENCES, "twenty steps", "Twenty steps were tried")
    A, b = with_singular_values(np.geomspace(0.01, 1, 200), (300, 200)), gaussian(200)
    result = gmfdist.apply(A, f, b)
    assert_right(result, by_svd(A, f, b))
    assert result.plan[0] == "Twenty steps were tried."
    assert (len(result.plan) == 1) == enough


class Entrywise(Method):
    """f of a diagonal M, which needs no recurrence."""

    name = "entrywise products"

    def __init__(self, task):
        self.task, M = task, task.M
        # These targets ask for φ(M) times the start vector, with nothing counted as zero.
        plain = all(each.power == each.order == 0 and not each.truncated for each in task.targets)
        self.possible = plain and task.forms_vectors and M.explicit and M.comm.size == 1
        self.possible = self.possible and np.count_nonzero(M.diagonal()) == M.assembled.local.nnz

    def forecast(self):
        return Forecast(0.0) if self.possible and not self.task.poles_are_named else None

    def advance(self, rival):
        task, self.possible = self.task, False
        with task.state.action("steps", event("entrywise")):
            sigma = np.sqrt(task.M.diagonal())  # A target takes the root of an eigenvalue of M.
            for answer in task.answers:
                y = answer.target.f(sigma) * task.start[answer.column]
                norm = np.linalg.norm(y)
                answer.deliver(y, norm, 0.0, 1e-12 * norm, Outcome.ACCEPT)  # A real method proves its bound.


@pytest.mark.usefixtures("by_runs")
def test_a_new_method_that_is_no_recurrence(monkeypatch):
    monkeypatch.setattr(vectors, "METHODS", [Entrywise, *vectors.METHODS])
    monkeypatch.setitem(SENTENCES, "entrywise", "M is diagonal")
    d, b = np.linspace(-1, 2, ORDER), gaussian(ORDER)
    result = gmfdist.apply(sp.diags(d), "exp(z)", b, eigen=True)
    assert_right(result, np.exp(d) * b)
    assert result.steps == 0
    assert gmfdist.apply(STIFFNESS, "exp(z)", b, eigen=True).steps > 0


class Pencil(Operator):
    """W⁻¹T for a diagonal W, which is self-adjoint in the inner product xᴴWy."""

    def __init__(self, T):
        super().__init__(T, T.column_space.weighted_by(lambda x: MASS * x))

    def times(self, x, out=None, *, formed=False):
        return self.T.apply(x) / MASS


class Square(Operator):
    """T², which stands for A² / T.scale²."""

    def __init__(self, T):
        super().__init__(T)
        self.scale = T.scale**2

    def times(self, x, out=None, *, formed=False):
        return self.T.apply(self.T.apply(x))


def use(operator, monkeypatch):
    """Do what one line in ``formulations_for`` would."""
    monkeypatch.setattr(
        workspace, "formulations_for", lambda A, context, _: [OnHermitianMatrix(A, context, operator)]
    )


@pytest.mark.parametrize("recurrence", ["auto", "two-pass", "compressed", "full"])
@pytest.mark.parametrize(
    ("shift", "text", "f"),
    [(0, "sqrt", np.sqrt), (0, "1/z", np.reciprocal), (-1, "exp(-z)", lambda z: np.exp(-z))],
)
def test_a_new_operator_with_its_own_inner_product_and_any_sign(shift, text, f, recurrence, monkeypatch):
    use(Pencil, monkeypatch)
    K, b = STIFFNESS + shift * sp.identity(ORDER), gaussian(ORDER)
    values, V = la.eigh(K.toarray(), np.diag(MASS))
    exact = V @ (f(values) * (V.T @ (MASS * b)))
    result = gmfdist.apply(K, text, b, eigen=True, recurrence=recurrence)
    error, size = (np.linalg.norm(np.sqrt(MASS) * x) for x in (result.y - exact, exact))
    assert result.converged
    assert error / size <= result.error_bound <= 1e-8


@pytest.mark.parametrize("scale", [1.0, 2.0**60])
def test_a_new_operator_gets_the_options_and_the_traces(scale, monkeypatch):
    use(Square, monkeypatch)
    (values, V), A, b = la.eigh(STIFFNESS.toarray()), scale * STIFFNESS, gaussian(ORDER)
    assert_right(gmfdist.apply(A, "sqrt", b, eigen=True), scale * (V * values) @ V.T @ b)
    assert quietly(A, "sqrt", b, eigen=True, interval=(0, scale**2)).reason == "interval-violated"
    found = gmfdist.trace(A, "sqrt", eigen=True, tol=1e-6)
    assert abs(found.value - scale * values.sum()) <= found.error <= 1e-6 * found.value


def test_a_trace_refuses_another_inner_product(monkeypatch):
    use(Pencil, monkeypatch)
    with pytest.raises(gmfdist.InputError, match="Euclidean"):
        gmfdist.trace(STIFFNESS, "sqrt", eigen=True)
