"""Under mpiexec: ``python -m tests.realistic.on_ranks``."""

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


if __name__ == "__main__":
    for case in CASES:
        case(spread_apply)
    the_ranks_do_not_change_the_answer()
    WORLD.barrier()
    if WORLD.rank == 0:
        print("all checked")
