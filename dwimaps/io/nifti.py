"""Reading and writing whole images: maps, masks, labels and weights."""

import math
import unicodedata
from typing import Any

import numpy as np
from isal import igzip
from nibabel.nifti1 import Nifti1Header, Nifti1Image
from nibabel.nifti2 import Nifti2Header, Nifti2Image
from numpy.typing import ArrayLike, DTypeLike

from dwimaps.core import progress
from dwimaps.core.arrays import Array, as_floats
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid, padded
from dwimaps.core.notice import note, warning
from dwimaps.io.files import PathLike, as_path, atomic_path, disk_errors
from dwimaps.io.frames import is_usable
from dwimaps.io.geometry import describe_grid, interpolate, is_oriented, reorient
from dwimaps.io.header import Image, ImageLike, is_image, open_image
from dwimaps.io.streams import allocate, open_stream, read_into, verify_checksum

_LONGEST_NIFTI1_AXIS = 32767
_LONGEST_DESCRIPTION = 79  # bytes, before the closing zero
_MOST_AXES = 7
_GZIP_LEVEL = 1
_LEAST_OVERLAP = 0.2  # of the smaller field of view
_GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "dim_info"),
)
_ASCII = str.maketrans({"µ": "u", "μ": "u", "²": "^2", "³": "^3", "−": "-", "·": "*", "×": "x"})


def read_image(given: ImageLike) -> tuple[Array, Grid]:
    """An (X, Y, Z, …) image, and its grid. Unscaled samples keep their type."""
    image = open_image(given)
    return read_samples(image), image.grid


def read_samples(image: Image) -> Array:
    """(X, Y, Z, …) all the values of an opened image."""
    if image.samples_path is None:
        return image.decode(image.samples).reshape(image.shape)
    stored = allocate((math.prod(image.shape),), image.samples.dtype, image.name)
    with open_stream(image.samples_path) as stream:
        read_into(stream, image.samples.offset, stored)
        verify_checksum(stream)
    native = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    return image.decode(native).reshape(image.shape, order="F")


def read_on_grid(
    given: ImageLike | ArrayLike,
    grid: Grid,
    role: str,
    *,
    resample: bool = False,
    linear: bool = False,
    volumes: int = 1,
    notices: list[str] | None = None,
) -> Array:
    """A file, a nibabel image or an array, in the grid's shape and axis order.

    Args:
        role: what messages call it, such as "mask".
        resample: bring an image from another grid onto this one, through their affines. Without
            it, the axes may be flipped or permuted but the voxels must be the grid's.
        linear: resample linearly, as suits weights, and not from the nearest voxel.
        volumes: how many values each voxel has. Several go on a last axis, and are never resampled.
        notices: takes what was assumed or done; by default that is announced.
    """
    further = () if volumes == 1 else (volumes,)
    if not is_image(given):
        return _array_on_grid(given, grid, role, further)
    image, shape = open_image(given), padded(grid.shape)
    called = f"The {role} {image.path or 'in memory'}"
    count = math.prod(image.shape[len(shape) :])
    if count != volumes:
        wanted = "a single 3-D image" if volumes == 1 else f"an image of {volumes}"
        raise InputError(f"{called} has {count} volume{'' if count == 1 else 's'}. Give {wanted}.")
    values = read_samples(image).reshape(image.shape[: len(shape)] + further, order="F")
    subject = f"The {role} {image.path.name if image.path else 'in memory'}"
    said = []
    if grid.affine is None or len(shape) > 3 or not is_oriented(image.grid.header):
        if values.shape != shape + further:
            remedy = "They cannot be matched by position, since one of them has no orientation."
            raise _on_another_grid(called, image.grid, grid, f"{remedy} Make it on the scan.")
        if grid.affine is not None and len(shape) == 3:
            said.append(note(f"{subject} states no orientation; the scan's is assumed."))
    elif (reoriented := reorient(values, image.grid, grid)) is not None:
        values = reoriented
    elif resample and not further:
        values = _resampled(values, image.grid, grid, linear, called)
        said.append(
            warning(
                f"{subject} was resampled onto the scan, by "
                f"{'linear' if linear else 'nearest-voxel'} interpolation.",
                "Nothing was registered, so check that the two are aligned.",
            )
        )
    else:
        remedy = "Make it on the scan." if further else "If the two are aligned, use --resample."
        raise _on_another_grid(called, image.grid, grid, remedy)
    if notices is None:
        progress.announce(*said)
    else:
        notices += said
    return values.reshape(grid.shape + further)


