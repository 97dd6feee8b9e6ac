"""Edge lists in Parquet, as pandas writes them."""

import numpy as np
import pandas as pd
import pytest

from gmfdist.errors import InputError
from gmfdist.io import read_vectors
from tests.io.support import refused
from tests.io.test_edge_tables import edges_of
from tests.launch import python

TABLE = pd.DataFrame({"user": [7, 7, 3], "item": ["tea", "jam", "tea"], "rating": [4, 3.5, 1]})


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table"


@pytest.mark.parametrize(
    "table",
    [
        TABLE,
        TABLE.iloc[[2, 0, 1]],
        TABLE.set_index(["user", "item"]),
        TABLE.astype({"user": "Int16", "item": "category", "rating": "float32"}),
        TABLE.astype({"user": float}),
        TABLE.assign(seen=pd.to_datetime([1, 2, 3]), tags=[["a"], [], None], review_id=[5, 6, 7]),
    ],
)
def test_forms(path, table):
    table.to_parquet(path)
    assert edges_of(path) == {(7, "tea"): 4, (7, "jam"): 3.5, (3, "tea"): 1}
    assert set(edges_of(path, weight="none", format="named-edges").items()) == {
        (edge, 1) for edge in [("7", "tea"), ("7", "jam"), ("3", "tea")]
    }


@pytest.mark.parametrize(
    "table, cause",
    [
        (TABLE.assign(rating=[1, None, 2]), "row 2.*'rating' is missing"),
        (TABLE.assign(item=["a", "b", None]), "row 3.*'item' is missing"),
        (TABLE.assign(rating=list("abc")), "not numbers.*--weight"),
        (pd.DataFrame({"from": [1, 2.5], "to": [2, 3]}), "row 2.*2.5"),
        (TABLE.assign(user=np.array([1, 2, 2**63], "u8")), "row 3.*64-bit"),
        (TABLE.iloc[:0], "no rows"),
        (pd.DataFrame({"x": [0.5, 1.5], "y": [2.5, 1.0]}), "only edge lists"),
    ],
)
def test_refusals(path, table, cause):
    table.to_parquet(path)
    refused(path, cause, graph=True)


def test_no_vector_and_no_pyarrow(path):
    TABLE.to_parquet(path)
    with pytest.raises(InputError, match="only edge lists"):
        read_vectors(path, 3, range(3))
    program = "import sys; sys.modules['pyarrow'] = None; from gmfdist.cli import main; sys.exit(main())"
    done = python("-c", program, "network", path, "--engine", "scipy")
    assert done.returncode == 2 and "pip install pyarrow" in done.stderr


def test_an_adjacency_matrix_is_not_taken_for_edges(tmp_path):
    pd.DataFrame([[0, 2], [3, 0]], pd.Index(["a", "b"], name="who"), ["a", "b"]).to_parquet(
        tmp_path / "a.parquet"
    )
    refused(tmp_path / "a.parquet", "only edge lists", graph=True)
