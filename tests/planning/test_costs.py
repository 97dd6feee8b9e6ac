"""The cost model, on facts that are written down by hand."""

from dataclasses import replace

import numpy as np
import pytest

from gmfdist.backends.protocols import Fill
from gmfdist.planning.costs import Costs


def with_fill(entries, flops, analysed, /, **more):
    facts = {"gram_entries": 8e5, "gram_is_cheap": True, "gram_work": 8e5, "analysed": analysed}
    fill = Fill(entries, flops)
    return replace(Costs((200_000, 100_000), 4e5, 8e9, 7e9, rough_fill=fill, fill=fill, **facts), **more)


GRID, CUBE, GRAPH = with_fill(4e6, 4e8, False), with_fill(1e8, 1e11, True), with_fill(5e9, 3e14, True)
FULL = with_fill(3e6, 5e9, True, shape=(6000, 2500), entries=1e5, gram_entries=3e6, may_be_dense=True)


def on_ranks(ranks, costs=GRID, **fields):
    shares = {name: getattr(costs, name) / ranks for name in ("entries", "gram_entries", "gram_work")}
    libraries = {"library": "mumps", "library_alone": "cholmod", "counter": "mumps"}
    return replace(costs, ranks=ranks, engine="petsc", **shares | libraries | fields)


def test_the_solver_is_iterative_only_as_a_last_resort():
    assert GRID.cheapest(1e3, 1e-8, 1, last_resort=True).solver.kind == "direct"
    assert GRAPH.cheapest(1e3, 1e-8, 1) is None
    assert GRAPH.cheapest(1e3, 1e-8, 1, last_resort=True).solver.kind == "iterative"


def test_more_vectors_pay_for_more_poles():
    assert GRID.cheapest(1e3, 1e-8, 100).poles > GRID.cheapest(1e3, 1e-8, 1).poles


def test_the_groups_are_alike_so_that_a_second_pass_gets_the_same_digits():
    found = {on_ranks(15, CUBE, free_memory=memory).direct.workers for memory in np.geomspace(1e8, 1e10, 30)}
    assert found == {1, 3, 5, 15}


@pytest.mark.parametrize(("memory", "workers"), [(9e9, 16), (2e9, 8), (8e8, 4), (2e8, 1)])
def test_the_groups_are_the_smallest_that_have_room_for_a_factor(memory, workers):
    assert on_ranks(16, CUBE, free_memory=memory).direct.workers == workers


def test_the_users_own_solver_runs_on_all_ranks():
    assert on_ranks(16, library_alone=None).direct.workers == 1


@pytest.mark.parametrize(("memory", "threads"), [(9e9, 4), (1.6e9, 2), (4e8, 1)])
def test_threads_leave_room_for_the_basis(memory, threads):
    assert replace(GRID, threads=4, free_memory=memory).direct.workers == threads


def test_a_full_factor_is_dense_if_that_fits():
    assert FULL.direct.dense
    assert not replace(FULL, free_memory=1.2e8).direct.dense
    assert not replace(FULL, fill=Fill(1e5, 1e7), gram_entries=5e4).direct.dense


@pytest.mark.parametrize(
    ("facts", "possible"),
    [({}, True), ({"shape": (110_000, 100_000)}, False), ({"overshadowed": 3100}, False)],
)
def test_no_count_on_the_augmented_matrix_delays_too_many_pivots(facts, possible):
    square = replace(GRID, shape=(100_000, 100_000), counter="mumps")
    assert ("augmented" in replace(square, **facts).counts(0)) == possible
