"""The way between a template's space and a scan's."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from dwimaps.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Transform:
    """A warp within the grid on which the registration ran, between two affines.

    Attributes:
        grid_to_scan, grid_to_template: (4, 4) from that grid's indices to RAS in mm.
        towards_template, towards_scan: (X, Y, Z, 3) the warp's shifts each way, in its voxels.
    """

    grid_to_scan: Array
    grid_to_template: Array
    towards_template: Array
    towards_scan: Array

    def to_template(self, points: Array) -> Array:
        """(…, 3) where the scan's points lie in the template, in mm."""
        return _moved(points, self.grid_to_scan, self.towards_template, self.grid_to_template)

    def to_scan(self, points: Array) -> Array:
        """(…, 3) where the template's points lie in the scan, in mm."""
        return _moved(points, self.grid_to_template, self.towards_scan, self.grid_to_scan)

    def stretches(self) -> Array:
        """(3,) the scan's lengths over the template's, along the affine's principal axes."""
        affine = self.grid_to_scan @ np.linalg.inv(self.grid_to_template)
        return np.linalg.svd(affine[:3, :3], compute_uv=False)

    def volume_ratios(self) -> Array:
        """(X, Y, Z) the warp's Jacobian determinant, which is 0 or less where it folds."""
        slopes = np.stack([np.gradient(self.towards_template, axis=k) for k in range(3)], axis=-1)
        return np.linalg.det(np.eye(3) + slopes)


def _moved(points: Array, grid_to_source: Array, shifts: Array, grid_to_target: Array) -> Array:
    from scipy.ndimage import map_coordinates

    indices = apply_affine(np.linalg.inv(grid_to_source), points)
    by_axis = np.moveaxis(indices, -1, 0)
    shift = [map_coordinates(shifts[..., k], by_axis, order=1, mode="nearest") for k in range(3)]
    return apply_affine(grid_to_target, indices + np.stack(shift, axis=-1))
