"""A table of the maps by region."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dwimaps.core import progress
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import to_rows
from dwimaps.core.maps import Maps, Status
from dwimaps.core.notice import warning
from dwimaps.io.discovery import stem_of
from dwimaps.io.files import PathLike, as_path, ensure_writable, read_errors
from dwimaps.io.header import ImageLike, image_path
from dwimaps.io.label_names import find_label_names, read_label_names
from dwimaps.io.nifti import read_on_grid
from dwimaps.io.tsv import write_tsv
from dwimaps.regions.statistics import describe_groups
from dwimaps.results.model_files import RECORD, model_folders, read_maps, read_record
from dwimaps.results.record import ARBITRARY

COLUMNS = ("model", "map", "unit", "label", "name", "count", "mean", "sd", "median", "q1", "q3")

_MOST_LABELS = 65_535
_LARGEST_LABEL = 2**53  # Beyond this, floats skip whole numbers.


def stats(
    folder: PathLike,
    labels: ImageLike | ArrayLike | None = None,
    output: PathLike | None = None,
    *,
    lut: PathLike | None = None,
    weights: ImageLike | ArrayLike | None = None,
    resample: bool = False,
) -> list[dict[str, Any]]:
    """Count, mean, sd, median and quartiles of each scalar map in each region.

    Voxels outside the mask, those that were not fitted, and NaN values are left out. So are those
    in which a map means nothing, such as R where there are few axons.

    Args:
        folder: what `fit` wrote, or one model's folder in it.
        labels: an image or array of whole numbers on the maps' grid, where 0 is no region.
        output: a TSV file to write the table to.
        lut: a table of the labels' names: TSV, CSV, JSON, FreeSurfer's, ITK-SNAP's or FSL's XML.
            By default it is looked for beside the labels.
        weights: a soft mask, such as a tissue's probability, which weights each voxel. Alone it
            makes one region, with the label 1; with `labels` it applies within each region.
        resample: bring labels and weights from another grid onto the maps', through their affines.

    Returns:
        The table's rows.
    """
    if labels is None and (weights is None or lut is not None):
        raise InputError("Give the regions with --labels, or a soft mask alone with --weights.")
    if not isinstance(resample, bool | np.bool_):
        raise InputError(f"resample must be True or False, not {resample!r:.60}.")
    path = as_path(folder)
    if output is not None:
        _refuse_other_file(as_path(output))
    with read_errors(path):
        inner = [] if (path / RECORD).exists() else model_folders(path)
    rows, notices = [], list[str]()
    for model_folder in inner or [path]:
        record = read_record(model_folder)
        maps = read_maps(model_folder, record)
        regions = _read_labels(labels, maps, resample, notices)
        shares = _read_weights(weights, maps, resample, notices)
        rows += [{"model": record["model"], **row} for row in _summarise(maps, regions, shares)]
    names = _names({row["label"] for row in rows}, labels, lut, weights, notices)
    for row in rows:
        row["name"] = names.get(row["label"], "")
    progress.announce(*dict.fromkeys(notices))
    if output is not None:
        ensure_writable(as_path(output).parent)
        write_tsv(output, COLUMNS, ([row[column] for column in COLUMNS] for row in rows))
    return rows


def _refuse_other_file(path: Path) -> None:
    """An earlier table may be replaced, and an empty file; anything else is the user's."""
    header = "\t".join(COLUMNS).encode()
    if path.exists():
        with read_errors(path), path.open("rb") as stream:
            start = stream.read(len(header))
        if start not in (header, b""):
            raise InputError(f"{path} exists and is not a table from `stats`. Choose another name.")


def _called(role: str, given: Any) -> str:
    path = image_path(given)
    return f"The {role} {path}" if path else f"The {role}"


def _read_labels(labels: Any, maps: Maps, resample: bool, notices: list[str]) -> Array:
    """Each voxel's label, on the grid. Without labels, all are one region."""
    if labels is None:
        return np.ones(maps.grid.shape, np.int64)
    values = read_on_grid(labels, maps.grid, "label image", resample=resample, notices=notices)
    values = np.nan_to_num(values.astype(np.float64), posinf=0.5, neginf=0.5)
    called, whole = _called("label image", labels), np.rint(values)
    if np.abs(values - whole).max() > 1e-3 or np.abs(whole).max() > _LARGEST_LABEL:
        raise InputError(
            f"{called} holds fractions. Labels must be whole numbers; resample them with "
            "nearest-neighbour interpolation, or give a soft mask with --weights."
        )
    if not whole.any():
        raise InputError(f"{called} is 0 everywhere. Give one with regions.")
    if (count := len(np.unique(whole[whole != 0]))) > _MOST_LABELS:
        raise InputError(
            f"{called} has {count:,} different values, and the limit is {_MOST_LABELS:,}. "
            "Give an image of regions, not of intensities."
        )
    return whole.astype(np.int64)


def _read_weights(weights: Any, maps: Maps, resample: bool, notices: list[str]) -> Array:
    """(voxels,) the weight of each row of the maps, scaled to at most 1. NaN counts as 0."""
    if weights is None:
        return np.ones(len(maps.rows["status"]))
    image = read_on_grid(
        weights, maps.grid, "weight image", resample=resample, linear=True, notices=notices
    )
    values = to_rows(np.where(np.isnan(image), 0.0, image), maps.mask).astype(np.float64)
    called = _called("weight image", weights)
    if invalid := np.count_nonzero((values < 0) | np.isinf(values)):
        raise InputError(f"{called} is negative or infinite in {invalid:,} voxels. Set those to 0.")
    if not values.any():
        raise InputError(f"{called} is 0 everywhere in the maps' mask. Give one that covers it.")
    return values / values.max()


def _names(
    present: set[int], labels: Any, lut: PathLike | None, weights: Any, notices: list[str]
) -> dict[int, str]:
    """The regions' names. A soft mask's one region is named after its file."""
    if labels is None:
        path = image_path(weights)
        return {1: stem_of(path)} if path else {}
    if lut is not None:
        table: Path | None = as_path(lut)
        names = read_label_names(as_path(lut), notices, present)
    elif image := image_path(labels):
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


def _summarise(maps: Maps, regions: Array, weights: Array) -> list[dict[str, Any]]:
    """A row for each scalar map and label, with its name still empty."""
    labels, of_rows = np.unique(regions[regions != 0]), to_rows(regions, maps.mask)
    fitted = maps.rows["status"] & Status.NOT_FITTED.value == 0
    used = fitted & (of_rows != 0) & (weights > 0)
    groups = np.searchsorted(labels, of_rows[used])
    rows = []
    for name, info in maps.info.items():
        if info.components == 1 and name != "status" and not name.startswith(ARBITRARY):
            values = maps.meaningful(name)[used]
            found = describe_groups(values, weights[used], groups, len(labels))
            rows += [
                {"map": name, "unit": info.unit, "label": label, "name": "", **statistics}
                for label, statistics in zip(labels.tolist(), found, strict=True)
            ]
    return rows
