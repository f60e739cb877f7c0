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
    """0 outside the mask, and within it a number for each piece whose voxels share faces.

    SciPy's `ndimage.label` takes longer to import than an everyday scan takes to mask.
    """
    # Runs of voxels along the axis that lies closest in memory are numbered first, and then joined.
    axes = np.argsort(np.where(np.isfinite(spacing), mask.strides, np.inf))[::-1]
    inside, is_joined = np.ascontiguousarray(mask.transpose(axes)), np.isfinite(spacing[axes])
    starts = inside.copy()
    starts[..., 1:] &= ~(inside[..., :-1] & is_joined[2])
    places = np.flatnonzero(starts)
    lengths = np.diff(places, prepend=0, append=mask.size)
    runs = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths).reshape(inside.shape)
    runs *= inside
    pairs = [_touching_runs(runs, starts, axis) for axis in (0, 1) if is_joined[axis]]
    pieces = _pieces(len(lengths), *np.hstack([np.empty((2, 0), np.int32), *pairs]))
    return pieces.take(runs).transpose(np.argsort(axes))


def _touching_runs(runs: Array, starts: Array, axis: int) -> Array:
    """(2, pairs) the runs that lie side by side along an axis. One of the two starts there."""
    runs, starts = runs.swapaxes(0, axis), starts.swapaxes(0, axis)
    where = np.nonzero(starts[1:] | starts[:-1])
    pairs = np.array([runs[1:][where], runs[:-1][where]])
    return pairs[:, pairs.all(axis=0)]


def _pieces(count: int, one: Array, other: Array) -> Array:
    """(count,) the lowest node that each is connected to, by links from `one` to `other`."""
    lowest = np.arange(count, dtype=np.int32)
    while len(one):
        lowest[np.maximum(one, other)] = np.minimum(one, other)
        while ((further := lowest[lowest]) != lowest).any():
            lowest = further
        one, other = lowest[one], lowest[other]
        one, other = one[one != other], other[one != other]
    return lowest
