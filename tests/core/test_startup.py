"""Programs whose ranks do not all make the same calls, and shells that only look like a rank."""

import os
import pty
import subprocess
import sys

import pytest

from tests.launch import ENVIRONMENT, needs_petsc, python

PRELUDE = """
import numpy as np, gmfdist, pytest
from mpi4py import MPI
rank, D, b = MPI.COMM_WORLD.rank, np.arange(1.0, 21), np.ones(20)

def check(A, b, **options):
    result = gmfdist.apply(A, "sqrt", b, **options)
    assert result.engine == "petsc"
    return result.y

def check_mat(comm):
    from petsc4py import PETSc
    A = PETSc.Mat().createAIJ((20, 20), nnz=1, comm=comm)
    rows = range(*A.getOwnershipRange())
    for i in rows:
        A[i, i] = D[i]
    A.assemble()
    x = A.createVecRight()
    x.set(1)
    assert np.allclose(check(A, x).array, np.sqrt(D[rows]))
    return len(rows)
"""
PROGRAMS = {
    "uneven calls, and none on one rank": """
from petsc4py import PETSc
for _ in range(rank):
    check_mat(PETSc.COMM_SELF)
""",
    "two of the three ranks together": """
from petsc4py import PETSc
part = MPI.COMM_WORLD.Split(min(rank, 1))
if rank:
    assert check_mat(part) == 10
""",
    "one rank asks for PETSc before it has started, and later all start it": """
if rank == 1:
    with pytest.warns(RuntimeWarning, match="from petsc4py import PETSc"):
        result = gmfdist.apply(np.diag(D), "sqrt", b, engine="petsc")
    assert result.engine == "scipy" and np.allclose(result.y, np.sqrt(D))
    with gmfdist.MatrixFunction(np.diag(D), "sqrt") as F, pytest.raises(gmfdist.InputError, match="every"):
        F.as_mat()
MPI.COMM_WORLD.Barrier()
from petsc4py import PETSc
assert check_mat(None) <= 7
if rank == 1:
    assert np.allclose(check(np.diag(D), b, engine="petsc", poles="-1"), np.sqrt(D))
""",
}


@needs_petsc
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_program_ends(name):
    done = python("-m", "mpi4py", "-c", PRELUDE + PROGRAMS[name], ranks=3, timeout=60)
    assert done.returncode == 0, done.stderr


STEP = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "1"}
PMI = {"PMI_SIZE": "2", "PMI_RANK": "0"}


@pytest.mark.parametrize(
    ("task", "terminal", "variables", "ranks"),
    [
        ('set -m; "$@"; true', True, {}, 1),  # typed into the shell of srun --pty
        ('set -m; "$@"; true', True, PMI, 1),
        ('set -m; "$@"; true', True, {**PMI, "MPI_LOCALNRANKS": "2"}, 2),  # MPICH's mpiexec, typed there
        ('"$@"; true', True, {}, 1),  # a script, with no way to reach another rank
        ('"$@"; true', True, PMI, 2),  # a wrapper around true ranks
        ('exec "$@"', True, {}, 2),
        ('set -m; "$@"; true', False, PMI, 2),  # a step started from that shell
    ],
)
def test_a_child_of_a_slurm_task(task, terminal, variables, ranks):
    """With the variables that srun sets; `make test-slurm` has the real one."""
    asked = [
        sys.executable,
        "-c",
        "from gmfdist.parallel.launched import launched_as; print(launched_as()[1])",
    ]
    ends = pty.openpty()
    session = ["setsid", "--wait", *["--ctty"] * terminal]
    command = [*session, "bash", "-c", f"export SLURM_TASK_PID=$$; {task}", "task", *asked]
    said = subprocess.check_output(
        command,
        stdin=ends[1] if terminal else subprocess.DEVNULL,
        env=ENVIRONMENT | STEP | variables,
        timeout=60,
    )
    for end in ends:
        os.close(end)
    assert int(said) == ranks


@needs_petsc
def test_a_serial_function_that_is_never_closed_keeps_no_communicator():
    program = """
import gc
def first_free_handle():
    for _ in range(10):
        gmfdist.MatrixFunction(np.diag(D), "sqrt", engine="petsc", poles="-1,-9") @ b
        gc.collect()
    return MPI.COMM_SELF.Dup().py2f()
first = first_free_handle()
assert first_free_handle() <= first + 1
"""
    done = python("-c", PRELUDE + program, ranks=1, timeout=60)
    assert done.returncode == 0, done.stderr


@needs_petsc
def test_a_limit_for_blas_alone_does_not_leave_openmp_all_the_cores():
    program = """
import os
os.environ.pop("OMP_NUM_THREADS", None)
from gmfdist.backends.startup import start
from threadpoolctl import threadpool_info
start("petsc")
from petsc4py import PETSc
assert {pool["num_threads"] for pool in threadpool_info()} == {1}
"""
    done = python("-c", program, ranks=2, timeout=60, env={"OPENBLAS_NUM_THREADS": "1"})
    assert done.returncode == 0, done.stderr
