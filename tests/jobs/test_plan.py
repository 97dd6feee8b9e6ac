"""Keys, grouping and the store, without a cluster."""

import json
import os
import shutil
import time

import numpy as np
import pytest

from gmfdist.cli import main
from gmfdist.errors import InputError
from gmfdist.jobs import inputs, jobfile, status
from gmfdist.jobs.batch import Batch, by_basis
from gmfdist.jobs.plan import Plan
from tests.io.support import WRITERS
from tests.launch import python


def plan(study, *jobs, **defaults):
    return Plan(jobfile.read(study.write(*jobs, **defaults)))


def test_ids_and_keys_are_those_of_format_1(study):
    """If these change, every stored result is computed again."""
    job = {"function": "sqrt", "vector": "ones", "tol": 1e-6, "poles": "-1,inf"}
    found = plan(study, job, matrix="gallery:gradient:9")
    assert (found.jobs[0].id, found.keys[0]) == ("b9b65f51af027a09", "541989fd77a6470bffe331fd8d6229ad")


def test_the_key_follows_content_and_options_and_the_id_the_description(study):
    job = {"function": "sqrt", "vector": "b0.npy"}
    first = plan(study, job)
    shutil.copy(study.folder / "b0.npy", study.folder / "copy.npy")
    for same in ({"ranks": 2}, {"time_limit": 5}, {"tol": "1e-8"}, {"poles": "AUTO"}, {"vector": "copy.npy"}):
        assert plan(study, job | same).keys == first.keys
    changes = [
        {"function": "sinh"},
        {"vector": "b1.npy"},
        {"tol": 1e-9},
        {"transpose": True},
        {"poles": "eds"},
    ]
    changes += [{"petsc_options": "-a"}, {"format": "mtx"}, {"matrix": "gallery:gradient:60"}]
    changes += [{"header": 2}, {"encoding": "cp1252"}, {"source": 1}, {"bipartite": False}]
    assert len({plan(study, job | change).keys[0] for change in [{}, *changes]}) == len(changes) + 1
    np.save(study.folder / "b0.npy", np.ones(60))
    edited = plan(study, job)
    assert edited.keys != first.keys
    assert edited.jobs[0].id == first.jobs[0].id
    moved = shutil.copytree(study.folder, study.folder.parent / "moved")
    assert Plan(jobfile.read(moved / "jobs.toml")).keys == edited.keys


def test_arrays_of_one_file_have_their_own_keys(study):
    np.savez(study.folder / "b.npz", u=np.ones(60), v=np.zeros(60))
    assert len(set(plan(study, {"function": "sqrt", "vector": ["b.npz:u", "b.npz:v"]}).keys)) == 2


