"""The range of white matter that a calibration covers, and packs drawn from it."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dwimaps.core.arrays import as_number
from dwimaps.core.errors import InputError
from dwimaps.core.prior import Prior
from dwimaps.models.axon_packs import substrate

Ranges = dict[str, tuple[float, float]]
_WIDEST_SPREAD = 0.3  # of the radii in one pack, over their mean


class _Quantity(NamedTuple):
    usual: tuple[float, float]
    allowed: tuple[float, float]
    unit: str


QUANTITIES = {
    "radius": _Quantity((1.0, 6.0), (0.2, 20.0), " µm"),
    "density": _Quantity((0.4, 0.8), (0.05, 0.8), ""),
    "diffusivity": _Quantity((1.2, 3.0), (0.01, 3.5), " µm²/ms"),
    "permeability": _Quantity((0.0, 0.05), (0.0, 1.0), " µm/ms"),
    "dispersion": _Quantity((0.0, 25.0), (0.0, 45.0), "°"),
}


def read_ranges(given: Mapping[str, Any]) -> Ranges:
    """Each quantity's (low, high), from a pair, "LO:HI", one value, or None for the usual range."""
    ranges = {name: read_range(name, given.get(name)) for name in QUANTITIES}
    if ranges["permeability"][1] == 0:
        raise InputError(
            "With --permeability 0 no water is exchanged, so there is nothing to learn. Give a "
            "range in µm/ms, such as 0:0.05."
        )
    return ranges


def read_range(
    name: str, value: Any, allowed: tuple[float, float] | None = None
) -> tuple[float, float]:
    """One of `read_ranges`. By default its ends are allowed as far as packs can be built."""
    usual, of_packs, unit = QUANTITIES[name]
    allowed = allowed or of_packs
    if value is None:
        return usual
    ends = value.split(":") if isinstance(value, str) else np.array(value, object).ravel().tolist()
    label = f"--{name} (in {unit.strip()})" if unit else f"--{name}"
    if len(ends) not in (1, 2):
        raise InputError(f"{label} takes LO:HI, such as {usual[0]:g}:{usual[1]:g}, not {value!r}.")
    low, high = (as_number(end, f"Each end of {label}", *allowed) for end in (ends[0], ends[-1]))
    if low > high:
        raise InputError(f"--{name} {low:g}:{high:g} is empty. Give the lower end first.")
    return low, high


def describe_ranges(ranges: Mapping[str, Any]) -> str:
    """The ranges in words."""
    return ", ".join(
        f"{name} {ranges[name][0]:g} to {ranges[name][1]:g}{quantity.unit}"
        for name, quantity in QUANTITIES.items()
    )


def draw_substrates(
    ranges: Ranges, count: int, random: np.random.Generator
) -> list[dict[str, Any]]:
    """The [substrate] tables of `count` packs, spread evenly over the ranges."""
    from scipy.stats import qmc

    priors = {
        "R": Prior(*ranges["radius"], "log"),
        "density": Prior(*ranges["density"]),
        "D_in": Prior(*ranges["diffusivity"]),
        "D_ex": Prior(*ranges["diffusivity"]),
        # Healthy myelin is all but sealed, and WXR levels off as walls open.
        "permeability": Prior(*ranges["permeability"], "skewed"),
    }
    substrates = []
    for size, spread, *others in qmc.Halton(6, seed=random).random(count):
        places = zip(priors.items(), (size, *others), strict=True)
        values = {name: float(prior.value(place)) for (name, prior), place in places}
        substrates.append(substrate(values, values["R"], _WIDEST_SPREAD * spread))
    return substrates
