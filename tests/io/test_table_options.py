"""Saying what a table holds, and what is noted where the user has not."""

import csv
import io
import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from gmfdist.cli import main
from gmfdist.errors import InputError
from gmfdist.io import graphs, read_matrix
from gmfdist.io.formats import edges
from gmfdist.io.text import lines
from tests.io.support import load, refused, saved
from tests.io.test_edge_tables import CITED, NAMED, edges_of

ROWS = "ann,bo,1\nann,cy,1\nbo,cy,1\n"


@pytest.mark.parametrize(
    "text, how, expected",
    [
        (
            "kam,odkud,rok\n2,1,7\n3,1,8\n3,2,9\n",
            {"source": "odkud", "target": "kam", "weight": "none"},
            CITED,
        ),
        ("2,1\n3,1\n3,2\n", {"source": 2, "target": 1}, CITED),
        ("2,1\n3,1\n3,2\n", {"source": 2}, CITED),
        ("source,target\n2,1\n3,1\n3,2\n", {"target": "SOURCE"}, CITED),
        ("7,1,2\n8,1,3\n9,2,3\n", {"source": 2, "target": 3}, CITED),
        ("1,x,1,2\n1,y,1,3\n1,z,2,3\n", {"source": 3, "target": 4, "weight": 1}, CITED),
        ("pupil,tutor\nbo,ann\ncy,ann\ncy,bo\n", {"source": "tutor", "target": "pupil"}, NAMED),
        ("Lessons, May\n# pupil,tutor\nbo,ann\ncy,ann\ncy,bo\n", {"source": "tutor"}, NAMED),
        ("Lessons\n\nwho,whom\nann,bo\nann,cy\nbo,cy\n", {"header": 3}, NAMED),
        ("ann,bo,cy\n" + ROWS, {"header": 1}, NAMED),
        ("who,whom,n\n-,-,kg\n" + ROWS, {"header": 1}, NAMED),
        ('"who" "whom"\n"1" ann bo\n"2" ann cy\n"3" bo cy\n', {"header": 1}, NAMED),
        ("0,1\n1,2\n1,3\n2,3\n", {"header": 1}, CITED),
        ("from,to\nto,from\n", {"header": "none"}, {("from", "to"): 1, ("to", "from"): 1}),
        ("a,b,2019,2020\n" + ROWS.replace("1", "9,1"), {"weight": 2020}, NAMED),
        ("from\tto\tn\n1\t2\t1,250\n", {"format": "decimal-comma"}, {(1, 2): 1.25}),
        ("from;to;n\n1;2;1'250\n2;3;3\xa0000\n", {}, {(1, 2): 1250, (2, 3): 3000}),
        ("ann:bo\nann:cy\nbo:cy\n", {"separator": ":"}, NAMED),
        ("a;b,c\nc,a;b\n", {"separator": ","}, {("a;b", "c"): 1, ("c", "a;b"): 1}),
        ("a,b c\nc  a,b\n", {"separator": "space"}, {("a,b", "c"): 1, ("c", "a,b"): 1}),
        ("a;b\tc\nc\td;e\n", {"separator": "tab"}, {("a;b", "c"): 1, ("c", "d;e"): 1}),
        ("Zoë,Šárka\n".encode("cp1250"), {"encoding": "windows-1250"}, {("Zoë", "Šárka"): 1}),
        ("表,ソ\n".encode("shift_jis"), {"encoding": "shift_jis"}, {("表", "ソ"): 1}),
        ("Zoë,bo\n".encode("utf-8-sig"), {"encoding": "cp1252"}, {("Zoë", "bo"): 1}),
    ],
)
def test_what_the_user_says_is_followed(tmp_path, text, how, expected):
    assert edges_of(saved(tmp_path, text), **how) == expected


def test_named_ends_make_any_table_an_edge_list(tmp_path):
    frame = pd.DataFrame({"x": [0.5, 1.5, 2.5], "q": [2, 3, 3], "p": [1, 1, 2]})
    frame.to_parquet(tmp_path / "t.parquet")
    for path in (saved(tmp_path, frame.to_csv(index=False)), tmp_path / "t.parquet"):
        assert edges_of(path, graph=False, source="p", target="q") == {(1, 2): 0.5, (1, 3): 1.5, (2, 3): 2.5}


