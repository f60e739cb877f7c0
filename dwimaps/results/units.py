"""Diffusivity maps in mm²/s, the unit of FSL and MRtrix."""

from dataclasses import replace

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.maps import MapInfo
from dwimaps.core.parameter import DIFFUSIVITY

SI_DIFFUSIVITY = "mm²/s"
_PER_SI = 1000.0


def to_chosen_unit(values: Array, info: MapInfo, units: str) -> tuple[Array, MapInfo]:
    """A map's (voxels, …) values, from the unit of `info` to that which `--units` asks for."""
    if info.unit != DIFFUSIVITY or units != "mm2/s":
        return values, info
    return values / np.float32(_PER_SI), replace(info, unit=SI_DIFFUSIVITY)


def to_own_unit(values: Array, info: MapInfo) -> Array:
    """The inverse of `to_chosen_unit`."""
    return values.astype(np.float64) * _PER_SI if info.unit == SI_DIFFUSIVITY else values
