"""What misleads a mask of one threshold: stripping, shading, and a lesion that outshines the brain.

Images are (X, Y, Z), in units of the typical tissue's baseline. `spacing` is as in `morphology`,
and `radius` is the depth of what counts as thin, in the same unit.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dwimaps.core.arrays import Array
from dwimaps.preprocess.morphology import dilate, erode, touching

_FIELD_WIDTH = 2.5  # radii: wider than a gyrus, and narrower than a coil's profile
_BRIGHTEST = 1.5  # CSF and lesions count as no brighter than this
_MOST_ROUNDS, _SETTLED = 12, 0.005
_CLEAR_OF_NOISE = 4.0  # times the floor, so that half of the field is still twice the floor
_SOME_ZEROS = 0.05  # of the image
# Of a stripped image's voxels, few lie below this share of their surroundings.
_DARK, _MOST_DARK = 0.3, 0.05
# And most keep less than this share of their signal under weighting.
_DECAYED, _MOST_DECAY = 0.9, 0.8
_EMBEDDED = 0.3  # of the mask's surface


def is_stripped(baseline: Array, weighted: Array, radius: float, spacing: Array) -> bool:
    """Whether all that is not zero is tissue: it decays, unlike noise, and has no dark skull."""
    has_signal = baseline > 0
    if np.mean(baseline == 0) < _SOME_ZEROS:
        return False
    if np.mean((weighted < _DECAYED * baseline)[has_signal]) < _MOST_DECAY:
        return False
    logs = np.log(np.where(has_signal, baseline, 1))
    darkness = logs - _smooth_within(logs, has_signal, radius, spacing)
    return bool(np.mean(darkness[has_signal] < np.log(_DARK)) < _MOST_DARK)


def is_embedded(mask: Array, tissue: Array, radius: float, spacing: Array) -> bool:
    """Whether much of the mask's surface borders on thick tissue, and not on a skull."""
    outside = tissue & ~mask
    thick = outside & dilate(erode(outside, 1.5 * radius, spacing), 2.5 * radius, spacing)
    rim = dilate(mask, radius, spacing) & ~mask
    return bool(thick[rim].sum() > _EMBEDDED * rim.sum())


def shading(baseline: Array, mask: Array, floor: float, radius: float, spacing: Array) -> Array:
    """The tissue's brightness about each voxel, up to 1.

    It is followed outwards from the mask, along a gradual fall but never across an edge.
    """
    capped, least = baseline.clip(0, _BRIGHTEST), min(_CLEAR_OF_NOISE * floor, 1.0)
    known, reached = mask & (baseline > 0.5), 0
    for _ in range(_MOST_ROUNDS):
        field = np.clip(_smooth_within(capped, known, radius, spacing, 1.0), least, 1)
        bright = baseline > field / 2
        core = touching(erode(bright, radius, spacing), known, spacing)
        known = bright & dilate(core, radius, spacing)
        if known.sum() < (1 + _SETTLED) * reached or not known.any():
            break
        reached = known.sum()
    return field


def _smooth_within(
    image: Array, region: Array, radius: float, spacing: Array, beyond: float = 0.0
) -> Array:
    """A Gaussian mean of the region's voxels alone; `beyond` where none is near."""
    widths = _FIELD_WIDTH * radius / spacing
    total, weight = (blurred(x.astype(np.float32), widths) for x in (image * region, region))
    return np.where(weight > 1e-3, total / np.maximum(weight, 1e-3), beyond)


def blurred(image: Array, widths: Array) -> Array:
    """By a Gaussian of these (3,) standard deviations in voxels, with the edges mirrored.

    It is so wide that a product of matrices is several times as quick as SciPy's filter.
    """
    for size, width in zip(image.shape, widths, strict=True):
        reach = int(3 * width + 0.5)
        weights = np.exp(-((np.arange(-reach, reach + 1) / (width or 1)) ** 2) / 2)
        sources = sliding_window_view(np.pad(np.arange(size), reach, "symmetric"), len(weights))
        matrix = np.zeros((size, size), np.float32)
        np.add.at(matrix, (sources, np.arange(size)[:, None]), weights / weights.sum())
        image = np.einsum("abc,ad->bcd", image, matrix, optimize=True)
    return image
