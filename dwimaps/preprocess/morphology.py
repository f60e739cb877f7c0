"""Growing, shrinking and sorting the pieces of a 3-D mask.

`spacing` is the (3,) distance between voxels. It is infinite along an axis whose slices are not
neighbours, and nothing then passes from one slice to the next.
"""

import numpy as np

from dwimaps.core.arrays import Array

_ROUNDING = 1.01  # A radius of one voxel must reach the next, however the header rounded its size.


def dilate(mask: Array, radius: float, spacing: Array) -> Array:
    """The voxels within `radius` of the mask.

    Squared distances add axis by axis, so the time grows with the radius and not with its cube.
    """
    squared = np.where(mask, np.float32(0), np.float32(np.inf))
    for axis, step in enumerate(spacing / (radius * _ROUNDING)):
        lines = np.moveaxis(squared, axis, 0)
        before = lines.copy(order="K")
        for shift in range(1, min(int(1 / step) + 1, len(lines))):
            further = before + np.float32((shift * step) ** 2)
            np.minimum(lines[shift:], further[:-shift], out=lines[shift:])
            np.minimum(lines[:-shift], further[shift:], out=lines[:-shift])
    return squared <= 1


def erode(mask: Array, radius: float, spacing: Array) -> Array:
    """The voxels deeper in the mask than `radius`. The image's border wears nothing away."""
    return ~dilate(~mask, radius, spacing)


def large_pieces(mask: Array, width_share: float, spacing: Array) -> Array:
    """The connected pieces that are at least this share as wide as the largest, by their size."""
    labels = _label(mask, spacing)
    joined = tuple(np.flatnonzero(np.isfinite(spacing)))
    sizes = np.bincount(labels.ravel("K"))
    sizes[0] = 0
    size = sizes[labels]
    return mask & (size >= width_share ** len(joined) * size.max(axis=joined, keepdims=True))


def touching(mask: Array, other: Array, spacing: Array) -> Array:
    """The connected pieces of the mask that share a voxel with the other."""
    labels = _label(mask, spacing)
    is_shared = np.zeros(labels.max() + 1, bool)
    is_shared[labels[mask & other]] = True
    return is_shared[labels]


def fill_holes(mask: Array, spacing: Array) -> Array:
    """The mask, and the voxels from which every way to the image's border leads through it."""
    labels = _label(~mask, spacing)
    is_open = np.zeros(labels.max() + 1, bool)
    for axis in np.flatnonzero(np.isfinite(spacing)):
        is_open[np.moveaxis(labels, axis, 0)[[0, -1]]] = True
    return mask | ~is_open[labels]


def encircled(mask: Array, spacing: Array) -> Array:
    """The mask, and its holes in any slice along any axis."""
    filled = mask.copy()
    for axis in range(3):
        in_plane = np.where(np.arange(3) == axis, np.inf, spacing)
        if np.isfinite(in_plane).sum() == 2:
            filled |= fill_holes(mask, in_plane)
    return filled


def _label(mask: Array, spacing: Array) -> Array:
    from scipy import ndimage

    reach = tuple(slice(None) if np.isfinite(step) else 1 for step in spacing)
    faces = np.zeros((3, 3, 3), bool)
    faces[reach] = ndimage.generate_binary_structure(3, 1)[reach]
    return ndimage.label(mask, faces)[0]