def test_a_remembered_digest_is_dropped_even_if_size_and_date_are_kept(study, monkeypatch):
    monkeypatch.setattr(inputs, "_SETTLED_NS", -(10**9))
    job, vector = {"function": "sqrt", "vector": "b0.npy"}, study.folder / "b0.npy"
    (first := plan(study, job)).record()
    assert str(vector) in json.loads((study.out / "digests.json").read_text())
    before = vector.stat()
    time.sleep(0.02)
    np.save(vector, np.ones(60))
    os.utime(vector, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert plan(study, job).keys != first.keys


@pytest.mark.parametrize(("workers", "launches"), [(1, 2), (2, 2), (5, 5), (20, 20), (99, 20)])
def test_groups_are_split_for_every_worker_but_never_through_a_basis(study, workers, launches):
    vectors = [f"unit:{k}" for k in range(5)]
    job = {
        "function": ["sqrt", "sinh", "pinv"],
        "vector": vectors,
        "tol": [1e-4, 1e-8],
        "poles": ["eds", "-1"],
    }
    made = plan(study, job)
    batches = made.batches(workers)
    assert len(batches) == launches
    assert sorted(item.key for batch in batches for item in batch.items) == sorted(made.keys)
    assert {len(basis) for batch in batches for basis in by_basis(batch.items)} == {3}
    poles = {key: str(job.options.poles) for key, job in zip(made.keys, made.jobs, strict=True)}
    for batch in batches:
        assert {poles[item.key] for item in batch.items} == {batch.options["poles"]}
        assert Batch.from_json(batch.to_json()).items == batch.items


def test_equal_content_is_computed_once(study):
    shutil.copy(study.folder / "b0.npy", study.folder / "copy.npy")
    made = plan(study, {"function": "sqrt", "vector": ["b0.npy", "copy.npy"]})
    assert (len(made.jobs), [len(batch.items) for batch in made.batches(4)]) == (2, [1])


def test_only_what_is_missing_damaged_or_failed_is_planned(study, capsys):
    job = {"function": "sqrt", "vector": [f"unit:{k}" for k in range(7)]}
    (made := plan(study, job)).record()
    store, keys = made.store, made.keys
    for key in keys[:5]:
        np.save(store.array(key), np.ones(90))
        store.commit(key, {"results": [{"converged": key != keys[1], "message": "why"}]})
    store.array(keys[2]).unlink()
    os.truncate(store.array(keys[3]), 100)
    (store.data / f"{keys[4]}.json").write_text("{")
    store.fail(keys[5], "because")
    assert [(entry["status"], entry["message"]) for entry in status(study.out)] == [
        *(("done", None), ("not-converged", "why")),
        *[("pending", None)] * 3,
        *(("failed", "because"), ("pending", None)),
    ]
    assert [item.key for item in plan(study, job).batches(1)[0].items] == keys[2:]
    for target in (study.out, study.file):
        assert main(["status", str(target)]) == 3
        assert "7 jobs: 1 done, 1 not-converged, 1 failed, 4 pending" in capsys.readouterr().out


def test_a_folder_that_is_not_ours_is_left_alone(study):
    study.out.mkdir()
    with pytest.raises(InputError, match="not a results folder"):
        status(study.out)
    (study.out / "index.json").write_text('{"mine": 1}')
    with pytest.raises(InputError, match="not written by gmfdist"):
        plan(study, {"function": "sqrt"})
    (study.out / "store.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="format 2"):
        plan(study, {"function": "sqrt"})


def test_a_dry_run_shows_the_plan_and_neither_writes_nor_loads_mpi(study):
    study.write({"function": ["sqrt", "sinh"], "vector": study.vectors, "poles": ["auto", "eds"]})
    program = (
        "import sys; from gmfdist.cli import main; import gmfdist.jobs.slurm, gmfdist.jobs.sweep;"
        "assert main(['submit', sys.argv[1], '--dry-run', '--workers', '4']) == 0;"
        "assert not {'mpi4py', 'petsc4py', 'slepc4py'} & set(sys.modules)"
    )
    done = python("-c", program, study.file)
    assert done.returncode == 0, done.stderr
    assert "8 jobs: 8 pending\nlaunches: 4" in done.stdout
    assert not study.out.exists()


@pytest.mark.parametrize(
    "name", ["sparse.mtx", "a.rua", "sparse.mat", "csr.h5", "c.npy", "csc.npz", "a.petsc"]
)
def test_a_dry_run_checks_the_lengths_that_headers_state(tmp_path, capsys, name):
    WRITERS[name](tmp_path / name, np.ones((5, 3)))
    np.save(tmp_path / "three.npy", np.ones(3))
    np.save(tmp_path / "five.npy", np.ones(5))
    (tmp_path / "four.csv").write_text("1\n2\n3\n4\n")
    for more, fault in (
        ('vector = ["three.npy", "unit:2", "ones", "four.csv"]', ""),
        ('vector = "five.npy"\ntranspose = true', ""),
        ('vector = ["three.npy", "five.npy"]', "five.npy: wrong length: the vector has 5 entries, but 3"),
        ('vector = "unit:3"', "index must be 0 to 2"),
    ):
        job = f'out = "results"\n[[job]]\nmatrix = "{name}"\nfunction = "sqrt"\n{more}\n'
        (tmp_path / "jobs.toml").write_text(job)
        assert main(["submit", str(tmp_path / "jobs.toml"), "--dry-run"]) == (2 if fault else 0)
        assert fault in capsys.readouterr().err and not (tmp_path / "results").exists()


def test_without_dask_the_extra_is_named(study):
    program = "import sys; sys.modules['distributed'] = None; from gmfdist.cli import main; sys.exit(main())"
    done = python("-c", program, "submit", study.write({"function": "sqrt"}))
    assert done.returncode == 2
    assert "gmfdist[dask]" in done.stderr
