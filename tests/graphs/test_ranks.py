from functools import partial

from tests import launch

on_ranks = partial(launch.checks, "tests.graphs.on_ranks")


@launch.needs_petsc
def test_on_three_ranks():
    on_ranks(3, "generated", "balance", "tiles", "little_memory", "core", "partitioner")
