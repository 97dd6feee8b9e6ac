"""`gmfdist run` and `gmfdist info`, as processes."""

import json
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import scipy.io
import scipy.sparse as sp

from gmfdist.parallel.random_vectors import gaussian as seeded
from tests.launch import ENVIRONMENT, gmfdist, needs_petsc
from tests.oracle import by_svd, error, gaussian

A = sp.random(120, 80, 0.06, random_state=0) @ sp.diags(np.geomspace(1e-3, 1, 80))
LAUNCHES = [None, *(pytest.param(ranks, marks=needs_petsc) for ranks in (1, 2, 3))]


@pytest.fixture
def run(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", A)

    def launch(*words, ranks=None, **how):
        engine = [] if ranks else ["--engine", "scipy"]
        return gmfdist("run", "--matrix", "A.mtx", *engine, *words, ranks=ranks, cwd=tmp_path, **how)

    return launch


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("ranks", LAUNCHES)
def test_result_and_report(run, tmp_path, ranks):
    words = "--function sqrt --function pinv --vector random:0 --out y.npy --report y.json"
    done = run(*words.split(), ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("not transposed") == 1
    for y, f in zip(np.load(tmp_path / "y.npy").T, ("sqrt", "pinv"), strict=True):
        assert error(y, by_svd(A, f, seeded(0, range(80)))) < 1e-8
    report = strict_json((tmp_path / "y.json").read_text())
    expected = {"schema": 1, "engine": "petsc" if ranks else "scipy", "ranks": ranks or 1, "shape": [120, 80]}
    expected |= {"nonzeros": A.nnz, "matrix": "A.mtx", "vector": "random:0", "lower_end": "certified"}
    assert expected.items() <= report.items()
    assert [(r["function"], r["converged"]) for r in report["results"]] == [("sqrt", True), ("pinv", True)]


def test_transpose_gives_least_squares(run, tmp_path):
    np.save(tmp_path / "d.npy", gaussian(120))
    done = run(
        "--function", "pinv", "--transpose", "--vector", "d.npy", "--out", "x.npy", "--poles", "-1e-6,-0.01"
    )
    assert done.returncode == 0, done.stderr
    assert "(transposed)" in done.stdout
    assert error(np.load(tmp_path / "x.npy"), np.linalg.lstsq(A.toarray(), gaussian(120), None)[0]) < 1e-8


@pytest.mark.parametrize("ranks", [None, LAUNCHES[2]])
def test_not_converged_exits_3_and_writes(run, tmp_path, ranks):
    done = run("--function", "polar", "--max-steps", "3", "--out", "y.npy", "--report", "-", ranks=ranks)
    assert done.returncode == 3
    assert done.stderr.count("not converged (max-steps)") == 1
    assert strict_json(done.stdout)["results"][0]["converged"] is False
    assert np.load(tmp_path / "y.npy").shape == (120,)


@pytest.mark.parametrize(
    ("words", "ranks", "code", "cause"),
    [
        ("--function sqrt --tols 1e-3", None, 2, "did you mean '--tol'"),
        ("--function sqrt --report A.mtx", None, 2, "also an input"),
        ("--function sqrt --report no/such/r.json", None, 2, "no/such"),
        ("--function sqrt -- -gmf_ksp_view", None, 2, "need the PETSc engine"),
        *(
            pytest.param(*row, marks=needs_petsc)
            for row in (
                ("--function sqr", 2, 2, "did you mean"),
                ("--function sqrt --engine scipy", 2, 2, "need the PETSc engine"),
                ("--function sqrt --vector missing.npy", 3, 2, "missing.npy"),
                ("--function log(z-1)", 2, 2, "undefined at z"),
                ("--function sqrt --poles=-1 -- -gmf_pc_type nonsense", 2, 2, "nonsense"),
                ("--function sqrt --poles=-1 -- -gmf_mat_mumps_icntl_14 -99", 2, 1, "factorization failed"),
            )
        ),
    ],
)
def test_a_failure_is_one_message_and_touches_nothing(run, tmp_path, words, ranks, code, cause):
    (tmp_path / "y.npy").write_text("precious")
    done = run("--out", "y.npy", *words.split(), ranks=ranks, timeout=60)
    assert done.returncode == code, done.stderr
    assert done.stderr.count("gmfdist: error") == 1
    assert cause in done.stderr
    assert "Traceback" not in done.stderr
    assert (tmp_path / "y.npy").read_text() == "precious"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A.mtx", "y.npy"]


@needs_petsc
def test_petsc_options_reach_the_solver_and_its_inexactness_enters_the_bound(run):
    words = "--function sqrt --poles zolotarev:4 --solver iterative --report - --max-steps 40 --"
    done = run(*words.split(), "-gmf_pc_type", "none", "-gmf_ksp_rtol", "1e-2", ranks=1)
    assert done.returncode == 3, done.stderr
    assert strict_json(done.stdout)["results"][0]["error_bound"] > 1e-6


@needs_petsc
def test_killing_a_rank_ends_the_job_and_leaves_no_output(tmp_path):
    words = "run --matrix gallery:gradient:20000x16 --function hard(1) --vector random:0"
    words += " --out y.npy --report y.json"
    command = ["mpiexec", "-n", "2", sys.executable, "-m", "gmfdist", *words.split()]
    with subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, stderr=subprocess.PIPE, text=True) as job:
        assert any("step" in line for line in job.stderr)
        ranks = psutil.Process(job.pid).children(recursive=True)
        [process for process in ranks if "gmfdist" in process.cmdline()][-1].kill()  # and not the heartbeat
        assert job.wait(timeout=30) != 0
    time.sleep(0.2)
    assert [rank for rank in ranks if rank.is_running() and rank.status() != psutil.STATUS_ZOMBIE] == []
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("ranks", [None, LAUNCHES[2]])
def test_info_describes_the_matrix_and_the_plan(ranks):
    engine = [] if ranks else ["--engine", "scipy"]
    done = gmfdist("info", "gallery:gradient:3000", *engine, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("3001 × 3000") == done.stdout.count("Zolotarev poles") == 1
