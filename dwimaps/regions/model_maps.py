"""A model's scalar maps as tables read them, and what each voxel counts for."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.maps import Maps, Status
from dwimaps.estimators.driver import ECHO_GAIN, OUTLIERS, SD
from dwimaps.results.model_files import MASK, read_map_files
from dwimaps.results.record import ARBITRARY, FitRecord

_FREE_WATER = ("f_csf", "FWF")
_OF_THE_FIT = ("S0", "rmse", "BIC", "chi", "low_b_bad", "order", "WXR_outside", ECHO_GAIN, OUTLIERS)


@dataclass(frozen=True, eq=False)
class StoredModel:
    """A model's record, and each map's file."""

    record: FitRecord
    files: Mapping[str, Path]

    @property
    def name(self) -> str:
        return self.record["model"]

    def read(self, *names: str) -> Maps:
        """These maps, or by default all that go into tables; and always the status."""
        scalars = [
            name
            for name, info in self.record["maps"].items()
            if info["components"] == 1 and not name.startswith(ARBITRARY)
        ]
        wanted = dict.fromkeys([*(names or scalars), MASK, "status"])
        return read_map_files({name: self.files[name] for name in wanted}, self.record)


def tabulated(maps: Maps) -> list[str]:
    """The maps that get rows."""
    return [name for name in maps.info if name != "status"]


def is_of_tissue(name: str) -> bool:
    """Whether a map is one to plot: neither an uncertainty, nor one that tells how the fit went."""
    return name not in _OF_THE_FIT and not name.endswith(SD)


def fitted_rows(maps: Maps) -> Array:
    """(voxels,) boolean: which of the mask's were fitted."""
    return maps.rows["status"] & Status.NOT_FITTED.value == 0


def tissue_weights(model: str, maps: Maps) -> dict[str, Array]:
    """For each map of the tissue, (voxels,) the tissue's share. Empty without a free-water map."""
    water = next((maps.rows[name] for name in _FREE_WATER if name in maps.rows), None)
    if water is None or np.isnan(water).all():
        return {}
    share = np.nan_to_num(np.clip(1 - water.astype(np.float64), 0, 1))
    # A pool that is added to a pair of compartments, as in ball-stick-dot, shares the whole voxel.
    added = [f"f_{pool}" for pool in model.split("-")[2:]]
    whole_voxel = {*_FREE_WATER, "f_total", *added, *_OF_THE_FIT}
    return {name: share for name in tabulated(maps) if name.removesuffix(SD) not in whole_voxel}
