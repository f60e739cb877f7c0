"""Between DIPY's units (mm and s) and those of the rest of dwimaps (µm and ms)."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array, as_floats, as_number
from dwimaps.core.errors import InputError
from dwimaps.core.maps import MapInfo
from dwimaps.core.option import parsed
from dwimaps.core.parameter import Parameter
from dwimaps.io.sidecar import shift_decimal
from dwimaps.models.cumulant import HIGHER
from dwimaps.models.model import Model
from dwimaps.models.settings import DIRECTION
from dwimaps.options.declared import ModelOptions

# Each of DIPY's units is a thousand of ours. Unicode's normal form has the Greek mu.
_LARGER = {"μm": "mm", "um": "mm", "ms": "s"}
_FACTOR = re.compile(r"(μm|um|ms)(?:\^|\*\*)?([-−]?\d+)?")
_FIRST_HIGHER_ORDER = 3
_LEAST_PLAUSIBLE = 0.005  # in µm, ms or µm²/ms


def _decades(unit: str) -> int:
    """n such that DIPY's number is ours over 10ⁿ; 0 for a unit not made of µm and ms."""
    powers = 0
    for place, part in enumerate(unicodedata.normalize("NFKC", unit).split("/")):
        if _FACTOR.sub("", part).strip(" 1·*()"):
            return 0
        for _, power in _FACTOR.findall(part):
            powers += int(power.replace("−", "-") or 1) * (-1 if place else 1)
    return 3 * powers


def _dipy_unit(unit: str) -> str:
    if not _decades(unit):
        return unit
    return re.sub("μm|um|ms", lambda found: _LARGER[found[0]], unit.replace("µ", "μ"))


def conversion(name: str, info: MapInfo) -> tuple[float | Array, MapInfo]:
    """What a map is divided by to be in DIPY's units, and its description then."""
    if name == HIGHER:
        orders = _FIRST_HIGHER_ORDER + np.arange(info.components)
        return 1000.0**orders, replace(info, meaning=info.meaning.replace("ms/µm²", "s/mm²"))
    return 10.0 ** _decades(info.unit), replace(info, unit=_dipy_unit(info.unit))


def to_milliseconds(seconds: Any, name: str) -> Array | None:
    """(T,) in ms, from one time or several in seconds."""
    return None if seconds is None else shift_decimal(as_floats(seconds, name).reshape(-1), 3)


def to_own_options(models: Sequence[Model], options: Mapping[str, Any]) -> dict[str, Any]:
    """The options with `fix`, `bounds` and `diffusion_time` taken out of DIPY's units."""
    parameters = {p.name: p for model in models for p in model.parameters}
    given = parsed({name: options.get(name) for name in ("fix", "bounds")}, ModelOptions)
    fix = {
        name: value if name == DIRECTION else _to_own(parameters.get(name), value)[0]
        for name, value in (given["fix"] or {}).items()
    }
    bounds = {
        name: _to_own(parameters.get(name), *ends) for name, ends in (given["bounds"] or {}).items()
    }
    own = {**options, "fix": fix, "bounds": bounds}
    if (time := options.get("diffusion_time")) is not None:
        parts = time.split("/") if isinstance(time, str) else np.atleast_1d(time)
        own["diffusion_time"] = [
            1000 * as_number(part, "diffusion_time, in seconds,", 0, 5) for part in parts
        ]
    return own


def _to_own(parameter: Parameter | None, *values: float) -> list[float]:
    """An unknown parameter passes, to be refused together with the other options."""
    if parameter is None or not (decades := _decades(parameter.unit)):
        return list(values)
    own: list[float] = shift_decimal(np.array(values), decades).tolist()
    given, meant, typical = values[-1], own[-1], parameter.start
    unit = _dipy_unit(parameter.unit)
    lead = f"{parameter.name} is given as {given:g}, but dwimaps.dipy takes it in {unit}"
    # Far out of range, and nearer to a typical value, by ratio, if left unconverted.
    if decades > 0 and meant > 3 * parameter.bounds[1] > 0 and given * meant > typical**2:
        raise InputError(f"{lead}. If {parameter.unit} is meant, give {given / 10**decades:g}.")
    if 0 < meant < _LEAST_PLAUSIBLE <= parameter.bounds[1] / 100:
        raise InputError(f"{lead}, in which a typical value is {typical / 10**decades:g}.")
    return own
