"""What is found out about a large graph before the first step, without a copy of it."""

from itertools import combinations_with_replacement

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from gmfdist.backends.scipy import ScipyBackend
from gmfdist.display.stopwatch import Stopwatch
from gmfdist.operators.gram import GramOperator
from gmfdist.operators.matrix import Matrix
from gmfdist.operators.symmetry import hermitian_part, looks_hermitian
from gmfdist.parallel.balance import best_cuts
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.planning.partitioning import cheapest_way
from gmfdist.spectrum.positive import power_step
from tests.graphs.support import check_hopeless_factorization, graph
from tests.oracle import ENGINES


def gram_of(A, flipped=False):
    return GramOperator(Matrix(RowBlock(A, A.shape), ScipyBackend(), flipped, Stopwatch()))


NONNEGATIVE = {
    "a graph": graph(),
    "weights over 200 decades": graph(values="positive").power(60),
    "a small part with the largest norm": sp.block_diag([graph(), [[40.0]]], "csr"),
    "a part that underflows": sp.block_diag([graph(), 1e-170 * graph()], "csr"),
    "a path": sp.eye(50, k=1, format="csr"),
}


@pytest.mark.parametrize("name", NONNEGATIVE)
def test_a_positive_vector_encloses_the_norm(name):
    A = sp.csr_array(NONNEGATIVE[name])
    M, norm, v = gram_of(A), np.linalg.norm(A.toarray(), 2), None
    for _ in range(40):
        v, top, high = power_step(M, v)
        assert top <= norm <= high
    assert high <= 1.1 * top


def test_only_a_matrix_without_negative_entries_is_nonnegative():
    A = graph()
    assert gram_of(A).T.nonnegative and not gram_of(A.astype(complex)).T.nonnegative
    A.data[-1] = -1e-300
    assert not gram_of(A).T.nonnegative


@pytest.mark.parametrize("flipped", [False, True])
def test_the_entries_of_a_gram_matrix_are_estimated(flipped):
    A = sp.csr_array(sp.block_diag([np.ones((50, 40))] * 20))
    assert gram_of(A, flipped).entries == 20 * (50 if flipped else 40) ** 2


@pytest.mark.parametrize("values", ["ones", "signed", "complex"])
def test_the_least_asymmetry_is_seen(values):
    half = graph((300, 300), values=values)
    A = sp.csr_array(half + half.conj().T)
    assert looks_hermitian(RowBlock(A, A.shape)) and not looks_hermitian(RowBlock(half, A.shape))
    assert hermitian_part(RowBlock(A, A.shape)).block.local is A
    off_diagonal = np.flatnonzero(A.tocoo().row != A.tocoo().col)
    for at in off_diagonal[:: len(off_diagonal) // 20]:
        B = A.copy()
        B.data[at] += np.spacing(abs(B.data[at])) * (1j if values == "complex" and at % 2 else 1)
        assert hermitian_part(RowBlock(B, A.shape)).distance > 0


@pytest.mark.parametrize(
    "A", [[[1j, 0], [0, 1]], [[0, 1j], [1j, 0]], [[0, 1, 2], [2, 0, 1], [1, 2, 0]], [[0, 1], [-1, 0]]]
)
def test_matrices_that_are_nearly_their_own_mirror_images(A):
    A = sp.csr_array(np.array(A) + 0.0)
    assert hermitian_part(RowBlock(A, A.shape)).asymmetry > 0.1


@pytest.mark.parametrize("seed", range(10))
def test_the_heaviest_part_is_as_light_as_can_be(seed):
    before = np.append(0, np.cumsum(np.random.default_rng(seed).pareto(1, 9).round()))
    every = ([0, *inner, 9] for inner in combinations_with_replacement(range(10), 3))
    cuts = best_cuts(before, 4)
    assert (cuts[0], cuts[-1]) == (0, 9) and (np.diff(cuts) >= 0).all()
    assert np.diff(before[cuts]).max() <= 1.001 * min(np.diff(before[each]).max() for each in every)


def test_a_mesh_is_gathered_only_where_that_is_faster_and_fits():
    assert cheapest_way(10**7, 4, 2e9, True) == "levels"
    assert cheapest_way(10**7, 64, 2e9, True) == cheapest_way(10**8, 16, 2e9, True) == "partitioner"
    assert cheapest_way(10**7, 64, 2e9, False) == "levels"
    assert cheapest_way(10**8, 16, 2e9, False) is cheapest_way(10**8, 2, 2e9, True) is None


@pytest.mark.parametrize("engine", ENGINES)
def test_the_core_of_a_graph_rules_out_a_factorization(engine):
    check_hopeless_factorization(gmfdist.apply, engine=engine, memory="100MB")
