"""Real signals to real commands, and what a log shows of the phases."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gmfdist.cli import main
from gmfdist.functions import parse_function
from gmfdist.io import gallery
from gmfdist.planning import rates
from gmfdist.planning.state import OperatorState
from tests import launch
from tests.oracle import error

IN_THE_CLONE = {"PYTHONPATH": str(Path(__file__).parents[2])}
MATRIX = "gallery:gradient:30x30"
EXACT = gallery.problem(MATRIX).exact(parse_function("polar"), np.eye(900)[7])
RUN = f"run --matrix {MATRIX} --function polar --vector unit:7 --poles polynomial".split()
RUN += ["--out", "y.npy", "--report", "y.json"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def signalled(name, *flags, ranks=None):
    words = name, 40, *RUN, *flags, *["--engine", "scipy"] * (ranks is None)
    return launch.python("-m", "tests.checkpoints.signalled", *words, ranks=ranks, env=IN_THE_CLONE)


def report():
    with open("y.json") as file:
        whole = json.load(file)
    return whole | whole["results"][0]


def assert_goes_on():
    assert main([*RUN, "--checkpoint", "kept", "--engine", "scipy"]) == 0
    assert error(np.load("y.npy"), EXACT) <= 1e-8
    assert report()["counts"]["products"] <= 2 * (report()["steps"] - 36)


@pytest.mark.parametrize(
    ("name", "ranks"), [("SIGTERM", None), pytest.param("SIGUSR1", 2, marks=launch.needs_petsc)]
)
def test_a_batch_system_s_signal_acts_as_the_time_limit(name, ranks):
    done = signalled(name, *["--checkpoint", "kept"] * bool(ranks), ranks=ranks)
    assert done.returncode == 3, done.stderr
    assert (report()["reason"], report()["converged"], report()["steps"]) == ("interrupted", False, 40)
    assert error(np.load("y.npy"), EXACT) <= report()["error_bound"] < 0.1
    assert ("go on from the checkpoint" if ranks else "--checkpoint DIR would have kept") in done.stderr
    if ranks:
        assert_goes_on()


@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGKILL", -signal.SIGKILL)])
def test_ctrl_c_and_a_kill_leave_the_outputs_alone(name, code, tmp_path):
    (tmp_path / "y.npy").write_text("an earlier result")
    done = signalled(name, "--checkpoint", "kept")
    assert (done.returncode, done.stderr.count("Traceback")) == (code, 0), done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["kept", "y.npy"]
    assert (tmp_path / "y.npy").read_text() == "an earlier result"
    assert_goes_on()


def test_other_inputs_are_bad_input(capsys):
    assert main([*RUN, "--checkpoint", "kept", "--engine", "scipy"]) == 0
    assert main([*RUN, "--checkpoint", "kept", "--engine", "scipy", "--vector", "unit:8"]) == 2
    assert "the checkpoint in kept is of other inputs (the vector has changed)" in capsys.readouterr().err
    assert error(np.load("y.npy"), EXACT) <= 1e-8


def test_a_command_leaves_the_signal_handlers_as_they_were():
    numbers = signal.SIGTERM, signal.SIGUSR1, signal.SIGINT
    before = list(map(signal.getsignal, numbers))
    assert main([*RUN, "--checkpoint", "kept", "--engine", "scipy"]) == 0
    assert list(map(signal.getsignal, numbers)) == before


def test_long_phases_are_announced_with_their_estimates(monkeypatch, capsys):
    """Rates of a very slow machine make every phase look long."""
    monkeypatch.setattr(rates, "BUILDING", 1.0)
    monkeypatch.setattr(rates, "PREPARING", 1e-2)
    monkeypatch.setattr(OperatorState, "set_up_cost", lambda self, pole: 30.0)
    monkeypatch.setitem(rates.WRITING, "binary", 10.0)
    assert main([*RUN, "--poles=-0.1", "--solver", "direct", "--engine", "scipy"]) == 0
    said = capsys.readouterr().err
    phases = (
        "reading A (about 62 min)",
        "preparing A (about 36 s)",
        "factorizing (about 30 s)",
        "writing the result (about 5.2 h)",
    )
    places = [said.index(f"gmfdist: {phase}, ") for phase in phases]
    assert places == sorted(places)


BLOCKED = """
import ctypes
from gmfdist.display import progress
progress._pause_in_a_log = lambda elapsed: -0.95
with progress.progress_line(0, quiet=False) as line, line.phase("factorizing {}", 12):
    ctypes.PyDLL(None).read(0, ctypes.create_string_buffer(1), 1)  # This holds Python's lock, as PETSc does.
"""


@pytest.mark.parametrize("killed", [False, True])
def test_the_heartbeat_goes_on_inside_a_long_call_and_ends_with_the_program(killed):
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", BLOCKED], env=launch.ENVIRONMENT | IN_THE_CLONE, **pipes
    ) as process:
        lines = [process.stderr.readline() for _ in range(3)]
        if killed:
            process.kill()
        process.communicate(timeout=60)  # This returns once no process holds the pipe.
    assert lines[0].startswith("gmfdist: factorizing {} (about 12 s), 0.")
    assert all(
        line.startswith("gmfdist: factorizing {} (about 12 s), still at work after ") for line in lines[1:]
    )
