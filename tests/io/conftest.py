import pytest


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """For property tests, whose examples cannot each have a ``tmp_path``."""
    return tmp_path_factory.mktemp("samples")
