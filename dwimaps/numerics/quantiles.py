"""Quantiles that every fit needs. Importing SciPy's would add a sixth to an everyday fit."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from dwimaps.core.arrays import Array

_HALVINGS = 52


def row_medians(values: Array) -> Array:
    """(rows,) the median of each row's values that are not NaN; NaN, silently, if there are none.

    NumPy's sort is vectorised, and so several times as fast as its own median.
    """
    ordered, count = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1, keepdims=True)
    middle = np.hstack([np.maximum(count - 1, 0) // 2, count // 2])
    return np.take_along_axis(ordered, middle, axis=1).mean(axis=1)


@cache
def t_threshold(freedom: int, chance: float) -> float:
    """The value that Student's t exceeds with this chance, which is under a half."""
    angle = _rising_root(lambda x: _t_within(freedom, x) - (1 - 2 * chance), 0, math.pi / 2)
    return math.sqrt(freedom) * math.tan(angle)


def _t_within(freedom: int, angle: float) -> float:
    """The chance that |t| < √freedom tan(angle) (Abramowitz and Stegun, 26.7.3 and 26.7.4)."""
    powers = np.arange(freedom % 2, freedom - 1, 2)
    factors = np.cumprod(np.where(powers > 1, 1 - 1 / np.maximum(powers, 1), 1))
    series = math.sin(angle) * float(factors @ math.cos(angle) ** powers)
    return 2 / math.pi * (angle + series) if freedom % 2 else series


@cache
def chi_square_median(freedom: int) -> float:
    """It lies less than 1 below the mean."""
    return _rising_root(lambda x: _chi_square_below(freedom, x) - 0.5, freedom - 1, freedom)


def _chi_square_below(freedom: int, value: float) -> float:
    """By the series of the incomplete gamma function, for a value up to the mean."""
    a, x = freedom / 2, value / 2
    terms = np.cumprod(x / (a + np.arange(1, 20 + 10 * math.sqrt(a))))
    return math.exp(a * math.log(x) - x - math.lgamma(a + 1)) * float(1 + terms.sum())


def _rising_root(function: Callable[[float], float], low: float, high: float) -> float:
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if function(middle) < 0 else (low, middle)
    return (low + high) / 2
