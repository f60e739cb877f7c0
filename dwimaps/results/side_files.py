"""The files beside the maps: telling those that dwimaps wrote from a user's of the same name."""

import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.core.progress import announce
from dwimaps.io.nifti import read_image
from dwimaps.io.text import read_json
from dwimaps.models.registry import find_model
from dwimaps.results.model_files import RECORD

BEST_MODEL = "best_model"
REPORT = "report.html"
# Every page carries this, so that a later run knows that it may replace the file.
GENERATOR_TAG = '<meta name="generator" content="dwimaps">'
# And a picture that stands alone names this as its software.
PICTURE_SOFTWARE = "dwimaps"


def may_write(
    path: Path, is_ours: Callable[[Path], bool], notices: list[str] | None = None
) -> bool:
    """Whether the place is free or holds a file of dwimaps'.

    If not, a notice goes to `notices`, or by default is announced.
    """
    if not os.path.lexists(path) or is_ours(path):
        return True
    tell = announce if notices is None else notices.append
    tell(
        warning(
            f"{path} was not written by dwimaps, so it is left as it is.",
            "Move it away to get the file that dwimaps would write there.",
        )
    )
    return False


def first_bytes(path: Path) -> bytes:
    """Enough of a file to recognise it by; nothing if it is no readable file."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return stream.read(2048)
    return b""


def is_our_page(path: Path) -> bool:
    """Whether dwimaps wrote this HTML file."""
    return GENERATOR_TAG.encode() in first_bytes(path)


def is_our_picture(path: Path) -> bool:
    """Whether dwimaps wrote this PNG file."""
    return f"tEXtSoftware\0{PICTURE_SOFTWARE}".encode() in first_bytes(path)


def best_model_files(folder: Path) -> tuple[Path, Path]:
    """The map, and the names of its labels."""
    return folder / f"{BEST_MODEL}.nii.gz", folder / f"{BEST_MODEL}.json"


def is_our_best_model(path: Path) -> bool:
    """For either of the two files: whether the labels are models', and the map holds only those."""
    image, labels = best_model_files(path.parent)
    try:
        names = read_json(labels)
        for name in map(str, names.values()):
            if not (path.parent / name / RECORD).is_file():
                find_model(name)
    except (InputError, OSError):
        return False
    if len(names) < 2 or list(names) != [str(k + 1) for k in range(len(names))]:
        return False
    try:
        values = read_image(image)[0]
    except InputError:  # Ours, unless it is no gzip file that was merely lost or cut short.
        return first_bytes(image)[:2] in (b"", b"\x1f\x8b")
    known = np.isin(values, range(len(names) + 1)) | np.isnan(values)
    return values.dtype == np.float32 and bool(known.all())


def remove_side_files(folder: Path) -> None:
    """Remove the report and best_model that dwimaps wrote, before their maps change."""
    if is_our_page(folder / REPORT):
        (folder / REPORT).unlink(missing_ok=True)
    # The map goes first, so that it never lies without its labels.
    image, labels = best_model_files(folder)
    if is_our_best_model(image):
        image.unlink(missing_ok=True)
        labels.unlink(missing_ok=True)
