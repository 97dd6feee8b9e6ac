"""Names and ids: vectors are matched to the matrix by them, and results carry them back."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gmfdist
from gmfdist.cli import main
from tests.applications.support import filtered, gmf, of_gram, read_scores

HEADED = "a,b,c\n1.5,0,2\n0,3.5,0\n"
NAMES = "source,target,weight\nann,bo,1\nann,cy,2\nbo,cy,3\ndee,ann,4\n"
IDS = "source,target,weight\n10,20,1\n10,30,2\n20,30,3\n40,10,4\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """A b, or the exit code; and the messages."""
    monkeypatch.chdir(tmp_path)

    def run(matrix, vector, flags="", out="y.npy"):
        Path("A.csv").write_text(matrix)
        Path("b.csv").write_text(vector)
        words = f"run --matrix A.csv --vector b.csv --function identity --engine scipy --out {out} {flags}"
        code = main(words.split())
        return code or (np.load(out).round(9).tolist() if out == "y.npy" else out), capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    "matrix, vector, y, note",
    [
        (HEADED, "name,value\nc,1\nb,0\na,0\n", [2, 0], ""),
        (HEADED, "c,b,a\n1,0,0\n", [2, 0], ""),
        (HEADED, ",0\n0,0\n1,0\n2,1\n", [2, 0], ""),
        (HEADED, "name,value\nx,0\ny,0\nz,1\n", [2, 0], "ids were ignored"),
        (HEADED[6:], "name,value\nc,1\nb,0\na,0\n", [1.5, 0], "ids were ignored"),
        (NAMES, "dee,cy,bo,ann\n0,0,1,0\n", [1, 0, 0, 0], ""),
        (NAMES, ",dee,cy,bo,ann\n0,0,0,1,0\n", [1, 0, 0, 0], ""),
        (NAMES, "node,value\ncy,1\ndee,0\nann,10\nbo,0\n", [2, 3, 0, 40], ""),
        (IDS, "user_id,value\n40,0\n30,0\n20,1\n10,0\n", [1, 0, 0, 0], ""),
        (IDS, "node,value\n40.0,0\n030,0\n2e1,1\n10,0\n", [1, 0, 0, 0], ""),
        (IDS, "40 0\n30 0\n20 1\n10 0\n", [1, 0, 0, 0], "read as the ids"),
        (IDS, "40,0\n30,0\n20,1\n10,0\n", [1, 0, 0, 0], "read as the ids"),
        (IDS, "1 0\n2 0\n3 1\n4 0\n", [[8, 2], [9, 3], [0, 0], [4, 0]], ""),
    ],
)
def test_a_file_is_matched(run, matrix, vector, y, note):
    found, err = run(matrix, vector)
    assert found == y and note in err and bool(note) == bool(err)


@pytest.mark.parametrize(
    "matrix, vector, cause",
    [
        (NAMES, "node,value\ncy,1\nann,1\nbo,0\n", "no entry for 'dee'"),
        (NAMES, "node,value\ncy,1\nann,1\nbo,0\ndee,0\neve,1\n", "entry for 'eve', which"),
        (NAMES, "node,value\ncy,1\nann,1\nbo,0\ndee,0\ncy,2\n", "several entries for 'cy'"),
        (NAMES, ",value\n0,1\n1,1\n2,0\n3,0\n", "no entry for 'ann' (and 3 more)"),
        (NAMES, "dee,cy,Bo,ann\n0,0,1,0\n", "no entry for 'bo'"),
        (IDS, "40 0\n30 0\n25 1\n10 0\n", "--vector-format dense"),
        (HEADED, "name,value\nc,1\nb,0\nd,0\n", "entry for 'd', which"),
        (IDS, "value,user_id\n0,40\n0,30\n1,20\n0,10\n", "'user_id' seems to hold ids"),
        (HEADED, "0\n1.5\n2\n3\n", "the 0 of pandas"),
        (HEADED, "O.5\n1\n2\n", "--transpose"),
        (NAMES, "O.5\n1\n2\n3\n", "'O.5' was taken for a header"),
    ],
)
def test_what_does_not_match_is_named(run, matrix, vector, cause):
    code, err = run(matrix, vector)
    assert code == 2 and cause in err


def test_an_index_that_both_files_name_alike(run):
    files = "sample,a,b\n11,.5,1.5\n12,2.5,0\n13,1.5,1\n", "sample,y\n13,1\n11,2\n12,0\n"
    code, err = run(*files, "--transpose")
    assert code == 2 and (flags := "--format labelled --vector-format labelled") in err
    assert run(*files, f"--transpose {flags}")[0] == [2.5, 4]
    assert flags in run("12,2.5,0\n11,.5,1.5\n13,1.5,1\n", "12 0.5\n11 2.5\n13 1.5\n", "--transpose")[1]
    assert "keep one" in run("g,t,a,b\np,0,.5,1\nq,0,.5,2\n", "g,t,y\np,0,.5\nq,0,1\n", "--transpose")[1]


def test_a_header_is_written_back_only_to_one_who_uses_names(run):
    run(HEADED, "name,value\nc,1\nb,0\na,0\n", "--gram", "y.csv")
    assert pd.read_csv("y.csv", index_col=0).y.round(9).to_dict() == {"a": 3, "b": 0, "c": 4}
    run(HEADED, "1\n0\n", "--transpose", "y.csv")
    assert_allclose(np.loadtxt("y.csv"), [1.5, 0, 2], atol=1e-12)


def test_network_says_what_it_read(run, capsys):
    Path("r.csv").write_text("userId,movieId,rating,plays\n1,1,4,7\n1,2,3,8\n2,2,1,9\n")
    for flags, weight, A in (
        ([], "rating", [[4, 3], [0, 1]]),
        (["--weight", "plays"], "plays", [[7, 8], [0, 9]]),
        (["--weight", "none"], None, [[1, 1], [0, 1]]),
    ):
        assert main(["network", "r.csv", "--engine", "scipy", "--out", "s.csv", "--report", "-", *flags]) == 0
        out, err = capsys.readouterr()
        assert json.loads(out)["network"]["weight"] == weight and "as with --bipartite" in err
        assert f"userId → movieId, {f'weighted by {weight}' if weight else 'no weights'}" in err
        assert_allclose(read_scores("s.csv")["hub"][:2], gmf(np.array(A), np.sinh).sum(axis=1))
    Path("m.csv").write_text("a,b,c,d\n" + "0,1,0.5,0\n" * 4)
    assert main(["network", "m.csv", "--engine", "scipy", "--out", "s.csv"]) == 0
    assert read_scores("s.csv")["node"] == list("abcd")
    capsys.readouterr()
    pairs = ["--between", "0", "1", "--between", "a", "b"]
    assert main(["network", "m.csv", "--engine", "scipy", "--report", "-", *pairs]) == 0
    links = json.loads(capsys.readouterr().out)["network"]["between"]
    assert_allclose([link["value"] for link in links], gmf(np.tile([0, 1, 0.5, 0], (4, 1)), np.sinh)[0, 1])


RNG = np.random.default_rng(0)
A = pd.DataFrame(RNG.random((5, 3)), list("vwxyz"), list("abc"))
b, d = pd.Series([1.0, 2, 4], A.columns), pd.Series(RNG.random(5), A.index)


def same(found, values, index):
    assert found.index.equals(index)
    assert_allclose(found, values, rtol=1e-7)


def test_pandas_objects_are_matched():
    F, mixed_b, mixed_d = gmf(A.to_numpy(), np.sqrt), b.iloc[[2, 0, 1]], d.iloc[[1, 2, 3, 4, 0]]
    result = gmfdist.apply(A, "sqrt", mixed_b, gram="exp(-z)")
    assert type(result.y) is np.ndarray and result.labels.equals(A.index)
    same(result.to_pandas(), F @ b.values, A.index)
    same(result.gram.to_pandas(), of_gram(A.values, lambda z: np.exp(-z)) @ b.values, A.columns)
    same(gmfdist.apply(A, "sqrt", mixed_d, transpose=True).to_pandas(), F.T @ d.values, A.columns)
    same(gmfdist.regularize(A, mixed_d, 0.1).to_pandas(), filtered(A.values, d.values, 0.1), A.columns)
    assert_allclose(gmfdist.bilinear(A, "sqrt", mixed_d, mixed_b).value, d.values @ F @ b.values)
    assert_allclose(gmfdist.decompose(A, mixed_b, 1).Q[:, 0], b / np.linalg.norm(b))
    with gmfdist.MatrixFunction(A, "sqrt") as function:
        same(function.T.apply(mixed_d).to_pandas(), F.T @ d.values, A.columns)


def test_columns_are_named_too():
    B, D = pd.DataFrame({"p": b, "q": b**2})[::-1], pd.DataFrame({"p": d, "q": d**2})[::-1]
    same(gmfdist.apply(A, ["sqrt", "identity"], B).to_pandas()["identity", "q"], A @ B.q, A.index)
    same(gmfdist.apply(A, ["sqrt", "identity"], b).to_pandas()["identity"], A @ b, A.index)
    table = gmfdist.regularize(A, D, [0.1, 1]).to_pandas()
    same(table[1, "p"], filtered(A.values, d.values, 1), A.columns)


def test_without_labels_on_one_side_position_counts():
    for matrix, vector in (
        (A, b.values),
        (A, pd.Series(b.values)),
        (pd.DataFrame(A.values), b),
        (A.values, b),
    ):
        assert_allclose(gmfdist.apply(matrix, "identity", vector).y, A @ b)


def test_a_default_index_that_reorders_gets_a_warning():
    with pytest.warns(UserWarning, match="default index"):
        y = gmfdist.apply(pd.DataFrame(A.values), "identity", pd.Series(b.values)[::-1]).y
    assert_allclose(y, A @ b)


def test_ids_match_their_text_and_shuffled_numbers_match():
    for labels in (["0", "1", "2"], [0, 1, 2]):
        assert_allclose(
            gmfdist.apply(A.set_axis(labels, axis=1), "identity", pd.Series(b.values)[::-1]).y, A @ b
        )


@pytest.mark.parametrize(
    "labels, cause", [("abd", "'d', which.*no entry for 'c'"), ("ab", "no entry for 'c'"), ("abb", "several")]
)
def test_labels_that_differ_are_named(labels, cause):
    with pytest.raises(gmfdist.InputError, match=cause):
        gmfdist.apply(A, "sqrt", pd.Series(1.0, list(labels)))


def test_the_repr_tells_of_a_default_index_that_was_reordered():
    shuffled, plain = A.set_axis([4, 2, 0, 1, 3]).set_axis([2, 0, 1], axis=1), pd.Series([1.0, 2, 4])
    for call in (
        lambda: gmfdist.apply(shuffled, "sqrt", plain),
        lambda: gmfdist.bilinear(shuffled, "sqrt", np.ones(5), plain),
        lambda: gmfdist.regularize(shuffled, pd.Series(np.arange(5.0)), 0.1),
        lambda: gmfdist.decompose(shuffled, plain, steps=2),
    ):
        with pytest.warns(UserWarning, match="another order"):
            assert "another order" in repr(call())
    assert "another order" not in repr(gmfdist.apply(A, "sqrt", b[::-1]))
