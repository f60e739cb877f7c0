"""Remake images/sample-maps.png from the sample scan: python docs/make_picture.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import dwimaps

DOCS = Path(__file__).resolve().parent
SAMPLE = DOCS.parent / "sample_data"
SLICE = 1
BACKGROUND, INK, SOFT = "#0d1117", "#f0f3f6", "#9aa5b5"

# The model, the map, its title, and its colour map, highest value and unit.
PANELS = (
    ("dki", "color_FA", "Fibre direction", None),
    ("dki", "FA", "Anisotropy", ("bone", 1, "")),
    ("dki", "MK", "Mean kurtosis", ("magma", 1.6, "")),
    ("zeppelin-cylinder", "f", "Axon fraction", ("viridis", 0.9, "")),
    ("zeppelin-cylinder", "R", "Axon radius", ("plasma", 6, " µm")),
)
# A radius means nothing where there are no axons.
LEAST_FA_FOR_RADIUS = 0.3


def fitted_maps():
    scan, mask = dwimaps.load(SAMPLE / "dwi.nii.gz"), SAMPLE / "mask.nii.gz"
    return {
        "dki": dwimaps.fit(scan, "dki", mask=mask, b_max=3000, diffusion_time=20),
        "zeppelin-cylinder": dwimaps.fit(scan, "zeppelin-cylinder", mask=mask),
    }


def axial(image):
    return np.swapaxes(image[3:-3, 2:-2, SLICE], 0, 1)


def draw(axes, values, shown, scale):
    if scale is None:
        axes.imshow(np.dstack([np.clip(1.2 * values, 0, 1), shown]), origin="lower")
        for x, text, colour in (
            (0.2, "L–R", "#ff5a52"),
            (0.5, "P–A", "#3fd15a"),
            (0.8, "I–S", "#6b8cff"),
        ):
            axes.text(x, -0.09, text, color=colour, ha="center", transform=axes.transAxes)
        return
    colours, highest, unit = scale
    image = axes.imshow(np.where(shown, values, np.nan), colours, clim=(0, highest), origin="lower")
    bar = axes.figure.colorbar(image, axes.inset_axes((0.2, -0.05, 0.6, 0.025)), location="bottom")
    bar.set_ticks([0, highest], labels=["0", f"{highest:g}{unit}"], color=SOFT)
    bar.ax.tick_params(length=0)
    bar.outline.set_visible(False)


def main():
    results = fitted_maps()
    brain = axial(results["dki"]["mask"]) > 0
    white_matter = axial(results["dki"]["FA"]) > LEAST_FA_FOR_RADIUS
    figure = Figure(figsize=(12, 3.6), facecolor=BACKGROUND)
    figure.subplots_adjust(0.015, 0.13, 0.985, 0.89, wspace=0.09)
    for axes, (model, name, title, scale) in zip(figure.subplots(1, 5), PANELS, strict=True):
        axes.imshow(np.where(brain, 0.16, np.nan), "gray", clim=(0, 1), origin="lower")
        draw(axes, axial(results[model][name]), white_matter if name == "R" else brain, scale)
        axes.set_title(title, color=INK, fontsize=13)
        axes.set_axis_off()
    (DOCS / "images").mkdir(exist_ok=True)
    figure.savefig(DOCS / "images" / "sample-maps.png", dpi=150, metadata={"Software": None})


if __name__ == "__main__":
    main()
