import os
import shlex

from tests.launch import gmfdist, needs_petsc, python


def findings(done):
    return {line[:12].strip(): line[13:] for line in done.stdout.splitlines()}


@needs_petsc
def test_a_sound_installation():
    done = gmfdist("doctor")
    assert done.returncode == 0, done.stdout + done.stderr
    found = findings(done)
    asked = (
        "from petsc4py import PETSc as P; print(8 * P.IntType().itemsize, P.Sys.hasExternalPackage('mumps'))"
    )
    width, mumps = python("-c", asked).stdout.split()
    assert (found["engine"], found["indices"]) == ("petsc", f"{width}-bit")
    assert str("mumps" in found["solvers"]) == mumps
    # `make test-builds` must not fall back on the usual build.
    if build := os.environ.get("GMFDIST_TEST_BUILD"):
        assert (width == "64", "complex" in found["PETSc"]) == ("64" in build, "complex" in build)
    assert found["BLAS"]
    assert found["1 rank"].startswith("ok")
    assert found["2 ranks"].startswith("ok")


@needs_petsc
def test_a_launcher_of_another_mpi_library():
    """To a library that does not speak its protocol, such a launcher just starts separate processes."""
    launcher = shlex.join(["sh", "-c", '"$@" & "$@"; wait', "{ranks}"])
    done = gmfdist("doctor", "--launcher", launcher)
    assert done.returncode == 1
    assert "does not match the MPI library" in findings(done)["2 ranks"]


def test_no_petsc_is_no_problem():
    program = "import sys; sys.modules['petsc4py'] = None; from gmfdist.cli import main; sys.exit(main())"
    done = python("-c", program, "doctor")
    assert done.returncode == 0, done.stdout + done.stderr
    found = findings(done)
    assert found["engine"].startswith("scipy")
    assert found["1 rank"].startswith("ok")
    assert "2 ranks" not in found


def test_the_trial_has_the_threads_of_a_real_run():
    asked = (
        "import scipy.linalg, threadpoolctl as t; print(max(p['num_threads'] for p in t.threadpool_info()))"
    )
    env = {"OPENBLAS_NUM_THREADS": ""}
    threads = python("-c", asked, env=env).stdout.strip()
    assert f"on {threads} thread" in findings(gmfdist("doctor", env=env))["1 rank"]


def test_a_trial_that_hangs_is_stopped_and_reported(tmp_path):
    (tmp_path / "sitecustomize.py").write_text(
        "import sys, time\nif 'gmfdist.cli.doctor_ranks' in sys.orig_argv: time.sleep(100)"
    )
    program = "import sys; from gmfdist.cli import doctor, main; doctor._TIME_LIMIT = 1; sys.exit(main())"
    done = python("-c", program, "doctor", env={"PYTHONPATH": str(tmp_path)}, timeout=30)
    assert done.returncode == 1 and "no end after 1 s" in findings(done)["1 rank"]
