"""Keeping two runs apart, by locks that a dead run never holds for long."""

import os
import secrets
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from dwimaps.core.notice import note
from dwimaps.core.progress import announce

_HEARTBEAT_SECONDS = 2.0
_SILENCE_SECONDS = 30.0
_POLL_SECONDS = 0.1


@contextmanager
def exclusive(path: Path, waiting: str) -> Iterator[None]:
    """Hold the lock of this name. `waiting` is the notice for when another run has it."""
    with ExitStack() as stack:
        try:
            try:
                stack.enter_context(system_lock(path, wait=False))
            except BlockingIOError:
                announce(waiting)
                stack.enter_context(system_lock(path, wait=True))
        except OSError:
            announce(
                note(
                    "The output's file system has no locks, so runs keep apart by marker files. "
                    f"The marker of a run that has died is taken over within {_SILENCE_SECONDS:g} "
                    "s."
                )
            )
            stack.enter_context(_marked(path.with_suffix(".marker"), waiting))
        yield


@contextmanager
def system_lock(path: Path, wait: bool) -> Iterator[None]:
    """Hold the system's lock on a file, which it frees however the run ends.

    Raises:
        BlockingIOError: another run holds it.
        OSError: any other means that this file system cannot lock, for which each has its own code.
    """
    if sys.platform == "win32":
        try:
            held = FileLock(path).acquire(timeout=-1 if wait else 0)
        except Timeout:
            raise BlockingIOError(path) from None
        with held:
            yield
        return
    # Not by filelock, some of whose releases take every failure for contention and wait for ever.
    import fcntl

    # In a shared folder the file may be another user's, and reading it is enough to lock it.
    is_anothers = path.exists() and not os.access(path, os.W_OK)
    with path.open("rb" if is_anothers else "ab") as file:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
        try:
            yield
        finally:
            with suppress(OSError):  # Closing frees it too, unless a forked child has the file.
                fcntl.flock(file, fcntl.LOCK_UN)


@contextmanager
def _marked(marker: Path, waiting: str) -> Iterator[None]:
    """Own a file that names this process, and keep changing it to show that the process lives."""
    owner = f"{socket.gethostname()}\n{os.getpid()}\n{secrets.token_hex(8)}\n"
    while not _create(marker, owner):
        _wait_for_release(marker, waiting)
    finished = threading.Event()
    heart = threading.Thread(target=_beat, args=(marker, owner, finished), daemon=True)
    heart.start()
    try:
        yield
    finally:
        finished.set()
        heart.join()
        if (_read(marker) or "").startswith(owner):
            marker.unlink(missing_ok=True)


def _create(marker: Path, owner: str) -> bool:
    try:
        with marker.open("x", encoding="utf-8") as stream:
            stream.write(owner)
    except FileExistsError:
        return False
    return True


def _read(marker: Path) -> str | None:
    try:
        return marker.read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return None


def _beat(marker: Path, owner: str, finished: threading.Event) -> None:
    # The contents change and not just the date, which NFS clients may cache for a minute.
    while not finished.wait(_HEARTBEAT_SECONDS):
        with suppress(OSError), marker.open("r+", encoding="utf-8") as stream:
            if stream.read().startswith(owner):
                stream.seek(0)
                stream.write(owner + secrets.token_hex(8))


def _wait_for_release(marker: Path, waiting: str) -> None:
    """Return once the marker is gone, having removed it if its owner is dead or silent.

    Silence is timed here, since the clocks of two nodes need not agree.
    """
    last, changed = None, time.monotonic()
    while (text := _read(marker)) is not None:
        is_silent = text == last and time.monotonic() - changed > _SILENCE_SECONDS
        if is_silent or _has_died_here(text):
            if _read(marker) == text:  # Another waiting run may have been quicker.
                marker.unlink(missing_ok=True)
            return
        if last is None:
            announce(waiting)
        if text != last:
            last, changed = text, time.monotonic()
        time.sleep(_POLL_SECONDS)


def _has_died_here(text: str) -> bool:
    """Whether a marker names a process of this machine that no longer exists."""
    with suppress(ValueError, OverflowError, PermissionError):
        host, process, _ = text.split("\n", 2)
        try:
            if host == socket.gethostname():
                os.kill(int(process), 0)
        except ProcessLookupError:
            return True
    return False
