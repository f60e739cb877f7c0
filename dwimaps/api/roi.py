"""A region of interest, chosen by FA and fibre direction."""

import math
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid
from dwimaps.core.option import with_keywords
from dwimaps.core.scan import Scan
from dwimaps.io.files import PathLike, as_path, ensure_writable
from dwimaps.io.header import image_path, open_image
from dwimaps.io.nifti import read_image, read_on_grid, write_image
from dwimaps.options.declared import Options, RoiOptions, checked
from dwimaps.pipeline.noise_scans import without_noise_scans
from dwimaps.pipeline.selection import select
from dwimaps.pipeline.volumes import ScanLike, choose_volumes, open_scan, scan_name_of


@with_keywords(RoiOptions)
def roi(scan: ScanLike, output: PathLike | None = None, **keywords: Unpack[RoiOptions]) -> Array:
    """The voxels of a mask whose tensor has at least `fa_min` and lies near `direction`.

    Args:
        scan: a Scan; or a path or nibabel image, or a list of those on one grid, which are joined.
        output: a .nii or .nii.gz file to write the region to.

    Returns:
        (X, Y, Z) booleans on the scan's grid.
    """
    chosen = checked(keywords, RoiOptions)
    return without_noise_scans(partial(_choose_region, open_scan(scan, chosen), output), chosen)


def _choose_region(scan: Scan, output: PathLike | None, chosen: Options) -> Array:
    volumes = choose_volumes(scan.acquisition, chosen, scan_name_of(scan))
    path = None if output is None else as_path(output)
    if path is not None:
        _check_destination(path, chosen["mask"])
    region, grid = select(scan, volumes, chosen).region, scan._source.grid
    if path is not None and (chosen["force"] or not _holds(path, region, grid)):
        write_image(path, region, grid, np.uint8, "mask, no unit")
    return region


def _check_destination(path: Path, mask: Any) -> None:
    """Only a mask may be replaced, and not the one that the region is chosen from."""
    if not path.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{path} must end in .nii or .nii.gz. Choose such a name.")
    if os.path.lexists(path):
        if not _is_mask(path):
            raise InputError(
                f"{path} exists and is not a mask, so not even --force replaces it. "
                "Choose another name."
            )
        if (source := image_path(mask)) and _is_same_file(source, path):
            raise InputError(f"{path} is the --mask that is read. Choose another name.")
    ensure_writable(path.parent)


def _is_mask(path: Path) -> bool:
    """Whether the file is one volume of zeros and ones."""
    try:
        if math.prod(open_image(path).shape[3:]) > 1:
            return False
        return bool(np.isin(read_image(path)[0], (0, 1)).all())
    except InputError:
        return False


def _is_same_file(first: Path, second: Path) -> bool:
    return first.exists() and first.samefile(second)


def _holds(path: Path, region: Array, grid: Grid) -> bool:
    """Whether this very region is there. Refuses if another is."""
    if not path.exists():
        return False
    with suppress(InputError):
        if np.array_equal(read_on_grid(path, grid, "region"), region):
            return True
    raise InputError(f"{path} exists and holds something else. Use --force to replace it.")
