import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from tests.io.support import harwell_boeing_text, load, refused, sample, saved, with_symmetry

SYMMETRY = {"U": "general", "S": "symmetric", "Z": "skew-symmetric", "H": "hermitian"}


@pytest.mark.parametrize("kind", ["RUA", "RSA", "RZA", "CUA", "CSA", "CHA", "PUA", "PSA"])
@pytest.mark.parametrize("rutherford", [False, True])
def test_types(tmp_path, kind, rutherford):
    a = with_symmetry(sample(2, (9, 9), kind[0] == "C"), SYMMETRY[kind[1]])
    found = load(saved(tmp_path, harwell_boeing_text(a, kind, rutherford)))
    assert_array_equal(found, a != 0 if kind[0] == "P" else a)


def test_as_scipy_writes_it(tmp_path):
    scipy.io.hb_write(tmp_path / "a", sp.csc_matrix(sample(3)))
    assert_array_equal(load(tmp_path / "a"), sample(3))


def test_fortran_fields_and_a_right_hand_side(tmp_path):
    """A scale applies only without an exponent, and the decimals only without a point."""
    text = "\n 5 1 1 1 1\nRRA 4 1 4 0\n(2I1) (4I1) (1P4F8.2) (4F8.2)\nF 1 0\n15\n1234\n"
    text += "    15.0  1.5E+1     150 1.5-100\n     1.0     2.0     3.0     4.0\n"
    assert_array_equal(load(saved(tmp_path, text)), [[1.5], [15], [0.15], [1.5e-100]])


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("RUA", "RUE", "elemental"),
        ("\n 1 2\n", "\n 1 3\n", "index 3 is out of range"),
        ("\n 1 2 3\n", "\n 1 3 2\n", "out of order"),
        ("(1P,3D23.16)", "(3A23)", "Fortran formats"),
        ("2             0\n", "99999999999   0\n", "truncated"),
    ],
)
def test_refusals(tmp_path, old, new, cause):
    text = harwell_boeing_text(np.eye(2))
    assert old in text
    refused(saved(tmp_path, text.replace(old, new)), cause)
