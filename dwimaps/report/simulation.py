"""The picture of a simulation: its substrate, its signal and its diffusivities."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dwimaps.core.arrays import Array
from dwimaps.simulation import Simulation

_COLOURS = {"intra": "#2a7ab9", "myelin": "#e69f00", "extra": "#e3efe8", "cell": "#cc79a7"}
_RADII_SHOWN = 24
_MOST_PIXELS, _SLIVER = 1500, 8


def draw_simulation(result: Simulation) -> Figure:
    """Panels side by side."""
    widths = [1] * max(len(result.sections), 1) + [1.35, 1]
    figure = Figure(figsize=(3.88 * sum(widths), 4.2), layout="constrained")
    *planes, signal, diffusivity = figure.subplots(1, len(widths), width_ratios=widths)
    if result.sections:
        _draw_sections(planes, result)
    else:
        _draw_cylinders(planes[0], result)
    _label_substrate(planes[0], result.truth)
    _draw_signal(figure, signal, result)
    _draw_diffusivities(diffusivity, result.truth["times"])
    return figure


def _label_substrate(axes: Axes, truth: dict[str, Any]) -> None:
    built, title = truth["substrate"], _title(truth["substrate"])
    if truth["coherence"] is not None and truth["coherence"] < 1:
        title += f"\nturned to a coherence of {truth['coherence']:.2f}"
    axes.set_title(title)
    keys = [Patch(color=colour, label=name) for name, colour in _COLOURS.items() if name in built]
    axes.legend(handles=keys, loc="upper right", framealpha=0.95)


def _draw_sections(planes: list[Axes], result: Simulation) -> None:
    colours = np.array([to_rgb(colour) for colour in _COLOURS.values()])
    for axes, (names, compartments, (width, height)) in zip(planes, result.sections, strict=True):
        every = 1 + max(compartments.shape) // _MOST_PIXELS
        # A sliver would show nothing at its true shape.
        aspect: Any = "equal" if 1 / _SLIVER < width / height < _SLIVER else "auto"
        pixels = colours[compartments[::every, ::every].T]
        axes.imshow(pixels, origin="lower", extent=(0, width, 0, height), aspect=aspect)
        axes.set(xlabel=f"{names[0]} (µm)", ylabel=f"{names[1]} (µm)", title="Along z")


def _draw_cylinders(axes: Axes, result: Simulation) -> None:
    built = result.truth["substrate"]
    radius = built.get("radius", 1.0)
    axes.set(aspect="equal", facecolor=_COLOURS["extra"], xlabel="µm")
    if "box" in built:
        box = np.array(built["box"])
        side = min(_RADII_SHOWN * radius / np.sqrt(built["density"]), 3 * box.min())
        circles, limits = _tiled(result.cylinders, box, side), (0.0, side)
    else:
        circles, limits = result.cylinders, (-1.3 * radius, 1.3 * radius)
    for name, scale in (("myelin", 1.0), ("intra", built.get("g_ratio"))):
        if name in built:
            widths = 2 * scale * circles[:, 2]
            axes.add_collection(
                EllipseCollection(
                    widths,
                    widths,
                    0,
                    units="xy",
                    offsets=circles[:, :2],
                    offset_transform=axes.transData,
                    facecolors=_COLOURS[name],
                )
            )
    axes.set(xlim=limits, ylim=limits)


def _title(built: dict[str, Any]) -> str:
    plain = {"free": "Free water", "cylinder": "One cylinder", "sphere": "One sphere"}
    if built["kind"] in plain:
        return plain[built["kind"]]
    names = {"packed": f"Pack of {built.get('count', 0):,}", "image": "Image"}
    name = names.get(built["kind"], f"{built['kind'].capitalize()} lattice")
    cells = f", cells {built['cell_density']:.2g}" if built.get("cell_density") else ""
    return f"{name}, density {built['density']:.3g}{cells}"


def _tiled(cylinders: Array, box: Array, side: float) -> Array:
    """The cylinders and their periodic images that show in a square at the origin."""
    columns, rows = (range(-1, int(side / length) + 2) for length in box)
    shifts = np.array([(x * box[0], y * box[1], 0) for x in columns for y in rows])
    circles = (cylinders + shifts[:, None]).reshape(-1, 3)
    return circles[np.abs(circles[:, :2] - side / 2).max(axis=1) < side / 2 + circles[:, 2]]


def _draw_signal(figure: Figure, axes: Axes, result: Simulation) -> None:
    b, vectors = result.acquisition.bvals, result.acquisition.bvecs
    vectors = np.zeros((len(b), 3)) if vectors is None else vectors
    aimed = vectors.any(axis=1)
    bundles = np.atleast_2d(result.truth["substrate"]["axis"])
    cosines = np.abs(vectors[aimed] @ bundles.T).max(axis=1)
    angles = np.degrees(np.arccos(np.minimum(cosines, 1)))
    axes.errorbar(b, result.signal, result.standard_error, fmt="none", ecolor="0.6", zorder=1)
    axes.scatter(b[~aimed], result.signal[~aimed], s=14, color="0.4")
    label = "angle to the axis (°)" if len(bundles) == 1 else "angle to the nearest axis (°)"
    shades, limits = angles, (0, 90)
    deltas = result.acquisition.big_delta
    if len(result.truth["times"]) > 1 and deltas is not None and len(set(angles.round())) == 1:
        shades, label, limits = deltas[aimed], "Δ (ms)", (0, deltas.max())
    points = axes.scatter(b[aimed], result.signal[aimed], s=14, c=shades, clim=limits)
    figure.colorbar(points, ax=axes, label=label)
    axes.set(xlabel="b (s/mm²)", ylabel="S / S₀", title="Signal and its standard error")


def _draw_diffusivities(axes: Axes, times: list[dict[str, Any]]) -> None:
    deltas = [time["big_delta"] for time in times]
    for direction, label in (("parallel", "along"), ("perpendicular", "across")):
        values, errors = ([time[direction][key] for time in times] for key in ("D_app", "D_app_se"))
        axes.errorbar(deltas, values, errors, marker="o", markersize=4, label=label)
    axes.set(xlabel="Δ (ms)", ylabel="D_app (µm²/ms)", title="Diffusivity from displacements")
    axes.set_xlim(0, 1.1 * max(deltas))
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.legend()
