"""Round trips and corruption, for every reader alike."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_array_equal

from gmfdist.errors import InputError
from gmfdist.io import read_vectors
from tests.io.support import WRITERS, load, refused, sample, saved, seeds

TEXT = ["sparse.mtx", "dense.mtx", "a.rua", "dense.csv", "edges.csv", "a.libsvm"]
BINARY = [name for name in WRITERS if name not in TEXT]
A = sample(0, (6, 6))


def content(folder, name, a=A):
    WRITERS[name](folder / name, a)
    return (folder / name).read_bytes()


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=12)
@given(seed=seeds)
def test_round_trip_by_content_alone(folder, name, seed):
    a = sample(seed, (1 + seed % 9,) * 2) if "npz" not in name else sample(seed, (2 + seed % 9,) * 2)
    assert_array_equal(load(saved(folder, content(folder, name, a), "no-extension")), a)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed(tmp_path, name, module):
    packed = module.compress(content(tmp_path, name))
    assert_array_equal(load(saved(tmp_path, packed)), A)
    refused(saved(tmp_path, packed[:-6]), "truncated")


@pytest.mark.parametrize("name", TEXT)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("ending", ["\r\n", "\r", "\r\r\n", " \n\n"])
def test_encodings_and_line_endings(tmp_path, name, encoding, ending):
    text = content(tmp_path, name).decode().rstrip().replace("\n", ending)
    assert_array_equal(load(saved(tmp_path, text.encode(encoding))), A)


@pytest.mark.parametrize("name", [name for name in BINARY if name != "wide.petsc"])
@settings(max_examples=25)
@given(seed=seeds)
def test_truncated_binary_is_refused(folder, name, seed):
    whole = content(folder, name)
    refused(saved(folder, whole[: np.random.default_rng(seed).integers(len(whole))], name), None)


@pytest.mark.parametrize("name", TEXT[:3])
def test_text_that_states_its_size_is_refused_wherever_it_is_cut(tmp_path, name):
    whole = content(tmp_path, name)
    last_number = len(whole.rstrip().rstrip(b"0123456789.ED+-"))  # What is left of that may be a number too.
    for cut in range(0, last_number, 7):
        refused(saved(tmp_path, whole[:cut], name), None)


@pytest.mark.parametrize("name", TEXT)
@given(seed=seeds)
def test_a_stray_character_in_the_data_is_refused_with_its_line(folder, name, seed):
    rng, lines = np.random.default_rng(seed), content(folder, name).decode().splitlines()
    row = rng.integers(4 if name != "dense.csv" else 0, len(lines))
    at = rng.integers(1, len(lines[row]) + 1)
    lines[row] = lines[row][:at] + rng.choice(list("x_*/:'é")) + lines[row][at:]
    refused(saved(folder, "\n".join(lines) + "\n", name), f"line {row + 1}:")


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith((".h5", ".mat"))])
@given(seed=seeds)
def test_changed_bytes_give_a_refusal_or_a_finite_matrix(folder, name, seed):
    rng, damaged = np.random.default_rng(seed), bytearray(content(folder, name))
    for at in rng.integers(len(damaged), size=rng.integers(1, 4)):
        damaged[at] = rng.choice([rng.integers(256), *b'-9 \n,"'])
    try:
        found = load(saved(folder, bytes(damaged), name), max_size=10_000)
    except InputError as error:
        assert name in str(error)
    else:
        assert np.isfinite(found).all()
        if name.endswith(".npz"):  # It has checksums.
            assert_array_equal(found, A)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_entries_must_be_finite(tmp_path, name, bad):
    a = A.copy()
    a[4, 2] = bad
    place = r"row \d+: its 'weight'" if name == "edges.parquet" else r"(line \d+|row 5, column 3)"
    refused(saved(tmp_path, content(tmp_path, name, a)), place + ".*finite")


def test_suitesparse_archive(tmp_path):
    files = {"README.txt": b"Notes", "p_b.mtx": content(tmp_path, "dense.mtx", A[:, :1])}
    files["p.mtx"] = content(tmp_path, "sparse.mtx")
    path = tmp_path / "download.tar.gz"
    with tarfile.open(path, "w:gz") as tar:
        for name, data in files.items():
            member = tarfile.TarInfo(f"p/{name}")
            member.size = len(data)
            tar.addfile(member, io.BytesIO(data))
    assert_array_equal(load(path), A)
    for source in (path, f"{path}:b", f"{path}:p_b.mtx"):
        assert_array_equal(read_vectors(source, 6, range(6)), A[:, :1])
    refused(f"{path}:x", "holds p/README.txt, p/p_b.mtx, p/p.mtx")
    refused(saved(tmp_path, path.read_bytes()[:-5]), "truncated")


def test_an_archive_without_a_right_hand_side_gives_no_vector(tmp_path):
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("p/p.mtx", content(tmp_path, "sparse.mtx"))
    with pytest.raises(ValueError, match="no NAME_b file"):
        read_vectors(tmp_path / "p.zip", 6, range(6))


def test_zip_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "g.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("readme.html", "<html>")
        archive.writestr("g.mtx", content(tmp_path, "sparse.mtx"))
    assert_array_equal(load(tmp_path / "g.zip"), A)


@pytest.mark.parametrize(
    "data, cause",
    [
        (b"", "empty"),
        (b"# nothing\n", "only comments"),
        (b"<!DOCTYPE html>\n<p>404", "web page"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"\x80\x04K\x01.", "pickle"),
        (bytes(range(200)), "no known format"),
        (
            gzip.compress(b"%%MatrixMarket matrix array real general\n1 1\n" + b"1" * 3_000_000),
            "line of more",
        ),
    ],
    ids=range(7),
)
def test_other_content_is_named(tmp_path, data, cause):
    refused(saved(tmp_path, data), cause)


def test_a_wrong_format_flag_is_refused(tmp_path):
    refused(saved(tmp_path, content(tmp_path, "sparse.mtx")), "the content is mtx", "edges")
    with pytest.raises(InputError, match="did you mean 'edges'"):
        load(tmp_path / "sparse.mtx", "edge")
