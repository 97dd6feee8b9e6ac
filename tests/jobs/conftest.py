from contextlib import suppress

import psutil
import pytest

from tests.jobs.support import Study


@pytest.fixture
def make_study(tmp_path):
    made = []

    def make(folder="study", **how):
        made.append(Study(tmp_path / folder, **how))
        return made[-1]

    yield make
    for process in (process for study in made for process in study.processes()):
        with suppress(psutil.Error):
            process.kill()


@pytest.fixture
def study(make_study):
    return make_study()
