"""A result called converged is within its tolerance: a slice of the sweep, and generated small cases."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.accuracy import hard, interior
from tests.accuracy.cases import FUNCTIONS, GRID, Problem, relative_error
from tests.accuracy.sweep import run_case
from tests.core import edge_cases
from tests.launch import needs_petsc
from tests.oracle import ENGINES, quietly


@needs_petsc
@pytest.mark.parametrize("first", [0, pytest.param(12, marks=pytest.mark.slow), 24])
@pytest.mark.usefixtures("by_runs")
def test_a_slice_of_the_sweep(first):
    outcomes = [run_case(seed, longest=10**4) for seed in range(100 + first, 112 + first)]
    assert [(o.fault, o.seed, o.label) for o in outcomes if o.fault] == []
    assert sum(o.converged for o in outcomes) >= 6


@needs_petsc
@pytest.mark.usefixtures("by_runs")
def test_a_slice_of_the_interior_sweep():
    small = [seed for seed in range(40) if len(interior.generate(seed).b) < 1000]
    outcomes = [run_case(seed, generate=interior.generate) for seed in small]
    assert [(o.fault, o.seed, o.label) for o in outcomes if o.fault] == []
    assert sum(o.converged for o in outcomes) >= 8


@needs_petsc
@pytest.mark.usefixtures("by_runs")
def test_pinv_of_clusters_is_within_its_bound_on_a_full_basis():
    outcome = run_case(2439)
    assert outcome.converged and outcome.fault is None


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("case", hard.CASES, ids=lambda case: case.__name__)
def test_hard_case(case, engine):
    case(partial(quietly, engine=engine))


@pytest.mark.parametrize(
    "case",
    [
        hard.a_singular_value_just_under_the_rank_tolerance,
        hard.a_singular_value_on_a_root_or_a_jump_of_f,
        hard.advice_names_the_growth_of_f,
        hard.f_need_be_defined_only_on_the_singular_values,
        hard.f_underflows_on_the_whole_spectrum,
        hard.h_need_not_be_moderate_at_zero_without_a_null_space,
        edge_cases.a_graded_diagonal,
        edge_cases.a_zero_singular_value_is_skipped,
        edge_cases.breakdown_at_the_first_step_is_success,
        edge_cases.f_must_be_defined_on_the_spectrum_and_only_there,
        edge_cases.overflow_is_an_error_and_near_overflow_is_not,
    ],
)
def test_semidefinite_case_on_its_gram_matrix(case):
    """By default, these run on A itself."""

    def apply(A, *arguments, **options):
        square = np.shape(A)[0] == np.shape(A)[1]
        return quietly(A, *arguments, **{"form": "direct" if square else "auto", **options})

    case(apply)


@given(
    exponents=st.lists(st.floats(-10, 0), min_size=1, max_size=20),
    extra=st.tuples(st.integers(0, 9), st.integers(0, 9)),
    name=st.sampled_from(list(FUNCTIONS)),
    digits=st.integers(4, 12),
    complex_=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_the_bound_is_never_below_the_error(exponents, extra, name, digits, complex_, seed):
    rng = np.random.default_rng(seed)
    sigma = np.ceil(10.0 ** np.array(exponents) / GRID) * GRID
    problem = Problem.make(rng, [len(sigma) + more for more in extra], sigma, complex_)
    b = rng.standard_normal(len(sigma) + extra[1])
    result = quietly(problem.A, FUNCTIONS[name][0], b, tol=10.0**-digits)
    assert relative_error(result.y, problem.exact(FUNCTIONS[name][1], b)) <= result.error_bound
    assert result.converged == (result.error_bound <= result.tol)
