"""The picture of a registration: an atlas's regions, tracts and white matter over a scan's FA."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from nibabel.affines import apply_affine

from dwimaps.core.arrays import Array
from dwimaps.core.grid import Grid
from dwimaps.report.colours import DISTINCT
from dwimaps.report.figures import side_picture
from dwimaps.report.space import Space, in_plane
from dwimaps.report.wording import shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SLICES = 5
_WHITE_FA = 0.35
_OUTLINE = "#ff3b30"
_OPACITY = 0.6
_MOST_IN_KEY = len(DISTINCT)


def overlay_picture(
    fa: Array,
    template_fa: Array,
    grid: Grid,
    labels: Array | None,
    names: Mapping[int, str],
    tracts: Mapping[str, Array],
    title: str,
) -> bytes:
    """A PNG of slices in three planes, with the subject's left on the left.

    Args:
        fa, template_fa, labels: (X, Y, Z) on the grid. Both FAs are 0 outside the brain.
        names: the labels'.
        tracts: by name, (N, 3) points in RAS and mm.
    """
    marks, key = _marks(grid, fa.shape, labels, names, tracts)
    space = Space(grid)
    fa, template_fa, marks = map(space.turned, (fa, template_fa, marks))
    filled = np.argwhere(fa)
    box = tuple(map(slice, filled.min(axis=0), filled.max(axis=0) + 1))
    return side_picture(partial(_figure, fa[box], template_fa[box], marks[box], space, key, title))


def _marks(
    grid: Grid,
    shape: tuple[int, ...],
    labels: Array | None,
    names: Mapping[int, str],
    tracts: Mapping[str, Array],
) -> tuple[Array, list[str]]:
    """An image that numbers the regions and then the tracts from 1, and their names."""
    marks, key = np.zeros(shape, int), []
    if labels is not None:
        present = np.unique(labels[labels != 0])
        # By the whole atlas's order where it is known, so that every scan has the same colours.
        order = np.union1d(present, [label for label in names if label]).astype(labels.dtype)
        marks = np.where(labels != 0, np.searchsorted(order, labels) + 1, 0)
        key = [names.get(label) or f"label {label}" for label in order.tolist()]
    for name, points in tracts.items():
        key.append(name)
        voxels = np.rint(apply_affine(np.linalg.inv(np.asarray(grid.affine)), points)).astype(int)
        voxels = voxels[((voxels >= 0) & (voxels < shape)).all(axis=1)]
        # A tract is wide, and would hide the regions that it runs through.
        marks[tuple(voxels[marks[tuple(voxels.T)] == 0].T)] = len(key)
    return marks, key


def _figure(
    fa: Array, template_fa: Array, marks: Array, space: Space, key: list[str], title: str
) -> "Figure":
    from matplotlib.colors import to_rgb
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    palette = np.array([to_rgb(colour) for colour in DISTINCT])
    colours = np.repeat(np.clip(fa / 0.9, 0, 1)[..., None], 3, axis=-1)
    is_marked = marks > 0
    tints = palette[(marks[is_marked] - 1) % len(palette)]
    colours[is_marked] += _OPACITY * (tints - colours[is_marked])
    figure = Figure(figsize=(11, 7.6), facecolor="black")
    panels = figure.subplots(3, _SLICES)
    figure.subplots_adjust(0.01, 0.11, 0.99, 0.94, 0.03, 0.03)
    for row, normal in zip(panels, (2, 1, 0), strict=True):
        for axes, place in zip(row, _places(is_marked, normal), strict=True):
            cut, outlined = (
                np.take(x, place, normal).swapaxes(0, 1) for x in (colours, template_fa)
            )
            _draw_slice(axes, cut, outlined, space, normal)
    figure.suptitle(title, color="white", fontsize=10)
    named = key if len(key) <= _MOST_IN_KEY else []
    swatches = [Patch(color=colour) for colour in DISTINCT[: len(named)]]
    figure.legend(
        [Line2D([], [], color=_OUTLINE), *swatches],
        # Matplotlib hides an entry that starts with an underscore.
        [f" {shortened(name, 28)}" for name in ("the template's white matter", *named)],
        loc="lower center", ncols=6, fontsize=8, labelcolor="white", frameon=False,
    )  # fmt: skip
    return figure


def _places(is_marked: Array, normal: int) -> list[int]:
    """Slices that are spread over what is marked, or else over the brain."""
    places = np.nonzero(is_marked)[normal]
    if not len(places):
        places = np.arange(is_marked.shape[normal])
    return np.quantile(places, np.linspace(0.06, 0.94, _SLICES)).round().astype(int).tolist()


def _draw_slice(axes: Any, colours: Array, template_fa: Array, space: Space, normal: int) -> None:
    across, up = space.spacing[list(in_plane(normal))]
    axes.imshow(colours, origin="lower", aspect=up / across, interpolation="nearest")
    if template_fa.min() < _WHITE_FA < template_fa.max():
        axes.contour(template_fa, [_WHITE_FA], colors=_OUTLINE, linewidths=0.5)
    axes.set_axis_off()
    for letter, x in zip(space.sides(normal)[:2], (0.03, 0.97), strict=True):
        axes.text(x, 0.95, letter, color="white", ha="center", va="top", transform=axes.transAxes)
