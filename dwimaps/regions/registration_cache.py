"""Registrations kept between runs, each under the digest of its two images."""

import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.cache import cache_folder
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.notice import warning
from dwimaps.core.version import __version__
from dwimaps.io.files import atomic_path, disk_errors, ensure_writable
from dwimaps.regions.registration import register
from dwimaps.regions.transform import Transform
from dwimaps.regions.volume import Volume

_AFFINES, _SHIFTS = ("grid_to_scan", "grid_to_template"), ("towards_template", "towards_scan")


def registered(scan: Volume, template: Volume, notices: list[str]) -> Transform:
    """The cached result of `register`, or a new one, which is then cached."""
    digest = fingerprint(__version__, scan.values, scan.affine, template.values, template.affine)
    path = cache_folder("registrations") / f"{digest}.npz"
    # What is missing or damaged is registered again.
    with (
        suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile),
        path.open("rb") as stream,
    ):
        return _restored(dict(np.load(stream)))
    found = register(scan, template)
    # Half precision holds a shift to a few thousandths of a voxel. A first run uses it too, so
    # that its table is that of every later run.
    arrays = {name: getattr(found, name).astype(np.float16) for name in _SHIFTS}
    arrays |= {name: getattr(found, name) for name in _AFFINES}
    try:
        _store(path, arrays)
    except InputError:
        notices.append(
            warning(
                "The registration could not be cached, so the next run repeats it.",
                "Set DWIMAPS_CACHE_DIR to a writable folder.",
            )
        )
    return _restored(arrays)


def _store(path: Path, arrays: dict[str, Array]) -> None:
    ensure_writable(path.parent)
    with disk_errors(path.parent), atomic_path(path) as temporary:
        np.savez(temporary, **arrays)  # type: ignore[arg-type]


def _restored(arrays: dict[str, Array]) -> Transform:
    return Transform(*(arrays[name].astype(np.float64) for name in (*_AFFINES, *_SHIFTS)))
