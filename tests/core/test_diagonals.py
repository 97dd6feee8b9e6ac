"""A Gram matrix that is stored by diagonals."""

import numpy as np
import pytest
import scipy.sparse as sp

import gmfdist
from gmfdist.backends.banded import by_diagonals
from gmfdist.parallel.sums import CHAIN
from tests.oracle import ENGINES, assert_right, by_svd, gaussian


def band(offsets, n=200, dtype=float):
    rng = np.random.default_rng(n)
    entries = rng.standard_normal((n, n)) + (1j * rng.standard_normal((n, n)) if dtype is complex else 0)
    return entries * np.isin(np.arange(n) - np.arange(n)[:, None], offsets)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize(("offsets", "n"), [([0], 1), ([0], 9), ([-14, -1, 0, 1, 14], 200), ([-3, 7], 200)])
def test_every_entry_keeps_its_place(offsets, n, dtype):
    stored = by_diagonals(sp.csr_array(dense := band(offsets, n, dtype)))
    assert stored.offsets.tolist() == offsets
    assert np.array_equal(stored.toarray(), dense)


def test_a_matrix_with_stray_entries_much_padding_or_long_rows_stays_as_it_is():
    order = np.random.default_rng(0).permutation(200)
    shuffled, wide = band([-1, 0, 1])[order][:, order], band(range(CHAIN + 1), 8 * CHAIN)
    stray = band([-1, 0, 1])
    stray[-1, 0] = 1
    for dense in (shuffled, stray, band([-199, 0, 199]), wide, np.zeros((3, 3))):
        assert by_diagonals(sp.csr_array(dense)) is None


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("recurrence", ["auto", "compressed", "two-pass"])
@pytest.mark.parametrize("dtype", [float, complex])
def test_lanczos_on_a_band(dtype, recurrence, engine):
    A, b = sp.csr_array(band([0, 5], 600, dtype) + 8 * np.eye(600)), gaussian(600) * (1 + 2j)
    assert by_diagonals(sp.csr_array(A.conj().T @ A)) is not None
    result = gmfdist.apply(A, "sqrt", b, poles="polynomial", recurrence=recurrence, engine=engine)
    assert_right(result, by_svd(A, np.sqrt, b))
