"""``submit`` goes on from the checkpoints of jobs that were stopped."""

import pytest

from gmfdist.jobs import jobfile
from gmfdist.jobs.attempt import Attempt
from gmfdist.jobs.batch import SAVED, SIGNALLED, WORKING_ON
from gmfdist.jobs.plan import Plan

JOB = {"function": "pinv", "vector": "b0.npy", "poles": "polynomial", "engine": "scipy"}


def test_an_allocation_that_ends_costs_no_retry_while_the_job_advances(study):
    study.write(JOB)
    study.before_step(30, "signal.raise_signal(signal.SIGTERM)")
    study.submit("--retries", "0")
    (entry,) = study.entries()
    study.assert_right([entry])
    assert len(study.logs()) == 1 + (study.report(entry)["results"][0]["steps"] - 2) // 29 > 1
    assert not list(study.out.glob("checkpoints/*"))


def test_a_job_that_ran_out_of_time_goes_on_at_the_next_submit(study):
    study.write(JOB, time_limit=2, checkpoint="scratch")
    study.before_step(2, "signal.pause()")
    study.submit(code=3)
    assert "submit again to go on from its checkpoint" in study.entries()[0]["message"]
    del study.environment["PYTHONPATH"]
    study.write(JOB, checkpoint="scratch")
    study.submit()
    study.assert_right(study.entries())
    assert "The work went on from the checkpoint." in study.report(study.entries()[0])["plan"]
    assert not list(study.folder.glob("scratch/*"))


def test_the_place_of_the_checkpoints_is_no_part_of_a_job(study):
    plain, moved = (Plan(jobfile.read(study.write(JOB | more))) for more in ({}, {"checkpoint": "scratch"}))
    assert (plain.keys, plain.jobs[0].id) == (moved.keys, moved.jobs[0].id)


@pytest.mark.parametrize(
    ("lines", "paused"),
    [
        ([f"{WORKING_ON}a", SAVED], True),
        ([f"{WORKING_ON}a", SIGNALLED, "gmfdist: launch ended: exit code 130"], False),
        ([f"{WORKING_ON}a", SAVED, f"{WORKING_ON}b"], False),
        ([f"{WORKING_ON}a", SAVED, "gmfdist: launch ended: exit code 137"], False),
    ],
)
def test_only_a_launch_that_was_ended_from_outside_and_has_advanced_is_forgiven(tmp_path, lines, paused):
    (log := tmp_path / "launch.log").write_text("\n".join(lines))
    assert Attempt.read(log).only_paused == paused
