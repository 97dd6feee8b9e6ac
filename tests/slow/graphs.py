"""Graphs whose size alone must not slow a run: part of ``make test-large``."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from scipy.sparse.linalg import svds

from gmfdist.parallel.random_vectors import gaussian
from tests.launch import gmfdist
from tests.oracle import error

pytestmark = pytest.mark.timeout(1800)
GRAPHS = {"power-law": (2_000_000, 31_500_000, 2.5), "nearly empty": (20_000_000, 300_000, 5)}
"""Nodes, edges drawn, and the power of a uniform number that picks each end."""


@pytest.fixture(scope="module", params=GRAPHS)
def graph(request, tmp_path_factory):
    """A Matrix Market file, the matrix in it, and about 3/σmax."""
    (n, edges, power), rng = GRAPHS[request.param], np.random.default_rng(0)
    ends = (
        rng.permutation(n).astype(np.int32)[(n * rng.random(edges) ** power).astype(np.int32)] for _ in "ij"
    )
    A = sp.csr_array((np.ones(edges), tuple(ends)), (n, n))
    A.data[:] = 1
    path = tmp_path_factory.mktemp("graph") / "A.mtx"
    scipy.io.mmwrite(path, A, field="pattern", symmetry="general")
    kept = A[np.diff(A.indptr) > 0][:, np.unique(A.indices)]
    return path, A, float(f"{3 / svds(kept, 1, tol=1e-3, return_singular_vectors=False)[0]:.3g}")


def taylor(A, alpha, b):
    """The series of sinh(αA) b, which is exhausted after 15 terms if α σmax is about 3."""
    total = term = alpha * (A @ b)
    for k in range(1, 15):
        term = alpha**2 * (A @ (A.T @ term)) / (2 * k * (2 * k + 1))
        total = total + term
    return total


def checked(done, title, distance):
    report = json.loads(done.stdout)
    steps = max(entry["steps"] for entry in report["results"])
    print(
        f"\n{title}, {report['nonzeros']:,} entries, {report['ranks']} rank(s): {steps} steps, "
        f"error {distance:.1e}, {report['seconds']['compute']:.1f} s"
    )
    assert distance <= 1e-8 and steps < 20 and report["lower_end"] == "not-needed"


@pytest.mark.parametrize("ranks", [1, 2])
def test_sinh(graph, ranks, tmp_path):
    path, A, alpha = graph
    words = "--function", f"sinh({alpha}*z)", "--vector", "random:0", "--out", "y.npy", "--report", "-"
    done = gmfdist("run", "--matrix", path, *words, ranks=ranks, cwd=tmp_path, timeout=600)
    assert done.returncode == 0, done.stderr
    checked(
        done, "sinh", error(np.load(tmp_path / "y.npy"), taylor(A, alpha, gaussian(0, range(A.shape[1]))))
    )


@pytest.mark.parametrize("ranks", [1, 2])
def test_network(graph, ranks, tmp_path):
    path, A, _ = graph
    words = "--alpha", "auto", "--out", "scores.csv", "--report", "-"
    done = gmfdist("network", path, *words, ranks=ranks, cwd=tmp_path, timeout=900)
    assert done.returncode == 0, done.stderr
    scores, ones = pd.read_csv(tmp_path / "scores.csv", usecols=["hub", "authority"]), np.ones(A.shape[0])
    alpha = json.loads(done.stdout)["network"]["alpha"]
    sides = (scores["hub"], A), (scores["authority"], A.T)
    checked(done, "network", max(error(found.to_numpy(), taylor(B, alpha, ones)) for found, B in sides))
