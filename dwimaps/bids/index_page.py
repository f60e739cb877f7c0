"""The page of a whole study."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from dwimaps.bids.outcome import Gathered, table_notices
from dwimaps.bids.record import StudyRecord
from dwimaps.bids.request import FILES
from dwimaps.bids.standing_out import OutlyingScans
from dwimaps.bids.study_plots import profile_sections, quality_section, region_sections, scan_link
from dwimaps.bids.study_values import StudyValues
from dwimaps.bids.trainings import training_name, training_warnings
from dwimaps.core.grades import GRADES
from dwimaps.core.maps import STATUS_MEANINGS, Status
from dwimaps.core.progress import typed_command
from dwimaps.estimators.driver import SD
from dwimaps.report.blocks import Folded
from dwimaps.report.document import Notice, Section, Table, render_document
from dwimaps.report.privacy import without_private_text
from dwimaps.report.wording import listed, with_unit

_NOT_SHOWN = ("S0", "BIC")
_MOST_UNFOLDED = 40
_NUMBER = re.compile(
    r"(?<![\w.-])\d+(?:,\d{3})*(?:\.\d+)?(?:e[+-]\d+)?(?!\w)"
)  # but none in a name


def render_index(
    scans: Sequence[Gathered], values: StudyValues, outlying: OutlyingScans, is_registered: bool
) -> str:
    """The scans that lack results, the plots, then for each model a row a scan, and the notices."""
    models = dict.fromkeys(model for scan in scans for model in scan.records)
    sections = [
        *_problems(scans),
        quality_section(scans, outlying, is_registered),
        *region_sections(values, outlying),
        *profile_sections(values, outlying),
        *(_model(model, [scan for scan in scans if model in scan.records]) for model in models),
        *_notices(scans),
    ]
    subjects = {scan.outcome["participant_id"] for scan in scans}
    lead = (
        f"Participants: {len(subjects)}. Scans with results: "
        f"{sum(bool(scan.records) for scan in scans)} of {len(scans)}. "
        "group.tsv has the statistics of every map."
    )
    return render_document("Study overview", sections, lead=lead, command=typed_command())


def _problems(scans: Sequence[Gathered]) -> list[Section]:
    rows = [
        [scan_link(scan), bool(scan.records), scan.outcome["error"] or "It has not been fitted."]
        for scan in scans
        if scan.outcome["error"] or not scan.records
    ]
    table = Table(["scan", "has results", "cause"], rows)
    return [Section("Failed or missing", [table])] if rows else []


def _model(model: str, scans: Sequence[Gathered]) -> Section:
    medians = [
        {
            with_unit(row["map"], row["unit"]): row["median"]
            for row in scan.rows
            if row["model"] == model and not (row["map"] in _NOT_SHOWN or row["map"].endswith(SD))
        }
        for scan in scans
    ]
    columns = dict.fromkeys(column for found in medians for column in found)
    not_fitted, records = STATUS_MEANINGS[Status.NOT_FITTED], [x.records[model] for x in scans]
    rows = [
        [scan_link(scan), x["inputs"]["voxels"], x["status"][not_fitted], *map(found.get, columns)]
        for scan, x, found in zip(scans, records, medians, strict=True)
    ]
    blocks: list[Any] = [f"{records[0]['summary']}. Medians over each scan's mask."]
    if voidable := _voidable(records):
        blocks.append(f"Those of {listed(voidable)} leave out voxels that lack what they measure.")
    if differing := _differing_options(records):
        blocks.append(Notice(f"These scans were not fitted alike: they differ in {differing}."))
    header = ["scan", "voxels", not_fitted, *columns]
    if mixed := training_warnings(scans).get(model):
        blocks.append(Notice(mixed))
        header.insert(1, "training")
        for row, record in zip(rows, records, strict=True):
            row.insert(1, training_name(record))
    table = Table(header, rows)
    blocks.append(table if len(rows) <= _MOST_UNFOLDED else Folded("Every scan", [table]))
    if grades := _grade_counts(records):
        blocks += ["In how many scans each map has each grade.", Table(["map", *GRADES], grades)]
    return Section(model, blocks)


def _voidable(records: Sequence[StudyRecord]) -> list[str]:
    """The maps that mean nothing in some kinds of voxel."""
    maps = {name: x for record in records for name, x in record["maps"].items()}
    return [name for name, x in maps.items() if x.get("void_status") and not name.endswith(SD)]


def _grade_counts(records: Sequence[StudyRecord]) -> list[list[Any]]:
    counts = Counter(
        (name, info["trust"])
        for record in records
        for name, info in record["maps"].items()
        if "trust" in info
    )
    names = dict.fromkeys(name for name, _ in counts)
    return [[name, *(counts[name, grade] for grade in GRADES)] for name in names]


def _differing_options(records: Sequence[StudyRecord]) -> str:
    options = [record["options"] | {"version": record["version"]} for record in records]
    names = sorted({name for given in options for name in given} - set(FILES))
    return ", ".join(x for x in names if len({repr(given.get(x)) for given in options}) > 1)


def _notices(scans: Sequence[Gathered]) -> list[Section]:
    alike = defaultdict(list)
    for scan in scans:
        for model, record in scan.records.items():
            for notice in record["notices"]:
                alike[model, tuple(_NUMBER.split(notice))].append(notice)
    counts = Counter({(model, _merged(texts)): len(texts) for (model, _), texts in alike.items()})
    for model, mixed in training_warnings(scans).items():
        counts[model, mixed] = sum(model in scan.records for scan in scans)
    for text, names in table_notices(scans).items():
        counts["all", without_private_text(text)] += len(names)
    rows: list[list[Any]] = [[count, *key] for key, count in counts.most_common()]
    lead = "Where a number differs between scans, brackets give its range."
    return [Section("Notices", [lead, Table(["scans", "model", "notice"], rows)])] if rows else []


def _merged(notices: Sequence[str]) -> str:
    """One text for notices that differ only in their numbers, such as each scan's sigma."""
    numbers = zip(*map(_NUMBER.findall, notices), strict=True)
    return _NUMBER.sub(lambda _: _range_of(next(numbers)), notices[0])


def _range_of(numbers: Sequence[str]) -> str:
    rising = sorted(set(numbers), key=lambda text: float(text.replace(",", "")))
    return rising[0] if len(rising) == 1 else f"[{rising[0]} to {rising[-1]}]"
