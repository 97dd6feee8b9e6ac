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


@pytest.mark.parametrize("ranks", [2, pytest.param(4, marks=pytest.mark.slow)])
def test_edge_cases(ranks):
    on_ranks(ranks, "edge_cases")


@pytest.mark.parametrize(
    ("ranks", "name"),
    [
        (3, "hard_cases"),
        pytest.param(3, "sweep", marks=pytest.mark.slow),
        pytest.param(2, "hard_cases", marks=pytest.mark.slow),
        pytest.param(3, "field", marks=pytest.mark.slow),
    ],
)
def test_the_promise(ranks, name):
    on_ranks(ranks, name)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("name", ["inertia counts", "solvers", "users_objects"])
def test_counts_solvers_and_the_users_own_objects(ranks, name):
    on_ranks(ranks, *name.split())


def test_superlu_dist_with_several_poles_and_vectors():
    asked = "from petsc4py import PETSc; print(PETSc.Sys.hasExternalPackage('superlu_dist'))"
    if python("-c", asked).stdout == "False\n":
        pytest.skip("this PETSc has no SuperLU_DIST")
    on_ranks(2, "superlu_dist", env={"MALLOC_PERTURB_": "165"})  # glibc then spoils what has been freed


def test_petsc_decides_whether_mumps_may_spread_right_hand_sides():
    """Only it knows the versions of MUMPS and MPICH on which that crashes."""
    asked = "from gmfdist.backends.petsc.mumps import settings as s; print(*(s(0, 0, spread).get("
    asked += "'mat_mumps_icntl_20') for spread in (True, False)))"
    assert python("-c", asked).stdout == "None 0\n"


@pytest.mark.parametrize("ranks", [1, 2])
def test_everything_created_is_destroyed(ranks):
    log = on_ranks(ranks, "one_call_of_each", env={"PETSC_OPTIONS": "-log_view"})
    rows = re.findall(
        r"^ *(Matrix|Vector|Krylov Solver|Preconditioner|Basis Vectors) +(\d+) +(\d+)", log, re.M
    )
    assert len(rows) == 5
    assert [row for row in rows if row[1] != row[2]] == []


def test_exchanges_in_several_rounds():
    done = python("-m", "mpi4py", "-m", "tests.core.exchanges", "small", ranks=3)
    assert (done.returncode, done.stdout) == (0, "passed\n"), done.stderr
