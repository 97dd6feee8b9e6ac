"""What a checkpoint refuses, and what becomes of a run if its files cannot be trusted or written."""

import json
import os
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gmfdist
from gmfdist.io import gallery
from gmfdist.io.checkpoints import folder as folders
from gmfdist.planning import checkpoint
from tests.checkpoints.support import stopping_at
from tests.oracle import assert_right, by_svd, gaussian

A = gallery.problem("gallery:gradient:12x13").block().local
B = gaussian(156)
EXACT = by_svd(A.toarray(), "polar", B)


def run(folder, A=A, f="polar", b=B, **options):
    return gmfdist.apply(A, f, b, checkpoint=folder, **{"poles": "polynomial", **options})


@pytest.fixture
def stopped(tmp_path):
    with stopping_at(20):
        assert run(tmp_path / "new folder" / "σ").reason == "interrupted"
    return tmp_path / "new folder" / "σ"


def files(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def changed(x, at):
    x = x.copy()
    x[at] = np.nextafter(x[at], 9)
    return x


OTHERS = {
    "the matrix has changed": {"A": sp.csr_array((changed(A.data, 77), A.indices, A.indptr))},
    "the vector has changed": {"b": changed(B, 5)},
    r"functions was \['polar'\], and is now \['sqrt'\]": {"f": "sqrt"},
    "tol was 1e-08, and is now 1e-10": {"tol": 1e-10},
    "poles was 'polynomial'": {"poles": "auto"},
    "rank_tol was None": {"rank_tol": 0.1},
}


@pytest.mark.parametrize("said", OTHERS)
def test_other_inputs_are_refused_and_the_checkpoint_stays(stopped, said):
    before = files(stopped)
    with pytest.raises(gmfdist.InputError, match=said):
        run(stopped, **OTHERS[said])
    assert files(stopped) == before
    assert_right(run(stopped), EXACT)


def test_another_computation_and_another_operator_are_refused(stopped, tmp_path):
    with pytest.raises(gmfdist.InputError, match="the computation was 'run', and is now 'trace'"):
        gmfdist.trace(A, "polar", tol=1e-8, poles="polynomial", checkpoint=stopped)
    run(tmp_path, aslinearoperator(A))
    with pytest.raises(gmfdist.InputError, match="the matrix has changed"):
        run(tmp_path, aslinearoperator(A * (1 + 1e-15)))


def test_the_storage_the_memory_and_the_time_limit_may_change(stopped):
    result = run(stopped, A.toarray(), memory="1GB", time_limit="1h")
    assert_right(result, EXACT)
    assert result.counts["products"] < 2 * result.steps


def test_a_python_function_that_has_changed_a_little_gets_its_own_answer(tmp_path):
    sigma = np.linspace(0.1, 1, 40)
    step = partial(lambda z, at: 1.0 * (z > at), at=sigma[25] - 0.01)
    for at in (sigma[25] - 0.01, sigma[25] + 0.01):
        step.keywords["at"] = at
        assert_right(run(tmp_path, sp.diags(sigma), step, B[:40]), (sigma > at) * B[:40])
    with pytest.raises(gmfdist.InputError, match="functions was"):
        run(tmp_path, sp.diags(sigma), partial(np.sqrt), B[:40])


def _flip_a_bit(data):
    return data[:-3] + bytes([data[-3] ^ 1]) + data[-2:]


@pytest.mark.parametrize("damage", [_flip_a_bit, lambda data: data[: len(data) // 2], None])
@pytest.mark.parametrize("pattern", ["record-*.bin", "record-*.json"])
def test_a_damaged_record_is_named_and_never_used(stopped, pattern, damage):
    for path in stopped.glob(pattern):
        path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(gmfdist.InputError, match=r"is damaged .*record-.*delete it"):
        run(stopped)


@pytest.mark.parametrize(
    ("text", "said"),
    [('{"gmfdist checkpoint": 2}', "has format 2"), ('{"mine": 1}', "not written by"), ("[", "is damaged")],
)
def test_a_foreign_index_is_left_alone(tmp_path, text, said):
    (tmp_path / "checkpoint.json").write_text(text)
    with pytest.raises(gmfdist.InputError, match=said):
        run(tmp_path)
    assert (tmp_path / "checkpoint.json").read_text() == text


def test_other_files_stay_and_a_file_is_no_folder(tmp_path):
    (tmp_path / "record-of-mine.json").write_text("mine")
    run(tmp_path)
    assert (tmp_path / "record-of-mine.json").read_text() == "mine"
    with pytest.raises(gmfdist.InputError, match="is not a folder"):
        run(tmp_path / "record-of-mine.json")


def test_one_run_at_a_time(stopped):
    with (
        gmfdist.MatrixFunction(A, "polar", poles="polynomial", checkpoint=stopped),
        pytest.raises(gmfdist.InputError, match="in use by another run"),
    ):
        run(stopped)
    assert_right(run(stopped), EXACT)


class Killed(BaseException):
    pass


@pytest.mark.parametrize("flushes", range(3))
def test_a_save_that_is_cut_off_leaves_the_last_checkpoint(stopped, flushes, monkeypatch):
    left, fsync = iter(range(flushes)), os.fsync

    def flush(descriptor):
        if next(left, None) is None:
            raise Killed
        fsync(descriptor)

    with monkeypatch.context() as patch, stopping_at(10), pytest.raises(Killed):
        patch.setattr(os, "fsync", flush)
        run(stopped)
    result = run(stopped)
    assert_right(result, EXACT)
    assert result.counts["products"] < 2 * result.steps
    index = json.loads((stopped / folders.INDEX).read_text())
    assert {path.name[:23] for path in stopped.glob("record-*")} == {
        name for name, _ in index["records"].values()
    }


def test_a_full_disk_does_not_end_the_run(stopped, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = files(stopped)
    monkeypatch.setattr(checkpoint.Checkpoint, "wait_after", lambda self, seconds: None)
    monkeypatch.setattr(os, "fsync", full)
    result = run(stopped)
    assert_right(result, EXACT)
    assert "could not be saved: No space left on device" in " ".join(result.notes)
    assert files(stopped) == before
