"""The automatic mask: the thick, bright parts of the baseline, where the image has a background.

Brightness is measured against the tissue's own, and length against the object's own width, so
one rule serves a head, a mouse and a phantom. `uneven.py` finds where that rule falls short.
"""

from dataclasses import dataclass

import numpy as np

from dwimaps.core import progress
from dwimaps.core.acquisition import least_weighted
from dwimaps.core.arrays import Array
from dwimaps.core.grid import Grid
from dwimaps.core.notice import note, warning
from dwimaps.core.scan import Scan
from dwimaps.preprocess.morphology import dilate, encircled, erode, fill_holes, large_pieces
from dwimaps.preprocess.uneven import is_embedded, is_stripped, shading

_KEPT_ALL = "The image has no background, so the automatic mask keeps all {:,} voxels."
_SHORTEST_AXIS = 8  # voxels; along a shorter one, slices need not be neighbours
_LEVEL_VOXELS = 50_000
_SAMPLES_READ, _MOST_VOLUMES = 8_000_000, 8
# The background lies below the first share of the tissue's baseline, or below the second if
# diffusion weighting leaves the third share of it, as it does of noise and not of tissue.
_DARK, _DIM, _UNATTENUATED = 0.25, 0.6, 0.8
_FAINT, _DIM_TISSUE = 0.18, 0.3  # of the tissue's baseline: the least signal, and the least organ
_NOISE_REACH = 2.5  # times its median, which one sample of Rayleigh noise in 75 exceeds
_THIN = 0.06  # of the object's radius: 5 mm in a head, over half the scalp's thickness
_SMALL = 0.25  # of the largest piece's width; an eye has a sixth of a brain's
_GHOST = 0.07  # of the tissue's baseline: the most that its ghosts have
_MUCH = 0.03  # of the mask
_COARSE_AXIS = 48  # voxels


@dataclass(frozen=True, eq=False)
class _Means:
    """The (X, Y, Z) mean unweighted and weighted images, in units of the tissue's baseline."""

    baseline: Array
    weighted: Array


def automatic_mask(scan: Scan) -> tuple[Array, list[str]]:
    """(X, Y, Z) booleans for the voxels that hold tissue, and notices."""
    kept_all = note(_KEPT_ALL.format(np.prod(scan.shape, dtype=int)))
    everything = np.ones(scan.shape, bool), list[str]([kept_all])
    if len(scan.shape) > 3 or sum(size >= _SHORTEST_AXIS for size in scan.shape) < 2:
        return everything
    with progress.task("Finding the tissue"):
        means = _mean_images(scan)
        if means is None or means.baseline.min() >= _DIM:
            return everything
        spacing = _spacing(scan._source.grid)
        mask = _segment(means.baseline, spacing)
        if not mask.any() or mask.all() or not _is_background(means, ~mask):
            return everything
        mask, notices = _with_dim_tissue(mask, means, spacing)
    return mask.reshape(scan.shape), notices


def _spacing(grid: Grid) -> Array:
    """(3,) the distance between voxels; infinite between slices that need not be neighbours."""
    sizes = grid.voxel_size if grid.voxel_size.all() else np.ones(3)
    return np.where(np.array((*grid.shape, 1)[:3]) >= _SHORTEST_AXIS, sizes, np.inf)


def _segment(baseline: Array, spacing: Array) -> Array:
    floor = _floor(baseline)
    # Where noise reaches the thresholds, it would riddle the tissue with holes.
    is_noisy = _NOISE_REACH * floor > _DIM_TISSUE
    steady = _local_mean(baseline, spacing) if is_noisy else baseline
    # A voxel on the surface is half tissue and half background.
    bright = steady > (1 + floor) / 2
    radius = _thin(bright, spacing)

    mask = _thick_parts(bright, radius, spacing)
    if not mask.any():  # The whole object is thin, as a nerve or a sheet is.
        return bright
    # The fluid and membranes on the surface are faint; only fine voxels resolve them.
    mask |= dilate(mask, radius / 2, spacing) & (baseline > max(_FAINT, _NOISE_REACH * floor))
    # Dim tissue, such as a liver, must be thicker to count.
    dim = max(_DIM_TISSUE, 2 * floor)
    mask |= _thick_parts(steady > dim, 2 * radius, spacing) & (baseline > dim)
    # Far from the coils it is dimmer still, but then brighter tissue lies around it.
    mask |= encircled(mask, spacing) & (steady > max(_FAINT / 2, 1.3 * floor))
    return fill_holes(mask, spacing)


def _with_dim_tissue(mask: Array, means: _Means, spacing: Array) -> tuple[Array, list[str]]:
    """The mask with any large part of the object that was too dim for it, and notices."""
    # Most scans need nothing added, which a coarse grid shows in a fraction of the time.
    steps = np.ceil(np.array(mask.shape) / _COARSE_AXIS).astype(int)
    steps[np.isinf(spacing)] = 1
    coarse = tuple(slice(None, None, step) for step in steps)
    sample = _Means(means.baseline[coarse], means.weighted[coarse])
    radius = _thin(sample.baseline > 0, spacing * steps)
    if is_stripped(sample.baseline, sample.weighted, radius, spacing * steps):
        return mask | (means.baseline > 0), []
    rough = mask[coarse]
    if rough.any() and _share_missed(rough, _widened(rough, sample, spacing * steps)) < _MUCH:
        return mask, []
    wider = _widened(mask, means, spacing)
    if (missed := _share_missed(mask, wider)) < _MUCH:
        return mask, []
    notice = warning(
        f"The brightness is so uneven that {missed:.0%} of the automatic mask was found only on "
        "allowing for that.",
        "Check its outline in the report, or give --mask a file.",
    )
    return fill_holes(wider, spacing), [notice]


