"""What a launch gets of its node: memory, threads and cores."""

import re
import shlex

import pytest
from distributed import Client

import gmfdist.jobs
from gmfdist.jobs.launcher import environment
from gmfdist.parallel.memory import own_pool
from tests.jobs.test_submit import in_process_cluster

TWO_LAUNCHES = {"function": "sqrt", "poles": ["eds", "polynomial"], "engine": "scipy"}


def budgets(study):
    found = [re.search(r"memory budget: ([\d,]+) bytes", log.read_text())[1] for log in study.logs()]
    return sorted(int(text.replace(",", "")) for text in found)


def test_local_workers_share_the_memory(study):
    study.environment["SLURM_MEM_PER_NODE"] = "3000"
    study.write(TWO_LAUNCHES, {**TWO_LAUNCHES, "poles": "auto", "memory": "1.5GB"})
    study.submit("--workers", "2")
    assert budgets(study) == [1000 << 20, 1000 << 20, 1_500_000_000]


@pytest.mark.parametrize(
    ("workers", "threads", "resources", "launches"),
    [(1, 1, None, 1), (2, 1, None, 2), (1, 2, {"ranks": 32}, 2), (2, 8, None, 3)],
)
def test_running_workers_share_the_memory(study, workers, threads, resources, launches):
    with (
        in_process_cluster(n_workers=workers, threads_per_worker=threads, resources=resources) as cluster,
        Client(cluster) as client,
    ):
        three = study.write(TWO_LAUNCHES, {**TWO_LAUNCHES, "poles": "auto"})
        study.assert_right(client.gather(gmfdist.jobs.submit(client, three)))
    assert budgets(study) == pytest.approx([2 / 3 * own_pool().size / launches] * 3)


@pytest.mark.parametrize(
    ("given", "threads"),
    [({}, 1), ({"OMP_NUM_THREADS": "2"}, 2), ({"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "1"}, 1)],
)
def test_the_users_thread_count_reaches_blas(study, given, threads):
    study.environment = {k: v for k, v in study.environment.items() if "_NUM_THREADS" not in k} | given
    # BLAS takes the first of these that is set.
    script = 'echo ${OPENBLAS_NUM_THREADS:-$OMP_NUM_THREADS} > threads; exec "$@"'
    study.write({"function": "sqrt", "engine": "scipy"})
    study.submit("--launcher", shlex.join(["sh", "-c", script, "{ranks}"]))
    assert int((study.folder / "threads").read_text()) == threads


def test_the_binding_of_an_outer_step_is_not_handed_on_but_the_users_is(monkeypatch):
    monkeypatch.setenv("SLURM_CPU_BIND", "cores")
    assert environment()["SLURM_CPU_BIND"] == "cores"
    for name, value in {"": "quiet,mask_cpu:0x1", "_TYPE": "mask_cpu:", "_LIST": "0x1"}.items():
        monkeypatch.setenv(f"SLURM_CPU_BIND{name}", value)
    assert {k: v for k, v in environment().items() if "CPU_BIND" in k} == {"SLURM_CPU_BIND": "none"}
