"""The shapes of a series' b-tensors, from `--bshape` or from a .bshape file."""

import os
from pathlib import Path
from typing import Any, NamedTuple

from dwimaps.core.arrays import Array
from dwimaps.core.b_tensors import clean_shapes
from dwimaps.core.errors import InputError
from dwimaps.io.discovery import find_beside, inherited_files
from dwimaps.io.files import as_path
from dwimaps.io.formats import GradientFile
from dwimaps.io.numbers import parse_numbers
from dwimaps.io.text import read_text


class Shapes(NamedTuple):
    """(N,) checked shapes, and the file that they came from, if any."""

    values: Array
    files: tuple[Path, ...]


def read_shapes(given: Any, image: Path | None, table: GradientFile, notices: list[str]) -> Shapes:
    """From a value, values or a path; by default from the file that goes with the series."""
    count, given = len(table.bvals), _found(image, table) if given is None else as_typed(given)
    if not isinstance(given, str | os.PathLike):
        return Shapes(clean_shapes(given, count), ())
    path = as_path(given)
    if isinstance(given, str) and not path.suffix[1:].isalpha() and not path.exists():
        raise InputError(
            f"--bshape {given} is neither a number nor a file. Give 1 for linear, 0 for spherical "
            "and -0.5 for planar encoding, or a file with a value for each volume. Repeat the "
            "option for each series."
        )
    values = parse_numbers(read_text(path), path, notices)
    try:
        if 1 not in values.shape:
            raise InputError("b-tensor shapes are one row or one column, as b-values are.")
        return Shapes(clean_shapes(values, count), (path,))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def as_typed(given: Any) -> Any:
    """The number that a text from the command line stands for; anything else as it is."""
    try:
        return float(given.replace("−", "-")) if isinstance(given, str) else given
    except ValueError:
        return given


def _found(image: Path | None, table: GradientFile) -> Path | None:
    """Beside the image, beside the table, or higher up in a BIDS dataset."""
    places = [place for place in (image, table.files[0]) if place is not None]
    beside = next(filter(None, (find_beside(place, "bshape") for place in places)), None)
    return beside or (next(inherited_files(image, ".bshape"), None) if image else None)
