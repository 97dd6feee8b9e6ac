"""Telling a table of edges from a matrix, its ends from its weights, and a title from a damaged row."""

import re

import networkx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gmfdist.errors import InputError
from gmfdist.io import read_matrix
from tests.io.support import dense, load, refused, saved, seeds

RATINGS = "1,10,4.0,964982703\n1,30,3.5,964981247\n2,10,5.0,964982224\n3,20,1.0,964983815\n"
RATED = {(1, 10): 4, (1, 30): 3.5, (2, 10): 5, (3, 20): 1}
CITED = {(1, 2): 1, (1, 3): 1, (2, 3): 1}
NAMED = {("ann", "bo"): 1, ("ann", "cy"): 1, ("bo", "cy"): 1}


def edges_of(path, **how):
    found = read_matrix(path, **{"graph": True, **how})
    assert found.edges is not None
    A = dense(found.block.local)
    return {(found.row_ids[i], found.column_ids[j]): A[i, j] for i, j in zip(*A.nonzero(), strict=True)}


@pytest.mark.parametrize(
    "text",
    [
        "userId,movieId,rating,timestamp\n" + RATINGS,
        "user_id,item_id,rating,timestamp\n" + RATINGS,
        "kunde,ware,note,timestamp\n" + RATINGS,
        RATINGS.replace(",", "\t"),
        RATINGS.replace(",", "::"),
        re.sub(r"(?m)^(\d),(\d+)", r"\1.0,\2.0", RATINGS),
        re.sub(r"(?m)^(\d),(\d+)", r"\1.0,\2.0", "user,item,stars,time\n" + RATINGS),
        "rating,user,movie\n4,1,10\n3.5,1,30\n5,2,10\n1,3,20\n",
        "order_id,user_id,user_name,item_id,qty\n7,1,a,10,4\n8,1,a,30,3.5\n9,2,b,10,5\n6,3,c,20,1\n",
        "user,item,rating,comment\n1,10,4,\n1,30,3.5,\n2,10,5,good\n3,20,1,\n",
    ],
)
def test_ratings(tmp_path, text):
    path = saved(tmp_path, text)
    assert edges_of(path, bipartite=True) == RATED and load(path, bipartite=True).shape == (3, 3)


@pytest.mark.parametrize(
    "text, expected",
    [
        (",citing,cited\n0,1,2\n1,1,3\n2,2,3\n", CITED),
        (",Unnamed: 0,u,v\n5,0,1,2\n9,1,1,3\n7,2,2,3\n", CITED),
        ("source,target,0\n1,2,1\n1,3,1\n2,3,1\n", CITED),
        ("source,target,0\nann,bo,1\nann,cy,1\nbo,cy,1\n", NAMED),
        ("0,1\nann,bo\nann,cy\nbo,cy\n", NAMED),
        ("0,1,2\nann,bo,1\nann,cy,1\nbo,cy,1\n", NAMED),
        ("cited,citing,\n2,1,0\n3,1,1\n3,2,2\n", CITED),
        ("target,source\n2,1,1\n3,1,1\n3,2,1\n", CITED),
        ("cited,citing\n2,1\n3,1\n3,2\n", CITED),
        ('"from" "to"\n"1" 1 2\n"2" 1 3\n"3" 2 3\n', CITED),
        ("citing,cited,weight,year\n1,2,1,2001\n1,3,1,2001\n2,3,1,2004\n", CITED),
        ("source,target,edge_id\nann,bo,101\nann,cy,102\nbo,cy,103\n", NAMED),
        (",winner,loser\n0,ann,bo\n1,ann,cy\n2,bo,cy\n", NAMED),
        ("id,winner,loser\n0,ann,bo\n1,ann,cy\n2,bo,cy\n", NAMED),
        ("date,winner,loser,n\n2020-01-01,ann,bo,1\n2020-01-02,ann,cy,1\n2020-01-02,bo,cy,1\n", NAMED),
        ("source,target,weight\n,,kg\nann,bo,1\nann,cy,1\nbo,cy,1\n", NAMED),
        ("#,source,target\n1,ann,bo\n2,ann,cy\n3,bo,cy\n", NAMED),
        ("No.,source,target\n1,ann,bo\n2,ann,cy\n3,bo,cy\n", NAMED),
        ("Friends, 2020\nfrom,to\nann,bo\nann,cy\nbo,cy\n", NAMED),
        ('from,to,"amount\n(USD)"\nann,bo,1\nann,cy,1\nbo,cy,1\n', NAMED),
        ("time\tfrom\tto\n2020-01-01 10:00\t1\t2\n2020-01-01 11:00\t1\t3\n2020-01-02 10:00\t2\t3\n", CITED),
        ("source,target\nsource,a\na,sink\n", {("source", "a"): 1, ("a", "sink"): 1}),
        ("Who follows whom\n\nfollower,followed,n\nann,bo,1\nann,cy,1\nbo,cy,1\n", NAMED),
    ],
)
def test_the_ends_are_found(tmp_path, text, expected):
    assert edges_of(saved(tmp_path, text)) == edges_of(saved(tmp_path, text), format="edges") == expected


