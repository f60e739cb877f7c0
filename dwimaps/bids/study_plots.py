"""The sections of a study's page that plot its scans: their quality, regions and profiles."""

import os
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any
from urllib.parse import quote

import numpy as np

from dwimaps.bids.names import PROFILES, REGIONS
from dwimaps.bids.outcome import Gathered
from dwimaps.bids.standing_out import FEWEST_FOR_VALUES, MEASURES, OutlyingScans
from dwimaps.bids.study_values import MapKey, StudyValues
from dwimaps.core.arrays import Array
from dwimaps.core.grades import MEASURED
from dwimaps.report.blocks import Folded, Link, Notice, Plots, Section, Table
from dwimaps.report.charts import Chart, Series
from dwimaps.report.colours import DISTINCT
from dwimaps.report.strips import FAR, PLAIN, SUSPECT, Strip, Strips
from dwimaps.report.wording import counted, shortened, with_unit
from dwimaps.results.side_files import is_our_page, is_our_picture

_MOST_REGIONS, _MOST_TRACTS = 150, 80
_UNFOLDED = 2
_LINE_COLOURS = (FAR, DISTINCT[7], DISTINCT[1], DISTINCT[8])
_KEY = (
    (PLAIN, "a scan"),
    (FAR, "stands out here"),
    (SUSPECT, "stands out in quality, registration or protocol"),
)


def scan_link(scan: Gathered) -> str | Link:
    """Its name, which leads to its report if it has one."""
    report = scan.names.report
    if not is_our_page(report):
        return scan.names.scan
    return Link(scan.names.scan, quote(os.fsencode(report.name)))


def _picture_link(scan: Gathered) -> Link | None:
    picture = scan.names.registration_picture
    if not is_our_picture(picture):
        return None
    return Link("picture", quote(os.fsencode(picture.relative_to(scan.names.root).as_posix())))


def quality_section(
    scans: Sequence[Gathered], outlying: OutlyingScans, is_registered: bool
) -> Section:
    """The scans that stand out, the protocols, and every scan's figures of quality."""

    def heading(scan: Gathered) -> list[Any]:
        return [scan_link(scan), *[_picture_link(scan)] * is_registered]

    header = ["scan", *["registration"] * is_registered]
    marked = [
        [*heading(x), " ".join(why)] for x, why in zip(scans, outlying.reasons, strict=True) if why
    ]
    blocks: list[Any] = ["No scan stands out from the others."]
    if marked:
        lead = f"{len(marked)} of {counted(len(scans), 'scan')} differ from the others."
        blocks = [f"{lead} They stay in the tables.", Table([*header, "why"], marked)]
    protocols = Counter(scan.protocol for scan in scans if scan.protocol).most_common()
    if len(protocols) > 1:
        blocks += [
            Notice(f"The study has {len(protocols)} protocols. Allow for that in your statistics."),
            Table(["scans", "protocol"], [[count, name] for name, count in protocols]),
        ]
    columns = {x: values for x in MEASURES if np.isfinite(values := x.of(scans)).any()}
    names = [scan.names.scan for scan in scans]
    strips = [
        Strips(x.title, [Strip("", values, outlying.quality[x])], names, outlying.suspect)
        for x, values in columns.items()
    ]
    rows = [
        [*heading(scan), *(None if np.isnan(x[place]) else x[place] for x in columns.values())]
        for place, scan in enumerate(scans)
    ]
    table = Table([*header, *(measure.title for measure in columns)], rows)
    return Section("Quality", [*blocks, Plots(strips, _KEY), Folded("Every scan", [table])])


def region_sections(values: StudyValues, outlying: OutlyingScans) -> list[Section]:
    """For each map, every scan's mean in each region."""
    if not values.regions:
        return []
    scans, labels = values.scans, sorted(values.region_names)[:_MOST_REGIONS]
    names = [scan.names.scan for scan in scans]
    blocks: list[Any] = [
        f"A dot is one scan's mean, and the bar is the median. {REGIONS} has the numbers."
        + _left_out(len(values.region_names), _MOST_REGIONS, "regions")
        + _too_few(scans)
    ]
    for place, (model, keys) in enumerate(_by_model(values.regions).items()):
        plots = []
        for key in keys:
            rows = [
                Strip(values.region_names[x], values.regions[key][x], outlying.regions[key, x])
                for x in labels
                if x in values.regions[key]
            ]
            plots.append(Strips(_title(key, scans), rows, names, outlying.suspect))
        blocks.append(Folded(model, [Plots(plots, _KEY)], is_open=place < _UNFOLDED))
    return [Section("Regions", blocks)]


