"""The manual's pictures of maps, for make_pictures.py."""

from pathlib import Path

import nibabel as nib
import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

TRUTH = Path(__file__).resolve().parent.parent / "sample_data" / "truth"
SLICE = 1
BACKGROUND, INK, SOFT = "#0d1117", "#f0f3f6", "#9aa5b5"

# The map, its title, and its colour map, highest value and unit.
MAPS = (
    ("f", "Axon density, f", "viridis", 0.8, ""),
    ("f_cells", "Cells, f_cells", "magma", 0.4, ""),
    ("R", "Axon radius, R", "plasma", 6, " µm"),
    ("WXR", "Water exchange, WXR", "cividis", 0.5, ""),
)
# The sample's labels, and their colour in the key.
FIBRES = {
    "parallel": ((3, 4, 5, 6, 7), "#8794a6"),
    "fanning": ((9,), "#56b4e9"),
    "crossing": ((10,), "#e69f00"),
    "leaky": ((8,), "#cc79a7"),
    "thin": ((11,), "#009e73"),
    "cells": ((12,), "#f0e442"),
}


def axial(path):
    return nib.load(path).get_fdata()[3:-3, 2:-2, SLICE].T


def panel(figure, left, brain, caption):
    """Axes that show the brain's outline in grey."""
    axes = figure.add_axes((left, 0.17, 0.102, 0.63))
    axes.imshow(np.where(brain, 0.17, np.nan), "gray", clim=(0, 1), origin="lower")
    axes.set_title(caption, color=SOFT, fontsize=12, pad=4)
    axes.set_axis_off()
    return axes


def draw_fibres(figure, labels):
    kinds = np.full(labels.shape, np.nan)
    for index, (members, _) in enumerate(FIBRES.values()):
        kinds[np.isin(labels, members)] = index
    colours = ListedColormap([colour for _, colour in FIBRES.values()])
    axes = panel(figure, 0.012, labels > 0, "as simulated")
    axes.imshow(kinds, colours, clim=(0, len(FIBRES) - 1), origin="lower")
    figure.text(0.062, 0.9, "Fibres", color=INK, fontsize=15, ha="center")
    figure.legend(
        handles=[Patch(color=colour, label=name) for name, (_, colour) in FIBRES.items()],
        loc="center",
        bbox_to_anchor=(0.078, 0.09),
        ncols=3,
        frameon=False,
        labelcolor=SOFT,
        handlelength=0.8,
        handletextpad=0.4,
        columnspacing=0.8,
    )


def draw_pair(figure, left, folder, brain, description):
    """The fitted map beside the true one, in white matter, which alone has a truth."""
    name, title, colours, highest, unit = description
    true = axial(TRUTH / ("R_effective.nii.gz" if name == "R" else f"{name}.nii.gz"))
    fitted = axial(folder / "axons" / f"{name}.nii.gz")
    for offset, caption, values in ((0, "fitted", fitted), (0.104, "true", true)):
        shown = np.where(brain & np.isfinite(axial(TRUTH / "R.nii.gz")), values, np.nan)
        axes = panel(figure, left + offset, brain, caption)
        image = axes.imshow(shown, colours, clim=(0, highest), origin="lower")
    figure.text(left + 0.103, 0.9, title, color=INK, fontsize=15, ha="center")
    draw_scale(figure, image, (left + 0.048, 0.11, 0.11, 0.025), unit)


def draw_scale(figure, image, place, unit=""):
    bar, highest = (
        figure.colorbar(image, figure.add_axes(place), location="bottom"),
        image.norm.vmax,
    )
    bar.set_ticks([0, highest], labels=["0", f"{highest:g}{unit}"], color=SOFT, fontsize=11)
    bar.ax.tick_params(length=0)
    bar.outline.set_visible(False)


def sample_maps(folder):
    """The sample scan's maps in `folder`, beside their truth."""
    labels = axial(TRUTH / "labels.nii.gz")
    figure = Figure(figsize=(15.4, 3.1), facecolor=BACKGROUND)
    draw_fibres(figure, labels)
    for index, description in enumerate(MAPS):
        draw_pair(figure, 0.13 + 0.219 * index, folder, labels > 0, description)
    return figure


def brain_maps(folder):
    """The two slices of MDT's example brain: each pool's share of the whole voxel."""

    def read(name):
        image = nib.as_closest_canonical(nib.load(folder / "axons" / f"{name}.nii.gz"))
        return np.nan_to_num(np.hstack(image.get_fdata()[18:88, 3:100].T))

    water, outside = read("f_csf"), read("mask") == 0
    pools = (
        ("Axons", read("f_total"), "inferno", 0.85),
        ("Cell bodies", read("f_cells") * (1 - water), "viridis", 0.3),
        ("Free water", water, "bone", 1),
    )
    figure = Figure(figsize=(15.4, 4.6), facecolor="black")
    for index, (title, values, colours, highest) in enumerate(pools):
        left = 0.008 + 0.333 * index
        axes = figure.add_axes((left, 0.135, 0.318, 0.75))
        shown = np.ma.array(values, mask=outside)
        image = axes.imshow(shown, colours, clim=(0, highest), origin="lower", interpolation="none")
        axes.set_title(title, color=INK, fontsize=19)
        axes.set_axis_off()
        draw_scale(figure, image, (left + 0.089, 0.085, 0.14, 0.022))
    return figure
