import pytest
from filelock import FileLock

import dwimaps


@pytest.fixture(scope="session")
def quick_run(shared_folder):
    """The folder and the rows of one quick run of all the studies, to read only."""
    folder = shared_folder / "validation"
    with FileLock(shared_folder / "validation.lock"):
        return folder, dwimaps.validate(output=folder, quick=True)
