"""DIPY's MP-PCA, run in slabs: in bounded memory, on several cores, and so that it can resume.

Each slab is read with a margin of two patch radii, which makes the result that of the whole image.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import joblib
import numpy as np

from dwimaps.core import progress
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.fingerprint import fingerprint
from dwimaps.core.grid import to_image
from dwimaps.core.notice import note
from dwimaps.core.parallel import job_count, one_blas_thread, run_tasks
from dwimaps.core.scan import Source
from dwimaps.core.version import __version__
from dwimaps.io.files import atomic_path, disk_errors
from dwimaps.io.streams import physical_memory
from dwimaps.preprocess.gaps import filled, with_gaps
from dwimaps.preprocess.neighbours import image_axes

_SMALLEST_RADIUS = 2
_FEWEST_VOLUMES = 10
_THICKNESS = 16  # voxels
_SLAB_SAMPLES = 16_000_000
_BYTES_A_SAMPLE = 48  # DIPY holds five copies of a slab in double precision.
_WORTH_PROCESSES = 500_000  # samples; fewer are done before a process has started

_Box = tuple[slice, ...]
_Denoised = tuple[Array, Array]


class _Slab(NamedTuple):
    """A box of the image with its margin, and its own part, counted from the box's corner."""

    outer: _Box
    inner: _Box