def test_users_and_items_are_different_nodes(tmp_path):
    text = "1,1,5\n1,2,3\n2,2,4\n3,1,1\n"
    assert load(saved(tmp_path, "userId,movieId,rating\n" + text), graph=True).shape == (3, 2)
    assert load(saved(tmp_path, "user,friend,rating\n" + text), graph=True).shape == (3, 3)


def test_the_weight_can_be_picked(tmp_path):
    path = saved(tmp_path, "from,to,cost,Count,edge_id\n1,2,0.5,7,101\n")
    refused(path, "could be the weights.*--weight NAME")
    for weight, value in (("cost", 0.5), ("count", 7), ("5", 101), ("none", 1)):
        assert edges_of(path, weight=weight) == {(1, 2): value}
    refused(path, "cannot be in a column 'cots'.*mean 'cost'", weight="cots")
    refused(path, "cannot be in a column 'to'", weight="to")
    refused(saved(tmp_path, "0 1 1 0\n" * 4), "is a matrix", graph=True, weight="none")


@pytest.mark.parametrize(
    "text, line",
    [
        ("source,target,weight\nann,bo,\nann,cy,2\nbo,cy,3\n", 2),
        ("source,target,weight\nann,bo,about 1.5\nann,cy,2\nbo,cy,3\n", 2),
        ("source,target,weight\nann,bo,\nann,cy,\nbo,cy,3\n", 2),
        ("source,target,weight\ndee,eve,\nann,cy,2\nbo,cy,3\n", 2),
        ("source,target,weight\ndee,eve,null\nann,cy,2\nbo,cy,3\n", 2),
        ("who,whom,n\ndee,eve\nann,cy,2\nbo,cy,3\n", 2),
        ("ann,bo,heavy\nann,cy,2\nbo,cy,3\n", 1),
        ("dee ann\nann cy 2\nbo cy 3\n", 1),
        ('source,target,weight\n"first\nsecond line",bo,1\nbo,cy,2\ncy,bo,2\n', 2),
        ('"first\nsecond line",bo,1\nbo,cy,2\ncy,bo,2\n', 1),
        ('source,target\n"first\nsecond line",bo\nbo,cy\ncy,bo\n', 2),
        ("name,x,y\nann,?,?\nbo,1.5,2\ncy,2.5,1\n", 2),
        ("x,y,z\nabc,1.5\n1.5,2,3\n2.5,3,4\n", 2),
        ("null\n1.5\n2.5\n", 1),
        ("b\n?\n1.5\n2.5\n", 2),
    ],
)
def test_a_damaged_first_row_is_no_title(tmp_path, text, line):
    refused(saved(tmp_path, text), f"line {line}:", graph=True)


@pytest.mark.parametrize(
    "text, note",
    [
        ("1 2 964982703\n2 3 964982999\n", "looks like times"),
        ("0,5,7\n1,7,9\n2,5,9\n", "counts the rows"),
        ("from,to\nann,bo\nfrom,to\nbo,cy\n", "header stands among the rows"),
        (",x,y\nann,1,2\nbo,3,4\nTotal,4,6\n", "holds sums"),
        ("".join(f"{7 * k % 20},{k % 3},{k % 5}\n" for k in range(15)), "counts the rows"),
        ("0,1\n5,6\n6,7\n5,7\n", "pandas' header"),
        # These could be damaged rows, but nothing tells them from a title or from units.
        ("source,target,weight\ndee,eve,heavy\nann,cy,2\nbo,cy,3\n", "'dee,eve,heavy' was left out"),
        ("dee eve\nann cy 2\nbo cy 3\n", "'dee eve' was left out"),
        ("source,target\nann,bo\n1,2\n2,3\n3,1\n", "'ann,bo' was left out"),
        ("name,x,y\nann,unknown,unknown\nbo,1.5,2\ncy,2.5,1\n", "'ann,unknown,unknown' was left out"),
        ("ann,,\nbo,1.5,2\ncy,2.5,1\n", "'ann,,' was left out"),
        ("from,to\ntext,text\nann,bo\nbo,cy\n", "if it gives units"),
        ("plays,artistID,userID\n50,1,1\n30,2,1\n50,1,2\n", "without 'userID'; --source"),
        ("from,to\n#tag,bo\nann,bo\nbo,cy\n", "'#tag,bo' were left out, as comments"),
        ("exporter,importer,tonnes\nx,y,<1\nann,bo,2\nbo,cy,3\n", "'x,y,<1' was left out"),
        ("from\tto\tweight\n1\t2\t1 250\n2\t3\t2 500\n", "split at its blanks"),
        ("from,to,revenue\nann,bo,$1250\nbo,cy,$300\n", "without weights, since 'revenue'"),
        ("source,target\nsource,a\na,target\n", "if it is a header"),
        ("5 7 1\n7 9 2\n5 9 3\n", "^$"),
    ],
)
def test_doubts_are_noted(tmp_path, text, note):
    assert re.search(note, read_matrix(saved(tmp_path, text), graph=True).note)


