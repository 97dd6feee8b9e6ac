"""The gallery's graphs, files that are sorted in groups, and files that do not fit in --memory."""

import gzip
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from gmfdist.errors import InputError
from gmfdist.io import assemble, gallery, read_matrix
from tests import launch
from tests.graphs.support import graph, same
from tests.io.support import refused, saved

BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("exponent", [2.3, 3.0])
def test_the_degrees_follow_a_power_law(exponent):
    A = gallery.problem(f"gallery:powerlaw:1e5:10,{exponent}").block().local
    assert A.shape == (100_000, 100_000) and 0.9e6 < A.nnz < 1.01e6 and (A.data == 1).all()
    assert same(A, sp.csr_array(A.tocoo()))
    for degrees in (A.sum(axis=0), A.sum(axis=1)):
        slope = np.log(np.sum(degrees > 40) / np.sum(degrees > 160)) / np.log(4)
        assert abs(1 + slope - exponent) < 0.15


def test_a_seed_gives_another_graph():
    first, again, other = (read_matrix(f"gallery:powerlaw:500:4:{seed}").block.local for seed in (1, 1, 2))
    assert same(first, again) and not same(first, other)


@pytest.mark.parametrize("name", ["", "0", "2.5", "10:11", "100:0", "100:4,2", "3e9", "nan", "inf", "100:x"])
def test_bad_graphs(name):
    with pytest.raises(InputError, match="expected gallery:powerlaw:NODES"):
        gallery.problem(f"gallery:powerlaw:{name}")


@pytest.mark.parametrize("form", ["csc", "coo"])
def test_entries_that_are_sorted_in_groups(tmp_path, form, monkeypatch):
    monkeypatch.setattr(assemble, "_GROUP_ENTRIES", 500)
    monkeypatch.setattr("gmfdist.io.arrays.CHUNK", 900)
    A = graph(values="complex")
    halves = A.tocoo()
    twice = sp.coo_array(
        (np.tile(halves.data / 2, 2), (np.tile(halves.row, 2), np.tile(halves.col, 2))), A.shape
    )
    sp.save_npz(tmp_path / "A.npz", A.tocsc() if form == "csc" else twice)
    assert same(read_matrix(tmp_path / "A.npz").block.local, A)


@pytest.mark.parametrize("spacing", [1, 10**7, 10**15])
def test_ids_of_any_size(tmp_path, spacing):
    A = sp.csr_array(graph((300, 300)) + sp.eye(300))
    edges, first = A.tocoo(), -150 * spacing
    ends = (first + spacing * side.astype(np.int64) for side in (edges.row, edges.col))
    lines = (f"{i},{j},{weight}" for i, j, weight in zip(*ends, edges.data, strict=True))
    found = read_matrix(saved(tmp_path, "\n".join(["source,target,weight", *lines]), "edges.csv"))
    assert same(found.block.local, A) and np.array_equal(found.row_ids, first + spacing * np.arange(300))


def test_the_header_is_enough_to_refuse_a_matrix(tmp_path):
    path = saved(tmp_path, gzip.compress(f"{BANNER}2000000 2000000 30000000\n".encode()), "A.mtx.gz")
    with pytest.raises(InputError, match=r"does not fit in --memory 300MB") as caught:
        read_matrix(path, budget=300_000_000)
    needed, ranks = map(int, re.search(r"needs (\d+) MB, or (\d+) ranks", str(caught.value)).groups())
    assert 12 * 30 < needed < 32 * 30 and 3 <= ranks <= 4
    refused(path, "truncated", budget=needed * 10**6)


def test_a_file_without_a_header_is_refused_once_it_cannot_fit(tmp_path):
    path = saved(
        tmp_path, "source,target\n" + "1,2\n" * 2_000_000 + "this line is never reached", "edges.csv"
    )
    refused(path, "more than --memory of a rank, 33 MB", budget=33_000_000)


def test_the_commands_refuse_and_write_nothing(tmp_path):
    big, outputs = "gallery:powerlaw:2e6", ("--memory", "200MB", "--report", "r.json", "--engine", "scipy")
    for words in (("run", "--function", "z", "--matrix", big), ("network", big)):
        done = launch.gmfdist(*words, *outputs, cwd=tmp_path)
        assert done.returncode == 2 and "does not fit in --memory 200MB. It needs" in done.stderr
    assert not list(tmp_path.iterdir())


def test_a_small_matrix_fits_any_budget(tmp_path):
    scipy.io.mmwrite(tmp_path / "A.mtx", A := graph())
    assert same(read_matrix(tmp_path / "A.mtx", budget=1000).block.local, A)
