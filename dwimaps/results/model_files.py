"""The files of one model's folder: a NIfTI image for each map, and fit.json."""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, cast

import numpy as np

from dwimaps.core import progress
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid, to_rows
from dwimaps.core.maps import Maps
from dwimaps.core.parallel import job_count
from dwimaps.io.files import read_errors, write_json
from dwimaps.io.nifti import read_image, write_image
from dwimaps.io.text import read_json
from dwimaps.results.notices import restore_notices, with_plain_notices
from dwimaps.results.orientation import header_description
from dwimaps.results.record import FSL_FORMAT, FitRecord, map_info

FORMAT = 1
RECORD = "fit.json"
MASK = "mask"

_MOST_WRITERS = 4
# What every record of format 1 has, as the type of each value.
_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("version", "model", "summary", "equation", "citation", "command"), str),
    **dict.fromkeys(("options", "maps", "constants", "inputs", "status"), dict),
    **dict.fromkeys(("notices", "undetermined"), list),
    "n_parameters": int,
    "comparable": str | None,
    "echo_times": list | None,
    "signal": dict | None,
}
_INPUT_FIELDS: dict[str, Any] = {
    **dict.fromkeys(("shape", "tables", "volumes_used"), list),
    **dict.fromkeys(("dwi", "sigma"), object),
    "fingerprint": str,
    "has_affine": bool,
    "voxels": int,
    "acquisition": dict,
}
_MAP_FIELDS = {"unit": str, "meaning": str, "components": int}


class DamagedMapError(InputError):
    """A map that is missing or cannot be read."""


def check_format(record: Any, path: Path, newest: int = FORMAT) -> None:
    """Refuse a record that this version cannot read whole."""
    found = record.get("format")
    if not isinstance(found, int) or found < 1:
        raise InputError(f"{path} has no format number, so dwimaps did not write it. Move it away.")
    if found > newest:
        raise InputError(
            f"{path} is in format {found}, from dwimaps {record.get('version', '?')}; this version "
            f"reads up to format {newest}. Upgrade dwimaps."
        )


def model_folders(folder: Path) -> list[Path]:
    """The folders of the finished models in an output folder."""
    return sorted(record.parent for record in folder.glob(f"[!.]*/{RECORD}"))


def read_record(folder: Path) -> FitRecord:
    """The folder's fit.json."""
    path = folder / RECORD
    if not path.is_file():
        inner = model_folders(folder)
        hint = (
            f"one model's folder, such as {inner[0]}"
            if inner
            else "a folder that `dwimaps fit` wrote"
        )
        raise InputError(f"{folder} has no {RECORD}. Give {hint}.")
    return read_record_file(path, "Fit the model again with --force.")


def read_record_file(path: Path, remedy: str) -> FitRecord:
    """A record with every field of its format. `remedy` says what to do about a damaged one."""
    record = read_json(path)
    check_format(record, path, FSL_FORMAT)
    fault = faulty_field(record, _FIELDS) or faulty_field(record["inputs"], _INPUT_FIELDS)
    for entry in () if fault else record["maps"].values():
        fault = fault or faulty_field(entry, _MAP_FIELDS)
    if record["format"] == FSL_FORMAT and not _is_rotation(record.get("bvec_to_world")):
        fault = fault or "bvec_to_world"
    if fault := fault or faulty_field(record["maps"], {"status": dict, MASK: dict}):
        raise InputError(f"{path} is damaged: '{fault}' is missing or of the wrong kind. {remedy}")
    restore_notices(record)
    return cast(FitRecord, record)


def _is_rotation(value: Any) -> bool:
    with suppress(TypeError, ValueError):
        matrix = np.array(value, np.float64)
        return matrix.shape == (3, 3) and np.allclose(matrix @ matrix.T, np.eye(3), atol=1e-4)
    return False


