"""--eigen in `run`, `info` and job files."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp

from gmfdist.cli import main
from gmfdist.errors import InputError
from gmfdist.jobs import jobfile
from tests.jobs.support import Study
from tests.launch import gmfdist
from tests.oracle import error

H = sp.diags([-1.0, 0.5, -1], [-1, 0, 1], (60, 60))


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    scipy.io.mmwrite("H.mtx", H, symmetry="symmetric")

    def run(words):
        code = main([*words.split(), "--engine", "scipy"])
        return code, "".join(capsys.readouterr())

    return run


def test_run(command):
    words = "run --matrix H.mtx --function exp(-2j*z) --out y.npy --report y.json --plot y.png"
    code, said = command(f"{words} --eigen --interval -1.5,2.5 --poles=-2,inf")
    with open("y.json") as file:
        report = json.load(file)
    assert code == 0 and "y = f(A) b" in said
    assert error(np.load("y.npy"), la.expm(-2j * H.toarray()).sum(axis=1)) <= 1e-8
    assert (report["eigen"], report["pole_axis"]) == (True, "eigenvalue")
    assert report["results"][0]["poles"] == [pytest.approx(-2), "inf"]
    code, said = command(words)
    assert code == 0 and "not the ordinary f(A) b, which --eigen" in said


def test_refusals(command, tmp_path):
    (tmp_path / "crossed.csv").write_text(",b,c,a\na,1.5,0.5,2.5\nb,0.5,2.5,1.5\nc,2.5,1.5,0.5\n")
    for words, message in (
        ("run --matrix crossed.csv --function exp --eigen", "another order"),
        ("run --matrix H.mtx --function sqrt --eigen", "undefined at z = -1.497"),
        ("run --matrix H.mtx --function exp --eigen --gram", "exclude each other"),
        ("run --matrix gallery:gradient:5 --function exp --eigen", "not square"),
        ("network H.mtx --eigen", "--eigen"),
    ):
        code, said = command(words)
        assert code == 2 and message in said


@pytest.mark.usefixtures("by_runs")
def test_info(command):
    code, said = command("info H.mtx --eigen --function sqrt(2.5-z)")
    assert code == 0 and "λmax     at most 2.5" in said and "above 2.5" in said
    code, said = command("info H.mtx --function exp")
    assert code == 0 and "σmax" in said and "negative eigenvalues" in said


def test_a_job_file(tmp_path):
    study = Study(tmp_path)
    scipy.io.mmwrite(tmp_path / study.matrix, H)
    file = study.write(
        {"function": "exp", "eigen": True, "interval": [-2, 3]}, {"function": "exp"}, engine="scipy"
    )
    done = gmfdist("submit", file, "--workers", 1)
    assert done.returncode == 0, done.stderr
    ordinary, generalized = study.entries()
    assert error(np.load(study.out / ordinary["out"]), la.expm(H.toarray()).sum(axis=1)) <= 1e-8
    assert (study.report(ordinary)["eigen"], study.report(generalized)["eigen"]) == (True, False)
    assert ordinary["options"]["eigen"] and "eigen" not in generalized["options"]
    for job, message in (({"eigen": True, "gram": True}, "exclude"), ({"interval": [-2, 3]}, "0 ≤ LO")):
        with pytest.raises(InputError, match=message):
            jobfile.read(study.write({"function": "exp", **job}))
