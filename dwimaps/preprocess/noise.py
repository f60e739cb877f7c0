"""Estimating the noise level of a scan."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from dwimaps.core import progress
from dwimaps.core.acquisition import Acquisition, trace_images
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import flat_indices
from dwimaps.core.parallel import run_tasks
from dwimaps.core.scan import Scan
from dwimaps.numerics.quantiles import chi_square_median
from dwimaps.numerics.rician import variance_share
from dwimaps.preprocess.gaps import lost_volumes
from dwimaps.preprocess.neighbours import image_axes
from dwimaps.preprocess.regression import spread_evenly
from dwimaps.preprocess.spectrum import spectrum_sigmas

_TISSUE_VOXELS, _AIR_VOXELS = 4800, 4000
_FEW_VOXELS, _MANY_VOXELS = 20, 200
_FEWEST_PCA_VOLUMES, _PCA_VOLUMES = 10, 100
_FEWEST_PCA_SAMPLES = 2000
# Degrees of freedom of the baselines' scatter: the fewest to use, and enough for σ within 5%.
_FEWEST_REPEATS, _AMPLE_REPEATS = 10, 300
_AGREEING, _INFLATED = 1.05, 1.2  # the baselines' scatter over MP-PCA's σ
_FEW_PATCHES = 4
_STACKED_VOXELS = 1200
_MOST_SOUGHT = 1_000_000
_STRAY_NEGATIVES = 5e-4  # of the samples. So few leave an image a magnitude.
_CORRELATED = 0.2  # between the noise of neighbours
_WIDEST_STRIDE = 4
_CLEARLY_MORE = 1.25  # MP-PCA's σ among voxels that lie apart, over that among neighbours
_NOISELESS = 1e-5  # σ over the typical signal
_RAYLEIGH_QUARTILES = np.sqrt(-2 * np.log([0.75, 0.5, 0.25]))


@dataclass(frozen=True, eq=False)
class _Sample:
    """(voxels, volumes) tables from inside and outside the mask. Patches list rows of `tissue`,
    and `voxels` gives each row's flat index. `lost` marks the volumes that most voxels lack."""

    tissue: Array
    voxels: Array
    patches: list[Array]
    air: Array
    lost: Array

    @cached_property
    def is_magnitude(self) -> bool:
        return bool(np.mean(self.tissue < 0) < _STRAY_NEGATIVES)


class NoiseEstimate(NamedTuple):
    """The scatter of a scan's bright samples, in the image's unit. As acquired, that is its σ.

    Attributes:
        is_precise: whether it is good to about 5%.
        is_interpolated: whether neighbours share their noise.
        is_denoised: whether little is left that looks like noise.
    """

    sigma: float
    method: str
    is_precise: bool = True
    is_interpolated: bool = False
    is_denoised: bool = False


def estimate_sigma(scan: Scan, mask: Array, jobs: int | None = None) -> NoiseEstimate:
    """The noise's σ in one channel, in the image's unit, within an (X, Y, Z) mask.

    It comes from repeated baselines; from MP-PCA where those are too few, or scatter by more than
    noise as motion makes them; and failing both, from the background.
    """
    volumes = _volumes_to_read(scan.acquisition)
    with progress.task("Estimating the noise"):
        mask = np.asarray(mask, bool)
        sample = _draw(scan, mask, volumes)
        if sample.lost.any() and not sample.lost.all():
            volumes = volumes[~sample.lost]
            sample = _draw(scan, mask, volumes)
        found = _estimate(sample, scan, mask, volumes, jobs) if len(sample.tissue) else None
    name = scan._source.path or "The scan"
    if found is None:
        raise InputError(
            f"{name} does not show its noise level: it has too few repeated baselines, too few "
            "voxels or volumes for MP-PCA, and no background of plain noise. Give it with --sigma; "
            "for a denoised scan, that is the denoiser's noise map."
        )
    if found.sigma <= _NOISELESS * np.median(sample.tissue.max(axis=1)):
        raise InputError(
            f"{name} has no noise that can be measured; is it simulated, or are its baselines "
            "copies? Give the noise level with --sigma."
        )
    return found


