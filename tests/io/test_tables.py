"""Dense tables, vectors and edge lists as people save them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gmfdist.errors import InputError
from gmfdist.io import read_matrix, read_text, read_vectors
from tests.io.support import load, refused, saved


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n0.25,1000\n",
        "1.5 ,\t-2,\n\n,,\n.25, 1e3,",
        "1,5;-2\n0,25;1000\n",
        "1,5\t-2\n0,25\t1000\n",
        "1,5 -2\n0,25 1000\n",
        '"1,5","-2"\n"0,25","1000"\n',
        "  1.5D+00   -2\n  0.25\t1000  # remark\n",
        "sep=;\nRun 3 of 4;;\n\nlength (m);1/z\n1.5;-2\n0.25;1000\n",
        "# x y\n1.5|-2\n% between\n0.25|1000\n",
        ",,\n,V1,V2\n,1.5,-2\n,0.25,1000\n",
        ",0,1\n0,1.5,-2\n1,0.25,1000\n",
        '"a" "b"\n"first row" 1.5 -2\n"second" 0.25 1000\n',
        "L\xe4nge,Gr\xf6\xdfe\n1.5,-2\n0.25,1000\n".encode("latin-1"),
    ],
)
def test_dense_forms(tmp_path, text):
    assert_array_equal(load(saved(tmp_path, text)), [[1.5, -2], [0.25, 1000]])


@pytest.mark.parametrize(
    "text, cause",
    [
        ("1.5,2.5\n3.5\n4.5,5.5\n", "line 2.*1 cell, but other rows have 2"),
        ("1.5x,2.5\n3.5,4.5\n", "line 1.*not a number"),
        (",2.5,3.5\n4.5,5.5,6.5\n7.5,8.5,9.5\n", "line 1.*empty"),
        ("1.5\t\t2.5\n3.5\t4.5\t5.5\n", "line 1.*empty"),
        ("1.5,2.5\n#N/A,4.5\n", "line 2.*missing"),
        ("a,b,c\n1.5,2.5,\n3.5,4.5,\n", "header has 3 names"),
        ("1,5;1.234\n2,5;3,5\n", "thousands"),
        ("1,234\t5\n2,500\t6\n", "thousands.*decimal-comma"),
        ("0,1\n0.5,1.5\n2.5,3.5\n", "data or a header"),
        ("1,5%\n2,7%\n", "edge list or a dense matrix"),
        ("y,node\n0.5,3\n1.5,8\n", "seems to hold ids"),
        ('a,b\n1.5,2.5\n"3.5,4.5\n5.5,6.5\n', "line 3.*quotes"),
    ],
)
def test_dense_refusals(tmp_path, text, cause):
    refused(saved(tmp_path, text), cause)


@pytest.mark.parametrize(
    "text",
    [
        "1 2 3\n2 5 6\n",
        "0,1,0.5\n1,2,1.5\n",
        "1,2\n3,4\n5,6\n",
        "1.0 2.0\n2.0 3.0\n3.0 1.0\n",
        "V1,V2,V3\n1,2,3\n2,1,4\n",
    ],
)
def test_what_could_be_either_names_the_flag(tmp_path, text):
    path = saved(tmp_path, text)
    refused(path, "--format edges or --format dense")
    assert read_matrix(path, format="dense").format == "dense"
    assert read_matrix(path, format="edges").format == read_matrix(path, graph=True).format == "edges"


def test_a_graph_may_come_as_its_adjacency_matrix(tmp_path):
    refused(saved(tmp_path, "0 1 0\n0 0 1\n1 0 0\n"), "--format edges or --format dense", graph=True)
    assert_array_equal(load(saved(tmp_path, "0 1 1 0\n" * 4), graph=True), [[0, 1, 1, 0]] * 4)


@pytest.mark.parametrize(
    "text, ids",
    [
        ("30 7\n7 1000\n30 7\n", [7, 30, 1000]),
        ("# Nodes: 3 Edges: 3\n# FromNodeId\tToNodeId\n30\t7\n7 1000\n# late\n30\t7", [7, 30, 1000]),
        ("Target;Weight;Source\n7;1,5;30\n1000;1;7\n7;0,5;30\n", [7, 30, 1000]),
        (",src,dst,timestamp\n0,30,7,55\n1,7,1000,56\n2,30,7,57\n", [7, 30, 1000]),
        ("% asym posweighted\n30 7 2 99\n7 1000 1 99\n", [7, 30, 1000]),
        ("from to\n0 -5\n0 -5\n-5 9007199254740993\n", [-5, 0, 9007199254740993]),
        ("030 007\n007 100\n030 007\n", ["007", "030", "100"]),
    ],
)
def test_integer_ids_are_ordered(tmp_path, text, ids):
    path = saved(tmp_path, text)
    assert_array_equal(load(path), [[0, 0, 1], [2, 0, 0], [0, 0, 0]])
    assert read_matrix(path).row_labels(range(3)).tolist() == ids


@pytest.mark.parametrize(
    "text, ids",
    [
        ("z a\na m\nz a\n", ["z", "a", "m"]),
        ("node1 node2\nnode2 node3\nnode1 node2\n", ["node1", "node2", "node3"]),
        ("z a {'weight': 1.0}\na NA {}\nz a {}\n", ["z", "a", "NA"]),
        ("follower,followee\nz,a\na,m\nz,a\n", ["z", "a", "m"]),
        ('A title\nSource,Target,Type,w\n"Lee, A",Zoë,x,2\nZoë,"#1",y,1\n', ["Lee, A", "Zoë", "#1"]),
    ],
)
def test_names_are_in_order_of_appearance(tmp_path, text, ids):
    path = saved(tmp_path, text)
    assert_array_equal(load(path), [[0, 2, 0], [0, 0, 1], [0, 0, 0]])
    assert read_matrix(path).column_labels(range(1, 3)).tolist() == ids[1:]


def test_bipartite(tmp_path):
    found = read_matrix(saved(tmp_path, "9,tea\n4,rice\n9,9\n4,tea\n"), bipartite=True)
    assert_array_equal(found.block.local.toarray(), [[1, 1, 0], [1, 0, 1]])
    assert found.row_labels(range(2)).tolist() == [4, 9]
    assert found.column_labels(range(3)).tolist() == ["tea", "rice", "9"]


@pytest.mark.parametrize(
    "text, cause",
    [
        ("from to\n1 2\n2 3\n3 1x\n", "line 4.*named-edges"),
        ("from to\n1 2\n2 3\n3 1.5\n", "line 4.*not a 64-bit integer"),
        ("from to\n1 2\n2 3\n3 99999999999999999999\n", "line 4.*not a 64-bit integer"),
        ("1 2\n2 3\n3 1\n4", "line 4.*1 cell"),
        ("# Nodes: 9 Edges: 20\n1 2\n2 3\n3 1\n", "truncated.*20 edges"),
        ("a b\n#c d\nb c\n", "line 2.*a comment, or a row"),
        ("a b\nb Zo\xeb\n".encode("latin-1"), "line 2.*UTF-8"),
        ("source,target,x,y\n1,2,3,4\n", "could be the weights"),
        ("source,target\n", "no rows"),
    ],
)
def test_edge_refusals(tmp_path, text, cause):
    refused(saved(tmp_path, text), cause)


@given(
    edges=st.lists(st.tuples(*[st.text('ab1 ,;é"=', min_size=1).map(lambda s: f"x{s}y")] * 2), min_size=1),
    separator=st.sampled_from(",;\t| "),
)
def test_any_names_round_trip(folder, edges, separator):
    lines = [separator.join('"' + name.replace('"', '""') + '"' for name in edge) for edge in edges]
    found = read_matrix(saved(folder, "\n".join(lines)))
    names = list(dict.fromkeys(name for edge in edges for name in edge))
    assert found.row_labels(range(len(names))).tolist() == names
    assert_array_equal(found.block.local.toarray(), [[edges.count((i, j)) for j in names] for i in names])


@pytest.mark.parametrize(
    "text, format",
    [
        ("1.5\n-2\n0.25\n", None),
        ("1.5, -2, 0.25", None),
        ("Measured 3 May\n\nb\n1.5\n-2\n\n0.25\n", None),
        ("1,5;-2;0,25", None),
        ("1,5;\n-2;\n0,25;\n", None),
        ("1,5\n-2\n0,25\n", "decimal-comma"),
        ("node,y\n3,1.5\n5,-2\n8,0.25\n", None),
        ("ann 1.5\nbob -2\ncy 0.25\n", None),
        ("1 1.5\n2 -2\n3 0.25\n", "labelled"),
        ("%%MatrixMarket matrix coordinate real general\n1 3 3\n1 1 1.5\n1 2 -2\n1 3 0.25\n", None),
    ],
)
def test_vector_forms(tmp_path, text, format):
    assert_array_equal(read_vectors(saved(tmp_path, text), 3, range(1, 3), format=format), [[-2], [0.25]])


@pytest.mark.parametrize(
    "text, cause",
    [
        ("1,5\n2,25\n3,75\n", "--vector-format dense or --vector-format decimal-comma"),
        ("1 1.5\n2 -2.5\n3 0.25\n", "--vector-format dense or --vector-format labelled"),
        ("node,y\n5,1.5\n3,-2\n8,0.25\n", "do not increase"),
        ("1\n2\n", "has 2 entries, but 3 are needed$"),
        ("1\n2\n3\n4\n", "has 4 entries.*--transpose"),
        ("1.5 2 3\n4 5 6\n", "columns, not rows"),
    ],
)
def test_vector_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_vectors(saved(tmp_path, text), 3, range(3), other_length=4)


def test_a_vectors_ids_must_be_the_matrixs(tmp_path):
    path = saved(tmp_path, "node,y\nbob,1.5\nann,2.5\n")
    assert_array_equal(read_vectors(path, 2, range(2), labels=np.array(["bob", "ann"])), [[1.5], [2.5]])
    assert_array_equal(read_vectors(path, 2, range(2), labels=np.array(["ann", "bob"])), [[2.5], [1.5]])
    with pytest.raises(InputError, match=r"entry for 'bob', which.*no entry for 'cy'"):
        read_vectors(path, 2, range(2), labels=np.array(["ann", "cy"]))


def test_read_text(tmp_path):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le"):
        assert read_text(saved(tmp_path, "a = 'é'\r\nb\rc\r\r\n".encode(encoding))) == "a = 'é'\nb\nc\n"
    with pytest.raises(InputError, match=r"line 2.*UTF-8"):
        read_text(saved(tmp_path, b"a\n\xe9\n"))
