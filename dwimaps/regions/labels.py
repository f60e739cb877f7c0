"""The images that say where regions are: labels, their names, and weights."""

from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid
from dwimaps.core.notice import warning
from dwimaps.io.discovery import stem_of
from dwimaps.io.files import as_path
from dwimaps.io.geometry import reorient
from dwimaps.io.header import image_path, is_image, open_image
from dwimaps.io.label_names import find_label_names, read_label_names
from dwimaps.io.nifti import read_on_grid
from dwimaps.regions.request import Request

_MOST_LABELS = 65_535
_LARGEST_LABEL = 2**53  # Beyond this, floats skip whole numbers.


def called(role: str, given: Any) -> str:
    """What a message calls an image."""
    path = image_path(given)
    return f"The {role} {path}" if path else f"The {role}"


def is_on_another_grid(given: Any, grid: Grid) -> bool:
    """Whether an image has other voxels, in whatever order. An array has no grid of its own."""
    if not is_image(given):
        return False
    own = open_image(given).grid
    return reorient(np.broadcast_to(0, own.shape), own, grid) is None


def _read(
    given: Any, grid: Grid, role: str, resample: bool, notices: list[str], linear: bool = False
) -> Array:
    """`read_on_grid`, whose advice to resample would misplace an atlas."""
    try:
        return read_on_grid(given, grid, role, resample=resample, linear=linear, notices=notices)
    except InputError as error:
        if resample or grid.affine is None or not is_on_another_grid(given, grid):
            raise
        raise InputError(
            f"{error} If it belongs to an atlas, give the atlas's FA image with --template."
        ) from None


def read_labels(labels: Any, grid: Grid, resample: bool, notices: list[str]) -> Array:
    """Each voxel's label, in the grid's shape."""
    values = _read(labels, grid, "label image", resample, notices)
    values = np.nan_to_num(values.astype(np.float64), posinf=0.5, neginf=0.5)
    image, whole = called("label image", labels), np.rint(values)
    if np.abs(values - whole).max() > 1e-3 or np.abs(whole).max() > _LARGEST_LABEL:
        raise InputError(
            f"{image} holds fractions. Labels must be whole numbers; resample them with "
            "nearest-neighbour interpolation, or give a soft mask with --weights."
        )
    if not whole.any():
        raise InputError(f"{image} is 0 everywhere. Give one with regions.")
    if (count := len(labels_in(whole))) > _MOST_LABELS:
        raise InputError(
            f"{image} has {count:,} different values, and the limit is {_MOST_LABELS:,}. "
            "Give an image of regions, not of intensities."
        )
    return whole.astype(np.int64)


def labels_in(image: Array) -> Array:
    """(regions,) rising, without 0."""
    return np.unique(image[image != 0])


def read_weights(weights: Any, grid: Grid, resample: bool, notices: list[str]) -> Array:
    """Each voxel's weight, in the grid's shape. NaN counts as 0."""
    image = _read(weights, grid, "weight image", resample, notices, linear=True)
    return np.where(np.isnan(image), 0.0, image).astype(np.float64)


def checked_weights(values: Array, weights: Any, place: str) -> Array:
    """Those of the image `weights` that lie in some `place`, scaled to at most 1."""
    image = called("weight image", weights)
    if invalid := np.count_nonzero((values < 0) | np.isinf(values)):
        raise InputError(f"{image} is negative or infinite in {invalid:,} voxels. Set those to 0.")
    if not values.any():
        raise InputError(f"{image} is 0 everywhere in {place}. Give one that covers it.")
    return values / values.max()


def region_names(present: set[int], request: Request, notices: list[str]) -> dict[int, str]:
    """By label. A soft mask's one region is named after its file."""
    if request.labels is None:
        path = image_path(request.weights)
        return {1: request.weights_name or stem_of(path)} if path else {}
    if request.lut is not None:
        table: Path | None = as_path(request.lut)
        names = read_label_names(as_path(request.lut), notices, present)
    elif image := image_path(request.labels):
        names, table = find_label_names(image, notices, present)
    else:
        return {}
    if table and (lacking := sorted(present - names.keys())):
        listed = ", ".join(map(str, lacking[:8])) + (", …" if len(lacking) > 8 else "")
        notices.append(
            warning(
                f"{table.name} has no name for {len(lacking):,} of the {len(present):,} labels: "
                f"{listed}.",
                "Check that it belongs to this label image; --lut gives another.",
            )
        )
    return names
