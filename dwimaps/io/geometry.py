"""Where a NIfTI header puts its voxels, and how two grids relate."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.spatialimages import HeaderDataError

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.io.frames import is_usable

# Rounding in a qform can move the far corner of a real scan by a tenth of a voxel.
_SAME_PLACE = 0.25  # voxels
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's codes for metres and micrometres


def header_affine(header: Any, shape: tuple[int, ...], path: Path, notices: list[str]) -> Array:
    """(4, 4) from voxel indices to RAS in mm: the sform, else the qform, else the voxel sizes."""
    sform = header.get_sform() if header["sform_code"] else None
    qform = _qform(header)
    if sform is not None and is_usable(sform):
        affine = sform
        if qform is not None and _largest_shift(np.linalg.solve(sform, qform), shape) > _SAME_PLACE:
            notices.append(
                f"The qform and sform of {path} disagree. The sform is used, and both are copied "
                "to the maps; a viewer that prefers the qform will place them differently."
            )
    elif qform is not None:
        affine = qform
        if sform is not None:
            notices.append(f"The sform of {path} is singular, so its qform is used.")
    elif not is_oriented(header) and is_usable(header.get_base_affine()):
        affine = header.get_base_affine()
        notices.append(
            f"{path} states no orientation. Its axes are taken to run to the left, front and top, "
            "as FSL takes them; directions may not be anatomical."
        )
    else:
        raise InputError(
            f"The header of {path} holds no usable orientation: its affine is singular or not a "
            "number. Convert the scan again, with dcm2niix for example."
        )
    return np.diag([millimetres(header)] * 3 + [1.0]) @ affine


def is_oriented(header: Any) -> bool:
    """Whether the header claims a qform or an sform."""
    return bool(header["sform_code"] or header["qform_code"])


def millimetres(header: Any) -> float:
    """The header's unit of length in mm."""
    return 1.0 if header is None else _MILLIMETRES.get(int(header["xyzt_units"]) % 8, 1.0)


def _qform(header: Any) -> Array | None:
    try:
        qform = header.get_qform() if header["qform_code"] else None
    except (ValueError, HeaderDataError):  # Not a unit quaternion.
        return None
    return qform if qform is not None and is_usable(qform) else None


def _corners(shape: tuple[int, ...]) -> Array:
    """(4, 8) homogeneous indices of the corner voxels."""
    return np.array([(*c, 1) for c in itertools.product(*((0, size - 1) for size in shape))]).T


def _largest_shift(mapping: Array, shape: tuple[int, ...]) -> float:
    return float(np.abs((mapping - np.eye(4)) @ _corners(shape)).max())


def reorient(image: Array, mapping: Array, shape: tuple[int, ...]) -> Array | None:
    """A 3-D image with its axes flipped and permuted onto a grid; None if that cannot be done.

    `mapping` (4, 4) takes the image's indices to those of the grid, which has this `shape`.
    """
    order = np.abs(mapping[:3, :3]).argmax(axis=1)
    if sorted(order) != [0, 1, 2] or tuple(image.shape[axis] for axis in order) != shape:
        return None
    flipped = mapping[range(3), order] < 0
    exact = np.zeros((4, 4))
    exact[range(3), order] = np.where(flipped, -1, 1)
    exact[:, 3] = [*(flipped * (np.array(shape) - 1)), 1]
    if np.abs((mapping - exact) @ _corners(image.shape)).max() > _SAME_PLACE:
        return None
    return np.flip(image.transpose(order), tuple(np.flatnonzero(flipped)))
