"""Machine code on disk, in files that are named for all that went into them.

So a file is never out of date, and any versions, processors and runs may share the folder.
"""

import os
import re
import time
import uuid
from contextlib import suppress
from functools import cache
from pathlib import Path

import xxhash

from dwimaps.core.cache import cache_folder
from dwimaps.core.notice import note, warning
from dwimaps.core.progress import announce

COMPILING = note("Compiling kernels for this machine. This happens once; they are then cached.")

_DAY = 86_400
_KEPT_SECONDS = 60 * _DAY
_KEPT_BYTES = 250_000_000
_CHECKSUM_BYTES = 16
_OUR_FILES = re.compile(r"[\w.]+-[0-9a-f]{32}\.nbc(\.[0-9a-f]{32}\.part)?")


def code_folder() -> Path:
    """Under NUMBA_CACHE_DIR if that is set, and otherwise in dwimaps' own cache."""
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen, "dwimaps") if chosen else cache_folder("kernels")


def load_code(name: str, key: str) -> bytes | None:
    """What was saved under this name and `fingerprint`, if it is there and whole."""
    path = _path(name, key)
    try:
        contents = path.read_bytes()
    except OSError:
        return None
    checksum, code = contents[:_CHECKSUM_BYTES], contents[_CHECKSUM_BYTES:]
    if checksum != _checksum(key, code):
        announce(note(f"Damaged kernels in {path.parent} are compiled again."))
        return None
    # The time of change marks the last use, since many file systems record no time of access.
    with suppress(OSError):
        if path.stat().st_mtime < time.time() - _DAY:
            os.utime(path)
    return code


def save_code(name: str, key: str, code: bytes) -> None:
    """The file appears whole or not at all. A failure costs only time, so it is a notice."""
    path = _path(name, key)
    part = path.with_name(f"{path.name}.{uuid.uuid4().hex}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        _prune(path.parent)
        part.write_bytes(_checksum(key, code) + code)
        part.replace(path)
    except OSError as error:
        with suppress(OSError):
            part.unlink()
        announce(
            warning(
                f"Kernels cannot be saved in {path.parent}, so every run compiles them again. The "
                f"cause: {error.strerror}.",
                "Set NUMBA_CACHE_DIR to a writable folder with room.",
            )
        )


def _path(name: str, key: str) -> Path:
    return code_folder() / f"{name}-{key}.nbc"


def _checksum(key: str, code: bytes) -> bytes:
    return xxhash.xxh3_128_digest(key.encode() + code)


@cache
def _prune(folder: Path) -> None:
    """Once a process, delete what has long been unused, and the least recent beyond a size."""
    entries = []
    for path in folder.iterdir():
        # Another run may be pruning too.
        with suppress(OSError):
            if _OUR_FILES.fullmatch(path.name):
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
    total = 0
    for used, size, path in sorted(entries, reverse=True):
        total += size
        if total > _KEPT_BYTES or used < time.time() - _KEPT_SECONDS:
            with suppress(OSError):
                path.unlink()
