"""The tables of a folder's report."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dwimaps.core.maps import ABSENCES, STATUS_MEANINGS
from dwimaps.core.parameter import DIFFUSIVITY
from dwimaps.report import colours
from dwimaps.report.blocks import Cell, Table
from dwimaps.report.contents import FolderContents
from dwimaps.report.scales import spread_of
from dwimaps.report.wording import number, share
from dwimaps.results.record import FitRecord, ModelOutput
from dwimaps.results.units import SI_DIFFUSIVITY

_NOT_PARAMETERS = ("model", "n_parameters", "MSE", "BIC")
_AXIS = ("direction_x", "direction_y", "direction_z")


def status_table(models: Sequence[ModelOutput]) -> Table:
    """How many of each model's voxels carry each fault. Those that none carries are left out."""
    faults = [meaning for bit, meaning in STATUS_MEANINGS.items() if bit not in ABSENCES]
    raised = [m for m in faults if any(x.record["status"].get(m) for x in models)]
    rows = []
    for output in models:
        status = output.maps.rows["status"]
        counts = [int(np.count_nonzero(status & (~ABSENCES).value == 0))]
        counts += [output.record["status"].get(meaning, 0) for meaning in raised]
        cells = [f"{count:,} ({share(count, len(status))})" if count else "0" for count in counts]
        rows.append([output.record["model"], *cells])
    return Table(["model", "no flag", *raised], rows)


def ranking(contents: FolderContents) -> list[dict[str, Any]]:
    """For each compared model, most wins first: its colour, its wins and how far it trails."""
    if contents.best_model is None:
        return []
    winners = contents.best_model.rows["best_model"]
    by_name = {output.record["model"]: output for output in contents.models}
    outputs = [by_name[name] for name in contents.compared]
    lowest = np.full(len(winners), np.nan, np.float32)
    for output in outputs:
        np.fmin(lowest, output.maps.rows["BIC"], out=lowest)
    rows = []
    for label, output in enumerate(outputs, 1):
        with np.errstate(invalid="ignore"):
            behind = spread_of(output.maps.rows["BIC"] - lowest)
        rmse = spread_of(output.maps.rows["rmse"])
        rows.append(
            {
                "model": output.record["model"],
                "colour": colours.distinct(label)[-1],
                "parameters": output.record["n_parameters"],
                "wins": np.count_nonzero(winners == label),
                "voxels": len(winners),
                "behind": behind and round(behind.median, 1),
                "rmse": rmse and rmse.median,
            }
        )
    return sorted(rows, key=lambda row: -row["wins"])


def comparison_table(record: dict[str, Any]) -> Table:
    """The table of `compare`, with units, and each BIC's distance from the best."""
    table, units = record["table"], record["units"]
    names = [name for name in table[0] if name not in (*_NOT_PARAMETERS, *_AXIS)]
    names.sort(key=lambda name: (name.startswith("S0"), not name.startswith("f"), name.lower()))
    has_axis = _AXIS[0] in table[0]
    rows = []
    for row in table:
        best, own = table[0]["BIC"], row["BIC"]
        cells: list[Cell] = [row[name] for name in _NOT_PARAMETERS]
        cells.append(None if None in (best, own) else round(own - best, 1))
        cells += [row[name] for name in names]
        if has_axis:
            cells.append(_axis([row.get(name) for name in _AXIS]))
        rows.append(cells)
    header = ["model", "parameters", "MSE", "BIC", "ΔBIC"]
    header += [_with_unit(name, units[name]) for name in names]
    if has_axis:
        header.append("direction")
    return Table(header, rows)


def _axis(components: Sequence[float | None]) -> str | None:
    if None in components:
        return None
    return ", ".join(f"{x:z.2f}" for x in components).replace("-", "−")


def truth_table(table: Sequence[dict[str, Any]]) -> Table:
    """A column for each tissue. Each map has a row of fitted medians, and one of any true ones."""
    tissues = list(dict.fromkeys(row["tissue"] for row in table))
    by_map: dict[tuple[str, str, str], dict[str, dict[str, Any]]] = {}
    for row in table:
        by_map.setdefault((row["model"], row["map"], row["unit"]), {})[row["tissue"]] = row
    rows: list[list[Cell]] = []
    for (model, name, unit), by_tissue in by_map.items():
        fitted, true = (
            _rounded_row([by_tissue.get(tissue, {}).get(side) for tissue in tissues])
            for side in ("fitted", "true")
        )
        rows.append([_with_unit(name, unit), model, *fitted])
        if any(value is not None for value in true):
            rows.append(["", "true", *true])
    return Table(["map", "from", *tissues], rows)


def training_table(record: FitRecord) -> Table:
    """A posterior's prior ranges, and its errors on held-out simulations."""
    priors, errors = record["training"]["priors"], record["training"]["errors"]
    rows: list[list[Cell]] = []
    for name in dict.fromkeys([*errors, *priors]):
        unit = record["maps"][name]["unit"] if name in record["maps"] else ""
        error = errors.get(name, {})
        rows.append(
            [
                # A training is recorded in the units of the options, whatever --units says.
                _with_unit(name, DIFFUSIVITY if unit == SI_DIFFUSIVITY else unit),
                _prior_range(*priors[name]) if name in priors else None,
                *(_rounded(error.get(key)) for key in ("rmse", "rmse_of_guessing")),
                *(_percent(error.get(key)) for key in ("explained", "coverage")),
            ]
        )
    header = ["map", "prior", "RMSE", "RMSE of guessing", "variance explained", "coverage"]
    return Table(header, rows)


def _prior_range(low: float, high: float) -> str:
    return f"held at {number(low)}" if low == high else f"{number(low)} to {number(high)}"


def _rounded(value: float | None) -> float | None:
    return None if value is None or not np.isfinite(value) else float(f"{value:.3g}")


def _rounded_row(values: Sequence[float | None]) -> list[float | None]:
    """What is negligible beside the rest, such as a fit's 1e-18 at a bound, is written as 0."""
    rounded = [_rounded(value) for value in values]
    least = 1e-4 * max((abs(value) for value in rounded if value), default=0)
    return [0.0 if value and abs(value) < least else value for value in rounded]


def _percent(part: float | None) -> str | None:
    return None if part is None else f"{part:z.0%}".replace("-", "−")


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit not in ("", "image unit") else name
