"""Names for the array types in signatures, and checks of values that users type."""

import numbers
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dwimaps.core.errors import InputError

Array = NDArray[Any]
Vector = tuple[float, float, float]

AXES = {"x": (1.0, 0.0, 0.0), "y": (0.0, 1.0, 0.0), "z": (0.0, 0.0, 1.0)}


def as_floats(values: ArrayLike, name: str) -> Array:
    """A float64 copy of `values`, or an error that names them."""
    try:
        return np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, not {values!r:.60}.") from None


def as_number(value: Any, name: str, low: float = -np.inf, high: float = np.inf) -> float:
    """One finite number from `low` to `high`."""
    number = as_floats(value, name)
    if number.ndim or not np.isfinite(number):
        raise InputError(f"{name} must be one finite number, not {value!r:.60}.")
    if not low <= number <= high:
        wanted = f"at least {low:g}" if high == np.inf else f"from {low:g} to {high:g}"
        raise InputError(f"{name} must be {wanted}, not {float(number):g}.")
    return float(number)


def as_count(value: Any, name: str, low: int, high: int) -> int:
    """One whole number from `low` to `high`."""
    if isinstance(value, str) and value.strip().isdecimal():
        value = int(value)
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or not low <= value <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def as_direction(value: Any, name: str = "direction") -> Array:
    """(3,) a unit vector from "x", "y", "z", "X,Y,Z" or three numbers."""
    parts = AXES.get(value.strip().lower(), value.split(",")) if isinstance(value, str) else value
    try:
        vector = np.array(parts, dtype=np.float64)
    except (TypeError, ValueError):
        vector = np.zeros(0)
    if vector.shape != (3,) or not np.isfinite(vector).all() or not vector.any():
        raise InputError(
            f"{name} must be x, y, z or three numbers X,Y,Z that are not all zero, not {value!r}."
        )
    if not 1e-100 < (largest := np.abs(vector).max()) < 1e100:
        vector /= largest  # Its squares would overflow or vanish.
    return vector / np.linalg.norm(vector)


def spiral_directions(count: int) -> Array:
    """(count, 3) unit vectors spread evenly over the upper hemisphere (a Fibonacci spiral)."""
    steps = np.arange(count) + 0.5
    height = steps / count
    azimuth = np.pi * (3 - np.sqrt(5)) * steps
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(azimuth), ring * np.sin(azimuth), height])
