import csv
import os
import stat

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from gmfdist import io
from gmfdist.cli import main
from gmfdist.errors import InputError
from tests.io.support import WRITERS, dense, load, sample, saved
from tests.launch import python


def from_hdf5(path):
    with h5py.File(path) as file:
        return file["y"][()]


def from_petsc(path, dtype):
    """Vecs of seven entries."""
    return np.fromfile(path, [("head", ">i4", 2), ("values", np.dtype(dtype).newbyteorder(">"), 7)])[
        "values"
    ].T


READERS = {
    "npy": lambda path, dtype: np.load(path),
    "mtx": lambda path, dtype: scipy.io.mmread(path),
    "csv": lambda path, dtype: np.loadtxt(path, dtype, delimiter=","),
    "txt": np.loadtxt,
    "h5": lambda path, dtype: from_hdf5(path),
    "petsc": from_petsc,
}


@pytest.mark.parametrize("extension", READERS)
@pytest.mark.parametrize("complex_", [False, True])
@pytest.mark.parametrize("columns", [0, slice(3)])
def test_vectors_read_back_exactly(tmp_path, extension, complex_, columns):
    y, path = sample(6, complex_=complex_)[:, columns], tmp_path / f"y.{extension}"
    io.write_vectors(path, y, range(7), 7)
    found = READERS[extension](path, y.dtype)
    assert_array_equal(found.reshape(y.shape) if extension in ("mtx", "petsc") else found, y)
    assert_array_equal(io.read_vectors(path, 7, range(7)), y.reshape(7, -1))
    assert os.listdir(tmp_path) == [path.name]


@pytest.mark.parametrize("extension", ["csv", "txt"])
@pytest.mark.parametrize("labels", [None, [2, 5, 9], ["#a", "b, c", "=1"], ["x", "12", "nan"]])
@pytest.mark.parametrize("names", [["1"], ["1", "-z"], ["1/z", "2*z"], ["sqrt", "exp(z, 1) #0"]])
def test_our_text_reads_back(tmp_path, extension, labels, names):
    y, path = np.arange(3.0 * len(names)).reshape(3, -1), tmp_path / f"y.{extension}"
    labels = labels and np.array(labels, object)
    io.write_vectors(path, y, range(3), 3, labels=labels, names=names)
    assert_array_equal(io.read_vectors(path, 3, range(3), labels=labels), y)


def test_text_cannot_become_a_formula(tmp_path):
    texts = ["=1+1", "+x", "-2+3", "@SUM(A1)", "\t=1", " =1", "a;=1", "-5", 'say "hi", twice']
    columns = {"=name": np.array(texts), "ok": np.arange(9) > 0, "n": np.arange(9), "x": np.full(9, -0.1)}
    io.write_table(tmp_path / "t.csv", columns)
    with open(tmp_path / "t.csv", newline="") as file:
        rows = list(csv.reader(file))
    assert rows[:2] == [["'=name", "ok", "n", "x"], ["'=1+1", "false", "0", "-0.1"]]
    assert [row[0] for row in rows[2:]] == [
        "'+x",
        "'-2+3",
        "'@SUM(A1)",
        "'\t'=1",
        "' =1",
        "a;'=1",
        *texts[-2:],
    ]


@pytest.mark.parametrize(
    "name, cause",
    [
        ("missing/y.npy", "does not exist"),
        (".", "directory"),
        ("y.xlsx", "extension"),
        ("y" * 300 + ".npy", "too long"),
    ],
)
def test_unwritable_paths(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        io.check_writable(tmp_path / name, vectors=True)
    io.check_writable(tmp_path / "report.json")
    assert not os.listdir(tmp_path)


def test_permissions_links_and_pipes(tmp_path):
    previous = os.umask(0o027)
    try:
        io.write_text(tmp_path / "a", "one")
    finally:
        os.umask(previous)
    assert stat.S_IMODE((tmp_path / "a").stat().st_mode) == 0o640
    (tmp_path / "link").symlink_to("a")
    io.write_text(tmp_path / "link", "two")
    assert (tmp_path / "a").read_text() == "two"
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as pipe:
        io.write_text(tmp_path / "pipe", "three")
        assert pipe.read() == "three"


def test_atomic_path(tmp_path):
    path = saved(tmp_path, "old")
    with pytest.raises(ZeroDivisionError), io.atomic_path(path) as temporary:
        temporary.write_text("half")
        raise ZeroDivisionError
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", [path.name])
    with io.atomic_path(path) as temporary:
        temporary.write_text("new")
    assert (path.read_text(), os.listdir(tmp_path)) == ("new", [path.name])


FULL_DISK = """
import os, resource, sys, numpy as np
from gmfdist import errors, io
from gmfdist.io.gallery import problem
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
for nameless in (True, False):
    for name in sorted(os.listdir(sys.argv[1])):
        try:
            io.write_matrix(os.path.join(sys.argv[1], name), io.read_matrix("gallery:gradient:9x9"))
        except errors.InputError as error:
            print(error)
    os.__dict__.pop("O_TMPFILE", None)  # as on a system without it
"""


def test_a_failed_write_leaves_the_old_file(tmp_path):
    paths = [saved(tmp_path, "old", f"y.{extension}") for extension in [*READERS, "npz"]]
    done = python("-c", FULL_DISK, tmp_path)
    assert (done.stdout.count("cannot write"), done.stderr) == (2 * len(paths), "")
    assert {path: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(paths, "old")


@pytest.mark.parametrize("extension", [*READERS, "npz"])
@pytest.mark.parametrize("name", ["csc.npz", "c.npy"])
@pytest.mark.parametrize("complex_", [False, True])
def test_convert(tmp_path, capsys, extension, name, complex_):
    a, out = sample(7, complex_=complex_), tmp_path / f"out.{extension}"
    WRITERS[name](tmp_path / name, a)
    assert main(["convert", str(tmp_path / name), str(out)]) == 0
    assert "7 × 5" in capsys.readouterr().err
    assert_array_equal(load(out), a)
    if other := {"npz": sp.load_npz, "mtx": scipy.io.mmread, "npy": np.load}.get(extension):
        assert_array_equal(dense(other(out)), a)


def test_convert_keeps_ids_and_refuses_cleanly(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "ann tea\nbob tea\n", "g.txt")
    assert main(["convert", "g.txt", "g.mtx", "--bipartite", "--ids", "ids.csv"]) == 0
    assert (tmp_path / "ids.csv").read_text() == "axis,index,node\nrow,0,ann\nrow,1,bob\ncolumn,0,tea\n"
    for words in (
        ["g.txt", "g.doc"],
        ["none", "a.npy"],
        ["g.mtx", "a.npy", "--ids", "b.csv"],
        ["gallery:gradient:1000x1000", "a.npy"],
    ):
        assert main(["convert", *words]) == 2
    assert capsys.readouterr().err.count("gmfdist: error") == 4
    assert sorted(os.listdir()) == ["g.mtx", "g.txt", "ids.csv"]


@pytest.mark.parametrize("words", ["g.csv g.mtx --ids g.csv", "g.csv ~/g.csv", "g.csv g.txt --ids g.txt"])
def test_convert_overwrites_no_other_file_of_its_own(tmp_path, capsys, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "g.csv").write_text("source,target\na,b\n")
    assert main(["convert", *words.split()]) == 2
    assert "is also" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["source,target\na,b\n"]
