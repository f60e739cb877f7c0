"""The group level: the tables of every scan's maps, and a page that leads to their reports."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from dwimaps.bids.description import ignore_in_validation
from dwimaps.bids.gathering import gather_scan
from dwimaps.bids.index_page import render_index
from dwimaps.bids.layout import Series
from dwimaps.bids.names import INDEX, Names
from dwimaps.bids.outcome import Gathered, Outcome, table_notices
from dwimaps.bids.protocols import Protocols
from dwimaps.bids.record import read_records
from dwimaps.bids.scans import StudyScan, join_series, names_of
from dwimaps.bids.standing_out import OutlyingScans
from dwimaps.bids.study_tables import write_tables
from dwimaps.bids.study_values import StudyValues
from dwimaps.bids.subset import Filters, passes
from dwimaps.bids.table_request import TableRequest
from dwimaps.bids.trainings import training_warnings
from dwimaps.core import progress
from dwimaps.core.bare_notices import as_notice
from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.core.parallel import run_tasks
from dwimaps.io.files import write_text
from dwimaps.report.wording import listed_briefly
from dwimaps.results.folder import OutputFolder
from dwimaps.results.side_files import is_our_page, may_write

_LOCK = "group"
_MOST_NAMED = 5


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


def gather(
    output: Path,
    scans: dict[StudyScan, Names],
    models: list[str] | None,
    request: TableRequest | None,
    jobs: int | None,
) -> list[Outcome]:
    """Write the tables and the page for these scans, of these models or of all."""
    # Another run, for another atlas, would replace the rows that this one has stored.
    with OutputFolder(output).locked([_LOCK]):
        found = _gather_scans(scans, models, request, jobs)
        if all(each.outcome["status"] == "missing" for each in found):
            raise InputError(f"{output} holds no such results. Run the participant level first.")
        values = StudyValues(found)
        outlying = OutlyingScans(found, values)
        _announce(found, outlying)
        write_tables(output, found, values, request)
        if request is not None:
            ignore_in_validation(output)
        if may_write(output / INDEX, is_our_page):
            is_registered = request is not None and request.shared.template is not None
            write_text(output / INDEX, render_index(found, values, outlying, is_registered))
    for scan, reasons in zip(found, outlying.reasons, strict=True):
        scan.outcome["stands_out"] = reasons
    return [each.outcome for each in found]


def _gather_scans(
    scans: dict[StudyScan, Names],
    models: list[str] | None,
    request: TableRequest | None,
    jobs: int | None,
) -> list[Gathered]:
    tasks = (partial(gather_scan, scan, names, models, request) for scan, names in scans.items())
    found, protocols = [], Protocols()
    with progress.task("Gathering", len(scans)) as advance:
        for scan, protocol in run_tasks(tasks, jobs):
            found.append(replace(scan, protocol=protocols.name_of(protocol) if protocol else None))
            advance(1)
    return found


def _announce(scans: Sequence[Gathered], outlying: OutlyingScans) -> None:
    progress.announce(*training_warnings(scans).values())
    for text, names in table_notices(scans).items():
        progress.announce(as_notice(text).reworded(f"{listed_briefly(names, _MOST_NAMED)}: {text}"))
    if marked := [x.names.scan for x, why in zip(scans, outlying.reasons, strict=True) if why]:
        finding = f"Some scans stand out from the others: {listed_briefly(marked, _MOST_NAMED)}."
        progress.announce(warning(finding, f"{INDEX} says why."))
