"""Each map against the steps of each change."""

from typing import Any

import numpy as np

from dwimaps.validation.disease.fits import FittedMap, Outcome
from dwimaps.validation.disease.tissues import CHANGES
from dwimaps.validation.plotting import MARKED, TRUTH, finish, panels
from dwimaps.validation.study import Plot

_ROWS = {
    "FA": "",
    "MD": ", µm²/ms",
    "MK": "",
    "f": "",
    "f_cells": "",
    "D_in": ", µm²/ms",
    "WXR": "",
}
_COLOURS = {"noddi": "#e69f00", "standard": "#009e73", "axons": "#0072b2"}
_TENSORS = "dti and dki", "#666666"
_PANEL_INCHES = (2.1, 1.45)


def maps_by_change(protocol: str, outcome: Outcome) -> Plot:
    """A row for each quantity, and a column for each change."""
    axes = panels(len(_ROWS), len(CHANGES), _PANEL_INCHES, sharex=True, sharey="row")
    for row, (quantity, unit) in zip(axes.reshape(len(_ROWS), -1), _ROWS.items(), strict=True):
        row[0].set_ylabel(quantity + unit)
        for change, panel in enumerate(row):
            for fitted in outcome.maps.values():
                if fitted.quantity == quantity:
                    _draw(panel, fitted, change)
            if quantity in outcome.truth:
                panel.plot(outcome.truth[quantity][change], label="truth", **TRUTH)
    steps = outcome.truth["f"].shape[1]
    for top, title in zip(axes, CHANGES, strict=False):
        top.set(title=title, xticks=range(steps), xticklabels=["healthy", *range(1, steps)])
    return finish(
        axes,
        f"The {protocol} protocol: each map's median and the middle 80% of its voxels, from "
        "healthy tissue through each change's steps. A dashed map is graded not measured. f of "
        "noddi is its NDI.",
    )


def _draw(panel: Any, fitted: FittedMap, change: int) -> None:
    low, median, high = np.nanquantile(fitted.values[change], [0.1, 0.5, 0.9], axis=1)
    model = fitted.model
    label, colour = (model, _COLOURS[model]) if model in _COLOURS else _TENSORS
    style = {"linestyle": "--"} if fitted.is_graded_out else {"label": label}
    panel.plot(median, color=colour, **style, **MARKED)
    panel.fill_between(range(len(median)), low, high, color=colour, alpha=0.15, linewidth=0)
