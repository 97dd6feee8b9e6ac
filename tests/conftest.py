import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The tests run concurrently.

import pytest
from hypothesis import settings

import tests.launch  # noqa: F401  (records the environment before MPI starts)
from tests.accuracy import forcing

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def by_runs():
    """For a test of what recurrences do, on a matrix so small that a dense method would be taken."""
    with forcing.by_runs():
        yield


@pytest.fixture(autouse=True)
def _as_the_environment_asks():
    with forcing.as_the_environment_asks():
        yield
