"""The group level: one table of every scan's maps, and a page that leads to their reports."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.bids.index_page import render_index
from dwimaps.bids.layout import Series
from dwimaps.bids.names import INDEX, TABLE, Names
from dwimaps.bids.outcome import Gathered, Outcome, explain, outcome, within_datasets
from dwimaps.bids.record import StudyRecord, digest_of, images_of, read_records
from dwimaps.bids.scans import StudyScan, join_series, names_of
from dwimaps.bids.subset import Filters, passes
from dwimaps.bids.trainings import training_warnings
from dwimaps.core import progress
from dwimaps.core.errors import InputError
from dwimaps.core.maps import Status
from dwimaps.io.files import write_text
from dwimaps.io.text import read_text
from dwimaps.io.tsv import write_tsv
from dwimaps.regions.statistics import describe
from dwimaps.results.model_files import MASK, read_map
from dwimaps.results.record import ARBITRARY, map_info
from dwimaps.results.side_files import first_bytes, is_our_page, may_write

_COLUMNS = (
    *("participant_id", "session_id", "scan", "model", "map", "unit"),
    *("count", "mean", "sd", "median", "q1", "q3"),
)


def as_fitted(
    expected: Sequence[StudyScan], series: Sequence[Series], filters: Filters, output: Path
) -> list[StudyScan]:
    """The scans that have results, joined or not, and the expected ones that those leave out."""
    passing = [each for each in series if passes(each.entities, filters)]
    possible = [
        *expected,
        *join_series(passing, join_runs=False),
        *join_series(passing, join_runs=True),
        *(StudyScan.of([each]) for each in passing),
    ]
    wanted = {part for scan in expected for part in scan.parts}
    fitted: dict[Names, StudyScan] = {}
    covered: set[str] = set()
    for scan, names in names_of(possible, output).items():
        if names not in fitted and wanted.issuperset(scan.parts) and names.records():
            fitted[names] = scan
            covered.update(_fitted_images(names) or scan.images)
    missing = [
        scan
        for scan, names in names_of(expected, output).items()
        if names not in fitted
        and not covered.issuperset(scan.images)
        and not all(part.holds_only_baselines({}) for part in scan.parts)
    ]
    return sorted([*fitted.values(), *missing], key=lambda scan: scan.images)


def _fitted_images(names: Names) -> list[str]:
    with suppress(InputError):  # The damaged record is named when its scan is gathered.
        return [
            x for record in read_records(names).values() for x in record["bids"].get("images", ())
        ]
    return []


def gather(output: Path, scans: dict[StudyScan, Names], models: list[str] | None) -> list[Outcome]:
    """Write the table and the page for these scans, of these models or of all."""
    found = []
    with progress.task("Gathering", len(scans)) as advance:
        for scan, names in scans.items():
            found.append(_gather_scan(scan, names, models))
            advance(1)
    if all(each.outcome["status"] == "missing" for each in found):
        raise InputError(f"{output} holds no such results. Run the participant level first.")
    progress.announce(*training_warnings(found).values())
    if may_write(output / TABLE, is_our_table):
        rows = ([_cell(row[column]) for column in _COLUMNS] for each in found for row in each.rows)
        write_tsv(output / TABLE, _COLUMNS, rows)
    if may_write(output / INDEX, is_our_page):
        write_text(output / INDEX, render_index(found))
    return [each.outcome for each in found]


def is_our_table(path: Path) -> bool:
    """Whether it has just our columns. One to which the user has added, say, ages is theirs."""
    return first_bytes(path).startswith("\t".join(_COLUMNS).encode() + b"\n")


def _gather_scan(scan: StudyScan, names: Names, models: list[str] | None) -> Gathered:
    identity = {"participant_id": scan.subject, "session_id": scan.session, "scan": names.scan}
    try:
        records = {k: x for k, x in read_records(names).items() if models is None or k in models}
        outdated = _outdated(scan.root, records)
        records = {model: record for model, record in records.items() if model not in outdated}
        rows = [identity | row for record in records.values() for row in _summarise(names, record)]
        cause = read_text(names.failure) if names.failure.exists() else None
    except Exception as error:  # Whatever is wrong with one scan, the study goes on.
        cause = within_datasets(explain(error), scan.root, names.root)
        return Gathered(names, outcome(scan.subject, names.scan, "failed", error=cause))
    if outdated:
        status = "failed"
        cause = (
            f"The maps of {', '.join(outdated)} are left out, as the scan's image or gradient "
            "table has changed since. Run the participant level again, with --force."
        )
    elif records and cause:
        status, cause = "failed", f"Its earlier maps are gathered, but its last run failed. {cause}"
    else:
        status = "gathered" if records else "missing"
    found = outcome(scan.subject, names.scan, status, list(records), cause)
    return Gathered(names, found, records, rows)


def _outdated(root: Path, records: dict[str, StudyRecord]) -> list[str]:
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
    images = images_of(names, record)
    status = read_map(images["status"])[0].astype(np.uint8)
    fitted = (read_map(images[MASK])[0] != 0) & (status & Status.NOT_FITTED.value == 0)
    return [
        {"model": record["model"], "map": name, "unit": info["unit"]}
        | describe(read_map(images[name])[0][fitted & (status & map_info(info).void_status == 0)])
        for name, info in record["maps"].items()
        if info["components"] == 1 and name not in (MASK, "status")
        if not name.startswith(ARBITRARY)
    ]


def _cell(value: Any) -> Any:
    """BIDS has one spelling for a value that is absent."""
    is_absent = value in (None, "") or (isinstance(value, float) and np.isnan(value))
    return "n/a" if is_absent else value
