"""Under mpiexec: ``python -m tests.interior.on_ranks``."""

from tests.core.on_ranks import WORLD, spread_apply
from tests.hermitian.support import exactly, plan
from tests.interior.cases import CASES, GRID, MU, B
from tests.oracle import assert_right


def complex_poles_are_solved_concurrently():
    poles = [complex(MU, sign * height) for height in (1e-3, 1e-2, 1e-1) for sign in (1, -1)]
    result = spread_apply(GRID.X, f"abs(z-{MU})", B, eigen=True, poles=poles)
    assert_right(result, exactly(GRID, lambda z: abs(z - MU), B))
    assert f"concurrently on {WORLD.size} ranks" in plan(result), result.plan


if __name__ == "__main__":
    for case in CASES:
        case(spread_apply)
    complex_poles_are_solved_concurrently()
    WORLD.barrier()
    if WORLD.rank == 0:
        print("all checked")
