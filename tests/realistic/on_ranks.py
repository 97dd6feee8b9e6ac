"""Under mpiexec: ``python -m tests.realistic.on_ranks``."""

import numpy as np

import gmfdist
from gmfdist.parallel.rowblock import RowBlock
from tests.core.on_ranks import WORLD, spread_apply
from tests.realistic.families import FAMILIES
from tests.realistic.invariance import agree, answer, drawn
from tests.realistic.vectors import CASES


def on_all_ranks(*arguments, engine, **options):
    return spread_apply(*arguments, **options)


def the_ranks_do_not_change_the_answer():
    calls = map(drawn, range(len(FAMILIES)))
    compared = [agree(answer(made), answer(made, apply=on_all_ranks)) for made in calls]
    assert sum(compared) >= 20


def a_dense_sum_measures_its_zero_singular_values():
    A, rows = np.kron(np.ones((5, 3)), np.diag([1.0, 2j])), WORLD.share(10)
    block = RowBlock(A[rows.start : rows.stop], A.shape, rows.start, WORLD)
    found, sigma = gmfdist.trace(block, "tikhonov(1e-5)", tol=1e-8), np.sqrt([15, 60])
    assert found.converged and abs(found.value - (sigma / (sigma**2 + 1e-10)).sum()) <= found.error


if __name__ == "__main__":
    for case in CASES:
        case(spread_apply)
    the_ranks_do_not_change_the_answer()
    a_dense_sum_measures_its_zero_singular_values()
    WORLD.barrier()
    if WORLD.rank == 0:
        print("all checked")
