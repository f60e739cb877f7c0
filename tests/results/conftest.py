import pytest

from tests.pipeline.scans import write_phantom


@pytest.fixture
def dwi(tmp_path):
    """A small oblique scan on disk, with its tables."""
    return write_phantom(tmp_path / "in")
