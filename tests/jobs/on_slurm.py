"""The Slurm scripts and ``--cluster slurm`` on the real Slurm that `make test-slurm` starts."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.jobs.support import AWKWARD, FUNCTIONS, until
from tests.launch import gmfdist

DEPLOY = Path(__file__).parents[2] / "deploy"
SLURM = ("--cluster", "slurm", "--interface", "lo")


@pytest.fixture
def study(make_study):
    study = make_study(AWKWARD, vectors=25, prefix=AWKWARD)
    study.environment |= {"GMFDIST_PYTHON": sys.executable, "SLURM_MPI_TYPE": "pmix"}
    yield study
    until(lambda: not queue() and not study.processes(), 60, pause=0.5)
    assert not list(study.folder.parent.rglob("hit"))


def queue():
    return subprocess.check_output(["squeue", "-h", "-o", "%A"], text=True).split()


def sbatch(study, *words, **environment):
    log = study.folder.parent / "batch.log"
    command = ["sbatch", "--parsable", f"--output={log}", *map(str, words)]
    job = subprocess.check_output(
        command, cwd=study.folder, env=study.environment | environment, text=True
    ).strip()
    until(lambda: job not in queue(), pause=0.5)
    assert "JobState=COMPLETED" in subprocess.check_output(["scontrol", "show", "job", job], text=True), (
        log.read_text()
    )


@pytest.mark.parametrize("launcher", ["srun", "mpiexec"])
def test_one_run(study, launcher):
    function, out = "z * exp( -z )", study.folder / f"{AWKWARD}.npy"
    flags = ["--matrix", study.matrix, "--vector", study.vectors[0], "--function", function, "--out", out]
    sbatch(
        study, "--ntasks=3", DEPLOY / "run.sbatch", *flags, "--report", "y.json", GMFDIST_LAUNCHER=launcher
    )
    U, sigma, Vh = study.svd
    exact = U @ (FUNCTIONS[function](sigma) * (Vh @ np.load(study.folder / study.vectors[0])))
    assert np.linalg.norm(np.load(out) - exact) <= 1e-8 * np.linalg.norm(exact)
    assert json.loads((study.folder / "y.json").read_text())["ranks"] == 3


def test_the_dask_script_scales_to_two_workers_under_tls(study):
    study.write({"function": list(FUNCTIONS), "vector": study.vectors[:4]}, ranks=2)
    flags = ["--interface", "lo", "--workers", "2", "--launcher", "srun", "--sbatch=--mem-per-cpu=1G"]
    sbatch(study, DEPLOY / "dask.sbatch", study.file, *flags, "--partition", "test", "--walltime", "5")
    study.assert_right(study.entries())
    assert {study.report(entry)["ranks"] for entry in study.entries()} == {2}
    assert ["srun" in log.read_text() for log in study.logs()] == [True, True]
    workers = [log.read_text() for log in study.out.glob("logs/slurm-*.log")]
    assert len(workers) == 2
    assert any("tls://127.0.0.1" in text for text in workers)
    assert not list(study.out.glob(".tls-*"))


def test_an_allocation_that_ends_mid_run_is_replaced(study):
    study.write({"function": ["sqrt", "pinv"], "vector": study.vectors}, ranks=2)
    with study.submitting(*SLURM, "--workers", "1") as submit:
        study.freeze_midway(set())
        kept = study.finished()
        subprocess.run(["scancel", *queue()], check=True)
        said = submit.communicate(timeout=200)[1]
    assert submit.returncode == 0, said
    study.assert_right(study.entries())
    assert kept < study.finished()
    assert len(list(study.out.glob("logs/slurm-*.log"))) == 2


def test_workers_that_cannot_start_end_the_submit(study):
    study.write({"function": "sqrt", "vector": study.vectors})
    assert "Slurm refuses" in study.submit(*SLURM, "--partition", "no such; $(touch hit)", code=2)
    study.environment["DASK_JOBQUEUE__SLURM__JOB_SCRIPT_PROLOGUE"] = "['exit 1']"
    assert "ended before their worker reached the scheduler" in study.submit(*SLURM, code=1)


def test_the_doctor_knows_an_srun_that_does_not_match():
    good = gmfdist("doctor", "--launcher", "srun --mpi=pmix -n {ranks}")
    bad = gmfdist("doctor", "--launcher", "srun --mpi=none -n {ranks}")
    assert (good.returncode, bad.returncode) == (0, 1), good.stdout + bad.stdout
    assert "srun does not match the MPI library" in bad.stdout
