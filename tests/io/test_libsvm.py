"""LIBSVM files, against scikit-learn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from gmfdist.errors import InputError
from gmfdist.io import read_vectors
from tests.io.support import load, refused, sample, saved, seeds


@given(seed=seeds, zero_based=st.booleans(), queries=st.booleans())
def test_what_scikit_learn_writes(folder, seed, zero_based, queries):
    path, X = str(folder / "data"), sample(seed, (9, 3))
    dump_svmlight_file(X, X[:, 0], path, zero_based=zero_based, query_id=np.arange(9) if queries else None)
    features, labels = load_svmlight_file(path)
    assert_array_equal(load(path), features.toarray())
    assert_array_equal(read_vectors(path, 9, range(9))[:, 0], labels)


def test_a_stated_base_holds_though_the_first_column_is_empty(tmp_path):
    dump_svmlight_file(np.array([[0, 2.0], [0, 3]]), [1, 0], str(tmp_path / "data"), comment="ours")
    assert_array_equal(load(tmp_path / "data"), [[0, 2], [0, 3]])


def test_several_labels_or_none_and_any_order(tmp_path):
    path = saved(tmp_path, "1,3 2:1 1:.5  # remark\n 2:-3e0\n\n2\n")
    assert_array_equal(load(path), [[0.5, 1], [0, -3], [0, 0]])
    with pytest.raises(InputError, match=r"line 1.*one label"):
        read_vectors(path, 3, range(3))


@pytest.mark.parametrize(
    "line, cause",
    [
        ("1 1:2 1:3", "twice"),
        ("1 1:2 -1 2:3", "index:value, not '-1'"),
        ("1 -1:2", "index:value"),
        ("1 1:2,5", "not a number"),
        ("1 1:", "empty"),
        ("1 1:1e999", "finite"),
        ("yes 1:1", "not a number"),
    ],
)
def test_refusals(tmp_path, line, cause):
    refused(saved(tmp_path, f"1 1:1\n0 2:1\n{line}\n"), f"line 3.*{cause}")
