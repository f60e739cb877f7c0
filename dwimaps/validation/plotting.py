"""The look that the studies' figures share."""

from typing import Any

import numpy as np

from dwimaps.report.figures import to_png
from dwimaps.validation.study import Plot

TRUTH = {"color": "black", "linestyle": ":", "linewidth": 1.6, "zorder": 5}
MARKED = {"marker": "o", "markersize": 3.5, "linewidth": 1.2}

_PANEL_INCHES = (3.5, 2.9)


def panels(
    rows: int, columns: int, inches: tuple[float, float] = _PANEL_INCHES, **sharing: Any
) -> Any:
    """(rows × columns,) the axes of a new figure, each of this width and height."""
    from matplotlib.figure import Figure

    width, height = inches
    figure = Figure((columns * width + 1.3, rows * height), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **sharing).ravel()
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def shades(count: int) -> Any:
    """(count, 4) colours for an ordered series."""
    from matplotlib import colormaps

    return colormaps["viridis"](np.linspace(0, 0.9, count))


def finish(axes: Any, caption: str, legend_title: str | None = None) -> Plot:
    """The figure of these axes, with one legend beside them."""
    handles: dict[str, Any] = {}
    for panel in axes:
        lines, labels = panel.get_legend_handles_labels()
        handles |= dict(zip(labels, lines, strict=True))
    figure = axes[0].figure
    figure.legend(
        handles.values(),
        handles.keys(),
        title=legend_title,
        loc="outside right center",
        frameon=False,
        fontsize="small",
    )
    return Plot(caption, to_png(figure))
