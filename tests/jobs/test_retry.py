"""Who is blamed for a crash, and how often a launch is repeated. The launchers here are ones that break."""

import pytest

from gmfdist.jobs import jobfile, retry
from gmfdist.jobs.batch import WORKING_ON, Batch
from gmfdist.jobs.launcher import Launcher, environment
from gmfdist.jobs.plan import Plan


@pytest.fixture
def batch(study):
    plan = Plan(jobfile.read(study.write({"function": ["sqrt", "sinh"], "vector": study.vectors})))
    plan.record()
    return plan.batches(1)[0]


def messages(batch):
    return [batch.store.state(item.key).message for item in batch.items]


@pytest.mark.parametrize(
    ("launcher", "launches", "cause"),
    [
        ("false {ranks}", 3, "gave up after 3 attempts: the launch ended with exit code 1"),
        ("true {ranks}", 3, "exit code 0"),
        ("no-such-launcher {ranks}", 1, "cannot start no-such-launcher"),
    ],
)
def test_a_broken_launcher_is_tried_a_bounded_number_of_times(study, batch, launcher, launches, cause):
    retry.finish(batch, Launcher.parse(launcher, 2), lambda: None)
    assert len(study.logs()) == launches
    assert all(cause in message and str(study.logs()[-1]) in message for message in messages(batch))


class Stop(Exception):
    pass


def take_over(batch, *earlier):
    """The items that a worker launches after finding logs that break off at these items."""
    for number, items in enumerate(earlier, 1):
        keys = " ".join(item.key for item in items)
        (batch.store.logs / f"{batch.name}.{number}.log").write_text(f"0: {WORKING_ON}{keys}\n")

    order = batch.store.logs / f"{batch.name}.{len(earlier) + 1}.json"

    def stop():
        if order.exists():
            raise Stop

    with pytest.raises(Stop):
        retry.finish(batch, Launcher.parse("sh -c 'sleep 60' {ranks}", 2), stop)
    return Batch.from_json(order.read_text()).items


def test_after_one_lost_worker_the_basis_is_still_shared(batch):
    assert take_over(batch, batch.items[:2]) == batch.items


def test_nobody_is_blamed_for_a_block_of_vectors_but_it_is_not_formed_again(batch):
    assert take_over(batch, batch.items, batch.items[:2]) == batch.items
    assert not Batch.from_json((batch.store.logs / f"{batch.name}.3.json").read_text()).in_blocks


def test_a_job_that_keeps_losing_its_worker_fails_alone(batch):
    guilty, companion, *others = batch.items
    launched = take_over(batch, [guilty, companion], [guilty, companion], [guilty])
    assert [(item.key, item.alone) for item in launched] == [
        *((item.key, False) for item in others),
        (companion.key, True),
    ]
    assert "gave up after 3 attempts: the worker was lost" in messages(batch)[0]
    assert messages(batch)[1:] == [None] * 3


def test_a_worker_does_not_hand_on_its_own_place_in_an_mpi_job(monkeypatch):
    inherited = ("OMPI_COMM_WORLD_SIZE", "PMI_RANK", "SLURM_STEP_NUM_TASKS", "PMIX_RANK")
    for name in (*inherited, "OMP_NUM_THREADS", "SLURM_JOB_ID"):
        monkeypatch.setenv(name, "4")
    found = environment()
    assert not found.keys() & inherited
    assert (found["OMP_NUM_THREADS"], found["SLURM_JOB_ID"]) == ("4", "4")