def profile_sections(values: StudyValues, outlying: OutlyingScans) -> list[Section]:
    """For each map and tract, the scans' mean and spread, and the scans that stand out."""
    if not values.profiles:
        return []
    tracts, far = list(values.first_ends)[:_MOST_TRACTS], _far_profiles(values, outlying)
    blocks: list[Any] = [
        "The blue line is the mean of the scans, and the band one standard deviation either side. "
        f"Other lines are scans that stand out. {PROFILES} has the numbers."
        + _left_out(len(values.first_ends), _MOST_TRACTS, "tracts")
        + _too_few(values.scans)
    ]
    for place, (key, spreads) in enumerate(values.profiles.items()):
        charts = [
            _profile_chart(
                tract, values.first_ends[tract], key, *spreads[tract].mean_and_sd(), far[key, tract]
            )
            for tract in tracts
            if tract in spreads
        ]
        title = f"{key.model}: {_title(key, values.scans)}"
        blocks.append(Folded(title, [Plots(charts)], is_open=place < _UNFOLDED))
    return [Section("Profiles", blocks)]


def _far_profiles(
    values: StudyValues, outlying: OutlyingScans
) -> dict[tuple[MapKey, str], dict[str, Array]]:
    """For each map and tract, the (points,) profiles of the first few scans that stand out."""
    lines: dict[tuple[MapKey, str], dict[str, Array]] = {key: {} for key in outlying.profiles}
    shown = {
        k: np.flatnonzero(x)[: len(_LINE_COLOURS)].tolist() for k, x in outlying.profiles.items()
    }
    for place in sorted({place for places in shown.values() for place in places}):
        for profile in values.tables_of(place).profiles:
            key = (MapKey(profile.model, profile.map, profile.unit), profile.tract)
            if place in shown.get(key, ()):
                lines[key][values.scans[place].names.scan] = np.array(profile.mean)
    return lines


def _profile_chart(
    tract: str, first_end: str, key: MapKey, mean: Array, sd: Array, far: dict[str, Array]
) -> Chart:
    points = np.arange(len(mean))
    outline = np.append(points, points[::-1]), np.append(mean - sd, (mean + sd)[::-1])
    colours = dict(zip(far, _LINE_COLOURS, strict=False))
    series = [
        Series(*outline, PLAIN, "band"),
        *(Series(points, line, colours[scan], "line") for scan, line in far.items()),
        Series(points, mean, PLAIN, "line"),
    ]
    return Chart(
        shortened(tract, 60),
        f"point, from the {first_end} end",
        with_unit(key.map, key.unit),
        series,
        key=[(colour, scan) for scan, colour in colours.items()],
        from_zero=False,
    )


def _by_model(keys: Collection[MapKey]) -> dict[str, list[MapKey]]:
    return {key.model: [x for x in keys if x.model == key.model] for key in keys}


def _title(key: MapKey, scans: Sequence[Gathered]) -> str:
    """With the map's commonest grade, unless that is the best."""
    entries = (x.records[key.model]["maps"].get(key.map) for x in scans if key.model in x.records)
    grades = Counter(entry.get("trust", MEASURED) for entry in entries if entry)
    grade = grades.most_common(1)[0][0]
    return with_unit(key.map, key.unit) + ("" if grade == MEASURED else f" · {grade}")


def _left_out(count: int, most: int, kind: str) -> str:
    return f" Only the first {most} of the {count:,} {kind} are drawn." if count > most else ""


def _too_few(scans: Sequence[Gathered]) -> str:
    if sum(scan.tables is not None for scan in scans) >= FEWEST_FOR_VALUES:
        return ""
    return f" With under {FEWEST_FOR_VALUES} scans, no value is judged to stand out."
