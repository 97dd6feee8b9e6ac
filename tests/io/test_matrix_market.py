import gzip
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from numpy.testing import assert_array_equal

from gmfdist.io import read_matrix
from gmfdist.io.text.grammar import count_if_regular
from tests.io.support import load, refused, sample, saved, seeds, with_symmetry

REAL = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("complex_", [False, True])
def test_symmetries(tmp_path, symmetry, layout, complex_):
    a = with_symmetry(sample(1, (6, 6), complex_), symmetry)
    scipy.io.mmwrite(tmp_path / "a.mtx", layout(a), symmetry=symmetry)
    assert_array_equal(load(tmp_path / "a.mtx"), a)


@pytest.mark.parametrize(
    "text, expected",
    [
        (REAL + "1 2 2\n1 1 1.5D+02\n1 2 -2.5d-1\n", [[150, -0.25]]),
        (REAL + "1 3 3\n1 1 +.5\n+1 2 1.0-100\n1 3 7.\n", [[0.5, 1e-100, 7]]),
        (REAL + "1 2 3\n% late\n1 1 1\n\n1 1 2 % repeated\n\t1  2\t4", [[3, 4]]),
        (REAL + "1 2 0\n", [[0, 0]]),
        (REAL + f"1 1 1\n1{' ' * 200}1 0.{'0' * 200}5\n", [[5e-201]]),
        ("%%MatrixMarket matrix coordinate integer general\n1 1 1\n1 1 99999999999999999999\n", [[1e20]]),
        (" %matrixmarket MATRIX Coordinate Pattern Symmetric\n2 2 2\n2 1\n2 2\n", [[0, 1], [1, 1]]),
        (REAL.replace("general", "symmetric") + "3 3 2\n1 2 5\n3 1 7\n", [[0, 5, 7], [5, 0, 0], [7, 0, 0]]),
        ("%%MatrixMarket vector coordinate complex general\n3 2\n3 1 2\n3 1 0\n", [[0], [0], [2 + 2j]]),
        ("%%MatrixMarket vector array real general\n2\n1\n2\n", [[1], [2]]),
    ],
    ids=range(10),
)
def test_free_forms(tmp_path, text, expected):
    assert_array_equal(load(saved(tmp_path, text)), expected)


@pytest.mark.parametrize(
    "line",
    [
        "1 1 1,5",
        "1 1 1.5.2",
        "1 1 1-2",
        "1 1 1e",
        "1 1 1 2",
        "1 1.5",
        "1 1",
        "1 1 0x10",
        "1 1 1e999",
        "1 1 2j",
    ],
)
def test_what_scipy_would_misread_is_refused(tmp_path, line):
    refused(saved(tmp_path, f"{REAL}2 2 2\n2 2 1\n{line}\n"), "line 4")


@pytest.mark.parametrize(
    "text, cause",
    [
        (REAL + "2 2 1\n3 1 1\n", "line 3.*row index is out of range"),
        (REAL + "2 2 1\r\r\n\r1 0 1\n", "line 4.*column index is out of range"),
        (REAL + "2 2 2\n1 1 1\n", "truncated.*2 entries, but it has 1"),
        (REAL + "2 2 1\n1 1 1\n2 2 1\n", "but it has more"),
        (REAL + "2 2 999999999999\n1 1 1\n", "truncated.*bytes can hold"),
        (REAL + "999999999999999 3 1\n1 1 1\n", "too large"),
        (REAL + "0 0 0\n", "at least one row"),
        (REAL + "2 -2 1\n", "line 2.*size line"),
        (REAL.replace("real", "quaternion") + "1 1 0\n", "line 1.*quaternion"),
        (REAL.replace("general", "symmetric") + "2 3 0\n", "square"),
        (REAL.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both"),
        ("2 2 1\n1 1 1\n", "banner"),
    ],
    ids=range(12),
)
def test_refusals(tmp_path, text, cause):
    refused(saved(tmp_path, text, "a.mtx"), cause)


def test_claims_are_checked_before_any_entry_is_read(tmp_path):
    refused(saved(tmp_path, gzip.compress(f"{REAL}2 2 99999999999999\n".encode())), "too large")
    refused(saved(tmp_path, f"{REAL}3000000000 1 1\n1 1 1\n"), "index width", max_size=2**31 - 1)


def test_the_block_is_canonical(tmp_path):
    local = read_matrix(saved(tmp_path, REAL + "1 3 3\n1 3 1\n1 1 1\n1 3 1\n")).block.local
    assert (local.indices.tolist(), local.indices.dtype, local.dtype) == ([0, 2], np.int32, np.float64)


@settings(max_examples=150)
@given(seed=seeds)
def test_the_bitwise_grammar_is_this_regular_expression(seed):
    rng = np.random.default_rng(seed)
    integers, numbers = [(2, 1), (2, 0), (2, 2), (0, 1), (0, 2)][seed % 5]
    forms = ["1", "-12.", ".5", "+3.25e-10", "7E5", "0.12345678901234567"]
    lines = [" ".join([*rng.choice(["1", "234"], integers), *rng.choice(forms, numbers)]) for _ in range(9)]
    fields = [r"\d+"] * integers + [r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"] * numbers
    line = re.compile(r"[ \t]*" + r"[ \t]+".join(fields) + r"[ \t]*")
    for _ in range(8):
        text = list("\n".join(lines))
        at = rng.integers(len(text))
        text[at : at + rng.integers(2)] = rng.choice(list("0.e-+ \t\n,d"), rng.integers(3))
        changed = "".join(text).split("\n")
        expected = len(changed) if all(map(line.fullmatch, changed)) else None
        assert count_if_regular("".join(text).encode() + b"\n", integers, numbers) == expected
