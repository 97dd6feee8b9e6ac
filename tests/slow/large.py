"""Whole runs that are too long for every commit: ``make test-large`` and ``make test-64-ranks``."""

import json
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import quad_vec

from gmfdist.backends.scipy import ScipyBackend
from gmfdist.io import gallery
from gmfdist.parallel.random_vectors import gaussian
from gmfdist.parallel.rowblock import RowBlock
from tests.core.test_workers import fail_in_one_group, on_workers
from tests.graphs.test_ranks import on_ranks
from tests.launch import gmfdist, python
from tests.oracle import error

pytestmark = pytest.mark.timeout(900)
FUNCTIONS = {"polar": np.ones_like, "pinv": np.reciprocal}


def run(folder, matrix, function, *words, ranks):
    files = ["--vector", "random:0", "--out", "y.npy", "--report", "-"]
    done = gmfdist(
        "run",
        "--matrix",
        matrix,
        "--function",
        function,
        *files,
        *words,
        ranks=ranks,
        cwd=folder,
        timeout=800,
    )
    assert done.returncode == 0, done.stderr
    return np.load(folder / "y.npy"), json.loads(done.stdout)


def run_on_grid(folder, grid, function, ranks, transpose=False):
    source = f"gallery:gradient:{grid}"
    known = gallery.problem(source)
    y, report = run(folder, source, function, *["--transpose"] * transpose, ranks=ranks)
    b = gaussian(0, range(known.shape[not transpose]))
    distance = error(y, known.exact(FUNCTIONS[function], b, transpose))
    print(
        f"\n{grid} {function}, {ranks} rank(s): error {distance:.1e}, {report['results'][0]['steps']} steps, "
        f"{report['factorizations']} set-ups, {report['lower_end']}, {report['seconds']['compute']:.1f} s"
    )
    assert distance <= 1e-8
    return y, report


@pytest.mark.parametrize("ranks", [1, 2])
def test_an_ill_conditioned_grid_takes_few_factorizations_and_steps(tmp_path, ranks):
    _, report = run_on_grid(tmp_path, "4000x64:fixed,free", "polar", ranks)
    assert report["factorizations"] <= 8
    assert report["results"][0]["steps"] <= 80


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_grid_with_a_null_space(tmp_path, function, transpose):
    run_on_grid(tmp_path, "300x300:free", function, 2, transpose)


PEAK = """import resource, sys
from gmfdist.cli import main
code = main(sys.argv[1:])
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
sys.exit(code)"""


@pytest.mark.parametrize("engine", ["petsc", "scipy"])
def test_one_full_row_does_not_fill_the_memory(tmp_path, engine):
    d = np.geomspace(0.01, 1, 200_000)
    u, b = np.full(len(d), 0.01), gaussian(0, range(len(d)))
    A = sp.vstack([sp.diags(d), sp.csr_array(u[None])]).tocsr()
    sp.save_npz(tmp_path / "A.npz", A)
    words = "run --matrix A.npz --function polar --vector random:0 --poles zolotarev:4 --out y.npy --quiet"
    done = python("-c", PEAK, *words.split(), "--engine", engine, cwd=tmp_path, timeout=800)
    assert done.returncode == 0, done.stderr

    def resolvent(t):
        """(D² + u uᵀ + t²)⁻¹ b, by Sherman and Morrison; its integral is (π/2) (AᵀA)^(−1/2) b."""
        x, z = b / (d**2 + t**2), u / (d**2 + t**2)
        return x - z * (u @ x) / (1 + u @ z)

    exact = A @ quad_vec(resolvent, 0, np.inf, epsrel=1e-11)[0] * 2 / np.pi
    peak = int(done.stdout.split()[-1]) * (1 if sys.platform == "darwin" else 1024)
    print(f"\none full row, {engine}: {peak / 1e6:.0f} MB")
    assert error(np.load(tmp_path / "y.npy"), exact) <= 1e-8
    assert peak < 2e9


def test_exchanges_of_over_2_gib():
    """About 9 GB on two ranks."""
    done = python("-m", "mpi4py", "-m", "tests.core.exchanges", "huge", ranks=2, timeout=800)
    assert (done.returncode, done.stdout) == (0, "passed\n"), done.stderr


@pytest.mark.parametrize("ranks", [4, 8, 64], ids="{}_ranks".format)
def test_poles_side_by_side(tmp_path, ranks):
    on_workers(
        ranks, "poles", "groups", "compressed", *["null_space", "reordered"] * (ranks < 64), timeout=800
    )
    fail_in_one_group(tmp_path, ranks, timeout=800)


def test_64_ranks_partition_a_mesh():
    on_ranks(64, "partitioned_run", "generated", "little_memory", timeout=800)


def test_64_ranks_give_the_answer_of_one(tmp_path):
    alone, _ = run_on_grid(tmp_path, "24x24", "polar", 1)
    together, report = run_on_grid(tmp_path, "24x24", "polar", 64)
    assert report["ranks"] == 64
    print(f"they differ by {error(together, alone):.1e}")
    assert error(together, alone) <= 1e-8
    words = "--poles", "zolotarev:2"
    alone, together = (run(tmp_path, "gallery:gradient:24x24", "polar", *words, ranks=n)[0] for n in (1, 64))
    print(f"with rational poles, by {error(together, alone):.1e}")
    assert error(together, alone) <= 1e-8


def test_superlu_factorizes_more_than_12_million_columns():
    """Its default panel overflows its 32-bit workspace there."""
    n = 12_500_000
    twice = RowBlock(sp.csr_array(2 * sp.identity(n, format="csr")), (n, n))
    assert ScipyBackend().log_determinant(twice) == pytest.approx(n * np.log(2))
