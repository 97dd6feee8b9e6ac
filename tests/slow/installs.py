"""Installing as a user does, into a fresh environment without PETSc: ``make test-install``."""

import json
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from gmfdist.parallel.random_vectors import gaussian
from tests.launch import python
from tests.oracle import by_svd, error

ROOT = Path(__file__).resolve().parents[2]


def call(*words, cwd):
    return subprocess.run(
        list(map(str, words)), cwd=cwd, check=True, stdout=subprocess.PIPE, text=True
    ).stdout


@pytest.mark.timeout(900)
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_a_fresh_install_runs(tmp_path, monkeypatch, source):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    call(sys.executable, "-m", "venv", "fresh", cwd=tmp_path)
    pip = tmp_path / "fresh/bin/pip"
    if source == "wheel":
        call(pip, "wheel", "--quiet", "--no-deps", ROOT, cwd=tmp_path)
    package = next(tmp_path.glob("gmfdist-*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    call(pip, "install", "--quiet", package, cwd=tmp_path)

    A = sp.random(300, 200, 0.03, random_state=0) @ sp.diags(np.geomspace(1e-4, 1, 200))
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    words = "run --matrix A.mtx --function polar --vector random:0 --out y.npy --report -"
    report = json.loads(call(tmp_path / "fresh/bin/gmfdist", *words.split(), cwd=tmp_path))
    assert report["engine"] == "scipy"
    assert error(np.load(tmp_path / "y.npy"), by_svd(A, "polar", gaussian(0, range(200)))) <= 1e-8


@pytest.mark.timeout(900)
@pytest.mark.parametrize("version", ["=0.4", ">=0.5"])
def test_the_embedded_engine_with_a_cholmod_binding(tmp_path, version):
    """Needs micromamba, since conda-forge has the binding ready built."""
    packages = "python=3.12", f"scikit-sparse{version}", "h5py", "rich", "threadpoolctl", "pytest-timeout"
    call("micromamba", "create", "-qy", "-p", tmp_path / "env", "-c", "conda-forge", *packages, cwd=tmp_path)
    python = tmp_path / "env/bin/python"
    asked = "from gmfdist.backends.scipy import ScipyBackend; print(ScipyBackend().direct)"
    assert call(python, "-c", asked, cwd=ROOT).strip() == "cholmod"
    call(
        python,
        "-m",
        "pytest",
        "-q",
        "--noconftest",
        "tests/planning/test_field.py",
        "-k",
        "not petsc",
        cwd=ROOT,
    )


@pytest.mark.timeout(900)
def test_the_oldest_dask_that_we_allow_listens_on_loopback_only(tmp_path):
    extra = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]["dask"]
    oldest = next(name.partition(">=")[2] for name in extra if name.startswith("distributed"))
    packages = f"dask=={oldest}", f"distributed=={oldest}"
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--target",
        ".",
        *packages,
        cwd=tmp_path,
    )
    tests = "tests/jobs/test_submit.py", "tests/jobs/test_resources.py", "-k", "loopback or memory"
    done = python("-m", "pytest", "-q", *tests, cwd=ROOT, env={"PYTHONPATH": str(tmp_path)})
    assert done.returncode == 0, done.stdout
