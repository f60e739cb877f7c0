"""The files that the workflow reads and writes."""

import glob
import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from dipy.workflows.multi_io import connect_output_paths

from dwimaps.core.errors import InputError, one_of
from dwimaps.core.grid import to_image
from dwimaps.core.privacy import public_path
from dwimaps.dipy.units import conversion
from dwimaps.io.discovery import stem_of
from dwimaps.io.files import PathLike, as_path, disk_errors, ensure_writable, write_json
from dwimaps.io.nifti import write_image
from dwimaps.io.sidecar import used_fields
from dwimaps.io.text import read_json
from dwimaps.results.model_files import MASK, RECORD, faulty_field
from dwimaps.results.notices import LEVELS, with_plain_notices
from dwimaps.results.orientation import header_description
from dwimaps.results.record import ARBITRARY, ModelOutput

# Not fit.json, whose readers take lengths to be in µm and times in ms.
DESCRIPTION = "maps.json"
_DESCRIBED = ("version", "model", "summary", "equation", "citation", "notices", LEVELS, "status")


def matching(given: Any) -> list[Path]:
    """The files of a path, a pattern, or a list of those."""
    if isinstance(given, list | tuple) and given:
        return [path for item in given for path in matching(item)]
    path = as_path(given)
    found = [path] if path.exists() else sorted(map(Path, glob.glob(str(path))))  # noqa: PTH207
    if not found:
        raise InputError(f"No file matches {path}. Check the path.")
    return found


def one_for_each(images: list[Path], given: Any, role: str) -> list[Any]:
    """For each image its own file, or the one file or word that they all share."""
    if given is None or (isinstance(given, str) and given in ("auto", "none")):
        return [None if given == "none" else given] * len(images)
    files = matching(given)
    if len(files) not in (1, len(images)):
        raise InputError(
            f"{given} matches {len(files)} {role} for {len(images)} images. Give one, or one each."
        )
    return files * (len(images) // len(files))


def output_folders(
    inputs: list[list[Any]], out_dir: PathLike, strategy: str, mix_names: bool
) -> list[Path]:
    """Each image's folder by DIPY's rules. Where those make images share one, each gets its own."""
    one_of("--out_strat", strategy, ["absolute", "append", "prepend"])
    # DIPY 1.11 takes and gives text, not paths.
    files = [list(map(str, column)) for column in inputs if isinstance(column[0], Path)]
    _, outputs = connect_output_paths(
        files, str(as_path(out_dir)), [""], output_strategy=strategy, mix_names=mix_names
    )
    outputs = [[Path(folder)] for (folder,) in outputs]
    sharing: dict[Path, list[Path]] = {}
    images = [image.absolute() for image in inputs[0]]
    for (folder,), image in zip(outputs, images, strict=True):
        sharing.setdefault(folder, []).append(image)
    folders: list[Path] = []
    for (folder,), image in zip(outputs, images, strict=True):
        if len(sharing[folder]) > 1:
            common = os.path.commonpath([other.parent for other in sharing[folder]])
            folder = folder / image.parent.relative_to(common) / stem_of(image)
        if str(folder).casefold() in (str(earlier).casefold() for earlier in folders):
            raise InputError(f"{image} and another image would share {folder}. Run them apart.")
        folders.append(folder)
    return folders


def _description(folder: Path) -> dict[str, Any]:
    """What an earlier run says of a model's folder; nothing if there was none."""
    if (folder / RECORD).exists():
        raise InputError(f"{folder} holds the results of `dwimaps fit`. Choose another --out_dir.")
    if not os.path.lexists(folder / DESCRIPTION):
        return {}
    description = read_json(folder / DESCRIPTION)
    if faulty_field(description, {"model": str, "arguments": dict, "maps": dict}):
        raise _foreign(folder / DESCRIPTION)
    return description


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} was not written by dwimaps, so not even --force replaces it. Move it away, or "
        "choose another --out_dir."
    )


def _listed_maps(folder: Path) -> dict[str, Path]:
    names = _description(folder).get("maps", ())
    return {name: folder / f"{name}.nii.gz" for name in names if name.isidentifier()}


def saved_maps(folder: Path) -> dict[str, Path]:
    """By name, the maps that an earlier run finished writing in a model's folder."""
    return {} if _description(folder).get("unfinished") else _listed_maps(folder)


def refuse_foreign(folder: Path, names: Iterable[str]) -> None:
    """Make sure that writing these maps would overwrite none but an earlier run's."""
    for name in sorted(set(names) - _listed_maps(folder).keys()):
        if os.path.lexists(folder / f"{name}.nii.gz"):
            raise _foreign(folder / f"{name}.nii.gz")


def save(folder: Path, output: ModelOutput, arguments: dict[str, Any]) -> None:
    """Write a model's maps in DIPY's units, and their description.

    That comes first, marked as unfinished, so that a run cut short still owns its files.
    """
    maps = output.maps
    names = [name for name in maps.rows if not name.startswith(ARBITRARY)]
    conversions = {name: conversion(name, maps.info[name]) for name in names}
    # The record's entry holds the grade; its unit gives way to DIPY's.
    entries = output.record["maps"]
    described = {name: {**entries[name], **asdict(info)} for name, (_, info) in conversions.items()}
    description = {
        key: value for key, value in with_plain_notices(output.record).items() if key in _DESCRIBED
    }
    description["arguments"] = {name: _recorded(name, x) for name, x in arguments.items()}
    description["maps"] = described | {MASK: output.record["maps"][MASK]}
    ensure_writable(folder)
    with disk_errors(folder):
        for earlier in _listed_maps(folder).values():
            earlier.unlink(missing_ok=True)
    write_json(folder / DESCRIPTION, description | {"unfinished": True})
    for name, (divisor, info) in conversions.items():
        image = to_image(maps.rows[name] / divisor, maps.mask)
        header = header_description(name, output.record, info)
        write_image(folder / f"{name}.nii.gz", image, maps.grid, description=header)
    write_image(
        folder / f"{MASK}.nii.gz",
        maps.mask,
        maps.grid,
        description=header_description(MASK, output.record),
    )
    write_json(folder / DESCRIPTION, description)


def _recorded(name: str, value: Any) -> Any:
    """An argument without what could name a person."""
    if name == "sidecar" and isinstance(value, Mapping):
        return used_fields(value)
    return public_path(value) if isinstance(value, str | os.PathLike) else value
