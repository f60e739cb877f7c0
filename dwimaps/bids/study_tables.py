"""The tables of a whole study in long form, and their sidecars."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from dwimaps.bids.names import PROFILES, REGIONS, TABLE
from dwimaps.bids.outcome import Gathered
from dwimaps.bids.study_values import StudyValues
from dwimaps.bids.table_request import TableRequest
from dwimaps.core.errors import InputError
from dwimaps.core.grades import GRADES
from dwimaps.core.notice import warning
from dwimaps.core.privacy import public_path
from dwimaps.core.progress import announce
from dwimaps.core.version import __version__
from dwimaps.io.files import write_json
from dwimaps.io.header import image_path
from dwimaps.io.text import read_json
from dwimaps.io.tsv import write_tsv
from dwimaps.regions.by_region import REGION_COLUMNS
from dwimaps.regions.profiles import PROFILE_COLUMNS
from dwimaps.results.side_files import first_bytes, may_write

_SCAN_COLUMNS = ("participant_id", "session_id", "scan")
_COLUMNS = {
    TABLE: (*_SCAN_COLUMNS, *(x for x in REGION_COLUMNS if x not in ("label", "name"))),
    REGIONS: (*_SCAN_COLUMNS, *REGION_COLUMNS, "grade"),
    PROFILES: (*_SCAN_COLUMNS, *PROFILE_COLUMNS, "grade"),
}
_MEANINGS = {
    "participant_id": "The subject",
    "session_id": "The session, where the study has sessions",
    "scan": "The scan's entities, which tell apart the scans of one session",
    "model": "The model that was fitted",
    "map": "One of its scalar maps",
    "unit": "The unit of the map's statistics; n/a for a pure number",
    "label": "The region's value in the label image",
    "name": "The region's name",
    "tract": "The bundle, by the name of its file",
    "point": "The place along the bundle, from 0 at the end that FirstPoint gives",
    "count": "The voxels of the region, or the streamlines at the point, that have a value",
    "mean": "Their mean, weighted as Options says",
    "sd": "Their standard deviation, as of a sample",
    "median": "Their median",
    "q1": "Their lower quartile",
    "q3": "Their upper quartile",
    "grade": f"How well this scan measures the map: {', '.join(GRADES)}",
}
_PROGRAM = "dwimaps"


def is_our_table(path: Path) -> bool:
    """Whether it has just our columns. One to which the user has added, say, ages is theirs."""
    return first_bytes(path).startswith("\t".join(_COLUMNS[path.name]).encode() + b"\n")


def our_tables(output: Path) -> list[str]:
    """The names of those that are there."""
    return [name for name in _COLUMNS if is_our_table(output / name)]


def write_tables(
    output: Path, scans: Sequence[Gathered], values: StudyValues, request: TableRequest | None
) -> None:
    """Those that have rows. Only one scan's are in memory at a time."""
    _write(output / TABLE, ((scan, scan.rows) for scan in scans))
    if request is not None and values.regions:
        rows = ((scan, tables.regions) for _, scan, tables in values.each_scan())
        if _write(output / REGIONS, rows):
            _write_sidecar(output / REGIONS, request, {})
    if request is not None and values.profiles:
        points = ((scan, x.rows()) for _, scan, each in values.each_scan() for x in each.profiles)
        if _write(output / PROFILES, points):
            _write_sidecar(output / PROFILES, request, {"FirstPoint": values.first_ends})
    for name, has_rows in ((REGIONS, values.regions), (PROFILES, values.profiles)):
        if not has_rows and is_our_table(output / name):
            announce(
                warning(
                    f"{name} is from an earlier run, and may not match {TABLE}.",
                    "Run the group level with its labels or tracts to renew it.",
                )
            )


def _write(path: Path, scans: Iterable[tuple[Gathered, Iterable[dict[str, Any]]]]) -> bool:
    """False if a user's file is in the way."""
    if not may_write(path, is_our_table):
        return False
    columns = _COLUMNS[path.name]
    write_tsv(path, columns, (x for scan, rows in scans for x in _cells(scan, rows, columns)))
    return True


def _cells(
    scan: Gathered, rows: Iterable[dict[str, Any]], columns: Sequence[str]
) -> Iterator[list[Any]]:
    identity = (scan.outcome["participant_id"], scan.session, scan.names.scan)
    for row in rows:
        grade = scan.records[row["model"]]["maps"][row["map"]].get("trust")
        whole = dict(zip(_SCAN_COLUMNS, identity, strict=True), **row, grade=grade)
        yield [_cell(whole[column]) for column in columns]


def _cell(value: Any) -> Any:
    """BIDS has one spelling for a value that is absent."""
    is_absent = value in (None, "") or (isinstance(value, float) and math.isnan(value))
    return "n/a" if is_absent else value


def _write_sidecar(table: Path, request: TableRequest, further: dict[str, Any]) -> None:
    path = table.with_suffix(".json")
    if may_write(path, _is_our_sidecar):
        columns = {name: {"Description": _MEANINGS[name]} for name in _COLUMNS[table.name]}
        options = {name: _recorded(value) for name, value in request.given.items()}
        maker = {"Name": _PROGRAM, "Version": __version__}
        write_json(path, {**columns, **further, "Options": options, "GeneratedBy": maker})


def _recorded(value: Any) -> Any:
    if isinstance(value, int):
        return value
    if isinstance(value, list) and all(map(image_path, value)):
        return list(map(_recorded, value))
    return public_path(path) if (path := image_path(value)) else "an image in memory"


def _is_our_sidecar(path: Path) -> bool:
    with suppress(InputError, KeyError, TypeError):
        return bool(read_json(path)["GeneratedBy"]["Name"] == _PROGRAM)
    return False