def faulty_field(record: Any, fields: Mapping[str, Any]) -> str | None:
    """The first of these fields that the record lacks, or has with another type."""
    for name, kind in fields.items():
        if not (isinstance(record, dict) and name in record and isinstance(record[name], kind)):
            return name
    return None


def owned_files(folder: Path) -> set[str]:
    """The files that dwimaps wrote in a model's folder. Its record may lack all but their list."""
    path = folder / RECORD
    if not os.path.lexists(path):
        return set()
    try:
        record = read_json(path)
        check_format(record, path, FSL_FORMAT)
        if fault := faulty_field(record, {"model": str, "maps": dict}):
            raise InputError(f"{path} is damaged: it lacks '{fault}'.")
    except InputError as error:
        raise InputError(
            f"{error}\nWithout that record, dwimaps cannot tell its files from yours. Move "
            f"{folder} away, or choose another folder."
        ) from None
    return file_names(cast(FitRecord, record))


def file_names(record: FitRecord) -> set[str]:
    """The files that dwimaps wrote for this record."""
    return {RECORD, *(f"{name}.nii.gz" for name in record["maps"])}


def write_files(folder: Path, maps: Maps, record: FitRecord, jobs: int | None) -> None:
    """Write into an empty folder, several maps at once."""

    def write(name: str) -> None:
        image = maps.mask if name == MASK else maps.image(name)
        write_image(
            folder / f"{name}.nii.gz",
            image,
            maps.grid,
            description=header_description(name, record),
        )

    # The largest first, so that no thread is left alone with one at the end.
    names = [*sorted(maps.rows, key=lambda name: -maps.rows[name].size), MASK]
    with (
        progress.task(f"Writing {record['model']}", len(names)) as advance,
        ThreadPoolExecutor(min(job_count(jobs), _MOST_WRITERS)) as pool,
    ):
        for _ in pool.map(write, names):
            advance(1)
    write_json(folder / RECORD, with_plain_notices(record))


def map_files(folder: Path, record: FitRecord) -> dict[str, Path]:
    """Where each map lies in a model's folder."""
    return {name: folder / f"{name}.nii.gz" for name in record["maps"]}


def read_maps(folder: Path, record: FitRecord) -> Maps:
    """The maps that the record lists."""
    return read_map_files(map_files(folder, record), record)


def read_map_files(files: Mapping[str, Path], record: FitRecord) -> Maps:
    """Some of a record's maps, from their files by name. The mask must be among them."""
    shape = tuple(record["inputs"]["shape"])
    image, stored = read_map(files[MASK])
    grid = (
        Grid(shape, stored.affine, stored.header) if record["inputs"]["has_affine"] else Grid(shape)
    )
    maps = Maps(grid, _reshaped(image, shape, files[MASK]) != 0)
    for name, path in files.items():
        if name != MASK:
            info = map_info(record["maps"][name])
            further = (info.components,) if info.components > 1 else ()
            image = _reshaped(read_map(path)[0], shape + further, path)
            maps.rows[name] = to_rows(image, maps.mask).astype(
                np.uint8 if name == "status" else np.float32
            )
            maps.info[name] = info
    return maps


def read_map(path: Path) -> tuple[Array, Grid]:
    """An image that dwimaps wrote, and its grid."""
    with read_errors(path), suppress(FileNotFoundError):
        path.open("rb").close()  # A map that may not be read is not thereby damaged.
    try:
        return read_image(path)
    except InputError:
        fault = "damaged" if path.exists() else "missing"
        raise DamagedMapError(f"{path} is {fault}. Run the fit again, which remakes it.") from None


def _reshaped(image: Array, shape: tuple[int, ...], path: Path) -> Array:
    if [size for size in image.shape if size > 1] != [size for size in shape if size > 1]:
        raise InputError(
            f"{path} has the shape {image.shape}, but {RECORD} says {shape}. "
            "It was changed after the fit; fit the model again with --force."
        )
    return image.reshape(shape)
