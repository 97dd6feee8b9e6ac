import re
from pathlib import Path

from tests.launch import python

ROOT = Path(__file__).parents[2]


def test_everything_on_one_process_runs_without_posix(tmp_path):
    done = python("-m", "tests.platforms.like_windows", tmp_path, env={"PYTHONPATH": str(ROOT)})
    assert (done.returncode, done.stdout) == (0, "all checked\n"), done.stderr


def test_no_result_rests_on_long_double():
    """It is a plain double on Windows and on Apple's processors."""
    wide = re.compile(r"\b(np|numpy)\.(c?longdouble|longfloat|float96|float128|complex256)\b")
    assert [path.name for path in ROOT.glob("gmfdist/**/*.py") if wide.search(path.read_text())] == []
