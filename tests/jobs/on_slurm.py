"""The Slurm scripts and ``--cluster slurm`` on the real Slurm that `make test-slurm` starts."""

import json
import os
import pty
import select
import shlex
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
    until(lambda: job not in queue(), 400, pause=0.5)  # A requeued job waits for two minutes.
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


def typed_into_a_slurm_shell(study, protocol, *commands):
    """The exit code and the output of each command, as the user of `srun -n 2 --pty bash` types it."""
    ours, theirs = pty.openpty()
    shell = subprocess.Popen(
        [
            "setsid",
            "--ctty",
            "srun",
            "-n",
            "2",
            f"--mpi={protocol}",
            "--cpu-bind=map_cpu:0",
            "--pty",
            "bash",
            "--norc",
        ],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        cwd=study.folder,
        env=study.environment | {"HISTFILE": ""},
    )

    def drained():
        while select.select([ours], [], [], 0)[0]:
            os.read(ours, 4096)
        return True

    try:
        for number, command in enumerate(commands):
            said, code = study.folder / f"{number}.said", study.folder / f"{number}.code"
            os.write(ours, f"{command} > {said.name} 2>&1; echo $? > {code.name}\n".encode())
            until(lambda code=code: drained() and code.exists() and code.read_text().endswith("\n"))
            yield int(code.read_text()), said.read_text()
        os.write(ours, b"exit\n")
        until(lambda: drained() and shell.poll() is not None, 30)
    finally:
        subprocess.run(["scancel", *queue()], capture_output=True)
        shell.wait(30)
        os.close(ours)
        os.close(theirs)


GMFDIST = f"{shlex.quote(sys.executable)} -m gmfdist"


@pytest.mark.parametrize("protocol", ["none", "pmi2", "pmix"])
def test_in_an_interactive_shell_a_plain_command_is_one_process(study, protocol):
    study.write({"function": "sqrt", "vector": study.vectors[:2]})
    run = f"{GMFDIST} run --matrix gallery:gradient:9x9 --function sqrt --report"
    (study.folder / "wrapper").write_text('"$@"; exit $?\n')
    commands = [
        f"{run} plain.json",
        f"{GMFDIST} convert gallery:gradient:9x9 grid.mtx",
        f"{GMFDIST} doctor",
        f"{GMFDIST} submit jobs.toml",
        f"mpiexec -n 2 {run} mpiexec.json",
        f"srun --overlap --mpi=pmix {run} srun.json",
        f"srun --overlap --mpi=pmix sh wrapper {run} wrapped.json",
    ]
    for code, said in typed_into_a_slurm_shell(study, protocol, *commands):
        assert code == 0, said
    reports = [
        (study.folder / f"{name}.json").read_text() for name in ("plain", "mpiexec", "srun", "wrapped")
    ]
    assert [json.loads(report)["ranks"] for report in reports] == [1, 2, 2, 2]
    study.assert_right(study.entries())


def test_ranks_launched_from_a_bound_shell_do_not_share_its_core(study):
    study.write({"function": "sqrt"}, ranks=2)
    # Python runs this in every process that it starts.
    (study.folder / "sitecustomize.py").write_text(
        "import os, sys\n"
        "if 'gmfdist.cli.submit_ranks' in sys.orig_argv and sys.orig_argv[1:3] == ['-P', '-m']:\n"
        "    open('cores', 'a').write(' '.join(map(str, os.sched_getaffinity(0))) + '\\n')\n"
    )
    submit = f'SLURM_MPI_TYPE=pmix PYTHONPATH="$PWD" {GMFDIST} submit jobs.toml --launcher srun'
    (_, shell_cores), (code, said) = typed_into_a_slurm_shell(study, "none", "nproc", submit)
    assert (shell_cores, code) == ("1\n", 0), said
    lines = (study.folder / "cores").read_text().splitlines()
    assert len(lines) == 2
    assert len({core for line in lines for core in line.split()}) > 1
    study.assert_right(study.entries())


@pytest.mark.parametrize("launcher", ["srun", "mpiexec"])
def test_a_run_requeues_itself_before_its_time_is_up(study, launcher):
    """The ranks wait at their 30th step for Slurm's warning, which comes up to a minute early."""
    study.before_step(30, "__import__('os').environ.get('SLURM_RESTART_COUNT') or signal.pause()")
    flags = [
        "--matrix",
        study.matrix,
        "--vector",
        study.vectors[0],
        "--function",
        "pinv",
        "--poles",
        "polynomial",
    ]
    limits = "--ntasks=3", "--time=2", "--signal=B:USR1@50"
    outputs = "--out", "y.npy", "--report", "y.json"
    sbatch(
        study, *limits, DEPLOY / "run.sbatch", *flags, *outputs, GMFDIST_LAUNCHER=launcher, GMFDIST_GRACE="40"
    )
    U, sigma, Vh = study.svd
    exact = U @ (Vh @ np.load(study.folder / study.vectors[0]) / sigma)
    assert np.linalg.norm(np.load(study.folder / "y.npy") - exact) <= 1e-8 * np.linalg.norm(exact)
    assert (
        "The work went on from the checkpoint." in json.loads((study.folder / "y.json").read_text())["plan"]
    )
    log = (study.folder.parent / "batch.log").read_text()
    assert (
        log.index("not converged (interrupted)")
        < log.index("goes back into the queue")
        < log.index("(tolerance)")
    )
    assert not list(study.folder.glob("*.checkpoint"))


def test_a_job_goes_on_from_its_checkpoint_in_the_next_allocation(study):
    study.write({"function": "pinv", "vector": study.vectors[0], "poles": "polynomial"}, ranks=2)
    # The 30th step is late enough for a save, and the next one waits to be cancelled.
    wait = "before_step(1, lambda: open('waiting', 'w').close() or signal.pause())"
    study.before_step(30, f"__import__('time').sleep(2) or {wait}")
    with study.submitting(*SLURM, "--workers", "1", "--retries", "0") as submit:
        until((study.folder / "waiting").exists)
        study.before_step(0, "None")
        subprocess.run(["scancel", *queue()], check=True)
        said = submit.communicate(timeout=200)[1]
    assert submit.returncode == 0, said
    study.assert_right(study.entries())
    assert "The work went on from the checkpoint." in study.report(study.entries()[0])["plan"]