def _array_on_grid(given: Any, grid: Grid, role: str, further: tuple[int, ...]) -> Array:
    is_plain = isinstance(given, np.ndarray) and given.dtype.kind in "biuf"
    values = given if is_plain else as_floats(given, f"The {role}")
    if values.shape not in (grid.shape + further, (*grid.shape, 1, *further)):
        raise InputError(
            f"The {role} has the shape {values.shape}, but the scan's voxels have {grid.shape}. "
            f"Give {f'{further[0]} values' if further else 'one value'} a voxel."
        )
    return values.reshape(grid.shape + further)


def _resampled(values: Array, own: Grid, grid: Grid, linear: bool, called: str) -> Array:
    # NaN marks what lies outside a region, and would spread to the voxels around it.
    values = np.where(np.isnan(values), 0, values)
    placed, overlap = interpolate(values, own, grid, linear)
    remedy = "Register it to the scan first: --resample only follows their affines."
    if overlap < _LEAST_OVERLAP:
        raise _on_another_grid(called, own, grid, f"They hardly overlap ({overlap:.0%}). {remedy}")
    if values.any() and not placed.any():
        raise _on_another_grid(called, own, grid, f"All that it marks misses the scan. {remedy}")
    return placed


def _on_another_grid(called: str, own: Grid, grid: Grid, remedy: str) -> InputError:
    return InputError(
        f"{called} is on another grid: it has {describe_grid(own)}, and the scan has "
        f"{describe_grid(grid)}. {remedy}"
    )


def write_image(
    path: PathLike, array: Array, grid: Grid, dtype: DTypeLike = np.float32, description: str = ""
) -> None:
    """Write an array of the grid's shape, and any further axes, as .nii or .nii.gz.

    The file appears whole or not at all, and the same array gives the same bytes. It keeps the
    grid's qform and sform, and nothing else of its header. A grid with no affine gets the identity.
    The `description`, such as a unit and a frame, is stored as up to 79 characters of ASCII.
    """
    file, values = as_path(path), np.asarray(array)
    if not file.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{file} must end in .nii or .nii.gz. Choose such a name.")
    if values.shape[: len(grid.shape)] != tuple(grid.shape):
        raise ValueError(f"An array of shape {values.shape} is not on a grid of {grid.shape}")
    values = values.reshape(padded(grid.shape) + values.shape[len(grid.shape) :])
    if values.ndim > _MOST_AXES:
        raise InputError(f"{file} would have {values.ndim} axes; NIfTI allows 7. Reshape the scan.")
    image = _new_image(values, np.uint8 if np.dtype(dtype) == bool else dtype, grid)
    plain = unicodedata.normalize("NFKD", description.translate(_ASCII))
    image.header["descrip"] = plain.encode("ascii", "replace")[:_LONGEST_DESCRIPTION]
    with disk_errors(file), atomic_path(file) as temporary, temporary.open("wb") as stream:
        if file.suffix.lower() == ".gz":
            # ISA-L packs several times faster than zlib. No name or time goes into the file.
            with igzip.IGzipFile("", "wb", _GZIP_LEVEL, stream, mtime=0) as packed:
                image.to_stream(packed)
        else:
            image.to_stream(stream)


def _new_image(values: Array, dtype: DTypeLike, grid: Grid) -> Any:
    wide = max(values.shape) > _LONGEST_NIFTI1_AXIS or isinstance(grid.header, Nifti2Header)
    with np.errstate(over="ignore"):  # Values beyond float32 become infinite.
        values = values.astype(dtype, copy=False)
    header = (Nifti2Header if wide else Nifti1Header)(endianness="<")
    image: Any = (Nifti2Image if wide else Nifti1Image)(values, None, header, dtype=values.dtype)
    image.header.set_slope_inter(1, 0)
    _set_geometry(image.header, grid)
    return image


def _set_geometry(header: Any, grid: Grid) -> None:
    if grid.header is None:
        affine = np.eye(4) if grid.affine is None else grid.affine
        header.set_sform(affine, "scanner")
        if is_usable(affine):
            header.set_qform(affine, "scanner")
            # A qform cannot hold shear, and should not contradict the sform.
            header["qform_code"] = np.allclose(header.get_qform(), affine, atol=1e-3)
        header.set_xyzt_units("mm")
    else:
        for name in _GEOMETRY:
            header[name] = grid.header[name]
        header["pixdim"][:4] = grid.header["pixdim"][:4]
        header["xyzt_units"] = grid.header["xyzt_units"] % 8  # The fourth axis is not time.
