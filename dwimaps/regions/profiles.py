"""Each map's profile along a bundle."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from dwimaps.core.arrays import Array
from dwimaps.core.grid import padded, to_image
from dwimaps.core.maps import Maps
from dwimaps.regions.bundles import Bundle
from dwimaps.regions.model_maps import fitted_rows

PROFILE_COLUMNS = ("model", "map", "unit", "tract", "point", "count", "mean", "sd")

_POINTS_AT_ONCE = 100_000
_CORNERS = np.array(list(product((0, 1), repeat=3)))


@dataclass(frozen=True)
class Profile:
    """One map along one tract: at each point, the statistics over its streamlines."""

    model: str
    map: str
    unit: str
    tract: str
    count: list[int]
    mean: list[float]
    sd: list[float]

    def rows(self) -> Iterator[dict[str, Any]]:
        """One for each point."""
        heading = (self.model, self.map, self.unit, self.tract)
        for point, found in enumerate(zip(self.count, self.mean, self.sd, strict=True)):
            yield dict(zip(PROFILE_COLUMNS, (*heading, point, *found), strict=True))

    def reversed(self) -> "Profile":
        """From the other end."""
        return replace(self, count=self.count[::-1], mean=self.mean[::-1], sd=self.sd[::-1])


class Sampler:
    """Samples one model's maps trilinearly, among the voxels in which each has a value.

    A point counts where its own voxel has a value. The other voxels around it share out the part
    of those that have none, so the zeros outside the mask never pull a profile down.

    Args:
        weights: for each map to sample, (voxels,) what each of its rows counts for.
    """

    def __init__(self, model: str, maps: Maps, weights: Mapping[str, Array]) -> None:
        self._headings = [(model, name, maps.info[name].unit) for name in weights]
        self._to_indices = np.linalg.inv(np.asarray(maps.grid.affine))
        # Row 0 stands for every voxel outside the mask, and a rim of those surrounds the grid.
        numbers = to_image(np.arange(1, np.count_nonzero(maps.mask) + 1), maps.mask)
        self._row_of_voxel = np.pad(numbers.reshape(padded(maps.grid.shape)), 1)
        values = _with_row_0([maps.meaningful(name) for name in weights], np.nan)
        self._has_value = np.isfinite(values) & _with_row_0([fitted_rows(maps)], False)
        self._weights = _with_row_0(list(weights.values()), 0.0) * self._has_value
        self._weighted = np.where(self._has_value, values, 0.0) * self._weights

    def profiles(self, bundle: Bundle) -> list[Profile]:
        """One for each map. The sd is that of a sample, as for a region."""
        lines = bundle.streamlines
        step = max(_POINTS_AT_ONCE // lines.shape[1], 1)
        sums = reduce(np.add, (self._sums(lines[k : k + step]) for k in range(0, len(lines), step)))
        count, weight, weight_squared, first, second = np.moveaxis(sums, 1, -1)
        with np.errstate(invalid="ignore", divide="ignore"):
            mean = first / weight
            squares = np.maximum(second - first * mean, 0)
            sd = np.where(count > 1, np.sqrt(squares / (weight - weight_squared / weight)), np.nan)
        return [
            Profile(*heading, bundle.name, count[k].astype(int).tolist(), *_rounded(mean[k], sd[k]))
            for k, heading in enumerate(self._headings)
        ]

    def _sums(self, lines: Array) -> Array:
        """(5, points, maps) the count, Σw, Σw², Σwx and Σwx² over (streamlines, points, 3)."""
        indices = apply_affine(self._to_indices, lines.reshape(-1, 3).astype(np.float64)) + 1
        blend = self._blending(indices)
        weight = blend @ self._weights
        counts = self._has_value[self._rows_at(np.floor(indices + 0.5))] & (weight > 0)
        with np.errstate(invalid="ignore", divide="ignore"):
            value = np.where(counts, (blend @ self._weighted) / weight, 0)
            weight = np.where(counts, weight / (blend @ self._has_value), 0)
        terms = (counts, weight, weight**2, weight * value, weight * value**2)
        return np.array([term.reshape(*lines.shape[:2], -1).sum(axis=0) for term in terms])

    def _blending(self, indices: Array) -> Any:
        """Sparse (N, rows): each row's part in the trilinear value at (N, 3) indices."""
        from scipy.sparse import csr_array

        corners = np.floor(indices)[:, None] + _CORNERS
        parts = np.prod(1 - np.abs(indices[:, None] - corners), axis=-1)
        starts = np.arange(0, parts.size + 1, len(_CORNERS))
        shape = (len(indices), len(self._weights))
        return csr_array((parts.ravel(), self._rows_at(corners).ravel(), starts), shape)

    def _rows_at(self, indices: Array) -> Array:
        within = np.clip(indices, 0, np.array(self._row_of_voxel.shape) - 1).astype(np.intp)
        return self._row_of_voxel[tuple(np.moveaxis(within, -1, 0))]


def _with_row_0(columns: list[Array], fill: Any) -> Array:
    return np.insert(np.column_stack(columns), 0, fill, axis=0)


def _rounded(*columns: Array) -> list[list[float]]:
    """To the digits that float32 maps have."""
    return [[float(f"{value:.7g}") for value in column.tolist()] for column in columns]
