"""Computed eigenpairs on so many vectors that they are applied to all at once."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from tests.accuracy.forcing import as_a_whole_block, cases_for, favouring, used
from tests.accuracy.sweep import run_case
from tests.many.support import Grid, assert_columns, soft, whole, with_outliers
from tests.oracle import ENGINES, gaussian, quietly

PROBLEM, MANY = with_outliers((130, 100), [1, 0.8, 0.8, 0.5]), 24
PADDED = sp.block_diag([sp.csr_array((3, 5)), PROBLEM.A], "csr")
EXACT = np.pad(whole(PROBLEM, soft), [(3, 0), (5, 0)])


@pytest.mark.parametrize("method", ["dense", "leading"])
def test_a_slice_of_the_sweep(method):
    generate = partial(cases_for, method, engines=("scipy",))
    seeds = [seed for seed in range(30, 42) if max(generate(seed).A.shape) < 400]
    with favouring(method):
        outcomes = [run_case(seed, as_a_whole_block, generate) for seed in seeds]
    assert outcomes and [(o.fault, o.seed, o.label) for o in outcomes if o.fault] == []


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", ["dense", "leading"])
@pytest.mark.parametrize("transpose", [False, True])
def test_empty_rows_and_columns_keep_their_places(transpose, method, engine):
    exact = EXACT.T if transpose else EXACT
    B = gaussian(exact.shape[1], MANY) + 1j * transpose * gaussian(exact.shape[1], MANY, seed=1)
    with favouring(method):
        result = gmfdist.apply(PADDED, "soft(0.3)", B, transpose=transpose, engine=engine)
    assert_columns(result, exact @ B)
    assert used(method, result) and [entry.vector for entry in result.results] == list(range(MANY))


@pytest.mark.parametrize("A", [PADDED, aslinearoperator(PADDED)], ids=["stored", "matrix-free"])
@pytest.mark.parametrize("method", ["dense", "leading"])
def test_vectors_of_any_size_and_zeros_among_the_others(method, A):
    B, scales = gaussian(105, MANY), np.ones(MANY)
    scales[[3, 9, 20]] = 1e-250, 1e250, 0
    B[5 * sp.issparse(A) :, 7] = 0  # Only the entries of A can show that a b in its empty columns gives 0.
    with favouring(method):
        result = gmfdist.apply(A, "soft(0.3)", B * scales)
    assert result.converged and used(method, result) and not result.y[:, [7, 20]].any()
    kept = scales > 0
    assert np.abs(result.y[:, kept] / scales[kept] - EXACT @ B[:, kept]).max() < 1e-10


def test_only_a_vector_whose_y_is_lost_in_rounding_is_not_converged():
    B = gaussian(100, MANY)
    B[:, 11] = PROBLEM.V[:, [int(np.argmin(PROBLEM.sigma))]].toarray()[:, 0]
    result = quietly(PROBLEM.A, "soft(0.3)", B)
    assert [entry.vector for entry in result.results if not entry.converged] == [11]
    assert_columns(gmfdist.apply(PROBLEM.A, "soft(0.3)", B, atol=1e-9), whole(PROBLEM, soft) @ B)


def test_several_functions_and_one_of_the_gram_matrix():
    B, gram = gaussian(105, MANY), (PADDED.T @ PADDED).toarray()
    result = gmfdist.apply(PADDED, ["soft(0.3)", "1j*z"], B, gram="1/(1+z)")
    assert_columns(result, np.hstack([EXACT @ B, 1j * (PADDED @ B)]))
    assert_columns(result.gram, np.linalg.solve(np.eye(105) + gram, B))


def test_an_ordinary_function_that_is_not_zero_at_the_origin():
    grid = Grid(9)
    B = gaussian(grid.order, MANY)
    assert_columns(gmfdist.apply(grid.L, "cos(z)", B, eigen=True), grid.exact(np.cos, B))


@pytest.mark.parametrize(("place", "word"), [((0, -1), "NaN"), ((50, -1), "inf")])
def test_an_entry_that_is_not_finite_is_refused_in_the_last_vector_too(place, word):
    B = gaussian(105, MANY)
    B[place] = float(word)
    with pytest.raises(gmfdist.InputError, match=f"b holds {word}"):
        gmfdist.apply(PADDED, "soft(0.3)", B)


def test_a_null_part_of_the_last_vector_is_refused_if_f_is_infinite_there():
    B = gaussian(40, MANY)
    B[0, :-1] = 0
    with pytest.raises(gmfdist.InputError, match="b has a part along its eigenvectors"):
        gmfdist.apply(np.diag(np.arange(40.0)), "z^-0.5", B, eigen=True)


def test_a_kept_map_says_what_counted_as_zero_for_a_whole_block_too():
    A, B = np.diag(np.append(1e-17, np.linspace(0.5, 1, 39))), gaussian(40, MANY)
    with gmfdist.MatrixFunction(A, "polar") as F:
        first, second = F.apply(B[:, 0]), F.apply(B)
    assert_columns(second, np.vstack([np.zeros(MANY), B[1:]]))
    assert second.notes == first.notes and "count as zero" in second.notes[0]
