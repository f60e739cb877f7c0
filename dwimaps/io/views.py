"""Other views of a scan's samples, which read no more of its files than they must."""

from collections.abc import Iterator, Sequence

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.grid import flat_indices, to_rows
from dwimaps.core.scan import Scan, Source


def with_volumes(scan: Scan, indices: Array) -> Scan:
    """The scan of only the volumes at these rising indices."""
    if len(indices) == len(scan.acquisition):
        return scan
    return Scan(_SomeVolumes(scan._source, indices), scan.acquisition[indices])


def within_mask(scan: Scan, mask: Array, indices: Array, table: Array) -> Scan:
    """The scan with NaN outside the mask, served where it can be from this table of it.

    The mask is (X, Y, Z), and the (voxels, K) table's columns hold the volumes of (K,) `indices`.
    """
    return Scan(_HeldRows(scan._source, mask, indices, table), scan.acquisition)


class _SomeVolumes(Source):
    def __init__(self, origin: Source, indices: Array) -> None:
        self._origin, self._indices = origin, indices
        self.grid, self.volume_count = origin.grid, len(indices)
        self.path, self.tables, self.notices = origin.path, origin.tables, origin.notices

    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        return self._origin.volumes(self._indices[np.asarray(indices, int)])

    def table(self, mask: Array, indices: Array) -> Array:
        return self._origin.table(mask, self._indices[indices])


class _HeldRows(Source):
    def __init__(self, origin: Source, mask: Array, indices: Array, rows: Array) -> None:
        self._origin, self._mask, self._indices, self._rows = origin, mask, indices, rows
        self.grid, self.volume_count = origin.grid, origin.volume_count
        self.inherit(origin)

    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        for volume in self._origin.volumes(indices):
            yield np.where(self._mask, volume, np.nan)

    def table(self, mask: Array, indices: Array) -> Array:
        table, shared = np.full((mask.sum(), len(indices)), np.nan, np.float32), mask & self._mask
        if np.isin(indices, self._indices).all():
            rows = np.searchsorted(flat_indices(self._mask), flat_indices(shared))
            inside = self._rows[np.ix_(rows, np.searchsorted(self._indices, indices))]
        else:
            inside = self._origin.table(shared, indices)
        table[to_rows(self._mask, mask)] = inside
        return table
