"""Reading a segmented volume of microscopy: NIfTI, TIFF, .npy or an array."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.errors import InputError
from dwimaps.core.label_image import LabelImage
from dwimaps.io.files import read_errors
from dwimaps.io.header import is_image, open_image
from dwimaps.io.nifti import read_samples
from dwimaps.io.streams import check_memory

_MICRONS_IN = dict.fromkeys(("micron", "microns", "um", "µm", "μm", "\\u00b5m"), 1.0) | {"nm": 1e-3}
_COPY_BYTES = 2  # for each voxel, in the copy that is walked


def read_label_image(given: Any) -> LabelImage:
    """From a path, a nibabel image, or an array whose axes are x, y and z."""
    suffix = given.suffix.lower() if isinstance(given, Path) else ""
    if suffix in (".tif", ".tiff", ".npy"):
        with read_errors(given):
            return _read_npy(given) if suffix == ".npy" else _read_tiff(given)
    if suffix in (".png", ".jpg", ".jpeg", ".bmp"):
        raise InputError(f"{given} is a picture. Save its labels as TIFF, NIfTI or .npy.")
    if is_image(given):
        return _read_nifti(given)
    try:
        labels = np.asarray(given)
    except ValueError:
        labels = np.array(None)
    check_memory(_COPY_BYTES * labels.size, "substrate.image")
    return LabelImage(labels, None, "substrate.image")


def _check_room(shape: tuple[int, ...], dtype: np.dtype, name: object) -> None:
    check_memory(math.prod(shape) * (dtype.itemsize + _COPY_BYTES), name)


def _read_nifti(given: Any) -> LabelImage:
    """Its axes are taken as they are stored, whatever its affine."""
    image = open_image(given)
    _check_room(image.shape, image.samples.dtype, image.name)
    header, size = image.grid.header, None
    if hasattr(header, "get_xyzt_units") and header.get_xyzt_units()[0] == "micron":
        # Single precision would make 0.1 µm differ from the same size in a configuration.
        size = tuple(float(f"{zoom:.7g}") for zoom in header.get_zooms()[:3])
    return LabelImage(read_samples(image), size, image.name)


def _read_npy(path: Path) -> LabelImage:
    try:
        labels = np.load(path, mmap_mode="r", allow_pickle=False)
        _check_room(labels.shape, labels.dtype, path)
    except InputError:
        raise
    except (ValueError, EOFError, AttributeError):
        raise InputError(
            f"{path} is cut short, or is no plain NumPy array. Write it again with numpy.save."
        ) from None
    return LabelImage(labels, None, str(path))


def _read_tiff(path: Path) -> LabelImage:
    """Its pages are z, its rows y and its columns x."""
    import tifffile

    try:
        with tifffile.TiffFile(path) as tiff:
            series, size = tiff.series[0], _tiff_voxel_size(tiff)
            # A stack that was written a page at a time has a series for each.
            is_paged = len(tiff.series) > 1 and {x.shape for x in tiff.series} == {
                series.shape[-2:]
            }
            shape = (len(tiff.series), *series.shape) if is_paged else series.shape
            _check_room(shape, series.dtype, path)
            if series.axes.endswith("YXS") and len(shape) > 3:
                raise InputError(f"{path} holds colours. Save one whole number for each voxel.")
            labels = tiff.asarray(key=slice(None)) if is_paged else series.asarray()
    except (InputError, OSError):
        raise
    except Exception as error:  # tifffile raises many kinds, and its codecs more.
        raise InputError(
            f"{path} cannot be read as a TIFF stack ({error}). Save it again without compression, "
            "or as NIfTI or .npy."
        ) from None
    return LabelImage(np.atleast_3d(labels.T), size, str(path))


def _tiff_voxel_size(tiff: Any) -> tuple[float, ...] | None:
    """From OME's or ImageJ's description, if that has all three sizes."""
    import tifffile

    try:
        if tiff.is_ome:
            image = tifffile.xml2dict(tiff.ome_metadata)["OME"]["Image"]
            pixels = (image[0] if isinstance(image, list) else image)["Pixels"]
            sizes = [pixels[f"PhysicalSize{axis}"] for axis in "XYZ"]
            units = [pixels.get(f"PhysicalSize{axis}Unit", "µm") for axis in "XYZ"]
        else:
            described, tags = tiff.imagej_metadata or {}, tiff.pages[0].tags
            across = [tags[f"{axis}Resolution"].value for axis in "XY"]
            sizes = [*(units / pixels for pixels, units in across), described["spacing"]]
            units = [described.get(f"{axis}unit", described["unit"]) for axis in ("", "y", "z")]
        pairs = zip(sizes, units, strict=True)
        return tuple(float(f"{size * _MICRONS_IN[unit.lower()]:.7g}") for size, unit in pairs)
    except (KeyError, ZeroDivisionError):
        return None