def patch_radii(shape: tuple[int, ...], volume_count: int, name: object) -> Array:
    """(3,) the smallest patch with twice as many voxels as volumes.

    As the two counts meet, DIPY takes most of the noise of a real scan for signal.
    """
    if volume_count < _FEWEST_VOLUMES:
        raise InputError(
            f"{name} has {volume_count} volumes, too few for MP-PCA to tell signal from noise (it "
            f"needs {_FEWEST_VOLUMES}). Leave out --denoise."
        )
    largest = np.array([(shape[axis] - 1) // 2 * (axis in image_axes(shape)) for axis in range(3)])
    for radius in range(_SMALLEST_RADIUS, largest.max() + 1):
        radii = np.minimum(radius, largest)
        if np.prod(2 * radii + 1) >= 2 * volume_count:
            return radii
    raise InputError(
        f"{name} is too small for MP-PCA, which needs a patch of {2 * volume_count} neighbouring "
        f"voxels for its {volume_count} volumes. Leave out --denoise, or denoise before cropping."
    )


def denoised_rows(
    source: Source, mask: Array, radii: Array, jobs: int | None, work_folder: Path | None
) -> _Denoised:
    """The (voxels, N) denoised table of an (X, Y, Z) mask, and the (voxels,) σ of its noise.

    Finished slabs are saved in `work_folder`, if there is one, and are not denoised again.
    """
    rows = np.empty((mask.sum(), source.volume_count), np.float32)
    sigma = np.empty(len(rows), np.float32)
    row_of = to_image(np.arange(len(rows)), mask, outside=-1)
    slabs = _slabs(np.argwhere(mask), 2 * radii, source.volume_count)
    places = [row_of[slab.outer][slab.inner][mask[slab.outer][slab.inner]] for slab in slabs]
    lowest, digest = _survey(source)
    key = fingerprint(digest, mask, radii, slabs, version("dipy"), __version__)
    saved = _SavedSlabs(work_folder, key)
    pending = []
    for index, place in enumerate(places):
        if (found := saved.restore(index)) is None:
            pending.append(index)
        else:
            rows[place], sigma[place] = found
    if done := len(slabs) - len(pending):
        progress.announce(
            note(f"Resuming: {done} of {len(slabs)} slabs were denoised by an earlier run.")
        )

    # DIPY cuts off what is negative, and MP-PCA commutes with adding a constant.
    tasks = _tasks(source, mask, [slabs[index] for index in pending], radii, max(-2 * lowest, 0))
    with (
        progress.task("Denoising", sum(len(places[index]) for index in pending)) as advance,
        _processes(mask.size * source.volume_count, jobs) as workers,
        # Warning filters are shared among threads; this puts back what the tasks leave behind.
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", RuntimeWarning)
        for found, index in zip(run_tasks(tasks, workers), pending, strict=True):
            rows[places[index]], sigma[places[index]] = found
            saved.save(index, found)
            advance(len(places[index]))
    return rows, sigma


class _SavedSlabs:
    """Finished slabs on disk, named for their inputs. The archive's checksums expose damage."""

    def __init__(self, folder: Path | None, key: str) -> None:
        self._folder, self._key = folder, key

    def save(self, index: int, found: _Denoised) -> None:
        if self._folder is None:
            return
        with disk_errors(self._folder):
            self._folder.mkdir(parents=True, exist_ok=True)
            with atomic_path(self._folder / self._name(index)) as temporary:
                np.savez(temporary, rows=found[0], sigma=found[1])

    def restore(self, index: int) -> _Denoised | None:
        if self._folder is None:
            return None
        try:
            with (self._folder / self._name(index)).open("rb") as file, np.load(file) as archive:
                # NumPy reads no further than a header says, which skips the checksum of the rest.
                if archive.zip.testzip() is not None:
                    return None
                return archive["rows"], archive["sigma"]
        except (OSError, EOFError, ValueError, KeyError, RuntimeError, BadZipFile):
            return None

    def _name(self, index: int) -> str:
        return f"denoised-{self._key}-{index}.npz"


def _survey(source: Source) -> tuple[float, str]:
    """The lowest finite sample or else 0, and a digest of all samples."""
    lowest, digests = 0.0, []
    for volume in source.volumes(range(source.volume_count)):
        lowest = float(volume.min(where=np.isfinite(volume), initial=lowest))
        digests.append(fingerprint(volume.T))
    return lowest, fingerprint(digests)


def _slabs(voxels: Array, margin: Array, volume_count: int) -> list[_Slab]:
    """Boxes that cover the (n, 3) voxels, cut across as well where a whole slab is too large."""
    corner, extent = voxels.min(axis=0), np.ptp(voxels, axis=0) + 1
    # In a box thinner than this, most of the work would be for its margins.
    thinnest = max(_THICKNESS, 2 * margin.max())
    sides = extent.copy()
    sides[extent.argmax()] = min(thinnest, extent.max())
    while np.prod(sides + 2 * margin) * volume_count > _SLAB_SAMPLES and sides.max() > thinnest:
        sides[sides.argmax()] -= 1
    labels = np.ravel_multi_index(tuple(((voxels - corner) // sides).T), tuple(extent))
    slabs = []
    for label in np.unique(labels):
        members = voxels[labels == label]
        low, high = members.min(axis=0), members.max(axis=0) + 1
        start = np.maximum(low - margin, 0)
        slabs.append(_Slab(_box(start, high + margin), _box(low - start, high - start)))
    return slabs


def _box(starts: Array, stops: Array) -> _Box:
    return tuple(map(slice, starts.tolist(), stops.tolist()))


@contextmanager
def _processes(sample_count: int, jobs: int | None) -> Iterator[int | None]:
    """DIPY's loops hold the GIL, so processes stand in for threads; a cluster is left as it is.

    Yields how many to use: no more than half of the memory holds.
    """
    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    if not getattr(backend, "uses_threads", False) or sample_count < _WORTH_PROCESSES:
        yield jobs
        return
    affordable = physical_memory() / 2 / (_BYTES_A_SAMPLE * min(sample_count, _SLAB_SAMPLES))
    with joblib.parallel_config("loky", max_nbytes=None):
        yield max(int(min(job_count(jobs), affordable)), 1)


def _tasks(
    source: Source, mask: Array, slabs: list[_Slab], radii: Array, lift: float
) -> Iterator[partial[_Denoised]]:
    """Each slab is read only when a worker is about to need it."""
    # DIPY centres no patch near the border, so voxels there take the nearest patch that fits.
    centres = mask.copy()
    centres[tuple(np.argwhere(mask).clip(radii, mask.shape - radii - 1).T)] = True
    for outer, inner in slabs:
        volumes = np.empty((source.volume_count, *mask[outer].shape), np.float32)
        for index, volume in enumerate(source.volumes(range(source.volume_count))):
            volumes[index] = volume.reshape(mask.shape)[outer]
        yield partial(_denoise_slab, volumes, centres[outer], mask[outer], inner, radii, lift)


def _denoise_slab(
    volumes: Array, centres: Array, mask: Array, inner: _Box, radii: Array, lift: float
) -> _Denoised:
    """The masked voxels of the inner box, from the (N, X, Y, Z) samples of the outer one."""
    from dipy.denoise.localpca import mppca

    samples = np.empty((*mask.shape, len(volumes)))  # float32 loses the small eigenvalues.
    for index, volume in enumerate(volumes):
        samples[..., index] = filled(volume)
    samples += lift
    with warnings.catch_warnings(), one_blas_thread():
        warnings.simplefilter("ignore", RuntimeWarning)  # DIPY divides 0 by 0 outside the mask.
        denoised, sigma = mppca(
            samples, mask=centres, patch_radius=radii.tolist(), return_sigma=True
        )
    own = mask[inner]
    rows = (denoised[inner][own] - lift).astype(np.float32)
    # Without noise, rounding can leave DIPY a negative variance.
    levels = np.nan_to_num(sigma[inner][own]).astype(np.float32)
    return with_gaps(rows, np.moveaxis(volumes, 0, 3)[inner][own]), levels
