"""The group level's work on one scan, which any thread or worker of a cluster can do."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np

from dwimaps.bids.names import Names
from dwimaps.bids.outcome import Gathered, explain, outcome, within_datasets
from dwimaps.bids.protocols import ScanProtocol
from dwimaps.bids.record import StudyRecord, digest_of, images_of, read_records
from dwimaps.bids.scan_tables import tabulate_scan
from dwimaps.bids.scans import StudyScan
from dwimaps.bids.table_request import TableRequest
from dwimaps.core.acquisition import from_record
from dwimaps.core.errors import InputError
from dwimaps.core.maps import STATUS_MEANINGS, Status
from dwimaps.estimators.driver import OUTLIERS
from dwimaps.io.header import open_image
from dwimaps.io.text import read_text
from dwimaps.regions.model_maps import StoredModel, fitted_rows, tabulated
from dwimaps.regions.statistics import describe
from dwimaps.results.model_files import MASK

_Records = dict[str, StudyRecord]


def gather_scan(
    scan: StudyScan, names: Names, models: list[str] | None, request: TableRequest | None
) -> tuple[Gathered, ScanProtocol | None]:
    """Its share of the group, for these models or all; and its protocol, if it has results."""
    if not (names.root.is_dir() and scan.root.is_dir()):
        raise InputError(
            f"A worker cannot see {scan.root} and {names.root}. The group level reads its files "
            "on the workers: put both on a disk that all share, or leave out --scheduler."
        )
    try:
        current = read_records(names)
        outdated = _outdated(scan.root, current)
        current = {model: record for model, record in current.items() if model not in outdated}
        records = {k: x for k, x in current.items() if models is None or k in models}
        outdated = [model for model in outdated if models is None or model in models]
        rows = [row for record in records.values() for row in _summarise(names, record)]
        causes = _earlier_faults(names, outdated, bool(records))
        protocol = _protocol(names, records)
    except Exception as error:  # Whatever is wrong with one scan, the study goes on.
        cause = within_datasets(explain(error), scan.root, names.root)
        failure = outcome(scan.subject, names.scan, "failed", error=cause)
        return Gathered(names, scan.session, failure), None
    tables = None
    if request is not None and records:
        try:
            tables = tabulate_scan(names, current, list(records), request.for_scan(scan))
            # The rows stay on disk.
            tables = replace(tables, regions=[], profiles=[])
            causes += [f"A tract is left out. {fault}" for fault in tables.faults]
        except Exception as error:
            causes.append(f"It is left out of the tables by region and tract. {explain(error)}")
    cause = within_datasets(" ".join(causes), scan.root, names.root)
    status = "missing" if not (records or outdated) else "failed" if cause else "gathered"
    found = outcome(scan.subject, names.scan, status, list(records), cause or None)
    found["snr"] = _snr(records)
    found["rejected"], found["incomplete"] = _rejected(records, rows), _incomplete(records)
    found["overlap"] = tables.agreement.overlap if tables and tables.agreement else None
    brief = {model: _without_bulk(record) for model, record in records.items()}
    return Gathered(names, scan.session, found, brief, rows, tables), protocol


def _earlier_faults(names: Names, outdated: list[str], has_maps: bool) -> list[str]:
    if outdated:
        return [
            f"The maps of {', '.join(outdated)} are left out, as the scan's image or gradient "
            "table has changed since. Run the participant level again, with --force."
        ]
    if not names.failure.exists():
        return []
    return [
        "Its earlier maps are gathered, but its last run failed. " * has_maps
        + read_text(names.failure)
    ]


def _outdated(root: Path, records: _Records) -> list[str]:
    """The models whose source files have changed or gone."""
    sources = {model: record["bids"].get("sources", {}) for model, record in records.items()}
    now: dict[str, str | None] = {}
    for name in {name for files in sources.values() for name in files}:
        with suppress(InputError):  # Such as a link whose content DataLad has dropped.
            now[name] = digest_of(root / name) if os.path.lexists(root / name) else None
    return [
        model
        for model, files in sources.items()
        if any(now.get(name, digest) != digest for name, digest in files.items())
    ]


def _summarise(names: Names, record: StudyRecord) -> list[dict[str, Any]]:
    """Each scalar map's statistics over the mask's fitted voxels in which it has a meaning."""
    maps = StoredModel(record, images_of(names, record)).read()
    fitted = fitted_rows(maps)
    return [
        {"model": record["model"], "map": name, "unit": maps.info[name].unit}
        | describe(maps.meaningful(name)[fitted])
        for name in tabulated(maps)
    ]


def _protocol(names: Names, records: _Records) -> ScanProtocol | None:
    if not records:
        return None
    record = next(iter(records.values()))
    grid = open_image(images_of(names, record)[MASK]).grid
    return ScanProtocol(from_record(record["inputs"]["acquisition"]), np.sort(grid.voxel_size))


def _snr(records: _Records) -> float | None:
    """As the scan showed it, and never one that was assumed."""
    gradings = [record["grading"] for record in records.values() if "grading" in record]
    return next((x["snr"] for x in gradings if not x["snr_is_assumed"]), None)


def _rejected(records: _Records, rows: list[dict[str, Any]]) -> float | None:
    """The share of the samples that --robust left out, in the model where it is largest."""
    shares = [
        row["mean"] / len(records[row["model"]]["inputs"]["volumes_used"])
        for row in rows
        if row["map"] == OUTLIERS and row["count"]
    ]
    return max(shares, default=None)


def _incomplete(records: _Records) -> float | None:
    """The share of the voxels that lack samples, in the model where it is largest."""
    lacking = STATUS_MEANINGS[Status.SAMPLES_LEFT_OUT]
    shares = (x["status"][lacking] / max(x["inputs"]["voxels"], 1) for x in records.values())
    return max(shares, default=None)


def _without_bulk(record: StudyRecord) -> StudyRecord:
    """With only what the page reads, since every scan's is held until then."""
    brief = {k: x for k, x in record.items() if k not in ("signal", "bids", "inputs", "training")}
    brief["inputs"] = {"voxels": record["inputs"]["voxels"]}
    if training := record.get("training"):
        brief["training"] = {"id": training.get("id")}
    return cast(StudyRecord, brief)
