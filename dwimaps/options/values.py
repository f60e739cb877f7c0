"""Options' values, from text or from Python. Each function takes the value and the flag's name."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core.arrays import Vector, as_count, as_direction, as_number
from dwimaps.core.errors import InputError, one_of
from dwimaps.core.option import AUTO
from dwimaps.io.files import as_path

_MOST_VOLUMES = 10**6


def b_max(value: Any, name: str) -> float | str:
    """A b-value, or the word for each model's own."""
    if isinstance(value, str) and value == AUTO:
        return value
    return as_number(value, f"{name}, unless it is auto,", 0, 1e9)


def volumes(value: Any, name: str) -> tuple[int, ...] | None:
    """Rising numbers of volumes, from one, a list, or text such as "3,17-20"."""
    items = value.tolist() if isinstance(value, np.ndarray) else value
    parts = items if isinstance(items, list | tuple | range | set) else [items]
    numbers: set[int] = set()
    for text in (text for part in parts for text in str(part).split(",")):
        found = re.fullmatch(r"\s*(\d{1,9})(?:\s*[-–]\s*(\d{1,9}))?\s*", text)
        if not found or not int(found[1]) <= int(found[2] or found[1]) <= _MOST_VOLUMES:
            raise InputError(
                f"{name} takes numbers of volumes, counted from 0, and rising ranges, such as "
                f"3,17-20, not {text!r:.60}."
            )
        numbers.update(range(int(found[1]), int(found[2] or found[1]) + 1))
    return tuple(sorted(numbers)) or None


def paths(value: Any, name: str) -> list[Path] | None:
    """From one path, or from several."""
    is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    return [as_path(item) for item in (value if is_several else [value])] or None


def timing(value: Any, name: str) -> float | tuple[float, ...]:
    """Δ, or (δ, Δ) from a pair or from the text "δ/Δ"."""
    parts = value.split("/") if isinstance(value, str) else value
    if isinstance(parts, list | tuple) and len(parts) in (1, 2):
        times = tuple(as_number(part, name, 0) for part in parts)
        return times if len(times) == 2 else times[0]
    return as_number(value, name, 0)


def vector(value: Any, name: str) -> Vector:
    """A unit vector."""
    x, y, z = as_direction(value, name).tolist()
    return x, y, z


def along(value: Any, name: str) -> str | Vector:
    """A word for a direction relative to the fibres, or a unit vector."""
    if isinstance(value, str) and "," not in value and value.lower() not in ("x", "y", "z"):
        return one_of(name, value, ["mean", "parallel", "perpendicular", "X,Y,Z"])
    return vector(value, name)


def order(value: Any, name: str) -> int | str:
    """Of the cumulant expansion."""
    from dwimaps.models.cumulant import HIGHEST_ORDER

    if isinstance(value, str) and value == AUTO:
        return value
    return as_count(value, f"{name}, unless it is auto,", 1, HIGHEST_ORDER)


def jobs(value: Any, name: str) -> int:
    """A number of threads, or joblib's −1 for all cores."""
    return -1 if value == -1 else as_count(value, name, 1, 4096)


def fixed(value: Any, name: str) -> dict[str, Any]:
    """A number for each parameter, and a unit vector for the direction."""
    return {
        key: vector(x, f"{name} {key}") if key == "direction" else as_number(x, f"{name} {key}")
        for key, x in sorted(_pairs(value, name).items())
    }


def bounds(value: Any, name: str) -> dict[str, tuple[float, float]]:
    """(low, high) for each parameter."""
    pairs = _pairs(value, name)
    if "direction" in pairs:
        raise InputError("The direction has no bounds. To hold it, use --fix direction=X,Y,Z.")
    return {key: _range(key, pairs[key]) for key in sorted(pairs)}


def _pairs(given: Any, option: str) -> dict[str, Any]:
    """From a mapping, or from one or more texts NAME=VALUE."""
    if isinstance(given, Mapping):
        return {str(name): value for name, value in given.items()}
    pairs = {}
    for text in given if isinstance(given, list | tuple) else [given]:
        name, equals, value = (part.strip() for part in str(text).partition("="))
        if not (name and equals and value):
            example = "d_par=1.7" if option == "--fix" else "R=0:10"
            raise InputError(f"{option} takes a name and a value, such as {example}, not '{text}'.")
        if name in pairs:
            raise InputError(f"{option} names {name} twice. Give it once.")
        pairs[name] = value
    return pairs


def _range(name: str, value: Any) -> tuple[float, float]:
    try:
        low, high = value.split(":") if isinstance(value, str) else value
    except (TypeError, ValueError):
        raise InputError(
            f"--bounds {name} takes LO:HI, such as {name}=0:1, not {value!r}."
        ) from None
    low, high = (as_number(end, f"Each end of --bounds {name}") for end in (low, high))
    if low >= high:
        raise InputError(
            f"--bounds {name}={low:g}:{high:g} is empty. Give the lower end first; to hold one "
            "value, use --fix."
        )
    return low, high
