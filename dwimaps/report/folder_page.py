"""The report of an output folder."""

from dwimaps.report import colours, overview, tables
from dwimaps.report.charts import Drawing
from dwimaps.report.comparison import Curves
from dwimaps.report.contents import FolderContents
from dwimaps.report.gallery import galleries_of
from dwimaps.report.methods import Methods
from dwimaps.report.residuals import Residuals
from dwimaps.report.templating import render

_MOST_BYTES = 9_700_000
# The pictures' cost is an estimate, so a page that comes out too large is made again with fewer.
_PICTURE_BUDGETS = (6_800_000, 4_500_000, 2_000_000, 500_000)
_COLOUR_BAR_STOPS = 17


def render_folder(contents: FolderContents) -> str:
    """The page, as one self-contained HTML text."""
    fits = [Residuals(output.record) for output in contents.models if output.record["signal"]]
    comparison = contents.comparison
    scans = overview.scans_of(overview.records_of(contents))
    summaries = {name: x["summary"] for name, x in (comparison or {}).get("models", {}).items()}
    values = {
        "title": overview.title_of(contents),
        "lead": overview.lead_of(contents),
        "scans": [overview.scan_facts(scan[0]["inputs"]) for scan in scans],
        "summaries": {x.record["model"]: x.record["summary"] for x in contents.models} | summaries,
        "warnings": overview.warnings_of(contents, fits),
        "fits": fits,
        "status": tables.status_table(contents.models),
        "ranking": tables.ranking(contents),
        "comparison": comparison and tables.comparison_table(comparison),
        "curves": comparison and Curves(comparison),
        "truth": tables.truth_table(contents.truth_table),
        "judged": sorted({row["model"] for row in contents.truth_table}),
        "methods": Methods(contents),
        "no_value": colours.NO_VALUE,
        "draw": Drawing,
        "stops": lambda ramp: ", ".join(colours.as_hex(colours.ramp(ramp, _COLOUR_BAR_STOPS))),
    }
    for budget in _PICTURE_BUDGETS:
        page = render("folder.html", galleries=galleries_of(contents, budget), **values)
        if len(page.encode("utf-8", "backslashreplace")) <= _MOST_BYTES:
            break
    return page
