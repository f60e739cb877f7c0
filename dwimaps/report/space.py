"""A grid as it is looked at: its axes turned to run rightwards, forwards and upwards."""

import math

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.grid import Grid
from dwimaps.io.frames import is_usable

_PLANES = ("Sagittal", "Coronal", "Axial")
_ENDS = ("LR", "PA", "IS")
_FEWEST_VOXELS = 8
_THINNEST = 0.25


class Space:
    """Axes 0, 1 and 2 are those nearest to x, y and z. A plane goes by its normal.

    Without a usable affine they are the grid's own. Axes beyond the third are folded into it.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        padded = (*grid.shape, 1, 1)
        self._stored_shape = (*padded[:2], math.prod(padded[2:]))
        known = grid.affine is not None and len(grid.shape) <= 3 and is_usable(grid.affine)
        self.affine = grid.affine if known else None
        self._stored_axes, self._steps = _nearest_axes(self.affine)
        self.shape = tuple(self._stored_shape[axis] for axis in self._stored_axes)
        self.spacing = grid.voxel_size[self._stored_axes] if known else np.ones(3)

    def holds(self, grid: Grid) -> bool:
        """Whether the grid's voxels lie where these do."""
        ours, theirs = self.grid.affine, grid.affine
        if tuple(grid.shape) != tuple(self.grid.shape):
            return False
        if ours is None or theirs is None:
            return ours is theirs
        return np.allclose(ours, theirs, atol=1e-3, equal_nan=True)

    def turned(self, image: Array) -> Array:
        """An image of the grid's shape, on these axes."""
        volume = np.reshape(image, self._stored_shape, order="F").transpose(self._stored_axes)
        return volume[tuple(slice(None, None, step) for step in self._steps)]

    def offsets(self, axis: int) -> Array:
        """What each place along an axis adds to a voxel's flat index."""
        stride = math.prod(self._stored_shape[: self._stored_axes[axis]])
        return stride * np.arange(self.shape[axis])[:: self._steps[axis]]

    def planes(self) -> list[int]:
        """Those that make a picture, the plane of acquisition first. A row of voxels has none."""
        normals = sorted(range(3), key=lambda axis: (self._stored_axes[axis] != 2, -axis))
        if broad := [normal for normal in normals if self._is_broad(normal)]:
            return broad
        best = min(normals, key=lambda normal: self.shape[normal])
        return [best] if all(self.shape[axis] > 1 for axis in in_plane(best)) else []

    def _is_broad(self, normal: int) -> bool:
        counts = np.take(self.shape, in_plane(normal))
        lengths = counts * np.take(self.spacing, in_plane(normal))
        return bool(counts.min() >= _FEWEST_VOXELS and lengths.min() >= _THINNEST * lengths.max())

    def plane_name(self, normal: int) -> str:
        """The anatomical name, if it is known."""
        if self.affine is None:
            return "Axes {} and {}".format(*in_plane(normal))
        return _PLANES[normal]

    def sides(self, normal: int) -> str:
        """The letters of a picture's left, right, bottom and top; empty if they are unknown."""
        return "" if self.affine is None else "".join(_ENDS[axis] for axis in in_plane(normal))

    def slice_name(self, normal: int, place: int) -> str:
        """The slice's index in the file and, if known, where its middle lies."""
        stored = self._stored_axes[normal]
        index = range(self.shape[normal])[:: self._steps[normal]][place]
        if self.affine is None:
            return f"slice {index}"
        middle = (np.array(self._stored_shape) - 1) / 2
        middle[stored] = index
        position = round(self.affine[normal, :3] @ middle + self.affine[normal, 3])
        return f"slice {index} · {'xyz'[normal]} = {position} mm".replace("-", "−")

    def tilt(self) -> float:
        """The largest angle in degrees between an axis and the direction that it is marked as."""
        if self.affine is None:
            return 0.0
        cosines = np.abs(self.affine[range(3), self._stored_axes]) / self.spacing
        return float(np.degrees(np.arccos(min(cosines.min(), 1.0))))


def in_plane(normal: int) -> tuple[int, int]:
    """The axes that run to the right and to the top of a plane's picture."""
    return ((1, 2), (0, 2), (0, 1))[normal]


def _nearest_axes(affine: Array | None) -> tuple[list[int], list[int]]:
    """For x, y and z: the stored axis nearest to it, and 1 or −1 for the way that it runs."""
    if affine is None:
        return [0, 1, 2], [1, 1, 1]
    from nibabel.orientations import io_orientation

    orientation = io_orientation(affine).astype(int)
    axes = np.argsort(orientation[:, 0])
    return axes.tolist(), orientation[axes, 1].tolist()
