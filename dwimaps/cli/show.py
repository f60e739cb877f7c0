"""What the commands print."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from dwimaps.cli.tables import number, print_paragraph, print_table

_GRADE_WIDTH = 26
_Rows = Sequence[Mapping[str, Any]]


def written(folder: Path, report: bool) -> None:
    """Where to look next."""
    invitation = f". Open {folder / 'report.html'} in a browser." if report else ""
    print(f"\nWritten to {folder}{invitation}")


def fitted(results: Mapping[str, Any]) -> None:
    """The table of grades, as the report has it, and how many voxels could not be fitted."""
    from dwimaps.core.grades import GRADES
    from dwimaps.results.grades import grade_rows

    records = [result.metadata for result in results.values()]
    lines: list[tuple[str, ...]] = []
    for row in grade_rows(records):
        cells = [textwrap.wrap(", ".join(row.maps[grade]), _GRADE_WIDTH) for grade in GRADES]
        lines += zip_longest([row.model], *cells, fillvalue="")
    print()
    if lines:
        print_table(["model", *GRADES], lines)
    if any(record.get("grading", {}).get("snr_is_assumed") for record in records):
        print("The scan does not show its noise, so these grades assume an SNR. Give --sigma.")
    failed = max(record["status"]["not fitted"] for record in records)
    unfitted = f", of which up to {failed:,} could not be fitted" if failed else ""
    print(f"\n{records[0]['inputs']['voxels']:,} voxels{unfitted}.")


def suggestions(results: Mapping[str, Any], folder: Path) -> None:
    """The further models that this scan could measure well, besides those in the folder."""
    from dwimaps.core.acquisition import from_record, trace_images
    from dwimaps.io.files import as_path
    from dwimaps.quality.suggestions import further_models
    from dwimaps.results.model_files import model_folders

    record = next(iter(results.values())).metadata
    if "grading" not in record:
        return
    acquisition = from_record(record["inputs"]["acquisition"])
    used = acquisition[~trace_images(acquisition)]
    present = [path.name for path in model_folders(as_path(folder))]
    if found := further_models(used, record["grading"]["snr"], present):
        listed = ", ".join(f"-m {name} ({', '.join(maps)})" for name, maps in found.items())
        print_paragraph(f"This scan could also measure: {listed}.")


def against_truth(rows: _Rows) -> None:
    """The demo's medians, with a line for each tissue and a column for each map."""
    from dwimaps.api.demo import SHOWN

    cells: dict[str, dict[str, str]] = {}
    columns = {}
    for row in (row for row in rows if row["model"] in SHOWN):
        true = "" if math.isnan(row["true"]) else f" ({row['true']:.2f})"
        cells.setdefault(row["tissue"], {})[row["map"]] = f"{row['fitted']:.2f}{true}"
        columns[row["map"]] = row["model"]
    print("\nMedians in the simulated sample, fitted (true). R is in µm, and D_app in µm²/ms.")
    for models in (("axons", "exchange"), ("cumulant", "mad")):
        names = [name for name, model in columns.items() if model in models]
        lines = [[tissue, *map(found.get, names)] for tissue, found in cells.items()]
        print()
        print_table([" and ".join(models), *names], (line for line in lines if any(line[1:])))


def comparison(rows: _Rows) -> None:
    """The ranked table, with the axis in one column."""
    axis = [f"direction_{k}" for k in "xyz" if f"direction_{k}" in rows[0]]
    names = [name for name in rows[0] if name not in axis]
    lines = []
    for row in rows:
        direction = ",".join(f"{row[k]:.2f}" for k in axis if row[k] is not None)
        cells = (f"{row[name]:.1f}" if name == "BIC" else row[name] for name in names)
        lines.append([*cells, direction] if axis else list(cells))
    print_table([*names, "direction"] if axis else names, lines)


def simulated(truth: Mapping[str, Any]) -> None:
    """The displacements' statistics at each Δ."""
    sides = [(side, name) for side in ("parallel", "perpendicular") for name in ("D_app", "K_app")]
    rows = [
        [x["big_delta"], x["WXR"], *(x[side][name] for side, name in sides)] for x in truth["times"]
    ]
    print_table(["Δ (ms)", "WXR", *(f"{name} {side}" for side, name in sides)], rows)


def model_list(described: Mapping[str, Mapping[str, Any]]) -> None:
    """A line for each model."""
    print_table(["model", "what it is"], ([name, x["summary"]] for name, x in described.items()))
    print()
    print_paragraph(
        "Append -csf, -dot or -sphere to a two-compartment model for free water, immobile water "
        "or cell bodies. "
        "`-m hierarchy` is the tensor and the six stick and cylinder models; `-m all` is every "
        "model that the scan supports and that needs no training."
        " `dwimaps models MODEL` gives the details."
    )


def model_details(name: str, model: Mapping[str, Any]) -> None:
    """All that is declared about one model."""
    print(f"{name}: {model['summary']}\n")
    for equation in model["equation"].split("; "):
        print_paragraph(equation, "  ")
    print()
    rows = []
    for key, parameter in model["parameters"].items():
        bounds = parameter["bounds"]
        span = " to ".join(map(number, bounds)) if bounds else f"held at {parameter['typical']:g}"
        if parameter["fixed_value"] is not None:
            span += f"; {parameter['fixed_value']:g} in fixed tissue"
        rows.append([key, parameter["unit"], span, parameter["meaning"]])
    rows += [
        [key, x["unit"], "", x["meaning"]]
        for key, x in model["maps"].items()
        if key not in model["parameters"]
    ]
    print_table(["name", "unit", "bounds", "meaning"], rows)
    print()
    priors = {key: x["prior"] for key, x in model["parameters"].items() if x["prior"]}
    if priors:
        print_table(
            ["prior of", "in living tissue", "in fixed tissue"],
            (
                [key, x["living"]["description"], x["fixed"]["description"]]
                for key, x in priors.items()
            ),
        )
        print()
    if model["fibres"]:
        print_paragraph(", ".join(model["fibres"]), "Fibres:  ")
    print_paragraph(model["needs"], "Needs:   ")
    if model["methods"]:
        print_paragraph(", ".join(model["methods"]), "Methods: ")
    print_paragraph(model["citation"], "Cite:    ")
