import re

import pytest

from tests.launch import needs_petsc, python

pytestmark = needs_petsc


def on_ranks(ranks, *names, env=None):
    # `-m mpi4py` ends all ranks when an assertion fails on one.
    done = python("-m", "mpi4py", "-m", "tests.core.on_ranks", *names, ranks=ranks, timeout=240, env=env)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f"passed {' '.join(names)}" in done.stdout
    return done.stdout


@pytest.mark.parametrize("ranks", [2, 4])
def test_edge_cases(ranks):
    on_ranks(ranks, "edge_cases")


@pytest.mark.parametrize("ranks", [1, 3])
def test_counts_solvers_and_the_users_own_objects(ranks):
    on_ranks(ranks, "counts", "solvers", "users_objects")


@pytest.mark.parametrize("ranks", [1, 2])
def test_everything_created_is_destroyed(ranks):
    log = on_ranks(ranks, "one_call_of_each", env={"PETSC_OPTIONS": "-log_view"})
    rows = re.findall(
        r"^ *(Matrix|Vector|Krylov Solver|Preconditioner|Basis Vectors) +(\d+) +(\d+)", log, re.M
    )
    assert len(rows) == 5
    assert [row for row in rows if row[1] != row[2]] == []
