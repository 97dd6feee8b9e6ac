import argparse
from dataclasses import fields

import pytest

from gmfdist.cli import main, run
from gmfdist.errors import InputError
from gmfdist.jobs import jobfile
from gmfdist.options import Options

HEAD = '[defaults]\nmatrix = "A.mtx"\n[[job]]\n'
JOB = HEAD + 'function = "sqrt"\n'


def test_lists_multiply_and_a_job_overrides_the_defaults(study):
    first = {"function": ["sqrt", "sinh"], "vector": ["b0.npy", "ones"], "poles": ["auto", "-1,-100,inf"]}
    second = {"function": "pinv", "tol": [1e-3, "1e-4"], "ranks": 1, "interval": [0.1, 9], "time_limit": "2m"}
    listed = jobfile.read(study.write(first, second, second, ranks=2, tol=1e-6))
    assert listed.out == study.out
    assert [(job.function, job.vector, str(job.options.poles)) for job in listed.jobs[:8]] == [
        (f, b, poles)
        for f in ("sqrt", "sinh")
        for b in ("b0.npy", "ones")
        for poles in ("auto", "-1.0,-100.0,inf")
    ]
    assert {(job.ranks, job.options.tol) for job in listed.jobs[:8]} == {(2, 1e-6)}
    assert [
        (job.options.tol, job.ranks, job.time_limit, job.options.interval) for job in listed.jobs[8:]
    ] == [
        (1e-3, 1, 120, (0.1, 9)),
        (1e-4, 1, 120, (0.1, 9)),
    ]


def test_every_option_is_a_key_and_survives_the_trip_to_the_ranks(study):
    given = {
        "tol": 1e-5,
        "atol": 1e-9,
        "transpose": True,
        "eigen": True,
        "poles": "-1,1+2i,1-2i,inf",
        "recurrence": "short",
        "solver": "direct",
        "form": "direct",
        "interval": "0.1,9",
        "rank_tol": 1e-12,
        "certify": "never",
        "max_steps": 7,
        "memory": "2GB",
        "engine": "petsc",
        "checkpoint": "scratch",
    }
    assert {*given, "time_limit"} == {option.name for option in fields(Options)}
    (job,) = jobfile.read(study.write({"function": "sqrt", "time_limit": "1m", **given})).jobs
    assert job.time_limit == 60  # It ends the launch, and so is not among the options of the run.
    assert Options.parse(job.plain_options) == job.options == Options.parse(given)


def test_every_flag_of_run_is_a_key_or_is_refused_with_a_reason():
    run.configure(parser := argparse.ArgumentParser())
    flags = vars(parser.parse_args(["--matrix", "A", "--function", "f"]))
    assert flags.keys() <= {*jobfile._KEYS, *jobfile._MISPLACED}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(study, encoding):
    study.file.write_text(JOB + "# σ\n", encoding=encoding, newline="\r\n")
    assert [job.function for job in jobfile.read(study.file).jobs] == ["sqrt"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (HEAD + 'funtion = "sqrt"', "job 1: unknown key 'funtion'; did you mean 'function'?"),
        (JOB + "max-steps = 3", "did you mean 'max_steps'?"),
        (JOB.replace("[job]", "[jobs]"), "did you mean 'job'?"),
        ("tol = 1e-3\n" + JOB, "`tol` belongs under [defaults]"),
        (JOB + 'out = "y.npy"', "top of the file"),
        (JOB + '[[job]]\nfunction = "sqrt"\nvector = ["ones", "gone.npy"]', "gone.npy: no such file"),
        (JOB + 'vector = "random:x"', "random:SEED"),
        (JOB + 'matrix = "ones"', "ones is not a matrix"),
        (JOB + 'matrix = "gallery:gradiant:9"', "did you mean 'gradient'?"),
        (JOB + 'format = "edgs"', "did you mean 'edges'?"),
        (HEAD + 'function = ["sqrt", "sqrt(z"]', "sqrt(z"),
        (HEAD + 'function = "z; $(touch hit)"', "job 1"),
        (HEAD + "function = []", "the list of function is empty"),
        (HEAD + "function = 2", "function must be text"),
        (HEAD, "`function` is missing"),
        (JOB + "poles = [-1, -100]", "one string"),
        (JOB + "tol = [1e-3, 2]", "tol must be"),
        (JOB + "tol = 0", "cannot both be 0"),
        (JOB + "ranks = [1, 2]", "ranks cannot be a list"),
        (JOB + "ranks = 0", "ranks must be"),
        (JOB + "ranks = true", "ranks must be"),
        (JOB + 'ranks = 2\nengine = "scipy"', "one rank"),
        (JOB + "time_limit = -1", "time_limit must be"),
        (JOB + 'petsc_options = "-a \'b"', "no closing quotation"),
        (JOB + f"vector = {[f'unit:{k}' for k in range(400)]}\ntol = {[1e-3] * 400}", "160,000 jobs"),
        ("job = 3", "must be a table"),
        ("", "there is no job"),
        (HEAD + "function = sqrt", "line 4, column 12); text needs quotes"),
        (HEAD + "function = “sqrt”", "straight quotes"),
        (JOB + r'vector = "C:\data\b.npy"', "'single quotes'"),
        ('out = "A.mtx"\n' + JOB, "is not a folder"),
    ],
    ids=lambda value: value[-30:],
)
def test_a_bad_file_gets_one_message_and_nothing_is_written(study, capsys, text, expected):
    study.file.write_text(text, encoding="utf-8")
    before = set(study.folder.iterdir())
    assert main(["submit", str(study.file)]) == 2
    said = capsys.readouterr().err
    assert expected in said
    assert said.count("\n") == 1
    assert set(study.folder.iterdir()) == before


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        (["--launcher", "mpiexe"], "did you mean 'mpiexec'?"),
        (["--launcher", "no-such-launcher -n {ranks}"], "no-such-launcher was not found"),
        (["--partition", "long"], "--partition needs --cluster slurm"),
        (["--tls-cert", "c.pem"], "needs --scheduler"),
        (["--scheduler-file", "gone.json"], "gone.json: no such scheduler file"),
        (["--scheduler", ""], "is empty"),
        (["--scheduler", "nonsense"], "not a scheduler's address"),
        (["--workers", "0"], "whole number"),
        (["--retries", "-1"], "whole number"),
        (["--", "-log_view"], "petsc_options"),
    ],
)
def test_bad_flags(study, capsys, flags, expected):
    assert main(["submit", str(study.write({"function": "sqrt"})), *flags]) == 2
    assert expected in capsys.readouterr().err
    assert not study.out.exists()


def test_a_missing_job_file(tmp_path):
    with pytest.raises(InputError, match=r"gone\.toml"):
        jobfile.read(tmp_path / "gone.toml")
