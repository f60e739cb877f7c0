"""Where a NIfTI header puts its voxels, and how two grids relate."""

import itertools
from typing import Any

import numpy as np
from nibabel.spatialimages import HeaderDataError

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid, padded
from dwimaps.core.notice import note, warning
from dwimaps.io.files import short_name
from dwimaps.io.frames import is_usable

# Rounding in a qform can move the far corner of a real scan by a tenth of a voxel.
_SAME_PLACE = 0.25  # voxels
_MILLIMETRES = {1: 1000.0, 3: 0.001}  # by NIfTI's codes for metres and micrometres


def header_affine(header: Any, shape: tuple[int, ...], path: object, notices: list[str]) -> Array:
    """(4, 4) from voxel indices to RAS in mm: the sform, else the qform, else the voxel sizes."""
    sform = header.get_sform() if header["sform_code"] else None
    qform = _qform(header)
    if sform is not None and is_usable(sform):
        affine = sform
        if qform is not None and _largest_shift(np.linalg.solve(sform, qform), shape) > _SAME_PLACE:
            notices.append(
                warning(
                    f"The qform and sform of {short_name(path)} disagree. The sform is used, and "
                    "both are copied to the maps; a viewer that prefers the qform will place "
                    "them differently."
                )
            )
    elif qform is not None:
        affine = qform
        if sform is not None:
            notices.append(
                note(f"The sform of {short_name(path)} is singular, so its qform is used.")
            )
    elif not is_oriented(header) and is_usable(header.get_base_affine()):
        affine = header.get_base_affine()
        notices.append(
            warning(
                f"{short_name(path)} states no orientation. Its axes are taken to run to the "
                "left, front and top, as FSL takes them; directions may not be anatomical."
            )
        )
    else:
        raise _no_orientation(path)
    return np.diag([millimetres(header)] * 3 + [1.0]) @ affine


def plain_grid(shape: tuple[int, ...], affine: Array, path: object) -> Grid:
    """The grid of an image that has an affine in mm but no NIfTI header."""
    if not is_usable(affine):
        raise _no_orientation(path)
    return Grid(shape, np.array(affine, dtype=np.float64))


def _no_orientation(path: object) -> InputError:
    return InputError(
        f"The header of {path} holds no usable orientation: its affine is singular or not a "
        "number. Convert the scan again, with dcm2niix for example."
    )


def is_oriented(header: Any) -> bool:
    """False for a NIfTI header that claims neither a qform nor an sform."""
    return header is None or bool(header["sform_code"] or header["qform_code"])


def describe_grid(grid: Grid) -> str:
    """Its size, voxels and centre, for a message."""
    voxels = f"{' × '.join(map(str, padded(grid.shape)))} voxels"
    if grid.affine is None:
        return voxels
    sizes = " × ".join(f"{size:.3g}" for size in grid.voxel_size)
    centre = grid.affine @ [*((size - 1) / 2 for size in padded(grid.shape)[:3]), 1]
    return f"{voxels} of {sizes} mm centred on ({', '.join(f'{x:.1f}' for x in centre[:3])})"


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


def is_same_grid(first: Grid, second: Grid) -> bool:
    """Whether two grids have the same voxels in the same order."""
    mapping = _mapping(first, second)
    return first.shape == second.shape and _largest_shift(mapping, first.shape) <= _SAME_PLACE


def _mapping(source: Grid, target: Grid, scale: float = 1.0) -> Array:
    """(4, 4) from the source's indices to the target's, with the source's lengths scaled."""
    affine = np.diag([scale, scale, scale, 1.0]) @ np.asarray(source.affine)
    return np.linalg.pinv(np.asarray(target.affine)) @ affine


def reorient(image: Array, own: Grid, grid: Grid) -> Array | None:
    """An (X, Y, Z, …) image, flipped and permuted onto a grid of the same voxels.

    None if the two grids have other voxels.
    """
    shape = padded(grid.shape)
    # Many tools copy a scan's affine but not its unit of length, so the bare numbers may agree too.
    for scale in (1.0, millimetres(grid.header) / millimetres(own.header)):
        mapping = _mapping(own, grid, scale)
        order = np.abs(mapping[:3, :3]).argmax(axis=1)
        if sorted(order) != [0, 1, 2] or tuple(own.shape[axis] for axis in order) != shape:
            continue
        flipped = mapping[range(3), order] < 0
        exact = np.zeros((4, 4))
        exact[range(3), order] = np.where(flipped, -1, 1)
        exact[:, 3] = [*(flipped * (np.array(shape) - 1)), 1]
        if np.abs((mapping - exact) @ _corners(own.shape)).max() <= _SAME_PLACE:
            return np.flip(np.moveaxis(image, order, range(3)), tuple(np.flatnonzero(flipped)))
    return None


def interpolate(image: Array, own: Grid, grid: Grid, linear: bool) -> tuple[Array, float]:
    """A 3-D image at another grid's voxel centres, from the nearest voxel or linearly.

    Returns:
        The image, 0 outside its own field of view; and the share of the smaller field of view
        that lies within the other.
    """
    from scipy.ndimage import affine_transform

    mapping, shape = _mapping(grid, own)[:3], padded(grid.shape)
    field = np.ones(own.shape, np.uint8)
    inside = affine_transform(field, mapping, output_shape=shape, order=0, mode="grid-constant")
    # As floats, since integers would round what is interpolated, and SciPy takes no booleans.
    values = affine_transform(
        image.astype(np.float64), mapping, output_shape=shape, order=int(linear), mode="nearest"
    )
    own_voxels = field.size / abs(np.linalg.det(mapping[:, :3]))  # counted in the grid's voxels
    return np.where(inside, values, 0.0), inside.sum() / min(inside.size, own_voxels)
