"""Reading streamlines from .tck, .trk and .trx files."""

import shutil
import tempfile
import threading
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import note, warning
from dwimaps.io.files import read_errors

_ENDINGS = (".tck", ".trk", ".trx", ".tck.gz", ".trk.gz")
# Python's filters of warnings are the whole process's.
_catching_warnings = threading.Lock()


def tract_stem(name: str) -> str:
    """A file's name without the ending of its format."""
    return next((name[: -len(x)] for x in _ENDINGS if name.lower().endswith(x)), name)


def read_tracts(path: Path, notices: list[str]) -> dict[str, list[Array]]:
    """A file's bundles, each a list of (points, 3) streamlines in RAS and mm.

    Each group of a .trx is a bundle under its own name. Any other file holds one, named "".
    """
    with read_errors(path):
        path.open("rb").close()
    if tract_stem(path.name) == path.name:
        raise InputError(
            f"{path} is not a .tck, .trk or .trx file. Convert it, with MRtrix3's tckconvert for "
            "example. For an image of a tract, use --labels or --weights."
        )
    try:
        is_trx = path.suffix.lower() == ".trx"
        bundles = _read_trx(path) if is_trx else {"": _read_with_nibabel(path, notices)}
    except MemoryError:
        raise
    except Exception as error:  # The readers raise a dozen kinds for a damaged file.
        raise InputError(
            f"{path} cannot be read as streamlines ({str(error) or type(error).__name__:.100}). "
            "It may be cut short, or of another format than its name says. Write it again."
        ) from None
    return {name: _with_length(lines, path, notices) for name, lines in bundles.items()}


def _read_with_nibabel(path: Path, notices: list[str]) -> list[Array]:
    import nibabel.streamlines
    from nibabel.streamlines.tractogram_file import HeaderWarning

    with _catching_warnings, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        streamlines = nibabel.streamlines.load(str(path)).streamlines
    notices += [
        warning(f"The header of {path.name} is incomplete: {x.message}", "Check its profile.")
        for x in caught
        if issubclass(x.category, HeaderWarning)
    ]
    return list(streamlines)


def _read_trx(path: Path) -> dict[str, list[Array]]:
    from trx import trx_file_memmap

    with tempfile.TemporaryDirectory() as folder:
        # The library opens a file for writing, which a read-only atlas does not allow.
        opened: Any = trx_file_memmap.load(str(shutil.copyfile(path, Path(folder, "copy.trx"))))
        try:
            lines = list(opened.streamlines.copy())
            groups = {name: np.ravel(x).tolist() for name, x in sorted(opened.groups.items())}
        finally:
            opened.close()
    return {name: [lines[k] for k in members] for name, members in groups.items()} or {"": lines}


def _with_length(lines: list[Array], path: Path, notices: list[str]) -> list[Array]:
    """Those that are finite, and longer than a point."""
    kept = [x for x in lines if np.isfinite(x).all() and (x != x[:1]).any()]
    if kept and len(kept) < len(lines):
        notices.append(
            note(
                f"{len(lines) - len(kept):,} of the {len(lines):,} streamlines of {path.name} are "
                "left out: they have no length, or points that are not numbers."
            )
        )
    return kept
