"""Poles concurrently, on ranks and on threads."""

import gc
import multiprocessing
import threading
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_limits

import gmfdist
from gmfdist.backends.scipy.cholmod import binding
from gmfdist.io import gallery
from tests import launch
from tests.oracle import assert_right, gaussian

GRID = gallery.problem("gallery:gradient:110x100:free")
needs_superlu = pytest.mark.skipif(bool(binding()), reason="CHOLMOD's binding keeps other threads waiting")


on_workers = partial(launch.checks, "tests.core.on_workers")


@launch.needs_petsc
def test_on_three_ranks():
    on_workers(3, "poles", "two_passes", "null_space", "groups", "reordered", "compressed")


def with_a_zero_pivot():
    """So tall that no pole gets the augmented matrix. One of 1e-30 is then lost in the entries of AᵀA."""
    return sp.csr_array(
        sp.block_diag([gallery.problem("gallery:gradient:60x60").block().local, [[1.0, 1.0]]])
    )


def fail_in_one_group(folder, ranks, timeout=120):
    sp.save_npz(folder / "A.npz", with_a_zero_pivot())
    words = "--matrix A.npz --function sqrt --vector random:0 --poles=-1,-1e-30 --solver direct --out y.npy"
    done = launch.gmfdist("run", *words.split(), ranks=ranks, cwd=folder, timeout=timeout)
    assert done.returncode == 1, done.stderr
    (message,) = (line for line in done.stderr.splitlines() if "gmfdist" in line or "Error" in line)
    assert "factorization" in message
    assert not (folder / "y.npy").exists()


@launch.needs_petsc
def test_a_factorization_that_fails_in_one_group_ends_all_ranks_with_one_message(tmp_path):
    fail_in_one_group(tmp_path, 3)


@needs_superlu
@pytest.mark.parametrize("threads", [1, 2])
def test_threads_follow_the_limit_on_blas_and_end_with_the_call(threads):
    b, before = gaussian(GRID.shape[1]), threading.active_count()
    with threadpool_limits(threads):
        result = gmfdist.apply(GRID.block().local, "pinv", b, engine="scipy", poles="zolotarev:4")
    assert_right(result, GRID.exact(np.reciprocal, b))
    assert result.lower_end == "certified"
    assert any("concurrently on 2 threads" in sentence for sentence in result.plan) == (threads == 2)
    assert threading.active_count() == before


@needs_superlu
def test_a_failure_on_a_thread_is_raised():
    A = with_a_zero_pivot()
    with threadpool_limits(2), pytest.raises(gmfdist.SolverError, match="factorization"):
        gmfdist.apply(A, "sqrt", gaussian(A.shape[1]), engine="scipy", poles="-1,-1e-30", solver="direct")


@needs_superlu
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_an_operator_with_threads_works_after_a_fork_and_can_be_forgotten():
    b, before = gaussian(GRID.shape[1]), set(threading.enumerate())
    with threadpool_limits(2):
        kept = [gmfdist.MatrixFunction(GRID.block().local, "sqrt", engine="scipy", poles="-1e-3,-0.1")]
        kept[0].apply(b)
    workers = set(threading.enumerate()) - before
    assert len(workers) == 2

    def in_the_child():
        with threadpool_limits(1):  # A BLAS that runs on OpenMP cannot use its own threads after a fork.
            assert_right(kept[0].apply(b), GRID.exact(np.sqrt, b))

    child = multiprocessing.get_context("fork").Process(target=in_the_child, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0

    kept.clear()
    gc.collect()
    for thread in workers:
        thread.join(10)
    assert not any(thread.is_alive() for thread in workers)