@given(
    seed=seeds,
    rows=st.integers(3, 40),
    extras=st.lists(st.sampled_from(["real", "small", "year", "time", "flag"]), max_size=4),
    header=st.booleans(),
    index=st.booleans(),
)
def test_edges_are_never_taken_for_a_matrix_in_silence(folder, seed, rows, extras, header, index):
    rng = np.random.default_rng(seed)
    pairs = np.divmod(rng.choice(400, rows, replace=False), 20)
    ranges = {"small": (1, 6), "year": (1990, 2020), "time": (10**9, 2 * 10**9), "flag": (0, 2)}
    others = [rng.random(rows) if kind == "real" else rng.integers(*ranges[kind], rows) for kind in extras]
    table = pd.DataFrame(dict(zip("pqwxyz", [*pairs, *others], strict=False)))
    try:
        found = read_matrix(saved(folder, table.to_csv(header=header, index=index and header)), graph=True)
    except InputError as error:
        assert re.search("--format edges|--weight", str(error))
        return
    if found.edges is None:  # A table of counts can look just the same.
        assert (len(extras) == 4 or rows == table.shape[1]) and "could list edges" in found.note
    else:
        assert (found.edges.source, found.edges.target) == ((1, 2) if index and header else (0, 1))


@given(seed=seeds, n=st.integers(4, 20), labels=st.sampled_from([str, "node{}".format, "x{}y".format, None]))
def test_an_adjacency_matrix_stays_one(folder, seed, n, labels):
    rng = np.random.default_rng(seed)
    A = rng.integers(1, rng.integers(2, 9), (n, n)) * (rng.random((n, n)) < 0.5) * (1 - np.eye(n, dtype=int))
    names = [labels(7 * k + 1) for k in range(n)] if labels else None
    text = pd.DataFrame(A, names, names).to_csv(header=bool(labels), index=bool(labels))
    assert_array_equal(load(saved(folder, text), graph=True), A)


@pytest.mark.parametrize("users", [[3, 5, 8, 9], list("abcd")])
@pytest.mark.parametrize("items", [[10, 20, 30], ["tea", "jam", "rye"]])
def test_a_pivot_table_keeps_its_ids(tmp_path, users, items):
    table = pd.DataFrame(
        [[4.0, 0, 3], [0, 5, 1], [2, 0, 0], [0, 0, 2.5]], pd.Index(users, name="userId"), items
    )
    found = read_matrix(saved(tmp_path, table.to_csv()), graph=True)
    assert_array_equal(found.block.local, table)
    assert [*found.row_ids, *found.column_ids] == list(map(str, users + items))


@pytest.mark.parametrize(
    "text, cause",
    [
        ("userId,tea,jam\n1,1,1\n2,1,1\n3,0,1\n4,1,0\n", "labelled"),
        ("userId,tea,jam\nann,0,2\nbo,5,3\ncy,0,1\n", "labelled"),
        ("0,0.0,1.0,1.0\n1,0.0,0.0,1.0\n2,1.0,0.0,0.0\n", "labelled"),
        ("0,1,2,3\n0,1,1,0\n0,0,1,0\n1,0,0,1\n0,1,0,0\n", "data or a header"),
        (",,x\n1,1,0.5\n1,2,1.5\n", "several columns of an index"),
        ("0,ann,bo\n1,bo,cy\n", "index,source,target"),
        ("#prog.py\n# GMT Fri Dec 25 02:00:00 2026\n# \n0 1 3\n1 2 4\n", "read_adjlist"),
    ],
)
def test_other_layouts_are_not_guessed_at(tmp_path, text, cause):
    refused(saved(tmp_path, text), cause, graph=True)


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize(
    "index, columns",
    [
        (pd.Index(range(1, 31), name="userId"), ["tea", "jam", "egg"]),
        (pd.date_range("2020-01-01", periods=30, name="date"), list("abcd")),
        (None, ["2020", "cat", "dog"]),
        (None, [*"abcdefgh", "from", *"klmnopq", "to", "weight"]),
    ],
)
def test_a_table_of_counts_under_any_words(tmp_path, graph, index, columns):
    counts = pd.DataFrame(np.random.default_rng(0).integers(2, size=(30, len(columns))), index, columns)
    assert_array_equal(load(saved(tmp_path, counts.to_csv()), graph=graph), counts)


@pytest.mark.parametrize("name", ["GraphML", "GML", "Pajek", "GEXF"])
def test_other_graph_formats_come_with_advice_that_works(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    getattr(networkx, f"write_{name.lower()}")(networkx.Graph([("ann lee", "bo", {"weight": 2.5})]), "graph")
    with pytest.raises(InputError, match=f"a {name} file") as caught:
        read_matrix("graph", graph=True)
    load_it, save_it = re.search(r"(G = \S+\)).*edge list: (.*)", str(caught.value)).groups()
    exec(f"{load_it}\n{save_it}", {"networkx": networkx, "FILE": "graph"})
    assert edges_of("edges.csv") == {("ann lee", "bo"): 2.5, ("bo", "ann lee"): 2.5}