@pytest.mark.parametrize(
    "how, cause",
    [
        ({"source": "form"}, "sources cannot be in a column 'form'.*mean 'from'"),
        ({"source": "to", "target": "to"}, "targets cannot be in a column 'to'"),
        ({"source": "ann"}, "cannot be in a column 'ann'"),
        ({"source": 9}, "cannot be in a column '9'"),
        ({"source": 1, "format": "dense"}, "cannot go with --format dense"),
        ({"header": 9}, "beyond its end"),
        ({"header": 4}, "header, but no rows"),
        ({"header": "none"}, "line 1.*--header"),
        ({"header": 0}, "counted from 1"),
        ({"separator": ";"}, "separator ';' is not in its rows"),
        ({"separator": "ab"}, "one character"),
        ({"encoding": "base64"}, "unknown encoding"),
        ({"encoding": "utf-32"}, "--encoding|binary data"),
    ],
)
def test_options_that_do_not_fit_are_refused(tmp_path, how, cause):
    with pytest.raises(InputError, match=cause):
        read_matrix(saved(tmp_path, "from,to,n\n" + ROWS), **how)


def test_a_tab_that_was_named_is_the_only_separator(tmp_path):
    refused(saved(tmp_path, "a\tb\n1 250\t2.5\n3 000\t4.5\n"), "line 2.*thousands", separator="tab")


def test_years_above_a_labelled_matrix_get_a_note(tmp_path):
    path = saved(tmp_path, "name,2019,2020\nx,1.5,2\ny,3,4\n")
    assert "--header" in read_matrix(path, format="labelled").note
    assert_array_equal(load(path, "labelled", header=1), [[1.5, 2], [3, 4]])


def test_another_encoding_is_never_guessed(tmp_path):
    refused(saved(tmp_path, "ann,Zoë\nann,bo\n".encode("cp1252")), "line 1.*--encoding")
    assert "--encoding" in read_matrix(saved(tmp_path, "Größe,b\n1.5,2\n2.5,3\n".encode("cp1252"))).note


