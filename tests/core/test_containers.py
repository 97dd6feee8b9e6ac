"""Matrices and vectors of pandas, pydata/sparse and AnnData. PyTorch's are in tests/slow."""

import tracemalloc

import anndata
import igraph
import networkx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sparse
from numpy.testing import assert_allclose

import gmfdist
from tests.applications.support import filtered
from tests.launch import python

X, D = np.linspace(0, 1, 6) ** 2, np.arange(6.0)


@pytest.mark.parametrize(
    "frame",
    [
        pd.get_dummies(pd.DataFrame({"x": X, "g": list("ababab")})),
        pd.get_dummies(pd.DataFrame({"x": X, "g": list("ababab")}), sparse=True),
        pd.DataFrame({"x": X, "y": D, "z": X > 0.3}).convert_dtypes(),
        pd.DataFrame({"x": X, "y": D, "z": X > 0.3}).convert_dtypes(dtype_backend="pyarrow"),
        pd.DataFrame({"x": X, "y": D}, dtype=object),
        pd.DataFrame({"x": X * 1j, "y": pd.arrays.SparseArray(D, fill_value=2.0)}),
    ],
)
def test_frames_of_mixed_types(frame):
    A, d = np.array(frame.values.tolist(), complex), pd.Series(D).astype("Int64")
    assert_allclose(gmfdist.apply(frame, "pinv", d, transpose=True).y, np.linalg.pinv(A) @ D, atol=1e-7)
    assert_allclose(gmfdist.regularize(frame, d, 0.1).x, filtered(A, D, 0.1), atol=1e-7)


def test_nothing_sparse_becomes_dense(tmp_path):
    S = sp.random(20_000, 500, 0.002, "csr", random_state=np.random.default_rng(0))
    data = anndata.AnnData(S)
    data.write_h5ad(tmp_path / "a.h5ad")
    backed = anndata.read_h5ad(tmp_path / "a.h5ad", backed="r")
    frame = pd.DataFrame.sparse.from_spmatrix(S).fillna(0).astype(pd.SparseDtype(float, 0))
    pydata = sparse.COO.from_scipy_sparse(S), sparse.GCXS.from_scipy_sparse(S)
    pydata[1].asformat("coo")  # Compiling takes memory too.
    for A in (frame, *pydata, data.X, data[:, :].X, backed.X):
        tracemalloc.start()
        y = gmfdist.apply(A, "identity", np.ones(500)).y
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert_allclose(y, S @ np.ones(500), atol=1e-7)
        assert peak < 8 * np.prod(S.shape) / 4, type(A)
    backed.file.close()


def test_sparse_vectors():
    b = np.array([0, 2.0, 0])
    for vector in (
        sparse.COO([[1]], [2.0], (3,), sorted=True, has_duplicates=False),
        pd.Series(pd.arrays.SparseArray(b)),
    ):
        assert_allclose(gmfdist.apply(np.eye(3), "identity", vector).y, b)


def test_a_sparse_frame_filled_with_nan_gets_a_warning():
    frame = pd.DataFrame([[2, np.nan], [np.nan, 3]]).astype(pd.SparseDtype(float, np.nan))
    with pytest.warns(UserWarning, match="taken as 0"):
        assert_allclose(gmfdist.apply(frame, "identity", [1, 1]).y, [2, 3])


@pytest.mark.parametrize(
    "A, cause",
    [
        (lambda: pd.DataFrame({"x": [1, 2], "g": ["a", "b"]}), "column 'g'.*get_dummies"),
        (lambda: pd.DataFrame({"x": [1, 2], "g": pd.Categorical([1, 2])}), "column 'g'.*category"),
        (lambda: pd.DataFrame({"x": [1, None]}, ["p", "q"], dtype="Int64"), "column 'x'.*missing.*'q'"),
        (lambda: pd.DataFrame({"x": [1, np.nan]}), "column 'x'.*NaN"),
        (lambda: sparse.full((2, 2), 1.0), "sparse.COO filled with 1.*todense"),
        (lambda: anndata.AnnData(np.eye(2)), r"anndata.AnnData.*\.X"),
        (lambda: networkx.path_graph(2), "networkx.Graph.*to_scipy_sparse_array"),
        (lambda: igraph.Graph([(0, 1)]), "igraph.Graph.*get_adjacency_sparse"),
        (lambda: {"a": 1}, "dict.*NumPy array"),
    ],
)
def test_anything_else_is_refused_by_name(A, cause):
    with pytest.raises(gmfdist.InputError, match=cause):
        gmfdist.apply(A(), "sqrt", np.ones(2))


def test_none_of_these_libraries_is_needed():
    program = """
import sys
for name in "pandas pyarrow sparse anndata igraph networkx torch pylops matplotlib".split():
    sys.modules[name] = None
import gmfdist
print(gmfdist.network([("a", "b")]), gmfdist.regularize([[2.0]], [1], 0.1))
print(gmfdist.apply([[2.0]], "sqrt", [1]))
"""
    done = python("-c", program)
    assert done.stdout.count(": converged") == 3, done.stderr
