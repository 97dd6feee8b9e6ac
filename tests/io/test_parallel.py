import os
from pathlib import Path

from numpy.testing import assert_array_equal

from tests.io.support import load, saved
from tests.launch import gmfdist, needs_petsc, python

pytestmark = needs_petsc


def on_ranks(folder, *checks):
    return python(
        "-m", "mpi4py", "-m", "tests.io.on_ranks", folder, *checks, ranks=3, cwd=Path(__file__).parents[2]
    )


def test_reading_and_writing_on_three_ranks(tmp_path):
    checks = [
        "formats",
        "line_boundaries",
        "node_ids",
        "matching",
        "named_parquet_and_labels",
        "shares",
        "outputs",
        "errors",
        "one_writer",
        "full_disk",
        "without_nameless_files",
    ]
    done = on_ranks(tmp_path, *checks)
    assert (done.returncode, done.stdout.split()) == (0, checks), done.stderr


def test_a_killed_rank_leaves_the_old_output_and_nothing_else(tmp_path):
    path = saved(tmp_path, "old", "y.npy")
    done = on_ranks(tmp_path, "killed")
    assert "signal 9" in done.stderr + done.stdout  # MPICH reports it on the second.
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["y.npy"])


def test_convert_on_two_ranks(tmp_path):
    saved(tmp_path, "7 3\n3 9\n9 9\n", "g.txt")
    done = gmfdist("convert", "g.txt", "g.h5", "--ids", "ids.csv", ranks=2, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("3 × 3")) == (0, 1), done.stderr
    assert_array_equal(load(tmp_path / "g.h5"), [[0, 0, 1], [1, 0, 0], [0, 0, 1]])
    assert [line[-1] for line in (tmp_path / "ids.csv").read_text().split()[1:]] == list("379379")
