"""Which slices a page has room for, and where they lie on a sheet.

A sheet is one picture that holds all of a map's slices: a column for each plane, a row for each
slice. The page shows a window on it, and the slider moves the window.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.grid import flat_indices
from dwimaps.report.space import Space, in_plane

_MOST_SLICES = 64
# Resolution is given up sooner than go below this many slices of the first plane.
_FEWEST_SLICES = 7
_LONGEST_SIDE = 320
_MARGIN = 0.07
# PDF viewers smooth a picture, which would smear one column into the next.
_GAP = 3
_BYTES_PER_EMPTY_PIXEL = 0.05


@dataclass(frozen=True, eq=False)
class Plane:
    """The places along `normal` that are shown, of `available`; `start` counts among them."""

    normal: int
    places: Array
    available: int
    start: int


@dataclass(frozen=True, eq=False)
class Sheet:
    """The layout that the pictures of a grid share.

    Attributes:
        voxels: (height, width) each pixel's flat index in the grid; −1 between the slices.
        windows: for each plane, its column's left edge, a slice's width and height in pixels,
            and its width over its height in mm.
    """

    voxels: Array
    windows: list[tuple[int, int, int, float]]

    def rows_of(self, mask: Array) -> Array:
        """(height, width) each pixel's row in the table of this mask; −1 outside it."""
        indices = flat_indices(mask)
        rows = np.full(mask.size + 1, -1, np.int32)
        rows[indices] = np.arange(len(indices))
        return rows[self.voxels]

    def pixels_of(self, image: Array) -> Array:
        """(height, width) from an image on the grid; 0 between the slices."""
        values = np.ravel(image, order="F")[self.voxels]
        values[self.voxels < 0] = 0
        return values


class Slices:
    """As many slices through `shown`, a mask, as fit in `budget` bytes of pictures.

    `bytes_per_voxel` is what one voxel costs in all the maps together.

    Attributes:
        step: 1 where every voxel of a slice is shown, 2 for every second, and so on.
        close: the sheet that is cropped to the mask.
        whole: the sheet of the whole field of view.
    """

    def __init__(self, space: Space, shown: Array, bytes_per_voxel: float, budget: float) -> None:
        self.space = space
        inside = space.turned(shown if shown.any() else ~shown)
        self._counts = [np.count_nonzero(inside, axis=in_plane(axis)) for axis in range(3)]
        self._box = [_with_margin(counts) for counts in self._counts]
        self.step, self.planes = self._fit(bytes_per_voxel, budget)
        self.close = self._sheet(self._box)
        self.whole = self._sheet([slice(None)] * 3)

    def _fit(self, bytes_per_voxel: float, budget: float) -> tuple[int, list[Plane]]:
        first, *others = self.space.planes()
        longest = max(self._box[axis].stop - self._box[axis].start for axis in in_plane(first))
        for step, most in product(
            range(-(-longest // _LONGEST_SIDE), longest + 1),
            range(_MOST_SLICES, _FEWEST_SLICES - 1, -1),
        ):
            planes = [self._plane(first, most), *(self._plane(n, most // 2) for n in others)]
            if sum(self._cost(plane, bytes_per_voxel) for plane in planes) <= budget * step**2:
                break
        return step, planes

    def _plane(self, normal: int, most: int) -> Plane:
        counts = self._counts[normal]
        places = occupied = np.flatnonzero(counts)
        if len(occupied) > most:
            places = occupied[((np.arange(most) + 0.5) * len(occupied) / most).astype(int)]
        middle = np.searchsorted(np.cumsum(counts), counts.sum() / 2)
        return Plane(normal, places, len(occupied), int(np.abs(places - middle).argmin()))

    def _cost(self, plane: Plane, bytes_per_voxel: float) -> float:
        across, up = in_plane(plane.normal)
        close = np.prod([self._box[axis].stop - self._box[axis].start for axis in (across, up)])
        anatomy = close + self.space.shape[across] * self.space.shape[up]
        empty = _BYTES_PER_EMPTY_PIXEL * close * bytes_per_voxel
        voxels = self._counts[plane.normal][plane.places].sum()
        return float(voxels * bytes_per_voxel + len(plane.places) * (anatomy + empty))

    def _sheet(self, box: list[slice]) -> Sheet:
        columns, windows, left = [], [], 0
        for plane in self.planes:
            axes = in_plane(plane.normal)
            across, up = (self.space.offsets(axis)[box[axis]][:: self.step] for axis in axes)
            through = self.space.offsets(plane.normal)[plane.places]
            columns.append((through[:, None] + up[::-1]).reshape(-1, 1) + across)
            width, height = self.space.spacing[list(axes)] * (len(across), len(up))
            windows.append((left, len(across), len(up), round(float(width / height), 4)))
            left += len(across) + _GAP
        voxels = np.full((max(map(len, columns)), left - _GAP), -1)
        for column, (left, width, *_) in zip(columns, windows, strict=True):
            voxels[: len(column), left : left + width] = column
        return Sheet(voxels, windows)


def _with_margin(counts: Array) -> slice:
    first, last = np.flatnonzero(counts)[[0, -1]].tolist()
    margin = max(2, round(_MARGIN * (last - first)))
    return slice(max(first - margin, 0), min(last + 1 + margin, len(counts)))
