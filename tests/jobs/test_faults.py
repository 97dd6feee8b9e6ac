"""Processes are killed mid-run. Every result must come out right, once, and no process may be left."""

import json
import os
import signal

import psutil
import pytest

from gmfdist.jobs import guard
from tests.jobs.support import until
from tests.launch import needs_petsc


@pytest.fixture
def study(make_study):
    """Under a time limit the vectors go one by one, which leaves many moments to strike."""
    study = make_study(vectors=20)
    study.write(
        {"function": ["sqrt", "pinv"], "vector": study.vectors}, ranks=2, poles="polynomial", time_limit="5m"
    )
    return study


def gone(processes):
    def ended(process):
        try:
            return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return until(lambda: all(map(ended, processes)), 30)


def family(rank):
    """The guard stands between the launcher and the worker. MPICH has a proxy below its launcher."""
    line = [rank, *rank.parents()]
    at = next(k for k, process in enumerate(line) if guard.__file__ in process.cmdline())
    return {"rank": rank, "launcher": line[at - 1], "worker": line[at + 1]}


def assert_complete(study, kept):
    assert len(study.entries()) == 40
    study.assert_right(study.entries())
    assert kept < study.finished()
    until(lambda: not study.processes(), 30)


@needs_petsc
def test_a_rank_then_the_launcher_then_the_worker_is_killed(study):
    with study.submitting("--workers", "1") as submit:
        kept = set()
        for victim in ("rank", "launcher", "worker"):
            ranks = study.freeze_midway(kept)
            kept = study.finished()
            family(ranks[0])[victim].kill()
            gone(ranks)
        said = submit.communicate(timeout=120)[1]
    assert submit.returncode == 0, said
    assert len(study.logs()) == 4
    assert_complete(study, kept)


@needs_petsc
@pytest.mark.slow
def test_submit_is_interrupted_then_killed(study):
    kept = set()
    for number in (signal.SIGINT, signal.SIGKILL):
        with study.submitting("--workers", "1") as submit:
            study.freeze_midway(kept)
            kept = study.finished()
            # Ctrl-C goes to the terminal's whole foreground group.
            (os.killpg if number == signal.SIGINT else os.kill)(submit.pid, number)
            said = submit.communicate(timeout=60)[1]
            until(lambda: not study.processes(), 30)
        assert {entry["status"] for entry in study.entries()} <= {"done", "pending"}
        if number == signal.SIGINT:
            assert (submit.returncode, "Traceback" in said) == (130, False), said
    study.submit()
    assert_complete(study, kept)


@needs_petsc
@pytest.mark.slow
def test_on_a_running_cluster_submit_then_a_worker_is_killed(study):
    file = study.folder / "scheduler.json"
    local = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        file,
    )
    study.environment["DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES"] = "0"
    with (
        study.started("-m", "dask", "scheduler", "--port", "0", *local),
        study.started("-m", "dask", "worker", "--nthreads", "1", *local),
    ):
        until(lambda: file.exists() and file.read_text().endswith("}"))
        address = json.loads(file.read_text())["address"]
        with study.submitting("--scheduler", address) as submit:
            ranks = study.freeze_midway(set())
            kept = study.finished()
            submit.kill()
            gone(ranks)
        with study.submitting("--scheduler", address) as submit:
            family(study.freeze_midway(study.finished())[0])["worker"].kill()
            said = submit.communicate(timeout=120)[1]
        assert submit.returncode == 0, said
    assert_complete(study, kept)


def test_a_job_over_its_time_limit_fails_alone(study):
    """The Krylov space of a unit vector on a long chain grows by one node a step: 1/z needs every one."""
    slow = {
        "matrix": "gallery:gradient:100000",
        "vector": "unit:0",
        "interval": [3e-5, 2],
        "max_steps": 10**6,
    }
    study.write({"function": ["pinv", "z"], **slow}, poles="polynomial", engine="scipy", time_limit=2)
    study.submit(code=3)
    stopped, quick = study.entries()
    assert (stopped["status"], quick["status"]) == ("failed", "done")
    assert "time limit of 2 s" in stopped["message"]
    until(lambda: not study.processes(), 30)
