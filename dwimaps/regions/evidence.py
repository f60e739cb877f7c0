"""The files by which a user can judge a registration: the carried images, and a picture."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.nifti1 import Nifti1Header

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.io.files import ensure_writable, write_bytes
from dwimaps.io.header import open_image
from dwimaps.io.nifti import write_image
from dwimaps.regions.alignment import Alignment
from dwimaps.regions.request import Request
from dwimaps.report.overlay import overlay_picture
from dwimaps.results.side_files import is_our_picture, may_write

_CARRIED = "carried from a template by dwimaps"


@dataclass(frozen=True)
class RegistrationFiles:
    """Where the three files go. They share a folder."""

    labels: Path
    weights: Path
    picture: Path

    def write(
        self,
        alignment: Alignment,
        names: Mapping[int, str],
        tracts: Mapping[str, Array],
        request: Request,
        notices: list[str],
    ) -> None:
        """`tracts` has (N, 3) points of each bundle in the scan, in mm. Users' files are kept."""
        ensure_writable(self.picture.parent)
        for path, image in ((self.labels, alignment.labels), (self.weights, alignment.weights)):
            if image is not None and may_write(
                path, lambda x: _is_carried(x) and not request.reads(x), notices
            ):
                on_grid = image.reshape(alignment.grid.shape)
                write_image(path, on_grid, alignment.grid, _type_for(image), _CARRIED)
        if may_write(self.picture, is_our_picture, notices):
            regions = alignment.labels
            if request.labels is None and alignment.weights is not None and not tracts:
                regions = (alignment.weights > 0.5).astype(int)
            picture = overlay_picture(
                alignment.fa.values,
                alignment.template_fa,
                alignment.grid,
                regions,
                names,
                tracts,
                f"Registration: {alignment.agreement}.",
            )
            write_bytes(self.picture, picture)

    def present(self) -> list[str]:
        """The names of those that exist."""
        return [path.name for path in (self.labels, self.weights, self.picture) if path.exists()]


def _type_for(image: Array) -> type:
    if image.dtype.kind == "f":
        return np.float32
    return np.int32 if np.abs(image).max() < 2**31 else np.float64


def _is_carried(path: Path) -> bool:
    with suppress(InputError):
        header = open_image(path).grid.header
        return isinstance(header, Nifti1Header) and header["descrip"].item() == _CARRIED.encode()
    return False
