"""Optional clean-up before fitting: denoising, Gibbs removal and smoothing, in that order."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from dwimaps.core import progress
from dwimaps.core.arrays import Array, as_number
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid, flat_indices, to_image
from dwimaps.core.notice import note
from dwimaps.core.parallel import run_tasks
from dwimaps.core.scan import Scan, Source
from dwimaps.preprocess.denoising import denoised_rows, patch_radii
from dwimaps.preprocess.gaps import filled, with_gaps
from dwimaps.preprocess.gibbs import unring
from dwimaps.preprocess.neighbours import SHORTEST_AXIS, image_axes, slice_axis

_FWHM_PER_SIGMA = np.sqrt(8 * np.log(2))
_WIDEST_FWHM = 100.0  # mm


def clean(
    scan: Scan,
    mask: Array,
    *,
    denoise: bool = False,
    degibbs: bool = False,
    smooth: float | None = None,
    jobs: int | None = None,
    work_folder: Path | None = None,
) -> tuple[Scan, Array | None]:
    """The scan with its masked voxels cleaned, and with `denoise` an (X, Y, Z) map of σ.

    Only those voxels are held in memory; the others read as they were. Samples that are not finite
    stay as they are, and do not spread. The new scan's notices say what was assumed.

    Args:
        mask: (X, Y, Z) booleans.
        denoise: DIPY's MP-PCA. σ is that of the samples before any clean-up.
        degibbs: remove Gibbs ringing, slice by slice.
        smooth: a Gaussian's full width at half maximum, in mm.
        work_folder: where denoising saves its slabs, and finds those of an earlier run. The caller
            removes it.
    """
    fwhm = 0.0 if smooth is None else as_number(smooth, "--smooth", 0, _WIDEST_FWHM)
    if not (denoise or degibbs or fwhm):
        return scan, None
    source, mask = scan._source, np.asarray(mask, bool)
    name, grid = source.path or "The scan", source.grid
    _check_is_image(grid, mask, name)
    shape = (*grid.shape, 1)[:3]
    notices: list[str] = []
    radii = patch_radii(shape, source.volume_count, name) if denoise else None
    axis = _gibbs_axis(grid, shape, name, notices) if degibbs else None
    widths = _widths(grid, fwhm) if fwhm else None
    if fwhm and grid.affine is None:
        notices.append(note("Without an affine, smoothing took the voxels to be 1 mm wide."))
    if (denoise or fwhm) and len(image_axes(shape)) == 2 and min(shape) > 1:
        notices.append(note(f"With only {min(shape)} slices, each was cleaned up on its own."))
    progress.announce(*notices)

    if radii is None:
        rows, sigma = np.empty((mask.sum(), source.volume_count), np.float32), None
    else:
        rows, sigma = denoised_rows(source, mask.reshape(shape), radii, jobs, work_folder)
    cleaned = _CleanedSource(source, mask, rows)
    cleaned.inherit(source, notices)
    if degibbs or fwhm:
        _filter_volumes(cleaned if denoise else source, mask, rows, axis, widths, jobs)
    return Scan(cleaned, scan.acquisition), None if sigma is None else to_image(sigma, mask)


class _CleanedSource(Source):
    """Another source's samples, but for a mask's voxels, whose (voxels, N) rows are held."""

    def __init__(self, origin: Source, mask: Array, rows: Array) -> None:
        self._origin, self._voxels, self._rows = origin, flat_indices(mask), rows
        self.grid, self.volume_count = origin.grid, origin.volume_count

    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        for index, volume in zip(indices, self._origin.volumes(indices), strict=True):
            flat = volume.flatten("F")
            flat[self._voxels] = self._rows[:, index]
            yield flat.reshape(volume.shape, order="F")

    def table(self, mask: Array, indices: Array) -> Array:
        voxels = flat_indices(mask)
        held = np.isin(voxels, self._voxels)
        rows = self._rows[np.ix_(np.searchsorted(self._voxels, voxels[held]), indices)]
        if held.all():
            return rows
        table = np.require(self._origin.table(mask, indices), requirements=["C", "O"])
        table[held] = rows
        return table


def _check_is_image(grid: Grid, mask: Array, name: object) -> None:
    if not image_axes(grid.shape):
        raise InputError(
            f"{name} has the shape {grid.shape}, but clean-up needs an image of at least "
            f"{SHORTEST_AXIS} × {SHORTEST_AXIS} neighbouring voxels, on two or three axes. "
            "Leave out --denoise, --degibbs and --smooth."
        )
    if not np.any(mask):
        raise InputError(f"{name} has no voxel in the mask to clean up. Give another mask.")


def _gibbs_axis(grid: Grid, shape: tuple[int, ...], name: object, notices: list[str]) -> int:
    axis, is_known = slice_axis(grid)
    narrowest = np.delete(shape, axis).min()
    if narrowest < SHORTEST_AXIS:
        raise InputError(
            f"The slices of {name} are only {narrowest} voxels wide, too few to remove "
            "Gibbs ringing. Leave out --degibbs, or remove it before cropping."
        )
    if not is_known:
        notices.append(
            note(
                f"{name} does not state its slice axis, so Gibbs removal took slices to be "
                f"stacked along the {('first', 'second', 'third')[axis]} axis."
            )
        )
    return axis


def _widths(grid: Grid, fwhm: float) -> Array:
    """(3,) the Gaussian's standard deviations in voxels."""
    return fwhm / _FWHM_PER_SIGMA / grid.voxel_size * np.isin(range(3), image_axes(grid.shape))


def scatter_after_smoothing(grid: Grid, fwhm: float | None) -> float:
    """The share of white noise's sd that is left by a Gaussian of this FWHM, in mm.

    That is the root of the sum of its squared weights.
    """
    ratio = 1.0
    for size, width in zip(grid.shape, _widths(grid, fwhm) if fwhm else (), strict=False):
        if width:
            weights = np.exp(-((np.arange(-size, size + 1) / width) ** 2) / 2)
            ratio *= float(np.linalg.norm(weights) / weights.sum())
    return ratio


def _filter_volumes(
    source: Source,
    mask: Array,
    rows: Array,
    axis: int | None,
    widths: Array | None,
    jobs: int | None,
) -> None:
    """Unring the slices along `axis`, smooth by `widths`, and keep the mask's voxels in `rows`."""
    voxels, shape = flat_indices(mask), (*mask.shape, 1)[:3]
    tasks = (
        partial(_filter, volume.reshape(shape), voxels, axis, widths)
        for volume in source.volumes(range(source.volume_count))
    )
    description = "Smoothing" if axis is None else "Removing Gibbs ringing"
    with progress.task(description, source.volume_count) as advance:
        for index, column in enumerate(run_tasks(tasks, jobs)):
            rows[:, index] = column
            advance(1)


def _filter(volume: Array, voxels: Array, axis: int | None, widths: Array | None) -> Array:
    if axis is not None:
        volume = with_gaps(unring(filled(volume), axis), volume)
    if widths is not None:
        volume = _smooth(volume, widths)
    return volume.ravel("F")[voxels]


def _smooth(volume: Array, widths: Array) -> Array:
    """A Gaussian mean of the finite samples around each finite one."""
    from scipy.ndimage import gaussian_filter

    finite = np.isfinite(volume)
    if finite.all():
        return gaussian_filter(volume, widths)
    sums = gaussian_filter(np.where(finite, volume, 0), widths)
    weights = gaussian_filter(finite.astype(np.float32), widths)
    return np.divide(sums, weights, out=volume.copy(), where=finite)
