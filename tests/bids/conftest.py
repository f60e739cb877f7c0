import functools

import pytest

import dwimaps
from tests.bids.studies import add_scan


@pytest.fixture
def root(tmp_path):
    # The folders above a dataset can look like entities.
    return tmp_path / "sub-x" / "my [study] é_acq-x"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def image(root):
    return add_scan(root, "sub-01")


@pytest.fixture
def run(root, out):
    return functools.partial(dwimaps.run_bids, root, out, model="dti", report=False)
