"""What every run rebuilds from the models in its folder: the best_model map and the report."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core import progress
from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo, Maps
from dwimaps.core.notice import warning
from dwimaps.io.files import disk_errors, write_json, write_text
from dwimaps.io.nifti import write_image
from dwimaps.io.text import read_json
from dwimaps.models.registry import model_names
from dwimaps.report.contents import FolderContents
from dwimaps.results.folder import SIDE_FILES_LOCK, OutputFolder
from dwimaps.results.model_files import (
    check_format,
    faulty_field,
    model_folders,
    read_maps,
    read_record,
)
from dwimaps.results.notices import restore_notices
from dwimaps.results.orientation import with_world_axes
from dwimaps.results.origin import is_same_scan
from dwimaps.results.record import FitRecord, ModelOutput
from dwimaps.results.side_files import (
    BEST_MODEL,
    REPORT,
    best_model_files,
    is_our_best_model,
    is_our_page,
    may_write,
    remove_side_files,
)

COMPARISON = "comparison.json"
_COMPARISON_FIELDS = {
    **dict.fromkeys(("version", "command"), str),
    **dict.fromkeys(("notices", "table"), list),
    **dict.fromkeys(("units", "models", "inputs"), dict),
    "curves": object,
}
_SCAN_FIELDS = {"fingerprint": str, "shape": list, "acquisition": dict}


def best_model_map(outputs: Sequence[ModelOutput]) -> tuple[Maps | None, tuple[str, ...]]:
    """The map of the lowest BIC among the largest set of comparable models, and their names."""
    groups: dict[str, list[ModelOutput]] = {}
    for output in outputs:
        if key := output.record["comparable"]:
            groups.setdefault(key, []).append(output)
    group = max(groups.values(), key=len, default=[])
    if len(group) < 2:
        return None, ()
    criteria = np.stack([output.maps.rows["BIC"] for output in group])
    labels = np.where(np.isnan(criteria), np.inf, criteria).argmin(axis=0) + 1
    rows = np.where(np.isnan(criteria).all(axis=0), np.nan, labels).astype(np.float32)
    info = MapInfo("", "The model with the lowest BIC")
    best = Maps(group[0].maps.grid, group[0].maps.mask, {BEST_MODEL: rows}, {BEST_MODEL: info})
    return best, tuple(output.record["model"] for output in group)


def rebuild(folder: OutputFolder, fresh: FolderContents, report: bool) -> None:
    """Bring the derived files up to date. `fresh` holds what this run has in memory."""
    with folder.locked([SIDE_FILES_LOCK]):
        records, comparison = _records(folder.path), _own_comparison(folder.path)
        _mark_other_scans(fresh, records, comparison)
        wanted = {path: x for path, x in records.items() if report or x["comparable"]}
        outputs = _with_maps(wanted, fresh.models)
        best, compared = best_model_map(outputs)
        with disk_errors(folder.path):
            remove_side_files(folder.path)
        if best is not None:
            _write_best_model(folder.path, best, compared)
        if report and may_write(folder.path / REPORT, is_our_page):
            from dwimaps.report.folder_page import render_folder

            contents = replace(
                fresh,
                models=list(map(with_world_axes, outputs)),
                best_model=best,
                compared=compared,
                comparison=comparison,
            )
            with progress.task("Writing the report"):
                write_text(folder.path / REPORT, render_folder(contents))


def read_comparison(folder: Path) -> dict[str, Any] | None:
    """The record that `compare` left here, if any."""
    path = folder / COMPARISON
    if not os.path.lexists(path):
        return None
    record = read_json(path)
    check_format(record, path)
    fault = faulty_field(record, _COMPARISON_FIELDS) or faulty_field(record["inputs"], _SCAN_FIELDS)
    if fault:
        raise InputError(f"{path} lacks '{fault}', so it is no whole comparison. Move it away.")
    restore_notices(record)
    return record


def _own_comparison(folder: Path) -> dict[str, Any] | None:
    try:
        return read_comparison(folder)
    except InputError as error:
        progress.announce(warning(f"{COMPARISON} is left out of the report: {error}"))
        return None


def _records(folder: Path) -> dict[Path, FitRecord]:
    """Of each model's folder, in the order in which models are listed."""
    records = {}
    for path in model_folders(folder):
        try:
            # A copy that the user made under another name is not one more model.
            if (record := read_record(path))["model"] == path.name:
                records[path] = record
        except InputError as error:
            _leave_out(path, error)
    order = {name: rank for rank, name in enumerate(model_names(with_added=True))}
    return dict(sorted(records.items(), key=lambda item: order.get(item[0].name, len(order))))


def _with_maps(records: dict[Path, FitRecord], fresh: Sequence[ModelOutput]) -> list[ModelOutput]:
    in_memory = {output.record["inputs"]["fingerprint"]: output for output in fresh}
    outputs = []
    for path, record in records.items():
        try:
            known = in_memory.get(record["inputs"]["fingerprint"])
            outputs.append(known or ModelOutput(read_maps(path, record), record))
        except InputError as error:
            _leave_out(path, error)
    return outputs


def _leave_out(path: Path, error: InputError) -> None:
    progress.announce(warning(f"{path} is left out of the report and of {BEST_MODEL}: {error}"))


def _mark_other_scans(
    fresh: FolderContents, records: dict[Path, FitRecord], comparison: dict[str, Any] | None
) -> None:
    """Give a notice, now and in the report, to each result that is not of this run's scan."""
    latest: Any = fresh.models[0].record if fresh.models else fresh.comparison
    stored: dict[str, Any] = {record["model"]: record for record in records.values()}
    if comparison is not None:
        stored["The comparison"] = comparison
    for name, record in stored.items():
        if latest is not None and not is_same_scan(record["inputs"], latest["inputs"]):
            notice = warning(
                f"{name} was made from another image or gradient table than the latest "
                "results in this folder.",
                "If the scan was replaced, make it again with --force.",
            )
            progress.announce(notice)
            record["notices"].insert(0, notice)


def _write_best_model(folder: Path, best: Maps, compared: Sequence[str]) -> None:
    image, labels = best_model_files(folder)
    if may_write(image, is_our_best_model) and may_write(labels, is_our_best_model):
        # The map comes last, so that it never lies without its labels.
        write_json(labels, {str(label): name for label, name in enumerate(compared, 1)})
        write_image(image, best.image(BEST_MODEL), best.grid, description=f"{BEST_MODEL}, no unit")
