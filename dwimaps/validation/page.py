"""The report over all the studies in a folder."""

from collections.abc import Iterable
from pathlib import Path

from dwimaps.core import progress
from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.io.files import disk_errors, read_errors, write_text
from dwimaps.report.document import Link, Notice, Picture, Section, Table, render_document
from dwimaps.results.side_files import REPORT
from dwimaps.validation.folder import TITLE, Record, is_own_report, is_whole, read_record

_LEAD = (
    "The claims of crossing and disease are our own. The other studies rerun a paper, and their "
    "criteria follow from its words. A claim that does not hold here is reported as such."
)
_QUICK = "This was a quick run. Its few walkers and voxels can decide a close claim either way."


def rebuild_report(folder: Path, names: Iterable[str], wanted: bool) -> None:
    """Write report.html anew, or remove a stale one. Any other page of that name is kept."""
    page = folder / REPORT
    if page.exists() and not is_own_report(page):
        progress.announce(
            warning(f"{page} was not written by `dwimaps validate`, so it is left as it is.")
        )
    elif wanted:
        records = _records(folder, names)
        sections = [_overview(records), *(_section(folder / x["study"], x) for x in records)]
        command = progress.typed_command()
        write_text(page, render_document(TITLE, sections, lead=_LEAD, command=command))
    else:
        with disk_errors(folder):
            page.unlink(missing_ok=True)


def _records(folder: Path, names: Iterable[str]) -> list[Record]:
    records = []
    for name in names:
        try:
            if (record := read_record(folder / name)) and is_whole(folder / name, record):
                records.append(record | {"study": name})
        except InputError as error:
            progress.announce(warning(f"{name} is left out of the report: {error}"))
    return records


def _overview(records: list[Record]) -> Section:
    rows = [
        (
            Link(record["study"], f"{record['study']}/claims.tsv"),
            record["title"],
            "quick" if record["quick"] else "full",
            f"{sum(claim['held'] for claim in record['claims'])} of {len(record['claims'])}",
        )
        for record in records
    ]
    return Section("Overview", [Table(("study", "subject", "size", "claims that held"), rows)])


def _section(folder: Path, record: Record) -> Section:
    blocks: list[str | Table | Picture | Notice] = [record["citation"], record["method"]]
    if record["quick"]:
        blocks.append(Notice(_QUICK))
    claims = [list(claim.values()) for claim in record["claims"]]
    blocks.append(Table(("claim", "paper", "measured", "held"), claims))
    for name, caption in record["figures"].items():
        with read_errors(folder / name):
            blocks.append(Picture((folder / name).read_bytes(), caption))
    for table in record["tables"].values():
        blocks += [table["caption"], Table(table["header"], table["rows"])]
    return Section(f"{record['study']}: {record['title']}", blocks)
