"""A scan from its files."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from dwimaps.core.scan import Scan
from dwimaps.io.files import PathLike
from dwimaps.io.header import open_image
from dwimaps.io.source import FileSource
from dwimaps.io.tables import read_acquisition


def load(
    dwi: PathLike,
    *,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    scheme: PathLike | None = None,
    grad: PathLike | None = None,
    sidecar: PathLike | Mapping[str, Any] | None = None,
    bvec_frame: str | None = None,
    bvec_length: str | None = None,
    small_delta: ArrayLike | None = None,
    big_delta: ArrayLike | None = None,
) -> Scan:
    """Open a 4-D NIfTI image with its gradient table. Samples are read only when needed.

    Args:
        dwi: the image. Tables that are not given are looked for beside it.
        bval: FSL's b-values, in s/mm².
        bvec: FSL's vectors.
        scheme: a Camino scheme, instead of bval and bvec.
        grad: an MRtrix table, instead of bval and bvec.
        sidecar: a JSON file with times in seconds, or its fields.
        bvec_frame: "fsl", "voxel" or "world". By default "world" for `grad`, and otherwise "fsl".
        bvec_length: "normalize" or "scale-b", for vectors that are far from unit length.
        small_delta: δ in ms, one value or one a volume. It overrides the files.
        big_delta: Δ in ms, likewise.

    Returns:
        The scan, with its gradient directions in world coordinates (RAS).
    """
    source = FileSource(open_image(dwi))
    acquisition, source.tables = read_acquisition(
        dwi,
        source.grid.affine,
        bval=bval,
        bvec=bvec,
        scheme=scheme,
        grad=grad,
        sidecar=sidecar,
        bvec_frame=bvec_frame,
        bvec_length=bvec_length,
        small_delta=small_delta,
        big_delta=big_delta,
    )
    return Scan(source, acquisition)
