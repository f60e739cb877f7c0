"""A 3-D image that knows where its voxels lie, and its values between them."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from dwimaps.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Volume:
    """`values` (X, Y, Z), and the (4, 4) `affine` from their indices to RAS in mm."""

    values: Array
    affine: Array

    @property
    def voxel_size(self) -> Array:
        """(3,) in mm."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def lengths(self) -> Array:
        """(3,) of the field of view, in mm."""
        return self.voxel_size * self.values.shape

    def upright(self) -> "Volume":
        """The same voxels, stored with the axes nearest to right, front and top."""
        turn = io_orientation(self.affine)
        values = np.ascontiguousarray(apply_orientation(self.values, turn))
        return Volume(values, self.affine @ inv_ornt_aff(turn, self.values.shape))

    def cropped(self) -> "Volume":
        """The smallest box that holds all that is not 0."""
        filled = np.argwhere(self.values)
        first, last = filled.min(axis=0), filled.max(axis=0)
        affine = self.affine.copy()
        affine[:3, 3] = apply_affine(self.affine, first)
        return Volume(self.values[tuple(map(slice, first, last + 1))], affine)

    def blurred_to(self, size: float) -> "Volume":
        """On the same grid, about as sharp as an image with voxels of `size` mm."""
        from scipy.ndimage import gaussian_filter

        widths = np.sqrt(np.maximum((size / self.voxel_size) ** 2 - 1, 0))
        # The variance of a box is a twelfth of its width squared, and interpolation doubles it.
        return Volume(gaussian_filter(self.values, widths / np.sqrt(6)), self.affine)

    def with_voxels_of(self, size: float) -> "Volume":
        """The same field of view and axes, in cubes of `size` mm."""
        steps, old_shape = size / self.voxel_size, np.array(self.values.shape)
        shape = np.maximum(np.rint(old_shape / steps), 1).astype(int)
        to_old = np.diag([*steps, 1])
        to_old[:3, 3] = (old_shape - 1 - steps * (shape - 1)) / 2
        affine = self.affine @ to_old
        return Volume(self.blurred_to(size).at(voxel_centres(tuple(shape), affine)), affine)

    def at(self, points: Array, linear: bool = True) -> Array:
        """(…) the values at (…, 3) points in mm, linear or nearest; 0 beyond the field of view."""
        from scipy.ndimage import map_coordinates

        indices = apply_affine(np.linalg.inv(self.affine), points)
        inside = ((indices >= -0.5) & (indices <= np.array(self.values.shape) - 0.5)).all(axis=-1)
        by_axis = np.moveaxis(indices, -1, 0)
        return map_coordinates(self.values, by_axis, order=int(linear), mode="nearest") * inside


def voxel_centres(shape: tuple[int, ...], affine: Array) -> Array:
    """(X, Y, Z, 3) in mm."""
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
