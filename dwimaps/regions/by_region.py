"""The table of the maps by region."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.maps import Maps
from dwimaps.regions.model_maps import fitted_rows
from dwimaps.regions.statistics import describe_groups

REGION_COLUMNS = (
    *("model", "map", "unit", "label", "name"),
    *("count", "mean", "sd", "median", "q1", "q3"),
)


def region_rows(
    model: str, maps: Maps, weights: Mapping[str, Array], voxel_labels: Array, labels: Array
) -> list[dict[str, Any]]:
    """A row for each map and label, with its name still empty.

    Args:
        weights: for each map to tabulate, (voxels,) what each of its rows counts for.
        voxel_labels: (voxels,) the region of each, or 0.
        labels: (regions,) rising. One without voxels gets a count of 0.
    """
    in_a_region = fitted_rows(maps) & (voxel_labels != 0)
    rows = []
    for name, weight in weights.items():
        used = in_a_region & (weight > 0)
        groups = np.searchsorted(labels, voxel_labels[used])
        found = describe_groups(maps.meaningful(name)[used], weight[used], groups, len(labels))
        heading = {"model": model, "map": name, "unit": maps.info[name].unit}
        rows += [
            {**heading, "label": label, "name": "", **statistics}
            for label, statistics in zip(labels.tolist(), found, strict=True)
        ]
    return rows
