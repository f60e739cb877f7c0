"""Opening an image: its header is read and checked, and its samples are left on disk."""

import logging
import math
import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid
from dwimaps.io.files import PathLike, as_path, read_errors
from dwimaps.io.geometry import header_affine
from dwimaps.io.streams import check_length, open_stream

_SINGLE_FILE = (b"n+1", b"n+2")
_PAIR = (b"ni1", b"ni2")
_DICOM_ADVICE = "Convert it to NIfTI with dcm2niix, which also writes the bval and bvec files."
_SILENT = logging.Logger("nibabel's repairs", logging.CRITICAL + 1)


@dataclass(frozen=True, eq=False)
class ImageFile:
    """Where an image's samples lie and how they are coded. `shape` has at least three axes."""

    path: Path
    samples_path: Path
    offset: int
    dtype: np.dtype
    scaling: tuple[float, float] | None
    shape: tuple[int, ...]
    grid: Grid
    notices: tuple[str, ...]

    def decode(self, stored: Array) -> Array:
        """The values that stored samples stand for; the magnitude of complex ones."""
        with np.errstate(over="ignore", invalid="ignore"):
            if self.scaling is not None:
                stored = stored * np.float64(self.scaling[0]) + self.scaling[1]
            return np.abs(stored) if stored.dtype.kind == "c" else stored


def open_image(path: PathLike) -> ImageFile:
    """A NIfTI-1 or NIfTI-2 file or pair, or an Analyze pair, which is checked to be whole."""
    file = as_path(path)
    _refuse_folder(file)
    header_path = _other_half(file, "img", "hdr")
    header = _read_header(header_path)
    shape, dtype = _shape(header, file), _dtype(header, file)
    samples_path, offset = _locate_samples(header, header_path)
    check_length(samples_path, offset + math.prod(shape) * dtype.itemsize)
    notices = [f"{file} is complex; its magnitude is used."] if dtype.kind == "c" else []
    with np.errstate(all="ignore"):  # A damaged header may hold any bits.
        grid = Grid(shape[:3], header_affine(header, shape[:3], file, notices), header)
    scaling = _scaling(header, file)
    # Absolute, so that the samples are still found after a change of folder.
    samples_path = samples_path.absolute()
    return ImageFile(file, samples_path, offset, dtype, scaling, shape, grid, tuple(notices))


def _refuse_folder(path: Path) -> None:
    with read_errors(path):
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Give the NIfTI image itself. Is it DICOM? {_DICOM_ADVICE}"
            )
        path.stat()


def _other_half(path: Path, this: str, other: str) -> Path:
    """The .hdr of an .img or the reverse, in either case; any other file is returned as it is."""
    match = re.fullmatch(rf"(.*)\.{this}(\.gz)?", path.name, re.IGNORECASE)
    if match is None:
        return path
    for ending in (other, other.upper(), f"{other}.gz", f"{other}.gz".upper()):
        if (half := path.with_name(f"{match[1]}.{ending}")).is_file():
            return half
    raise InputError(f"{path} is half of a pair, and {match[1]}.{other} is missing. Put it there.")


def _read_header(path: Path) -> Any:
    with open_stream(path) as stream:
        block = stream.read(Nifti2Header.sizeof_hdr)
    for kind in (Nifti1Header, Nifti2Header):
        for byte_order in "<>":
            if block[:4] == struct.pack(f"{byte_order}i", kind.sizeof_hdr):
                if len(block) < kind.sizeof_hdr:
                    raise InputError(f"{path} is cut off in its header. Copy or download it again.")
                return _repaired(kind(block[: kind.sizeof_hdr], byte_order, check=False))
    raise _not_nifti(path, block)


def _repaired(header: Any) -> Any:
    if header["magic"].item() not in _SINGLE_FILE + _PAIR:
        # Analyze keeps other things where NIfTI has these.
        for name in ("qform_code", "sform_code", "xyzt_units", "dim_info"):
            header[name] = 0
    if np.isfinite(header["vox_offset"]):
        with np.errstate(all="ignore"):
            header.check_fix(_SILENT, error_level=logging.CRITICAL + 1)
    return header


def _not_nifti(path: Path, start: bytes) -> InputError:
    if start[128:132] == b"DICM" or path.suffix.lower() in (".dcm", ".ima", ".par", ".rec"):
        return InputError(f"{path} is DICOM or another scanner format. {_DICOM_ADVICE}")
    if start.startswith(b"mrtrix image"):
        return InputError(
            f"{path} is an MRtrix image. Convert it: mrconvert IN dwi.nii.gz -export_grad_fsl "
            "dwi.bvec dwi.bval"
        )
    if start.startswith((b"version https://git-lfs", b"/annex/objects")):
        return InputError(
            f"{path} only points to an image. Fetch it with `git lfs pull` or `datalad get`."
        )
    return InputError(
        f"{path} is {'not a NIfTI image' if start else 'empty'}. Give a .nii, .nii.gz, or .hdr "
        "and .img pair; dcm2niix makes one from DICOM."
    )


def _damaged(path: Path, fault: str) -> InputError:
    return InputError(f"The header of {path} is damaged: {fault}. Convert or copy the scan again.")


def _shape(header: Any, path: Path) -> tuple[int, ...]:
    try:
        shape = tuple(map(int, header.get_data_shape())) if 1 <= header["dim"][0] <= 7 else ()
    except HeaderDataError:
        shape = ()
    if min(shape, default=0) < 1:
        raise _damaged(path, f"its dimensions are {header['dim'].tolist()}")
    return shape + (1,) * (3 - len(shape))


def _dtype(header: Any, path: Path) -> np.dtype:
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        raise _damaged(path, f"its data type is {header['datatype']}") from None
    if dtype.kind not in "iufc":
        raise InputError(
            f"{path} holds {header.get_value_label('datatype')} samples, not plain numbers. "
            "Give an image of integers or floats."
        )
    return dtype


def _locate_samples(header: Any, header_path: Path) -> tuple[Path, int]:
    offset = float(header["vox_offset"])
    if not 0 <= offset < np.inf:
        raise _damaged(header_path, f"its samples start at byte {offset:g}")
    if header["magic"].item() in _SINGLE_FILE:
        return header_path, max(int(offset), header.single_vox_offset)
    samples_path = _other_half(header_path, "hdr", "img")
    if samples_path == header_path:
        raise _damaged(header_path, "it lacks the mark of a single-file NIfTI")
    return samples_path, int(offset)


def _scaling(header: Any, path: Path) -> tuple[float, float] | None:
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not math.isfinite(slope) or (slope, intercept) == (1, 0):
        return None
    if not math.isfinite(intercept):
        raise _damaged(path, f"scl_inter is {intercept}")
    return slope, intercept
