"""Timing from a JSON sidecar, which gives it in seconds."""

import unicodedata
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np

from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.notice import warning
from dwimaps.io.files import short_name

# Acquisition's name for each time, and its keys; the first is the one that dwimaps writes.
TIME_KEYS = {
    "small_delta": ("SmallDelta",),
    "big_delta": ("BigDelta", "LargeDelta"),
    "echo_time": ("EchoTime",),
}


def used_fields(fields: Mapping[str, Any]) -> dict[str, Any]:
    """The fields that dwimaps reads. Only these may be stored: the rest can name the patient."""
    keys = ("DiffusionScheme", *(key for keys in TIME_KEYS.values() for key in keys))
    return {key: fields[key] for key in keys if key in fields}


def sidecar_time(fields: Mapping[str, Any], name: str, source: object) -> Array | None:
    """One time in ms, as one value or one a volume; None where the sidecar lacks it."""
    keys = [key for key in TIME_KEYS[name] if _is_given(fields.get(key))]
    times = [_seconds(fields[key], key, source) for key in keys]
    if len(times) > 1 and not same_times(*times):
        raise InputError(f"{source}: {' and '.join(keys)} name one time but differ. Keep one.")
    return shift_decimal(times[0], 3) if times else None


def _is_given(value: Any) -> bool:
    return value is not None and not (isinstance(value, str) and value == "n/a")


def _seconds(value: Any, key: str, source: object) -> Array:
    try:
        if np.asarray(value).dtype.kind != "b" and np.ndim(value) <= 1:
            return np.atleast_1d(np.array(value, dtype=np.float64))
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(
        f"{source}: {key} must be a number of seconds, or a list with one for each volume, "
        f"not {value!r:.60}."
    )


def timing_warnings(fields: Mapping[str, Any], source: object) -> list[str]:
    """What a model that uses δ and Δ should say about this sequence."""
    if "bipolar" not in unicodedata.normalize("NFKC", str(fields.get("DiffusionScheme"))).lower():
        return []
    return [
        warning(
            f"{short_name(source)} says DiffusionScheme: Bipolar (twice-refocused). This model "
            "assumes one pair of pulses, so whatever it draws from δ and Δ, such as a radius, is "
            "biased."
        )
    ]


def same_times(first: Array, second: Array) -> bool:
    """Whether two times, each one value or one a volume, agree wherever both have pulses."""
    if first.size != second.size and 1 not in (first.size, second.size):
        return False
    return bool(np.all(np.isclose(first, second, rtol=1e-4, atol=0) | (first == 0) | (second == 0)))


def shift_decimal(values: Array, places: int) -> Array:
    """`values` × 10^places, done on the digits so that 0.0431 s is exactly 43.1 ms."""
    return np.array([float(Decimal(repr(value)).scaleb(places)) for value in values.tolist()])
