"""``gmfdist submit`` and the Python API on real Dask clusters, checked against a dense SVD."""

import json
import shlex
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, Security

import gmfdist.jobs
from gmfdist.errors import InputError
from tests.jobs.support import AWKWARD, FUNCTIONS, until
from tests.launch import needs_petsc, python


@needs_petsc
def test_two_rank_jobs_with_awkward_names_then_a_rerun(make_study):
    study = make_study(AWKWARD, prefix=AWKWARD)
    np.save(study.folder / "three.npy", np.random.default_rng(1).standard_normal((60, 3)))
    (study.folder / "numpy.py").write_text("raise SystemExit('a file of the user stood in for a module')")
    np.save(study.folder / "complex.npy", np.exp(1j * np.arange(60)))
    vectors = [*study.vectors, "three.npy", "complex.npy", "ones"]
    study.write({"function": list(FUNCTIONS), "vector": vectors, "poles": ["auto", "-1,-0.1"]}, ranks=2)
    study.submit("--workers", "2")
    entries = study.entries()
    assert len({entry["id"] for entry in entries}) == 50
    study.assert_right(entries)
    assert len(study.logs()) == 2
    bases = set()
    for entry in entries:
        report = study.report(entry)
        assert (report["engine"], report["ranks"], report["matrix"]) == ("petsc", 2, study.matrix)
        assert [result["vector"] for result in report["results"]] == (
            [0, 1, 2] if entry["vector"] == "three.npy" else [0]
        )
        assert report["factorizations"] <= 2 or entry["poles"] == "auto"
        bases.add(report["seconds"]["compute"])
    # b0; b1 with ones; three; complex. For the complex f, b0 joins b1 and ones.
    assert len(bases) == 2 * (4 + 3)
    assert not list(study.folder.parent.rglob("hit"))

    before = study.finished()
    study.submit()
    assert (study.finished(), study.entries(), len(study.logs())) == (before, entries, 2)

    np.save(study.folder / study.vectors[0], np.arange(60.0))
    study.submit("--launcher", "mpiexec -np {ranks}", "--workers", "1")
    study.assert_right(study.entries())
    assert [entry["id"] for entry in study.entries()] == [entry["id"] for entry in entries]
    assert before < study.finished()
    assert len(study.finished() - before) == 2 * 10
    until(lambda: not study.processes(), 20)


@needs_petsc
def test_bad_jobs_fail_alone_and_are_not_retried(study):
    np.save(study.folder / "short.npy", np.ones(90))
    (study.folder / "bad.mtx").write_text("%%MatrixMarket matrix coordinate real general\n2 2 1\n1 x 1\n")
    study.write(
        {
            "function": ["sqrt", "log(z - 1)", "pinv"],
            "vector": ["b0.npy", "short.npy", "b1.npy", "ones"],
            "ranks": 2,
        },
        {"function": "sqrt", "matrix": "bad.mtx", "engine": "scipy"},
        {"function": "pinv", "max_steps": 2, "poles": "polynomial", "engine": "scipy"},
    )
    said = study.submit(code=3)
    assert "14 jobs: 6 done, 1 not-converged, 7 failed" in said
    assert len(study.logs()) == 3
    *entries, unconverged = study.entries()
    for entry in entries:
        causes = {"bad.mtx": "line 3", "short.npy": "wrong length", "log(z - 1)": "log"}
        cause = next(
            (causes[entry[key]] for key in ("matrix", "vector", "function") if entry[key] in causes), None
        )
        if cause is None:
            study.assert_right([entry])
            continue
        reason, log = entry["message"].removesuffix(")").split(" (log: ")
        assert (entry["status"], entry["out"]) == ("failed", None)
        assert cause in reason
        assert reason in Path(log).read_text()
    assert unconverged["status"] == "not-converged"
    assert unconverged["message"]
    assert np.load(study.out / unconverged["out"]).shape == (90,)


def test_two_submits_at_once_compute_everything_once_and_listen_on_loopback(make_study):
    study = make_study(AWKWARD, prefix=AWKWARD)
    study.write({"function": ["sqrt", "pinv"], "vector": study.vectors, "tol": [1e-3, 1e-10]}, engine="scipy")
    flags = ("--launcher", "none", "--workers", "1")
    with study.submitting(*flags) as one, study.submitting(*flags) as other:
        until(study.logs)
        pids = {process.pid for process in study.processes()}
        sockets = [found for found in psutil.net_connections() if found.pid in pids]
        said = one.communicate(timeout=100)[1] + other.communicate(timeout=100)[1]
    assert (one.returncode, other.returncode) == (0, 0), said
    assert {found.laddr.ip for found in sockets if found.status == "LISTEN"} == {"127.0.0.1"}
    study.assert_right(study.entries())
    assert (len(study.entries()), len(study.logs())) == (8, 1)


