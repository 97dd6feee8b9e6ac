"""Products with a graph whose long rows and columns are cut, and whose entries may lie in tiles."""

import math

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import gmfdist
from gmfdist.backends.cut_product import CutProduct
from gmfdist.functions import parse_function
from gmfdist.options import Options
from gmfdist.parallel.assembly import compressed
from gmfdist.parallel.columns import UsedColumns
from gmfdist.parallel.floating import ROUNDING
from gmfdist.parallel.rowblock import RowBlock
from gmfdist.workspace.workspace import Workspace
from tests.graphs.support import graph, same, small_panels
from tests.oracle import assert_right, by_svd, error, gaussian

VALUES = ["ones", "positive", "signed", "complex"]


def cut(A):
    return CutProduct(RowBlock(A, A.shape), UsedColumns.of(A))


@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("form", ["rows", "tiles", "tiles in place"])
def test_products_and_the_restored_matrix(values, form):
    A, given = graph(values=values), graph(values=values)
    product = cut(given)
    if form != "rows":
        with small_panels():
            assert product.tile(math.inf, overwrite=form == "tiles in place")
    x, y = (gaussian(3, n).astype(A.dtype) for n in A.shape[::-1])
    assert_allclose(product.apply(x), x @ A.toarray().T, atol=1e-12)
    assert_allclose(product.adjoint(y), y @ A.toarray().conj(), atol=1e-12)
    assert same(product.restored(), A)
    assert same(given, A) == (form != "tiles in place" or values == "ones")


@pytest.mark.parametrize("width", [10**5, 10**12])
def test_the_columns_of_a_very_wide_matrix_are_numbered(width):
    """Some are scattered, and some lie side by side."""
    rng = np.random.default_rng(0)
    columns = rng.permutation(np.r_[rng.integers(7, width, 2000), 5000 + rng.integers(900, size=2000)])
    A = sp.csr_array((np.ones(4000), columns, np.arange(4001)), (4000, width))
    small, ids = compressed(A)
    assert np.array_equal(ids, np.unique(columns)) and np.array_equal(ids[small.indices], columns)


def test_tiles_keep_within_the_memory():
    A = graph(values="signed")
    with small_panels():
        assert not cut(A).tile(8 * A.nnz, overwrite=False)
        assert 0 < cut(A).tile(8 * A.nnz, overwrite=True) <= 8 * A.nnz


@pytest.mark.parametrize("width", [600_000, 40_000_000])
def test_like_terms_do_not_drift(width):
    """A full row and a full column, of more than one chunk. In the wider matrix, most columns are empty."""
    n = 600_000
    columns, line = np.arange(n) * (width // n), np.zeros(n, int)
    A = sp.csr_array((np.ones(2 * n), (np.r_[line, 1 : n + 1], np.r_[columns, line + 1])), (n + 1, width))
    product, tenth = cut(A), 0.1 * n
    assert abs(product.apply(np.broadcast_to(0.1, (1, width)))[0, 0] - tenth) <= ROUNDING * tenth
    tenth += 0.1 * (width == n)
    assert abs(product.adjoint(np.full((1, n + 1), 0.1))[0, 1] - tenth) <= ROUNDING * tenth


@pytest.mark.parametrize("values", VALUES)
@pytest.mark.parametrize("scale", [1, 1e12])
@pytest.mark.parametrize("in_tiles", [False, True])
def test_a_consumed_matrix_serves_every_method(values, scale, in_tiles, monkeypatch):
    A, b = scale * graph(values=values), gaussian(330, 1)
    block, options = RowBlock(A.copy(), A.shape), Options.parse({"engine": "scipy"})
    functions = {f"sinh(z/{30 * scale})": lambda z: np.sinh(z / 30 / scale), "sqrt": np.sqrt}
    if not in_tiles:
        monkeypatch.setattr("gmfdist.backends.cut_product.is_scattered", lambda cut: False)
    with small_panels(), Workspace(block, options, consume=True) as workspace:
        assert ("local" in vars(block)) == (scale != 1)
        for text, f in functions.items():
            assert_right(workspace.evaluate([parse_function(text)], b), by_svd(A, f, b))
        found = workspace.evaluate([], b, gram=[parse_function(f"1+z/{scale**2}")])
        assert_right(found, b + A.conj().T @ (A @ b) / scale**2)
    assert same(block.local, A)


def test_a_users_large_graph_is_left_as_it_was():
    A = gmfdist.io.read_matrix("gallery:powerlaw:1.1e6:2").block.local
    A.data[:] = np.random.default_rng(0).random(A.nnz)
    before, b = A.copy(), gaussian(A.shape[1])
    result = gmfdist.apply(A, "z^3", b)
    assert result.converged and error(result.y, A @ (A.T @ (A @ b))) <= 1e-8
    assert same(A, before)
