"""Reading and writing whole NIfTI images: maps, masks and labels."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from isal import isal_zlib
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from numpy.typing import DTypeLike

from dwimaps.core import progress
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid
from dwimaps.io.files import PathLike, as_path, atomic_path, disk_errors
from dwimaps.io.frames import is_usable
from dwimaps.io.geometry import is_oriented, millimetres, reorient
from dwimaps.io.header import ImageFile, open_image
from dwimaps.io.streams import allocate, open_stream, read_into, verify_checksum

_LONGEST_NIFTI1_AXIS = 32767
_MOST_AXES = 7
_GZIP_LEVEL = 1
_GZIP_WRAPPER = 31  # zlib's code for a gzip header, which has no name and no time
_PIECE = 1 << 20
_GEOMETRY = (
    *("qform_code", "quatern_b", "quatern_c", "quatern_d", "qoffset_x", "qoffset_y", "qoffset_z"),
    *("sform_code", "srow_x", "srow_y", "srow_z", "dim_info"),
)


def read_image(path: PathLike) -> tuple[Array, Grid]:
    """An image with at least three axes, and its grid. Unscaled samples keep their type."""
    image = open_image(path)
    return _read_samples(image), image.grid


def _read_samples(image: ImageFile) -> Array:
    stored = allocate((math.prod(image.shape),), image.dtype, image.path)
    with open_stream(image.samples_path) as stream:
        read_into(stream, image.offset, stored)
        verify_checksum(stream)
    native = stored.astype(stored.dtype.newbyteorder("="), copy=False)
    return image.decode(native).reshape(image.shape, order="F")


def read_on_grid(path: PathLike, grid: Grid, role: str) -> Array:
    """A 3-D image in the grid's shape and axis order. Messages call it the `role`, such as "mask".

    Its axes may be flipped or permuted, but its voxels must be the grid's: nothing is resampled.
    """
    image = open_image(path)
    shape = _padded(grid.shape)
    count = math.prod(image.shape[len(shape) :])
    if count > 1:
        raise InputError(f"The {role} {path} has {count} volumes. Give a single 3-D image.")
    values = _read_samples(image).reshape(image.shape[: len(shape)], order="F")
    if grid.affine is None or len(shape) > 3 or not is_oriented(image.grid.header):
        placed = values if values.shape == shape else None
        if placed is not None and grid.affine is not None and len(shape) == 3:
            progress.announce(f"The {role} {path} states no orientation; the scan's is assumed.")
    else:
        placed = _place(values, image.grid, grid)
    if placed is None:
        raise InputError(
            f"The {role} {path} is on another grid: it has {_describe(image.grid)}, and the scan "
            f"has {_describe(grid)}. Resample it to the scan, for example with "
            "`mrgrid IN regrid -template DWI -interp nearest OUT`."
        )
    return placed.reshape(grid.shape)


def _place(values: Array, own: Grid, grid: Grid) -> Array | None:
    # Many tools copy a scan's affine but not its unit of length, so the bare numbers may agree too.
    for scale in (1.0, millimetres(grid.header) / millimetres(own.header)):
        affine = np.diag([scale, scale, scale, 1.0]) @ np.asarray(own.affine)
        mapping = np.linalg.pinv(np.asarray(grid.affine)) @ affine
        if (placed := reorient(values, mapping, _padded(grid.shape))) is not None:
            return placed
    return None


def _describe(grid: Grid) -> str:
    voxels = f"{' × '.join(map(str, _padded(grid.shape)))} voxels"
    if grid.affine is None:
        return voxels
    sizes = " × ".join(f"{size:.3g}" for size in grid.voxel_size)
    centre = grid.affine @ [*((size - 1) / 2 for size in _padded(grid.shape)[:3]), 1]
    return f"{voxels} of {sizes} mm centred on ({', '.join(f'{x:.1f}' for x in centre[:3])})"


def _padded(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(shape) + (1,) * (3 - len(shape))


def write_image(path: PathLike, array: Array, grid: Grid, dtype: DTypeLike = np.float32) -> None:
    """Write an array of the grid's shape, and any further axes, as .nii or .nii.gz.

    The file appears whole or not at all, and the same array gives the same bytes. It keeps the
    grid's qform and sform, and nothing else of its header. A grid with no affine gets the identity.
    """
    file, values = as_path(path), np.asarray(array)
    if not file.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(f"{file} must end in .nii or .nii.gz. Choose such a name.")
    if values.shape[: len(grid.shape)] != tuple(grid.shape):
        raise ValueError(f"An array of shape {values.shape} is not on a grid of {grid.shape}")
    values = values.reshape(_padded(grid.shape) + values.shape[len(grid.shape) :])
    if values.ndim > _MOST_AXES:
        raise InputError(f"{file} would have {values.ndim} axes; NIfTI allows 7. Reshape the scan.")
    stored = np.dtype(np.uint8 if np.dtype(dtype) == bool else dtype).newbyteorder("<")
    pieces = _pieces(_new_header(values.shape, stored, grid), values, stored)
    with disk_errors(file), atomic_path(file) as temporary, temporary.open("wb") as stream:
        stream.writelines(_gzipped(pieces) if file.suffix.lower() == ".gz" else pieces)


def _new_header(shape: tuple[int, ...], dtype: np.dtype, grid: Grid) -> Any:
    wide = max(shape) > _LONGEST_NIFTI1_AXIS or isinstance(grid.header, Nifti2Header)
    header = (Nifti2Header if wide else Nifti1Header)(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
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
    return header


def _pieces(header: Any, values: Array, dtype: np.dtype) -> Iterator[Any]:
    """The file's bytes. Converting a volume at a time needs no second copy of a large image."""
    yield header.binaryblock.ljust(header.single_vox_offset, b"\0")
    volumes = values.T.reshape(-1, *values.shape[2::-1])
    for volume in volumes:
        with np.errstate(over="ignore"):
            samples = np.ascontiguousarray(volume, dtype).reshape(-1).view(np.uint8)
        for start in range(0, len(samples), _PIECE):
            yield samples[start : start + _PIECE].data


def _gzipped(pieces: Iterator[Any]) -> Iterator[bytes]:
    compressor = isal_zlib.compressobj(_GZIP_LEVEL, wbits=_GZIP_WRAPPER)
    yield from map(compressor.compress, pieces)
    yield compressor.flush()