def in_process_cluster(**how):
    where = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    return LocalCluster(**{"n_workers": 1, "processes": False, "protocol": "tcp", **where, **how})


def test_a_running_scheduler_under_tls(study):
    security = Security.temporary()
    cert, key, address = (study.folder / name for name in ("cert.pem", "key.pem", "scheduler.json"))
    cert.write_text(security.tls_client_cert)
    key.write_text(security.tls_client_key)
    study.write(
        {"function": "sqrt", "transpose": True}, {"function": ["sinh", "sqrt"], "gram": True}, engine="scipy"
    )
    with in_process_cluster(threads_per_worker=1, protocol="tls", security=security) as cluster:
        address.write_text(json.dumps({"address": cluster.scheduler_address}))
        assert "--tls-ca-file" in study.submit("--scheduler", cluster.scheduler_address, code=2)
        study.submit("--scheduler-file", address, "--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key)
    study.assert_right(study.entries())


@pytest.mark.parametrize(
    ("threads", "resources", "overlap"), [(4, {"ranks": 3}, False), (3, None, False), (4, None, True)]
)
def test_launches_share_a_worker_only_if_their_ranks_fit(study, threads, resources, overlap):
    hold = "mkdir busy || touch overlap; sleep 1; rmdir busy"
    launcher = shlex.join(["sh", "-c", hold, "{ranks}"])
    job = {"function": "sqrt", "poles": ["eds", "polynomial"]}
    with (
        in_process_cluster(threads_per_worker=threads, resources=resources) as cluster,
        Client(cluster) as client,
    ):
        if resources:
            with pytest.raises(InputError, match="needs 4 ranks"):
                gmfdist.jobs.submit(client, study.write(job, ranks=4))
        client.gather(gmfdist.jobs.submit(client, study.write(job, ranks=2), launcher=launcher, retries=0))
    assert len(study.logs()) == 2
    assert (study.folder / "overlap").exists() == overlap


def test_the_python_api_retries_what_failed_and_keeps_what_is_done(study, monkeypatch):
    monkeypatch.chdir(study.folder)
    jobs = {"job": [{"matrix": Path("A.mtx"), "function": ("sqrt", "sinh"), "engine": "scipy"}]}
    with in_process_cluster(threads_per_worker=1) as cluster, Client(cluster) as client:
        failed = client.gather(gmfdist.jobs.submit(client, jobs, launcher="false {ranks}", retries=0))
        entries = client.gather(gmfdist.jobs.submit(client, jobs))
        assert gmfdist.jobs.status("results") == study.entries()
        assert client.gather(gmfdist.jobs.submit(client, jobs)) == entries
    assert [entry["status"] for entry in failed] == ["failed", "failed"]
    study.assert_right(entries)
    assert [entry["id"] for entry in entries] == [entry["id"] for entry in study.entries()]
    assert len(study.logs()) == 2


def test_a_file_that_changes_after_planning_is_not_stored_under_its_old_key(study):
    study.write({"function": "sqrt", "vector": study.vectors}, engine="scipy")
    launcher = shlex.join(["sh", "-c", 'cp b1.npy b0.npy; exec "$@"', "{ranks}"])
    with in_process_cluster(threads_per_worker=1) as cluster, Client(cluster) as client:
        changed, untouched = client.gather(gmfdist.jobs.submit(client, study.file, launcher=launcher))
    assert changed["status"] == "failed"
    assert "b0.npy has changed" in changed["message"]
    study.assert_right([untouched])


def test_the_example(tmp_path):
    done = python(Path(__file__).parents[2] / "examples" / "dask_sweep.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count(" done ") == 12


def test_a_job_says_what_its_table_holds(study):
    (study.folder / "plays.csv").write_text("Café\nn:artist:user\n2:1:1\n3:2:1\n5:2:2\n", "cp1252")
    table = {"source": "user", "target": "artist", "separator": ":", "header": 2, "encoding": "cp1252"}
    study.write({"function": "z"}, {"function": "z", "bipartite": True}, matrix="plays.csv", **table)
    study.submit("--workers", "1")
    for entry, notes in zip(study.entries(), (1, 0), strict=True):
        np.testing.assert_allclose(np.load(study.out / entry["out"]), [5, 5])
        assert sum("ids in common" in note for note in study.report(entry)["notes"]) == notes
