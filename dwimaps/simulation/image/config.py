"""The keys of [substrate] that describe an image."""

import re
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError
from dwimaps.core.label_image import LabelImage
from dwimaps.core.notice import note
from dwimaps.simulation.config_section import ConfigSection
from dwimaps.simulation.image.segmentation import Segmentation, distinct_values, segment
from dwimaps.simulation.substrate import CELL, COMPARTMENTS, EXTRA, INTRA, MYELIN

_DEFAULT_LABELS = {EXTRA: 0, INTRA: 1, MYELIN: 2, CELL: 3}
_VOXEL_SIZES = (1e-3, 100.0)  # µm
_RANGE = re.compile(r"\s*(-?\d+)\s*(?:(:|-|–|\.\.)\s*(-?\d+)?)?\s*")
_UNNAMED, _SHOWN = -1, 6


def read_segmentation(table: ConfigSection, notices: list[str]) -> Segmentation:
    """The table's "image" must have been read into a `LabelImage`."""
    image: LabelImage = table.get("image")
    labels = _three_dimensional(image)
    voxel_size = _voxel_size(table, image, notices)
    is_periodic = table.choice("edges", ("mirror", "periodic"), "mirror") == "periodic"
    named = ConfigSection(table.get("labels", {}), table.name("labels"), COMPARTMENTS)
    ranges = {COMPARTMENTS.index(name): _ranges(named, name) for name in named.values}
    values = distinct_values(labels, image.name)
    return segment(labels, values, _media_of(values, ranges, image.name), voxel_size, is_periodic)


def _three_dimensional(image: LabelImage) -> Array:
    labels = image.labels
    if labels.dtype.kind not in "biuf":
        raise InputError(f"{image.name} must be a file, or an array of whole numbers.")
    if labels.ndim < 3 or not labels.size or np.prod(labels.shape[3:]) > 1:
        raise InputError(
            f"{image.name} has the shape {labels.shape}. Give one volume with three axes; for a "
            "cross-section that is the same at every height, make the third one voxel long."
        )
    return labels.squeeze(tuple(range(3, labels.ndim)))


def _voxel_size(table: ConfigSection, image: LabelImage, notices: list[str]) -> tuple[float, ...]:
    if "voxel_size" not in table and image.voxel_size is None:
        raise InputError(
            f"{image.name} has no header that gives the size of its voxels in microns. Add "
            "substrate.voxel_size, in µm: one value, or three for x, y and z."
        )
    given = table.get("voxel_size", image.voxel_size)
    sizes = as_floats(given, table.name("voxel_size"))
    is_sensible = ((sizes >= _VOXEL_SIZES[0]) & (sizes <= _VOXEL_SIZES[1])).all()
    if sizes.shape not in ((), (1,), (3,)) or not is_sensible or isinstance(given, bool):
        raise InputError(
            f"The voxel size is {given!r:.60}. Give substrate.voxel_size in µm, from "
            f"{_VOXEL_SIZES[0]:g} to {_VOXEL_SIZES[1]:g}: one value, or three for x, y and z."
        )
    sizes = np.broadcast_to(sizes, 3)
    if image.voxel_size and not np.allclose(sizes, image.voxel_size, 1e-3, 0):
        own = " × ".join(f"{size:g}" for size in image.voxel_size)
        notices.append(note(f"substrate.voxel_size overrides the image's own, {own} µm."))
    return tuple(sizes.tolist())


def _ranges(named: ConfigSection, name: str) -> list[tuple[float, float]]:
    """The lowest and highest value of each range that a compartment is given."""
    given = named.get(name)
    if isinstance(given, str):
        given = given.split(",")
    elif isinstance(given, np.ndarray):
        given = given.tolist()
    entries = given if isinstance(given, list | tuple) else [given]
    ranges = [_range(entry) for entry in entries]
    if not all(low <= high for low, high in ranges):
        raise InputError(
            f"{named.name(name)} is {named.get(name)!r:.60}. Give a whole number, a range such as "
            '"1:500" or "4:", or a list of those.'
        )
    return ranges


def _range(entry: Any) -> tuple[float, float]:
    """NaN for what is no range."""
    if isinstance(entry, range) and entry.step == 1:
        return entry.start, entry.stop - 1
    if isinstance(entry, list | tuple | np.ndarray) and len(entry) == 2:
        return _range(entry[0])[0], _range(entry[1])[1]
    if not (found := _RANGE.fullmatch(str(entry).removesuffix(".0"))):
        return np.nan, np.nan
    low, is_range, high = found.groups()
    return int(low), int(high) if high else np.inf if is_range else int(low)


def _media_of(values: Array, ranges: dict[int, list[tuple[float, float]]], name: str) -> Array:
    """The compartment of each value. One that `ranges` lacks keeps its default, if that is free."""
    media = np.full(len(values), _UNNAMED)
    for medium, own in ranges.items():
        claimed = np.zeros(len(values), bool)
        for low, high in own:
            claimed[np.searchsorted(values, low) : np.searchsorted(values, high, "right")] = True
        if (twice := claimed & (media != _UNNAMED)).any():
            raise InputError(
                f"substrate.labels gives the label {values[twice][0]} to both "
                f"{COMPARTMENTS[media[twice][0]]} and {COMPARTMENTS[medium]}. Keep one."
            )
        media[claimed] = medium
    for medium, default in _DEFAULT_LABELS.items():
        if medium not in ranges:
            media[(values == default) & (media == _UNNAMED)] = medium
    if len(unnamed := values[media == _UNNAMED]):
        listed = ", ".join(map(str, unnamed[:_SHOWN]))
        more = f" and {len(unnamed) - _SHOWN:,} more, up to {unnamed[-1]}"
        raise InputError(
            f"{name} has labels that nothing names: {listed}{more * (len(unnamed) > _SHOWN)}. By "
            "default 0 is outside, 1 axon, 2 myelin and 3 cell. Name others in substrate.labels, "
            f'such as labels = {{ intra = "1:{max(values[-1], 1)}" }}.'
        )
    return media
