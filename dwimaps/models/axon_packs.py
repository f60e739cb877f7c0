"""Packs of parallel cylinders with gamma-distributed radii, as the simulator is asked for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.models.tissue import REST, Packs, Values

_CYLINDERS = 200
_DENSITIES = (0.1, 0.8)  # Random packs jam a little above this.
# In µm. A walk's steps grow in number as 1/R².
_THINNEST_MEAN = 1.25


def mean_radius(effective: Any, variation: Any) -> Any:
    """Of gamma-distributed radii with this effective radius and this sd over their mean."""
    v = variation**2
    return effective / ((1 + 2 * v) * (1 + 3 * v) * (1 + 4 * v) * (1 + 5 * v)) ** 0.25


def exchange_radius(effective: Any, variation: Any) -> Any:
    """⟨R²⟩/⟨R⟩ of the same, which is twice the axons' volume over their surface."""
    return mean_radius(effective, variation) * (1 + variation**2)


def substrate(values: Mapping[str, float], mean: float, variation: float) -> dict[str, Any]:
    """The simulator's [substrate], for radii of this mean and this sd over it."""
    return {
        "kind": "packed",
        "count": _CYLINDERS,
        "distribution": "gamma",
        "radius": mean,
        "radius_sd": variation * mean,
        "density": values["density"],
        "permeability": values["permeability"],
        "intra": {"diffusivity": values["D_in"]},
        "extra": {"diffusivity": values["D_ex"]},
    }


def _substrate(values: Mapping[str, float]) -> dict[str, Any]:
    variation = values["R_variation"]
    return substrate(values, mean_radius(values["R"], variation), variation)


def _reach(values: Values) -> Array:
    is_wide = mean_radius(values["R"], values["R_variation"]) >= _THINNEST_MEAN
    return is_wide & (values["density"] >= _DENSITIES[0]) & (values["density"] <= _DENSITIES[1])


def _built(truth: Mapping[str, Any]) -> dict[str, float]:
    """A few wide cylinders set the effective radius, so it differs between draws of the radii."""
    return {"R": truth["substrate"]["R_effective"]}


def _coordinates(values: Values, longest_time: float) -> Array:
    """For permeability, that is roughly the share of the water that is exchanged."""
    mixing = values["rate"] * longest_time
    return np.column_stack(
        [
            values["density"] / 0.7,
            np.log(values["R"]) / 1.5,
            1.5 * mixing / (3 + mixing),
            np.log(values["D_in"]),
            np.log(values["D_ex"]),
            values["R_variation"] * 0.8,
        ]
    )


def exchanged(truth: Mapping[str, Any]) -> float:
    """WXR at the longest Δ, from truth.json."""
    return float(truth["times"][-1]["WXR"])


PACKS = Packs(
    {"intra": "f", "extra": REST}, _reach, _substrate, _built, _coordinates, {"WXR": exchanged}
)
