"""Reading the masked samples: without the excluded volumes, levelled, and cleaned up."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import to_image
from dwimaps.core.progress import announce
from dwimaps.core.scan import Scan, scaled
from dwimaps.io.views import with_volumes, within_mask
from dwimaps.options.declared import CleanUpOptions, Options, given
from dwimaps.pipeline.noise_scans import noise_scans_error
from dwimaps.pipeline.volumes import Volumes, scan_name_of
from dwimaps.preprocess.cleanup import clean
from dwimaps.preprocess.gain import gain_correction
from dwimaps.preprocess.noise_scans import find_noise_scans

_GAIN_VOXELS = 50_000


class LoadedSamples(NamedTuple):
    """A scan's samples, ready to be fitted.

    Attributes:
        table: (voxels of the mask, volumes in use) float32.
        levelled: the scan as the noise is measured in it: levelled, but not cleaned up.
        held: the same within the mask, which the table serves; None after clean-up.
        noise_map: on the grid, where denoising has found it.
    """

    table: Array
    levelled: Scan
    held: Scan | None
    noise_map: Array | None
    notices: list[str]


def included_volumes(scan: Scan, options: Options) -> Array:
    """The indices of all volumes but noise scans and those of `exclude`, which nothing may see."""
    included = np.ones(len(scan.acquisition), bool)
    for numbers in (options["exclude"], options["noise_scans"]):
        included[np.array(numbers or (), int)] = False
    return np.flatnonzero(included)


def series_labels(scan: Scan) -> Array:
    """(N,) which of the joined series each volume came from."""
    sizes = [len(series.volumes) for series in scan._source.series]
    return np.repeat(np.arange(len(sizes)), sizes)


def read_table(
    scan: Scan, mask: Array, volumes: Volumes, options: Options, work_folder: Path | None
) -> LoadedSamples:
    """Without clean-up, the image is read once. Denoising saves its slabs in `work_folder`."""
    included = included_volumes(scan, options)
    columns = np.searchsorted(included, volumes.indices)
    if not (steps := given(options, CleanUpOptions)):
        table = scan._source.table(mask, volumes.indices)
        _refuse_noise_scans(scan, table, volumes)
        factors, notices = _gain_factors(scan, table, volumes, options)
        if factors is not None:
            table = np.require(table, requirements=["O"])  # It may be a view of the user's array.
            with np.errstate(over="ignore"):
                table *= factors[volumes.indices]
        levelled = with_volumes(scan if factors is None else scaled(scan, factors), included)
        held = within_mask(levelled, mask, columns, table)
        return LoadedSamples(table, levelled, held, None, notices)
    sample = scan._source.table(_thinned(mask), volumes.indices)
    _refuse_noise_scans(scan, sample, volumes)
    factors, notices = _gain_factors(scan, sample, volumes, options)
    del sample
    levelled = with_volumes(scan if factors is None else scaled(scan, factors), included)
    cleaned, noise_map = clean(
        levelled, mask, **steps, jobs=options["jobs"], work_folder=work_folder
    )
    table = cleaned._source.table(mask, columns)
    notices += [notice for notice in cleaned.notices if notice not in scan.notices]
    return LoadedSamples(table, levelled, None, noise_map, notices)


def _refuse_noise_scans(scan: Scan, table: Array, volumes: Volumes) -> None:
    found = np.zeros(len(scan.acquisition), bool)
    series = series_labels(scan)[volumes.indices]
    found[volumes.indices] = find_noise_scans(table, volumes.acquisition, series)
    if found.any():
        raise noise_scans_error(found, scan_name_of(scan))


def _may_correct(scan: Scan, options: Options) -> bool:
    levels_series = options["gain"] == "auto" and len(scan._source.series) > 1
    return options["drift"] or options["gain"] == "level" or levels_series


def _thinned(mask: Array) -> Array:
    """An even sample of the mask's voxels."""
    count = int(mask.sum())
    return to_image(np.arange(count) % -(-count // _GAIN_VOXELS) == 0, mask)


def _gain_factors(
    scan: Scan, table: Array, volumes: Volumes, options: Options
) -> tuple[Array | None, list[str]]:
    """(N,) a factor for each of the scan's volumes, or None where all would be 1."""
    if not _may_correct(scan, options):
        return None, []
    used, series = volumes.indices, series_labels(scan)
    try:
        correction = gain_correction(
            table,
            volumes.acquisition,
            used,
            series[used],
            gain=options["gain"],
            drift=options["drift"],
        )
    except InputError as error:
        raise InputError(f"{scan_name_of(scan)}: {error}") from None
    announce(*correction.notices)
    if (correction.factors == 1).all():
        return None, correction.notices
    # Volumes that are not fitted still serve denoising, with the factors of their neighbours.
    factors = np.ones(len(series), np.float32)
    for label in np.unique(series[used]):
        own, known = np.flatnonzero(series == label), series[used] == label
        factors[own] = np.interp(own, used[known], correction.factors[known])
    return factors, correction.notices