def test_the_flags_reach_the_matrix_and_the_vector(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("A.csv").write_text("Messung: 1\n:Zoë:Åsa\nx:1.5:0\ny:0:2\n", "cp1252")
    Path("b.csv").write_text("Åsa:10\nZoë:1\n", "cp1252")
    run = "run --function identity --engine scipy --vector b.csv --out y.npy --separator : --encoding cp1252"
    assert main([*run.split(), "--matrix", "A.csv", "--header", "2"]) == 0
    assert_allclose(np.load("y.npy"), [1.5, 20])
    np.save("A.npy", np.diag([1.5, 2]))
    Path("b.csv").write_text("2026\n1\n10\n")
    assert main([*run.split(), "--matrix", "A.npy", "--header", "1"]) == 0
    assert_allclose(np.load("y.npy"), [1.5, 20])


TWO_KINDS = "1,1,5\n1,2,3\n2,2,4\n3,1,1\n"


@pytest.mark.parametrize(
    "ends", ["userID,artistID", "CustomerID,StockCode", "student_id,course_id", "Kunde,Ware", "winner,loser"]
)
def test_ids_under_different_names_are_not_merged_in_silence(tmp_path, ends):
    path = saved(tmp_path, f"{ends},weight\n{TWO_KINDS}")
    pd.read_csv(path).to_parquet(tmp_path / "t.parquet")
    for file in (path, tmp_path / "t.parquet"):
        for how in ({"graph": True}, {"format": "edges"}, {"source": 1, "target": 2}):
            assert re.search("2 ids in common.*--bipartite.*--no-bipartite", read_matrix(file, **how).note)
        for bipartite, shape in ((True, (3, 2)), (False, (3, 3))):
            found = read_matrix(file, graph=True, bipartite=bipartite)
            assert (found.block.shape, found.note) == (shape, "")


@pytest.mark.parametrize(
    "ends", ["from,to", "citing,cited", "u,v", "team1,team2", "geneA,geneB", "id_a,id_b"]
)
def test_a_direction_or_a_counter_needs_no_note(tmp_path, ends):
    assert read_matrix(saved(tmp_path, f"{ends},weight\n{TWO_KINDS}"), graph=True).note == ""


def test_columns_without_a_common_id_need_no_note(tmp_path):
    assert read_matrix(saved(tmp_path, "pupil,course,n\n1,7,1\n1,8,1\n2,7,1\n"), graph=True).note == ""


@pytest.mark.parametrize("twin", ["Zoe\u0308 Li", "Zoë\xa0Li", "Zoë\u202fLi", "Zoë  Li", "Zoë Li\u200b"])
def test_names_that_print_alike_get_a_note(tmp_path, twin):
    for text in (f"from,to\nZoë Li,bo\nbo,{twin}\n", f",a,b\nZoë Li,1.5,2\n{twin},3,4\n"):
        assert "differ only in their Unicode form" in read_matrix(saved(tmp_path, text)).note
    assert read_matrix(saved(tmp_path, f"from,to\nZoe Li,bo\nbo,{twin}\n")).note == ""


@pytest.mark.parametrize(
    "text",
    [
        '"1,250.25",0.5\n"-1,000","2,000,000"\n',
        "1,250.25\t0.5\n-1,000\t2,000,000\n",
        "1,250.25 0.5\n-1,000 2,000,000\n",
        "1.250,25;0,5\n-1.000;2.000.000\n",
        "1\u202f250,25;0,5\n-1\u202f000;2\u202f000\u202f000\n",
        "1'250.25;0.5\n-1'000;2'000'000\n",
    ],
)
def test_thousands_separators_are_read_where_one_number_shows_them(tmp_path, text):
    assert_array_equal(load(saved(tmp_path, text)), [[1250.25, 0.5], [-1000, 2e6]])


def test_thousands_separators_elsewhere(tmp_path):
    assert edges_of(saved(tmp_path, 'from,to,sales\n1,2,"1,250.25"\n2,3,7\n')) == {(1, 2): 1250.25, (2, 3): 7}
    late = "0.5,1.5\n" * 1000
    assert load(saved(tmp_path, late + '"1,250.25",1\n'))[-1, 0] == 1250.25
    refused(saved(tmp_path, late + '"1,250",1\n'), "line 1001.*without units or thousands separators")
    refused(saved(tmp_path, '"1,250.25",1\n"0,5",1\n'), "line 2.*not a number")
    bare = saved(tmp_path, "1,250.25\n2,300.50\n")
    assert "--separator space" in read_matrix(bare).note
    assert_array_equal(load(bare, separator="space"), [[1250.25], [2300.5]])
    addresses = "192.168.100.200,192.168.100.201\n"
    assert edges_of(saved(tmp_path, addresses)) == {("192.168.100.200", "192.168.100.201"): 1}


@pytest.mark.parametrize(
    "text",
    [
        "Friendships,,\n" + ROWS,
        "Friendships, May\n" + ROWS,
        "Friendship network\n" + ROWS.replace(",", " "),
        "source,target,weight\n-,-,kg\n" + ROWS,
        "source,target,weight\nname,name,kg\n" + ROWS,
        "source,target,weight\n(id),(id),\n" + ROWS,
        "who,whom,n\n,,km\n" + ROWS,
        "source,target,weight\n,,-\n" + ROWS,
        "source,target\nid,id\nann,bo\nann,cy\nbo,cy\n",
        "source,target,weight\n(who),(whom),(times)\n" + ROWS,
    ],
)
def test_a_title_or_units_above_named_edges(tmp_path, text):
    assert edges_of(saved(tmp_path, text)) == NAMED


def test_units_above_a_matrix(tmp_path):
    assert_array_equal(load(saved(tmp_path, "name,x,y\nunit,m,s\nann,1.5,2\nbo,3,4\n")), [[1.5, 2], [3, 4]])
    for units in (",s", "m,m", "-,-", ",-"):
        found = read_matrix(saved(tmp_path, f"x,y\n{units}\n1.5,2\n3.5,4\n"))
        assert (found.column_ids.tolist(), found.block.local.tolist()) == (["x", "y"], [[1.5, 2], [3.5, 4]])


@pytest.mark.parametrize("shape", [(100, 6), (100, 8), (30, 12), (30, 20), (4, 4), (5, 5)])
def test_a_headerless_table_of_counts_is_a_matrix(tmp_path, shape):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        counts = rng.poisson(rng.uniform(1, 30, shape[1]), shape)
        np.savetxt(path := tmp_path / "counts.csv", counts, "%d", ",")
        assert_array_equal(load(path, graph=True), counts)


NAME = st.text('ab1é ,;"#%/\t\xa0', min_size=1, max_size=4).map(str.strip).filter(bool)


@given(
    rows=st.lists(st.tuples(NAME, NAME, st.integers(1, 9)), min_size=1, max_size=12),
    separator=st.sampled_from(",;\t "),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_NONNUMERIC, csv.QUOTE_ALL]),
    ending=st.sampled_from(["\n", "\r\n", "\n\n", "\n# remark\n"]),
    damage=st.sampled_from(["", "", '"', " ", "\n", "#", ","]),
    place=st.integers(0, 200),
)
def test_the_three_parsers_agree(folder, rows, separator, quoting, ending, damage, place):
    """pyarrow and NumPy must read what the line-by-line parser reads, and refuse what it refuses."""
    written = io.StringIO()
    csv.writer(written, delimiter=separator, quoting=quoting, lineterminator="\n").writerows(rows)
    body = written.getvalue().replace("\n", ending)
    head = separator.join(["from", "to", "weight"]) + "\n" + f"x{separator}y{separator}1\n" * 20
    path = saved(folder, head + body[:place] + damage + body[place:])

    def outcome(**replaced):
        with pytest.MonkeyPatch.context() as patch:
            for name, value in replaced.items():
                patch.setattr(edges, name, value)
            try:
                found = read_matrix(path)
            except InputError as error:
                return str(error)
        return found.row_ids.tolist(), found.block.local.toarray().tolist()

    assert outcome(_WORTH_PYARROW=0) == outcome() == outcome(_by_numpy=lambda *_: None)


