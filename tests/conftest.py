import os
import shutil
import subprocess
import sys
from collections import namedtuple
from pathlib import Path

import nibabel as nib
import pytest
import scipy.linalg  # noqa: F401
from filelock import FileLock
from threadpoolctl import threadpool_limits

import dwimaps
from dwimaps.cli import main
from dwimaps.core import progress
from dwimaps.estimators.posterior import training
from dwimaps.estimators.posterior.network import Schedule

ROOT = Path(__file__).resolve().parent.parent

Outcome = namedtuple("Outcome", "status out err")


def missing(reason):
    """Skip for a user who lacks something, but never in CI."""
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """A folder that all the workers of one test run share."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def references_on_one_thread():
    """The workers fill the cores, so further threads of NumPy's or SciPy's BLAS would only spin."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def own_trainings(shared_folder):
    """Tests neither read the user's cached trainings and registrations nor add to them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("dwimaps.estimators.posterior.cache.cache_folder", shared_folder.joinpath)
        patch.setattr("dwimaps.regions.registration_cache.cache_folder", shared_folder.joinpath)
        yield


@pytest.fixture(scope="session")
def demo_folder(shared_folder):
    """The demo's output, to read only. A worker that comes second finds it finished."""
    with FileLock(shared_folder / "demo.lock"):
        if not (shared_folder / "demo" / "report.html").exists():
            dwimaps.demo(shared_folder / "demo")
    return shared_folder / "demo"


@pytest.fixture
def brief_training(monkeypatch):
    """For tests of how a training is handled, rather than of how accurate it is."""
    brief = training.Effort(12_000, 800, Schedule((32, 32), 240, 256, 0.012, 0.1))
    monkeypatch.setattr(training, "effort_for", lambda recipe: brief)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real scans, which is not part of the project."""
    folder = Path(os.environ.get("DWIMAPS_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        missing(f"the real scans are not at {folder}; set DWIMAPS_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def brain(real_data):
    """The real brain's scan, and its mask as an array."""
    folder = real_data / "brain-8-shells"
    return dwimaps.load(folder / "dwi.nii.gz"), nib.load(folder / "mask.nii.gz").get_fdata() > 0


@pytest.fixture
def notices():
    """All that is announced during the test."""
    heard, listener = [], progress.Listener()
    listener.notice = heard.append
    with progress.listening(listener):
        yield heard


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run the command line in this process; gives its exit status, output and errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["dwimaps", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return Outcome(ending.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def mrtrix():
    """Run one of MRtrix3's commands."""
    if not shutil.which("tensor2metric"):
        missing("MRtrix3 is not installed")
    return lambda *arguments: subprocess.run([*map(str, arguments), "-quiet"], check=True)
