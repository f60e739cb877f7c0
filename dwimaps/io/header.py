"""Opening an image: nibabel parses its header, and its samples are left where they are."""

import logging
import math
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np
from nibabel.analyze import AnalyzeHeader
from nibabel.arrayproxy import ArrayProxy
from nibabel.freesurfer.mghformat import MGHError, MGHHeader
from nibabel.nifti1 import Nifti1Header
from nibabel.nifti2 import Nifti2Header
from nibabel.spatialimages import HeaderDataError, SpatialImage

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import Grid, padded
from dwimaps.core.notice import note
from dwimaps.io.files import PathLike, as_path, read_errors
from dwimaps.io.geometry import header_affine, plain_grid
from dwimaps.io.streams import check_length, open_stream

ImageLike = PathLike | SpatialImage

_SINGLE_FILE = (b"n+1", b"n+2")
_PAIR = (b"ni1", b"ni2")
_MGH_HEADER_BYTES = 90
_MGH_VERSION = b"\0\0\0\1"
# FreeSurfer keeps an intent, such as 1 for labels, in the bytes above the version's lowest.
_MGH_START = re.compile(rb"\x00..\x01|\xff\xff\xff\x01", re.DOTALL)
_DICOM_ADVICE = "Convert it to NIfTI with dcm2niix, which also writes the bval and bvec files."
_SILENT = logging.Logger("nibabel's repairs", logging.CRITICAL + 1)


@dataclass(frozen=True, eq=False)
class Image:
    """An opened image.

    Attributes:
        path: its file; None for one that was made in memory.
        samples: an array, or nibabel's account of where they lie in a file and how they are coded.
    """

    path: Path | None
    samples: Any
    grid: Grid
    notices: tuple[str, ...]

    @property
    def name(self) -> str:
        """What an error calls it."""
        return str(self.path or "<nibabel image>")

    @property
    def shape(self) -> tuple[int, ...]:
        """With at least three axes."""
        return padded(tuple(map(int, self.samples.shape)))

    @property
    def samples_path(self) -> Path | None:
        """The file that holds the samples, unless they are in memory."""
        return Path(self.samples.file_like) if isinstance(self.samples, ArrayProxy) else None

    def decode(self, stored: Array) -> Array:
        """The values that stored samples stand for; the magnitude of complex ones."""
        with np.errstate(over="ignore", invalid="ignore"):
            coding = self.samples
            if isinstance(coding, ArrayProxy) and (coding.slope, coding.inter) != (1, 0):
                stored = stored * np.float64(coding.slope) + float(coding.inter)
            return np.abs(stored) if stored.dtype.kind == "c" else stored


def is_image(given: Any) -> TypeGuard[ImageLike]:
    """Whether this is a path or a nibabel image, as opposed to an array or a number."""
    return isinstance(given, str | os.PathLike | SpatialImage)


def image_path(given: Any) -> Path | None:
    """The file of a path or a nibabel image; None for what was made in memory."""
    if isinstance(given, SpatialImage):
        given = given.get_filename()
    return as_path(given) if isinstance(given, str | os.PathLike) else None


def open_image(given: ImageLike) -> Image:
    """A NIfTI, Analyze or MGH file, which is checked to be whole, or any image of nibabel's."""
    if isinstance(given, SpatialImage):
        path = image_path(given)
        header, affine, samples = given.header, given.affine, _samples_of(given)
    else:
        path, affine = as_path(given), None
        header, samples = _open_file(path)
    image = Image(path, samples, Grid(()), ())
    _check_samples(image, header)
    short_name = path.name if path else image.name
    notices: list[str] = []
    if samples.dtype.kind == "c":
        notices.append(note(f"The samples of {short_name} are complex; their magnitude is used."))
    with np.errstate(all="ignore"):  # A damaged header may hold any bits.
        grid = _grid(header, affine, image.shape[:3], path or image.name, notices)
    return Image(path, samples, grid, tuple(notices))


def _samples_of(image: SpatialImage) -> Any:
    """Samples that nibabel has not read yet stay in their file, if it can be streamed."""
    proxy = image.dataobj
    if type(proxy) is ArrayProxy and isinstance(proxy.file_like, str) and proxy.order == "F":
        file = Path(proxy.file_like).absolute()
        if file.suffix.lower() not in (".bz2", ".zst"):
            coding = (proxy.shape, proxy.dtype, proxy.offset, proxy.slope, proxy.inter)
            return ArrayProxy(str(file), coding)
    return np.asarray(proxy)