def _widened(mask: Array, means: _Means, spacing: Array) -> Array:
    """The mask, and what is found at the level of the tissue around it and without shading."""
    baseline = means.baseline
    level = _tissue_level(baseline * ~mask, means.weighted * ~mask)
    around = baseline > level / 2
    is_tissue = level > _GHOST and _decays(means, around & ~mask, mask)
    if is_tissue and is_embedded(mask, around, _thin(around, spacing), spacing):
        baseline = baseline / level
        mask = mask | _segment(baseline, spacing)
    field = shading(baseline, mask, _floor(baseline), _thin(mask, spacing), spacing)
    return mask | _segment(baseline / field, spacing)


def _decays(means: _Means, region: Array, tissue: Array) -> bool:
    """Whether weighting takes a share of the region's signal, nearer the tissue's than noise's."""
    left, left_of_tissue = (
        np.median(means.weighted[x]) / np.median(means.baseline[x]) for x in (region, tissue)
    )
    return bool(left < max(_UNATTENUATED, (1 + left_of_tissue) / 2))


def _share_missed(mask: Array, wider: Array) -> float:
    return float((wider & ~mask).sum() / max(wider.sum(), 1))


def _floor(baseline: Array) -> float:
    """The background's level."""
    dim = baseline[baseline < _DIM]
    return max(float(np.median(dim)), 0.0) if len(dim) else 0.0


def _thin(mask: Array, spacing: Array) -> float:
    """The depth of what counts as a thin part of this object."""
    return max(_THIN * _object_radius(mask, spacing), spacing.min())


def _thick_parts(mask: Array, radius: float, spacing: Array) -> Array:
    """Erosion removes the scalp, and cuts the bridges to the eyes, which are then small pieces."""
    core = large_pieces(erode(mask, radius, spacing), _SMALL, spacing)
    return mask & dilate(core, radius + spacing.min(), spacing)


def _local_mean(image: Array, spacing: Array) -> Array:
    """Over three voxels along each axis of the image. SciPy's filter takes longer to import."""
    # Capped, so that CSF and spikes do not spill into the background.
    mean = image.clip(0, 1.5)
    for axis in np.flatnonzero(np.isfinite(spacing)):
        lines = np.moveaxis(mean, axis, 0)
        padded = np.concatenate([lines[:1], lines, lines[-1:]])
        mean = np.moveaxis((padded[:-2] + lines + padded[2:]) / 3, 0, axis)
    return mean


def _object_radius(mask: Array, spacing: Array) -> float:
    """Of a disc as large as the mask's largest cross-section, which a slab shares with a head."""
    areas = [
        mask.sum(axis=plane).max() * spacing[list(plane)].prod()
        for plane in ((0, 1), (0, 2), (1, 2))
        if np.isfinite(spacing[list(plane)]).all()
    ]
    return float(np.sqrt(max(areas) / np.pi))


def _mean_images(scan: Scan) -> _Means | None:
    """None for an image without signal."""
    acquisition = scan.acquisition
    low = least_weighted(acquisition)
    high = (
        ~low & (acquisition.bvals >= np.median(acquisition.bvals[~low])) if not low.all() else low
    )
    # The earliest volumes suffice, and spare unpacking all of a large file.
    count = int(np.clip(_SAMPLES_READ // np.prod(scan.shape), 2, _MOST_VOLUMES))
    groups = [np.flatnonzero(chosen)[:count] for chosen in (low, high)]
    indices = np.union1d(*groups)
    volumes = dict(zip(indices, scan._source.volumes(indices), strict=True))
    baseline, weighted = (_finite_mean([volumes[index] for index in group]) for group in groups)
    level = _tissue_level(baseline, weighted)
    return _Means(baseline / level, weighted / level) if level > 0 else None


def _finite_mean(volumes: list[Array]) -> Array:
    """(X, Y, Z) the mean of each voxel's finite samples; 0 where it has none."""
    total, count = np.zeros(volumes[0].shape, order="F"), np.zeros_like(volumes[0], np.uint8)
    for volume in volumes:
        finite = np.isfinite(volume)
        total += np.where(finite, volume, 0)
        count += finite
    return (total / np.maximum(count, 1)).reshape((*total.shape, 1)[:3])


def _tissue_level(baseline: Array, weighted: Array) -> float:
    """The typical baseline of tissue: a median weighted against both background and CSF."""
    step = max(1, baseline.size // _LEVEL_VOXELS) | 1
    values, others = (image.ravel("F")[::step].clip(0) for image in (baseline, weighted))
    if not values.any():
        return 0.0
    # Tissue keeps signal under weighting, unlike CSF, and loses some, unlike noise.
    weights = others * (values - others).clip(0, 2 * others)
    weights = weights if weights.any() else values
    # A few spikes must not outweigh the tissue.
    weights = weights.clip(0, np.quantile(weights[weights > 0], 0.995, method="lower"))
    return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))


def _is_background(means: _Means, outside: Array) -> bool:
    baseline, weighted = (np.median(image[outside]) for image in (means.baseline, means.weighted))
    return bool(baseline < _DARK or (baseline < _DIM and weighted > _UNATTENUATED * baseline))
