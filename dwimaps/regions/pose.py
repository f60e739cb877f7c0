"""A first guess at how a head lies, from which DIPY's local search can start.

Centres of mass mislead where a scan is cut short, and say nothing of tilt. So a few turns and
sizes of the template are each tried at every shift, and judged only within the scan's view.
"""

from itertools import product

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from nibabel.eulerangles import euler2mat

from dwimaps.core.arrays import Array
from dwimaps.regions.volume import Volume, voxel_centres

_VOXELS_ACROSS = 22
# In degrees. Heads nod further than they roll or turn.
_NODS, _ROLLS, _TURNS = (-40, -20, 0, 20, 40), (-20, 0, 20), (-20, 0, 20)
_SIZES = (0.75, 0.87, 1.0, 1.15)
# Of the template's variation, so that a sliver of it cannot win by chance.
_LEAST_IN_VIEW = 0.05


def first_guess(scan: Volume, template: Volume) -> Array:
    """(4, 4) from the scan's RAS to the template's, in mm. Both are FA, cropped to the brain."""
    voxel = template.lengths.max() / _VOXELS_ACROSS
    coarse_scan, coarse_template = scan.with_voxels_of(voxel), template.with_voxels_of(voxel)
    centre = apply_affine(template.affine, (np.array(template.values.shape) - 1) / 2)
    # A cube along the scan's axes that holds the template however it is turned.
    side = round(_VOXELS_ACROSS * max(_SIZES)) + 1
    to_indices = np.linalg.inv(coarse_scan.affine)
    best_score, best = -np.inf, np.eye(4)
    for angles, size in product(product(_TURNS, _ROLLS, _NODS), _SIZES):
        axes = euler2mat(*np.radians(angles)) @ coarse_scan.affine[:3, :3] / size
        cube_to_template = from_matvec(axes, centre - axes @ np.full(3, (side - 1) / 2))
        cube = coarse_template.at(voxel_centres((side,) * 3, cube_to_template))
        score, shift = _best_shift(coarse_scan.values, cube)
        if score > best_score:
            best_score, best = score, cube_to_template @ from_matvec(np.eye(3), shift) @ to_indices
    return best


def _best_shift(scan: Array, cube: Array) -> tuple[float, Array]:
    """The highest correlation over the scan's voxels, and the (3,) cube's index of their first."""
    from scipy.signal import correlate

    view = np.ones_like(scan)
    products = correlate(cube, scan - scan.mean(), method="fft")
    sums, squares = (correlate(power, view, method="fft") for power in (cube, cube**2))
    variation = squares - sums**2 / scan.size
    scores = products / np.sqrt(np.maximum(variation, _LEAST_IN_VIEW * variation.max()))
    place = np.unravel_index(scores.argmax(), scores.shape)
    return float(scores.max()), np.array(place) - np.array(scan.shape) + 1
