"""A map's spread of values, and the range that its colours cover."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dwimaps.core.arrays import Array

_TAIL = 0.01
# Outliers, such as a kurtosis of −200, must not take the colours from the tissue.
_FENCE = 6.0
_ROUND_STEPS = (1, 2, 5, 10)


@dataclass(frozen=True)
class Spread:
    """Of a map's finite values. `bulk` is the range that is worth colouring."""

    least: float
    lower: float
    median: float
    upper: float
    most: float
    bulk: tuple[float, float]


def spread_of(values: Array) -> Spread | None:
    """None where no value is finite."""
    ordered = np.sort(values[np.isfinite(values)])
    if not len(ordered):
        return None
    places = np.array([0, _TAIL, 0.25, 0.5, 0.75, 1 - _TAIL, 1]) * (len(ordered) - 1)
    below, above = (ordered[side(places).astype(int)].astype(float) for side in (np.floor, np.ceil))
    least, low, lower, median, upper, high, most = (below + places % 1 * (above - below)).tolist()
    # Where most voxels lie at one value, such as a bound, the quartiles say nothing of the rest.
    if upper - lower > 1e-3 * abs(median) and least < median < most:
        reach = max(_FENCE * (upper - lower), 3 * abs(median))
        low, high = max(low, lower - reach), min(high, upper + reach)
    return Spread(least, lower, median, upper, most, (low, high) if high > low else (least, most))


def common_range(spreads: Sequence[Spread], from_zero: bool = False) -> tuple[float, float]:
    """Round limits that hold the bulk of every spread, from zero where that wastes little."""
    low = min((spread.bulk[0] for spread in spreads), default=0.0)
    high = max((spread.bulk[1] for spread in spreads), default=0.0)
    if high - low <= 1e-5 * abs(high):
        low, high = (min(0, 2 * high), max(0, 2 * high)) if high else (0, 1)
    if low > 0 and (from_zero or low < high / 2):
        low = 0
    step = round_step((high - low) / 12)
    return math.floor(low / step + 1e-4) * step, math.ceil(high / step - 1e-4) * step


def round_step(least: float) -> float:
    """The smallest of 1, 2 and 5 times a power of ten that is at least `least`."""
    power = 10.0 ** math.floor(math.log10(least))
    return next(step * power for step in _ROUND_STEPS if step * power >= least * (1 - 1e-9))
