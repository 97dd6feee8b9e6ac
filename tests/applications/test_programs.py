"""Whole programs: the checks on several ranks, and the examples."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest

from tests.applications.support import gmf
from tests.launch import needs_petsc, python

ROOT = Path(__file__).parents[2]


@needs_petsc
def test_on_three_ranks(tmp_path):
    module = "tests.applications.on_ranks"
    done = python(
        "-m", "mpi4py", "-m", module, ranks=3, cwd=tmp_path, env={"PYTHONPATH": str(ROOT)}, timeout=200
    )
    assert (done.returncode, done.stdout) == (0, "all checked\n"), done.stderr


def example(name, *words, **how):
    done = python(ROOT / "examples" / name, *words, **how)
    assert done.returncode == 0, done.stderr
    return done.stdout


def figure(after, text):
    return float(re.search(after + r" +([\d.e+-]+)", text)[1])


@pytest.fixture
def picture(tmp_path):
    yield tmp_path / "picture.png"
    assert (tmp_path / "picture.png").read_bytes().startswith(b"\x89PNG")


def test_ranking_example(picture):
    out = example("rank_network.py", "--nodes", 300, "--plot", picture)
    scores = [float(score) for score in re.findall(r"authority \S+ +(\S+)", out)]
    assert len(scores) == 5 and scores == sorted(scores, reverse=True) and figure("within", out) < 1e-6


def test_deblurring_example(picture):
    out = example("deblur.py", "--size", 32, "--plot", picture)
    assert figure(" to", out) < 0.85 * figure("from", out)


@pytest.mark.slow
def test_tomography_example(picture):
    out = example("tomography.py", "--size", 40, "--plot", picture)
    assert "<Solution: converged" in out and "x of shape (40, 40)" in out and figure("image is", out) < 0.3


def test_ratings_example():
    out = example("rank_ratings.py")
    ratings = runpy.run_path(str(ROOT / "examples/rank_ratings.py"))["ratings"]
    table = ratings.pivot_table("rating", "user", "movie", fill_value=0)
    scores = gmf(table.to_numpy(float), lambda z: np.sinh(z / 10)).sum(axis=0)
    assert (
        re.findall(r"^(\w[\w ]*?) +\d+\.\d+$", out, re.M) == table.columns[np.argsort(-scores)[:3]].tolist()
    )


def test_wave_example(picture):
    out = example("staggered_wave.py", "--size", 40, "--plot", picture)
    assert figure("\npressure error", out) <= 1e-8 and figure("drift", out) <= 2e-8


def test_matern_example(picture):
    out = example("matern_field.py", "--size", 40, "--plot", picture)
    assert "<Result: converged" in out and figure("largest error", out) <= 1e-6


def test_heat_example(picture):
    out = example("graph_heat.py", "--nodes", 1500, "--plot", picture)
    assert (
        "<Result: converged" in out and figure("lost", out) <= 1e-6 and figure("expm_multiply", out) <= 1e-8
    )


def test_denoising_example(picture):
    out = example("denoise.py", "--size", 24, "--frames", 300, "--plot", picture)
    assert "<Result: converged" in out and figure("dense method", out) <= 1e-8
    assert figure("and to", out) < 0.25 * figure("falls from", out)


def test_density_example(picture):
    out = example("electron_density.py", "--size", 24, "--plot", picture)
    assert "<Result: converged" in out and figure(r"\d sites", out) <= 3e-3


def test_completion_example(picture):
    out = example("complete_matrix.py", "--size", 80, "--seen", 0.4, "--steps", 40, "--plot", picture)
    assert "<Factors: converged" in out and figure("whole matrix", out) <= 0.05


def test_reaction_diffusion_example(picture):
    out = example("reaction_diffusion.py", "--size", 48, "--steps", 200, "--plot", picture)
    assert figure("last step", out) <= 1e-8 and figure("range of", out) > 1


@needs_petsc
def test_petsc_example():
    out = example("inside_petsc.py", "-size", 40, ranks=2)
    assert figure("length error", out) <= 1e-8 and figure("difference", out) <= 1e-7