def _open_file(path: Path) -> tuple[Any, ArrayProxy]:
    _refuse_folder(path)
    header_path = _other_half(path, "img", "hdr")
    try:
        header = _read_header(header_path)
        # Absolute, so that the samples are still found after a change of folder.
        return header, ArrayProxy(str(_locate_samples(header, header_path).absolute()), header)
    except KeyError as code:
        raise _damaged(path, f"its data type is {code}") from None
    except (HeaderDataError, MGHError) as error:
        raise _damaged(path, str(error)) from None


def _check_samples(image: Image, header: Any) -> None:
    samples = image.samples
    if min(samples.shape, default=0) < 1:
        raise _damaged(image.name, f"its dimensions are {list(map(int, samples.shape))}")
    if samples.dtype.kind not in "biufc":
        kind = header.get_value_label("datatype") if isinstance(header, AnalyzeHeader) else "odd"
        raise InputError(
            f"{image.name} holds {kind} samples, not plain numbers. "
            "Give an image of integers or floats."
        )
    if image.samples_path is not None:
        size = math.prod(image.shape) * samples.dtype.itemsize
        check_length(image.samples_path, samples.offset + size)


def _grid(
    header: Any, affine: Array | None, shape: tuple[int, ...], name: object, notices: list[str]
) -> Grid:
    """An image's own `affine` overrules its header, as it does when nibabel saves the image."""
    if isinstance(header, AnalyzeHeader) and not isinstance(header, Nifti1Header):
        header = Nifti1Header.from_header(header)
    if isinstance(header, Nifti1Header) and (
        affine is None or np.allclose(affine, header.get_best_affine(), atol=1e-4)
    ):
        return Grid(shape, header_affine(header, shape, name, notices), header.copy())
    return plain_grid(shape, header.get_best_affine() if affine is None else affine, name)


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
    # By content, where nibabel's own `load` goes by the name, which is often wrong about gzip.
    if Nifti2Header.may_contain_header(block):
        return _repaired(Nifti2Header(block, check=False))
    if AnalyzeHeader.may_contain_header(block):
        return _repaired(Nifti1Header(block[: Nifti1Header.sizeof_hdr], check=False))
    if _MGH_START.match(block) and len(block) >= _MGH_HEADER_BYTES:
        return MGHHeader(_MGH_VERSION + block[len(_MGH_VERSION) : _MGH_HEADER_BYTES])
    raise _not_nifti(path, block)


def _repaired(header: Any) -> Any:
    if header["magic"].item() not in _SINGLE_FILE + _PAIR:
        # Analyze keeps other things where NIfTI has these.
        for name in ("qform_code", "sform_code", "xyzt_units", "dim_info"):
            header[name] = 0
    if not 0 <= header["vox_offset"] < np.inf:
        raise HeaderDataError(f"its samples start at byte {header['vox_offset']:g}")
    if not 1 <= header["dim"][0] <= 7:
        raise HeaderDataError(f"its dimensions are {header['dim'].tolist()}")
    with np.errstate(all="ignore"):
        header.check_fix(_SILENT, error_level=logging.CRITICAL + 1)
    return header


def _locate_samples(header: Any, header_path: Path) -> Path:
    if isinstance(header, MGHHeader):
        return header_path
    if header["magic"].item() in _SINGLE_FILE:
        header.set_data_offset(max(header.get_data_offset(), header.single_vox_offset))
        return header_path
    samples_path = _other_half(header_path, "hdr", "img")
    if samples_path == header_path:
        raise HeaderDataError("it lacks the mark of a single-file NIfTI")
    return samples_path


def _not_nifti(path: Path, start: bytes) -> InputError:
    sizes = {int.from_bytes(start[:4], "little"), int.from_bytes(start[:4], "big")}
    if sizes & {Nifti1Header.sizeof_hdr, Nifti2Header.sizeof_hdr}:
        return InputError(f"{path} is cut off in its header. Copy or download it again.")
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
        f"{path} is {'not a NIfTI image' if start else 'empty'}. Give a .nii, .nii.gz, .mgz, "
        "or .hdr and .img pair; dcm2niix makes one from DICOM."
    )


def _damaged(path: object, fault: str) -> InputError:
    return InputError(f"The header of {path} is damaged: {fault}. Convert or copy the scan again.")