@pytest.mark.parametrize("how", ["pyarrow", "in pieces", "without pyarrow"])
@pytest.mark.parametrize("bipartite", [False, True])
def test_many_edges_between_names(tmp_path, monkeypatch, how, bipartite):
    rng = np.random.default_rng(0)
    ends = rng.integers(300, size=(20_000, 2))
    frame = pd.DataFrame({"from": ends[:, 0] if bipartite else [f"Zoë {k}" for k in ends[:, 0]]})
    frame = frame.assign(to=[f"Zoë {k}" for k in ends[:, 1]], weight=rng.integers(1, 9, len(ends)) / 4)
    text = frame.to_csv(index=False).replace("\n", "\n\n", 5)
    if how == "in pieces":
        monkeypatch.setattr(lines, "CHUNK", 100_000)
        monkeypatch.setattr(graphs, "_SHARE_FOR_NAMES", 1e-5)
    elif how == "without pyarrow":
        monkeypatch.setitem(sys.modules, "gmfdist.io.arrow", None)
    found = read_matrix(saved(tmp_path, text), bipartite=bipartite)
    order = frame.to if bipartite else frame[["from", "to"]].to_numpy().ravel()
    assert found.column_ids.tolist() == list(dict.fromkeys(order))
    expected = frame.pivot_table("weight", "from", "to", "sum", 0).loc[found.row_ids, found.column_ids]
    assert_array_equal(found.block.local.toarray(), expected)


@pytest.mark.parametrize(
    "text",
    [
        "%%MatrixMarket matrix coordinate real general\n{0}2 2 2\n{0}1 1 1.5\n{0}2 2 2.5\n{0}",
        "{0}1.5,0\n{0}0,2.5\n{0}",
        "{0}from,to,weight\n{0}ann,ann,1.5\n{0}bo,bo,2.5\n{0}",
    ],
)
def test_padding_is_passed_over_and_its_lines_are_counted(tmp_path, text):
    padding = "\n \t\n% remark\r\n%\n" * 20_000
    assert_array_equal(load(saved(tmp_path, text.format(padding))), np.diag([1.5, 2.5]))
    line = text.format(padding).partition("2.5")[0].count("\n") + 1
    refused(saved(tmp_path, text.format(padding).replace("2.5", "2.5x")), f"line {line}:")
