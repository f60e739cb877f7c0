"""File systems whose flock fails, as Lustre's and some NFS mounts' does."""

import errno
import os
import socket
import subprocess
import sys
import threading

import pytest

import dwimaps
from dwimaps.results import locks

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True, params=[errno.ENOSYS, 524])
def no_flock(request, monkeypatch):
    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)


def test_a_fit_runs_past_the_marker_of_a_dead_run(dwi, tmp_path, notices):
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    marker = tmp_path / "out/.dwimaps/dti.marker"
    marker.parent.mkdir(parents=True)
    marker.write_text(f"{socket.gethostname()}\n{dead.pid}\nx\n", encoding="utf-8")
    dwimaps.fit(dwi, "dti", output=tmp_path / "out", report=False)
    assert (tmp_path / "out/dti/FA.nii.gz").exists()
    assert any("has no locks" in text for text in notices)
    assert not any("Waiting" in text for text in notices)
    assert not list(marker.parent.glob("*.marker"))


@pytest.mark.parametrize(
    "code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.EACCES, errno.EINVAL, errno.EIO, errno.EAGAIN]
)
def test_any_failure_that_waiting_does_not_end_falls_back(tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locks.exclusive(tmp_path / "a.lock", "Waiting"):
        assert (tmp_path / "a.marker").exists()


@pytest.mark.parametrize("text", ["another-node\n1\nx\n", ""])
def test_a_silent_marker_is_taken_over(tmp_path, monkeypatch, notices, text):
    monkeypatch.setattr(locks, "_SILENCE_SECONDS", 0.2)
    (tmp_path / "a.marker").write_text(text, encoding="utf-8")
    with locks.exclusive(tmp_path / "a.lock", "Waiting"):
        assert str(os.getpid()) in (tmp_path / "a.marker").read_text(encoding="utf-8").split()
    assert "Waiting" in notices


def test_a_living_run_keeps_its_turn_beyond_the_time_of_silence(tmp_path, monkeypatch):
    monkeypatch.setattr(locks, "_HEARTBEAT_SECONDS", 0.02)
    monkeypatch.setattr(locks, "_SILENCE_SECONDS", 1.0)
    entered = threading.Event()

    def rival():
        with locks.exclusive(tmp_path / "a.lock", "Waiting"):
            entered.set()

    thread = threading.Thread(target=rival)
    with locks.exclusive(tmp_path / "a.lock", "Waiting"):
        thread.start()
        assert not entered.wait(1.5)
    thread.join()
    assert entered.is_set()
