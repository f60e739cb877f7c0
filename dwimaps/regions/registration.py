"""Registering a template's FA to a scan's with DIPY: affine, and then non-linear (SyN)."""

import numpy as np
from nibabel.affines import from_matvec

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.regions.pose import first_guess
from dwimaps.regions.transform import Transform
from dwimaps.regions.volume import Volume, voxel_centres

# Bounds the time and memory: an adult's brain is registered at 2.2 mm at the finest.
_MOST_VOXELS_ACROSS = 80
_WINDOW_RADIUS = 2
_WARP_ITERATIONS = [30, 15]
# The window of the cross-correlation must fit into the half-size image.
_FEWEST_VOXELS = 2 * (2 * _WINDOW_RADIUS + 1)


def register(scan: Volume, template: Volume) -> Transform:
    """Both are FA, upright, finite, and 0 outside the brain.

    The work is done on the scan's field of view, so a template is not squeezed into a scan that
    is cut short.
    """
    scan, template = scan.cropped(), template.cropped()
    voxel = max(np.prod(scan.voxel_size) ** (1 / 3), scan.lengths.max() / _MOST_VOXELS_ACROSS)
    fixed = scan.with_voxels_of(voxel)
    if min(fixed.values.shape) < _FEWEST_VOXELS:
        lengths = " × ".join(f"{length:.0f}" for length in scan.lengths)
        raise InputError(
            f"The fitted voxels span {lengths} mm, which is too "
            f"little to register a template to: each side needs {_FEWEST_VOXELS * voxel:.0f} mm. "
            "Fit the whole brain, or draw the regions on the scan and leave out --template."
        )
    moving = template.blurred_to(voxel)
    grid_to_template = _affine(fixed, moving, first_guess(scan, template) @ fixed.affine)
    placed = moving.at(voxel_centres(fixed.values.shape, grid_to_template))
    return Transform(fixed.affine, grid_to_template, *_warp(fixed.values, placed))


def _affine(fixed: Volume, template: Volume, start: Array) -> Array:
    """(4, 4) from the fixed image's indices to the template's RAS, refined from `start`."""
    from dipy.align.imaffine import AffineRegistration, MutualInformationMetric
    from dipy.align.transforms import AffineTransform3D, RigidTransform3D

    # DIPY turns and scales about the origin, so that is put at the middle of the scan.
    centred = from_matvec(np.eye(3), -(np.array(fixed.values.shape) - 1) / 2)
    moving = template.with_voxels_of(fixed.voxel_size[0])
    found = np.eye(4)
    for kind in (RigidTransform3D, AffineTransform3D):
        search = AffineRegistration(
            metric=MutualInformationMetric(nbins=24),
            level_iters=[40, 20],
            sigmas=[1.0, 0.5],
            factors=[3, 2],
            verbosity=0,
        )
        found = search.optimize(
            fixed.values,
            moving.values,
            kind(),
            None,
            static_grid2world=centred,
            moving_grid2world=centred @ np.linalg.inv(start) @ moving.affine,
            starting_affine=found,
        ).affine
    return start @ np.linalg.inv(centred) @ found @ centred


def _warp(fixed: Array, moving: Array) -> tuple[Array, Array]:
    """(X, Y, Z, 3) twice: the shifts in voxels from the fixed image to the moving one, and back."""
    from dipy.align.imwarp import SymmetricDiffeomorphicRegistration
    from dipy.align.metrics import CCMetric

    search = SymmetricDiffeomorphicRegistration(
        CCMetric(3, radius=_WINDOW_RADIUS), level_iters=_WARP_ITERATIONS
    )
    search.verbosity = 0
    warp = search.optimize(fixed, moving)
    return np.asarray(warp.get_forward_field()), np.asarray(warp.get_backward_field())
