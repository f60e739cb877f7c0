"""Writing files whole or not at all, and explaining what the disk refuses."""

import errno
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.errors import InputError

PathLike = str | os.PathLike[str]

_LONGEST_NAME = 255
_FULL = {errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", errno.ENOSPC)}


def as_path(path: PathLike) -> Path:
    """`path` as a Path, with a leading ~ expanded."""
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"Expected the name of a file, not {path!r:.60}.")
    if path == "":  # Path would take it for the current folder.
        raise InputError(
            "A path is empty, as when a shell variable is not set. Give a name, or . for the "
            "current folder."
        )
    file = Path(path)
    with suppress(RuntimeError):  # No such user: the tilde is part of the name.
        file = file.expanduser()
    if _is_too_long(file):
        raise InputError(
            f"The path {str(path)[:40]}… is too long for a disk. Choose a shorter one."
        )
    return file


def _is_too_long(path: Path) -> bool:
    try:
        path.lstat()
    except OSError as error:
        return error.errno == errno.ENAMETOOLONG or any(len(p) > _LONGEST_NAME for p in path.parts)
    except UnicodeError:
        raise InputError(f"The path {str(path)!a} cannot be spelt on this system.") from None
    return False


@contextmanager
def read_errors(path: Path) -> Iterator[None]:
    """Turn a failure to open or read `path` into an InputError."""
    try:
        yield
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        if os.path.isdir(path):  # noqa: PTH112 - Path.is_dir can raise as well.
            raise InputError(f"{path} is a folder. Give the file itself.") from None
        raise InputError(
            f"{path} cannot be read ({error.strerror or error}). Check the path and permissions."
        ) from None


@contextmanager
def disk_errors(folder: PathLike) -> Iterator[None]:
    """Turn a failure to write in `folder`, such as a full disk, into an InputError."""
    try:
        yield
    except OSError as error:
        if error.errno in _FULL:
            raise InputError(
                f"The disk that holds {folder} is full ({error.strerror}). Finished results are "
                "whole. Free some space or choose another folder, and run the command again."
            ) from None
        raise InputError(
            f"Cannot write to {folder} ({error.strerror or error}). "
            "Check its permissions, or choose another place for the output."
        ) from None


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a hidden sibling with the same suffixes, which replaces `path` on success."""
    target = as_path(path)
    temporary = target.parent / f".part-{secrets.token_hex(6)}{''.join(target.suffixes)}"
    try:
        yield temporary
        temporary.replace(target)
    finally:
        with suppress(OSError):
            temporary.unlink()


def ensure_writable(folder: PathLike, needed_bytes: int = 0) -> None:
    """Create `folder`, and make sure that it takes files and has `needed_bytes` free."""
    place = as_path(folder)
    with disk_errors(place):
        if place.exists() and not place.is_dir():
            raise InputError(f"{place} is a file, but a folder is needed. Choose another name.")
        place.mkdir(parents=True, exist_ok=True)
        # Permission bits miss read-only mounts, quotas and access lists, so try it.
        probe = place / f".part-{secrets.token_hex(6)}"
        try:
            probe.write_bytes(b"\0")
        finally:
            probe.unlink(missing_ok=True)
        free = shutil.disk_usage(place).free
    if free < needed_bytes:
        raise InputError(
            f"The results need about {name_size(needed_bytes)}, but {place} has {name_size(free)} "
            "free. Free some space or choose another folder."
        )


def name_size(count: float) -> str:
    """A number of bytes for a message, such as "4.2 GB"."""
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:,.1f} {unit}"
    return f"{count:.0f} bytes"


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text with LF line ends, atomically."""
    write_lines(path, [text])


def write_lines(path: PathLike, lines: Iterable[str]) -> None:
    """As `write_text`, for a text that comes in pieces and is never held whole."""
    with disk_errors(path), atomic_path(path) as temporary, temporary.open("wb") as stream:
        # A file name that is not valid Unicode must not lose the record that mentions it.
        stream.writelines(line.encode("utf-8", "backslashreplace") for line in lines)


def write_bytes(path: PathLike, content: bytes) -> None:
    """Write a file atomically."""
    with disk_errors(path), atomic_path(path) as temporary:
        temporary.write_bytes(content)


def write_json(path: PathLike, record: Any) -> None:
    """Write strict JSON atomically. Numbers that are not finite become null."""
    text = json.dumps(_plain(record), indent=2, ensure_ascii=False, allow_nan=False)
    write_text(path, text + "\n")


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def short_name(source: object) -> str:
    """What a notice calls a file. Notices are stored with the maps, so they name no folder."""
    return source.name if isinstance(source, Path) else str(source)
