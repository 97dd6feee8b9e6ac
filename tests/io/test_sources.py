import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gmfdist.errors import InputError
from gmfdist.io import read_vectors, rebase, source_file
from gmfdist.parallel.random_vectors import gaussian
from tests.io.support import load, refused, saved
from tests.launch import python


def test_generated_vectors():
    part = range(2, 5)
    assert_array_equal(read_vectors("ones", 6, part), np.ones((3, 1)))
    assert_array_equal(read_vectors("unit:3", 6, part), [[0], [1], [0]])
    assert_array_equal(
        read_vectors("random:7:2", 6, part).T, [gaussian(seed, range(6))[2:5] for seed in (7, 8)]
    )


def test_a_seed_means_the_same_vector_in_every_release():
    assert_array_equal(
        read_vectors("random:0", 70_000, range(70_000))[[0, 65_537], 0],
        [0.1257302210933933, 0.20316436235972052],
    )


@pytest.mark.parametrize(
    "source", ["unit:6", "unit:-1", "random", "random:x", "random:1:0", "ones:2", "nowhere", ""]
)
def test_bad_vector_sources(source):
    with pytest.raises(InputError, match=source or None):
        read_vectors(source, 6, range(6))


def test_a_file_whose_name_has_a_colon_wins(tmp_path):
    saved(tmp_path, "1.5\n", "a")
    assert_array_equal(load(saved(tmp_path, "2.5\n", "a:b")), [[2.5]])
    refused(f"{tmp_path}/a:c", "leave out ':c'")


def test_sources_for_a_job_runner(tmp_path):
    path = saved(tmp_path, "", "a.mat")
    assert source_file(rebase("a.mat:A", tmp_path)) == path
    for source in ("ones", "random:1", "unit:0", "gallery:gradient:99999x99999"):
        assert source_file(rebase(source, tmp_path)) is None
    for source, cause in [
        ("gallery:gradient:0", "expected"),
        (f"{path}x", "no such"),
        (str(tmp_path), "directory"),
    ]:
        with pytest.raises(InputError, match=cause):
            source_file(source)


def test_importing_is_light():
    check = "import sys, gmfdist.io; print({'mpi4py', 'petsc4py', 'h5py', 'scipy.io'} & set(sys.modules))"
    assert python("-c", check).stdout == "set()\n"
