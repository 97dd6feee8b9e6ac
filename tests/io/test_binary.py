"""NumPy, MATLAB, HDF5 and PETSc files."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from numpy.testing import assert_array_equal

from gmfdist.io import read_vectors
from tests.io.support import load, petsc_bytes, refused, sample, save_hdf5_group, save_matlab_73, saved, seeds

A, Z = sample(4), sample(5, complex_=True)


@pytest.mark.parametrize("dtype", [bool, "i1", ">u2", "f2", "f4", "c8"])
def test_numpy_types_are_widened(tmp_path, dtype):
    np.save(tmp_path / "a.npy", np.array([[1, 0], [100, 3]], dtype))
    found = load(tmp_path / "a.npy")
    assert found.dtype == (complex if dtype == "c8" else float)
    assert_array_equal(found, np.array([[1, 0], [100, 3]], dtype))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_pickles_are_never_loaded(tmp_path):
    array = np.array([[Trap(tmp_path / "sprung")]])
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", a=array)
    np.savez(tmp_path / "b.npz", format="dia", shape=(1, 1), data=array, offsets=[0])
    for name in ("a.npy", "a.npz", "b.npz"):
        refused(tmp_path / name, "pickled")
    assert not (tmp_path / "sprung").exists()


@pytest.mark.parametrize(
    "array, cause",
    [
        (np.ones((2, 2, 2)), "3 dimensions"),
        (np.array(["1"]), "not numbers"),
        (np.ones((0, 3)), "at least one"),
    ],
)
def test_arrays_that_are_no_matrix(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    refused(tmp_path / "a.npy", cause)


@pytest.mark.parametrize(
    "change, cause",
    [
        ({"indices": [0, 2]}, "index 2 is out of range"),
        ({"indices": [0, -1]}, "index -1 is out of range"),
        ({"indices": [0.0, 1.0]}, "not integers"),
        ({"indptr": [0, 3, 2]}, "out of order"),
        ({"indptr": [0, 1, 1]}, "pointers count 1"),
        ({"indptr": [1, 2, 3]}, "start at 1"),
        ({"data": [1.0]}, "differ in length"),
        ({"shape": [2, 10**15]}, "too large"),
    ],
)
def test_inconsistent_sparse_arrays(tmp_path, change, cause):
    good = {"format": "csr", "shape": [2, 2], "data": [1.0, 2.0], "indices": [0, 1], "indptr": [0, 1, 2]}
    np.savez(tmp_path / "a.npz", **{**good, **change})
    refused(tmp_path / "a.npz", cause)


def save_hdf5(path, variables):
    with h5py.File(path, "w") as file:
        file.update(variables)


@pytest.mark.parametrize(
    "save", [scipy.io.savemat, save_matlab_73, save_hdf5, lambda path, v: np.savez(path, **v)]
)
def test_choosing_among_arrays(tmp_path, save):
    path = tmp_path / "several.npz"
    save(str(path), {"M": Z, "b": Z[:1], "d": A[:, :1]})
    assert_array_equal(load(path), Z)
    assert_array_equal(read_vectors(path, 5, range(5)), Z[:1].T)
    save(str(path), {"M": Z, "N": A})
    refused(path, r"M \(7×5\), N \(7×5\); choose")
    refused(f"{path}:K", "no numeric array named 'K'")
    assert_array_equal(load(f"{path}:N"), A)


def test_suitesparse_problems(tmp_path):
    fields = {"A": sp.csc_array(Z), "Zeros": sp.csc_array(A), "b": A[:, :1]}
    scipy.io.savemat(tmp_path / "5.mat", {"Problem": {**fields, "name": "HB/x", "aux": {"c": A}}})
    fields["name"] = np.ones((7, 1), np.uint16)
    save_matlab_73(tmp_path / "7.mat", {f"Problem/{name}": value for name, value in fields.items()})
    for path in (tmp_path / "5.mat", tmp_path / "7.mat"):
        assert_array_equal(load(path), Z)
        assert_array_equal(load(f"{path}:Problem.Zeros"), A)
        for source in (path, f"{path}:b"):
            assert_array_equal(read_vectors(source, 7, range(7)), A[:, :1])


def test_a_damaged_matlab_element_does_not_reach_scipy(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"A": A})
    whole = bytearray((tmp_path / "a.mat").read_bytes())
    whole[-A.nbytes - 8] = 200  # the type of the values
    refused(saved(tmp_path, bytes(whole)), "damaged MATLAB")


def test_sparse_arrays_that_do_not_state_their_format(tmp_path):
    path = tmp_path / "a.h5"
    for layout in (sp.csr_array, sp.csc_array):
        save_hdf5_group(path, layout(Z))
        assert_array_equal(load(path), Z)
    save_hdf5_group(path, sp.csc_array(A[:5]))
    refused(path, "--format csr or --format csc")
    assert_array_equal(load(path, "csc"), A[:5])
    square = sp.csc_array(A[:5])
    np.savez(
        tmp_path / "a.npz", **{name: getattr(square, name) for name in ("data", "indices", "indptr", "shape")}
    )
    refused(tmp_path / "a.npz", "--format csr or --format csc")
    assert_array_equal(load(tmp_path / "a.npz", "csc"), A[:5])


def test_hdf5_oddities(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("unwritten", (10**7, 10**7), float, chunks=(10, 10))
        file.create_dataset("elsewhere", (2, 2), float, external=[("other.bin", 0, 32)])
        file.create_dataset("petsc", data=[[1.0, 2], [3, 4]]).attrs["complex"] = 1
    refused(f"{tmp_path}/a.h5:unwritten", "too large")
    refused(f"{tmp_path}/a.h5:elsewhere", "other files")
    assert_array_equal(load(f"{tmp_path}/a.h5:/petsc"), [[1 + 2j], [3 + 4j]])


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize("scalar", [">f4", ">f8", ">c8", ">c16"])
@settings(max_examples=10)
@given(seed=seeds)
def test_petsc_types_are_told_apart(folder, index, scalar, seed):
    stencil = np.array([[4, -1j, 0], [1j, 4, -1], [0, -1, 4]])
    for a in (sample(seed, (12, 9), True), stencil):
        a = (a if "c" in scalar else a.real).astype(scalar).astype(scalar[1:])
        assert_array_equal(load(saved(folder, petsc_bytes(a, index, scalar))), a)


@given(seed=seeds)
def test_petsc_doubles_are_not_taken_for_complex_singles(folder, seed):
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal(50)
    scale = rng.lognormal()
    for b in (
        scale * (1 + 1e-12 * noise),
        scale * np.array([4, -1, -1]),
        noise.astype("f4"),
        np.round(1e9 * noise),
    ):
        assert_array_equal(load(saved(folder, petsc_bytes(b)))[:, 0], b)


def test_petsc_flags_and_quadruple_precision(tmp_path):
    path = saved(tmp_path, petsc_bytes(np.array([4.0, -1]), scalar=">c8"))
    assert_array_equal(load(path, "petsc-complex"), [[4], [-1]])
    four, third = bytes.fromhex("4001") + bytes(14), bytes.fromhex("3ffd") + b"\x55" * 14
    for values in (four + four, four + third):
        refused(saved(tmp_path, petsc_bytes(np.ones(2))[:8] + values), "float128")


def test_petsc_files_of_several_objects(tmp_path):
    path = saved(tmp_path, petsc_bytes(A) + petsc_bytes(A[0]) + petsc_bytes(A[1]))
    assert_array_equal(load(path), A)
    assert_array_equal(read_vectors(path, 5, range(5)), A[:1].T)
    assert_array_equal(read_vectors(f"{path}:2", 5, range(5)), A[1:2].T)
    path = saved(tmp_path, np.array([1211216, 7, 5, -1], ">i4").tobytes() + A.astype(">f8").tobytes())
    assert_array_equal(load(path), A)
    refused(saved(tmp_path, petsc_bytes(A)[: -4 * np.count_nonzero(A)]), "truncated")