def _estimate(
    sample: _Sample, scan: Scan, mask: Array, volumes: Array, jobs: int | None
) -> NoiseEstimate | None:
    acquisition = scan.acquisition[volumes]
    repeats = _repeats(acquisition)
    scatter, freedom = _from_repeats(sample.tissue, repeats, sample.is_magnitude)
    method = f"the scatter of {sum(map(len, repeats))} repeated baselines"
    if freedom >= _AMPLE_REPEATS:
        # A few patches are enough to show that motion has added nothing to the scatter.
        few = replace(sample, patches=sample.patches[:: 1 + len(sample.patches) // _FEW_PATCHES])
        if scatter < _AGREEING * (_from_patches(few, jobs) or 0.0):
            return NoiseEstimate(scatter, method)
    near = _from_patches(sample, jobs)
    pca, is_correlated = _among_separate_voxels(near, sample, scan, mask, volumes, jobs)
    is_denoised = is_correlated and near is None and not (pca and pca > scatter / _INFLATED)
    signs = {"is_interpolated": pca != near, "is_denoised": is_denoised}
    name = "MP-PCA" if pca == near else "MP-PCA among voxels that lie apart, as it is interpolated"
    if freedom >= _AMPLE_REPEATS:
        if pca is not None and scatter > _INFLATED * pca and not is_denoised:
            name += f", since {method} is {scatter / pca:.1f} times as large"
            return NoiseEstimate(pca, name, **signs)
        return NoiseEstimate(scatter, method, **signs)
    if pca is not None:
        return NoiseEstimate(pca, name, **signs)
    if freedom >= _FEWEST_REPEATS:
        method += f", good to about {1 / np.sqrt(2 * freedom):.0%}"
        return NoiseEstimate(scatter, method, False, **signs)
    air = _from_background(sample, acquisition)
    return None if air is None else NoiseEstimate(air, "the background", False, **signs)


def _among_separate_voxels(
    near: float | None, sample: _Sample, scan: Scan, mask: Array, volumes: Array, jobs: int | None
) -> tuple[float | None, bool]:
    """MP-PCA's σ, and whether neighbours' noise is correlated.

    MP-PCA takes voxels to have independent noise, and finds too little after zero filling or
    interpolation. It is then tried on a lattice whose voxels are far enough apart.
    """
    strides, found = np.ones(mask.ndim, int), near
    while True:
        correlated = _noise_correlations(sample, mask.shape, strides) > _CORRELATED
        if not correlated.any() or strides.max() >= _WIDEST_STRIDE:
            return found, bool((strides > 1).any())
        strides[correlated] *= 2
        sample = _draw(scan, mask, volumes, strides)
        apart = _from_patches(sample, jobs) if len(sample.tissue) else None
        if found is not None and not (apart and apart > _CLEARLY_MORE * found):
            return found, True
        found = apart


def _noise_correlations(sample: _Sample, shape: tuple[int, ...], strides: Array) -> Array:
    """Along each axis, between voxels a stride apart, in the weaker half of their components."""
    correlations, tissue = np.zeros(len(shape)), sample.tissue
    if tissue.shape[1] < _FEWEST_PCA_VOLUMES or len(tissue) < _MANY_VOXELS:
        return correlations
    centred = tissue - tissue.mean(axis=0)
    noise = centred @ np.linalg.eigh(centred.T @ centred)[1][:, : tissue.shape[1] // 2]
    noise /= np.linalg.norm(noise, axis=1, keepdims=True) + np.finfo(float).tiny
    for axis in image_axes(shape):
        beside = sample.voxels + strides[axis] * int(np.prod(shape[:axis]))
        _, one, other = np.intersect1d(beside, sample.voxels, return_indices=True)
        if len(one) >= _FEW_VOXELS:
            correlations[axis] = np.median(np.sum(noise[one] * noise[other], axis=1))
    return correlations


def _repeats(acquisition: Acquisition) -> list[Array]:
    """The groups of baselines that share their TE and, within 1 s/mm², their b."""
    return [s.volumes for s in acquisition.shells if s.is_baseline and len(s.volumes) > 1]


def _volumes_to_read(acquisition: Acquisition) -> Array:
    """The baselines, and the least weighted volumes, which lie furthest above the noise floor."""
    weighted = np.flatnonzero(~acquisition.baselines & ~trace_images(acquisition))
    weakest = weighted[np.argsort(acquisition.bvals[weighted], kind="stable")[:_PCA_VOLUMES]]
    return np.union1d(np.flatnonzero(acquisition.baselines), weakest)


def _draw(scan: Scan, mask: Array, volumes: Array, strides: Array | None = None) -> _Sample:
    """Read a few thousand voxels, the same ones every time, and drop the empty and the faulty.

    With `strides`, the patches take only every so many voxels along each axis.
    """
    steps = tuple(slice(None, None, step) for step in ([] if strides is None else strides))
    patches = _patches(mask[steps], len(volumes))
    if steps:
        on_lattice = np.arange(mask.size).reshape(mask.shape, order="F")[steps].ravel("F")
        patches = [on_lattice[patch] for patch in patches]
    air = spread_evenly(flat_indices(~mask), _AIR_VOXELS)
    voxels = np.unique(np.concatenate([air, *patches]))
    chosen = np.zeros(mask.size, bool)
    chosen[voxels] = True
    table = scan._source.table(chosen.reshape(mask.shape, order="F"), volumes)
    usable = np.isfinite(table).all(axis=1) & table.any(axis=1)
    inside = mask.ravel("F")[voxels]
    tissue = usable & inside
    rows = np.where(tissue, np.cumsum(tissue) - 1, -1)
    return _Sample(
        table[tissue].astype(np.float64),
        voxels[tissue],
        [np.sort(own[own >= 0]) for own in (rows[voxels.searchsorted(x)] for x in patches)],
        table[usable & ~inside].astype(np.float64),
        lost_volumes(table[inside]),
    )


def _patches(mask: Array, volume_count: int) -> list[Array]:
    """Flat indices of groups of masked voxels, for MP-PCA.

    In an image they are small groups of neighbours, whose signal fills few components.
    """
    voxels = flat_indices(mask)
    size = int(np.clip(2 * volume_count, _FEW_VOXELS, _MANY_VOXELS))
    if len(voxels) <= _MANY_VOXELS or not image_axes(mask.shape):
        spread = spread_evenly(voxels, _TISSUE_VOXELS)
        return np.array_split(spread, max(1, len(spread) // _MANY_VOXELS))
    count = min(len(voxels), _TISSUE_VOXELS) // size
    centres = voxels[np.random.default_rng(0).choice(len(voxels), count, replace=False)]
    places = np.transpose(np.unravel_index(centres, mask.shape, order="F"))
    return _nearest(mask, places, size)


def _nearest(mask: Array, centres: Array, count: int, reach: int = 3) -> list[Array]:
    """For each of (P, axes) centres, the flat indices of the masked voxels that are nearest to it.

    They are sought in a ball of this reach, which grows where it holds too few.
    """
    spans = [np.arange(-min(reach, size - 1), min(reach, size - 1) + 1) for size in mask.shape]
    offsets = np.array([x.ravel("F") for x in np.meshgrid(*spans, indexing="ij")])
    distances = (offsets**2).sum(axis=0)
    # Ties are common on a lattice, and only a stable sort breaks them alike everywhere.
    offsets = offsets[:, np.argsort(distances, kind="stable")[: np.sum(distances <= reach**2)]]
    found, is_masked = [], mask.ravel("F")
    for some in np.array_split(centres, -(-len(centres) * offsets.size // _MOST_SOUGHT)):
        places = some.T[:, :, None] + offsets[:, None]
        is_inside = ((places >= 0) & (places < np.reshape(mask.shape, (-1, 1, 1)))).all(axis=0)
        voxels = np.ravel_multi_index(tuple(places), mask.shape, "clip", "F")
        found += [x[y][:count] for x, y in zip(voxels, is_inside & is_masked[voxels], strict=True)]
    if short := [k for k, voxels in enumerate(found) if len(voxels) < count]:
        for k, voxels in zip(short, _nearest(mask, centres[short], count, 2 * reach), strict=True):
            found[k] = voxels
    return found


def _from_repeats(tissue: Array, repeats: list[Array], is_magnitude: bool) -> tuple[float, int]:
    """σ from the baselines' scatter in each voxel, and its degrees of freedom."""
    if not repeats:
        return 0.0, 0
    freedom = sum(len(group) - 1 for group in repeats)
    means = np.column_stack([tissue[:, group].mean(axis=1) for group in repeats])
    squares = np.column_stack([_squared_scatter(tissue[:, group]) for group in repeats])
    sigma, shares = 0.0, np.ones(1)
    for _ in range(3):
        sums = (squares / shares).sum(axis=1)
        # The median passes over CSF and edges; a few voxels are better served by their mean.
        if len(sums) >= _FEW_VOXELS:
            sigma = float(np.sqrt(np.median(sums) / chi_square_median(freedom)))
        else:
            sigma = float(np.sqrt(sums.mean() / freedom))
        if is_magnitude and sigma > 0:
            shares = variance_share(means, sigma)
    return sigma, freedom * len(tissue)


def _squared_scatter(baselines: Array) -> Array:
    """(voxels,) sums of squares about each voxel's mean, less the drift that all voxels share."""
    mean = baselines.mean(axis=1, keepdims=True)
    positive = mean[:, 0] > 0
    gains = np.ones(1)
    if positive.sum() >= _MANY_VOXELS:
        gains = np.median(baselines[positive] / mean[positive], axis=0)
    return ((baselines - mean * gains) ** 2).sum(axis=1)


def _from_patches(sample: _Sample, jobs: int | None) -> float | None:
    # Some scanners and pipelines write one baseline several times.
    volumes = np.sort(np.unique(sample.tissue[:_MANY_VOXELS], axis=1, return_index=True)[1])
    table = sample.tissue[:, spread_evenly(volumes, _PCA_VOLUMES)]
    if table.shape[1] < _FEWEST_PCA_VOLUMES or table.size < _FEWEST_PCA_SAMPLES:
        return None
    patches = [rows for rows in sample.patches if len(rows) >= _FEW_VOXELS]
    tasks = (partial(spectrum_sigmas, table[x], sample.is_magnitude) for x in _stacks(patches))
    sigmas = np.concatenate([np.zeros(0), *run_tasks(tasks, jobs)])
    found = sigmas[np.isfinite(sigmas)]
    return float(np.median(found)) if 2 * len(found) > len(patches) else None


def _stacks(patches: list[Array]) -> Iterator[Array]:
    """(patches, voxels) arrays of those of one size, since a single patch is too little work."""
    for size in {len(rows) for rows in patches}:
        alike = np.array([rows for rows in patches if len(rows) == size])
        yield from np.array_split(alike, -(-alike.size // _STACKED_VOXELS))


def _from_background(sample: _Sample, acquisition: Acquisition) -> float | None:
    """σ from voxels outside the mask, if they hold Rayleigh noise and nothing else."""
    if len(sample.air) < _MANY_VOXELS:
        return None
    # Choosing dark voxels by one volume leaves the other volumes unbiased.
    brightest = int(np.argmin(acquisition.bvals))
    dark = sample.air[sample.air[:, brightest] <= np.median(sample.air[:, brightest])]
    sigmas = np.quantile(np.delete(dark, brightest, axis=1), [0.25, 0.5, 0.75])
    sigmas /= _RAYLEIGH_QUARTILES
    is_rayleigh = sigmas.min() > 0 and sigmas.max() < 1.1 * sigmas.min()
    is_air = dark[:, brightest].max() < 2 * sigmas[1] * _RAYLEIGH_QUARTILES[1]
    return float(sigmas[1]) if is_rayleigh and is_air else None
